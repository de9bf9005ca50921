"""Defines `Result`, which `relevance` and `review` return. The code that builds one is in `results/`."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ghostspark.errors import GhostsparkError
from ghostspark.stats import spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False, kw_only=True)
class Result:
    """The relevance of each variable, the relevance matrix V, and what follows from them.

    A variable's effect on a row is the change in the prediction when the variable is replaced. V holds the
    mean products of the effects, so its diagonal is each variable's relevance.

    Attributes:
        matrix: V, unscaled, labelled by variable, in the order of `features`.
        table: A row per variable, most relevant first. It has those of these columns that apply:
            relevance, share, scaled, ghost_r2, pseudo_f, ci_low, ci_high, loss_increase, refit_loss,
            refit_low, refit_high, p_value, q_value, train_relevance, train_f.
        method: "ghost", "permutation", "omission" or "conditional".
        n_rows: The number of rows that V averages over.
        mspe: Mean squared prediction error; the Brier score for a classifier; None without a target.
        performance: With a target, how good the model is: the name of the `loss`, its value for the `model`,
            for the model once `calibrated` and for the best `constant`, the `skill` (the share of the
            constant's loss that the calibrated model saves) and, for two classes, the `auc`.
        scorer: How the effects were computed: by an exact shortcut that uses the model's structure
            ("linear", "trees" or "network"), or by calling the model ("predict" or "transform").
        scorer_reason: Why no shortcut was used; None when one was.
        warnings: Sentences to read before trusting the numbers.
        doubts: For each variable that a warning puts in doubt, why: "poor ghost", "odd rows",
            "far value", "heavy tails" or "few clusters".
        odd_rows: The rows whose outliers distort the result, indexed by the column that holds the outlier.
        treatment: How each variable was replaced, if not as a plain number or category.
        columns: The table's columns behind each variable.
        counts: rows_read, rows_dropped, rows_scored and, with a target, rows_with_target.
        missing: The number of missing values in each column that has any.
        passed_through: Columns that the model reads but that were not replaced, and why.
        pooled: For each variable whose rare levels were pooled: the number of levels, the number kept
            apart, and the share of the rows in the pooled ones (keys: levels, kept, pooled_share).
        critical_f: The critical value of `pseudo_f`, at level `alpha`, for a variable of one column.
        critical_relevance: The relevance at which each variable's `pseudo_f` becomes critical.
            Both are calibrated for least squares only.
        partial_correlations: Between the variables that are one column each, given all the others.
        by_output: Relevance by class or output, in columns, for a model with several.
        redundant: Sets of variables that stand in for each other. Each is a dict: variables,
            joint_relevance, and separate_relevance (the sum of their own).
        hierarchy: The variables in a tree of sets that stand in for each other, with a row for each set:
            variables (a tuple), relevance, ci_low, ci_high, and of_variance, the relevance as a share of
            the variance of the model's output. Each set comes before those within it. It needs ghosts.
        shapley: From `review`: each variable's `share` of the variance of the model's output, with ci_low and
            ci_high. The shares add up to 1.
        curves: From `review`: each `variable`'s `effect` on the output at each `value`, and the `rows` there.
            With several outputs, a further column names the `output`.
        interactions: From `review`: the share of the variance that the `first` and the `second` variable
            carry only together, as `strength`, with ci_low and ci_high. For a classifier it is on the margin.
        proxies: From `review`: for each `protected` column and `variable`, their `association`, and the
            share of the `gap` in output between the groups that goes when the variable is replaced.
        top_rows: With `ids`, the rows that each variable moves most: indexed by variable, with the
            ids and then the effect as columns.
        precision: With `precision`, the relative error reached for the leading relevances.
        segments: With `by`, a Result for each value; None is the key for missing values.
        others: With several methods, a Result for each but the first.
        settings: The arguments of the analysis, as JSON values.
        provenance: What ran, on what and when, as JSON values.
    """

    matrix: pd.DataFrame
    table: pd.DataFrame
    method: str
    n_rows: int
    mspe: float | None
    scorer: str
    scorer_reason: str | None = None
    warnings: list[str] = field(default_factory=list)
    columns: dict[str, list[str]] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    missing: dict[str, int] = field(default_factory=dict)
    passed_through: dict[str, str] = field(default_factory=dict)
    pooled: dict[str, dict[str, float]] = field(default_factory=dict)
    critical_f: float | None = None
    critical_relevance: pd.Series | None = None
    partial_correlations: pd.DataFrame | None = None
    by_output: pd.DataFrame | None = None
    redundant: list[dict[str, Any]] = field(default_factory=list)
    top_rows: pd.DataFrame | None = None
    precision: float | None = None
    segments: dict[Any, Result] = field(default_factory=dict)
    others: dict[str, Result] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    doubts: dict[str, list[str]] = field(default_factory=dict)
    odd_rows: pd.DataFrame | None = None
    treatment: dict[str, str] = field(default_factory=dict)
    hierarchy: pd.DataFrame | None = None
    performance: dict[str, Any] | None = None
    shapley: pd.DataFrame | None = None
    curves: pd.DataFrame | None = None
    interactions: pd.DataFrame | None = None
    proxies: pd.DataFrame | None = None

    @cached_property
    def _eigen(self) -> tuple[np.ndarray, np.ndarray]:
        return spectrum.eigen(self.matrix.to_numpy())

    @property
    def eigenvalues(self) -> pd.Series:
        """The eigenvalues of V, largest first. They sum to the total relevance."""
        return pd.Series(self._eigen[0], name="eigenvalue", copy=True).rename_axis("component")

    @property
    def eigenvectors(self) -> pd.DataFrame:
        """A row per variable and a column per eigenvalue; each column's largest entry is positive."""
        return pd.DataFrame(self._eigen[1], self.matrix.index, copy=True).rename_axis(columns="component")

    @property
    def linkage(self) -> np.ndarray:
        """Ward's clustering of the variables as a SciPy linkage matrix, from V's squared entries."""
        return spectrum.ward_linkage(self.matrix.to_numpy())

    def clusters(self, min_correlation: float = 0.15) -> dict[str, list[str]]:
        """Return sets of columns whose effects are correlated, ready to pass back as `groups`."""
        if not 0 < min_correlation <= 1:
            raise GhostsparkError(f"min_correlation must be above 0 and at most 1, not {min_correlation!r}.")
        groups = {}
        for members in spectrum.flat_clusters(self.matrix.to_numpy(), min_correlation):
            names = list(self.matrix.index[members])
            columns = [column for name in names for column in self.columns.get(name, [name])]
            if len(columns) > 1:
                label = " + ".join(names) if len(names) <= 3 else f"{names[0]} + {len(names) - 1} more"
                groups[label] = columns
        return groups

    def plot(self, kind: str | None = None) -> Figure:
        """Return one matplotlib figure: an overview, or the figure named by `kind`."""
        from ghostspark.report import plot  # noqa: PLC0415 (matplotlib is slow)

        return plot(self, kind)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json, the CSV files and report.html; on failure the earlier output stays whole."""
        from ghostspark.report.files import save_result  # noqa: PLC0415 (matplotlib is slow)

        save_result(self, folder)

    @staticmethod
    def load(folder: str | os.PathLike[str]) -> Result:
        """Read what `save` wrote."""
        from ghostspark.results.storage.result_folder import load_result  # noqa: PLC0415 (fsspec is slow)

        return load_result(folder)

    def log_to_mlflow(
        self,
        *,
        experiment: str | None = None,
        tracking_uri: str | None = None,
        run_name: str | None = None,
        model_metrics: bool = True,
    ) -> str:
        """Log to the active MLflow run, or else to a new one, and return the run's id.

        A logged model of MLflow 3 also gets the leading metrics, unless `model_metrics` is False.
        """
        from ghostspark.tracking.tracker import log_result  # noqa: PLC0415 (MLflow is slow)

        return log_result(self, experiment, tracking_uri, run_name, model_metrics)

    def __repr__(self) -> str:
        heading = f"Result(method={self.method!r}, n_rows={self.n_rows:,}, scorer={self.scorer!r})"
        shown = self.table if self.shapley is None else self._review_table()
        table = shown.to_string(max_rows=20, float_format="{:.4g}".format)
        return "\n".join([heading, table, *(f"Warning: {text}" for text in self.warnings)])

    def _review_table(self) -> pd.DataFrame:
        assert self.shapley is not None
        return self.shapley.join(self.table.filter(["relevance", "ghost_r2", "refit_loss"]))

    def _repr_html_(self) -> str:
        from ghostspark.report import render_notebook  # noqa: PLC0415 (matplotlib is slow)

        return render_notebook(self)
