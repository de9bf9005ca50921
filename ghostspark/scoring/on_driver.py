"""Scores a replacement on rows that the driver holds."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ghostspark import limits
from ghostspark.replacement.base import Effects, Replacement
from ghostspark.scoring.base import Scorer
from ghostspark.scoring.predict import PredictBatch, PredictScorer, changed_rows
from ghostspark.stats.clusters import ClusterSums
from ghostspark.stats.merging import T
from ghostspark.stats.moments import Average
from ghostspark.system import threads
from ghostspark.table.rows import Rows

_WORTH_A_THREAD = 1_000


class DriverRows:
    """Some rows, on which one replacement after another is scored."""

    def __init__(self, scorer: Scorer, rows: Rows) -> None:
        self._scorer, self.rows = scorer, rows
        self._slow = scorer.on(rows) if isinstance(scorer, PredictScorer) else None

    def effects(self, method: Replacement, count: int | None = None, with_extremes: bool = False) -> Effects:
        """In the first `count` rows. They are NaN in a row that a pipeline drops."""
        rows, scorer = self.rows.take(slice(count)), self._scorer
        if self._slow:
            return _stacked(self._slow, method, rows)
        width = max(scorer.width, method.width, len(rows.x))
        return _joined(
            _in_parts(
                lambda part: method.effects(scorer.on(part), 0, with_extremes),
                rows,
                width,
                method.thread_safe,
            )
        )


def predict_on(scorer: Scorer, rows: Rows) -> np.ndarray:
    return np.hstack(_in_parts(scorer.predict, rows, scorer.width, scorer.thread_safe))


def average_over(values: np.ndarray, rows: Rows) -> Average | None:
    """By cluster, if the rows have any."""
    if (average := Average.of(values, rows.weight)) is None or rows.cluster is None:
        return average
    return replace(average, by_cluster=ClusterSums.of(values, rows.weight, rows.cluster, len(rows)))


def _in_parts(work: Callable[[Rows], T], rows: Rows, width: int, thread_safe: bool) -> list[T]:
    size = limits.scored_rows(width)
    if not thread_safe or len(rows) < 2 * _WORTH_A_THREAD:
        return [work(part) for part in rows.split(size)]
    size = min(size, max(-(-len(rows) // threads.usable_cores()), _WORTH_A_THREAD))
    return list(threads.ordered_map(work, rows.split(size)))


def _joined(parts: Sequence[Effects]) -> Effects:
    join = partial(np.concatenate, axis=-1)

    ends = [join(end) for end in zip(*(part.extremes for part in parts if part.extremes))]
    return Effects(
        join([part.values for part in parts]),
        (ends[0], ends[1]) if ends else None,
    )


def _stacked(batch: PredictBatch, method: Replacement, rows: Rows) -> Effects:
    """All the turns of a mixture go to the model together, since a call may be a Spark job."""
    baseline = batch.predicted[:, : len(rows)]
    total, least, most = np.zeros((3, method.n_variables, *baseline.shape)) + 0 * baseline
    for copies in _in_calls(_copies(method, rows), limits.batch_rows(len(rows.x))):
        origin = np.concatenate([changed for _, changed, *_ in copies])
        predicted = batch.predict_copies(Rows.joined([copy for *_, copy in copies]), origin)
        ends = np.cumsum([len(copy) for *_, copy in copies])[:-1]
        for (v, changed, share, _), own in zip(copies, np.split(predicted, ends, axis=1)):
            effects = baseline[:, changed] - own
            total[v][:, changed] += share * effects
            least[v][:, changed] = np.minimum(least[v][:, changed], effects)
            most[v][:, changed] = np.maximum(most[v][:, changed], effects)
    return Effects(total, (least, most))


_Copy = tuple[int, np.ndarray, np.ndarray | float, Rows]
"""A variable, the rows that one turn changes, their shares of the mixture, and those rows as changed."""


def _copies(method: Replacement, rows: Rows) -> Iterator[_Copy]:
    for perturbation in method.in_turns(rows, 0):
        variables, shares = list(perturbation.blocks), perturbation.shares
        for place, block, changed in changed_rows(rows, perturbation):
            v, copy = variables[place], perturbation.applied(rows, block, changed)
            yield v, changed, shares[v][changed] if v in shares else 1.0, copy


def _in_calls(copies: Iterator[_Copy], rows: int) -> Iterator[list[_Copy]]:
    waiting: list[_Copy] = []
    for copy in copies:
        if waiting and sum(len(part) for *_, part in (*waiting, copy)) > rows:
            yield waiting
            waiting = []
        waiting.append(copy)
    if waiting:
        yield waiting
