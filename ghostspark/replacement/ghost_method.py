"""The ghost method: a variable is replaced by its ghost."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ghostspark.replacement.base import Perturbation, Replacement
from ghostspark.replacement.ghosts import Ghosts, bucket_weights
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows


class GhostReplacement(Replacement):
    """A number becomes its ghost. A category becomes each level in turn, weighted by that level's ghost."""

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
        self._representatives = {
            t.variable: t.factor.representatives(predict, examples) for t in ghosts.targets if t.factor
        }

    def perturbations(self, rows: Rows, repeat: int) -> Iterator[Perturbation]:
        predicted = self.ghosts.predict(rows)
        z = self.as_the_model_takes(self.ghosts.put_numbers(predicted, rows.x), rows.x)
        mixed = [
            (target, factor, bucket_weights(predicted[target.span]), target.observed(rows.x))
            for target in self.ghosts.targets
            if (factor := target.factor)
        ]
        for turn in range(max([1, *map(len, self._representatives.values())])):
            shares = {}
            for target, factor, weights, observed in mixed:
                if turn < len(self._representatives[target.variable]):
                    level, share = self._representatives[target.variable][turn]
                    z[np.ix_(np.array(target.columns), observed)] = factor.levels[:, [level]]
                    shares[target.variable] = np.where(
                        observed, share * weights[factor.bucket[level]], turn == 0
                    )
            yield Perturbation(
                z, {v: self.blocks[v] for v in (shares if turn else range(self.n_variables))}, shares
            )
