"""Slopes and layers. Their first step is a matrix product, in which a replacement is a low-rank update."""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from ghostspark.models.description import Layers, Slopes
from ghostspark.scoring.shortcut import FastPredictor, StateFeatures

# Rows at a time, so that a network's layers stay in the cache across the variables.
_BLOCK = 512


class Linear(FastPredictor):
    name = "linear"

    def __init__(self, slopes: Slopes) -> None:
        self.coefficients, self.intercept = slopes.coefficients, slopes.intercept

    def run(
        self, x: np.ndarray, z: np.ndarray, variable: np.ndarray, n_variables: int
    ) -> tuple[np.ndarray, np.ndarray]:
        n_outputs, replaced = len(self.coefficients), np.flatnonzero(variable >= 0)
        rows = (variable[replaced] * n_outputs + np.arange(n_outputs)[:, None]).ravel()
        entries = (self.coefficients[:, replaced].ravel(), (rows, np.tile(replaced, n_outputs)))
        effects = sparse.csr_matrix(entries, (n_variables * n_outputs, len(x))) @ (x - z)
        margins = self.coefficients @ x + self.intercept[:, None]
        return margins, effects.reshape(n_variables, n_outputs, x.shape[1])

    def _in_states(self, x: np.ndarray, variable: np.ndarray, states: StateFeatures, out: np.ndarray) -> None:
        for v, span in states.spans.items():
            own = np.flatnonzero(variable == v)
            slopes, values = self.coefficients[:, own], states.values[own, span]
            # About the least of the states, so that a large value cancels before it is multiplied.
            origin = values.min(axis=1, keepdims=True)
            out[span] = slopes @ (x[own] - origin) - (slopes @ (values - origin)).T[:, :, None]

    def largest_term(self, x: np.ndarray) -> float:
        return float((np.abs(self.coefficients) @ np.abs(x)).max())


class Network(FastPredictor):
    name = "network"

    def __init__(self, layers: Layers) -> None:
        self.weights, self.biases, self.activation = layers.weights, layers.biases, layers.activation

    def run(
        self, x: np.ndarray, z: np.ndarray, variable: np.ndarray, n_variables: int
    ) -> tuple[np.ndarray, np.ndarray]:
        margins = np.empty((len(self.biases[-1]), x.shape[1]))
        effects = np.zeros((n_variables, *margins.shape))
        variables = [
            (v, features, self.weights[0][:, features]) for v, features in _members(variable, n_variables)
        ]
        for start in range(0, x.shape[1], _BLOCK):
            rows = slice(start, start + _BLOCK)
            first = self.weights[0] @ x[:, rows] + self.biases[0][:, None]
            change, updated = z[:, rows] - x[:, rows], np.empty_like(first)
            margins[:, rows] = self._finish(first.copy())
            for v, features, weights in variables:
                np.dot(weights, change[features], out=updated)
                updated += first
                effects[v, :, rows] = margins[:, rows] - self._finish(updated)
        return margins, effects

    def _finish(self, values: np.ndarray) -> np.ndarray:
        for weights, bias in zip(self.weights[1:], self.biases[1:]):
            if self.activation == "relu":
                np.maximum(values, 0, out=values)
            elif self.activation != "identity":
                (np.tanh if self.activation == "tanh" else special.expit)(values, out=values)
            values = weights @ values
            values += bias[:, None]
        return values


def _members(variable: np.ndarray, n_variables: int) -> list[tuple[int, np.ndarray]]:
    return [(v, features) for v in range(n_variables) if len(features := np.flatnonzero(variable == v))]
