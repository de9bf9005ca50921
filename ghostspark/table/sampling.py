"""Random samples that do not depend on how a table is sorted or partitioned."""

from dataclasses import dataclass

import numpy as np

from ghostspark import limits
from ghostspark.stats.hashing import RowKeys, uniform


@dataclass(frozen=True)
class Sampling:
    """How rows get their keys, and the share of them to sample."""

    seed: int
    fraction: float = 0.0
    salt_all: bool = False
    """Whether every key mixes in its partition, so that equal rows in different ones draw apart."""
    small_fraction: float = 0.0
    """The share that is drawn in any case."""

    def keys(self, partition: int) -> RowKeys:
        return RowKeys(self.seed, partition, self.salt_all)


def priority(keys: np.ndarray) -> np.ndarray:
    """The rows with a priority below f are a random sample of the share f."""
    return uniform(keys, "sample")


def sample_fraction(rows: int, n_inputs: int) -> float:
    return _share(limits.sample_rows(n_inputs), rows)


def small_sample_fraction(rows: int, n_inputs: int) -> float:
    return _share(limits.small_sample_rows(n_inputs), rows)


def _share(wanted: int, rows: int) -> float:
    return min(1.0, wanted / max(rows, 1))
