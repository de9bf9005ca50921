"""Scores replacements on rows that the driver holds, giving the same summaries as a pass over the table.

The hierarchy and `select` use this to score many sets of variables on one sample.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields
from functools import partial

import numpy as np

from ghostspark import limits
from ghostspark.replacement.base import BatchScorer, Effects, Method, Replacement
from ghostspark.scoring.base import Scorer
from ghostspark.scoring.copies import CopyOrigins, copies_of, effects_of_copies
from ghostspark.scoring.passes import BatchEffects, MethodKey
from ghostspark.scoring.predict import PredictBatch
from ghostspark.stats.merging import S, merge_all
from ghostspark.system import threads
from ghostspark.table.rows import Rows

# With fewer rows, a thread spends its time waiting for the GIL.
_MIN_ROWS_PER_THREAD = 1_000


class DriverRows:
    """Rows on the driver that are scored many times. Their unchanged predictions are computed once."""

    def __init__(self, scorer: Scorer, rows: Rows, is_whole_table: bool) -> None:
        self._scorer, self.rows, self.is_whole_table = scorer, rows, is_whole_table
        self._batches: list[_Batch] = []

    def fold(
        self, methods: Mapping[MethodKey, Method], summarise: Callable[[BatchEffects], S | None]
    ) -> S | None:
        """Score the methods on each batch and merge the summaries. None if the model dropped every row."""
        rows, scorer = self.rows, self._scorer
        width = max([scorer.width, len(rows.x), *(m.width for m in methods.values())])
        size = limits.scoring_batch_rows(width, len(rows.x))
        if in_threads := scorer.thread_safe and all(method.thread_safe for method in methods.values()):
            size = min(size, max(-(-len(rows) // threads.usable_cores()), _MIN_ROWS_PER_THREAD))
        if len(self._batches) * size < len(rows):
            self._batches = [_Batch(scorer.on(part)) for part in rows.split(size)]
        work = partial(_Batch.summary, methods=methods, summarise=summarise)
        in_threads &= len(self._batches) > 1
        return merge_all(threads.ordered_map(work, self._batches) if in_threads else map(work, self._batches))


class _Batch:
    """One batch of the rows, with its bound scorer and a cache of its latest effects."""

    def __init__(self, scorer: BatchScorer) -> None:
        self._scorer = scorer
        self._cached: dict[tuple[Method, int, bool], Effects] = {}
        """The latest effects by (method, repeat, with_extremes). A search asks for them repeatedly."""

    def summary(
        self, methods: Mapping[MethodKey, Method], summarise: Callable[[BatchEffects], S | None]
    ) -> S | None:
        """Summarise the methods' effects on the rows that the model did not drop, or return None."""
        scorer = self._scorer
        self._cached = {key: values for key, values in self._cached.items() if key[0] in methods.values()}
        kept: np.ndarray | None = None
        if isinstance(scorer, PredictBatch):
            # A Spark ML pipeline may drop rows, which come back as NaN. A row counts only if it and all
            # of its perturbed copies were predicted.
            scored = (self._effects(m, r, True).values for m in methods.values() for r in range(m.repeats))
            is_dropped = np.isnan(
                scorer.predicted.sum(axis=0) + sum(values.sum(axis=(0, 1)) for values in scored)
            )
            if is_dropped.all():
                return None
            kept = np.flatnonzero(~is_dropped) if is_dropped.any() else None

        def by_method(key: MethodKey, repeat: int, with_extremes: bool) -> Effects:
            effects = self._effects(methods[key], repeat, with_extremes or isinstance(scorer, PredictBatch))
            return effects if kept is None else effects.take(kept)

        if kept is None:
            return summarise(BatchEffects(scorer.rows, lambda: scorer.predicted, methods, by_method))
        return summarise(
            BatchEffects(scorer.rows.take(kept), lambda: scorer.predicted[:, kept], methods, by_method)
        )

    def _effects(self, method: Method, repeat: int, with_extremes: bool) -> Effects:
        if (key := (method, repeat, with_extremes)) not in self._cached:
            if isinstance(self._scorer, PredictBatch) and isinstance(method, Replacement):
                self._cached[key] = _effects_in_few_calls(self._scorer, method, repeat)
            else:
                self._cached[key] = method.effects(self._scorer, repeat, with_extremes)
        return self._cached[key]


def _effects_in_few_calls(batch: PredictBatch, method: Replacement, repeat: int) -> Effects:
    """Compute a method's effects by predicting many perturbed copies of the rows in each call.

    Calls are kept few because each may be a Spark job.
    """
    baseline, rows, empty = batch.predicted, batch.rows, np.empty(0, int)
    origins, differences = [CopyOrigins(empty, empty, empty, np.empty(0))], [baseline[:, :0]]
    for call in _group_into_calls(copies_of(method, rows, repeat), limits.batch_rows(len(rows.x))):
        origins += [origin for origin, _ in call]
        row = np.concatenate([origin.row for origin, _ in call])
        differences.append(
            baseline[:, row] - batch.predict_copies(Rows.joined([copy for _, copy in call]), row)
        )
    joined = CopyOrigins(
        *(np.concatenate([getattr(part, f.name) for part in origins]) for f in fields(CopyOrigins))
    )
    return effects_of_copies(method, rows, repeat, joined, np.hstack(differences), with_extremes=True)


def _group_into_calls(
    copies: Iterator[tuple[CopyOrigins, Rows]], max_rows: int
) -> Iterator[list[tuple[CopyOrigins, Rows]]]:
    """Group consecutive parts into lists of at most `max_rows` rows. A larger part gets its own list."""
    pending: list[tuple[CopyOrigins, Rows]] = []
    for copy in copies:
        if pending and sum(len(part) for _, part in (*pending, copy)) > max_rows:
            yield pending
            pending = []
        pending.append(copy)
    if pending:
        yield pending
