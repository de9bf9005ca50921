"""Whole calls on the local engine, in units of one `predict` of the same rows on the same cores."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator

from benchmarks.harness import BOOSTING, check_same, fitted, heading, in_turn, relevance_alone, row, verdict
from benchmarks.public_tables import repeated, under_lightgbm
from ghostspark import relevance, simulate

ROWS, SETS_ROWS, CHECKED_ROWS = 1_000_000, 100_000, 1_000
OPAQUE = "opaque callable"
SIMULATED = [
    (BOOSTING, 50, ROWS, 0.4),
    ("LightGBM", 50, ROWS, 0.5),
    ("XGBoost", 50, ROWS, 1.5),
    ("forest", 50, ROWS, 2),
    ("CatBoost", 50, ROWS, 4.5),
    (BOOSTING, 50, 60_000, 1),
    ("LightGBM", 50, 60_000, 1),
    (BOOSTING, 200, 250_000, None),
    ("network", 50, 100_000, None),
    (OPAQUE, 50, 20_000, None),
]
REAL = [
    ("diamonds", "linear", 1.5),
    ("flights", "linear", 4),
    ("diamonds", "auto", 2.5),
    ("flights", "auto", 3.5),
]


def check_against_predict(
    model: Any, x: pd.DataFrame, tolerance: float = 1e-9, ghost: str = "linear"
) -> None:
    """It also warms the call up."""
    fast, slow = (relevance(model, x[:CHECKED_ROWS], ghost=ghost, scorer=own) for own in ("auto", "predict"))
    check_same(fast.matrix, slow.matrix.to_numpy(), tolerance)


def report(label: str, x: pd.DataFrame, seconds: list[float], target: float | None) -> None:
    once, whole = seconds
    row(label, f"{len(x):,}", x.shape[1], once, whole, whole / once, verdict(whole / once, target))


def simulated(kind: str, p: int, rows: int, target: float | None) -> None:
    estimator, x = (
        fitted(BOOSTING if kind == OPAQUE else kind, p),
        simulate.workload(rows, p).drop(columns="y"),
    )
    model: Any = (lambda frame: estimator.predict(frame)) if kind == OPAQUE else estimator
    check_against_predict(model, x, 1e-5 if kind == "XGBoost" else 1e-9)
    report(kind, x, in_turn(partial(estimator.predict, x), partial(relevance, model, x)), target)


def real(name: str, ghost: str, target: float) -> None:
    model, x = under_lightgbm(name)
    check_against_predict(model, x, ghost=ghost)
    x = repeated(x, ROWS)
    actions = partial(model.predict, x), partial(relevance, model, x, ghost=ghost)
    label = f'{name}, `ghost="auto"`' if ghost == "auto" else name
    report(label, x, in_turn(*actions, rounds=1 if ghost == "auto" else 3), target)


def sets() -> None:
    cases = {"the workload": (fitted("LightGBM"), simulate.workload(SETS_ROWS).drop(columns="y"))}
    cases |= {name: under_lightgbm(name) for name in ("diamonds", "flights")}
    heading(f"The sets, with LightGBM on {SETS_ROWS:,} rows", "Table", "Without, s", "With, s", "Added, s")
    for label, (model, x) in cases.items():
        calls = [partial(call, model, repeated(x, SETS_ROWS)) for call in (relevance_alone, relevance)]
        check_same(calls[1]().matrix, calls[0]().matrix.to_numpy())
        without, whole = in_turn(*calls, rounds=7)
        row(label, without, whole, whole - without)


def wrappers() -> None:
    train, x = simulate.workload(20_000, seed=1000), simulate.workload(ROWS // 2).drop(columns="y")
    inputs, y = train.drop(columns="y"), train.y / train.y.std()
    logged = TransformedTargetRegressor(fitted("LightGBM"), func=np.log, inverse_func=np.exp).fit(
        inputs, np.exp(y)
    )
    chooser = LGBMClassifier(verbose=-1).fit(inputs, y > 0)
    cases = {"`TransformedTargetRegressor`": (logged.regressor_, logged)}
    for method in ("sigmoid", "isotonic"):
        calibrated = CalibratedClassifierCV(FrozenEstimator(chooser), method=method).fit(inputs, y > 0)
        cases[f"`CalibratedClassifierCV`, {method}"] = chooser, calibrated
    heading(
        f"Wrappers of LightGBM, on {len(x):,} rows", "Wrapper", "Bare, s", "Wrapped, s", "Ratio", "Target"
    )
    for label, models in cases.items():
        check_against_predict(models[1], x, 1e-7)
        bare, wrapped = in_turn(*(partial(relevance, model, x) for model in models))
        row(label, bare, wrapped, wrapped / bare, verdict(wrapped / bare, 1.5))


def with_a_target() -> None:
    train, test = simulate.workload(20_000, seed=1000), simulate.workload(ROWS)
    classifier = LGBMClassifier(verbose=-1).fit(train.drop(columns="y"), train.y > 0)
    cases = {"regressor": (fitted("LightGBM"), test), "classifier": (classifier, test.assign(y=test.y > 0))}
    heading(f"A target, with LightGBM on {ROWS:,} rows", "Model", "Without, s", "With, s", "Ratio")
    for label, (model, table) in cases.items():
        calls = (
            partial(relevance, model, table.drop(columns="y")),
            partial(relevance, model, table, target="y"),
        )
        check_same(calls[1]().matrix, calls[0]().matrix.to_numpy())
        without, with_it = in_turn(*calls)
        row(label, without, with_it, with_it / without)


def precision() -> None:
    estimator, x = fitted(BOOSTING), simulate.workload(20_000).drop(columns="y")
    call, results = partial(relevance, lambda frame: estimator.predict(frame), x), []
    whole, part = in_turn(
        *(lambda own=own: results.append(call(precision=own)) for own in (None, 0.1)), rounds=1
    )
    heading(f"`precision=0.1` for the {OPAQUE}", "Rows", "Scored", "All, s", "Those, s", "Times faster")
    row(f"{len(x):,}", f"{results[1].n_rows:,}", whole, part, whole / part)


def main(only: list[str]) -> None:
    heading(
        "In predictions", "Model or table", "Rows", "p", "`predict`, s", "Call, s", "Predictions", "Target"
    )
    tables: dict[Callable[..., None], list[Any]] = {simulated: SIMULATED, real: REAL}
    for measure in (simulated, real, sets, with_a_target, wrappers, precision):
        for case in tables.get(measure, [()]):
            if not only or {measure.__name__, *map(str, case)}.intersection(only):
                measure(*case)


if __name__ == "__main__":
    main(sys.argv[1:])
