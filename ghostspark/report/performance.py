"""The words for how well a model predicts its target, and for what each variable does to that."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghostspark.report import facts
from ghostspark.report.marks import marked, marked_names
from ghostspark.report.text import listed, number, readable
from ghostspark.result import Result
from ghostspark.results.leaks import possible_leak
from ghostspark.stats.losses import loss_in_words

# A variable with this share of the total relevance is highly relevant.
_MIN_RELEVANT_SHARE = 0.1
# It does not help if a refit without it loses at most this much of what that share would suggest.
_MAX_HELP_SHARE = 0.25
# The calibrated loss is mentioned if it is lower than the model's own by this share.
_MIN_GAIN = 0.02
_MAX_NAMED = 3


def loss_name(performance: Mapping[str, Any]) -> str:
    return readable(loss_in_words(performance["loss"]), 80)


@dataclass(frozen=True)
class Metric:
    """A loss as its readers know it: the squared error by its root, and 1 - AUC as the AUC."""

    name: str
    of: Callable[[Any], Any]
    """Turns a loss, or an array of them, into the metric."""
    is_score: bool = False
    """Whether higher is better."""

    @classmethod
    def for_loss(cls, performance: Mapping[str, Any]) -> Metric:
        if performance["loss"] == "squared":
            return cls("typical error (RMSE)", np.sqrt)
        if score := {"auc": "AUC", "average_precision": "average precision"}.get(performance["loss"]):
            return cls(score, lambda loss: 1 - loss, is_score=True)
        return cls(loss_name(performance), lambda loss: loss)


def describe_performance(performance: Mapping[str, Any] | None) -> str | None:
    """Give the model's metric beside that of the best constant, with its R² or its AUC."""
    if not performance or not math.isfinite(performance["calibrated"]):
        return None
    metric = Metric.for_loss(performance)
    model, calibrated, constant = (
        number(metric.of(performance[k])) for k in ("model", "calibrated", "constant")
    )
    gain = performance["model"] - performance["calibrated"]
    once_calibrated = (
        f", or {calibrated} once calibrated," if gain > _MIN_GAIN * performance["model"] else ","
    )
    more = ""
    if performance["loss"] == "squared" and performance["constant"] > 0:
        more = f" Its R² is {1 - performance['model'] / performance['constant']:.2f}.".replace("-", "−")
    if math.isfinite(performance.get("auc", math.nan)) and performance["loss"] != "auc":
        more = f" Its AUC is {performance['auc']:.3f}."
    own = f"The model's {metric.name} is {model}{once_calibrated}"
    return f"{own} against {constant} for the best constant.{more}"


def describe_refits(result: Result) -> list[str]:
    """Say how a refit would do without each leading variable, and name any that are of no help."""
    if not (result.performance and facts.has_column(result, "refit_loss")):
        return []
    table, metric, own = result.table, Metric.for_loss(result.performance), result.performance["calibrated"]
    losses = table["refit_loss"][table["refit_low"] > 0].nlargest(_MAX_NAMED)
    start, after = number(metric.of(own)), metric.of(own + losses).map(number)
    costs = [f"{value} without {marked(name)}" for name, value in after.items() if value != start]
    sentences = ["A refit could do about as well without any one variable."] if len(table) > 1 else []
    if costs:
        verb = "fall" if metric.is_score else "rise"
        if start != number(metric.of(result.performance["model"])):
            start += ", once calibrated,"
        sentences = [f"In a refit the {metric.name} would {verb} from {start} to {listed(costs)}."]
    if names := unhelpful_variables(result):
        verb, them = ("moves", "it") if len(names) == 1 else ("move", "each")
        sentences.append(
            f"{marked_names(names)} {verb} the model's output much, but to no avail: a refit without {them} "
            "would predict the target about as well."
        )
    return sentences


def describe_leak(result: Result) -> str | None:
    if (name := possible_leak(result)) is None:
        return None
    return f"{marked(name)} is a possible leak: it carries nearly all of a near-perfect model."


def unhelpful_variables(result: Result) -> list[str]:
    """Return the variables that move the model's output much, and whose loss a refit would not feel."""
    table = result.table
    if "refit_loss" not in table or "share" not in table:
        return []
    expected = table["share"] * table["refit_loss"].sum()
    is_unhelpful = (table["refit_low"] == 0) & (table["refit_high"] < _MAX_HELP_SHARE * expected)
    return list(table.index[is_unhelpful & (table["share"] >= _MIN_RELEVANT_SHARE)])
