"""Says in a few words which way a variable moves the model's output, from its curve in a review."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from ghostspark.report.text import readable, tick
from ghostspark.result import Result
from ghostspark.results.provenance import SHARED_VARIANCE

# A curve rises, or falls, if its net change is at least this share of all its ups and downs.
_MIN_NET_SHARE = 0.6
# A level needs this share of the rows to be named as the highest or the lowest. Rarer ones are noisy.
_MIN_LEVEL_SHARE = 0.01
# A variable that the model ignores can have a share. From this size on, that needs a word.
_MIN_SHARE_TO_EXPLAIN = 0.01
# A curve is flat if its variance is less than these parts of its variable's relevance or Shapley share. The
# variable then counts through interactions, or by resembling other inputs.
_MIN_PART_OF_RELEVANCE, _MIN_PART_OF_SHARE = 0.02, 0.005
# A curve that zigzags still has a direction if its correlation with the order of its points is this strong.
_MIN_TREND = 0.7
# The two end intervals reach to single extreme rows. They cannot overrule an opposite move of this share.
_MIN_INNER_SHARE = 0.05
_RISES, _FALLS, _FLAT = "rises with {it}", "falls as {it} rises", "hardly moves with {it} on average"


@dataclass(frozen=True)
class Curve:
    """One variable's points for one output."""

    points: pd.DataFrame
    """The columns `value`, `effect` and `rows`, without the missing value."""
    missing: pd.DataFrame
    """The point of the missing value, if there is one."""
    output: str | None

    @property
    def is_number(self) -> bool:
        """Whether its values are a number's. A category's codes may be numbers too, but are in no order."""
        values = self.points["value"]
        are_floats = all(isinstance(value, float) for value in values)
        return are_floats and values.astype(float).is_monotonic_increasing

    @property
    def is_time(self) -> bool:
        return pd.api.types.infer_dtype(self.points["value"]).startswith("date")

    @property
    def spread(self) -> float:
        """The variance of the effect over the rows."""
        every = pd.concat([self.points, self.missing])
        return float(np.average(every["effect"] ** 2, weights=every["rows"] + 1e-9))


def curves_of(result: Result, name: str) -> list[Curve]:
    """Return the variable's curve for each output, the one that moves most first."""
    if result.curves is None or (own := result.curves[result.curves["variable"] == name]).empty:
        return []
    parts = own.groupby("output", sort=False) if "output" in own else [(None, own)]
    found = [
        Curve(
            part[part["value"].notna()], part[part["value"].isna()], None if output is None else str(output)
        )
        for output, part in parts
    ]
    return sorted(found, key=lambda curve: -curve.spread)


def shown_value(value: object) -> str:
    """Format a level, a number or a time for a label."""
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d}"
    return (
        tick(float(value)) if isinstance(value, Real) and not isinstance(value, bool) else readable(value, 30)
    )


def direction(result: Result, name: str, it: str = "it", mark: Callable[[str], str] = str) -> str:
    """Return a phrase such as "rises with it", whose subject is the output.

    `it` is how the phrase names the variable. `mark` wraps the user's other text.
    """
    if not (curves := curves_of(result, name)):
        return ""
    curve, spread = curves[0], sum(each.spread for each in curves)
    relevance = result.table["relevance"].get(name, 0)
    share = 0 if result.shapley is None else result.shapley["share"].get(name, 0)
    if not relevance > 0 and not spread > 0:
        if share >= _MIN_SHARE_TO_EXPLAIN:
            return f"ignores {it}, whose share comes from resembling other inputs"
        return f"ignores {it}"
    variance = result.provenance.get(SHARED_VARIANCE, 0)
    is_flat = spread <= max(_MIN_PART_OF_RELEVANCE * relevance, _MIN_PART_OF_SHARE * share * variance)
    phrase = _FLAT.format(it=it) if is_flat else _shape(curve, it, mark)
    return phrase if curve.output is None else f"of {mark(readable(curve.output, 30))} {phrase}"


def rises_with(result: Result, name: str) -> bool:
    """Return whether the model has one output, and that plainly rises with the variable."""
    return direction(result, name) == _RISES.format(it="it")


def _shape(curve: Curve, it: str, mark: Callable[[str], str]) -> str:
    points, effect = curve.points, curve.points["effect"].to_numpy()
    if not np.ptp(effect) > 0:
        is_flag = len(curve.missing) and curve.missing["effect"].iloc[0] != effect[0]
        return f"changes only where {it} is missing" if is_flag else _FLAT.format(it=it)
    if len(curve.missing):
        present, missing = points["rows"].sum(), curve.missing["rows"].sum()
        step = curve.missing["effect"].iloc[0] - np.average(effect, weights=points["rows"] + 1e-9)
        if step**2 * present * missing / (present + missing) ** 2 > curve.spread / 2:
            return f"is {'higher' if step > 0 else 'lower'} where {it} is missing"
    if not (curve.is_number or curve.is_time):
        common = points[points["rows"] >= _MIN_LEVEL_SHARE * points["rows"].sum()]
        ranked = (common if len(common) > 1 else points).sort_values("effect", kind="stable")["value"]
        highest, lowest = (mark(shown_value(ranked.iloc[k])) for k in (-1, 0))
        return f"is highest where {it} is {highest}, and lowest at {lowest}"
    steps, peak, dip = np.diff(effect), int(effect.argmax()), int(effect.argmin())
    is_opposed = -np.sign(steps.sum()) * steps[1:-1].sum() > _MIN_INNER_SHARE * np.abs(steps).sum()
    if abs(steps.sum()) >= _MIN_NET_SHARE * np.abs(steps).sum() and not is_opposed:
        return (_RISES if steps.sum() > 0 else _FALLS).format(it=it)
    for turn, sign, words in ((peak, 1, "peaks"), (dip, -1, "is lowest")):
        if sign * (2 * effect[turn] - effect[0] - effect[-1]) >= _MIN_NET_SHARE * np.abs(steps).sum():
            return f"{words} where {it} is near {shown_value(points['value'].iloc[turn])}"
    if abs(trend := np.corrcoef(effect, np.arange(len(effect)))[0, 1]) >= _MIN_TREND:
        return f"{(_RISES if trend > 0 else _FALLS).format(it=it)}, though not steadily"
    return f"both rises and falls with {it}"
