"""Removes variables one at a time, the cheapest first, while replacing them all stays within a budget."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ghostspark.errors import GhostsparkError
from ghostspark.system.progress import Advance

# A variable that costs no more than the next in line plus this share of the budget is not put back in line.
_SLACK = 0.1


@dataclass(frozen=True)
class Estimate:
    mean: float
    error: float
    reach: float
    """Half the width of its 95 % interval."""

    @property
    def cautious(self) -> float:
        """What variables are ranked by, so that a lucky one with a wide interval does not come first."""
        return self.mean + self.error


@dataclass
class Search:
    path: dict[int, Estimate] = field(default_factory=dict)
    """The variables that go, in their order, each with the increase up to its step."""
    costs: dict[int, Estimate] = field(default_factory=dict)
    """What each variable added when it was last tried."""
    refused: dict[int, str] = field(default_factory=dict)
    """Why a variable could not be tried."""
    unsure: list[int] = field(default_factory=list)
    """Those that stay only because the interval is too wide."""


def search(
    variables: Sequence[int],
    increase: Callable[[Sequence[int]], np.ndarray],
    estimate: Callable[[np.ndarray], Estimate],
    budget: float,
    ceiling: float,
    advance: Advance,
) -> Search:
    """A variable's cost seldom falls as others go. So only the one that was cheapest is tried again.

    The increase must stay within `budget`, and its whole interval below `ceiling`.
    """
    found, so_far, spent, lowest = Search(), np.zeros(1), 0.0, 0.0
    fresh: dict[int, np.ndarray] = {}

    def tempered(increases: np.ndarray) -> Estimate:
        # One row that the model gets wildly wrong, as by a probability of 0, gains from any change. That
        # must neither hide the other rows' losses nor blur them.
        return estimate(np.maximum(increases, -max(increases.max(), 0)))

    def attempt(v: int) -> bool:
        try:
            fresh[v] = increase([*found.path, v])
        except GhostsparkError as error:
            found.refused[v] = str(error)
            found.costs.pop(v, None)
            return False
        found.costs[v] = tempered(fresh[v] - so_far)
        return True

    line: list[tuple[float, int]] = []
    for done, v in enumerate(variables, 1):
        if attempt(v):
            heapq.heappush(line, (found.costs[v].cautious, v))
        advance(done, 2 * len(variables))
    while line:
        advance(2 * len(variables) - len(line), 2 * len(variables))
        _, v = heapq.heappop(line)
        if v not in fresh:
            is_hopeless = found.costs[v].mean - found.costs[v].reach > budget + lowest - spent
            if is_hopeless or not attempt(v):
                continue
            if line and found.costs[v].mean > line[0][0] + _SLACK * budget:
                heapq.heappush(line, (found.costs[v].cautious, v))
                continue
        # A step that lowers the loss, by luck or by undoing an overfit, does not pay for a later one.
        if (total := tempered(fresh[v])).mean - lowest > budget:
            continue
        if total.mean + total.reach > ceiling:
            found.unsure.append(v)
        else:
            found.path[v], so_far, spent, lowest = (
                estimate(fresh[v]),
                fresh[v],
                total.mean,
                min(lowest, total.mean),
            )
            fresh.clear()
    return found
