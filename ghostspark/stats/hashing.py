"""Random numbers derived from a row's content, so that a retried or reordered task draws the same ones.

A row's values are hashed, the hash and the seed give the row's key, and each draw is a hash of that key.
"""

from collections.abc import Callable, Iterable
from hashlib import blake2b

import numpy as np

# 2**64 over the golden ratio, the usual multiplier for hashing. It is odd, so the product loses no bits.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
# A partition stops remembering new hashes once it has this many, which bounds its memory.
_MAX_TRACKED_ROWS = 200_000


def scramble(h: np.ndarray) -> np.ndarray:
    """Apply the SplitMix64 finaliser, in which every bit of the input affects every bit of the output."""
    h = (h ^ (h >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    h = (h ^ (h >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return h ^ (h >> np.uint64(31))


def canonical(values: np.ndarray) -> np.ndarray:
    """Return the values with one bit pattern for NaN and one for zero, so that equal values hash alike."""
    values = values + 0.0
    values[np.isnan(values)] = np.nan
    return values


def _mix_in(hashes: np.ndarray, columns: np.ndarray, multiplier: np.uint64) -> None:
    """Update `hashes` in place with each of `columns`, which is a (column, row) array of uint64."""
    for column in columns:
        hashes ^= column
        hashes ^= hashes >> np.uint64(32)
        hashes *= multiplier


def hash_rows(
    columns: Iterable[np.ndarray],
    rows: int,
    mix_in: Callable[[np.ndarray, np.ndarray, np.uint64], None] = _mix_in,
) -> np.ndarray:
    """Return a 64-bit hash for each of `rows` rows, from columns of any 8-byte type.

    An item of `columns` is one column or a (column, row) array. `mix_in` lets a caller supply a compiled
    version of the inner loop.
    """
    hashes = np.full(rows, _MULTIPLIER)
    for block in columns:
        mix_in(hashes, np.atleast_2d(np.ascontiguousarray(block)).view(np.uint64), _MULTIPLIER)
    return scramble(hashes)


def stream(*labels: object) -> np.uint64:
    """Return the number that identifies the independent stream of draws with these labels."""
    return np.uint64(int.from_bytes(blake2b(repr(labels).encode(), digest_size=8).digest(), "little"))


def uniform(keys: np.ndarray, *labels: object) -> np.ndarray:
    """Return a draw from [0, 1) for each key. The same key and labels always give the same draw."""
    return (scramble(keys ^ stream(*labels)) >> np.uint64(11)) * 2.0**-53


def pick(draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Turn uniform draws into positions in `weights`, each with a probability proportional to its weight."""
    cumulative = np.cumsum(weights)
    return np.minimum(np.searchsorted(cumulative, draws * cumulative[-1], side="right"), len(weights) - 1)


class RowKeys:
    """Turns the hashes of one partition's rows into random keys, a batch at a time.

    A key normally depends only on the row's hash and the seed, whatever the partitioning. Identical rows must
    not share their draws, so with `track_repeats` each repeat is also salted with the partition and the
    number of earlier copies. With `salt_all` the first copy is salted too, which separates identical rows in
    different partitions.
    """

    def __init__(self, seed: int, partition: int, salt_all: bool, track_repeats: bool = True) -> None:
        self._track_repeats = track_repeats
        self._seed = stream("seed", seed)
        self._salt = stream("partition", partition)
        self._salt_all = salt_all
        self._seen = np.empty(0, np.uint64)
        self._counts = np.empty(0, np.int64)

    def __call__(self, hashes: np.ndarray) -> np.ndarray:
        if not self._salt_all and (not self._track_repeats or self._record_if_all_new(hashes)):
            return scramble(hashes ^ self._seed)
        earlier = (self._count_earlier(hashes) + self._salt_all).astype(np.uint64)
        salt = np.where(earlier > 0, scramble(earlier ^ self._salt), np.uint64(0))
        return scramble(hashes ^ self._seed ^ salt)

    def _record_if_all_new(self, hashes: np.ndarray) -> bool:
        """Return whether no hash is a repeat, and in that case record them as seen.

        This is the usual case, and a plain sort is many times faster than counting.
        """
        ascending = np.sort(hashes)
        at = np.searchsorted(self._seen, ascending)
        if (ascending[1:] == ascending[:-1]).any() or (
            len(self._seen) and (self._seen.take(at, mode="clip") == ascending).any()
        ):
            return False
        if len(self._seen) < _MAX_TRACKED_ROWS:
            self._seen, self._counts = np.insert(self._seen, at, ascending), np.insert(self._counts, at, 1)
        return True

    def _count_earlier(self, hashes: np.ndarray) -> np.ndarray:
        """Return how many times each row's hash came earlier in the partition, and record the hashes."""
        # A stable sort. Sorting the leading bits with the position behind them first makes it far faster.
        bits = np.uint64(len(hashes).bit_length())
        packed = np.sort(hashes >> bits << bits | np.arange(len(hashes), dtype=np.uint64))
        order = (packed - (packed >> bits << bits)).astype(np.intp)
        order = order[np.argsort(hashes[order], kind="stable")]
        distinct, first, counts = np.unique(hashes[order], return_index=True, return_counts=True)
        at = np.searchsorted(self._seen, distinct)
        known = at < len(self._seen)
        known[known] = self._seen[at[known]] == distinct[known]
        before = np.zeros(len(distinct), np.int64)
        before[known] = self._counts[at[known]]
        self._counts[at[known]] += counts[known]
        # With this many distinct rows, a few that share their draws no longer matter.
        if len(self._seen) < _MAX_TRACKED_ROWS:
            self._seen = np.insert(self._seen, at[~known], distinct[~known])
            self._counts = np.insert(self._counts, at[~known], counts[~known])
        earlier = np.empty(len(hashes), np.int64)
        earlier[order] = np.arange(len(hashes)) - np.repeat(first - before, counts)
        return earlier
