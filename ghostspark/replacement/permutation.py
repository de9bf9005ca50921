"""Permutation: a variable takes its values from a random row of the whole table."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ghostspark.replacement.base import Perturbation, Replacement
from ghostspark.replacement.donors import Donors
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows


class Permutation(Replacement):
    needs_keys = True

    def __init__(self, layout: Layout, sample: Rows, repeats: int) -> None:
        super().__init__(layout, layout.blocks)
        self.repeats = repeats
        self._donors = Donors(sample.x, sample.weight, "permutation")

    def perturbations(self, rows: Rows, repeat: int) -> Iterator[Perturbation]:
        z = rows.x.copy()
        for block in self.blocks:
            drawn = self._donors.draw(block, rows.keys, repeat)
            z[block] = np.where(np.isnan(drawn), z[block], drawn)
        yield Perturbation(self.as_the_model_takes(z, rows.x), dict(enumerate(self.blocks)))
