"""The direct read of Parquet has Spark's rows, or stands aside."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ghostspark import GhostsparkError, relevance
from ghostspark.engines.spark.parquet import DIRECT_READ_DECLINED, ParquetFiles, Span
from ghostspark.engines.spark.table import SparkTable
from ghostspark.sources.reading import read_table
from ghostspark.sources.source import Source
from tests import brute, tables

VALUES = {
    "day": ["1", "02", "-3", "__HIVE_DEFAULT_PARTITION__", "+4"],
    "city": ["Rome", "a%2Fb", "M%C3%BCnchen", "Köln", "two words", "50%", "007", "%zz", "a+b"],
    "on": ["2026-01-02", "2026-03-04", "20260105"],
}


def put(path, count=3):
    """Rows that no other file has."""
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table({"a": [f"{path}:{k}" for k in range(count)]}), path, row_group_size=2)


def has_sparks_rows(frame):
    """False where it stands aside."""
    files, columns = SparkTable(frame).files, frame.columns
    if not (files and files.reads(columns)):
        return False
    try:
        batches = [batch for task in range(len(files.tasks)) for batch in files.batches(task, columns, 9)]
    except GhostsparkError as error:
        assert str(error) == DIRECT_READ_DECLINED
        return False
    found = Counter(tuple(row.values()) for batch in batches for row in batch.to_pylist())
    assert found == Counter(map(tuple, frame.collect()))
    assert files.count() == found.total()
    return True


def random_read(spark, root, rng):
    def one_of(choices):
        return choices[rng.integers(len(choices))]

    keys, folders = rng.permutation(list(VALUES))[: rng.integers(3)], []
    for number in range(rng.integers(1, 5)):
        folders.append(root.joinpath(*(f"{key}={one_of(VALUES[key])}" for key in keys)))
        put(folders[-1] / f"{number}.parquet", rng.integers(4))
    for oddity in ("old.parquet", "sub/x.parquet", "_tmp/x.parquet", ".x.parquet", "_metadata", "empty"):
        if rng.random() < 0.15:
            path = one_of([root, *folders, *(folder.parent for folder in folders if len(keys))]) / oddity
            path.touch() if oddity == "empty" else put(path)
    reader = spark.read
    for name, value in {
        "recursiveFileLookup": True,
        "pathGlobFilter": "[01o]*",
        "basePath": str(root),
    }.items():
        reader = reader.option(name, value) if rng.random() < 0.15 else reader
    places = [root, root, root, root, root / "*", *folders, *root.rglob("[0-9].parquet")]
    return reader.parquet(*(str(one_of(places)) for _ in range(1 + (rng.random() < 0.25))))


@pytest.mark.thorough
@pytest.mark.sweep(0)
def test_random_folders(spark, tmp_path):
    from py4j.protocol import Py4JJavaError
    from pyspark.errors import PySparkException

    outcomes, seeds = Counter(), range(150)
    for seed in seeds:
        try:
            frame = random_read(spark, tmp_path / str(seed), np.random.default_rng(seed))
        except (PySparkException, Py4JJavaError):
            continue
        outcomes[has_sparks_rows(frame)] += 1
    assert outcomes[True] > len(seeds) / 3 and outcomes[False] > len(seeds) / 15


@pytest.mark.parametrize(
    ("names", "read", "is_direct"),
    [
        (["day=1/x", "day=2/x"], [""], True),
        (["day=1/x", "old"], [""], False),
        (["k=1/k=2/x", "k=1/old"], ["k=1"], False),
        (["x", "y"], ["", "y"], False),
        (["x", "y"], ["x", "y"], True),
        (["city=M%C3%BCnchen/x"], [""], False),
        (["city=a%2Fb/x", "city=Köln/x"], [""], True),
        (["x", "_metadata", "_common_metadata"], [""], True),
    ],
)
def test_known_layouts(spark, tmp_path, names, read, is_direct):
    for name in names:
        put(tmp_path / name)
    assert has_sparks_rows(spark.read.parquet(*(str(tmp_path / name) for name in read))) == is_direct


def test_the_job_passes_over_summary_files(spark, tmp_path):
    for name in ("x.parquet", "_metadata", "_common_metadata"):
        put(tmp_path / name)
    assert read_table(Source(str(tmp_path)), spark)[0].count() == 3


def test_a_file_that_grew_since_spark_listed_it(spark, tmp_path):
    put(tmp_path / "x.parquet")
    frame = spark.read.parquet(str(tmp_path))
    put(tmp_path / "x.parquet", 9)
    assert SparkTable(frame).files is None


def test_footers_that_cannot_be_read_leave_the_count_to_spark(spark, tmp_path):
    put(tmp_path / "x.parquet")
    (tmp_path / "y.parquet").write_bytes(b"not a Parquet file")
    reader = spark.read.schema("a string").option("ignoreCorruptFiles", True)
    assert SparkTable(reader.parquet(str(tmp_path))).count() == 3
    assert ParquetFiles({}, (), [[Span(str(tmp_path / "y.parquet"), 0, 18)]]).count() is None


def test_a_damaged_file_is_refused_as_spark_refuses_it(spark, tmp_path):
    x = tables.numeric(5000)[0]
    spark.createDataFrame(x).coalesce(1).write.parquet(folder := str(tmp_path / "t"), compression="none")
    frame = spark.read.parquet(folder)
    assert has_sparks_rows(frame)
    brute.assert_same(relevance(lambda f: f.a * f.b, frame), brute.matrix(lambda f: f.a * f.b, x))

    (file,) = (tmp_path / "t").glob("*.parquet")
    content = bytearray(file.read_bytes())
    content[content.index(np.float64(x.b[4000]).tobytes())] ^= 1
    file.write_bytes(content)
    assert pq.read_table(file).num_rows == 5000
    with pytest.raises(GhostsparkError, match=r"part-.*\.parquet is damaged"):
        relevance(lambda f: f.a * f.b, spark.read.parquet(folder))
