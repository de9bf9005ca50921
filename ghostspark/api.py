"""The public functions."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from ghostspark import analysis
from ghostspark.comparison import Comparison
from ghostspark.engines.opening import multiindex_names
from ghostspark.errors import GhostsparkError, suggestion
from ghostspark.options import Options, check_options, check_selection, for_review, with_tuples_as_names
from ghostspark.result import Result
from ghostspark.results import combining, comparison
from ghostspark.selection import Selection
from ghostspark.system.isolation import isolated
from ghostspark.tracking.finding import find_result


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
    loss: Any = None,
    hierarchy: bool = True,
    offset: str | None = None,
    exposure: str | None = None,
    time: str | None = None,
) -> Result:
    """Measure how far a model's predictions move when each variable is replaced.

    Args:
        model: A fitted estimator or booster, a function of a pandas frame, a Spark ML model, an MLflow
            model or its URI, or the path of a saved model.
        data: The test set. A Spark or pandas-on-Spark DataFrame runs on Spark. A table of pandas, polars
            or pyarrow, a NumPy array or a SciPy sparse matrix runs in this process.
        features: The columns to measure. By default the model's own inputs, or else every column
            without another role. The model's other inputs still predict the ghosts.
        target: The observed response, or one for each output. It adds `result.performance`, and each
            variable's `loss_increase` and `refit_loss`.
        method: "ghost", "permutation", "omission" or "conditional". With a list, the methods share
            their passes, and all but the first are in `result.others`.
        ghost: "linear" is the paper's. "auto" averages the model over real values from similar rows,
            which suits skewed, sparse or curved columns. Also "ridge", "additive", or an unfitted
            scikit-learn regressor.
        groups: Columns to replace together, by the name to give each group. `emb_*` is a pattern.
        categorical: Numeric columns to treat as levels.
        weight: A column of row weights. An integer weight equals that many copies of the row.
        weight_kind: "sampling" if each row is one observation, whatever its weight; "counts" if not.
        cluster: A column whose rows are not independent, such as the customer in a panel.
        by: A column whose values each get a result of their own, in `result.segments`.
        ids: Columns that identify a row. They add `result.top_rows`.
        drop_missing: Leave out the rows that have a missing input.
        response: For a classifier, "probability", or "margin" for the log odds of its probabilities.
        train: The training table. Omission needs it, and it gives `n_train`.
        n_train: The number of training rows, for the pseudo-F.
        alpha: The level of the pseudo-F's critical value.
        repeats: How many draws a random method averages V over.
        precision: Score only as many random rows as the leading relevances need for this relative error.
        seed: Fixes everything that is random.
        scorer: "predict" turns the exact shortcuts off.
        loss: What the model is judged by: "squared", "absolute", "log", "brier", "poisson", "gamma",
            "tweedie:1.5", "quantile:0.9", "auc", "average_precision", or a function of (target, predicted)
            that gives each row's loss. By default the log loss for a classifier, the loss of a model of
            quantiles or the median, and otherwise the squared error.
        hierarchy: False saves the time of `result.hierarchy`.
        offset: A column that is added to the model's margin, as `init_score` and `base_margin` are.
        exposure: A column whose logarithm is added to the margin, such as the years that a policy ran.
        time: A column of dates, timestamps or numbers, if rows that are close in time are not independent.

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
    options = _checked(locals(), data)
    with isolated():
        return analysis.measure(analysis.prepare(model, data, options))


def review(
    model: Any,
    data: Any,
    target: str | Sequence[str] | None = None,
    protected: str | Sequence[str] | None = None,
    *,
    features: Sequence[str] | None = None,
    method: str | Sequence[str] = "ghost",
    groups: Mapping[str, Sequence[str]] | None = None,
    categorical: Sequence[str] | None = None,
    weight: str | None = None,
    weight_kind: str | None = None,
    cluster: str | None = None,
    time: str | None = None,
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
    loss: Any = None,
    offset: str | None = None,
    exposure: str | None = None,
) -> Result:
    """Answer a model review: what the model rests on, in which direction, and what to distrust.

    It is `relevance` with ghost="auto", and takes its arguments. The result also has `shapley`, `curves`,
    `interactions` and `proxies`, and its report opens with those.

    Args:
        target: The observed response. It adds how good the model is, and what each input's loss would cost.
        protected: Columns such as sex or age, which the model need not read. They add `proxies`.
        method: Further methods to set beside the ghosts, such as "permutation".

    Raises:
        GhostsparkError: For bad input, with the cause and the remedy.
    """
    options = for_review(_checked(locals(), data))
    with isolated():
        return analysis.review(analysis.prepare(model, data, options))


def effects(model: Any, data: Any, **options: Any) -> Any:
    """The effects matrix A: for each row, its prediction less that with each variable replaced.

    It takes the arguments of `relevance`, with one method. The columns are the `ids`, then one for each
    variable, or `variable[output]` for a model with several outputs. With `repeats`, each row appears
    once for each, told apart by a `repeat` column. Spark data gives a lazy Spark DataFrame, and other
    data a pandas one, with the same index.
    """
    known = [field.name for field in fields(Options) if field.name != "protected"]
    for name in options:
        if name not in known:
            raise GhostsparkError(f"effects() has no argument {name!r}.{suggestion(name, known)}")
    checked = _checked(options, data)
    if len(checked.method) > 1 or checked.precision:
        raise GhostsparkError(
            "effects() scores every row by one method. Pass one `method`, and no `precision`."
        )
    with isolated():
        return analysis.effects(analysis.prepare(model, data, replace(checked, hierarchy=False)))


def select(
    model: Any,
    data: Any,
    *,
    target: str | Sequence[str] | None = None,
    tolerance: float = 0.01,
    loss: Any = None,
    train: Any = None,
    ghost: Any = "auto",
    features: Sequence[str] | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    categorical: Sequence[str] | None = None,
    weight: str | None = None,
    weight_kind: str | None = None,
    cluster: str | None = None,
    ids: str | Sequence[str] | None = None,
    drop_missing: bool = False,
    response: str = "auto",
    seed: int = 0,
    scorer: str = "auto",
    offset: str | None = None,
    exposure: str | None = None,
    time: str | None = None,
) -> Selection:
    """Find a large set of variables that the model can do without, with no refit.

    Variables go step by step, and the ghosts are fitted again on those that remain. So of two near-copies
    that the model needs, one stays. The search uses a sample, and the cost of its answer is then measured on
    the whole table. The arguments that are not listed here are those of `relevance`.

    Args:
        target: The observed response. Without it, the model's output is preserved in place of its loss.
        tolerance: The share by which a refit without the dropped variables may raise the calibrated loss.
            Without a target, the mean squared change in the output, as a share of its variance.
        train: The training table. With it, one refit on the kept variables confirms the answer.
        features: The columns that may go. The model's other inputs stay.

    Raises:
        GhostsparkError: For bad input, with the cause and the remedy.
    """
    options = _checked(locals(), data)
    with isolated():
        return analysis.select(model, data, options, check_selection(options, tolerance))


def compare(
    a: Result | str | os.PathLike[str], b: Result | str | os.PathLike[str], *, tracking_uri: str | None = None
) -> Comparison:
    """What changed from `a` to `b`, beyond sampling noise.

    Each is a `Result`, a result folder, or an MLflow run: the run itself, its id, or `runs:/` and its id.
    The answer has a `table` with a row for each variable, and `changes(threshold)` in sentences.
    """
    with isolated():
        return comparison.compare(find_result(a, tracking_uri), find_result(b, tracking_uri))


def combine(results: Iterable[Result | str | os.PathLike[str]], *, tracking_uri: str | None = None) -> Result:
    """Join the results of cross-validation folds, or of retrained models, into one with their mean V.

    Its intervals cover the retraining of the model, as well as the sampling of the test rows. Each of
    `results` is what `compare` takes: a `Result`, a result folder, or an MLflow run.

    Raises:
        GhostsparkError: If the results differ in their variables, methods or losses.
    """
    if isinstance(results, Result | str | os.PathLike | Mapping) or not isinstance(results, Iterable):
        raise GhostsparkError("combine takes a list of results, such as one for each fold.")
    with isolated():
        return combining.combine([find_result(each, tracking_uri) for each in results])


def _checked(arguments: Mapping[str, Any], data: object) -> Options:
    """Return the options among a function's `arguments`."""
    given = {field.name: arguments[field.name] for field in fields(Options) if field.name in arguments}
    return check_options(**with_tuples_as_names(given, multiindex_names(data)))
