"""Other tools on the same model and rows, each at its cheapest. They estimate related quantities."""

import contextlib
import io
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from hidimstat import CFI
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LinearRegression
from woodelf import WoodelfExplainer

from benchmarks.harness import BOOSTING, check_same, fitted, heading, in_turn, row, verdict
from benchmarks.public_tables import repeated, under_lightgbm
from ghostspark import relevance, simulate

Peer = Callable[[Any, pd.DataFrame, np.ndarray], object]


def permutation(model: Any, x: pd.DataFrame, y: np.ndarray) -> object:
    return permutation_importance(model, x, y, n_repeats=1)


def hidimstat(model: Any, x: pd.DataFrame, y: np.ndarray) -> object:
    linear = {"imputation_model_continuous": LinearRegression(), "feature_types": "continuous"}
    return CFI(model, n_permutations=1, random_state=0, **linear).fit(x).importance(x, y)


def woodelf(model: Any, x: pd.DataFrame, y: np.ndarray) -> object:
    values = np.asarray(WoodelfExplainer(model).shap_values(x))
    # SHAP values add up to the prediction, less a constant.
    total, predicted = values[:1_000].sum(axis=1), model.predict(x[:1_000])
    check_same(total - total.mean(), predicted - predicted.mean(), 1e-3)
    return values


def compare(label: str, peer: Peer, model: Any, x: pd.DataFrame, loss: bool, target: float | None) -> None:
    """`loss`: whether ours also measures the increase in loss, which SHAP values do not."""
    y = model.predict(x) + np.random.default_rng(0).normal(size=len(x))
    ours = partial(relevance, model, x.assign(y=y) if loss else x, target="y" if loss else None)
    ours()
    with (
        contextlib.redirect_stderr(io.StringIO()),
        contextlib.redirect_stdout(io.StringIO()),
    ):  # Progress bars.
        before, theirs, after = in_turn(
            ours, partial(peer, model, x, y), ours, rounds=3 if peer is woodelf else 1
        )
    faster = 2 * theirs / (before + after)
    row(label, f"{len(x):,}", theirs, (before + after) / 2, faster, verdict(faster, target, at_least=True))


def main(only: list[str]) -> None:
    x = simulate.workload(500_000).drop(columns="y")
    on_flights, flights = under_lightgbm("flights")
    cases: list[tuple[str, Peer, Any, pd.DataFrame, bool, float | None]] = [
        ("Woodelf's SHAP values, LightGBM", woodelf, fitted("LightGBM"), x, False, 20),
        ("The same, and ours with a target", woodelf, fitted("LightGBM"), x, True, None),
        ("Woodelf's SHAP values, XGBoost", woodelf, fitted("XGBoost"), x, False, 20),
        ("`permutation_importance`", permutation, fitted(BOOSTING), x[:100_000], True, None),
        (
            "`permutation_importance`, flights",
            permutation,
            on_flights,
            repeated(flights, 300_000),
            True,
            None,
        ),
        ("hidimstat's `CFI`", hidimstat, fitted(BOOSTING), x[:100_000], True, None),
    ]
    heading("Other tools", "Tool", "Rows", "Theirs, s", "Ours, s", "Times faster", "Target")
    for case in cases:
        if not only or case[1].__name__ in only:
            compare(*case)


if __name__ == "__main__":
    main(sys.argv[1:])
