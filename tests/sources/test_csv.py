"""CSV as people save it, on both engines."""

import bz2
import gzip
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

from ghostspark import GhostsparkError
from ghostspark.sources.csv import spark as on_spark
from ghostspark.sources.reading import read_table
from ghostspark.sources.source import Source

NAMES = ["price", "a.b `c`", "rooms", "città", "lift"]
TABLE = {
    "price": ("double", [1250.5, -0.125, 0.1 + 0.2]),
    "a.b `c`": ("double", [1234567.25, None, 1e-5]),
    "rooms": ("bigint", [3, None, 1200]),
    "città": ("string", ["Málaga", 'Paris, "FR"', None]),
    "lift": ("boolean", [True, False, None]),
}
CELLS = [
    NAMES,
    ["1250.5", "1234567.25", "3", "Málaga", "true"],
    ["-0.125", "", "", '"Paris, ""FR"""', "FALSE"],
    ["0.30000000000000004", "1e-05", "1200", "", ""],
]


def saved(delimiter=",", cell=lambda text: text, header=NAMES):
    rows = [header, *([cell(text) for text in row] for row in CELLS[1:])]
    return "".join(delimiter.join(row) + "\n" for row in rows)


def each_line(text, change):
    return "".join(change(number, line) + "\n" for number, line in enumerate(text.splitlines()))


CLEAN = saved()
EUROPEAN = saved(";", lambda text: text.replace(".", ","))
SHOUTED = [" PRICE", "A.b  `c` ", "Rooms", "CITTÀ", "lift\u00a0"]

# The content, the settings it needs, and what its notes say.
FORMS = {
    "clean.csv": (CLEAN, {}, None),
    "mark-and-crlf.csv": ("\ufeff" + CLEAN.replace("\n", "\r\n"), {}, None),
    "cr-and-no-last-newline.csv": (CLEAN.replace("\n", "\r").rstrip(), {}, None),
    "utf16-tabs.txt": (saved("\t").replace("\n", "\r\n").encode("utf-16"), {}, None),
    "utf16-no-mark.csv.gz": (gzip.compress(CLEAN.encode("utf-16-be")), {}, None),
    "code-page.csv": (CLEAN.encode("cp1252"), {"encoding": "cp1252"}, None),
    "decimal-commas.csv": (EUROPEAN, {}, None),
    "excel-hint.csv": ("sep=|\n" + saved("|"), {}, None),
    "gzip [1] 100%.csv.gz": (gzip.compress(CLEAN.encode()), {}, None),
    "bzip.csv.bz2": (bz2.compress(CLEAN.encode()), {}, None),
    "thousands.csv": (
        EUROPEAN.replace("1234567,25", "1.234.567,25").replace("1200", "1\u202f200").replace("-0,", "−0,"),
        {},
        "point as a thousands separator in 1 cell",
    ),
    "na.csv": (
        CLEAN.replace("-0.125,,,", "-0.125,#DIV/0!,NA,").replace("00,,", "00,NULL,?"),
        {},
        "3 cells as",
    ),
    "na-listed.csv": (
        saved(cell=lambda text: text or "-999"),
        {"na_values": ("-999",)},
        "4 cells as missing",
    ),
    "blank-rows.csv": (
        CLEAN.replace("true\n", "true\n\n,,,,\n  \n"),
        {},
        "3 blank rows (first: blank-rows.csv, line 3",
    ),
    "title.csv": ("Rents, 2024;;;;\nExported;today\n\n" + EUROPEAN, {}, "line 4 as the header"),
    "title-given.csv": ("a,b,c,d,e\n" + CLEAN, {"header_row": 2}, None),
    "index.csv": (each_line(CLEAN, lambda i, line: f"{i or ''},{line}"), {}, "row index"),
    "r-row-names.csv": (each_line(CLEAN, lambda i, line: f"{i},{line}" if i else line), {}, "row index"),
    "trailing-delimiter.csv": (each_line(CLEAN, lambda i, line: line + ","), {}, "no name and no values"),
    "spaces.csv": (saved(", ", header=SHOUTED), {}, "Renamed 5 columns"),
    "joined.csv": (
        CLEAN.replace("true\n", "true\n" + ",".join(NAMES) + "\n"),
        {},
        "1 row equal to the header",
    ),
}


def write(folder, content, name="t.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(path)


def contents(frame):
    """{name: (Spark's name for the type, values)} for a frame of either engine."""
    if isinstance(frame, pd.DataFrame):
        kinds = {"f": "double", "i": "bigint", "b": "boolean"}
        return {
            name: (kinds.get(cells.dtype.kind, "string"), [None if pd.isna(v) else v for v in cells.tolist()])
            for name, cells in frame.items()
        }
    rows = frame.collect()
    return {name: (kind, [row[j] for row in rows]) for j, (name, kind) in enumerate(frame.dtypes)}


def read(folder, content, wanted=(), text=(), **settings):
    frame, notes = read_table(Source(write(folder, content), **settings), None, wanted, text)
    return {name: values for name, (_, values) in contents(frame).items()}, " ".join(notes)


@contextmanager
def cut_into_blocks(spark):
    spark.conf.set("spark.sql.files.maxPartitionBytes", "30000")
    try:
        yield
    finally:
        spark.conf.unset("spark.sql.files.maxPartitionBytes")


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.sweep(7)
def test_each_form_gives_the_clean_table_on_both_engines(name, spark, tmp_path):
    content, settings, note = FORMS[name]
    source = Source(write(tmp_path, content, name), **settings)
    local, notes = read_table(source, None, NAMES)
    distributed, spark_notes = read_table(source, spark, NAMES)
    assert list(contents(local).items()) == list(contents(distributed).items()) == list(TABLE.items())
    assert notes == spark_notes
    assert note in " ".join(notes) if note else not notes


@pytest.mark.parametrize("name", [name for name in FORMS if name != "spaces.csv"])
def test_each_form_is_understood_without_the_models_names(name, tmp_path):
    content, settings, _ = FORMS[name]
    assert contents(read_table(Source(write(tmp_path, content, name), **settings), None)[0]) == TABLE


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("a,b\n1,é\n".encode("cp1252"), {}, r"line 2: byte 0xe9 .*--encoding"),
        ("a;b\n1;2\n3;1.234\n", {}, r"line 3: the point of '1.234' .*--decimal '.' or --thousands '.'"),
        ("a;b\n0,5;1.234\n", {}, r"line 2: the point of '1.234'"),
        ('a,b\n0.5,"1,234"\n', {}, r"line 2: the comma of '1,234' .*--thousands ','"),
        ("a;b\n1.5;1\n2.5;1\n3,5;1\n", {}, r"line 4: '3,5' .* another decimal mark"),
        ("a;b\n1.5;1\n", {"decimal": ","}, r"line 2: '1.5' .* decimal comma"),
        ("a,b\n1,2\n3,4\nx,5\n", {}, r"line 4: 'x' in column 'a' .*--na-values.*--categorical"),
        ("a,b\n5%,2\n$3,4\n", {}, r"line 2: '5%' in column 'a' is not a plain number"),
        ("a,b\n1,2\n3,4\n5\n", {}, r"line 4: '5' has 1 cell, but the header on line 1 has 2"),
        ("a,b\n1,2\n3,4\n1,5,\n", {}, r"line 4: '1,5,' has 3 cells"),
        ("a,b\n1,2,3\n4,5\n6,7\n", {}, r"line 2: '1,2,3' has 3 cells"),
        ('a,b\n1,"open\n2,x\n3,"y"\n', {}, r"line 2: a cell is malformed"),
        ("1.5,2\n3,4\n", {}, r"line 1: found the number '1.5' .*--header-row"),
        ("x,7,3\ny,8,2\n", {}, r"line 1: found the number '7'"),
        ("a,b,a\n1,2,3\n", {}, r"More than one column is named 'a'"),
        ("\n\n", {}, r"t.csv is empty"),
        ("a,b\n", {"header_row": 7}, r"no header on line 7"),
        ("a,b\n", {"encoding": "rot13"}, r"not a text encoding"),
        ("a,b\n", {"delimiter": "::"}, r"one character"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], {}, r"UTF-16"),
        (b"PK\x03\x04...", {}, r"Excel workbook"),
        (gzip.compress(b"a,b\n", mtime=0), {}, r"End its name with .gz"),
    ],
)
def test_what_is_unclear_or_broken_is_refused(content, settings, message, tmp_path):
    with pytest.raises(GhostsparkError, match=message):
        read(tmp_path, content, **settings)


@pytest.mark.parametrize(
    ("content", "settings", "values"),
    [
        ("a;b\n1.234;x\n", {"decimal": "."}, [1.234]),
        ("a;b\n1.234;x\n", {"thousands": "."}, [1234]),
        ("a;b\n1,234;0,5\n", {}, [1.234]),
        ("a,b\n1.234,x\n", {}, [1.234]),
        ('a,b\n"1,234",x\n"12,34,567.5",y\n', {}, [1234, 1234567.5]),
        ("a,b\n+7,x\n9007199254740993,y\n,z\n", {}, [7, 2**53 + 1, None]),
        ("a,b\n-Inf,x\n.5,y\n5.,z\n", {}, [-np.inf, 0.5, 5]),
        ("a\n1\n2\n", {}, [1, 2]),
        ("a\n1,5\n2,5\n", {"delimiter": ";"}, [1.5, 2.5]),
        ("a   b\n1   2\n10  3\n", {"delimiter": "space"}, [1, 10]),
        ("a,b\nx;y,1\nx;z,2\n", {}, ["x;y", "x;z"]),
        ("a,b\n-999.0,1\n2.5,1\n", {"na_values": ("-999",)}, [None, 2.5]),
        ("a,b\n東京,1\n".encode("shift_jis"), {"encoding": "shift_jis"}, ["東京"]),
        ("a,2020,2021\nx,1,2\n", {}, ["x"]),
        ("a,b\n", {}, []),
    ],
)
def test_values(content, settings, values, tmp_path):
    assert read(tmp_path, content, **settings)[0]["a"] == values


def test_na_may_be_namibia(tmp_path):
    content = "country,x\nES,NA\nNA,1\n"
    table, notes = read(tmp_path, content)
    assert table["country"] == ["ES", None]
    assert "'NA' in t.csv, line 3" in notes and "--na-values" in notes
    assert read(tmp_path, content, na_values=("",))[0] == {"country": ["ES", "NA"], "x": [None, 1]}


def test_a_cell_that_looks_like_a_wanted_name_is_not_the_header(tmp_path):
    assert read(tmp_path, "a,flag\n1,N\n2,Y\n", wanted=["y"])[0] == {"a": [1, 2], "flag": ["N", "Y"]}


def test_a_total_among_the_rows_is_kept_and_pointed_out(tmp_path):
    table, notes = read(tmp_path, "city,x\nRome,1\nSubtotal,1\nOslo,2\n")
    assert table["x"] == [1, 1, 2] and "may be a total" in notes and "line 3" in notes


def test_numbers_mix_with_words_in_categories_and_unused_columns(tmp_path):
    content = "Rooms,zone\n1,1\n2,2\n3+,3\n"
    expected = {"rooms": ["1", "2", "3+"], "zone": [1, 2, 3]}
    assert read(tmp_path, content, text=["rooms", "zone"])[0] == expected
    assert "Kept 2 cells with a number as text" in read(tmp_path, content, wanted=["zone"])[1]


def test_a_large_file_is_read_in_blocks_to_the_last_bit(spark, tmp_path):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=4000) * 10.0 ** rng.integers(-300, 300, 4000)).tolist()
    source = Source(write(tmp_path, "Title\ni,x\n" + "".join(f"{i},{x!r}\n" for i, x in enumerate(values))))
    with cut_into_blocks(spark):
        frame, _ = read_table(source, spark)
        rows = frame.selectExpr("*", "spark_partition_id() AS task").collect()
    assert len({row.task for row in rows}) > 2
    assert [row.x for row in sorted(rows)] == read_table(source, None)[0]["x"].tolist() == values


@pytest.mark.parametrize(
    ("line", "message"),
    [(b"1,oops", "'oops' in column 'x'"), (b"1,2,3", "'1,2,3' has 3"), (b"1,\xe9", "byte 0xe9")],
)
def test_a_fault_far_down_is_found_with_its_line(line, message, spark, tmp_path):
    rows = b"123456,0.123456\r\n" * 4000
    source = Source(write(tmp_path, b"i,x\r\n" + rows + line + b"\r\n" + rows[:1700]))
    for session in (None, spark):
        with cut_into_blocks(spark), pytest.raises(GhostsparkError, match=f"t.csv, line 4002: {message}"):
            read_table(source, session)


def test_line_breaks_in_quotes_survive_cuts(spark, tmp_path):
    # The quoted lines look like rows, so a task that started among them would not notice.
    remark = "7,x\n" * 200 + "end"
    source = Source(write(tmp_path, "i,remark\n" + "".join(f'{i},"{remark}"\n' for i in range(100))))
    expected = {"i": ("bigint", list(range(100))), "remark": ("string", [remark] * 100)}
    for session in (None, spark):
        with cut_into_blocks(spark):
            frame, notes = read_table(source, session)
            assert contents(frame) == expected
        assert notes == ["Read 100 rows with a line break inside quotes (first: t.csv, line 2)."]


def test_a_partitioned_folder(spark, tmp_path):
    write(tmp_path, "", "year=2022/city=none/empty.csv")
    write(tmp_path, "\ufeffx,y\n1,a\n", "year=2023/city=San José/a.csv")
    write(tmp_path, gzip.compress(b"x,y\n\n2.5,b\n"), "year=2024/city=a%2Fb/a.csv.gz")
    write(tmp_path, "not data", "_SUCCESS")
    for session in (None, spark):
        frame, notes = read_table(Source(str(tmp_path)), session)
        table = contents(frame)
        assert sorted(zip(*(values for _, values in table.values()))) == [
            (1, "a", 2023, "San José"),
            (2.5, "b", 2024, "a/b"),
        ]
        assert notes == ["Skipped 1 blank row (first: year=2024/city=a%2Fb/a.csv.gz, line 2)."]


def test_files_with_other_headers_are_refused(spark, tmp_path):
    write(tmp_path, "x,y\n1,2\n", "a.csv")
    write(tmp_path, "y,x\n2,1\n", "b.csv")
    for session in (None, spark):
        with pytest.raises(GhostsparkError, match=r"b\.csv, line 1: the header is 'y', 'x'"):
            read_table(Source(str(tmp_path / "*.csv")), session)


def test_utf16_has_a_size_limit_on_spark(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(on_spark, "MAX_WHOLE_FILE_BYTES", 10)
    with pytest.raises(GhostsparkError, match="Save it as UTF-8"):
        read_table(Source(write(tmp_path, CLEAN.encode("utf-16"))), spark)
