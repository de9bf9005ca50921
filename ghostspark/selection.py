"""What `select` returns."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OUTPUT_VARIANCE = "output variance"
"""The name of the loss in the settings of a selection that had no target."""


@dataclass(eq=False, repr=False, kw_only=True)
class Selection:
    """The variables that a model can do without, and those that it cannot.

    A loss increase is what a refit would lose, as a share of the calibrated model's loss, and has a 95 %
    interval from `ci_low` to `ci_high`. Without a target, it is the mean squared change in the model's
    output, as a share of `loss`, which is then the variance of that output.

    Attributes:
        keep: The variables that stay, with any input that was not tried.
        drop: Those that can go together, in the order in which they went.
        path: A row for each of those: variable, and the loss_increase of replacing it and all before it.
            The last row is measured on the whole table. The others may be estimates from its sample.
            On a long path, variables that went in one step all show the figure of its last.
        needed: A row for each variable that was tried and stays: what replacing it added when last tried.
        tolerance: The loss increase that was allowed.
        loss: The model's own mean loss.
        performance: With a target, how good the model is, as in `Result`.
        n_rows: The rows that `loss` and the last row of `path` were measured on.
        columns: The table's columns behind each variable.
        refit: With `train`, the loss_increase of one refit without `drop`, as a share of `loss`.
        warnings: Sentences to read before trusting the answer.
        settings: The arguments, as JSON values.
        provenance: What ran, on what and when, as JSON values.
    """

    keep: list[str]
    drop: list[str]
    path: pd.DataFrame
    needed: pd.DataFrame
    tolerance: float
    loss: float
    n_rows: int
    columns: dict[str, list[str]] = field(default_factory=dict)
    refit: dict[str, float] | None = None
    warnings: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    performance: dict[str, Any] | None = None

    def transform(self, data: Any) -> Any:
        """The kept columns of a table, in the order in which the model reads them.

        It returns the kind of table that it is given, under that table's own labels. A group gives all its
        columns. An array has no labels, so it must hold just the model's inputs, in the model's order.
        """
        from ghostspark.engines.columns import take_columns  # noqa: PLC0415 (pyarrow is slow)

        kept = {column for name in self.keep for column in self.columns.get(name, [name])}
        read = [name for name, _ in self.provenance.get("dataset", {}).get("schema", ())]
        names = [name for name in read if name in kept] + sorted(kept - set(read))
        return take_columns(data, names, self.provenance.get("array_columns", ()))

    def plot(self) -> Figure:
        """The path, and what the variables that stay would cost."""
        from ghostspark.report.selection import plot_selection  # noqa: PLC0415 (matplotlib is slow)

        return plot_selection(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write selection.json, selection.csv and selection.html. A result in that folder stays."""
        from ghostspark.report.files import save_result  # noqa: PLC0415 (matplotlib is slow)

        save_result(self, folder)

    @staticmethod
    def load(folder: str | os.PathLike[str]) -> Selection:
        """Read what `save` wrote."""
        from ghostspark.results.storage.result_folder import load_selection  # noqa: PLC0415 (fsspec is slow)

        return load_selection(folder)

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
        heading = f"Selection(keep={len(self.keep)}, drop={len(self.drop)}, tolerance={self.tolerance:g})"
        steps = [self.path.to_string(max_rows=20, float_format="{:.2%}".format)] if self.drop else []
        if self.refit:
            steps.append("refit: {loss_increase:.2%} ({ci_low:.2%} to {ci_high:.2%})".format(**self.refit))
        return "\n".join(
            [heading, *steps, f"keep: {self.keep}", *(f"Warning: {text}" for text in self.warnings)]
        )

    def _repr_html_(self) -> str:
        from ghostspark.report.page import render_selection  # noqa: PLC0415 (matplotlib is slow)

        return render_selection(self, is_page=False)


def skill_given_up(selection: Selection) -> float | None:
    """Return the share of the model's skill that the tolerance allows to be lost, or None if it has none."""
    found = selection.performance
    if not found or not found["skill"] > 0:
        return None
    return float(selection.tolerance * (1 - found["skill"]) / found["skill"])
