"""What the speed benchmarks share: the workload's models, the clock, and the table that they print."""

import os
import statistics
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.neural_network import MLPRegressor

from ghostspark import relevance, simulate

os.environ.update(
    SPARK_LOCAL_IP="127.0.0.1",
    MLFLOW_DISABLE_TELEMETRY="true",
    AWS_EC2_METADATA_DISABLED="true",
    PYSPARK_PYTHON=sys.executable,
)

BOOSTING = "histogram boosting"
relevance_alone = partial(relevance, hierarchy=False)
"""Without the sets. The studies of error rates make thousands of calls, and read none."""


@cache
def fitted(kind: str, p: int = 50, rows: int = 20_000) -> Any:
    """Each predicts on every core, as ghostspark does."""
    from catboost import CatBoostRegressor
    from lightgbm import LGBMRegressor
    from xgboost import XGBRegressor

    model = {
        BOOSTING: HistGradientBoostingRegressor(early_stopping=False, random_state=0),
        "LightGBM": LGBMRegressor(verbose=-1, n_jobs=os.cpu_count()),
        "XGBoost": XGBRegressor(),
        "CatBoost": CatBoostRegressor(iterations=100, verbose=0, allow_writing_files=False),
        "forest": RandomForestRegressor(50, min_samples_leaf=5, n_jobs=-1, random_state=0),
        "network": MLPRegressor(hidden_layer_sizes=(64, 32), early_stopping=True, random_state=0),
    }[kind]
    train = simulate.workload(rows, p, seed=1000)
    return model.fit(train.drop(columns="y"), train.y)


def write_table(folder: Path, rows: int, p: int = 50) -> str:
    """The workload as Parquet files of at most 100 MB."""
    folder.mkdir()
    files = max(2, -(-rows * p // 12_500_000))
    for number in range(files):
        part = simulate.workload(rows // files, p, seed=number)
        part.to_parquet(folder / f"{number}.parquet", index=False, use_dictionary=False)
    return str(folder)


def start_spark(cores: int | str = "*") -> Any:
    from pyspark.sql import SparkSession

    settings = {"ui.enabled": "false", "ui.showConsoleProgress": "false", "driver.memory": "6g"}
    builder = SparkSession.builder.master(f"local[{cores}]")
    spark = builder.config(map={f"spark.{key}": value for key, value in settings.items()}).getOrCreate()
    spark.sparkContext.setLogLevel("OFF")
    return spark


def residual_map(covariance: np.ndarray) -> np.ndarray:
    """Centred rows times this are each variable less its ghost."""
    precision = np.linalg.inv(covariance)
    return precision / np.diag(precision)


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    answer = action()
    return time.perf_counter() - started, answer


def in_turn(*actions: Callable[[], Any], rounds: int = 3) -> list[float]:
    """The median seconds of each. They take turns, so that a slow spell of the machine hits them alike."""
    seconds = [[timed(action)[0] for action in actions] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*seconds)]


def check_same(found: Any, expected: np.ndarray, tolerance: float = 1e-9) -> None:
    """A time counts only for the right answer."""
    if (gap := np.abs(np.asarray(found) - expected).max() / np.abs(expected).max()) > tolerance:
        raise SystemExit(f"The two sides differ by {gap:.2g} of the largest entry.")


def verdict(found: float, target: float | None, at_least: bool = False) -> str:
    if target is None:
        return ""
    return f"{target:g}, {'met' if (found >= target if at_least else found <= target) else 'MISSED'}"


def heading(title: str, *columns: str) -> None:
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)


def row(*cells: Any) -> None:
    shown = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(shown)} |", flush=True)
