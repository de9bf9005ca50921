"""Draws donors for the rows of a batch, once each row's cell is known, and writes their values.

It runs in tasks. The loops themselves are in `kernels/donors.py`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ghostspark.replacement.auto.cells import MAX_STRATA, Cells
from ghostspark.replacement.auto.sample import DonorSample
from ghostspark.replacement.auto.typos import NumericInput
from ghostspark.stats.hashing import stream

# A row that draws itself draws again. In a cell of three, one row in 240 is then left with its own value.
_MAX_REDRAWS = 4
# Every batch asks for the same streams of random numbers, a few for each variable.
_MAX_CACHED_STREAMS = 10_000


@dataclass(frozen=True)
class Match:
    """Some rows of a batch, each with its cell of donors for one variable.

    A donor is given by its position in `cells.donors`.
    """

    variable: int
    block: np.ndarray
    numbers: list[NumericInput]
    fold: int
    cells: Cells
    rows: np.ndarray
    """The rows' positions in the batch."""
    cell: np.ndarray
    scores: np.ndarray

    def draw_from_strata(self, count: int, keys: np.ndarray) -> np.ndarray:
        """Draw a donor for each row from each of the first `count` strata of its cell, as (stratum, row)."""
        return self._draw(1, keys, _streams(count, "donor", int(self.block[0])))

    def draw_from_cell(
        self, sample: DonorSample, content_keys: np.ndarray, random_keys: np.ndarray, repeat: int
    ) -> np.ndarray:
        """Draw a donor for each row from its whole cell, by its random key.

        The content keys, which are hashes of the rows' values, show when a row has drawn itself.
        """
        from ghostspark.kernels import donors  # noqa: PLC0415 (numba is slow)

        cells, streams = self.cells, _streams(1 + _MAX_REDRAWS, "one donor", int(self.block[0]), repeat)
        (drawn,) = self._draw(MAX_STRATA, random_keys, streams[:1])
        # A row that draws itself tries again, or small cells would shrink the effects.
        ranges = cells.cumulative, cells.starts, self.cell * MAX_STRATA, MAX_STRATA
        identities = cells.donors, sample.keys, sample.copies, content_keys
        donors.redraw_own(*ranges, random_keys, streams[1:], *identities, drawn)
        return drawn

    def put(self, z: np.ndarray, drawn: np.ndarray) -> None:
        """Write the values of the donors `drawn` into `z`, shifted along any trend in the cell."""
        from ghostspark.kernels import donors  # noqa: PLC0415 (numba is slow)

        cells = self.cells
        donors.copy_values(cells.values, self.block, drawn, self.rows, z)
        for k, response in self._shifted:
            number = self.numbers[response]
            assert number.distinct_values is not None
            scores = self.scores[response], cells.donor_scores[k], drawn, float(number.unit)
            donors.shift_values(
                cells.is_shifted[k], self.cell, *scores, number.distinct_values, self.rows, z[number.input]
            )

    @cached_property
    def _shifted(self) -> list[tuple[int, int]]:
        """The numbers that some cell shifts, each by its position among the shiftable ones and among all."""
        shiftable = (r for r, number in enumerate(self.numbers) if number.distinct_values is not None)
        # The conditional test's cells shift nothing, and have no rows here.
        return [(k, r) for k, (r, cells) in enumerate(zip(shiftable, self.cells.is_shifted)) if cells.any()]

    def _draw(self, n_strata: int, keys: np.ndarray, streams: np.ndarray) -> np.ndarray:
        from ghostspark.kernels import donors  # noqa: PLC0415 (numba is slow)

        cells, drawn = self.cells, np.empty((len(streams), len(keys)), np.int32)
        ranges = cells.cumulative, cells.guide, cells.starts, self.cell * MAX_STRATA, n_strata
        donors.draw_donors(*ranges, keys, streams, drawn)
        return drawn


@lru_cache(_MAX_CACHED_STREAMS)
def _streams(count: int, *labels: object) -> np.ndarray:
    return np.array([stream(*labels, k) for k in range(count)])
