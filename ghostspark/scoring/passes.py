"""Defines a scoring pass, which hands each batch's effects to a function that sums or exports them.

The driver builds the pass and sizes its batches. In `PassInTasks`, each task then replaces the variables and
scores the model itself. A model that tasks cannot call takes the pass in `transform.py` instead.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Generic

import numpy as np

from ghostspark import limits
from ghostspark.engines.base import AnyFrame, ColumnTypes, Frames, R, Scan
from ghostspark.replacement.base import Effects, Method
from ghostspark.replacement.fitter import Layer
from ghostspark.scoring.base import Scorer
from ghostspark.stats.clusters import ClusterSums
from ghostspark.stats.merging import S, merge_all
from ghostspark.stats.moments import Average
from ghostspark.table.rows import Rows
from ghostspark.table.sampling import Sampling
from ghostspark.table.stream import EVERY_ROW, Priorities, RowStream
from ghostspark.table.surveyed import SurveyedTable

PASS_LABEL = "Scoring the replacements"
MethodKey = str | Layer
"""Identifies what a pass scores: a method by its name, or a layer, which is a tuple of disjoint sets."""
# In a smaller batch, Python's overhead outweighs the gain from staying in the CPU cache.
_MIN_BATCH_ROWS = 4_096


@dataclass(frozen=True)
class PredictedRows:
    """A batch of rows with the model's predictions, over which values can be averaged."""

    rows: Rows
    predicted: Callable[[], np.ndarray]
    """Returns the predictions for the unchanged rows, (output, row)."""
    max_clusters: int = field(default=limits.max_cluster_sums(1), kw_only=True)
    """How many clusters keep separate sums for the cluster-robust standard errors."""

    def average(
        self, values: np.ndarray | None, chosen: slice | np.ndarray, by_cluster: bool = True
    ) -> Average | None:
        """Return the weighted mean of `values`, (quantity, row), over the `chosen` rows.

        If the rows have clusters and `by_cluster` is set, it also holds the sums for each cluster.
        """
        return None if values is None else self.average_of_chosen(values[:, chosen], chosen, by_cluster)

    def average_of_chosen(
        self, values: np.ndarray, chosen: slice | np.ndarray, by_cluster: bool = True
    ) -> Average | None:
        """Like `average`, for `values` that are of the `chosen` rows alone."""
        rows = self.rows
        weight = None if rows.weight is None else rows.weight[chosen]
        if (average := Average.of(values, weight)) is None or rows.cluster is None or not by_cluster:
            return average
        first, crossed = (
            None if each is None else ClusterSums.of(values, weight, each[chosen], self.max_clusters)
            for each in (rows.cluster, rows.crossed_cluster)
        )
        return replace(
            average, by_cluster=first and replace(first, in_time=rows.in_time), by_crossed_cluster=crossed
        )


@dataclass(frozen=True)
class BatchEffects(PredictedRows):
    """A batch of rows and its effects, computed on request so that memory holds one method's at a time."""

    methods: Mapping[MethodKey, Method]
    by_method: Callable[[MethodKey, int, bool], Effects]
    """Computes effects from (key, repeat, with_extremes). The last also asks for their range over a
    variable's replacement values.
    """


@dataclass(frozen=True)
class ScoringPass(ABC):
    """A plan for scoring some methods on the table. Nothing runs until `fold`, `derive` or `pilot`."""

    table: SurveyedTable
    scorer: Scorer
    methods: Mapping[MethodKey, Method]
    n_outputs: int
    with_keys: bool = False
    """Whether the summary reads the rows' random keys, even if no method does."""
    n_reads: ClassVar[int] = 1
    """How many times one call of `fold` reads the table."""

    @abstractmethod
    def fold(
        self, summarise: Callable[[BatchEffects], S | None], priorities: Priorities = EVERY_ROW
    ) -> S | None:
        """Summarise each batch and merge the summaries. Returns None if no row was scored.

        Every row has a random priority between 0 and 1, and only those in the range `priorities` are scored.
        """

    @abstractmethod
    def derive(self, export: Callable[[BatchEffects], Frames], columns: ColumnTypes) -> AnyFrame:
        """Return a DataFrame with the given columns, made of what `export` gives for each batch."""

    def pilot(self, summarise: Callable[[BatchEffects], S | None], rows: int) -> tuple[S | None, int]:
        """Score up to `rows` random rows on the driver, and return their summary and their number.

        A pass that has no such pilot run returns (None, 0).
        """
        return None, 0

    @property
    def width(self) -> int:
        """The largest number of values that any step holds for one row. Batches are sized by this."""
        layout, methods = self.table.layout, self.methods.values()
        effects_at_once = len(layout.variables) + self.scorer.takes_states * max(
            (m.n_states for m in methods), default=0
        )
        return max(
            self.scorer.width,
            len(layout.columns),
            effects_at_once * self.n_outputs,
            *(m.width for m in methods),
        )

    @property
    def summary_bytes(self) -> int:
        """An estimate of the size of one task's summary, from which the engine plans the merge."""
        matrices = sum(8 * method.n_variables**2 for method in self.methods.values())
        by_cluster = self.cluster_limit * self._bytes_per_cluster if self.table.layout.roles.cluster else 0
        return (len(self.table.layout.segments) + 1) * matrices + by_cluster

    @property
    def cluster_limit(self) -> int:
        """How many clusters can keep separate sums within the memory budget."""
        return limits.max_cluster_sums(self._bytes_per_cluster)

    @property
    def _bytes_per_cluster(self) -> int:
        # Two float64 sums, relevance and loss, for each variable and segment. The methods are not counted,
        # so that adding a method does not change another's result.
        return 2 * 8 * len(self.table.layout.variables) * max(len(self.table.layout.segments), 1)

    def _sampling(self, priorities: Priorities) -> Sampling | None:
        """Return the settings that give the rows their random keys, or None if nothing reads the keys."""
        sampling = self.table.sampling
        if priorities != EVERY_ROW or any(method.needs_keys for method in self.methods.values()):
            return sampling
        # If pass 1 saw no duplicate rows, they are rare enough to share a key, which saves tracking them.
        has_repeats = bool((self.table.survey.distinct_rows.totals[0] > 1).any())
        return replace(sampling, track_repeats=has_repeats) if self.with_keys else None


class PassInTasks(ScoringPass):
    """A pass in which each task calls the scorer on its own batches."""

    def fold(
        self, summarise: Callable[[BatchEffects], S | None], priorities: Priorities = EVERY_ROW
    ) -> S | None:
        return self.table.fold(
            PASS_LABEL,
            _ScoreBatch(self.scorer, self.methods, self.cluster_limit, summarise),
            width=len(self.table.layout.roles.columns),
            summary_bytes=self.summary_bytes,
            stream=self._stream(priorities),
        )

    def derive(self, export: Callable[[BatchEffects], Frames], columns: ColumnTypes) -> AnyFrame:
        read = self.table.layout.roles.columns
        run = partial(
            _export,
            self._stream(EVERY_ROW),
            _ScoreBatch(self.scorer, self.methods, self.cluster_limit, export),
        )
        return self.table.source.derive(Scan(PASS_LABEL, read, limits.batch_rows(len(read)), run), columns)

    def pilot(self, summarise: Callable[[BatchEffects], S | None], rows: int) -> tuple[S | None, int]:
        chosen = self.table.sample().uniform.take(slice(rows))
        score = _ScoreBatch(self.scorer, self.methods, self.cluster_limit, summarise)
        return merge_all(map(score, chosen.split(self._rows_at_once))), len(chosen)

    @property
    def _rows_at_once(self) -> int:
        least = [_MIN_BATCH_ROWS, *(method.min_batch_rows for method in self.methods.values())]
        return min(
            limits.scoring_batch_rows(self.width, len(self.table.layout.columns)),
            max(self.scorer.max_batch_values // self.width, *least),
        )

    def _stream(self, priorities: Priorities) -> RowStream:
        return RowStream(
            self.table.layout,
            sampling=self._sampling(priorities),
            threaded=self.scorer.thread_safe and all(method.thread_safe for method in self.methods.values()),
            rows_at_once=self._rows_at_once,
            priorities=priorities,
        )


@dataclass(frozen=True)
class _ScoreBatch(Generic[R]):
    """The function that a task runs on each batch. It passes the batch's effects to `consume`."""

    scorer: Scorer
    methods: Mapping[MethodKey, Method]
    max_clusters: int
    consume: Callable[[BatchEffects], R]

    def __call__(self, rows: Rows) -> R:
        scorer = self.scorer.on(rows)

        def by_method(method: MethodKey, repeat: int, with_extremes: bool) -> Effects:
            return self.methods[method].effects(scorer, repeat, with_extremes)

        return self.consume(
            BatchEffects(
                rows, lambda: scorer.predicted, self.methods, by_method, max_clusters=self.max_clusters
            )
        )


def _export(stream: RowStream, score: _ScoreBatch[Frames], frames: Frames, partition: int) -> Frames:
    return (frame for rows in stream.rows(frames, partition) for frame in score(rows))
