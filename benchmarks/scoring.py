"""Pass 2 on the local engine, against p + 1 calls of the model's own `predict` on the same cores."""

import sys
from typing import Any

import numpy as np

from benchmarks.harness import BOOSTING, check_same, fitted, heading, in_turn, loop, residual_map, row, timed
from ghostspark import analysis, relevance, simulate
from ghostspark.options import check_options

ROWS = 100_000
OPAQUE = "opaque callable"
CASES = [
    (BOOSTING, 50, 40),
    ("LightGBM", 50, 40),
    ("forest", 50, 15),
    ("XGBoost", 50, 8),
    ("network", 50, 1.5),
    (OPAQUE, 50, 1.0),
    (BOOSTING, 20, None),
    (BOOSTING, 200, None),
]


def measure(kind: str, p: int) -> list[float]:
    estimator = fitted(BOOSTING if kind == OPAQUE else kind, p)
    model: Any = (lambda frame: estimator.predict(frame)) if kind == OPAQUE else estimator
    x = simulate.workload(ROWS, p).drop(columns="y")
    ghosts = np.asfortranarray(x - (x - x.mean()).to_numpy() @ residual_map(x.cov().to_numpy()))
    prepared = analysis.prepare(model, x, check_options())
    found = analysis.measure(prepared).matrix
    ours = (lambda: analysis.measure(prepared), lambda: relevance(model, x))
    # The loop is long enough to even out by itself. Ours is timed both before and after it.
    rounds = 1 if kind == OPAQUE else 3
    before = in_turn(*ours, rounds=rounds)
    looped, effects = timed(lambda: loop(estimator.predict, x, ghosts))
    seconds = [looped, *np.mean([before, in_turn(*ours, rounds=rounds)], axis=0)]
    check_same(found, effects.T @ effects / ROWS, 1e-5 if kind == "XGBoost" else 1e-9)
    return seconds


def main(only: list[str] | None = None) -> None:
    columns = ("Model", "p", "Loop, s", "Pass 2, s", "Ratio", "Target", "Whole call, s", "Its ratio")
    heading(f"Scoring {ROWS:,} rows", *columns)
    for kind, p, target in CASES:
        if not only or kind in only:
            looped, scoring, whole = measure(kind, p)
            row(kind, p, looped, scoring, looped / scoring, target or "", whole, looped / whole)


if __name__ == "__main__":
    main(sys.argv[1:])
