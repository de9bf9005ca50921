"""The parts common to all shortcuts, which compute exact effects from a model's internals.

The steps are: inputs -> preprocessor -> features -> estimator -> margins -> inverse link -> predictions. The
preprocessor acts column by column, so it runs once on a batch and once on all its replacements together. The
estimator then works out the effect of each variable alone. A shortcut is built on the driver and runs in
tasks.
"""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Generic

import numpy as np
import pandas as pd

from ghostspark.errors import first_line
from ghostspark.models.outputs import NOT_FINITE, check_finite
from ghostspark.replacement.base import BatchScorer, Perturbation, States, states_in_turn
from ghostspark.scoring.base import Scorer
from ghostspark.scoring.links import InverseLink, identity
from ghostspark.stats.merging import T
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows

# A pass asks for the same few entries in every batch. More would only hold on to memory.
_MAX_CACHE_ENTRIES = 6
# Without a lock, threads that start together would each compute the same entry, competing for the GIL.
_CACHE_LOCK = threading.RLock()


class Preprocessor(ABC):
    """The model's own preprocessing, in which each feature depends on a single input."""

    source: np.ndarray
    """For each feature, the position of the input that it comes from."""

    @abstractmethod
    def __call__(self, x: np.ndarray, extra: pd.DataFrame) -> np.ndarray:
        """Turn the inputs `x`, (input, row), into features, (feature, row). `extra` is `Rows.extra`."""


@dataclass(frozen=True, eq=False)
class StateFeatures:
    """The states of some discrete variables, after preprocessing.

    A state is a replacement value that is the same in every row, such as one level of a category.
    """

    values: np.ndarray
    """The features of each state, (feature, state)."""
    spans: dict[int, slice]
    """For each variable, the columns of `values` that are its states."""

    @property
    def count(self) -> int:
        return self.values.shape[1]


class RecentCache(Generic[T]):
    """A thread-safe cache of the last few values computed. It is empty after pickling."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, T] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with _CACHE_LOCK:
            if (found := self._kept.get(key)) is None:
                found = make()
                self._kept = dict([*self._kept.items(), (key, found)][-_MAX_CACHE_ENTRIES:])
            return found

    def __getstate__(self) -> dict[str, object]:
        return {"_kept": {}}


class FastEstimator(ABC):
    """The part of a model between features and margins: its trees, coefficients or network."""

    name: str

    @abstractmethod
    def run(
        self, x: np.ndarray, z: np.ndarray, variable: np.ndarray, n_variables: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the margins, (output, row), and each variable's effect on them, (variable, output, row).

        `x` and `z` are the features and their replacements, both (feature, row). `variable` gives each
        feature's variable, or -1 if it is not replaced. An effect is the margin minus the margin with only
        that variable's features taken from `z`.
        """

    def run_with_states(
        self,
        x: np.ndarray,
        z: np.ndarray,
        variable: np.ndarray,
        n_variables: int,
        states: StateFeatures | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like `run`, with the effect of each state appended after those of the variables."""
        margins, effects = self.run(x, z, variable, n_variables)
        if states:
            effects = np.concatenate([effects, np.zeros((states.count, *margins.shape))])
            self._fill_state_effects(x, variable, states, effects[n_variables:])
        return margins, effects

    def _fill_state_effects(
        self, x: np.ndarray, variable: np.ndarray, states: StateFeatures, out: np.ndarray
    ) -> None:
        """Write each state's effects into `out`, (state, output, row), which starts as zeros.

        This default calls `run` for the first state of every variable, then for the second, and so on.
        """
        z = x.copy()
        for turn in states_in_turn(states.spans):
            place = np.full(len(x), -1)
            for k, (v, state) in enumerate(turn.items()):
                z[variable == v], place[variable == v] = states.values[variable == v, state, None], k
            out[list(turn.values())] = self.run(x, z, place, len(turn))[1]

    def for_batch(self, x: np.ndarray) -> FastEstimator:
        """Return an equivalent estimator that may reuse work across several runs on the features `x`."""
        return self

    def margins(self, x: np.ndarray) -> np.ndarray:
        return self.run(x, x, np.full(len(x), -1), 0)[0]

    def largest_term(self, x: np.ndarray) -> float:
        """Return a bound on the terms that add up to a margin, or 0 if they cannot dwarf the margin.

        Large terms that cancel cause rounding errors, which the check of a shortcut has to allow for.
        """
        return 0.0


class Shortcut(Scorer):
    """A scorer made of a preprocessor, an estimator and an inverse link."""

    thread_safe = takes_states = True
    # Small enough to stay in the CPU cache, and large enough that threads seldom wait for the GIL.
    max_batch_values = 1_000_000

    def __init__(
        self, preprocessor: Preprocessor, estimator: FastEstimator, link: InverseLink, layout: Layout
    ) -> None:
        self.preprocessor, self.estimator, self.link, self.layout = preprocessor, estimator, link, layout
        self.name, self.width = estimator.name, len(preprocessor.source)
        self._states = RecentCache[StateFeatures]()

    def state_features(self, states: States, rows: Rows) -> StateFeatures:
        """Preprocess the states, once for all batches. `rows` only supplies the `extra` columns."""

        def preprocess() -> StateFeatures:
            extra = rows.extra.iloc[np.zeros(states.values.shape[1], int)]
            return StateFeatures(self.preprocessor(states.values, extra), states.spans)

        return self._states.get(states, preprocess)

    def on(self, rows: Rows) -> BatchScorer:
        return _ShortcutBatch(self, rows)


class _ShortcutBatch(BatchScorer):
    """A shortcut bound to one batch, whose own features are computed once."""

    takes_states = True

    def __init__(self, shortcut: Shortcut, rows: Rows) -> None:
        self._shortcut, self.rows = shortcut, rows
        self._features = shortcut.preprocessor(rows.x, rows.extra)
        self._estimator = shortcut.estimator.for_batch(self._features)
        self._predicted: np.ndarray | None = None

    @property
    def predicted(self) -> np.ndarray:
        if self._predicted is None:
            margins = self._estimator.margins(self._features)
            self._predicted = check_finite(self._shortcut.link(margins))
        return self._predicted

    def score(self, perturbation: Perturbation) -> np.ndarray:
        preprocessor, link = self._shortcut.preprocessor, self._shortcut.link
        variable = np.full(len(perturbation.z), -1)
        for place, block in enumerate(perturbation.blocks.values()):
            variable[block] = place
        try:
            replaced = preprocessor(perturbation.z, perturbation.extra(self.rows.extra))
        except ValueError:
            self._raise_for_failing_variable(perturbation)
            raise
        states = (
            self._shortcut.state_features(perturbation.states, self.rows) if perturbation.states else None
        )
        margins, effects = self._estimator.run_with_states(
            self._features, replaced, variable[preprocessor.source], len(perturbation.blocks), states
        )
        self._predicted = check_finite(link(margins))
        if link is not identity:
            replaced = link(np.subtract(margins, effects, out=effects))
            effects = np.subtract(self._predicted, replaced, out=replaced)
        return checked_effects(effects, perturbation, self.rows, self._shortcut.layout)

    def _raise_for_failing_variable(self, perturbation: Perturbation) -> None:
        """Preprocess each variable's replacement alone, and raise an error naming the first to fail."""
        for block in perturbation.blocks.values():
            alone = self.rows.x.copy()
            alone[block] = perturbation.z[block]
            try:
                self._shortcut.preprocessor(alone, perturbation.extra(self.rows.extra, block))
            except ValueError as error:
                cause = first_line(error).rstrip(".")
                raise self._shortcut.layout.replacement_error(
                    block, perturbation.z, self.rows.x, cause
                ) from error


def checked_effects(
    effects: np.ndarray, perturbation: Perturbation, rows: Rows, layout: Layout
) -> np.ndarray:
    """Return the effects if they are all finite. Otherwise raise an error that names the variable."""
    if np.isfinite(effects).all():
        return effects
    variables = [*perturbation.blocks, *(perturbation.states.variables if perturbation.states else ())]
    block = perturbation.blocks[variables[np.isfinite(effects).all(axis=(1, 2)).argmin()]]
    raise layout.replacement_error(block, perturbation.z, rows.x, NOT_FINITE)
