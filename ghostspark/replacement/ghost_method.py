"""The ghost method: a variable is replaced by its ghost."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ghostspark.replacement.base import Perturbation, Replacement
from ghostspark.replacement.factors import Factor
from ghostspark.replacement.ghosts import Ghosts, Target, bucket_weights
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows


class GhostReplacement(Replacement):
    """A number becomes its ghost. What has states takes each in turn, weighted by that state's ghost."""

    has_residuals = True

    def __init__(
        self,
        layout: Layout,
        blocks: list[np.ndarray],
        ghosts: Ghosts,
        predict: Callable[[Rows], np.ndarray],
        examples: Rows,
    ) -> None:
        """`predict` and `examples` serve to choose the levels that stand for a category's rare ones."""
        super().__init__(layout, blocks)
        self.ghosts, self.width = ghosts, ghosts.design.width
        self.needs_keys, self.thread_safe = ghosts.is_learned, not ghosts.is_learned
        self._mixtures = [
            _Mixture(
                t,
                t.factor,
                t.factor.representatives(predict, examples),
                _is_switch(t.factor, blocks[t.variable]),
            )
            for t in ghosts.targets
            if t.factor and len(t.factor.bucket)
        ]
        self.copies = sum(mixture.turns - 1 for mixture in self._mixtures)

    def perturbations(self, rows: Rows, repeat: int) -> Iterator[Perturbation]:
        predicted = self.ghosts.predict(rows)
        residuals = self.ghosts.residuals(predicted, rows.x)
        numbers = self.ghosts.put_numbers(predicted, rows.x)
        z = numbers.copy() if self._mixtures else numbers
        weights = [bucket_weights(predicted[mixture.target.span]) for mixture in self._mixtures]
        for turn in range(max([1, *(mixture.turns for mixture in self._mixtures)])):
            shares = {}
            for mixture, weight in zip(self._mixtures, weights):
                if turn < mixture.turns:
                    levels, shares[mixture.target.variable] = mixture.at(turn, rows.x, weight)
                    mixture.factor.put(z, levels, numbers)
            blocks = {v: self.blocks[v] for v in (shares if turn else range(self.n_variables))}
            yield Perturbation(self.layout.as_the_model_takes(z, rows.x), blocks, shares, residuals)


@dataclass(frozen=True)
class _Mixture:
    """The states of one variable, to be scored in turn."""

    target: Target
    factor: Factor
    representatives: list[tuple[int, float]]
    is_switch: bool

    @property
    def turns(self) -> int:
        return 1 if self.is_switch else len(self.representatives)

    def at(self, turn: int, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The level to put in, for all rows or for each, and its share of each row's mixture."""
        if self.is_switch:
            is_first = self.factor.levels_of(x) == 0
            return is_first.astype(np.intp), np.where(is_first, weights[1], weights[0])
        level, share = self.representatives[turn]
        return np.array([level]), share * weights[self.factor.bucket[level]]


def _is_switch(factor: Factor, block: np.ndarray) -> bool:
    """With two levels and nothing else to replace, only the level that a row lacks has any effect."""
    return len(block) == 1 and not factor.presence and factor.bucket.tolist() == [0, 1]
