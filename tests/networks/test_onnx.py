"""ONNX models as they are, against the brute-force loop."""

from pathlib import Path

import numpy as np
import onnx
import pandas as pd
import pytest
import skl2onnx
import torch
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from torch import nn

from ghostspark import GhostsparkError, relevance
from tests import brute, tables
from tests.networks import nets

pytestmark = [pytest.mark.networks, pytest.mark.filterwarnings("ignore::DeprecationWarning")]

FORMS = {
    "file": lambda path: path,
    "proto": onnx.load,
    "session": nets.session,
    "session of bytes": lambda path: nets.session(Path(path).read_bytes()),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_network_with_embeddings(form):
    net, (x, _) = nets.trained().eval(), nets.flats()
    path = nets.to_onnx(net, nets.tensors(x), ["first", "second"])
    expected = brute.matrix(nets.caller(net, nets.tensors), x, categorical=nets.CODES)
    brute.assert_same(result := relevance(FORMS[form](path), x), expected, 1e-5)
    assert result.scorer == "predict"


@pytest.mark.parametrize("is_dynamic", [True, False])
@pytest.mark.parametrize("tail", [(), (nn.Softmax(1),), (nn.Sigmoid(),)])
def test_a_plain_stack_gets_the_shortcut(tail, is_dynamic):
    net, (x, _) = nets.dense(*tail, outputs=3), tables.numeric(100)
    path = nets.to_onnx(net, nets.matrix(x[:1]), ["a"], is_dynamic=is_dynamic)
    result, called = (relevance(path, x, features=list(x), scorer=name) for name in ("auto", "predict"))
    for found in (result, called):
        brute.assert_same(found, brute.matrix(nets.caller(net), x), 1e-5)
    assert (result.scorer, result.warnings) == ("network", [])


def test_the_new_exporter_and_its_weights_beside_the_graph():
    torch.manual_seed(0)
    net, (x, _) = nn.Sequential(nn.Linear(4, 300), nn.ReLU(), nn.Linear(300, 1)).eval(), tables.numeric()
    torch.onnx.export(nets.exported(net, nets.matrix(x)), f="model.onnx", external_data=True, verbose=False)
    result = relevance("model.onnx", x)
    brute.assert_same(result, brute.matrix(nets.caller(net), x), 1e-5)
    assert result.scorer == "network"
    weights = Path("model.onnx.data")
    weights.write_bytes(bytes(4) + weights.read_bytes()[4:])
    assert relevance("model.onnx", x).provenance["model_digest"] != result.provenance["model_digest"]
    weights.unlink()
    with pytest.raises(GhostsparkError, match=r"damaged.*model\.onnx\.data"):
        relevance("model.onnx", x)


def test_inputs_that_are_named_for_columns_with_text_and_classes():
    x, y = tables.mixed()
    x, y = x[["a", "b", "city"]].astype({"a": "float32", "b": "float32"}), tables.classes(y, 3)
    steps = make_column_transformer((StandardScaler(), ["a", "b"]), (OneHotEncoder(), ["city"]))
    model = make_pipeline(steps, LogisticRegression()).fit(x, y)
    rows = x.assign(y=y, other=1.0)[["other", "city", "y", "b", "a"]]
    found, expected = (relevance(m, rows, target="y") for m in (skl2onnx.to_onnx(model, x[:1]), model))
    brute.assert_same(found, expected, 1e-5)
    pd.testing.assert_frame_equal(found.by_output, expected.by_output, rtol=1e-4)
    assert found.performance["model"] == pytest.approx(expected.performance["model"], rel=1e-5)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_converted_pipeline_of_scikit_learn_gets_the_shortcut():
    x, y = tables.numeric()
    model = make_pipeline(
        StandardScaler(), MLPRegressor(hidden_layer_sizes=(8, 4), max_iter=30, random_state=0)
    ).fit(x.values, y)
    result = relevance(skl2onnx.to_onnx(model, x.to_numpy(np.float32)), x)
    brute.assert_same(result, brute.matrix(lambda frame: model.predict(frame.values), x), 1e-5)
    assert result.scorer == "network"


@pytest.mark.parametrize("target", [None, "y"])
def test_probabilities_that_rounding_takes_past_1_are_no_logits(target):
    x, y = tables.numeric()
    x = x.astype("float32")
    forest = RandomForestClassifier(20, random_state=0).fit(x.values, (y > 0) * 1)
    rows, arguments = x.assign(y=(y > 0) * 1), {"target": target, "features": list(x)}
    converted = skl2onnx.to_onnx(forest, x.values[:1])
    brute.assert_same(relevance(converted, rows, **arguments), relevance(forest, rows, **arguments), 1e-4)


def test_bad_input_is_explained():
    x, _ = tables.numeric()
    path = Path(nets.to_onnx(nets.dense(), nets.matrix(x), ["input"]))
    with pytest.raises(GhostsparkError, match=r"\('input' of 4\) cannot be filled"):
        relevance(path, x.assign(more=1.0))
    content = path.read_bytes()
    for size in (0, 2, len(content) // 2, len(content) - 4, len(content) - 1):
        path.write_bytes(content[:size])
        with pytest.raises(GhostsparkError, match="is damaged"):
            relevance(path, x)
