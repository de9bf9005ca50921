"""The interface between what replaces a variable and what scores the replacement."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows


@dataclass(frozen=True)
class Perturbation:
    """Replacement values for several variables, to be put in one variable at a time."""

    z: np.ndarray
    """Shaped like `Rows.x`. Only the inputs in `blocks` are read."""
    blocks: dict[int, np.ndarray]
    """The inputs of each variable that takes part, by the variable's number."""
    shares: dict[int, np.ndarray] = field(default_factory=dict)
    """For a variable that is a mixture over several perturbations, this one's weight in each row."""


class BatchScorer(ABC):
    """The model at work on one batch. Each scorer in `scoring` has its own."""

    rows: Rows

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
    needs_keys = False
    """Whether it reads the rows' keys, which must then agree with the sample's."""
    thread_safe = True

    @abstractmethod
    def effects(self, scorer: BatchScorer, repeat: int) -> np.ndarray:
        """The batch's part of A, as (variable, output, row)."""


class Replacement(Method):
    """A method that puts other values in a variable's place: every one but omission."""

    def __init__(self, layout: Layout, blocks: list[np.ndarray]) -> None:
        self.layout = layout
        self.blocks = blocks
        self.n_variables = len(blocks)

    @abstractmethod
    def perturbations(self, rows: Rows, repeat: int) -> Iterator[Perturbation]:
        """The first holds every variable. Each is only good until the next one is asked for."""

    def effects(self, scorer: BatchScorer, repeat: int) -> np.ndarray:
        total = np.empty(0)
        for perturbation in self.perturbations(scorer.rows, repeat):
            effects = scorer.score(perturbation)
            for place, variable in enumerate(perturbation.blocks):
                if variable in perturbation.shares:
                    effects[place] *= perturbation.shares[variable]
            if total.size:
                total[list(perturbation.blocks)] += effects
            else:
                total = effects
        return total

    def as_the_model_takes(self, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A missing cell stays missing, and a float32 column holds float32 values whatever scores it."""
        with_gaps = np.flatnonzero(np.isnan(x.sum(axis=1)))
        z[with_gaps] = np.where(np.isnan(x[with_gaps]), np.nan, z[with_gaps])
        z[self.layout.singles] = z[self.layout.singles].astype(np.float32)
        return z
