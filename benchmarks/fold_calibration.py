"""How often the intervals of `combine` cover the mean relevance of a model that is trained on new rows."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold

from benchmarks.harness import heading, row
from ghostspark import Result, combine, compare, relevance
from ghostspark.simulate import correlated_blocks

ROWS, FOLDS = 1_000, 5
SLOPES = pd.Series({"strong": 2.0, "medium": 0.7, "weak": 0.25})
MODELS = {
    "linear": LinearRegression(),
    "boosted": LGBMRegressor(n_estimators=40, num_leaves=8, verbose=-1, n_jobs=1),
}


def table(rows: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(correlated_blocks(rows, [(len(SLOPES), 0.5)], rng), columns=SLOPES.index)
    return x.assign(y=x @ SLOPES + 1.5 * rng.standard_normal(rows))


def measured(kind: str, train: pd.DataFrame, test: pd.DataFrame, target: str | None = "y") -> Result:
    model: Any = clone(MODELS[kind]).fit(train[SLOPES.index], train.y)
    return relevance(model, test, target=target, hierarchy=False)


def cross_validated(kind: str, seed: int, target: str | None = "y") -> list[Result]:
    rows = table(ROWS, seed)
    return [
        measured(kind, rows.iloc[train], rows.iloc[test], target) for train, test in KFold(FOLDS).split(rows)
    ]


def without_a_target(kind: str, seed: int) -> list[Result]:
    return cross_validated(kind, seed, None)


def retrained(kind: str, seed: int) -> list[Result]:
    """Models of bootstrap samples of one training set, on one test table."""
    rows, n_train = table(ROWS, seed), ROWS - ROWS // FOLDS
    samples = (rows[:n_train].sample(frac=1, replace=True, random_state=k) for k in range(FOLDS))
    return [measured(kind, train, rows[n_train:]) for train in samples]


def coverage(kind: str, design: Any, runs: int) -> pd.DataFrame:
    """Return the coverage of each variable, by `combine` and by two plainer intervals, and the false alarms.

    The truth is the mean over all the runs, so its own error is small beside that of one.
    """
    every = [design(kind, seed) for seed in range(runs)]
    truth = pd.DataFrame(result.table.relevance for folds in every for result in folds).mean()[SLOPES.index]
    found, combined = [], []
    for folds in every:
        combined.append(combine(folds))
        own, values = combined[-1].table.loc[SLOPES.index], pd.DataFrame(r.table.relevance for r in folds)
        distance = ((own.relevance - truth).abs() / values.std() / stats.t.ppf(0.975, FOLDS - 1))[
            SLOPES.index
        ]
        corrected = distance <= np.sqrt(1 / FOLDS + 1 / (FOLDS - 1))
        found.append([distance <= np.sqrt(1 / FOLDS), corrected, truth.between(own.ci_low, own.ci_high)])
    shares = pd.DataFrame(np.mean(found, axis=0), ["plain", "corrected", "combine"], SLOPES.index)
    alarms = np.mean([bool(compare(*pair).changes()) for pair in zip(combined[::2], combined[1::2])])
    return shares.assign(alarms=alarms)


def main(runs: int) -> None:
    intervals = "Plain t", "Nadeau and Bengio alone", "`combine`"
    heading(
        f"Coverage: {', '.join(SLOPES.index)}; {runs} tables", "Design", "Model", *intervals, "False alarms"
    )
    for design in (cross_validated, without_a_target, retrained):
        for kind in MODELS:
            found = coverage(kind, design, runs)
            cells = (
                ", ".join(f"{share:.0%}" for share in shares) for shares in found[SLOPES.index].to_numpy()
            )
            row(design.__name__.replace("_", " "), kind, *cells, f"{found.alarms.iloc[0]:.1%}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
