"""How time and memory follow the rows, the columns and the cores. Each case has a Spark of its own."""

import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import psutil

from benchmarks.embeddings import on_embedding, write_embeddings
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


def wide(scratch: Path) -> None:
    folders = (write_table(scratch / f"wide-{rows}", rows, 2000) for rows in (100_000, 5_000))
    row("p = 2,000", "100,000", 2, *apart(cost, fitted(BOOSTING, 2000, 2000), *folders, 2, 1))


def embedding(scratch: Path) -> None:
    few = write_embeddings(scratch / "few-embeddings", 2_000)
    for ghost, rows in (("linear", 100_000), ("auto", 20_000)):
        folder = write_embeddings(scratch / f"embeddings-{ghost}", rows)
        found = apart(cost, on_embedding, folder, few, 2, 1, ghost)
        row(f"An embedding of 768 and 20 numbers, {ghost}", f"{rows:,}", 2, *found)


def ten_times(name: str, model: Any, folders: list[str], ghost: str = "linear") -> list[tuple[Any, ...]]:
    """Print the costs of a million rows and of ten, and return the lines that compare them."""
    warm_up, million, ten = folders
    small, large = (
        apart(cost, model, million, warm_up, 2, 3, ghost),
        apart(cost, model, ten, warm_up, 2, 1, ghost),
    )
    row(name, "1,000,000", 2, *small)
    row(name, "10,000,000", 2, *large)
    return [
        (name, measure, after / before, verdict(after / before, most))
        for measure, before, after, most in zip(Cost._fields, small, large, (11, 1.2, 1.2))
    ]


def main(only: list[str]) -> None:
    """`only` may be ["auto"] or ["embedding"], for that case alone."""
    if only == ["embedding"]:
        with tempfile.TemporaryDirectory() as scratch:
            return embedding(Path(scratch))
    model, sizes = fitted(BOOSTING), (10_000, 1_000_000, 10_000_000)
    with tempfile.TemporaryDirectory() as scratch:
        few, million, ten = folders = [write_table(Path(scratch, str(rows)), rows) for rows in sizes]
        heading("Scale", "Table", "Rows", "Cores", "Seconds", "Driver, MB", "Worker, MB")
        ratios = ten_times('p = 50, `ghost="auto"`', model, folders, "auto")
        if not only:
            wide(Path(scratch))
            embedding(Path(scratch))
            row("p = 50", "1,000,000", 1, *apart(cost, model, million, few, 1, 3))
            ratios += ten_times("p = 50", model, folders)
            on_flights, x = under_lightgbm("flights")
            flights = [write_flights(Path(scratch, f"flights-{rows}"), x, rows) for rows in sizes]
            ratios += ten_times("flights", on_flights, flights)

        heading("Ten times the rows", "Table", "Measure", "Ratio", "Target")
        for line in ratios:
            row(*line)
        if not only:
            heading(
                "Precision", "`precision`", "Rows scored", "Seconds", "Times faster", "Stated error", "Found"
            )
            for line in apart(precision, model, ten, few):
                row(*line)


if __name__ == "__main__":
    main(sys.argv[1:])
