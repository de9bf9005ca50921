"""The calls in which fitting ghosts is much of the work: donor ghosts, `select`, and large categories."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from sklearn.inspection import permutation_importance

from benchmarks.harness import fitted, heading, in_turn, row, verdict
from ghostspark import relevance, select, simulate

LEVELS, NUMBERS = 800, 4
with_donors = partial(relevance, ghost="auto")


def on_workload(call: Callable[..., Any], rows: int, p: int = 50) -> Callable[[], Any]:
    """The call for LightGBM, with a target. It has run once, on fewer rows if that compiles the same."""
    model, table = fitted("LightGBM", p), simulate.workload(rows, p)
    call(model, table[:100_000], target="y")
    return partial(call, model, table, target="y")


def with_categories(count: int, rows: int, seed: int) -> pd.DataFrame:
    """A few numbers, and `count` categories with very many levels. Each level adds an effect of its own."""
    rng, effects = np.random.default_rng(seed), np.random.default_rng(0).normal(size=(count, LEVELS))
    numbers, codes = rng.normal(size=(rows, NUMBERS)), rng.integers(LEVELS, size=(count, rows))
    y = numbers.sum(axis=1) + np.take_along_axis(effects, codes, axis=1).sum(axis=0) + rng.normal(size=rows)
    levels = [f"level {k}" for k in range(LEVELS)]
    categories = {f"c{j}": pd.Categorical.from_codes(own, pd.Index(levels)) for j, own in enumerate(codes)}
    return pd.DataFrame(numbers).add_prefix("x").assign(**categories, y=y)


def on_categories(count: int) -> Callable[[], Any]:
    train, test = with_categories(count, 50_000, seed=1), with_categories(count, 100_000, seed=2)
    model = LGBMRegressor(verbose=-1).fit(train.drop(columns="y"), train.y)
    relevance(model, test[:20_000], target="y")
    return partial(relevance, model, test, target="y")


def report(label: str, seconds: list[float], most: float) -> None:
    ours, unit = seconds
    row(label, ours, unit, ours / unit, verdict(ours / unit, most))


def against_predict() -> None:
    predict = partial(fitted("LightGBM").predict, simulate.workload(1_000_000).drop(columns="y"))
    seconds = in_turn(on_workload(with_donors, 1_000_000), predict)
    report("`auto` on a million rows, against one `predict`", seconds, 5)


def against_permutation() -> None:
    table = simulate.workload(100_000)
    permute = partial(
        permutation_importance, fitted("LightGBM"), table.drop(columns="y"), table.y, n_repeats=1
    )
    donors, theirs, selecting = in_turn(
        on_workload(with_donors, 100_000), permute, on_workload(select, 100_000)
    )
    report("`auto` on 100,000 rows, against one repeat of `permutation_importance`", [donors, theirs], 0.25)
    report("`select` on 100,000 rows, against the same", [selecting, theirs], 0.333)


def wide_donors() -> None:
    seconds = in_turn(*(on_workload(with_donors, 10_000, p) for p in (500, 50)))
    report("`auto` on 10,000 rows, p = 500 against p = 50", seconds, 15)


def wide_selection() -> None:
    seconds = in_turn(*(on_workload(select, 100_000, p) for p in (200, 50)))
    report("`select` on 100,000 rows, p = 200 against p = 50", seconds, 6)


def many_categories() -> None:
    seconds = in_turn(on_categories(16), on_categories(4))
    report(f"Linear ghost on 100,000 rows, 16 categories of {LEVELS} levels against 4", seconds, 6)


def main(only: list[str]) -> None:
    heading("Where ghosts cost most", "Comparison", "The first, s", "The second, s", "Ratio", "Target")
    for measure in (against_predict, against_permutation, wide_donors, wide_selection, many_categories):
        if not only or measure.__name__ in only:
            measure()


if __name__ == "__main__":
    main(sys.argv[1:])
