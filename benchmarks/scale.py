"""How time and memory follow the rows, the columns and the cores. Each case has a Spark of its own."""

import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import psutil

from benchmarks.harness import (
    BOOSTING,
    fitted,
    heading,
    in_turn,
    row,
    start_spark,
    timed,
    verdict,
    write_table,
)
from benchmarks.public_tables import repeated, under_lightgbm
from ghostspark import relevance

PRECISION = 0.01


class Cost(NamedTuple):
    seconds: float
    driver_mb: int
    worker_mb: int


def peak_mb(process: psutil.Process) -> int:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) // 1024


def largest_worker_mb() -> int:
    """Of the Python workers of this process's local Spark."""
    alive = [child for child in psutil.Process().children(True) if child.status() != psutil.STATUS_ZOMBIE]
    return max(peak_mb(child) for child in alive if "pyspark.daemon" in child.cmdline())


def cost(model: Any, folder: str, warm_up: str, cores: int, rounds: int, ghost: str = "linear") -> Cost:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    spark = start_spark(cores)
    call = partial(relevance, model, target="y", ghost=ghost)
    call(spark.read.parquet(warm_up))
    (seconds,) = in_turn(lambda: call(spark.read.parquet(folder)), rounds=rounds)
    found = Cost(seconds, peak_mb(psutil.Process()), largest_worker_mb())
    spark.stop()
    return found


def precision(model: Any, folder: str, warm_up: str) -> list[tuple[Any, ...]]:
    spark = start_spark(2)
    relevance(model, spark.read.parquet(warm_up), target="y")
    table = spark.read.parquet(folder)
    seconds, full = timed(lambda: relevance(model, table, target="y"))
    exact = full.table.relevance
    leading = exact[exact >= 0.1 * exact.max()]
    quick, sampled = timed(lambda: relevance(model, table, target="y", precision=PRECISION))
    error = (sampled.table.relevance[leading.index] / leading - 1).abs().max()
    spark.stop()
    return [
        ("None", f"{full.n_rows:,}", seconds, 1.0, "", ""),
        (
            PRECISION,
            f"{sampled.n_rows:,}",
            quick,
            seconds / quick,
            f"{sampled.precision:.2%}",
            f"{error:.2%}",
        ),
    ]


def write_flights(folder: Path, x: pd.DataFrame, rows: int) -> str:
    folder.mkdir()
    part = repeated(x, min(rows // 2, 500_000)).assign(y=0.0)
    for number in range(rows // len(part)):
        part.to_parquet(folder / f"{number}.parquet", index=False)
    return str(folder)


def apart(function: Any, *arguments: Any) -> Any:
    """In a new process, whose peak memory is that of this case alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    model, wide_model = fitted(BOOSTING), fitted(BOOSTING, 2000, 2000)
    with tempfile.TemporaryDirectory() as scratch:
        sizes = [(10_000, 50), (1_000_000, 50), (10_000_000, 50), (5_000, 2000), (100_000, 2000)]
        few, million, ten, few_wide, wide = (write_table(Path(scratch, f"{n}-{p}"), n, p) for n, p in sizes)
        on_flights, x = under_lightgbm("flights")
        flights = [write_flights(Path(scratch, f"flights-{n}"), x, n) for n, _ in sizes[:3]]
        heading("Scale", "Table", "Rows", "Cores", "Seconds", "Driver, MB", "Worker, MB")
        row("p = 2,000", "100,000", 2, *apart(cost, wide_model, wide, few_wide, 2, 1))
        row("p = 50", "1,000,000", 1, *apart(cost, model, million, few, 1, 3))
        costs = {}
        for name, (own, ghost, warm_up, *folders) in {
            "p = 50": (model, "linear", few, million, ten),
            'p = 50, `ghost="auto"`': (model, "auto", few, million, ten),
            "flights": (on_flights, "linear", *flights),
        }.items():
            costs[name] = [
                apart(cost, own, folder, warm_up, 2, rounds, ghost) for folder, rounds in zip(folders, (3, 1))
            ]
            for rows, found in zip(("1,000,000", "10,000,000"), costs[name]):
                row(name, rows, 2, *found)

        heading("Ten times the rows", "Table", "Measure", "Ratio", "Target")
        for name, (small, large) in costs.items():
            for measure, before, after, most in zip(Cost._fields, small, large, (11, 1.2, 1.2)):
                row(name, measure, after / before, verdict(after / before, most))

        heading("Precision", "`precision`", "Rows scored", "Seconds", "Times faster", "Stated error", "Found")
        for line in apart(precision, model, ten, few):
            row(*line)


if __name__ == "__main__":
    main()
