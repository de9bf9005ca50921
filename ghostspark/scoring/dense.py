"""The estimators of the shortcuts for linear models and dense neural networks.

Both start with a matrix product. Replacing a variable changes only a few of its terms, so the product is
updated rather than recomputed. `FastEstimator` documents the methods and their array shapes.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from ghostspark.models.description import Coefficients, Layers
from ghostspark.scoring.shortcut import FastEstimator, StateFeatures

# Few enough that a network's activations stay in the CPU cache while each variable is replaced.
_ROWS_PER_CHUNK = 512


class Linear(FastEstimator):
    """A linear model, in which a variable's effect is its coefficients times (x - z)."""

    name = "linear"

    def __init__(self, slopes: Coefficients) -> None:
        self.coefficients, self.intercept = slopes.coefficients, slopes.intercept

    def run(
        self, x: np.ndarray, z: np.ndarray, variable: np.ndarray, n_variables: int
    ) -> tuple[np.ndarray, np.ndarray]:
        n_outputs, replaced = len(self.coefficients), np.flatnonzero(variable >= 0)
        # A sparse matrix with a row for each (variable, output), which holds that variable's coefficients.
        rows = (variable[replaced] * n_outputs + np.arange(n_outputs)[:, None]).ravel()
        entries = (self.coefficients[:, replaced].ravel(), (rows, np.tile(replaced, n_outputs)))
        effects = sparse.csr_matrix(entries, (n_variables * n_outputs, len(x))) @ (x - z)
        margins = self.coefficients @ x + self.intercept[:, None]
        return margins, effects.reshape(n_variables, n_outputs, x.shape[1])

    def _fill_state_effects(
        self, x: np.ndarray, variable: np.ndarray, states: StateFeatures, out: np.ndarray
    ) -> None:
        """Write into `out` the effect of each state: a fixed value, such as a level, put in every row."""
        for v, span in states.spans.items():
            features = np.flatnonzero(variable == v)
            slopes, values = self.coefficients[:, features], states.values[features, span]
            # Subtract the smallest state first, so that a large common value cancels without rounding.
            origin = values.min(axis=1, keepdims=True)
            out[span] = slopes @ (x[features] - origin) - (slopes @ (values - origin)).T[:, :, None]

    def largest_term(self, x: np.ndarray) -> float:
        return float((np.abs(self.coefficients) @ np.abs(x)).max())


class Network(FastEstimator):
    """A multilayer perceptron. Each variable updates the first layer, and the later layers are rerun."""

    name = "network"

    def __init__(self, layers: Layers) -> None:
        self.weights, self.biases, self.activations = layers.weights, layers.biases, layers.activations

    def run(
        self, x: np.ndarray, z: np.ndarray, variable: np.ndarray, n_variables: int
    ) -> tuple[np.ndarray, np.ndarray]:
        margins = np.empty((len(self.biases[-1]), x.shape[1]))
        effects = np.zeros((n_variables, *margins.shape))
        variables = [
            (v, features, self.weights[0][:, features])
            for v, features in _features_by_variable(variable, n_variables)
        ]
        for start in range(0, x.shape[1], _ROWS_PER_CHUNK):
            rows = slice(start, start + _ROWS_PER_CHUNK)
            first_layer = self.weights[0] @ x[:, rows] + self.biases[0][:, None]
            change, updated = z[:, rows] - x[:, rows], np.empty_like(first_layer)
            margins[:, rows] = self._later_layers(first_layer.copy())
            for v, features, weights in variables:
                np.dot(weights, change[features], out=updated)
                updated += first_layer
                effects[v, :, rows] = margins[:, rows] - self._later_layers(updated)
        return margins, effects

    def _later_layers(self, values: np.ndarray) -> np.ndarray:
        """Return the margins from the first layer's pre-activations, (unit, row), which are overwritten."""
        for activation, weights, bias in zip(self.activations, self.weights[1:], self.biases[1:]):
            if activation.name == "relu":
                slope = activation.negative_slope
                (np.maximum if slope <= 1 else np.minimum)(values, slope * values if slope else 0, out=values)
            elif activation.name != "identity":
                (np.tanh if activation.name == "tanh" else special.expit)(values, out=values)
            values = weights @ values
            values += bias[:, None]
        return values


def _features_by_variable(variable: np.ndarray, n_variables: int) -> list[tuple[int, np.ndarray]]:
    """Return (variable, positions of its features) for each variable that has any features."""
    return [(v, features) for v in range(n_variables) if len(features := np.flatnonzero(variable == v))]
