"""Legacy code pages, closing totals and very wide files."""

import json

import joblib
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ghostspark import GhostsparkError, Result, relevance
from ghostspark.sources.reading import read_table
from ghostspark.sources.source import Source
from tests import tables
from tests.brute import assert_same
from tests.sources.test_csv import contents, read, write
from tests.table.test_columns import one_hot_pipeline

CITIES = {
    "cp1252": ["Málaga", "A Coruña"],
    "cp1250": ["Łódź", "Plzeň"],
    "cp1251": ["Москва", "Тверь"],
    "cp850": ["Málaga", "Köln"],
    "mac-roman": ["Genève", "Zürich"],
    "cp932": ["東京", "大阪"],
    "gb18030": ["北京", "上海"],
}


def cities(page):
    return "x,city\n1,{}\n2,{}\n".format(*CITIES[page]).encode(page)


@pytest.mark.parametrize("page", CITIES)
def test_the_models_levels_settle_the_code_page(page, tmp_path):
    source = Source(write(tmp_path, cities(page)))
    frame, notes = read_table(source, None, ["x", "city"], levels={"city": [*CITIES[page], "Rome"]})
    assert frame.city.tolist() == CITIES[page]
    assert "not UTF-8" in notes[0]


def test_a_code_page_that_makes_no_difference_or_that_a_name_settles(tmp_path):
    table, notes = read(tmp_path, cities("cp1251"), wanted=["x"])
    assert (table["x"], "plain ASCII" in notes) == ([1, 2], True)
    assert read(tmp_path, "größe;x\n1;2\n".encode("cp850"), wanted=["größe", "x"])[0] == {
        "größe": [1],
        "x": [2],
    }


@pytest.mark.parametrize(
    ("content", "arguments"),
    [
        (cities("cp1252"), {"wanted": ["x", "city"]}),
        (cities("cp1252"), {}),
        (cities("cp1252"), {"wanted": ["x"], "where": "city = 'Málaga'"}),
        ("größe,city\n1,Coruña\n".encode("cp1252"), {"wanted": ["größe", "city"]}),
        ("x,city\n1,Málaga\n".encode() + b"\xe9,Vigo\n", {"wanted": ["city"]}),
    ],
    ids=["free text", "any column", "a filter", "a name that several pages give", "two encodings"],
)
def test_a_real_ambiguity_asks(content, arguments, tmp_path):
    with pytest.raises(GhostsparkError, match="--encoding"):
        read(tmp_path, content, **arguments)


@pytest.mark.parametrize(
    "total",
    [
        "Total,6",
        "TOTAL:,6",
        " Grand total,6",
        "Summe,6\n,\n",
        ",Total",
        "6,Total",
        "Total (2 rows),6",
        "Gesamtergebnis,6",
    ],
)
def test_a_closing_total_is_left_out(total, tmp_path):
    table, notes = read(tmp_path, f"k,x\n1,1\n2,5\n{total}\n")
    assert table == {"k": [1, 2], "x": [1, 5]}
    assert "Left out 1 closing row" in notes and "line 4" in notes


def test_a_total_in_a_code_page_that_makes_no_other_difference(tmp_path):
    assert read(tmp_path, "k,x\na,1\nb,5\nИтого,6\n".encode("cp1251"), ["x"])[0]["x"] == [1, 5]


def test_codes_with_leading_zeros(command, no_pictures, own_working_folder, tmp_path):
    table, notes = read(tmp_path, "k\n01\n10\n")
    assert (table, "--as-text" in notes) == ({"k": [1, 10]}, True)
    assert read(tmp_path, "k\n01\n10\n", as_text=("k",)) == ({"k": ["01", "10"]}, "")
    with pytest.raises(GhostsparkError, match=r"'zp', which the file lacks\. Did you mean 'zip'"):
        read(tmp_path, "zip\n01\n10\n", as_text=("zp",))
    with pytest.raises(GhostsparkError, match="Only CSV takes --as-text"):
        read_table(Source("t.parquet", format="parquet", as_text=("zip",)), None)
    x, y = tables.mixed()
    x["city"] = x.city.map({"Vigo": "036", "Ávila": "005", "Lugo": "027", "Soria": "142"})
    joblib.dump(model := one_hot_pipeline(x, y), "model.joblib")
    x.to_csv("t.csv", index=False)
    assert command("run", "--data=t.csv", "--model=model.joblib", "--engine=local", "--no-mlflow")[0] == 0
    assert_same(Result.load("ghostspark-output"), relevance(model, x))


def test_a_level_named_total_is_kept(tmp_path):
    table, notes = read(tmp_path, "brand,x\nTotal,1\nShell,5\nTotal,2\n")
    assert read(tmp_path, "x,brand\n1,Total\n2,Shell\n3,Total\n")[0]["x"] == [1, 2, 3]
    assert (table["x"], "Kept 2 rows that may be a total" in notes) == ([1, 5, 2], True)


@pytest.mark.thorough
def test_spark_reads_both_alike(spark, tmp_path):
    for name in ("a", "b"):
        write(tmp_path, cities("cp1250") + f"Total,{name}\n".encode(), f"{name}.csv")
    levels = {"city": CITIES["cp1250"]}
    (local, notes), (frame, same) = (
        read_table(Source(str(tmp_path)), s, ["x", "city"], (), levels) for s in (None, spark)
    )
    assert (
        contents(local)
        == contents(frame)
        == {"x": ("bigint", [1, 2] * 2), "city": ("string", CITIES["cp1250"] * 2)}
    )
    assert notes == same


def test_the_job_on_an_export_from_excel(command, no_pictures, own_working_folder):
    x, y = tables.mixed()
    joblib.dump(model := one_hot_pipeline(x, y), "model.joblib")
    total = pd.DataFrame({"a": ["Total"], "b": [x.b.sum()]})
    pd.concat([x.astype(str), total]).to_csv("t.csv", index=False, encoding="cp1252")
    code, printed = command("run", "--data=t.csv", "--model=model.joblib", "--engine=local", "--no-mlflow")
    assert code == 0, printed
    assert_same(Result.load("ghostspark-output"), relevance(model, x))


@pytest.mark.parametrize("kind", ["csv", "titled.csv", "jsonl", "parquet"])
def test_a_file_far_too_wide_is_refused_before_its_rows_are_read(kind, tmp_path):
    names, path = [f"c{j}" for j in range(7000)], tmp_path / f"wide.{kind}"
    if kind == "parquet":
        pq.write_table(pa.table(dict.fromkeys(names, pa.array([1]))), path)
    else:
        first = json.dumps(dict.fromkeys(names, 1)) if kind == "jsonl" else ",".join(names)
        path.write_text("Export\n" * (kind == "titled.csv") + f'{first}\n{first}\n"broken\n')
    with pytest.raises(GhostsparkError, match="7,000 columns; the limit"):
        read_table(Source(str(path)), None)


def test_a_wide_file_is_read_when_the_model_names_a_few_of_its_columns(tmp_path):
    assert read(tmp_path, ",".join(f"c{j}" for j in range(6001)) + "\n" + "1," * 6000 + "2\n", ["c6000"])[0][
        "c6000"
    ] == [2]
    with pytest.raises(GhostsparkError, match="200,000 columns; the limit on a file is 100,000"):
        read(tmp_path, ",".join(f"c{j}" for j in range(200_000)), ["c1"])
