"""Defines a model's description: its structure, in a form that does not depend on its library.

Preprocessing steps turn the inputs into features, and a linear model, a neural network or a tree ensemble
turns those into margins. `scoring` builds its shortcuts from this. The link function from margins to
predictions is not described: `scoring` tries candidates until one reproduces the model's predictions.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd

from ghostspark.errors import DamagedModel
from ghostspark.models.trees import Tree

# The most features that preprocessing may add to the number of inputs. A shortcut holds them dense, so
# beyond this it costs more than `predict` does on sparse ones.
_MAX_ADDED_FEATURES = 1_000


class NoShortcut(Exception):
    """Raised when a model has to be scored by its own `predict`. The message gives the reason."""


class Input(Protocol):
    """What the survey (the first pass over the table) found in a column that the model reads."""

    @property
    def name(self) -> str: ...
    @property
    def is_categorical(self) -> bool: ...
    @property
    def levels(self) -> tuple[Hashable, ...] | None:
        """The levels of a categorical column. None if it is numeric, or has too many levels to list."""

    @property
    def has_missing(self) -> bool: ...


@dataclass(frozen=True)
class NoSteps:
    """The absence of preprocessing: the features are the inputs."""

    reads_category_codes: bool
    """Whether a pandas category is read as its code, not as its value."""


@dataclass(frozen=True)
class FrameSteps:
    """Preprocessing that the library itself runs, in which each feature depends on one input only."""

    transform: Callable[[pd.DataFrame], np.ndarray]
    """Turns a frame of inputs into the features, with shape (feature, row)."""
    source: np.ndarray
    """For each feature, the position of the input that it comes from."""


@dataclass(frozen=True)
class Feature:
    """One feature, computed by applying `operations` in turn to the input at position `source`.

    A numeric input arrives as its values, and a categorical one as positions in its levels.
    """

    source: int
    operations: tuple[Callable[[np.ndarray], np.ndarray], ...] = ()
    may_be_missing: bool = False

    def then(self, operation: Callable[..., np.ndarray], *constants: object) -> Feature:
        """Return this feature followed by one more step, `operation(*constants, values)`."""
        return replace(self, operations=(*self.operations, partial(operation, *constants)))

    def of(self, values: np.ndarray) -> np.ndarray:
        """Compute the feature from the values of its input."""
        for operation in self.operations:
            values = operation(values)
        return values


@dataclass(frozen=True)
class ArraySteps:
    """Preprocessing restated in NumPy, for a library that cannot run its own in a task."""

    features: Sequence[Feature]


@dataclass(frozen=True)
class Coefficients:
    """A linear model, whose margins are `coefficients @ features + intercept`."""

    coefficients: np.ndarray
    """The slopes, with shape (output, feature)."""
    intercept: np.ndarray
    single_precision: bool = False
    """Whether the library computes in float32, which bounds how closely it can be matched."""


@dataclass(frozen=True)
class Activation:
    """The function after a hidden layer: "relu", "tanh", "logistic" or "identity"."""

    name: str
    negative_slope: float = 0.0
    """The slope of a leaky "relu" below 0."""


@dataclass(frozen=True)
class Layers:
    """A fully connected neural network."""

    weights: Sequence[np.ndarray]
    """A matrix for each layer, with shape (its units, the units or features that feed it)."""
    biases: Sequence[np.ndarray]
    activations: Sequence[Activation]
    """One for each layer but the last."""
    single_precision: bool = False


@dataclass(frozen=True)
class Trees:
    """A tree ensemble, whose margins are `offset` plus the value of the leaf reached in each tree."""

    trees: Sequence[Tree]
    offset: np.ndarray
    missing_values: dict[int, float] = field(default_factory=dict)
    """For each feature that has one, by position, the number that the model treats as missing."""
    single_precision: bool = False

    def check(self, n_features: int) -> None:
        """Raise DamagedModel if a tree splits on a feature that is out of range."""
        for tree in self.trees:
            features = tree.feature[tree.left >= 0]
            if ((features < 0) | (features >= n_features)).any():
                raise DamagedModel("a tree splits on a feature that the model does not have")


Steps = NoSteps | FrameSteps | ArraySteps
FinalEstimator = Coefficients | Layers | Trees
"""The final estimator, which turns features into margins."""


@dataclass(frozen=True)
class Description:
    """A single model, as its preprocessing and its final estimator."""

    steps: Steps
    estimator: FinalEstimator
    doubt: str | None = None
    """A reason why the model may not predict as described, such as an overridden method. It rules out the
    shortcut.
    """


@dataclass(frozen=True)
class Member:
    """One of the models in a `Blend`."""

    described: Description | Blend
    answer: Callable[[pd.DataFrame], np.ndarray]
    """Computes the member's output (output, row) from a frame of inputs. Its link is inferred from this."""
    weight: float = 1.0


@dataclass(frozen=True)
class Blend:
    """A meta-estimator, such as a voting ensemble: a weighted sum of its members' outputs, then `then`."""

    members: Sequence[Member]
    then: Callable[[np.ndarray], np.ndarray] | None = None
    """An optional function of the sum, from (row, output) to the same. It may modify its argument."""


def check_expansion(n_features: int, n_inputs: int) -> None:
    """Raise NoShortcut if preprocessing makes too many features for a shortcut to pay off."""
    if n_features > n_inputs + _MAX_ADDED_FEATURES:
        raise NoShortcut(f"the pipeline expands the inputs to {n_features:,} features")
