"""Samples the donors, the rows whose values other rows take, and splits them into cross-fitting folds.

Rows are chosen by a hash of their values, with all the copies of a row together, so the sample does not
depend on order or partitioning. Rows with rare values are oversampled. Tasks keep the rows with the lowest
hashes, and the driver weights them and assigns the folds.

"The table's sample" is another, which pass 1 drew earlier. Here it shows which rows have many copies, and it
can supply the donors in place of a further pass.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ghostspark import limits
from ghostspark.stats.folds import Folds
from ghostspark.stats.hashing import canonical, scramble, stream
from ghostspark.stats.leverage import doublings
from ghostspark.stats.merging import merge_fields
from ghostspark.stats.sketches import DistinctSketch
from ghostspark.table.rarity import Oversampling, rows_per_value
from ghostspark.table.reading import hash_batch
from ghostspark.table.rows import Rows
from ghostspark.table.surveyed import SurveyedTable

# A row is common, and always taken, if the table's sample is expected to hold this many copies of it. Left to
# chance, so heavy a row would make the donors' weights far too variable.
_MIN_COMMON_COPIES = 50
# Rows with this many copies in that sample are counted exactly. The sample depends on the partitions, so
# this is far enough below the expected number that no common row is missed.
_MIN_CANDIDATE_COPIES = 10
# If the average row occurs more often than this, equal rows must get different random draws. Those depend on
# the partitions, so up to a tenth of repeats, which add little noise, are tolerated.
_MAX_MEAN_COPIES = 1.1
# A fold with fewer rows than this cannot fill one leaf of a tree, so both folds then get every row.
_MIN_FOLD_ROWS = 8
# A sampled row is stored as floats: its inputs, any targets, and then the bits of these two hashes.
_KEY, _CLUSTER = -2, -1


@dataclass(frozen=True)
class ContentKeys:
    """Gives rows a random key from their values. The weight is left out, so a weight of 2 equals two rows."""

    seed: int
    with_target: bool

    def values(self, rows: Rows) -> list[np.ndarray]:
        """Return what is hashed, as (column, row): the inputs, and the targets if `with_target`."""
        return [rows.x, rows.y] if self.with_target and rows.y is not None else [rows.x]

    def __call__(self, rows: Rows) -> np.ndarray:
        content = [*map(canonical, self.values(rows)), *(() if rows.cluster is None else [rows.cluster])]
        return scramble(hash_batch(content, len(rows)) ^ stream("donors", self.seed))


@dataclass(frozen=True)
class DonorSample:
    """The distinct sampled rows.

    Each is in one fold. A row that stands for several independent, equal observations is in both, as is every
    row of a very small sample.
    """

    x: np.ndarray
    y: np.ndarray
    """(target, row). It has no targets unless the keys depend on them."""
    keys: np.ndarray
    """The rows' content keys, in ascending order."""
    cluster: np.ndarray | None
    weight: np.ndarray
    """(fold, row): the weight in the table that the row stands for; 0 in a fold that lacks the row."""
    copies: np.ndarray
    """How many independent observations each row counts as, in each fold that has it."""
    keys_of: ContentKeys
    folds: Folds
    share: float
    """The probability with which an ordinary row was taken."""
    oversampled: dict[int, np.ndarray]
    """For each input with rare values: by what factor its value raised each row's sampling probability."""
    has_many_repeats: bool
    """Whether so many of the table's rows are equal that they must not share a random draw."""

    def rows_in(self, fold: int) -> np.ndarray:
        return np.flatnonzero(self.weight[fold] > 0)

    def holds(self, keys: np.ndarray) -> np.ndarray:
        """Return whether each of these content keys is a donor's."""
        return self.keys.take(np.searchsorted(self.keys, keys), mode="clip") == keys


@dataclass(frozen=True)
class _Gathered:
    """The summary of the sampling pass: the rows that may be common, and the first in priority of the rest.

    The `keys` of these sketches are the sampling priorities. The content keys are among their `values`.
    """

    common: DistinctSketch
    rest: DistinctSketch

    merge = merge_fields


def draw_donors(table: SurveyedTable, width: int, keys_of: ContentKeys, size: int | None) -> DonorSample:
    """Sample the donors. `width`, how many numbers the fit holds for each row, limits their count.

    With a `size`, the donors are about that many rows of the table's own sample, which saves a pass.
    """
    roles, n_inputs = table.layout.roles, len(table.layout.columns)
    # Each of the two folds may be as large as the table's sample. Rare rows may take half of the places.
    limit = min(size or limits.MAX_DONOR_ROWS, 2 * limits.MAX_SAMPLE_CELLS // max(width, 1))
    oversampling = Oversampling(
        table.rarity, min(limit / table.survey.rows, 1), rows_per_value(roles, limit / 2)
    )
    distinct, is_common, share = _distinct_rows(
        table, keys_of, oversampling, limit, is_from_sample=bool(size)
    )
    keys, cluster = distinct.values[[_KEY, _CLUSTER]].view(np.uint64)
    x, y, (rows, weight) = distinct.values[:n_inputs], distinct.values[n_inputs:_KEY], distinct.totals
    # Sums of weights depend in their last bits on the order of the rows.
    weight = weight.astype(np.float32).astype(float)
    copies = weight if roles.weights_are_counts else rows
    weight = np.where(is_common, weight, weight / np.minimum(share * 2 ** _doublings(oversampling, x), 1))

    clusters = cluster if roles.has_clusters else None
    folds = Folds.plan(keys, clusters, weight, keys_of.seed, in_time=bool(roles.time))
    in_fold = folds(keys, cluster) == np.arange(2)[:, None]
    has_independent_copies = np.zeros(len(rows), bool)
    if copies.max() >= 2 and not folds.by_cluster:
        has_independent_copies = (copies >= 2) & _has_near_duplicate(distinct.values[:_KEY])
    in_both = has_independent_copies | (in_fold.sum(axis=1).min() < _MIN_FOLD_ROWS)
    inverse_share = 1 / (oversampling.fraction if size else share)
    return DonorSample(
        x=x,
        y=y,
        keys=keys,
        cluster=clusters,
        weight=np.where(in_both, weight / 2, weight * in_fold),
        copies=np.where(has_independent_copies, copies / 2, 1.0),
        keys_of=keys_of,
        folds=folds,
        share=1 / inverse_share,
        oversampled={j: np.minimum(factor, inverse_share) for j, factor in oversampling.by_input(x).items()}
        if inverse_share > 1
        else {},
        has_many_repeats=bool((weight * rows).sum() > _MAX_MEAN_COPIES * weight.sum()),
    )


def _distinct_rows(
    table: SurveyedTable, keys_of: ContentKeys, oversampling: Oversampling, limit: int, is_from_sample: bool
) -> tuple[DistinctSketch, np.ndarray, float]:
    """Take the common rows, and the `limit` others that come first in priority.

    Returns those rows in the order of their keys, whether each is common, and the probability with which an
    ordinary row was taken.
    """
    sample = table.sample()
    if is_from_sample:
        rows = sample.weighted(limit)
        limit = len(rows)
    else:
        rows = sample.uniform
    keys, counts = np.unique(keys_of(rows), return_counts=True)
    candidates = keys[counts >= _MIN_CANDIDATE_COPIES]
    gather = partial(_gather, keys_of, oversampling, candidates, limit + 1)
    if is_from_sample or len(rows) == table.survey.rows:
        gathered: _Gathered | None = gather(rows)
    else:
        width = len(table.layout.roles.columns)
        gathered = table.fold("Choosing the donors", gather, width=width, summary_bytes=8 * width * limit)
    assert gathered is not None
    found = replace(gathered.common, limit=len(candidates) + limit + 1).merge(gathered.rest)
    expected = min(limits.sample_rows(len(table.layout.columns)) / table.survey.rows, 1)
    is_common = found.totals[0] * expected >= _MIN_COMMON_COPIES
    others = np.flatnonzero(~is_common)
    kept = np.union1d(np.flatnonzero(is_common), others[:limit])
    kept = kept[np.argsort(found.values[_KEY, kept].view(np.uint64))]
    share = 1.0 if len(others) <= limit else float(found.keys[others[limit]]) / 2**64
    taken = DistinctSketch(limit, found.keys[kept], found.totals[:, kept], found.values[:, kept])
    return taken, is_common[kept], share


def _gather(
    keys_of: ContentKeys, oversampling: Oversampling, candidates: np.ndarray, limit: int, rows: Rows
) -> _Gathered:
    """Keep the rows of a batch that come first in priority, and all whose keys are among the `candidates`."""
    keys, weight = keys_of(rows), np.ones(len(rows)) if rows.weight is None else rows.weight
    cluster = np.zeros(len(rows)) if rows.cluster is None else rows.cluster.view(float)
    # Adding 0.0 turns -0.0 into 0.0, so that it does not matter which of two equal rows is kept.
    values = np.vstack([*(columns + 0.0 for columns in keys_of.values(rows)), keys.view(float), cluster])
    # A priority is the content key, lowest first. Halving it doubles a rare row's probability of being taken.
    priority = keys >> _doublings(oversampling, rows.x).astype(np.uint64)
    common = np.isin(keys, candidates)
    return _Gathered(
        DistinctSketch.of(len(candidates) + 1, priority[common], weight[common], values[:, common]),
        DistinctSketch.of(limit, priority[~common], weight[~common], values[:, ~common]),
    )


def _doublings(oversampling: Oversampling, x: np.ndarray) -> np.ndarray:
    """Return how many times each row's sampling probability is doubled for its rare values.

    Rarity is measured by leverage, which is about 1 / m for a value that m rows share.
    """
    return doublings(
        oversampling.rarity.of_inputs(x, oversampling.min_leverage),
        oversampling.rows_per_value,
        oversampling.fraction,
    )


def _has_near_duplicate(values: np.ndarray) -> np.ndarray:
    """Return, for each row, whether another row differs from it in just one column.

    If so, the table is coarse enough for equal rows to be separate observations. Otherwise they are one
    record, stored more than once, and a fit that saw one copy would have seen the other.
    """
    hashes = np.array([scramble(canonical(c).view(np.uint64) ^ stream(j)) for j, c in enumerate(values)])
    total, found = hashes.sum(axis=0), np.zeros(values.shape[1], bool)
    for of_column in hashes:
        _, which, counts = np.unique(total - of_column, return_inverse=True, return_counts=True)
        found |= counts[which] > 1
    return found
