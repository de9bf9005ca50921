"""Results made by hand, so that what the report should say about them is known."""

import numpy as np
import pandas as pd

from ghostspark import Result

AWKWARD_NAMES = [
    "<script>alert(1)</script>",
    'a & "b"</text></svg>',
    r"cost $\nosuch{x}$ in $",
    "面积（平方米）",
    "السعر",
    "क़ीमत",
    "Größe 🏠",
    "line\nbreak\x00\x02",
    "_hidden",
    "{{ 7 * 7 }}",
    "W" * 3000 + "1" + "W" * 3000,
    "W" * 3000 + "2" + "W" * 3000,
]


def result_of(matrix, names=None, method="ghost", table=None, **fields):
    """`matrix` is V or its diagonal; `table` holds further columns, in feature order."""
    matrix = np.array(matrix, float)
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    index = pd.Index(names or [f"x{j + 1}" for j in range(len(matrix))], name="variable")
    own = np.diag(matrix)
    frame = pd.DataFrame({"relevance": own, "share": own / (own.sum() or 1), **(table or {})}, index)
    return Result(
        matrix=pd.DataFrame(matrix, index, index),
        table=frame.sort_values("relevance", ascending=False, kind="stable"),
        method=method,
        **{"n_rows": 1000, "mspe": None, "scorer": "linear", **fields},
    )


def full_result(names=("age", "size", "rooms", "floor")):
    """Every optional field is set. The first four relevances are 1, 16, 2 and 1e-6."""
    names = list(names)
    own = np.array([1, 16, 2, 1e-6, *np.full(len(names) - 4, 1e-8)])
    matrix = np.diag(own)
    matrix[1, 2] = matrix[2, 1] = -4
    tests = np.array([0.004, 1e-30, 0.3, *np.full(len(names) - 3, np.nan)])
    columns = {"ci_low": own * 0.9, "ci_high": own * 1.1, "scaled": own / 4, "pseudo_f": own * 25}
    return result_of(
        matrix,
        names,
        table={**columns, "ghost_r2": 0.5, "loss_increase": own - 0.5},
        mspe=4.0,
        scorer="predict",
        scorer_reason="No shortcut knows this model.",
        warnings=[f"{names[3]} is nearly constant."],
        columns={name: [name] for name in names},
        counts={"rows_read": 5010, "rows_dropped": 10, "rows_scored": 1000, "rows_with_target": 990},
        missing={names[0]: 1234},
        passed_through={"remarks": "free text"},
        pooled={names[3]: {"levels": 5000, "kept": 48, "pooled_share": 0.25}},
        critical_f=6.9,
        critical_relevance=pd.Series(6.9 / 25, names),
        by_output=pd.DataFrame({names[0]: own / 4, "other": own * 0.75}, names),
        redundant=[{"variables": names[1:3], "joint_relevance": 75.0, "separate_relevance": 18.0}],
        top_rows=pd.DataFrame({"id": [2**60 + 1, 7], "effect": [-9.5, 3.25]}, [names[1], names[0]]),
        precision=0.02,
        segments={
            names[2]: result_of(own, names, n_rows=700, mspe=3.0),
            None: result_of(np.roll(own, -1), names, n_rows=300, mspe=5.0),
        },
        others={
            "permutation": result_of(np.roll(own, 1), names, "permutation"),
            "conditional": result_of(2 * own, names, "conditional", {"p_value": tests, "q_value": tests}),
            "omission": result_of(own, names, "omission", {"train_f": own * 30, "train_relevance": own}),
        },
        settings={"target": ["rent"], "by": "region", "alpha": 0.01, "groups": {"g": names[:2]}},
        provenance={
            "created": "2026-03-01T12:30:00+01:00",
            "model": "Ridge",
            "response": "prediction",
            "error": "MSPE",
            "seconds": 1.23456,
            "versions": {"numpy": "2.0"},
            "ticket_number": names[0],
        },
    )


def wide_result(p):
    rng = np.random.default_rng(0)
    effects = rng.standard_normal((60, p)) * rng.uniform(size=p) ** 3
    matrix = effects.T @ effects / 60
    own = np.diag(matrix)
    return result_of(
        matrix,
        table={"ci_low": own * 0.9, "ci_high": own * 1.1, "pseudo_f": own * 100},
        others={"permutation": result_of(own * rng.uniform(2, 9, p), method="permutation")},
        warnings=[f"Warning {j}." for j in range(p)],
    )
