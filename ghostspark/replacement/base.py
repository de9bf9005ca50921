"""The interface between the methods that replace variables and the scorers that evaluate the model.

A `Method` is prepared on the driver and shipped to the tasks of pass 2. There it turns each batch into
effects: the model's prediction minus its prediction with one variable replaced. A variable that has no single
replacement value, such as a category, takes several values in turn, and its effect is their weighted mean,
which is called a mixture.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows

MAX_STATES = 64
"""The most entries that one variable may have in `States`. A kernel holds a set of them in 64 bits."""


@dataclass(frozen=True, eq=False)
class States:
    """Replacement values that are the same in every row, such as a category's levels. Each is one state."""

    values: np.ndarray
    """(input, state). The inputs outside the state's own variable are filled in from a real row."""
    spans: dict[int, slice]
    """For each variable, by its number, the columns of `values` that are its states."""

    @cached_property
    def variables(self) -> list[int]:
        """The number of the variable that each state belongs to."""
        return [v for v, span in self.spans.items() for _ in range(span.start, span.stop)]


def states_in_turn(spans: dict[int, slice]) -> Iterator[dict[int, int]]:
    """Yield {variable: state} for every variable's first state, then for the second states, and so on."""
    for turn in range(max((span.stop - span.start for span in spans.values()), default=0)):
        yield {v: span.start + turn for v, span in spans.items() if span.start + turn < span.stop}


@dataclass(frozen=True)
class Perturbation:
    """Replacement values for several variables, to be put in one variable at a time."""

    z: np.ndarray
    """The replacement values, (input, row) like `Rows.x`. Only the inputs in `blocks` are read."""
    blocks: dict[int, np.ndarray]
    """The inputs of each variable that takes part, by the variable's number."""
    shares: dict[int, np.ndarray] = field(default_factory=dict)
    """For a variable whose effect is a mixture over several perturbations: this one's weight in each row."""
    residuals: np.ndarray | None = None
    """Each numeric input minus its ghost, if ghosts are point predictions. Only a batch's first is read."""
    carried: dict[int, pd.Series] = field(default_factory=dict)
    """The replacement texts or times themselves, for each input that `z` holds only numeric codes for."""
    states: States | None = None
    """Further values for the mixtures, which a shortcut scores at once. Only a batch's first has them."""
    state_shares: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """(state, row): the weight of each of `states` in its variable's mixture."""

    def in_turns(self) -> Iterator[Perturbation]:
        """Yield this perturbation without `states`, then the states as ordinary perturbations."""
        yield replace(self, states=None)
        if self.states:
            z = self.z.copy()
            for turn in states_in_turn(self.states.spans):
                for v, state in turn.items():
                    z[self.blocks[v]] = self.states.values[self.blocks[v], state, None]
                shares = {v: self.state_shares[state] for v, state in turn.items()}
                yield Perturbation(z, {v: self.blocks[v] for v in turn}, shares, self.residuals)

    def applied(self, rows: Rows, block: np.ndarray, chosen: np.ndarray) -> Rows:
        """Return a copy of the `chosen` rows, with the inputs in `block` replaced."""
        copy = replace(rows, extra=self.extra(rows.extra, block)).take(chosen)
        copy.x[block] = self.z[np.ix_(block, chosen)]
        return copy

    def extra(self, own: pd.DataFrame, block: np.ndarray | None = None) -> pd.DataFrame:
        """Return `own`, a `Rows.extra`, with the texts and times of `block` replaced, or else all of them."""
        chosen = [values for j, values in self.carried.items() if block is None or j in block]
        return own.assign(**{str(values.name): values.array for values in chosen}) if chosen else own


@dataclass(frozen=True)
class Effects:
    """The effects of one batch, which are its rows of the matrix A."""

    values: np.ndarray
    """(variable, output, row): the prediction minus the prediction with the variable replaced."""
    extremes: tuple[np.ndarray, np.ndarray] | None = None
    """The minimum and maximum of 0 and the effects that each mixture averages, shaped like `values`.

    It is None unless it was asked for and some variable is a mixture.
    """
    residuals: np.ndarray | None = None
    """(numeric input, row): each value minus its ghost, if ghosts are point predictions."""
    baseline: np.ndarray | None = None
    """(output, row): the predictions that the effects are measured from. None means the model's own."""
    draws: np.ndarray | None = None
    """(draw, variable, output, row), if `values` is the plain mean of independent random draws."""

    def squares(self) -> np.ndarray:
        """Return the squared effects. With `draws`, their noise is taken out, so one may be negative."""
        if self.draws is None:
            return self.values**2
        count = len(self.draws)
        return (count * self.values**2 - (self.draws**2).mean(axis=0)) / (count - 1)

    def take(self, rows: np.ndarray) -> Effects:
        def part(values: np.ndarray | None) -> Any:
            return None if values is None else values[..., rows]

        extremes = (part(self.extremes[0]), part(self.extremes[1])) if self.extremes else None
        return Effects(part(self.values), extremes, *map(part, (self.residuals, self.baseline, self.draws)))


class BatchScorer(ABC):
    """Evaluates the model on one batch of rows. Each scorer in `scoring` has its own subclass."""

    rows: Rows
    takes_states = False
    """Whether `score` handles a perturbation's `states`. It returns their effects after the variables'."""

    @property
    @abstractmethod
    def predicted(self) -> np.ndarray:
        """The model's predictions for the unchanged rows, (output, row)."""

    @abstractmethod
    def score(self, perturbation: Perturbation) -> np.ndarray:
        """Return the effects of the variables in `perturbation.blocks`, as (variable, output, row)."""


class Method(ABC):
    """A way to compute every variable's effects on a batch."""

    n_variables: int
    repeats = 1
    """How many independent random repeats V is averaged over."""
    width = 0
    """How many numbers the method holds for each row, if more than the inputs. It limits the batch size."""
    min_batch_rows = 0
    """The size of batch that its overhead calls for, if the memory allows."""
    n_states = 0
    """How many `States` it may ask a scorer for at once, beyond one effect for each variable."""
    needs_keys = False
    """Whether it reads the rows' random keys, which must then agree with the sample's."""
    thread_safe = True

    @abstractmethod
    def effects(self, scorer: BatchScorer, repeat: int, with_extremes: bool) -> Effects:
        """Return the effects on the scorer's batch. `repeat` selects the random draws."""


class Replacement(Method):
    """A method that puts other values in a variable's place: every one but omission."""

    copies = 0
    """How many perturbed copies of a row it makes, beyond one for each variable."""
    turns = 1
    """How many perturbations it yields for each batch."""
    has_residuals = False
    """Whether its first perturbation has `residuals`."""
    turns_are_draws = False
    """Whether its perturbations are independent random draws, whose noise the caller must correct for."""

    def __init__(self, layout: Layout, blocks: list[np.ndarray]) -> None:
        self.layout = layout
        self.blocks = blocks
        self.n_variables = len(blocks)
        self.bias = np.zeros((2, len(blocks)))
        """(2, variable): by what fraction ghosts from a sample may make a relevance too high, and too low."""

    @abstractmethod
    def perturbations(self, rows: Rows, repeat: int) -> Iterator[Perturbation]:
        """Yield the perturbations of a batch, the first of which covers every variable.

        They may share arrays, so each is valid only until the next is requested.
        """

    def in_turns(self, rows: Rows, repeat: int) -> Iterator[Perturbation]:
        """Yield the perturbations with their `states` expanded, for a scorer that does not take states."""
        return (turn for perturbation in self.perturbations(rows, repeat) for turn in perturbation.in_turns())

    def effects(self, scorer: BatchScorer, repeat: int, with_extremes: bool) -> Effects:
        mixture = Mixture(with_extremes, self.turns_are_draws)
        perturbations = self.perturbations if scorer.takes_states else self.in_turns
        for turn, perturbation in enumerate(perturbations(scorer.rows, repeat)):
            effects, of_states = np.split(scorer.score(perturbation), [len(perturbation.blocks)])
            mixture.add(
                list(perturbation.blocks), effects, list(map(perturbation.shares.get, perturbation.blocks))
            )
            if perturbation.states:
                mixture.add(perturbation.states.variables, of_states, list(perturbation.state_shares))
            if not turn:
                residuals = perturbation.residuals
        return replace(mixture.effects(), residuals=residuals)


class Mixture:
    """Accumulates each variable's weighted sum of effects over the values that it takes in turn."""

    def __init__(self, with_extremes: bool, with_draws: bool) -> None:
        self._with_extremes, self._draws = with_extremes, list[np.ndarray]() if with_draws else None
        self._total: np.ndarray | None = None
        self._extremes: tuple[np.ndarray, np.ndarray] | None = None

    def add(self, variables: Sequence[int], effects: np.ndarray, shares: Sequence[np.ndarray | None]) -> None:
        """Add one perturbation's `effects`, (variable, output, row), which are overwritten.

        `shares` are the variables' weights in each row; None means 1. The first call must cover every
        variable.
        """
        if self._total is None and self._with_extremes and any(share is not None for share in shares):
            self._extremes = np.zeros_like(effects), np.zeros_like(effects)
        for v, effect, share in zip(variables, effects, shares):
            if self._extremes:
                lowest, highest = self._extremes
                mixed_in = effect if share is None else effect * (share != 0)
                np.minimum(lowest[v], mixed_in, out=lowest[v])
                np.maximum(highest[v], mixed_in, out=highest[v])
            if share is not None:
                effect *= share
            if self._total is not None:
                self._total[v] += effect
        if self._draws is not None:
            self._draws.append(effects.copy())
        if self._total is None:
            self._total = effects

    def effects(self) -> Effects:
        assert self._total is not None
        draws = len(self._draws) * np.array(self._draws) if self._draws else None
        return Effects(self._total, self._extremes, draws=draws)


class ReplacementWrapper(Replacement):
    """The base of a replacement that alters the perturbations of `inner`, and shares its settings."""

    def __init__(self, inner: Replacement) -> None:
        super().__init__(inner.layout, inner.blocks)
        self.inner, self.repeats, self.width, self.copies = inner, inner.repeats, inner.width, inner.copies
        self.needs_keys, self.thread_safe = inner.needs_keys, inner.thread_safe
        self.has_residuals, self.n_states, self.turns = inner.has_residuals, inner.n_states, inner.turns
        self.turns_are_draws, self.bias = inner.turns_are_draws, inner.bias
        self.min_batch_rows = inner.min_batch_rows
