"""Each release's Python names and arguments are all there, and work. More may be added."""

import json
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.linear_model import LinearRegression

import ghostspark
from ghostspark import GhostsparkError, Result, Selection, compare, effects, relevance, select, simulate
from tests import tables
from tests.release import samples
from tests.release.signatures import arguments_of
from tests.release.trees import RELEASES
from tests.release.write_stored import STORED

SIGNATURES = {commit: json.loads((STORED / commit / "signatures.json").read_text()) for commit in RELEASES}
LATEST = SIGNATURES[RELEASES[-1]]
X, Y = tables.numeric(120)
DATA = X.assign(y=Y, id=X.index, w=2, side=X.index % 2)
MODEL = LinearRegression().fit(X, Y)


@pytest.fixture(scope="module")
def result():
    methods = ["ghost", "permutation", "omission", "conditional"]
    return relevance(MODEL, DATA, target="y", train=DATA, method=methods, by="side")


def test_names():
    assert {"GhostsparkError", *(name for name in LATEST if "." not in name)} <= set(ghostspark.__all__)
    assert re.match(r"\d+\.\d+", ghostspark.__version__)
    assert issubclass(GhostsparkError, ValueError)


@pytest.mark.parametrize(
    ("commit", "function"), [(own, name) for own in RELEASES for name in SIGNATURES[own]]
)
def test_arguments_keep_their_name_kind_default_and_place(commit, function):
    # What `**options` takes is tried for real, below.
    old, new = (
        [argument for argument in arguments if not argument[1].startswith("VAR_")]
        for arguments in (SIGNATURES[commit][function], arguments_of(function))
    )
    positional = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
    assert new[: len(positional)] == positional
    assert [argument for argument in old if argument not in new] == []
    assert [argument for argument in new if argument not in old and argument[2] is None] == []


def test_effects_takes_every_argument_of_relevance():
    arguments = {
        **{"features": ["a", "b", "c"], "target": "y", "method": "conditional", "ghost": "additive"},
        **{"groups": {"bc": ["b", "c"]}, "categorical": [], "weight": "w", "by": "side", "ids": "id"},
        **{"drop_missing": True, "response": "auto", "train": DATA, "n_train": 500, "alpha": 0.05},
        **{"repeats": 2, "precision": None, "seed": 1, "scorer": "predict"},
        **{"weight_kind": "counts", "cluster": "id", "loss": "absolute", "hierarchy": False},
    }
    assert {"model", "data", *arguments} == {name for name, _, _ in LATEST["relevance"]}
    rows = effects(model=MODEL, data=DATA, **arguments)
    assert (set(rows), len(rows)) == ({"id", "repeat", "a", "bc"}, 240)


def test_select_takes_every_argument_and_gives_every_attribute():
    arguments = {
        **{"target": "y", "tolerance": 0.5, "loss": "absolute", "train": DATA, "ghost": "linear"},
        **{"features": list(X), "groups": {"bc": ["b", "c"]}, "categorical": [], "weight": "w", "seed": 1},
        **{"weight_kind": "sampling", "cluster": "id", "ids": "side", "drop_missing": True},
        **{"response": "auto", "scorer": "predict"},
    }
    assert {"model", "data", *arguments} == {name for name, _, _ in LATEST["select"]}
    selection = select(model=MODEL, data=DATA, **arguments)
    assert isinstance(selection, Selection)
    assert all(getattr(selection, name) is not None for name, _, _ in LATEST["Selection"])
    columns = {"variable", "loss_increase", "ci_low", "ci_high"}
    assert columns <= set(selection.path) & set(selection.needed) & {"variable", *selection.refit}
    assert isinstance(selection.plot(), Figure)
    assert "keep" in repr(selection)
    assert "<table" in selection._repr_html_()


def test_a_comparison(result):
    comparison = compare(result, relevance(lambda frame: 9 * frame.a, DATA[["a", "b", "c", "side"]]))
    columns = {"before", "after", "change", "significant", "rank_before", "rank_after", "rank_significant"}
    assert columns <= set(comparison.table)
    assert (comparison.method, comparison.added, comparison.gone) == ("ghost", ["side"], ["d"])
    assert comparison.changes(threshold=0.2)[0].startswith("The relevance of 'a' rose")
    assert comparison.summary() == comparison.changes()
    assert isinstance(comparison.notes, list)
    assert comparison.rotation.degrees >= 0
    assert "<table" in comparison._repr_html_()


def test_columns_of_the_table(result):
    columns = {"relevance", "share", "scaled", "ghost_r2", "pseudo_f", "ci_low", "ci_high", "loss_increase"}
    assert columns | {"train_relevance", "train_f"} <= set(result.table)
    assert {"p_value", "q_value"} <= set(result.others["conditional"].table)
    assert {"variables", "relevance", "ci_low", "ci_high", "of_variance"} <= set(result.hierarchy)


def test_every_field_is_filled_by_an_analysis():
    results = samples.rich(), samples.least_squares(), samples.by_donors()
    for name, _, _ in LATEST["Result"]:
        values = [getattr(result, name) for result in results]
        assert any(len(v) if hasattr(v, "__len__") else v for v in values), name


def test_properties_and_displays(result):
    vectors = result.eigenvectors.to_numpy()
    np.testing.assert_allclose(vectors * result.eigenvalues.to_numpy() @ vectors.T, result.matrix, atol=1e-12)
    assert isinstance(result, Result)
    assert result.linkage.shape == (3, 4)
    assert [sorted(columns) for columns in result.clusters(min_correlation=1e-9).values()] == [list(X)]
    assert "relevance" in repr(result)
    assert "<table" in result._repr_html_()


@pytest.mark.parametrize(
    "kind",
    [
        None,
        "relevance",
        "f",
        "methods",
        "matrix",
        "eigenvalues",
        "eigenvectors",
        "dendrogram",
        "segments",
        "hierarchy",
    ],
)
def test_figures(result, kind):
    figure = result.plot(kind=kind)
    assert isinstance(figure, Figure)
    assert any(axes.has_data() for axes in figure.axes)


@pytest.mark.parametrize(
    ("name", "p"), [("example_1", 3), ("example_2", 5), ("example_3", 200), ("workload", 50)]
)
def test_simulated_tables(name, p):
    table = getattr(simulate, name)(7)
    assert (list(table), len(table)) == ([*(f"x{j + 1}" for j in range(p)), "y"], 7)


def test_the_parts_of_a_simulation():
    x = simulate.correlated_blocks(60, [(2, 0.5), (1, 0.0)], np.random.default_rng(0))
    table = simulate.labelled(x, x[:, 0])
    features = table[["x1", "x2", "x3"]]
    model = simulate.additive_model(["x1"], ["x2", "x3"]).fit(features, table.y)
    assert model.score(features, table.y) > 0.99
