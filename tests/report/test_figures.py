import io
import subprocess
import sys
from itertools import combinations

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from ghostspark import GhostsparkError
from ghostspark.report import figures
from tests.conftest import ROOT
from tests.report.cases import AWKWARD_NAMES, full_result, result_of, wide_result

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def row_names(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def test_only_available_kinds_are_drawn():
    always = ["relevance", "matrix", "eigenvalues"]
    assert list(figures(result_of([0, 0]))) == always
    assert list(figures(result_of([1]))) == [*always, "eigenvectors"]
    assert set(figures(full_result())) == {*always, "f", "methods", "eigenvectors", "dendrogram", "segments"}


@pytest.mark.parametrize(
    ("kind", "remedy"),
    [
        ("dendogram", "Did you mean 'dendrogram'"),
        (["matrix"], "pass one of 'relevance', 'matrix'"),
        ("f", "`n_train`"),
        ("methods", "'permutation'"),
        ("segments", "by="),
    ],
)
def test_a_wrong_kind_says_what_to_pass(kind, remedy):
    with pytest.raises(GhostsparkError, match=remedy):
        result_of([2, 1]).plot(kind)


def test_bars_intervals_and_the_critical_line():
    (axes,) = full_result().plot("relevance").axes
    assert row_names(axes) == ["size", "rooms", "age", "floor"]
    assert [bar.get_width() for bar in axes.patches] == [16, 2, 1, 1e-6]
    np.testing.assert_allclose(axes.collections[0].get_segments()[1], [[1.8, 1], [2.2, 1]])
    np.testing.assert_allclose(axes.lines[0].get_xdata(), 0.276)
    assert "least squares only" in axes.lines[0].get_label()


def test_the_exact_f_is_preferred_to_the_pseudo_f():
    result = full_result()
    (axes,) = result.plot("f").axes
    np.testing.assert_allclose(axes.collections[0].get_offsets()[:2], [[480, 16], [60, 2]])
    result.others = {}
    (axes,) = result.plot("f").axes
    np.testing.assert_allclose(axes.collections[0].get_offsets()[:2], [[400, 16], [50, 2]])
    assert "least squares only" in axes.get_xlabel()


def test_methods_are_matched_by_name_and_each_leader_is_named():
    own = np.arange(100.0, 0, -1)
    result = result_of(own, others={"permutation": result_of(own[::-1], method="permutation")})
    dots, cloud = result.plot("methods").axes
    assert row_names(dots) == [f"x{j}" for j in (*range(1, 11), *range(91, 101))]
    np.testing.assert_allclose(cloud.collections[0].get_offsets(), np.column_stack([own, own[::-1]]))


def test_the_heat_map_keeps_sign_and_feature_order():
    axes = result_of([[1, -1], [-1, 4]], ["b", "a"]).plot("matrix").axes[0]
    assert row_names(axes) == ["b", "a"]
    np.testing.assert_allclose(axes.images[0].get_array(), [[0.5, -0.5], [-0.5, 1]])


def test_eigenvalues_and_the_eigenvectors_above_one_percent():
    result = result_of([[50, 30, 0], [30, 50, 0], [0, 0, 0.5]])
    heights = [bar.get_height() for bar in result.plot("eigenvalues").axes[0].patches]
    np.testing.assert_allclose(heights, [80, 20, 0.5])
    (axes,) = result.plot("eigenvectors").axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["80\u00a0%", "20\u00a0%"]
    lengths = [(bar.vertices[1, 0] - bar.vertices[0, 0]) for bar in axes.collections[0].get_paths()]
    np.testing.assert_allclose(np.array(lengths) / lengths[0], [1, 1, 1, -1, 0, 0], atol=1e-12)


def test_the_dendrogram_joins_at_the_heights_of_the_linkage():
    result = full_result()
    (axes,) = result.plot("dendrogram").axes
    heights = sorted(link[1, 0] for link in axes.collections[0].get_segments())
    np.testing.assert_allclose(heights, result.linkage[:, 2])
    assert row_names(axes)[0] == "size"


def test_segments_stand_beside_the_whole():
    axes = full_result().plot("segments").axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["(all rows)", "rooms", "(missing)"]
    assert [cell.get_text() for cell in axes.texts[:3]] == ["16.0", "16.0", "2.00"]


@pytest.mark.parametrize("result", [full_result(AWKWARD_NAMES), wide_result(200)], ids=["names", "wide"])
def test_labels_are_distinct_apart_and_inside_the_figure(result):
    for kind, figure in {"overview": result.plot(), **figures(result)}.items():
        FigureCanvasAgg(figure).draw()
        drawn = figure.get_tightbbox(figure.canvas.get_renderer())
        assert figure.bbox_inches.padded(0.02).contains(*drawn.min), kind
        assert figure.bbox_inches.padded(0.02).contains(*drawn.max), kind
        for axes in figure.axes:
            assert len(set(row_names(axes))) == len(row_names(axes)), kind
            places = axes.transData.transform([(0, place) for place in axes.get_yticks()])[:, 1]
            assert all(abs(a - b) >= 12 for a, b in combinations(places, 2)), kind


def test_the_settings_of_the_user_neither_change_nor_matter():
    def image():
        file = io.BytesIO()
        figure = result_of([2, 1], [r"$\nosuch$", "b"]).plot()
        figure.savefig(file, format="raw")
        return file.getvalue()

    plain = image()
    with matplotlib.rc_context({"font.size": 30, "text.color": "red", "ytick.labelsize": 3}):
        before = dict(matplotlib.rcParams)
        assert image() == plain
        assert dict(matplotlib.rcParams) == before


def test_a_figure_can_be_shown_without_pyplot():
    script = (
        "import sys; from tests.report.cases import result_of;"
        "assert result_of([1]).plot('matrix')._repr_png_()[0].startswith(b'\\x89PNG');"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
