"""The interface between what replaces a variable and what scores the replacement."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows

MOST_STATES = 64
"""Of one variable in `States`. A kernel keeps a set of them in a word."""


@dataclass(frozen=True, eq=False)
class States:
    """Values for some variables that are the same in every row, such as a category's levels."""

    values: np.ndarray
    """(input, state). Beside its variable's inputs, each state has those of a real row."""
    spans: dict[int, slice]
    """The states of each variable, by the variable's number."""


def turns_of(spans: dict[int, slice]) -> Iterator[dict[int, int]]:
    """The first state of every variable, then the second of those that have one, and so on."""
    for turn in range(max((span.stop - span.start for span in spans.values()), default=0)):
        yield {v: span.start + turn for v, span in spans.items() if span.start + turn < span.stop}


@dataclass(frozen=True)
class Perturbation:
    """Replacement values for several variables, to be put in one variable at a time."""

    z: np.ndarray
    """Shaped like `Rows.x`. Only the inputs in `blocks` are read."""
    blocks: dict[int, np.ndarray]
    """The inputs of each variable that takes part, by the variable's number."""
    shares: dict[int, np.ndarray] = field(default_factory=dict)
    """For a variable that is a mixture over several perturbations, this one's weight in each row."""
    residuals: np.ndarray | None = None
    """From a method with point ghosts, in the first: each number less its ghost."""
    carried: dict[int, pd.Series] = field(default_factory=dict)
    """For an input that `z` only has tokens for, the values themselves."""
    states: States | None = None
    """In a method's first: further parts of the mixtures, which a shortcut can score all at once."""
    state_shares: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """(state, row)"""

    def in_turns(self) -> Iterator[Perturbation]:
        """The same, as perturbations that have no `states`."""
        yield replace(self, states=None)
        if self.states:
            z = self.z.copy()
            for turn in turns_of(self.states.spans):
                for v, state in turn.items():
                    z[self.blocks[v]] = self.states.values[self.blocks[v], state, None]
                shares = {v: self.state_shares[state] for v, state in turn.items()}
                yield Perturbation(z, {v: self.blocks[v] for v in turn}, shares, self.residuals)

    def applied(self, rows: Rows, block: np.ndarray, chosen: np.ndarray) -> Rows:
        """A copy of the `chosen` rows, with one variable's inputs replaced."""
        copy = replace(rows, extra=self.extra(rows.extra, block)).take(chosen)
        copy.x[block] = self.z[np.ix_(block, chosen)]
        return copy

    def extra(self, own: pd.DataFrame, block: np.ndarray | None = None) -> pd.DataFrame:
        """`Rows.extra`, with the replacements for one variable's inputs, or for all."""
        chosen = [values for j, values in self.carried.items() if block is None or j in block]
        return own.assign(**{str(values.name): values.array for values in chosen}) if chosen else own


@dataclass(frozen=True)
class Effects:
    """A batch's part of A."""

    values: np.ndarray
    """(variable, output, row)"""
    extremes: tuple[np.ndarray, np.ndarray] | None = None
    """If asked for, and some are mixtures: the least and the greatest of the effects that each mixes."""
    residuals: np.ndarray | None = None
    """As in `Perturbation`."""
    baseline: np.ndarray | None = None
    """The predictions that they start from, if those are not the model's."""


class BatchScorer(ABC):
    """The model at work on one batch. Each scorer in `scoring` has its own."""

    rows: Rows
    takes_states = False
    """Whether `score` takes a perturbation's `states`. Their effects then follow the variables'."""

    @property
    @abstractmethod
    def predicted(self) -> np.ndarray:
        """(output, row), for the rows as they are."""

    @abstractmethod
    def score(self, perturbation: Perturbation) -> np.ndarray:
        """The effects, (variable that takes part, output, row): the prediction less that when replaced."""


class Method(ABC):
    n_variables: int
    repeats = 1
    width = 0
    """How many numbers it holds for each row, if more than the inputs."""
    n_states = 0
    """How many effects it may ask for at once, beyond one for each variable."""
    needs_keys = False
    """Whether it reads the rows' keys, which must then agree with the sample's."""
    thread_safe = True

    @abstractmethod
    def effects(self, scorer: BatchScorer, repeat: int, with_extremes: bool) -> Effects: ...


class Replacement(Method):
    """A method that puts other values in a variable's place: every one but omission."""

    copies = 0
    """How many perturbed copies of a row it makes, beyond one for each variable."""
    turns = 1
    """How many perturbations it makes of a batch."""
    has_residuals = False
    """Whether its first perturbation carries them."""

    def __init__(self, layout: Layout, blocks: list[np.ndarray]) -> None:
        self.layout = layout
        self.blocks = blocks
        self.n_variables = len(blocks)

    @abstractmethod
    def perturbations(self, rows: Rows, repeat: int) -> Iterator[Perturbation]:
        """The first holds every variable. Each is only good until the next one is asked for."""

    def in_turns(self, rows: Rows, repeat: int) -> Iterator[Perturbation]:
        return (turn for whole in self.perturbations(rows, repeat) for turn in whole.in_turns())

    def effects(self, scorer: BatchScorer, repeat: int, with_extremes: bool) -> Effects:
        total, extremes, residuals = np.empty(0), None, None
        perturbations = self.perturbations if scorer.takes_states else self.in_turns
        for perturbation in perturbations(scorer.rows, repeat):
            effects, of_states = np.split(scorer.score(perturbation), [len(perturbation.blocks)])
            if with_extremes and perturbation.shares and not total.size:
                extremes = np.zeros_like(effects), np.zeros_like(effects)
            for place, variable in enumerate(perturbation.blocks):
                share = perturbation.shares.get(variable)
                if extremes:
                    _widen(extremes, variable, effects[None, place], None if share is None else share[None])
                if share is not None:
                    effects[place] *= share
            for variable, span in perturbation.states.spans.items() if perturbation.states else ():
                if extremes:
                    _widen(extremes, variable, of_states[span], perturbation.state_shares[span])
                for own, share in zip(of_states[span], perturbation.state_shares[span]):
                    effects[variable] += own * share
            if total.size:
                total[list(perturbation.blocks)] += effects
            else:
                total, residuals = effects, perturbation.residuals
        return Effects(total, extremes, residuals)


def _widen(
    extremes: tuple[np.ndarray, np.ndarray], variable: int, effects: np.ndarray, shares: np.ndarray | None
) -> None:
    """By those parts of a variable's mixture that have any weight."""
    mixed_in = effects if shares is None else effects * (shares != 0)[:, None]
    np.minimum(extremes[0][variable], mixed_in.min(axis=0), out=extremes[0][variable])
    np.maximum(extremes[1][variable], mixed_in.max(axis=0), out=extremes[1][variable])


class Amendment(Replacement):
    """Another replacement, whose perturbations it changes."""

    def __init__(self, inner: Replacement) -> None:
        super().__init__(inner.layout, inner.blocks)
        self.inner, self.repeats, self.width, self.copies = inner, inner.repeats, inner.width, inner.copies
        self.needs_keys, self.thread_safe = inner.needs_keys, inner.thread_safe
        self.has_residuals, self.n_states, self.turns = inner.has_residuals, inner.n_states, inner.turns
