"""Columns that cross the JVM as arrays reach a task with their own values, gaps and types."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from ghostspark.engines.base import Scan
from ghostspark.engines.spark.bundles import Bundles
from ghostspark.engines.spark.table import SparkTable
from ghostspark.stats.merging import Collected

VALUES = {
    "double": [0.1, -0.0, float("inf"), float("nan"), 1e-310],
    "float": [0.5, -2.25, 3.0],
    "bigint": [2**62 + 1, -(2**63), 7],
    "int": [2**31 - 1, 0, -5],
    "tinyint": [-128, 1],
    "decimal(9, 2)": [Decimal("0.07"), Decimal("-1234567.89")],
    "boolean": [True, False],
    "string": ["a", "", "é"],
}


@pytest.mark.parametrize("has_gaps", [False, True])
def test_a_task_sees_the_table(spark, has_gaps):
    random = np.random.default_rng(3)
    kinds = random.permutation([*VALUES] * 4 + ["double"] * 66 + ["smallint"]).tolist()
    choices = [VALUES.get(kind, [3]) + [None] * (has_gaps and j % 3 > 0) for j, kind in enumerate(kinds)]
    rows = [[own[random.integers(len(own))] for own in choices] for _ in range(50)]
    names = [f"v{j}" for j in range(len(kinds))]
    frame = spark.createDataFrame(rows, ", ".join(map(" ".join, zip(names, kinds)))).coalesce(1)
    table = SparkTable(frame)
    assert len(Bundles.of(list(table.types.values())).positions) < 20

    asked = names[::-1]
    frames = table.fold(Scan("Reading", asked, 17, lambda frames, _: Collected(list(frames)))).items
    assert [len(own) for own in frames] == [17, 17, 16]
    for name, kind, column in zip(names, kinds, zip(*rows)):
        found = [value for own in frames for value in own[name].tolist()]
        wanted = [float(value) if isinstance(value, Decimal) else value for value in column]
        assert [None if pd.isna(v) else repr(v) for v in found] == [
            None if pd.isna(v) else repr(v) for v in wanted
        ], kind
    assert {str(frames[0][name].dtype) for name, kind in zip(names, kinds) if kind == "float"} == {"float32"}
