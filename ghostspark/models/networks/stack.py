"""Builds the description of a plain stack of dense layers, from a network's operations in their order.

All that is affine between two activations folds into one layer: scaling, batch normalisation and the dense
layer itself. Each library's folder reads its own operations, and calls the methods here.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ghostspark.models.description import Activation, Layers, NoShortcut


class DenseStack:
    """The layers so far. Those since the last activation are `matrix` (or else `scale`) and `bias`."""

    def __init__(self, width: int) -> None:
        self._weights: list[np.ndarray] = []
        self._biases: list[np.ndarray] = []
        self._activations: list[Activation] = []
        self._last_step: str | None = None
        self._start_layer(width)

    def _start_layer(self, width: int) -> None:
        self._matrix: np.ndarray | None = None
        self._scale, self._bias = np.ones(width), np.zeros(width)

    @property
    def width(self) -> int:
        return len(self._bias)

    def dense(self, weights: ArrayLike) -> None:
        """Multiply by a matrix of shape (the units before, the units after)."""
        self._check_open()
        if (matrix := np.asarray(weights, float).T).shape[1:] != (self.width,):
            raise not_a_stack("a product of another shape")
        self._matrix = matrix * self._scale if self._matrix is None else matrix @ self._matrix
        self._bias = matrix @ self._bias

    def affine(self, scale: ArrayLike = 1.0, shift: ArrayLike = 0.0) -> None:
        """Multiply each unit by its `scale`, and add its `shift`."""
        self._check_open()
        factor, addend = (np.asarray(values, float).ravel() for values in (scale, shift))
        if not {len(factor), len(addend)} <= {1, self.width}:
            raise not_a_stack("a sum or product of another shape")
        if self._matrix is None:
            self._scale = self._scale * factor
        else:
            self._matrix = self._matrix * factor[:, None]
        self._bias = self._bias * factor + addend

    def arithmetic(self, operation: str, constant: np.ndarray, is_first: bool) -> None:
        """Apply "add", "sub", "mul" or "div" with a constant, which `is_first` if it is the left operand."""
        if operation == "add":
            self.affine(shift=constant)
        elif operation == "sub":
            self.affine(-1.0, constant) if is_first else self.affine(shift=-constant)
        elif operation == "mul":
            self.affine(constant)
        elif is_first:
            raise not_a_stack("a division by its units")
        else:
            self.affine(1 / constant)

    def normalise(
        self, mean: np.ndarray, variance: np.ndarray, epsilon: float, scale: ArrayLike, shift: ArrayLike
    ) -> None:
        """Apply batch normalisation, with the statistics from training."""
        self.affine(shift=-mean)
        self.affine(np.asarray(scale) / np.sqrt(variance + epsilon), shift)

    def activate(self, name: str, negative_slope: float = 0.0) -> None:
        self._check_open()
        self._weights.append(self._layer())
        self._biases.append(self._bias)
        self._activations.append(Activation(name, negative_slope))
        self._start_layer(self.width)

    def end_with(self, step: str) -> None:
        """Note a last step, "softmax", "log_softmax" or "exp". `scoring` finds it again as the link."""
        self._check_open()
        self._last_step = step

    def layers(self, has_two_classes: bool, gives_logits: bool, single_precision: bool) -> Layers:
        """Return the description. The two scores of two classes become one, their difference."""
        if self._last_step == "log_softmax" and not gives_logits:
            raise not_a_stack("log_softmax")
        weights, bias = self._layer(), self._bias
        if has_two_classes and len(bias) == 2:
            is_softmax = gives_logits or self._last_step == "softmax"
            weights, bias = weights[1:] - is_softmax * weights[:1], bias[1:] - is_softmax * bias[:1]
        return Layers([*self._weights, weights], [*self._biases, bias], self._activations, single_precision)

    def _layer(self) -> np.ndarray:
        return np.diag(self._scale) if self._matrix is None else np.ascontiguousarray(self._matrix)

    def _check_open(self) -> None:
        if self._last_step:
            raise not_a_stack(f"layers after its {self._last_step}")


def not_a_stack(what: str) -> NoShortcut:
    return NoShortcut(f"the network is not a plain stack of dense layers: it has {what}")
