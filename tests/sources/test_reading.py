"""Sources other than CSV, and the row filter, on both engines."""

import datetime
import json
import subprocess
import sys
from decimal import Decimal

import fsspec
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc

from ghostspark import GhostsparkError
from ghostspark.sources.reading import read_table
from ghostspark.sources.source import Source

ROWS = [
    {"z.`x` é": 0.1 + 0.2, "n": 1, "kind": "a", "ok": True},
    {"z.`x` é": -2.0, "n": None, "kind": None, "ok": None},
]
WRITERS = {
    "parquet": lambda rows, path: pq.write_table(pa.Table.from_pylist(rows), path),
    "orc": lambda rows, path: orc.write_table(pa.Table.from_pylist(rows), str(path)),
    "jsonl": lambda rows, path: path.write_text("".join(json.dumps(row) + "\n" for row in rows)),
}


@pytest.fixture(params=["local", "spark"])
def session(request):
    return request.getfixturevalue("spark") if request.param == "spark" else None


def write(path, rows=ROWS, kind="parquet"):
    path.parent.mkdir(parents=True, exist_ok=True)
    WRITERS[kind](rows, path)
    return str(path)


def records(frame):
    if isinstance(frame, pd.DataFrame):
        return pa.Table.from_pandas(frame).to_pylist()
    return [row.asDict() for row in frame.collect()]


def refusal(source, session, **names):
    with pytest.raises(GhostsparkError) as caught:
        read_table(source, session, **names)
    message = str(caught.value)
    assert "\n" not in message and "org.apache.spark.Spark" not in message and "py4j" not in message.lower()
    return message


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("name", ["t.{}", "part-0"])
def test_formats_are_told_by_name_or_content(kind, name, session, tmp_path):
    # Spark's ORC reader cuts a name short at a backtick.
    rows = [{key.replace("`", "") if kind == "orc" else key: row[key] for key in row} for row in ROWS]
    frame, notes = read_table(Source(write(tmp_path / name.format(kind), rows, kind)), session)
    assert repr(records(frame)) == repr(rows)
    assert notes == []


def test_plain_parquet_is_sparks_own_plan(spark, tmp_path):
    for path in (write(tmp_path / "a/t.parquet"), str(tmp_path / "a")):
        assert read_table(Source(path), spark, ["n"])[0].sameSemantics(spark.read.parquet(path))


@pytest.mark.parametrize(("kind", "pattern"), [("parquet", ""), ("parquet", "*/*/*.parquet"), ("jsonl", "")])
def test_partition_folders_become_columns(kind, pattern, session, tmp_path):
    write(tmp_path / f"year=2023/day=2023-01-31/a.{kind}", [{"x": 1}], kind)
    write(tmp_path / f"year=2024/day=__HIVE_DEFAULT_PARTITION__/a.{kind}", [{"x": 2}], kind)
    (tmp_path / "_SUCCESS").write_text("done")
    frame, _ = read_table(Source(str(tmp_path / pattern)), session)
    assert sorted(records(frame), key=str) == [
        {"x": 1, "year": 2023, "day": datetime.date(2023, 1, 31)},
        {"x": 2, "year": 2024, "day": None},
    ]


def test_no_file_in_a_nested_folder_is_passed_over(session, tmp_path):
    write(tmp_path / "a.parquet", [{"x": 1}])
    write(tmp_path / "more/b.parquet", [{"x": 2}])
    assert sorted(row["x"] for row in records(read_table(Source(str(tmp_path)), session)[0])) == [1, 2]


def test_a_column_that_some_files_lack_is_missing_there(tmp_path):
    write(tmp_path / "a.parquet", [{"x": 1}])
    write(tmp_path / "b.parquet", [{"x": 2, "y": 3}])
    frame, notes = read_table(Source(str(tmp_path)), None)
    assert records(frame) == [{"x": 1, "y": None}, {"x": 2, "y": 3}]
    assert "Some files lack 'y'" in notes[0]


def test_headers_are_matched_to_wanted_names_when_the_match_is_unique(session, tmp_path):
    path = write(tmp_path / "t.parquet", [{" Size.M2": 1, "age ": 2, " age": 3, "Other": 4}])
    frame, notes = read_table(Source(path, where="`size.m2` = 1"), session, ["size.m2", "age", "absent"])
    assert records(frame) == [{"size.m2": 1, "age ": 2, " age": 3, "Other": 4}]
    assert notes == ["Renamed 1 column: ' Size.M2' to 'size.m2'."]


def test_the_index_that_pandas_saves_is_no_feature(session, tmp_path):
    pd.DataFrame({"x": [1, 2, 3]}, index=[7, 3, 9]).to_parquet(tmp_path / "t.parquet")
    frame, notes = read_table(Source(str(tmp_path / "t.parquet")), session)
    assert list(frame.columns) == ["x"] and "row index" in notes[0]


def test_json_numbers_do_not_turn_to_text_unseen(session, tmp_path):
    source = Source(write(tmp_path / "t.jsonl", [{"x": 1, "code": "7"}] * 30 + [{"x": "n/a"}], "jsonl"))
    assert "'x' mixes 30 numbers" in refusal(source, session)
    frame, notes = read_table(source, session, text=["x"])
    assert records(frame)[-2:] == [{"x": "1", "code": "7"}, {"x": "n/a", "code": None}]
    assert notes == ["Read 'code' as text, because the numbers there are in quotes."]


def test_a_broken_json_line_far_down_is_refused(session, tmp_path):
    (tmp_path / "t.jsonl").write_text('{"x": 1}\n' * 100 + '{"x": \n')
    assert "one object on each line" in refusal(Source(str(tmp_path / "t.jsonl")), session)


CONDITIONS = {
    "x > 1": [1, 3],
    "NOT (x > 1)": [0],
    "x = 0.1 or X is null": [0, 2],
    "x IS NOT NULL AND `a b` <> 'u'": [1],
    "id = 0 OR id = 1 AND NOT ok": [0, 1],
    "id NOT IN (1, NULL)": [],
    "`a b` in ('u', \"V\") and ok": [0, 2],
    "x not between -1e0 and 1.5": [1, 3],
    "`a b` LIKE 'v_'": [1],
    "day >= '2024-01-03' AND day < DATE '2024-01-04'": [2],
    "id < 1.5 and cost >= 0.1 and x != id": [1],
    "ok = false": [1],
    "1 = 1": [0, 1, 2, 3],
}


@pytest.fixture(scope="module")
def filterable(tmp_path_factory):
    path = tmp_path_factory.mktemp("where") / "t.parquet"
    columns = {
        "id": [0, 1, 2, 3],
        "x": [0.1, 2.0, None, float("nan")],
        "a b": pa.array(["u", "vé", "V", None]).dictionary_encode(),
        "ok": [True, False, True, None],
        "day": [datetime.date(2024, 1, day) for day in (1, 2, 3, 4)],
        "cost": [Decimal("0.09"), Decimal("0.10"), None, None],
    }
    pq.write_table(pa.table(columns), path)
    return str(path)


@pytest.mark.parametrize("condition", CONDITIONS)
def test_where_means_the_same_on_both_engines(condition, session, filterable):
    frame, _ = read_table(Source(filterable, where=condition), session)
    assert [row["id"] for row in records(frame)] == CONDITIONS[condition]


@pytest.mark.parametrize(
    "condition", ["abs(x) > 1", "x / 2 > 1", "x -1 > 0", "id = '1'", "x", "x >", "`a b` = 'a''b'"]
)
def test_the_local_engine_refuses_sql_that_it_does_not_know(condition, filterable):
    assert "--engine spark" in refusal(Source(filterable, where=condition), None)


def test_where_with_an_unknown_column(session, filterable):
    message = refusal(Source(filterable, where="costs > 1"), session)
    assert "--where" in message and "costs" in message


def test_tables_and_queries(spark):
    spark.range(4).createOrReplaceTempView("rents")
    assert records(read_table(Source("rents", where="id % 2 = 1"), spark)[0]) == [{"id": 1}, {"id": 3}]
    assert records(read_table(Source(query="SELECT max(id) AS Top FROM rents;"), spark, ["top"])[0]) == [
        {"top": 3}
    ]
    assert "no file, folder or table at 'sales.rent'" in refusal(Source("sales.rent"), spark)
    assert "--query: Syntax error" in refusal(Source(query="SELEC 1"), spark)
    assert "--engine spark" in refusal(Source("sales.rent"), None)
    assert "--engine spark" in refusal(Source(query="SELECT 1"), None)


@pytest.mark.parametrize("location", ["{}", "file://{}", "{}/k=1", "{}/k=1/a.parquet", "{}/*/*.parquet"])
def test_a_delta_folder_is_never_read_as_parquet(location, session, tmp_path):
    write(tmp_path / "k=1/a.parquet")
    (tmp_path / "_delta_log").mkdir()
    (tmp_path / "_delta_log/00000000000000000000.json").write_text("{}")
    for given in (None, "parquet"):
        assert "Delta table" in refusal(Source(location.format(tmp_path), format=given), session)


def test_missing_empty_mixed_and_corrupt_files(session, tmp_path):
    assert "Found no data" in refusal(Source(str(tmp_path)), session)
    for name in ("rents.parquet", "rents.orc", "rents.csv.gz"):
        (tmp_path / name).write_bytes(b"cut short")
        assert "complete" in refusal(Source(str(tmp_path / name)), session)
    assert "Did you mean 'rents.parquet'?" in refusal(Source(str(tmp_path / "rent.parquet")), session)
    assert "several kinds" in refusal(Source(str(tmp_path)), session)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (Source(), "either --data"),
        (Source("t", query="SELECT 1"), "either --data"),
        (Source("t", format="parqet"), "Did you mean 'parquet'"),
        (Source("t", format="orc", delimiter=";"), "Only CSV takes --delimiter"),
        (Source("t", decimal=";"), "--decimal"),
        (Source("t", decimal=",", thousands=","), "--thousands"),
        (Source("t", header_row=0), "--header-row"),
    ],
)
def test_settings_are_checked_first(source, message):
    assert message in refusal(source, None)


def test_a_password_in_a_uri_stays_out_of_messages():
    assert "hunter2" not in refusal(Source("memory://me:hunter2@bucket/t.csv"), None)


def test_the_local_engine_reads_uris():
    with fsspec.open("memory://tables/t.csv", "w") as file:
        file.write("x,y\n1,2\n")
    assert records(read_table(Source("memory://tables"), None)[0]) == [{"x": 1, "y": 2}]


def test_the_local_engine_does_not_import_spark(tmp_path):
    code = (
        "import sys; from ghostspark.sources.source import Source;"
        "from ghostspark.sources.reading import read_table;"
        "read_table(Source(sys.argv[1]), None); assert 'pyspark' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, write(tmp_path / "t.parquet")], check=True)
