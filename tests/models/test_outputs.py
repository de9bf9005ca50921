"""The output is a score, never a label."""

from types import SimpleNamespace

import mlflow.pyfunc
import numpy as np
import pandas as pd
import pytest
from mlflow.models import ModelSignature, infer_signature
from mlflow.types import ColSpec, Schema
from scipy import special
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.cluster import KMeans
from sklearn.ensemble import IsolationForest, RandomForestClassifier
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import ClassifierChain, MultiOutputClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBClassifier

from ghostspark import GhostsparkError, relevance
from tests import brute, tables
from tests.brute import assert_same
from tests.models.test_loading import Opaque

X, Y = tables.numeric(300)
X = X[["a", "b"]].sort_values("a")  # So that the first rows have one label.
Y = Y[X.index]
LABELS = pd.DataFrame({"big": Y > 0, "far": X.b > 0.5}) * 1


def chance(frame):
    return special.expit(3 * np.ravel(frame["a"]) + np.ravel(frame["b"]))


def word(frame):
    return np.where(chance(frame) > 0.5, "churn", "stay")


def pyfunc(folder, function, signature=None):
    mlflow.pyfunc.save_model(
        folder / "model",
        python_model=Opaque(function),
        signature=signature or infer_signature(X),
        pip_requirements=[],
    )
    return folder / "model"


ANSWERS = {
    "dict": lambda f: {"probability": chance(f), "version": "v3"},
    "label beside it": lambda f: pd.DataFrame({"label": (chance(f) > 0.5) * 1, "p": chance(f)}),
    "word beside it": lambda f: {"label": word(f), "score": chance(f)},
    "both chances": lambda f: {"prediction": word(f), "chances": np.c_[chance(f), 1 - chance(f)]},
    "a margin too": lambda f: {"label": word(f), "p": chance(f), "margin": 3 * f["a"] + f["b"]},
    "records": lambda f: [{"label": w, "p": p} for w, p in zip(word(f), chance(f))],
    "confidence": lambda f: pd.DataFrame({"label": word(f), "p": np.maximum(chance(f), 1 - chance(f))}),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_the_probability_is_found_in_a_pyfuncs_or_a_functions_answer(name, tmp_path):
    for model in (pyfunc(tmp_path, ANSWERS[name]), ANSWERS[name]):
        result = relevance(model, X)
        assert_same(result, brute.matrix(chance, X))
        assert not any("labels" in text for text in result.warnings)


@pytest.mark.parametrize("name", ["word beside it", "confidence", "a margin too"])
def test_the_label_says_which_class_the_probability_is_of(name):
    result = relevance(ANSWERS[name], X.assign(y=np.where(Y > 0, "churn", "stay")), target="y")
    assert result.mspe == pytest.approx(((chance(X) - (Y > 0)) ** 2).mean())


@pytest.mark.parametrize("text", [lambda f: ["EUR"] * len(f), lambda f: np.where(f.a > 0, "north", "south")])
def test_an_amount_beside_a_share_is_not_taken_for_a_classifier(text):
    def model(frame):
        return {"price": 100 * frame.a, "discount": special.expit(frame.b), "region": text(frame)}

    assert_same(relevance(model, X), brute.matrix(lambda f: np.c_[100 * f.a, special.expit(f.b)], X))


def test_named_tensors_and_optional_inputs(tmp_path):
    tensors = infer_signature({"b": X.b.to_numpy(), "a": X[["a"]].to_numpy("float32")})
    result = relevance(pyfunc(tmp_path / "tensors", chance, tensors), X)
    assert_same(result.matrix.loc[list(X), list(X)], brute.matrix(chance, X), 1e-5)

    def with_extra(frame):
        return chance(frame) + frame.get("extra", 0)

    specs = [ColSpec("double", "a"), ColSpec("double", "extra", required=False), ColSpec("double", "b")]
    optional = pyfunc(tmp_path / "optional", with_extra, ModelSignature(Schema(specs)))
    for x in (X, X.assign(extra=Y)[["a", "extra", "b"]]):
        assert_same(relevance(optional, x), brute.matrix(with_extra, x))


@pytest.mark.parametrize("names", [[0, 1, 2], [7, 0, 3], ["low", "mid", "high"]], ids=str)
def test_a_pyfunc_of_labels_alone_is_warned_of_and_their_numbers_do_not_matter(names, tmp_path):
    def band(frame):
        return np.digitize(chance(frame), [0.2, 0.8])

    result = relevance(pyfunc(tmp_path, lambda f: np.array(names)[band(f)]), X.assign(y=names[0]), target="y")
    assert_same(result, brute.matrix(lambda f: np.eye(3)[band(f)], X))
    assert "Log a model whose `predict` returns probabilities" in result.warnings[0]


def test_two_numbered_labels_and_an_estimators_predict_are_warned_of(tmp_path):
    assert "labels alone" in relevance(pyfunc(tmp_path, lambda f: (chance(f) > 0.5) * 1), X).warnings[0]
    assert "Pass the estimator itself" in relevance(LogisticRegression().fit(X, Y > 0).predict, X).warnings[0]


def test_a_code_behind_an_integer_signature_is_a_category(tmp_path):
    x = X.assign(zone=np.arange(300) % 5)

    def model(frame):
        return frame.zone.map({0: 3, 1: -1, 2: 4, 3: 0.5, 4: -2}).fillna(0) + frame.a

    result = relevance(pyfunc(tmp_path, model, infer_signature(x)), x)
    assert_same(result, brute.matrix(model, x, categorical=["zone"]))


def second_chances(model):
    def of(frame):
        found = model.predict_proba(frame)
        return np.column_stack([own[:, 1] for own in found]) if isinstance(found, list) else found

    return of


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(StandardScaler(), OneVsRestClassifier(LogisticRegression())),
        RandomForestClassifier(5, random_state=0),
        MultiOutputClassifier(LogisticRegression()),
        ClassifierChain(LogisticRegression()),
        XGBClassifier(n_estimators=5),
    ],
    ids=lambda model: type(model).__name__,
)
def test_several_labels(model):
    chances = second_chances(model.fit(X, LABELS))
    result = relevance(model, X.join(LABELS), target=list(LABELS))
    assert_same(result, brute.matrix(chances, X), 1e-6)
    assert list(result.by_output) == list(LABELS)
    assert result.mspe == pytest.approx(((chances(X) - LABELS) ** 2).sum(axis=1).mean(), rel=1e-6)


@pytest.mark.parametrize("objective", ["binary:logitraw", "binary:hinge"])
def test_unlinked_labels_do_not_compete(objective):
    if objective == "binary:hinge":
        pytest.importorskip("xgboost", minversion="2.1")
    model = XGBClassifier(n_estimators=5, objective=objective).fit(X, LABELS)
    wanted = brute.matrix(lambda f: special.expit(model.predict(f, output_margin=True)), X)
    for form in (model, model.get_booster(), make_pipeline(model)):
        assert_same(relevance(form, X), wanted, 1e-6)


def test_several_labels_by_margin_and_with_three_classes():
    ridge = RidgeClassifier().fit(X, LABELS)
    assert_same(relevance(ridge, X), brute.matrix(ridge.decision_function, X))
    forest = RandomForestClassifier(5, random_state=0).fit(X, LABELS.assign(far=LABELS.sum(axis=1)))
    wanted = brute.matrix(lambda f: np.hstack(forest.predict_proba(f))[:, 1:], X)
    assert_same(relevance(forest, X), wanted)


def test_renumbered_clusters_change_nothing_and_a_target_is_only_set_aside():
    model = KMeans(4, n_init=1, random_state=0).fit(X)
    wanted = brute.matrix(lambda f: np.eye(4)[model.predict(f)], X)
    model.cluster_centers_ = model.cluster_centers_[[2, 0, 3, 1]].copy()
    result = relevance(model, X.assign(kind=word(X)), target="kind")
    assert_same(result, wanted)
    assert (result.mspe, result.provenance["response"]) == (None, "membership")
    with pytest.raises(GhostsparkError, match="has none"):
        relevance(model, X.assign(y=Y), target="y", train=X.assign(y=Y), method="omission")


@pytest.mark.parametrize("response", ["auto", "margin"])
def test_an_outlier_detector_is_measured_on_its_score(response):
    model = make_pipeline(StandardScaler(), IsolationForest(n_estimators=9, random_state=0)).fit(X)
    assert_same(relevance(model, X, response=response), brute.matrix(model.decision_function, X))


def test_an_object_with_only_predict_proba():
    model = SimpleNamespace(predict_proba=lambda f: np.c_[1 - chance(f), chance(f)], classes_=["no", "yes"])
    assert_same(relevance(model, X), brute.matrix(chance, X))


class Scaled(RegressorMixin, BaseEstimator):
    def predict(self, frame):
        return chance(frame)

    def decision_function(self, frame):
        return 9 * chance(frame)


def test_a_decision_function_alone_makes_no_outlier_detector():
    chances = SimpleNamespace(
        predict_proba=lambda f: np.c_[1 - chance(f), chance(f)], decision_function=Scaled().decision_function
    )
    for model in (Scaled(), chances):
        assert_same(relevance(model, X), brute.matrix(chance, X))


def test_a_function_that_reads_by_position_is_warned_of_when_features_reorder_the_table():
    def warned(function, features):
        return any("by position" in note for note in relevance(function, X, features=features).warnings)

    assert warned(lambda f: f.to_numpy() @ [1.0, 5.0], ["b", "a"])
    assert not warned(lambda f: f.to_numpy() @ [1.0, 5.0], ["a", "b"])
    assert not warned(lambda f: f.a + 5 * f.b, ["b", "a"])
    assert not warned(LogisticRegression().fit(X[["b", "a"]], LABELS.big).predict_proba, ["b", "a"])


class AnyTask(BaseEstimator):
    """As AutoML libraries write theirs: one class for classification and regression."""

    def predict(self, rows):
        return (rows.a * rows.b).to_numpy()

    def predict_proba(self, rows):
        raise NotImplementedError("The task is regression.")

    @property
    def classes_(self):
        raise NotImplementedError("The task is regression.")

    def __sklearn_is_fitted__(self):
        return True


def test_a_classifier_whose_predict_proba_raises_is_not_measured_on_its_labels():
    model = AnyTask()
    model.predict = lambda rows: np.digitize(rows.b, [-1, 1])
    with pytest.raises(GhostsparkError, match="NotImplementedError"):
        relevance(model, X)


def test_a_wrapper_whose_predict_proba_raises_is_a_regressor():
    result = relevance(AnyTask(), X.assign(y=Y), target="y")
    assert_same(result, brute.matrix(AnyTask().predict, X))
    assert result.mspe == pytest.approx(np.mean((Y - X.a * X.b) ** 2))
