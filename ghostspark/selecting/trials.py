"""How much each row's loss rises when some variables are replaced together."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ghostspark.errors import GhostsparkError
from ghostspark.models.outputs import NOT_FINITE
from ghostspark.replacement.auto.chain import Chain
from ghostspark.replacement.auto.fitting import DonorFitter
from ghostspark.replacement.auto.ghosts import DonorGhosts
from ghostspark.replacement.methods import by_ghosts
from ghostspark.replacement.sets import SetFitter
from ghostspark.scoring.base import Scorer
from ghostspark.scoring.on_driver import DriverRows, predict_on
from ghostspark.stats.losses import Loss
from ghostspark.system import progress, threads
from ghostspark.table.rows import Rows
from ghostspark.table.surveyed import SurveyedTable

# Few rows get more draws, which cost little there.
_DRAWN_ROWS, _DRAWS = 20_000, (4, 12)


@dataclass(frozen=True)
class Judge:
    """The rows on which every trial is judged, and what the model makes of them as they are."""

    table: SurveyedTable
    scorer: Scorer
    loss: Loss
    rows: Rows
    y: np.ndarray
    predicted: np.ndarray


class Trials(ABC):
    """`without` names the variables that have gone, in their order, and then one more to try."""

    def __init__(self, judge: Judge) -> None:
        self.judge, self.blocks = judge, judge.table.layout.blocks

    def prepare(self, variables: Sequence[int]) -> None:  # noqa: B027 (most kinds need nothing)
        """Each of these is about to be tried alone."""

    def increase(self, without: Sequence[int]) -> np.ndarray:
        """By row."""
        if not np.isfinite(found := self._increase(without)).all():
            raise GhostsparkError(f"With it replaced, {NOT_FINITE}.")
        return found

    @abstractmethod
    def _increase(self, without: Sequence[int]) -> np.ndarray: ...


class ByGhosts(Trials):
    """The variables are replaced as one group."""

    def __init__(self, judge: Judge, fit: SetFitter) -> None:
        super().__init__(judge)
        self._fit, self._rows = fit, DriverRows(judge.scorer, judge.rows)

    def _increase(self, without: Sequence[int]) -> np.ndarray:
        judge, blocks = self.judge, self.judge.table.layout.blocks_of([np.sort(without)])
        method = by_ghosts(judge.table, blocks, self._fit(blocks), judge.scorer.predict)
        effects = self._rows.effects(method, with_extremes=judge.loss.needs_extremes)
        extremes = effects.extremes if judge.loss.needs_extremes else None
        return judge.loss.increase(judge.predicted, effects.values, judge.y, extremes)[0]


class ByDonors(Trials):
    """The model is averaged over joint draws of the variables."""

    def __init__(self, judge: Judge, fitter: DonorFitter) -> None:
        super().__init__(judge)
        self._fitter, self._n_draws = fitter, int(np.clip(_DRAWN_ROWS // len(judge.rows), *_DRAWS))
        self._chain = Chain(fitter, judge.rows, self._n_draws)
        self._links: dict[tuple[int, ...], DonorGhosts] = {}

    def prepare(self, variables: Sequence[int]) -> None:
        def fit(v: int) -> None:
            # The trial meets the error again, and reports it.
            with suppress(GhostsparkError):
                self._link((v,))

        with progress.step("Fitting the ghosts") as advance:
            for done, _ in enumerate(threads.ordered_map(fit, variables), 1):
                advance(done, len(variables))

    def _increase(self, without: Sequence[int]) -> np.ndarray:
        judge, count = self.judge, self._n_draws
        steps = [tuple(without[: k + 1]) for k in range(len(without))]
        # The links of other trials along this path are kept, since one of them may be the next step.
        self._links = {s: link for s, link in self._links.items() if s[:-1] == tuple(without[: len(s) - 1])}
        drawn = predict_on(judge.scorer, self._chain.draw([self._link(step) for step in steps]))
        effects = judge.predicted - drawn.reshape(len(drawn), count, -1).transpose(1, 0, 2)
        total = effects.sum(axis=0, keepdims=True)
        means = np.concatenate([total / count, (total - effects) / (count - 1)])
        increases = judge.loss.increase(judge.predicted, means, judge.y)
        # The noise of a few draws adds to the loss. The jackknife takes it out: for squared error, exactly.
        return count * increases[0] - (count - 1) * increases[1:].mean(axis=0)

    def _link(self, step: tuple[int, ...]) -> DonorGhosts:
        if step not in self._links:
            gone = np.concatenate([np.empty(0, int), *(self.blocks[v] for v in step[:-1])])
            self._links[step] = self._fitter.fit([self.blocks[step[-1]]], set(), without=gone, on_driver=True)
        return self._links[step]
