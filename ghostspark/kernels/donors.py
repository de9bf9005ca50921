"""Draws donors and copies their values, for donor ghosts. `replacement/auto/drawing.py` calls these kernels.

The donors are sorted by cell and then by stratum. `cumulative` is the running sum of their weights from 0,
with infinity at its end. A uniform point between two of its entries picks a donor of that range by weight.
"""

import numpy as np

from ghostspark.kernels.compiling import Word, compiled, inlined, u64

_ONE = np.uint64(1)


@inlined
def _uniform(key: Word) -> float:
    """Return the draw that `stats.hashing.uniform` gives, for a key that is already mixed with its stream."""
    key = (key ^ (key >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> u64(27))) * u64(0x94D049BB133111EB)
    return np.int64((key ^ (key >> u64(31))) >> u64(11)) * 2.0**-53


@inlined
def _search_from(low: Word, high: Word, point: float, cumulative: np.ndarray) -> Word:
    """Return the last position from `low` to `high` at which `cumulative` is at most `point`."""
    while low < high:
        middle = (low + high + _ONE) >> _ONE
        low, high = (middle, high) if cumulative[middle] <= point else (low, middle - _ONE)
    return low


@compiled
def draw_donors(
    cumulative: np.ndarray,
    guide: np.ndarray,
    starts: np.ndarray,
    first_strata: np.ndarray,
    count: int,
    keys: np.ndarray,
    streams: np.ndarray,
    drawn: np.ndarray,
) -> None:
    """Draw a donor for each row and each of `streams`, and write its position to `drawn`, (stream, row).

    The k-th draw is from `count` strata that begin k after the row's entry of `first_strata`. If they are
    empty, the donor is a neighbour. `starts` is where each stratum begins among the donors, and `guide` where
    each whole number lies in `cumulative`.
    """
    points, last = np.empty(len(keys)), u64(len(cumulative) - 1)
    for k in range(len(streams)):
        # Each step is a loop of its own, so that the processor waits for many rows' memory at once.
        found, stream, firsts, ends = drawn[k], streams[k], starts[k:], starts[k + count :]
        for row in range(len(keys)):
            points[row] = _uniform(keys[row] ^ stream)
        for row in range(len(keys)):
            low = cumulative[u64(firsts[u64(first_strata[row])])]
            points[row] = low + points[row] * (cumulative[u64(ends[u64(first_strata[row])])] - low)
        for row in range(len(keys)):
            found[row] = guide[u64(np.int64(points[row]))]
        for row in range(len(keys)):
            # Between two whole numbers there are seldom over two donors, and these two steps take no branch.
            at, point = u64(found[row]), points[row]
            at += u64(cumulative[at + _ONE] <= point) + u64(cumulative[min(at + _ONE + _ONE, last)] <= point)
            if cumulative[at + _ONE] <= point:
                at = _search_from(at, u64(guide[np.int64(point) + 1]), point, cumulative)
            # Rounding may have carried the point past its strata.
            found[row] = min(at, max(u64(ends[u64(first_strata[row])]), _ONE) - _ONE)


@compiled
def redraw_own(
    cumulative: np.ndarray,
    starts: np.ndarray,
    first_strata: np.ndarray,
    count: int,
    keys: np.ndarray,
    streams: np.ndarray,
    donors: np.ndarray,
    sample_keys: np.ndarray,
    copies: np.ndarray,
    content_keys: np.ndarray,
    drawn: np.ndarray,
) -> None:
    """Draw again for each row whose entry of `drawn` is the row itself, at most once for each of `streams`.

    `donors` gives each donor's position in `sample_keys` and `copies`. A donor is the row itself if it has
    the row's content key, and stands for just one observation.
    """
    for row in range(len(keys)):
        for stream in streams:
            donor = u64(donors[u64(drawn[row])])
            if sample_keys[donor] != content_keys[row] or copies[donor] != 1:
                break
            low, high = u64(starts[first_strata[row]]), u64(starts[first_strata[row] + count])
            point = cumulative[low] + _uniform(keys[row] ^ stream) * (cumulative[high] - cumulative[low])
            drawn[row] = _search_from(low, high - _ONE, point, cumulative)


@compiled
def copy_values(
    values: np.ndarray, block: np.ndarray, drawn: np.ndarray, rows: np.ndarray, z: np.ndarray
) -> None:
    """Give the `rows` of `z` their donors' `values`, which are (input of `block`, donor)."""
    for k in range(len(block)):
        source, target = values[k], z[block[k]]
        for i in range(len(rows)):
            target[u64(rows[i])] = source[u64(drawn[i])]


@compiled
def shift_values(
    is_shifted: np.ndarray,
    cell: np.ndarray,
    scores: np.ndarray,
    donor_scores: np.ndarray,
    drawn: np.ndarray,
    unit: float,
    distinct: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
) -> None:
    """Move the `values` that `rows` took from their donors by `unit` times the difference in their scores.

    Each goes to the nearest of the `distinct` values, of which there are two or more. Missing values stay,
    and so do those of a row whose `cell` is not shifted.
    """
    for i in range(len(rows)):
        if is_shifted[cell[i]] and not np.isnan(values[rows[i]]):
            moved = values[rows[i]] + unit * (scores[i] - donor_scores[drawn[i]])
            below, size = u64(0), u64(len(distinct) - 1)
            while size > _ONE:
                half = size >> _ONE
                below += half * u64(distinct[below + half] < moved)
                size -= half
            values[rows[i]] = distinct[below + u64(moved - distinct[below] >= distinct[below + _ONE] - moved)]
