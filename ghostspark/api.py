"""The two public functions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from ghostspark import analysis
from ghostspark.errors import GhostsparkError, suggestion
from ghostspark.options import Options, check_options
from ghostspark.result import Result


def relevance(
    model: Any,
    data: Any,
    *,
    features: Sequence[str] | None = None,
    target: str | Sequence[str] | None = None,
    method: str | Sequence[str] = "ghost",
    ghost: Any = "linear",
    groups: Mapping[str, Sequence[str]] | None = None,
    categorical: Sequence[str] | None = None,
    weight: str | None = None,
    weight_kind: str | None = None,
    cluster: str | None = None,
    by: str | None = None,
    ids: str | Sequence[str] | None = None,
    drop_missing: bool = False,
    response: str = "auto",
    train: Any = None,
    n_train: int | None = None,
    alpha: float = 0.01,
    repeats: int = 1,
    precision: float | None = None,
    seed: int = 0,
    scorer: str = "auto",
) -> Result:
    """Measure how far a model's predictions move when each variable is replaced.

    Args:
        model: A fitted estimator or booster, a function of a pandas frame, a Spark ML model, an MLflow
            model or its URI, or the path of a saved model.
        data: The test set. A Spark or pandas-on-Spark DataFrame runs on Spark. A table of pandas, polars
            or pyarrow, or a NumPy array, runs in this process.
        features: The columns to measure. By default the model's own inputs, or else every column
            without another role. The model's other inputs still predict the ghosts.
        target: The observed response, or one for each output. It adds the error and what rests on it.
        method: "ghost", "permutation", "omission" or "conditional". With a list, the methods share
            their passes, and all but the first are in `result.others`.
        ghost: "linear" is the paper's. "auto" averages the model over real values from similar rows,
            which suits skewed, sparse or curved columns. Also "ridge", "additive", or an unfitted
            scikit-learn regressor.
        groups: Columns to replace together, by the name to give each group.
        categorical: Numeric columns to treat as levels.
        weight: A column of row weights. An integer weight equals that many copies of the row.
        weight_kind: "sampling" if each row is one observation, whatever its weight; "counts" if not.
        cluster: A column whose rows are not independent, such as the customer in a panel.
        by: A column whose values each get a result of their own, in `result.segments`.
        ids: Columns that identify a row. They add `result.top_rows`.
        drop_missing: Leave out the rows that have a missing input.
        response: For a classifier, "probability" or "margin".
        train: The training table. Omission needs it, and it gives `n_train`.
        n_train: The number of training rows, for the pseudo-F.
        alpha: The level of the pseudo-F's critical value.
        repeats: How many draws a random method averages V over.
        precision: Score only as many random rows as the leading relevances need for this relative error.
        seed: Fixes everything that is random.
        scorer: "predict" turns the exact shortcuts off.

    Raises:
        GhostsparkError: For bad input, with the cause and the remedy.

    Example:
        >>> from sklearn.datasets import load_diabetes
        >>> from sklearn.linear_model import Ridge
        >>> data = load_diabetes(as_frame=True).frame
        >>> model = Ridge(alpha=0.1).fit(data[:300].drop(columns="target"), data.target[:300])
        >>> list(relevance(model, data[300:], target="target").table.index[:2])
        ['bmi', 'bp']
    """
    given = locals()
    options = check_options(**{field.name: given[field.name] for field in fields(Options)})
    return analysis.measure(analysis.prepare(model, data, options))


def effects(model: Any, data: Any, **options: Any) -> Any:
    """The effects matrix A: for each row, its prediction less that with each variable replaced.

    It takes the arguments of `relevance`, with one method. The columns are the `ids`, then one for each
    variable, or `variable[output]` for a model with several outputs. With `repeats`, each row appears
    once for each, told apart by a `repeat` column. Spark data gives a lazy Spark DataFrame, and other
    data a pandas one, with the same index.
    """
    known = [field.name for field in fields(Options)]
    for name in options:
        if name not in known:
            raise GhostsparkError(f"effects() has no argument {name!r}.{suggestion(name, known)}")
    checked = check_options(**options)
    if len(checked.method) > 1 or checked.precision:
        raise GhostsparkError(
            "effects() scores every row by one method. Pass one `method`, and no `precision`."
        )
    return analysis.effects(analysis.prepare(model, data, checked))
