"""Reading a clean CSV file against pyarrow alone, and what a job costs before its first row."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import joblib
import pandas as pd
from pyarrow import csv

from benchmarks.harness import BOOSTING, fitted, heading, in_turn, row, verdict
from benchmarks.public_tables import load, repeated, under_lightgbm
from ghostspark import simulate
from ghostspark.sources.reading import read_table
from ghostspark.sources.source import Source

_TWO_CALLS = """
import sys, time, joblib, ghostspark
model, x, ghost = joblib.load(sys.argv[1])
for _ in range(2):
    started = time.perf_counter()
    ghostspark.relevance(model, x, ghost=ghost)
    print(time.perf_counter() - started)
"""


def by_pyarrow(path: Path) -> pd.DataFrame:
    return csv.read_csv(path, convert_options=csv.ConvertOptions(strings_can_be_null=True)).to_pandas()


def csv_files(folder: Path) -> None:
    tables = {
        "the workload": simulate.workload(200_000),
        "flights": repeated(load("nycflights13", "flights").drop(columns="time_hour"), 1_000_000),
    }
    heading("A clean CSV file, to pandas", "Table", "MB", "pyarrow, s", "Ours, s", "Ratio", "Target")
    for name, table in tables.items():
        table.to_csv(path := folder / "table.csv", index=False)
        ours = partial(read_table, Source(str(path)), None)
        found = ours()[0]
        assert isinstance(found, pd.DataFrame)
        pd.testing.assert_frame_equal(found, by_pyarrow(path), check_dtype=False, check_exact=True)
        plain, checked = in_turn(partial(by_pyarrow, path), ours, rounds=5)
        row(name, path.stat().st_size // 10**6, plain, checked, checked / plain, verdict(checked / plain, 2))


def first_calls(folder: Path) -> None:
    x = simulate.workload(20_000).drop(columns="y")
    cases = {
        BOOSTING: (fitted(BOOSTING), x, "linear"),
        "forest": (fitted("forest"), x, "linear"),
        "flights": (*under_lightgbm("flights"), "linear"),
        'histogram boosting, `ghost="auto"`': (fitted(BOOSTING), x, "auto"),
    }
    heading(
        "A first call, with nothing compiled", "Model or table", "First, s", "Warm, s", "More, s", "Target"
    )
    for number, (name, case) in enumerate(cases.items()):
        joblib.dump(case, path := folder / "case.joblib")
        fresh = os.environ | {"NUMBA_CACHE_DIR": str(folder / f"cache-{number}")}
        first, warm = map(
            float, subprocess.check_output([sys.executable, "-c", _TWO_CALLS, path], env=fresh).split()
        )
        row(name, first, warm, first - warm, verdict(first - warm, 15))


def small_job(folder: Path) -> None:
    simulate.workload(10_000).to_csv(folder / "small.csv", index=False)
    joblib.dump(fitted(BOOSTING), folder / "model.joblib")
    job = [
        sys.executable,
        "-m",
        "ghostspark",
        "run",
        "--data=small.csv",
        "--model=model.joblib",
        "--no-mlflow",
    ]
    run = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
    heading("The job on 10,000 rows of CSV", "With no --engine, s", "On Spark, s")
    row(*in_turn(partial(run, job), partial(run, [*job, "--engine=spark"]), rounds=1))


def main(only: list[str]) -> None:
    for measure in (csv_files, first_calls, small_job):
        if not only or measure.__name__ in only:
            with tempfile.TemporaryDirectory() as scratch:
                measure(Path(scratch))


if __name__ == "__main__":
    main(sys.argv[1:])
