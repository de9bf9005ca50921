"""Results that the releases wrote open whole, and can be saved over, compared and logged."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ghostspark import Result, Selection, compare
from tests.release import samples
from tests.release.commands import succeed
from tests.release.trees import RELEASES
from tests.release.write_stored import STORED

RESULTS = sorted(path.parent for path in STORED.glob("*/*/result.json"))
SELECTIONS = sorted(path.parent for path in STORED.glob("*/*/selection.json"))
each_release = pytest.mark.parametrize("release", [STORED / commit for commit in RELEASES], ids=RELEASES)


def each(folders):
    return pytest.mark.parametrize("folder", folders, ids=lambda path: f"{path.parent.name}/{path.name}")


def document(folder, kind="result"):
    return json.loads(Path(folder, f"{kind}.json").read_bytes())


def assert_holds(value, stored):
    """`stored` is bare JSON, read with none of the product's code."""
    match stored:
        case {"$type": "frame", "value": frame}:
            assert_column(value.index, frame["index"])
            assert (value.columns.name, value.shape[1]) == (frame["header"]["name"], len(frame["columns"]))
            for (_, column), stored_column in zip(value.items(), frame["columns"]):
                assert_column(column, stored_column)
        case {"$type": "series", "value": series}:
            assert_column(value.index, series["index"])
            assert_column(value, series)
        case {"$type": "timestamp", "value": [moment, None]}:
            assert value == pd.Timestamp(moment)
        case {"$type": "float", "value": text}:
            assert value == float(text) or (text == "nan" and math.isnan(value))
        case {"$type": "tuple", "value": items}:
            assert type(value) is tuple
            assert_holds(list(value), items)
        case dict():
            assert list(value) == list(stored)
            assert_holds(list(value.values()), list(stored.values()))
        case list():
            assert (type(value), len(value)) == (list, len(stored))
            for pair in zip(value, stored):
                assert_holds(*pair)
        case _:
            assert (type(value), value) == (type(stored), stored)


def assert_column(column, stored):
    assert column.name == stored["name"]
    # Before pandas 3, text is `object` and every time is in nanoseconds.
    if int(pd.__version__.partition(".")[0]) >= 3 or stored["dtype"].startswith(("float", "int")):
        assert str(column.dtype) == stored["dtype"]
    assert_holds(column.tolist(), stored["values"])


def assert_whole(result, stored):
    for name in stored.keys() - {"format_version", "files", "segments", "others"}:
        assert_holds(getattr(result, name), stored[name])
    if isinstance(result, Selection):
        return
    assert list(result.segments) == [segment["key"] for segment in stored["segments"]]
    assert list(result.others) == list(stored["others"])
    parts = [*(segment["result"] for segment in stored["segments"]), *stored["others"].values()]
    for pair in zip([*result.segments.values(), *result.others.values()], parts):
        assert_whole(*pair)


@each(RESULTS)
def test_every_field_opens(folder):
    for location in (folder, str(folder / "result.json")):
        assert_whole(Result.load(location), document(folder))


@each_release
def test_the_stored_results_fill_every_field(release):
    documents = [document(folder) for folder in RESULTS if folder.parent == release]
    assert [name for name in documents[0] if not any(own.get(name) for own in documents)] == []


@each(SELECTIONS)
def test_a_selection_opens_and_is_logged_and_saved_again(folder, store):
    selection, stored = Selection.load(folder), document(folder, "selection")
    assert_whole(selection, stored)
    assert selection.drop and selection.refit
    assert set(pd.read_csv(folder / "selection.csv").variable.str.lstrip("'")) == {
        *selection.keep,
        *selection.drop,
    }

    succeed("log", folder, "--tracking-uri", store.tracking_uri, "--experiment=old")

    (run,) = store.search_runs([store.get_experiment_by_name("old").experiment_id])
    assert run.data.metrics["ghostspark.select.dropped"] == len(stored["drop"])
    assert_whole(Selection.load(store.download_artifacts(run.info.run_id, "ghostspark")), stored)


@each_release
def test_the_sheets_hold_what_opens(release):
    rich = release / "rich"

    def sheet(name):
        # Python's own parser rounds correctly, whatever the version of pandas.
        path, others = rich / f"{name}.csv", ("variable", "segment", "key", "day")
        numbers = [column for column in pd.read_csv(path) if column not in others]
        exact = dict.fromkeys(numbers, lambda cell: float(cell or "nan"))
        table = pd.read_csv(path, index_col="variable", converters=exact)
        return table.rename(index={"'=twin": "=twin"})

    result = Result.load(rich)
    conditional = result.others["conditional"]
    both = result.table.join(conditional.table.add_prefix("conditional_"))
    expected = {"relevance": both, "matrix": result.matrix, "matrix_conditional": conditional.matrix}
    for name, table in expected.items():
        assert list(sheet(name).index) == list(table.index)
        np.testing.assert_array_equal(sheet(name), table)
    np.testing.assert_array_equal(sheet("top_rows").key, result.top_rows.key)
    np.testing.assert_array_equal(sheet("top_rows").effect, result.top_rows.effect)
    by_segment = pd.concat(segment.table for segment in result.segments.values())
    np.testing.assert_array_equal(sheet("segments").relevance, by_segment.relevance)
    # These are worked out anew, by whichever LAPACK is installed.
    np.testing.assert_allclose(sheet("eigenvectors"), result.eigenvectors, atol=1e-8)
    np.testing.assert_allclose(pd.read_csv(rich / "eigenvalues.csv").eigenvalue, result.eigenvalues, 1e-8)


@each_release
def test_a_save_replaces_the_releases_files_and_no_other(release):
    folder = Path(shutil.copytree(release / "rich", "out"))
    (folder / "notes.txt").write_text("mine")

    Result.load(release / "least_squares").save(folder)

    assert_whole(Result.load(folder), document(release / "least_squares"))
    assert (folder / "notes.txt").read_text() == "mine"
    assert {path.name for path in folder.iterdir()}.isdisjoint({"segments.csv", "matrix_conditional.csv"})
    assert "größe" not in (folder / "report.html").read_text("utf-8")


@each_release
def test_logging_and_comparing(release, store):
    rich = release / "rich"
    succeed("log", rich, "--tracking-uri", store.tracking_uri, "--experiment=old", "--verbose")

    (run,) = store.search_runs([store.get_experiment_by_name("old").experiment_id])
    stored = document(rich)
    table = stored["table"]["value"]
    relevances = dict(zip(table["index"]["values"], table["columns"][0]["values"]))
    assert run.data.metrics["relevance/größe"] == relevances["größe"]
    assert run.data.metrics["ghostspark.mspe"] == stored["mspe"]
    assert run.data.params["ghostspark.by"] == "region"
    logged = store.download_artifacts(run.info.run_id, "ghostspark")
    assert {path.name for path in rich.iterdir()} <= {path.name for path in Path(logged).iterdir()}
    assert_whole(Result.load(logged), stored)
    ran = succeed("compare", rich, run.info.run_id, "--threshold=0", "--tracking-uri", store.tracking_uri)
    assert "No change beyond sampling noise" in ran.out


def test_a_stored_result_is_compared_on_what_both_measure_alike():
    new, (first, second) = samples.rich(), (Result.load(STORED / own / "rich") for own in RELEASES[:2])
    for comparison in (compare(first, new), compare(new, first)):
        assert set(comparison.table.index) == set(first.table.index) - {"b"}
        assert "The measure changed for 'b'" in comparison.notes[0]
        assert not comparison.changes()
    for comparison in (compare(second, new), compare(new, new)):
        assert set(comparison.table.index) == set(new.table.index)
        assert not comparison.changes()
