import csv
import datetime as dt
import json
import os
from dataclasses import MISSING, fields
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import numpy as np
import pandas as pd
import pytest

from ghostspark import GhostsparkError, Result
from ghostspark.results.storage import result_json
from ghostspark.results.storage.sheets import sheets
from tests.results.samples import AWKWARD_NAMES, assert_same, full_result, released_result, small_result

FORMAT_1 = Path(__file__).parent.parent / "data" / "result_format_1.json"


def reloaded(result):
    content = result_json.dumps(result, [])
    json.loads(content, parse_constant=pytest.fail)
    return result_json.loads(content, "result.json")


def rows_of(content):
    return list(csv.reader(content.decode("utf-8-sig").splitlines(keepends=True)))


def test_the_sample_fills_every_field():
    # A review's tables are saved and loaded in tests/reviewing.
    for field in (
        f for f in fields(Result) if f.name not in ("shapley", "curves", "interactions", "proxies")
    ):
        empty = field.default if field.default_factory is MISSING else field.default_factory()
        value = getattr(full_result(), field.name)
        assert isinstance(value, pd.DataFrame | pd.Series) or value != empty, field.name


def test_a_saved_folder_loads_to_the_bit():
    full_result().save("out")
    assert_same(Result.load("out"), full_result())
    assert sorted(os.listdir("out")) == [
        *(
            "eigenvalues.csv",
            "eigenvectors.csv",
            "hierarchy.csv",
            "matrix.csv",
            "matrix_permutation.csv",
            "relevance.csv",
        ),
        *("report.html", "result.json", "segments.csv", "top_rows.csv"),
    ]
    matrix = [list(map(float, row[1:])) for row in rows_of(Path("out/matrix.csv").read_bytes())[1:]]
    assert matrix == full_result().matrix.to_numpy().tolist()
    assert pd.read_csv("out/relevance.csv")["permutation_relevance"][1] == 0.2
    assert rows_of(Path("out/segments.csv").read_bytes())[4][:4] == ["2", "a", "400", repr(1 / 3)]


def test_format_1_still_opens():
    assert_same(Result.load(FORMAT_1), released_result())


@pytest.mark.parametrize(
    "key",
    [
        *(
            None,
            True,
            1,
            1.0,
            2**70,
            "1",
            "null",
            float("inf"),
            Decimal("1.10"),
            b"\x00\xff",
            (1, "a"),
            UUID(int=5),
        ),
        *(dt.date(2024, 2, 29), dt.datetime(2024, 1, 1, 2, 3, 4, 5), dt.time(1, 2), pd.Timedelta(1234567891)),
        *(
            pd.Timestamp("2024-03-31 03:00:00.000000001", tz="Europe/Madrid"),
            pd.Period("2024-03"),
            pd.Interval(0, 1),
        ),
    ],
    ids=repr,
)
def test_a_segment_key_keeps_its_type(key):
    (loaded,) = reloaded(small_result(segments={key: small_result()})).segments
    assert (type(loaded), loaded, str(loaded)) == (type(key), key, str(key))


def test_ids_keep_their_dtypes():
    ids = {
        "big": np.array([2**64 - 1, 0], "uint64"),
        "single": np.array([0.1, np.nan], "float32"),
        "flag": [True, False],
        "text": ["007", None],
        "mixed": pd.array([1, "1"], object),
        "nullable": pd.array([2**62 + 1, None], "Int64"),
        "string": pd.array(["a", None], "string"),
        "level": pd.Categorical(["b", None], ["z", "b"], ordered=True),
        "moment": pd.to_datetime(["2024-01-01 00:00:00.5", None]),
        "zoned": pd.to_datetime(["2024-01-01", "2024-07-01"]).tz_localize("Europe/Madrid"),
    }
    result = small_result(top_rows=pd.DataFrame(ids).set_axis(pd.Index(["a", "a"], name="variable")))
    assert_same(reloaded(result), result)


def test_awkward_names_survive():
    result = small_result(AWKWARD_NAMES, columns={name: [name] for name in AWKWARD_NAMES})
    assert_same(reloaded(result), result)


def test_a_spreadsheet_reads_names_as_text():
    top_rows = pd.DataFrame({"=id": ["=cmd()"], "effect": [-1.5]}, ["=1+1"])
    files = sheets(small_result(AWKWARD_NAMES, top_rows=top_rows, segments={"+x": small_result()}))
    header, *rows = rows_of(files["matrix.csv"])
    expected = [f"'{name}" if name[0] in "=@-" else name for name in AWKWARD_NAMES]
    assert header[1:] == [row[0] for row in rows] == expected
    assert rows_of(files["top_rows.csv"]) == [["variable", "'=id", "effect"], ["'=1+1", "'=cmd()", "-1.5"]]
    assert rows_of(files["segments.csv"])[1][0] == "'+x"
    assert files["matrix.csv"].startswith(b"\xef\xbb\xbf")
    assert files["eigenvalues.csv"].startswith(b"component,")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "format 2.*Upgrade"),
        (lambda text: text[: len(text) // 2], "is damaged"),
        (lambda text: "", "is damaged"),
        (lambda text: "[" * 100_000, "is damaged"),
        (lambda text: "[1]", "not a ghostspark result"),
        (lambda text: text.replace('"n_rows": 400', '"n_rows": "many"'), "damaged.*n_rows"),
        (lambda text: text.replace('"matrix"', '"other"'), "damaged.*matrix"),
        (lambda text: text.replace("[0.1, 0.2, 5e-324]", "[0.1, 0.2]"), "damaged.*length"),
        (lambda text: text.replace("[0.1, 0.2, 5e-324]", '[0.1, "x", 0]'), "damaged"),
        (lambda text: text.replace("[0.1, 0.2, 5e-324]", "[0.1, null, 0]"), "damaged"),
    ],
)
def test_a_newer_or_damaged_file_is_named(change, message):
    Path("result.json").write_text(change(FORMAT_1.read_text("utf-8")), "utf-8")
    with pytest.raises(GhostsparkError, match=message):
        Result.load(".")


def test_a_field_from_a_later_release_is_ignored():
    Path("result.json").write_text(json.dumps({**json.loads(FORMAT_1.read_bytes()), "new": {"$type": "new"}}))
    assert_same(Result.load("."), released_result())


def test_a_missing_result_is_named():
    with pytest.raises(GhostsparkError, match=r"no result\.json in nowhere"):
        Result.load("nowhere")


def test_credentials_reach_no_file():
    uri = "s3a://me:hunter2@bucket/x"
    small_result(provenance={"data_source": uri}, warnings=[f"Read {uri}."]).save("out")
    assert not [path for path in Path("out").iterdir() if b"hunter2" in path.read_bytes()]
