"""The search of `select`, by greedy backward elimination.

Variables are dropped step by step, the cheapest first, while their joint cost stays within a budget. A cost
is the loss that a refit without those variables would add, as estimated by their ghosts.
"""

from __future__ import annotations

from bisect import insort
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from ghostspark.errors import GhostsparkError
from ghostspark.replacement.fitter import VariableSet
from ghostspark.selecting.costs import Cost, Costs
from ghostspark.system import progress

# A variable that costs no more than the next in line plus this share of the budget is taken without trying
# that one too. The order among such near ties hardly matters, and each try costs a fit.
_TIE_SHARE = 0.1
# A step's work grows with the path. So a long path may grow by this share at once, while that proves cheap.
_MAX_STRIDE_SHARE = 1 / 6
# The search ends when its failed tries since the last step have drawn this many variables in all. Up to 40
# variables it cannot be reached, and on a long path it leaves only the dearer variables untried.
_MAX_WASTED_DRAWS = 400


@dataclass
class Search:
    """The outcome of a search. Variables are given by their positions."""

    path: dict[int, Cost] = field(default_factory=dict)
    """The variables that go, in their order, each with the joint cost at the end of its step."""
    added: dict[int, Cost] = field(default_factory=dict)
    """What each variable added to the cost when it was last tried."""
    refused: dict[int, str] = field(default_factory=dict)
    """Why a variable could not be replaced."""
    unsure: list[int] = field(default_factory=list)
    """The variables that stay only because their interval is too wide."""


def search(costs: Costs, candidates: Sequence[int], budget: float, ceiling: float) -> Search:
    """Drop candidates while their joint cost stays within `budget`, and its whole interval below `ceiling`.

    A variable's cost seldom falls as others go. So after each step only the cheapest is tried again.
    """
    found, spent, stride, wasted = Search(), 0.0, 1, 0
    totals: dict[int, Cost] = {}  # For the variables that were tried since the last step.

    def attempt(v: int) -> bool:
        """Measure the path with `v` added. Return False if the model refuses that replacement."""
        try:
            totals[v], found.added[v] = costs.of_step(tuple(found.path), (v,))
        except GhostsparkError as error:
            found.refused[v] = str(error)
            found.added.pop(v, None)
        return v in totals

    def rank(v: int) -> tuple[float, int]:
        # The standard error is added, so that a noisy estimate does not come first by being low.
        return found.added[v].robust.mean + found.added[v].robust.error, v

    def cost_if_cheap(variables: VariableSet) -> Cost | None:
        """Return the path's cost with `variables` added, unless they add more than their own costs."""
        with suppress(GhostsparkError):
            total, added = costs.of_step(tuple(found.path), variables)
            expected = sum(max(found.added[v].robust.mean, 0) for v in variables) + _TIE_SHARE * budget
            if added.robust.mean <= expected and total.robust.mean <= budget and total.robust.high <= ceiling:
                return total
        return None

    with progress.step("Removing variables") as advance, progress.reporting_to(None):
        # If the model refuses any variable's ghost, trying each alone shows which.
        with suppress(GhostsparkError):
            singles = costs.of_methods({"ghost": costs.evaluator.ghosts.variables})[0]["ghost"]
            totals.update({v: singles[v] for v in candidates})
            found.added.update(totals)
        queue = sorted(rank(v) for v in candidates if v in totals or attempt(v))
        while queue and wasted <= _MAX_WASTED_DRAWS:
            advance(len(candidates) - len(queue), len(candidates))
            step = tuple(v for _, v in queue[:stride])
            if len(step) > 1:
                if not (cost := cost_if_cheap(step)):
                    stride = len(step) // 2
                    continue
                del queue[:stride]
            else:
                _, v = queue.pop(0)
                if v not in totals:
                    if found.added[v].robust.low > budget - spent or not attempt(v):
                        continue
                    if queue and found.added[v].robust.mean > queue[0][0] + _TIE_SHARE * budget:
                        insort(queue, rank(v))
                        continue
                if (cost := totals[v]).robust.mean > budget or cost.robust.high > ceiling:
                    found.unsure += [v] * (cost.robust.mean <= budget)
                    wasted += len(found.path)
                    continue
            found.path |= dict.fromkeys(step, cost)
            spent, wasted = cost.robust.mean, 0
            stride = min(2 * stride, max(int(_MAX_STRIDE_SHARE * len(found.path)), 1))
            totals.clear()
    return found
