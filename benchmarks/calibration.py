"""Seeded simulations: how often intervals cover, and how often tests and comparisons cry wolf."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from benchmarks.harness import heading, relevance_alone, row
from ghostspark import simulate
from ghostspark.results.comparison import compare

MODELS = {"linear": LinearRegression(), "boosted": HistGradientBoostingRegressor(random_state=0)}
PAIRS = 10
TRUE, NULL = ([f"x{j + 1}" for j in range(start, start + PAIRS)] for start in (0, PAIRS))
Generate = Callable[[int, np.random.Generator], pd.DataFrame]


def fit(kind: str, train: pd.DataFrame) -> Any:
    return clone(MODELS[kind]).fit(train.drop(columns="y"), train.y)


def coverage(kind: str, samples: int, rows: int = 2_000, population: int = 1_000_000) -> float:
    """The share of intervals that hold the relevance in the population. Each sample fits its own ghosts."""
    model = fit(kind, simulate.workload(5_000, 10, seed=10**6))
    truth = relevance_alone(model, simulate.workload(population, 10, seed=10**6 + 1)).table.relevance
    tables = (
        relevance_alone(model, simulate.workload(rows, 10, seed)).table.loc[truth.index]
        for seed in range(samples)
    )
    return float(np.mean([truth.between(table.ci_low, table.ci_high) for table in tables]))


def shadows(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """Ten true variables, each with a null one that is correlated 0.9 with it."""
    true = rng.standard_normal((rows, PAIRS))
    null = 0.9 * true + np.sqrt(1 - 0.9**2) * rng.standard_normal((rows, PAIRS))
    return simulate.labelled(np.hstack([true, null]), true.sum(axis=1) + rng.standard_normal(rows))


def parabolas(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """Each null variable is nearly the square of a true one, which a linear ghost cannot see."""
    true = rng.uniform(-2, 2, (rows, PAIRS))
    null = true**2 + 0.3 * rng.standard_normal((rows, PAIRS))
    return simulate.labelled(np.hstack([true, null]), (true**2).sum(axis=1) + rng.standard_normal(rows))


def rejections(
    kind: str, runs: int, generate: Generate = shadows, ghost: str = "linear", rows: int = 5_000
) -> pd.Series:
    """Shares at the 5 % level. Every run fits a new model, and tests it on new rows."""
    found = []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        model, test = fit(kind, generate(rows, rng)), generate(rows, rng)
        result = relevance_alone(
            model, test, target="y", method=["conditional", "ghost"], ghost=ghost, n_train=rows, seed=seed
        )
        tested = result.table.p_value < 0.05
        by_f = result.others["ghost"].table.pseudo_f > stats.f.ppf(0.95, 1, rows - 2 * PAIRS - 1)
        warned = any("ghost model is inadequate" in text for text in result.warnings)
        found.append([tested[NULL].mean(), tested[TRUE].mean(), by_f[NULL].mean(), warned])
    return pd.DataFrame(found, columns=["false", "power", "false_by_f", "warned"]).mean()


def false_alarms(kind: str, pairs: int) -> float:
    """The share of comparisons that find anything between two samples of one population."""
    model = fit(kind, simulate.workload(5_000, 20, seed=10**6))
    results = [
        relevance_alone(model, simulate.workload(rows, 20, seed))
        for seed, rows in enumerate([1000, 4000] * pairs)
    ]
    return float(np.mean([bool(compare(*pair).changes()) for pair in zip(results[::2], results[1::2])]))


def main() -> None:
    heading(
        "Intervals and comparisons", "Model", "Coverage, 3,000 intervals", "False alarms, 200 comparisons"
    )
    for kind in MODELS:
        row(kind, f"{coverage(kind, 300):.1%}", f"{false_alarms(kind, 200):.1%}")
    columns = (
        "Null variables",
        "Model",
        "Ghost",
        "Nulls",
        "False positives",
        "Power",
        "By pseudo-F",
        "Runs warned",
    )
    heading("The conditional test at the 5 % level", *columns)
    for label, generate, kind, ghost, runs in (
        ("correlated 0.9", shadows, "linear", "linear", 100),
        ("correlated 0.9", shadows, "boosted", "linear", 100),
        ("squares", parabolas, "boosted", "linear", 20),
        ("squares", parabolas, "boosted", "additive", 20),
    ):
        row(
            label,
            kind,
            ghost,
            f"{runs * PAIRS:,}",
            *map("{:.1%}".format, rejections(kind, runs, generate, ghost)),
        )


if __name__ == "__main__":
    main()
