"""Draws donors for the rows of a batch, once each row's cell is known, and writes their values.

It runs in tasks. The loops themselves are in `kernels/donors.py`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghostspark.replacement.auto.cells import MAX_STRATA, Cells
from ghostspark.replacement.auto.sample import DonorSample
from ghostspark.replacement.auto.typos import NumericInput
from ghostspark.stats.hashing import stream

# A row that draws itself draws again. In a cell of three, one row in 240 is then left with its own value.
_MAX_REDRAWS = 4


@dataclass(frozen=True)
class Match:
    """Some rows of a batch, each with its cell of donors for one variable.

    A donor is given by its position in `cells.donors`.
    """

    variable: int
    block: np.ndarray
    numbers: list[NumericInput]
    cells: Cells
    rows: np.ndarray
    """The rows' positions in the batch."""
    cell: np.ndarray
    scores: np.ndarray

    def draw_from_stratum(self, stratum: int, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draw a donor for each row from one stratum of its cell. Returns them, and that stratum's weight."""
        return self._draw(self._first_strata, stratum, 1, keys, stream("donor", self._label, stratum))

    def draw_from_cell(
        self, sample: DonorSample, content_keys: np.ndarray, random_keys: np.ndarray, repeat: int
    ) -> np.ndarray:
        """Draw a donor for each row from its whole cell, by its random key.

        The content keys, which are hashes of the rows' values, show when a row has drawn itself.
        """
        first, label = self._first_strata, self._label
        drawn = self._draw(first, 0, MAX_STRATA, random_keys, stream("one donor", label, repeat))[0]
        # A row that draws itself tries again, or small cells would shrink the effects.
        for attempt in range(_MAX_REDRAWS):
            again = np.flatnonzero(sample.keys.take(self.cells.donors.take(drawn)) == content_keys)
            if not len(again := again[sample.copies[self.cells.donors[drawn[again]]] == 1]):
                break
            another = stream("another", label, repeat, attempt)
            drawn[again] = self._draw(first[again], 0, MAX_STRATA, random_keys[again], another)[0]
        return drawn

    def put(self, z: np.ndarray, drawn: np.ndarray) -> None:
        """Write the values of the donors `drawn` into `z`, shifted along any trend in the cell."""
        from ghostspark.kernels.donors import copy_values, shift_values  # noqa: PLC0415 (numba is slow)

        copy_values(self.cells.values, self.block, drawn, self.rows, z)
        for k, response in self._shifted:
            number, cells = self.numbers[response], self.cells
            assert number.distinct_values is not None
            scores = self.scores[response], cells.donor_scores[k], drawn, float(number.unit)
            shift_values(
                cells.is_shifted[k], self.cell, *scores, number.distinct_values, self.rows, z[number.input]
            )

    @cached_property
    def _shifted(self) -> list[tuple[int, int]]:
        """The numbers that some cell shifts, each by its position among the shiftable ones and among all."""
        shiftable = (r for r, number in enumerate(self.numbers) if number.distinct_values is not None)
        return [(k, response) for k, response in enumerate(shiftable) if self.cells.is_shifted[k].any()]

    @cached_property
    def _first_strata(self) -> np.ndarray:
        return self.cell * MAX_STRATA

    @property
    def _label(self) -> int:
        """What sets this variable's random numbers apart from the others'."""
        return int(self.block[0])

    def _draw(
        self, first_strata: np.ndarray, offset: int, count: int, keys: np.ndarray, of_stream: np.uint64
    ) -> tuple[np.ndarray, np.ndarray]:
        from ghostspark.kernels.donors import draw_donors  # noqa: PLC0415 (numba is slow)

        cells, drawn, weight = self.cells, np.empty(len(keys), np.int32), np.empty(len(keys))
        draw_donors(
            cells.cumulative,
            cells.guide,
            cells.starts,
            first_strata,
            offset,
            count,
            keys,
            of_stream,
            drawn,
            weight,
        )
        return drawn, weight
