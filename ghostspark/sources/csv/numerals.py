"""Finds the cells that are plain numbers by their bytes, many times faster than a regular expression."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

_MINUS, _POINT, _SLASH, _ZERO, _NINE = b"-./09"


@dataclass(frozen=True)
class Numerals:
    """By cell. A plain one is digits, with at most a leading minus and one point."""

    is_plain: np.ndarray
    is_negative: np.ndarray
    starts_with_zero: np.ndarray
    """After any minus."""
    whole: np.ndarray
    """How many digits come before the point."""
    decimals: np.ndarray
    """-1 with no point."""

    @classmethod
    def of(cls, cells: pa.Array) -> Numerals | None:
        """None where most cells are something else."""
        data, starts, ends = _bytes_of(cells)
        if not len(data):
            return None
        is_point, is_odd = data == _POINT, data - np.uint8(_POINT) > _NINE - _POINT
        is_odd |= data == _SLASH
        leading = data.take(starts, mode="clip")
        is_negative, first = (leading == _MINUS) & (ends > starts), starts
        if len(negative := np.flatnonzero(is_negative)):
            is_odd[starts[negative]], first = False, starts + is_negative
            leading[negative] = data.take(first[negative], mode="clip")
        if np.count_nonzero(is_odd) > len(cells):
            return None
        is_plain, point = np.ones(len(cells), bool), ends
        is_plain[np.searchsorted(ends, np.flatnonzero(is_odd), side="right")] = False
        if len(points := np.flatnonzero(is_point)):
            point, owner = ends.copy(), np.flatnonzero(ends > starts)
            # Mostly each cell that is not empty has one, and then none needs to be searched for.
            if len(points) != len(owner) or not ((starts[owner] <= points) & (points < ends[owner])).all():
                owner = np.searchsorted(ends, points, side="right")
                is_plain[owner[1:][owner[1:] == owner[:-1]]] = False
            point[owner] = points
        whole, decimals = point - first, ends - point - 1
        is_plain &= (whole > 0) | (decimals > 0)
        return cls(is_plain, is_negative, leading == _ZERO, whole, decimals)


def ends_in_a_digit(cells: pa.Array) -> np.ndarray:
    data, starts, ends = _bytes_of(cells)
    if not len(data):
        return np.zeros(len(cells), bool)
    return (ends > starts) & (data.take(ends - 1, mode="clip") - np.uint8(_ZERO) < 10)


def _bytes_of(cells: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bytes of all the cells, and where each starts and ends."""
    _, offsets, data = cells.buffers()
    edges = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    content = np.frombuffer(data or b"", np.uint8)[edges[0] : edges[-1]]
    edges = edges - edges[0]
    return content, edges[:-1], edges[1:]
