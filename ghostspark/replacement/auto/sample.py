"""The rows that donors come from. They depend on the table's content alone, even where rows repeat."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ghostspark import limits
from ghostspark.stats.hashing import canonical, hash_rows, scramble, stream, uniform
from ghostspark.stats.merging import merge_fields
from ghostspark.stats.sketches import Distinct
from ghostspark.table.rows import Rows
from ghostspark.table.sampling import sample_fraction
from ghostspark.table.surveyed import SurveyedTable

# A row is common, and always taken, if pass 1's sample is expected to hold it this often. That sample depends
# on the partitions, but is sure to hold it the lesser number of times. A pass of our own counts it exactly.
_COMMON, _SURELY = 50, 10
# Clusters go whole into a half, unless that leaves one half with less than this share.
_LEAST_HALF = 0.25
_FEWEST_ROWS = 8


@dataclass(frozen=True)
class Membership:
    """Tells any row of the table its key, its half, and whether it is in the sample."""

    seed: int
    with_target: bool
    by_cluster: bool = False
    last_key: int = 2**64 - 1

    def values(self, rows: Rows) -> list[np.ndarray]:
        return [*rows.x, *(rows.y if self.with_target and rows.y is not None else ())]

    def keys(self, rows: Rows) -> np.ndarray:
        """Of the content, without the weight: a row of weight 2 is then the same as two rows."""
        content = [*map(canonical, self.values(rows)), *(() if rows.cluster is None else [rows.cluster])]
        return scramble(hash_rows(content, len(rows)) ^ stream("donors", self.seed))

    def halves(self, keys: np.ndarray, cluster: np.ndarray | None) -> np.ndarray:
        unit = cluster if self.by_cluster and cluster is not None else keys
        return (uniform(unit, "half", self.seed) < 0.5).astype(np.intp)

    @property
    def share(self) -> float:
        """Of the table's rows, how many are in the sample."""
        return self.last_key / 2**64

    def holds(self, keys: np.ndarray) -> np.ndarray:
        return keys <= np.uint64(self.last_key)


@dataclass(frozen=True)
class DonorSample:
    """Distinct rows, each in one of two halves or, if it is one of many that are equal by chance, in both."""

    x: np.ndarray
    y: np.ndarray
    """(target, row), with no target unless the membership is by it."""
    keys: np.ndarray
    cluster: np.ndarray | None
    weight: np.ndarray
    """(half, row); 0 in a half that lacks the row."""
    copies: np.ndarray
    """How many observations a row is in each half that has it."""
    membership: Membership
    repeats_much: bool
    """Whether so many rows are equal that they must not share a random draw."""

    def half(self, number: int) -> np.ndarray:
        return np.flatnonzero(self.weight[number])


@dataclass(frozen=True)
class _Gathered:
    common: Distinct
    rest: Distinct

    merge = merge_fields


def draw_sample(
    table: SurveyedTable, width: int, membership: Membership, among: Rows | None = None
) -> DonorSample:
    """`width` is how many numbers the fit holds for each row. The rows `among` stand for the table."""
    limit = min(limits.DONOR_ROWS, 2 * limits.SAMPLE_CELLS // max(width, 1))
    found, share = _distinct_rows(table, membership, limit, among)
    if share < 1:
        membership = replace(membership, last_key=int(share * 2**64))
    n_inputs, (rows, weight) = len(table.layout.columns), found.totals
    is_common = _is_common(rows, table)
    x, y, cluster = (
        found.values[:n_inputs],
        found.values[n_inputs:-1],
        found.values[-1].copy().view(np.uint64),
    )
    # Sums of weights depend in their last bits on the order of the rows.
    weight = weight.astype(np.float32).astype(float)
    copies = weight if table.weights_are_counts else rows
    weight = np.where(is_common, weight, weight / share)

    if table.layout.roles.cluster:
        second = np.average(replace(membership, by_cluster=True).halves(found.keys, cluster), weights=weight)
        membership = replace(membership, by_cluster=bool(_LEAST_HALF <= second <= 1 - _LEAST_HALF))
    halves = membership.halves(found.keys, cluster) == np.arange(2)[:, None]
    by_chance = np.zeros(len(rows), bool)
    if copies.max() >= 2 and not membership.by_cluster:
        by_chance = (copies >= 2) & _has_sibling(found.values[:-1])
    in_both = by_chance | (halves.sum(axis=1).min() < _FEWEST_ROWS)
    return DonorSample(
        x=x,
        y=y,
        keys=found.keys,
        cluster=cluster if table.layout.roles.cluster else None,
        weight=np.where(in_both, weight / 2, weight * halves),
        copies=np.where(by_chance, copies / 2, 1.0),
        membership=membership,
        repeats_much=bool((weight * rows).sum() > 1.1 * weight.sum()),
    )


def _distinct_rows(
    table: SurveyedTable, membership: Membership, limit: int, among: Rows | None
) -> tuple[Distinct, float]:
    """The common rows and those with the smallest keys, and the share of all keys that the latter span."""
    sample = table.sample.rows if among is None else among
    keys, counts = np.unique(membership.keys(sample), return_counts=True)
    candidates = keys[counts >= _SURELY]
    gather = partial(_gather, membership, candidates, limit + 1)
    if among is not None or len(sample) == table.survey.rows:
        gathered: _Gathered | None = gather(sample)
    else:
        width = len(table.layout.roles.columns)
        gathered = table.fold("Choosing the donors", gather, width=width, summary_bytes=8 * width * limit)
    assert gathered is not None
    found = replace(gathered.common, limit=len(candidates) + limit + 1).merge(gathered.rest)
    is_common = _is_common(found.totals[0], table)
    others = np.flatnonzero(~is_common)
    kept = np.union1d(np.flatnonzero(is_common), others[:limit])
    share = 1.0 if len(others) <= limit else float(found.keys[others[limit]]) / 2**64
    return Distinct(limit, found.keys[kept], found.totals[:, kept], found.values[:, kept]), share


def _is_common(copies: np.ndarray, table: SurveyedTable) -> np.ndarray:
    return copies * sample_fraction(table.survey.rows, len(table.layout.columns)) >= _COMMON


def _gather(membership: Membership, candidates: np.ndarray, limit: int, rows: Rows) -> _Gathered:
    keys, weight = membership.keys(rows), np.ones(len(rows)) if rows.weight is None else rows.weight
    cluster = np.zeros(len(rows)) if rows.cluster is None else rows.cluster.view(float)
    values = np.vstack([*(column + 0.0 for column in membership.values(rows)), cluster])
    common = np.isin(keys, candidates)
    return _Gathered(
        Distinct.of(len(candidates) + 1, keys[common], weight[common], values[:, common]),
        Distinct.of(limit, keys[~common], weight[~common], values[:, ~common]),
    )


def _has_sibling(values: np.ndarray) -> np.ndarray:
    """Whether another row differs in just one column.

    Then the table is coarse enough for equal rows to be separate observations. Otherwise they are one
    record, stored more than once, and a fit that saw one copy would have seen the other.
    """
    hashes = np.array([scramble(canonical(c).view(np.uint64) ^ stream(j)) for j, c in enumerate(values)])
    total, found = hashes.sum(axis=0), np.zeros(values.shape[1], bool)
    for own in hashes:
        _, which, counts = np.unique(total - own, return_inverse=True, return_counts=True)
        found |= counts[which] > 1
    return found
