"""Cross-fitting: the rows are split in two folds, and each fold is predicted by a fit on the other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ghostspark.stats.hashing import uniform

# Clusters stay whole unless that leaves a fold with less than this share of the weight to learn from.
_MIN_FOLD_SHARE = 0.25


@dataclass(frozen=True)
class Folds:
    """A rule that assigns any row of a table to a fold, from its random key or its cluster's hash."""

    labels: tuple[object, ...]
    """The labels that select the stream of random numbers, as in `hashing.uniform`."""
    by_cluster: bool = False
    in_time: bool = False
    """Whether the clusters are the numbers of consecutive blocks of time."""

    @classmethod
    def plan(
        cls,
        keys: np.ndarray,
        cluster: np.ndarray | None,
        weight: np.ndarray | None,
        *seed: int,
        in_time: bool = False,
    ) -> Folds:
        """Choose the rule from a sample of rows, keeping clusters whole if the folds stay balanced enough.

        A fit that has seen some rows of a cluster would predict its other rows too well.
        """
        labels = ("half", *seed)
        if cluster is None:
            return cls(labels)
        whole = cls(labels, True, in_time)
        share = np.average(whole(keys, cluster), weights=weight)
        # Blocks of time stay whole even if they differ in size, since that is what the user named them for.
        is_usable = 0 < share < 1 if in_time else _MIN_FOLD_SHARE <= share <= 1 - _MIN_FOLD_SHARE
        return whole if is_usable else cls(labels)

    def __call__(self, keys: np.ndarray, cluster: np.ndarray | None) -> np.ndarray:
        """Return each row's fold, 0 or 1."""
        if not self.by_cluster or cluster is None:
            return (uniform(keys, *self.labels) < 0.5).astype(np.intp)
        if not self.in_time:
            return (uniform(cluster, *self.labels) < 0.5).astype(np.intp)
        # Of each two neighbouring blocks, one goes to each fold. Strict alternation could put the same season
        # of every year in the same fold.
        pair, place = np.divmod(cluster, np.uint64(2))
        return ((uniform(pair, *self.labels) < 0.5) ^ (place == 1)).astype(np.intp)
