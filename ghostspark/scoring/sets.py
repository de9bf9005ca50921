"""Measures the joint relevance of the sets in the hierarchy, a tree that clusters related variables.

The driver estimates the sets on a sample, from the root down, within a budget. Disjoint sets are scored
together, as one "layer". `hierarchy.py` also has some sets scored in pass 2, and records them here.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from ghostspark import limits
from ghostspark.errors import first_line
from ghostspark.replacement.base import Method, Replacement
from ghostspark.replacement.factors import factor_columns
from ghostspark.replacement.fitter import Layer, VariableSet, pack_disjoint_sets
from ghostspark.scoring.evaluator import Evaluator
from ghostspark.scoring.on_driver import DriverRows
from ghostspark.scoring.passes import MethodKey
from ghostspark.scoring.sums import SumEffects, Sums
from ghostspark.stats import inference
from ghostspark.stats.association import Branch
from ghostspark.stats.set_tree import Node, link_nodes
from ghostspark.system.blame import is_model_rejection
from ghostspark.table.sampling import Sample

# The figure can show the whole tree of up to this many variables, so every set in it is split.
_MAX_VARIABLES_FOR_FULL_TREE = 30
# In a larger tree, a set whose relevance is below this share of the output's variance is not split further.
_MIN_SHARE_TO_SPLIT = 0.002
# This bounds the time on a wide table, at the cost of detail in the tree's lower levels.
_MAX_SETS = 150
# Where each column of a set needs its own fit, all sets together get this many fits for each variable. That
# bounds their time at a few times that of the variables' own ghosts.
_FITS_PER_VARIABLE = 3
# A narrow table would then get too few, so it gets at least one fit for each variable plus this many.
_MIN_EXTRA_FITS = 40
# The next three trade the precision of a layer for its time. A shortcut may process this many input values.
_VALUES_PER_LAYER = 1_500_000
# Without a shortcut, a layer may make this share of pass 2's predictions.
_PREDICTION_SHARE_PER_LAYER = 0.02
# On a small table that share is tiny, so it may always make this many.
_MIN_PREDICTIONS_PER_LAYER = 2_000
# On fewer rows, a mean of squares is too skewed for its interval to hold.
_MIN_ROWS_PER_LAYER = 400
# A few draws for each row must measure a set to within this share, or it is scored again with all the strata.
_MAX_ERROR_OF_FEW_DRAWS = 0.1


@dataclass(frozen=True)
class SetRelevance:
    """One set's joint relevance, with its standard error and that error's degrees of freedom."""

    mean: float
    error: float
    degrees_of_freedom: float
    bias: np.ndarray
    """The shares by which it may be too high and too low, because the ghosts come from a sample."""
    is_sampled: bool
    """Whether it was estimated on the sample, rather than scored on every row."""


class SetRelevances:
    """Collects the relevance of each set. A value from every row is never replaced by a sample's."""

    def __init__(self, evaluator: Evaluator, tree: Branch, predictions: float) -> None:
        """`predictions` is how many predictions pass 2 would make without a shortcut."""
        self._evaluator, self.tree, self._predictions = evaluator, tree, predictions
        self.measured: dict[VariableSet, SetRelevance] = {}
        self.refused: dict[VariableSet, str] = {}
        """The error message for each set whose ghosts could not be fitted or scored."""
        self.variance = np.nan
        """The variance of the model's output, once it has been measured."""
        self._too_noisy: set[VariableSet] = set()
        """The sets that rest on so few rows that a few draws for each row could not measure them."""
        self._fitted: dict[Layer, Replacement] = {}
        self._samples: dict[int, DriverRows] = {}

    def estimate(self, sample: Sample, row_share: float, with_singles: bool) -> None:
        """Estimate the tree's sets on the sample, level by level, discarding any earlier estimates.

        `row_share` scales the number of rows used. `with_singles` also scores each variable alone.
        """
        n_variables, level, self._samples = len(self.tree.members), [self.tree], {}
        sets_left, fits_left = _MAX_SETS, max(_FITS_PER_VARIABLE * n_variables, n_variables + _MIN_EXTRA_FITS)
        self.measured = {members: value for members, value in self.measured.items() if not value.is_sampled}
        if with_singles:
            self._score(tuple((v,) for v in range(n_variables)), sample, row_share)
        while level:
            chosen = []
            for branch in sorted((b for b in level if b.children), key=lambda b: -len(b.members)):
                if sets_left and (
                    len(branch.members) <= fits_left or not self._evaluator.ghosts.fits_each_column
                ):
                    chosen.append(branch.members)
                    sets_left, fits_left = sets_left - 1, fits_left - len(branch.members)
            # A set with levels is scored once for each level, so it can afford fewer rows. Scoring those
            # sets apart lets the others keep their rows.
            for has_levels in (False, True):
                self._score(
                    tuple(members for members in chosen if self._has_levels(members) == has_levels),
                    sample,
                    row_share,
                )
            level = [
                child for branch in level if self._is_worth_splitting(branch) for child in branch.children
            ]

    def replacements(self, sets: Iterable[VariableSet]) -> dict[MethodKey, Replacement]:
        """Arrange the sets in layers, and return each layer's ghosts, to be scored on every row."""
        cheaper = self._evaluator.ghosts.for_whole_table
        exact = {layer: self._replacement(layer) for layer in pack_disjoint_sets(sets)}
        return {
            layer: cheaper(layer, method) if self._too_noisy.isdisjoint(layer) else method
            for layer, method in exact.items()
        }

    def to_score_again(self) -> list[VariableSet]:
        """Return the sets that a pass measured too roughly, and that no later pass has measured."""
        waiting = self._too_noisy - self.refused.keys()
        return sorted(members for members in waiting if not self.is_on_every_row(members))

    def record(
        self, sums: Sums, methods: Mapping[MethodKey, Method], is_sampled: bool, as_counts: bool
    ) -> None:
        """Store the relevance of each set that `methods` scored. The "ghost" method gives single variables.

        `as_counts` says that the rows' weights are frequency weights.
        """
        if sums.outputs and (not is_sampled or np.isnan(self.variance)):
            self.variance = sums.outputs.total_variance
        singles = tuple((v,) for v in self.tree.members)
        for key, method in methods.items():
            layer = singles if key == "ghost" else key
            if isinstance(layer, tuple) and isinstance(method, Replacement) and (layer_sums := sums.of(key)):
                errors, degrees_of_freedom = layer_sums.relevance.standard_error_and_df(as_counts)
                for members, mean, error, bias in zip(
                    layer, layer_sums.relevance.mean, errors, method.bias.T
                ):
                    if method.turns_are_draws and not error <= _MAX_ERROR_OF_FEW_DRAWS * mean:
                        self._too_noisy.add(members)
                    elif not (is_sampled and self.is_on_every_row(members)):
                        self.measured[members] = SetRelevance(
                            mean, error, degrees_of_freedom, bias, is_sampled
                        )

    def nodes(self) -> list[Node[int]]:
        """Return the sets measured so far as trees of nodes, each with its 95 % interval."""
        sets = [members for members in _sets_in(self.tree) if members in self.measured]
        if not (values := [self.measured[members] for members in sets]):
            return []
        mean, error, freedom, is_sampled = np.array(
            [(value.mean, value.error, value.degrees_of_freedom, value.is_sampled) for value in values]
        ).T
        # A Bonferroni correction makes the intervals hold for all the sampled sets at once.
        widening = special.ndtri(1 - 0.025 / max(is_sampled.sum(), 1)) / special.ndtri(0.975)
        ends = inference.interval(mean, error * np.where(is_sampled, widening, 1), freedom)
        low, high = inference.widened(*ends, np.array([value.bias for value in values]).T)
        statistics = np.array([mean, low, high, mean / (self.variance or np.nan)]).T.tolist()
        return link_nodes(Node(members, *numbers) for members, numbers in zip(sets, statistics))

    def is_on_every_row(self, members: VariableSet) -> bool:
        return members in self.measured and not self.measured[members].is_sampled

    def mark_refused(self, sets: Iterable[VariableSet], error: Exception) -> None:
        """Record that `error` prevented scoring these sets, so that the rest of the result survives.

        A model may reject a set's ghosts with any exception. One that is ghostspark's own fault is raised.
        """
        if not is_model_rejection(error):
            raise error
        for members in sets:
            self.refused[members] = first_line(error.__cause__ or error).rstrip(".")
            self.measured.pop(members, None)

    def _score(self, sets: Layer, sample: Sample, row_share: float) -> None:
        """Score disjoint sets on the sample. On failure, bisect them to find the sets that fail."""
        layer = tuple(members for members in sets if members not in self.refused)
        if all(map(self.is_on_every_row, layer)):
            return
        try:
            methods: dict[MethodKey, Replacement] = {layer: self._replacement(layer)}
            size = self._affordable_rows(methods[layer], row_share)
            if size not in self._samples:
                self._samples[size] = self._evaluator.on_driver(sample.weighted(size))
            rows, roles = self._samples[size], self._evaluator.table.layout.roles
            sums = self._evaluator.evaluate(methods, SumEffects(with_outputs=True), rows)
        except Exception as error:
            self.mark_refused(layer if len(layer) == 1 else (), error)
            for half in (layer[: len(layer) // 2], layer[len(layer) // 2 :]) if len(layer) > 1 else ():
                self._score(half, sample, row_share)
        else:
            self.record(
                sums, methods, not rows.is_whole_table, rows.is_whole_table and roles.weights_are_counts
            )

    def _replacement(self, layer: Layer) -> Replacement:
        if layer not in self._fitted:
            self._fitted[layer] = self._evaluator.ghosts.replacement(layer)
        return self._fitted[layer]

    def _has_levels(self, members: VariableSet) -> bool:
        """Return whether the set's ghost averages over the levels of some discrete input."""
        layout = self._evaluator.ghosts.layout
        has_any = bool(factor_columns(layout.blocks_of([members])[0], layout))
        return has_any and self._evaluator.ghosts.mixes_levels

    def _is_worth_splitting(self, branch: Branch) -> bool:
        if len(self.tree.members) <= _MAX_VARIABLES_FOR_FULL_TREE or branch.members not in self.measured:
            return True
        return self.measured[branch.members].mean >= _MIN_SHARE_TO_SPLIT * self.variance

    def _affordable_rows(self, method: Replacement, row_share: float) -> int:
        """Return how many sample rows a layer can be scored on within the budget."""
        n_inputs = len(method.layout.columns)
        if self._evaluator.scorer.calls_model:
            predictions = max(_MIN_PREDICTIONS_PER_LAYER, _PREDICTION_SHARE_PER_LAYER * self._predictions)
            rows = predictions / (method.n_variables + method.copies)
        else:
            rows = _VALUES_PER_LAYER / (n_inputs * method.turns)
        return int(row_share * min(max(rows, _MIN_ROWS_PER_LAYER), limits.small_sample_rows(n_inputs)))


def _sets_in(branch: Branch) -> list[VariableSet]:
    """Return the branch's own set and every set below it."""
    return [branch.members, *(members for child in branch.children for members in _sets_in(child))]
