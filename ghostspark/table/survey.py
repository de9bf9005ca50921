"""The survey, which is the summary of pass 1: counts, levels, moments, example rows and a random sample.

`fold_survey` is called on the driver. Each task runs `survey_frames` on its partition, and the engine merges
the results.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ghostspark import limits
from ghostspark.engines.base import Frames, Scan, Table
from ghostspark.stats.leverage import Leverage, LeverageSample
from ghostspark.stats.merging import merge_all, merge_fields
from ghostspark.stats.moments import Moments
from ghostspark.stats.sketches import DistinctSketch, TwoValues
from ghostspark.stats.time_blocks import sketch_times
from ghostspark.system import threads
from ghostspark.table.rarity import batch_columns
from ghostspark.table.reading import Batch, Coded, Fingerprint, copy_rows, read_batch
from ghostspark.table.roles import Roles
from ghostspark.table.rows_by_key import RowsByKey
from ghostspark.table.sampling import Sampling, priority

# Rows of each kind that are kept to probe the model on. More would show more, but every task sends them.
EXAMPLE_ROWS = 64
# The size of the sketch of distinct rows. It estimates their number to about 1 / sqrt(256), or 6 %.
_MAX_SKETCHED_ROWS = 256
# The size of the sketch of distinct ids. It is larger, as a repeat shows only if its id is in the sketch.
_MAX_SKETCHED_IDS = 16_384


@dataclass
class LevelCounts:
    """The total weight of each combination of levels of some columns, over the rows that have them all."""

    weights: dict[tuple[Hashable, ...], float] | None
    """None once there are too many combinations to count."""

    @classmethod
    def of(cls, columns: list[Coded], weight: np.ndarray | None) -> LevelCounts:
        observed = np.flatnonzero(np.all([column.codes >= 0 for column in columns], axis=0))
        joint = np.zeros(len(observed), np.int64)
        for column in columns:
            joint = pd.factorize(joint * len(column.values) + column.codes[observed])[0]
        totals = np.bincount(joint, None if weight is None else weight[observed])
        one_row = np.empty(len(totals), np.int64)
        one_row[joint] = observed
        values = zip(
            *([column.values[code] for code in column.codes[one_row].tolist()] for column in columns)
        )
        return cls(dict(zip(values, totals.tolist())))

    def merge(self, other: LevelCounts) -> LevelCounts:
        if self.weights is None or other.weights is None:
            return LevelCounts(None)
        for value, weight in other.weights.items():
            self.weights[value] = self.weights.get(value, 0) + weight
        return self if len(self.weights) <= limits.MAX_LEVELS else LevelCounts(None)


@dataclass(frozen=True)
class Examples:
    """A few real rows on which to probe the model."""

    first_rows: list[tuple[int, pd.DataFrame]]
    """The first rows of some batches, each with its first row's hash, which breaks ties in a merge."""
    with_missing: dict[str, pd.DataFrame]
    """For an input that has missing values, one row in which it is missing."""

    def merge(self, other: Examples) -> Examples:
        # Keep only as many of the largest frames as make up EXAMPLE_ROWS, which bounds what is sent.
        parts = sorted(self.first_rows + other.first_rows, key=lambda part: (-len(part[1]), part[0]))
        sizes = np.cumsum([len(frame) for _, frame in parts])
        with_missing = dict(list({**self.with_missing, **other.with_missing}.items())[:EXAMPLE_ROWS])
        return Examples(parts[: np.searchsorted(sizes, EXAMPLE_ROWS) + 1], with_missing)

    def frames(self) -> list[pd.DataFrame]:
        return [*self.with_missing.values(), *(frame for _, frame in self.first_rows)]


@dataclass(frozen=True)
class KeyedRows:
    """Rows as the table has them, with their random keys."""

    frame: pd.DataFrame
    keys: np.ndarray
    columns: list[str]
    """The columns that `take` keeps."""

    def take(self, rows: np.ndarray) -> KeyedRows:
        return KeyedRows(copy_rows(self.frame, rows, self.columns), self.keys[rows], self.columns)


@dataclass(frozen=True)
class Survey:
    """Everything that pass 1 learns of the table. Its arrays have an entry for each input."""

    fingerprint: Fingerprint
    """The number of rows read and their checksum, which every later pass must reproduce."""
    rows: int
    """The number of rows that count, which leaves out those with a weight of 0 or dropped as incomplete."""
    weight: float
    squared_weight: float
    unit_weights: int
    """The number of rows whose weight is 1. The next seven fields count occurrences too."""
    bad_weights: int
    bad_offsets: int
    missing_clusters: int
    missing_times: int
    infinite_targets: int
    missing: np.ndarray
    infinite: np.ndarray
    total: np.ndarray
    """The weighted sum of each input's finite values."""
    observed_weight: np.ndarray
    """The total weight of the rows in which each input is finite."""
    levels: dict[tuple[str, ...], LevelCounts]
    """By column names: the levels of each category, and the joint levels of the categories in a group."""
    two_values: TwoValues
    distinct_rows: DistinctSketch
    distinct_ids: DistinctSketch | None
    """A sketch that shows whether the `ids` repeat. None without `ids`, or with a cluster."""
    distinct_times: DistinctSketch | None
    moments: Moments | None
    """The moments of `Roles.numbers`, over the batches whose predictors are all finite and none a category.
    """
    examples: Examples
    random_rows: RowsByKey
    rows_by_value: RowsByKey | None
    """If the model needs probing, a row for each value of the numbers that may be category codes."""
    leverage: Leverage
    """Totals that tell how rare a value is, for the inputs, then the targets, then the weight."""
    uniform_sample: list[KeyedRows]
    rare_rows: LeverageSample[KeyedRows] | None
    """The rest of the sample, which is drawn for its rare values."""

    merge = merge_fields

    def size(self, roles: Roles) -> float:
        """Return the effective sample size: the sum of counts, or Kish's formula for sampling weights."""
        return self.weight if roles.weights_are_counts else self.weight**2 / self.squared_weight


def fold_survey(table: Table, roles: Roles, sampling: Sampling, label: str) -> Survey | None:
    """Survey the whole table in one pass, whose progress is shown as `label`. Returns None if it is empty."""
    rows = limits.batch_rows(len(roles.inputs))
    run = partial(survey_frames, roles, sampling)
    return table.fold(
        Scan(label, roles.columns, rows, run, 8 * len(roles.inputs) ** 2, verify_row_count=True)
    )


def survey_frames(roles: Roles, sampling: Sampling, frames: Frames, partition: int) -> Survey | None:
    """Survey one partition, and sample its rows if `sampling` asks for that."""
    keys_of = sampling.keys(partition)
    position = {name: j for j, name in enumerate(roles.inputs)}
    numbers = [position[name] for name in roles.numbers]

    def read(frame: pd.DataFrame) -> tuple[Batch, list[np.ndarray], Survey]:
        batch = read_batch(frame, roles)
        columns = batch_columns(batch, roles)
        return batch, columns, _survey_batch(batch, roles, numbers, Leverage.of(columns))

    surveys = threads.ordered_map(read, frames)
    if not sampling.fraction:
        return merge_all(survey for *_, survey in surveys)

    def with_samples() -> Iterator[Survey]:
        """Add to each batch's survey its share of the uniform sample, and its rows with rare values."""
        so_far: Leverage | None = None
        for batch, columns, survey in surveys:
            rows = KeyedRows(batch.frame, keys_of(batch.hashes), roles.columns)
            priorities, leverage = priority(rows.keys), survey.leverage
            ordinary = np.flatnonzero(priorities < sampling.fraction)
            priorities[ordinary] = np.inf  # So that no row is drawn twice.
            so_far = leverage if so_far is None else so_far.merge(leverage)
            rare = LeverageSample.of(rows, columns, leverage, priorities, sampling.rows_per_value, so_far)
            yield replace(
                survey, uniform_sample=[rows.take(ordinary)] if len(ordinary) else [], rare_rows=rare
            )

    return merge_all(with_samples())


def _survey_batch(batch: Batch, roles: Roles, numbers: list[int], leverage: Leverage) -> Survey:
    """Survey one batch, without a sample. `numbers` are the positions of the numeric predictors."""
    x, weight = batch.x, np.ones(len(batch.hashes)) if batch.weight is None else batch.weight
    with np.errstate(invalid="ignore"):
        total = x @ weight
    observed_weight = np.full(len(x), weight.sum())
    missing, infinite = np.zeros((2, len(x)), np.int64)
    with_missing: dict[str, pd.DataFrame] = {}
    for j in np.flatnonzero(~np.isfinite(total)):
        is_missing, finite = np.isnan(x[j]), np.isfinite(x[j])
        missing[j], infinite[j] = is_missing.sum(), (~finite & ~is_missing).sum()
        total[j], observed_weight[j] = x[j, finite] @ weight[finite], weight[finite].sum()
        if missing[j] and len(with_missing) < EXAMPLE_ROWS:
            with_missing[roles.inputs[j]] = batch.copy_of(np.array([is_missing.argmax()]), roles)

    has_moments = not (
        missing[numbers].any() or infinite.any() or roles.categorical.intersection(roles.predictors)
    )
    in_order = numbers == list(range(len(x)))
    joint = (
        tuple(name for name in columns if name in roles.categorical) for columns in roles.variables.values()
    )
    counted = {(name,) for name in batch.coded} | set(filter(None, joint))
    first_rows = batch.copy_of(np.arange(min(EXAMPLE_ROWS, len(weight))), roles)
    # Rows that share only their time are allowed for already.
    ids = [] if roles.ids == (roles.time,) else list(roles.ids)
    return Survey(
        fingerprint=batch.fingerprint,
        rows=len(weight),
        weight=float(weight.sum()),
        squared_weight=float(weight @ weight),
        unit_weights=int((weight == 1).sum()),
        bad_weights=batch.bad_weights,
        bad_offsets=batch.bad_offsets,
        missing_clusters=0 if batch.cluster is None else int((batch.cluster == 0).sum()),
        missing_times=0 if batch.time is None else int((~np.isfinite(batch.time)).sum()),
        infinite_targets=0 if batch.y is None else int(np.isinf(batch.y).sum()),
        missing=missing,
        infinite=infinite,
        total=total,
        observed_weight=observed_weight,
        levels={
            names: LevelCounts.of([batch.coded[name] for name in names], batch.weight) for names in counted
        },
        two_values=TwoValues.of(x, numbers),
        distinct_rows=DistinctSketch.of(_MAX_SKETCHED_ROWS, batch.hashes),
        distinct_ids=_distinct_ids(batch.frame[ids]) if ids and not roles.cluster else None,
        distinct_times=None if batch.time is None else sketch_times(batch.time),
        moments=Moments.of(x if in_order else x[numbers], batch.weight) if has_moments and numbers else None,
        examples=Examples([(int(batch.hashes[0]), first_rows)] if len(weight) else [], with_missing),
        random_rows=RowsByKey.at_random(batch, roles, EXAMPLE_ROWS),
        rows_by_value=RowsByKey.by_value(batch, roles, numbers) if roles.needs_probing else None,
        leverage=leverage,
        uniform_sample=[],
        rare_rows=None,
    )


def _distinct_ids(ids: pd.DataFrame) -> DistinctSketch | None:
    ids = ids.dropna()
    try:
        hashes = pd.util.hash_pandas_object(ids, index=False, categorize=False)
    except (TypeError, ValueError):
        return None  # Lists and maps cannot be hashed.
    return DistinctSketch.of(_MAX_SKETCHED_IDS, hashes.to_numpy())
