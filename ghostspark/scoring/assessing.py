"""Measures how well a model predicts its target, with each variable and without it.

The driver calibrates the model on a sample of the rows that have a target, and again with each variable
replaced. Tasks in pass 2 then sum each row's losses under those calibrations, so no further pass is needed.
"""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ghostspark import limits
from ghostspark.errors import GhostsparkError
from ghostspark.models.offsets import Offset
from ghostspark.replacement.base import Effects, Method
from ghostspark.scoring.evaluator import Evaluator
from ghostspark.scoring.on_driver import DriverRows
from ghostspark.scoring.passes import BatchEffects, MethodKey, PredictedRows
from ghostspark.scoring.refit_terms import mean_refit_terms, refit_terms
from ghostspark.stats.assessing import Assessor, PerformanceSums, RefitEstimator
from ghostspark.stats.calibration import Calibration
from ghostspark.stats.labels import Labels
from ghostspark.stats.losses import Loss
from ghostspark.stats.merging import Collected, merge_fields
from ghostspark.stats.moments import Average
from ghostspark.stats.ranking import MAX_BINS, Ranking, ScoreHistogram, ScoreScale
from ghostspark.system.blame import is_model_rejection
from ghostspark.table.reading import numbers
from ghostspark.table.rows import Rows
from ghostspark.table.surveyed import SurveyedTable

Positions = slice | np.ndarray

# The model's own calibration is fitted on up to this many ordinary rows, which cost one prediction each.
_MAX_CALIBRATION_ROWS = 10_000
# Those of the variables cost a prediction for each variable, so they get fewer. An error in a calibration
# changes a loss only by its square, which is then about a thousandth.
_MAX_REFIT_ROWS = 3_000
# Which repeats of a row are sampled depends on the partitioning. So they are left out, unless fewer than this
# share of the table's rows are distinct: then the repeats say much of how the target is distributed.
_MIN_DISTINCT_SHARE = 0.8
# A segment with fewer sampled rows starts from the whole table's calibration.
_MIN_SEGMENT_ROWS = 30
# All the histograms of a task have about this many bins together, which take 32 MB, and each at least the
# second number.
_MAX_TOTAL_BINS, _MIN_BINS = 1_400_000, 512


@dataclass(frozen=True)
class TargetSums:
    """The summary of how well the model predicts the target in some rows."""

    performance: PerformanceSums
    scores: ScoreHistogram | None
    """For two classes, the histogram that gives the AUC."""

    merge = merge_fields


@dataclass(frozen=True)
class Assessment:
    """All that a task needs to judge the model, and its replacements, against the target."""

    loss: Loss
    offset: Offset | None
    assessor: Assessor
    scale: ScoreScale | None
    """The scale of the scores, if there are two classes."""
    by_segment: dict[int, Assessor] = field(default_factory=dict)
    estimators: dict[MethodKey, RefitEstimator] = field(default_factory=dict)
    """For the methods that need one, the estimator of a refit's loss."""
    bins: int = MAX_BINS
    """The size of each variable's histogram, under a loss that ranks."""

    @classmethod
    def fit(cls, loss: Loss, offset: Offset | None, predicted: np.ndarray, rows: Rows) -> Assessment:
        """Calibrate the model on sampled `rows`, for which it `predicted` (output, row), NaN if dropped."""
        usable = np.flatnonzero(rows.has_target & ~np.isnan(predicted).any(axis=0))
        predicted, labels = predicted[:, usable], _labels(rows, usable, loss, offset)
        if len(labels) and not loss.is_ranking:
            loss(predicted[None], labels.y)  # A loss that does not suit these rows says so here.
        fit = (
            Ranking.fit if loss.is_ranking else partial(Calibration.fit, link=offset.link if offset else None)
        )
        is_binary = loss.is_ranking or (loss.classes is not None and len(predicted) == 1)
        by_segment: dict[int, Assessor] = {}
        if rows.segment is not None:
            for segment in np.flatnonzero(np.bincount(rows.segment[usable]) >= _MIN_SEGMENT_ROWS).tolist():
                within = rows.segment[usable] == segment
                by_segment[segment] = fit(loss, predicted[:, within], labels.take(within))
        scale = ScoreScale.of(loss, predicted[0]) if is_binary else None
        return cls(loss, offset, fit(loss, predicted, labels), scale, by_segment)

    def labels(self, rows: Rows, chosen: Positions = slice(None)) -> Labels:
        """Return the labels of the `chosen` rows, which must all have a target."""
        return _labels(rows, chosen, self.loss, self.offset)

    def terms(
        self, estimator: RefitEstimator, predicted: np.ndarray, effects: Effects, rows: Rows
    ) -> np.ndarray:
        """Return the estimator's terms, (2, variable, row), with 0 for the rows that have no target."""
        if (labelled := rows.has_target).all():
            return refit_terms(estimator, predicted, self._bounded(predicted, effects), self.labels(rows))
        terms, chosen = np.zeros((2, len(effects.values), len(rows))), np.flatnonzero(labelled)
        if len(chosen):
            terms[..., chosen] = self.terms(
                estimator, predicted[:, chosen], effects.take(chosen), rows.take(chosen)
            )
        return terms

    def mean_terms(
        self,
        estimator: RefitEstimator,
        batch: PredictedRows,
        predicted: np.ndarray,
        effects: Effects,
        chosen: Positions,
    ) -> tuple[Average | None, Average | None]:
        """Return the means of the estimator's two terms over the `chosen` rows, which have a target."""
        if not len(labels := self.labels(batch.rows, chosen)):
            return None, None
        given = estimator, predicted[:, chosen], self._bounded(predicted, effects)[..., chosen], labels
        if batch.rows.cluster is None:
            return mean_refit_terms(*given)
        rise, slope = refit_terms(*given)
        return batch.average_of_chosen(rise, chosen), batch.average_of_chosen(slope, chosen, by_cluster=False)

    def _bounded(self, predicted: np.ndarray, effects: Effects) -> np.ndarray:
        """Return the effects that lead to the assessor's `replaced` predictions, which it keeps in range."""
        if not (effects.extremes or self.loss.is_ranking):
            return effects.values
        return predicted - self.assessor.replaced(predicted, effects.values, effects.extremes)

    def target_sums(
        self, batch: PredictedRows, chosen: Positions = slice(None), segment: int | None = None
    ) -> TargetSums | None:
        """Summarise the performance on the `chosen` rows, which have a target, or return None if none is."""
        if not len(labels := self.labels(batch.rows, chosen)):
            return None
        predicted = batch.predicted()[:, chosen]
        assessor = self.assessor if segment is None else self.by_segment.get(segment, self.assessor)
        return TargetSums(
            assessor.sums(predicted, labels, partial(batch.average_of_chosen, chosen=chosen)),
            ScoreHistogram.of(self.scale(predicted[0]), labels) if self.scale else None,
        )

    def refit_estimators(
        self,
        methods: Mapping[MethodKey, Method],
        rows: DriverRows,
        max_row_loss: float = np.inf,
        skipped: Container[MethodKey] = (),
    ) -> dict[MethodKey, RefitEstimator]:
        """Score the methods on a sample, and fit each one's estimator of a refit's loss.

        Rows in which the model's loss is above `max_row_loss` are left out, and so are the `skipped` methods.
        """

        def collect(batch: BatchEffects) -> Collected[tuple[Rows, np.ndarray, dict[MethodKey, np.ndarray]]]:
            scored = {key: batch.by_method(key, 0, self.needs_extremes) for key in methods}
            predicted = batch.predicted()
            replaced = {k: self.assessor.replaced(predicted, e.values, e.extremes) for k, e in scored.items()}
            return Collected([(batch.rows, predicted, replaced)])

        if (collected := rows.fold(methods, collect)) is None:
            return self.unfitted_estimators(methods)
        batches, predictions, replacements = zip(*collected.items)
        joined, predicted = Rows.joined(batches), np.hstack(predictions)
        usable = joined.has_target
        if np.isfinite(max_row_loss) and joined.y is not None:
            usable &= ~(self.loss(predicted[None], joined.y)[0] > max_row_loss)
        labels = self.labels(joined, usable)
        return {
            key: self.assessor.refit_estimator(
                predicted[:, usable], np.concatenate([r[key] for r in replacements], 2)[..., usable], labels
            )
            for key in methods
            if key not in skipped
        }

    def unfitted_estimators(self, methods: Mapping[MethodKey, Method]) -> dict[MethodKey, RefitEstimator]:
        """Return estimators that were fitted to no rows, and so use the model's own calibration."""
        no_rows = np.empty((1, 0))
        return {
            key: self.assessor.refit_estimator(no_rows, np.empty((m.n_variables, 1, 0)), Labels(no_rows))
            for key, m in methods.items()
        }

    @property
    def needs_extremes(self) -> bool:
        """Whether each row's range of effects over a mixture's levels is needed, to keep it in range."""
        return self.loss.needs_extremes or self.assessor.needs_extremes


def assess(
    evaluator: Evaluator, loss: Loss, methods: Mapping[MethodKey, Method], with_refits: bool
) -> Assessment:
    """Fit all that pass 2 needs to judge the model and these methods, on the table's sample.

    Without `with_refits` no method is scored here, which suits a caller that does not read `refit_loss`.
    """
    table = evaluator.table
    rows = _labelled_sample(table, _MAX_CALIBRATION_ROWS)
    predicted = evaluator.scorer.predict(rows) if len(rows) else np.empty((evaluator.n_outputs, 0))
    assessment = Assessment.fit(loss, evaluator.offset, predicted, rows)
    # Only a ghost stands for a refit. Under a loss that ranks, every method needs one for its errors.
    wanted = {key: method for key, method in methods.items() if key == "ghost" or loss.is_ranking}
    estimators = assessment.unfitted_estimators(wanted)
    if with_refits and wanted and len(rows := _labelled_sample(table, _MAX_REFIT_ROWS)):
        try:
            estimators = assessment.refit_estimators(wanted, evaluator.on_driver(rows))
        except Exception as error:
            # The pass meets the same refusal, and its message names the variable.
            if not is_model_rejection(error):
                raise
    histograms = sum(m.n_variables + 1 for m in methods.values()) * (len(table.layout.segments) + 1)
    return replace(
        assessment,
        estimators=estimators,
        bins=int(np.clip(_MAX_TOTAL_BINS // histograms, _MIN_BINS, MAX_BINS)),
    )


def _labelled_sample(table: SurveyedTable, size: float) -> Rows:
    """Return about `size` ordinary rows that have a target, and those with rare values, weighted back."""
    available = limits.small_sample_rows(len(table.layout.columns))
    sample, survey = table.sample(available), table.survey
    is_whole_table = sample.sampling.fraction >= 1 and survey.rows <= min(size, available)
    has_few_repeats = survey.distinct_rows.count >= _MIN_DISTINCT_SHARE * survey.rows
    if has_few_repeats and not (is_whole_table or sample.sampling.salt_all):
        sample = sample.without_repeats()
    share = sample.uniform.has_target.mean() if len(sample.uniform) else 0
    rows = sample.weighted(min(size, available) / share if share else np.inf)
    return rows.take(rows.has_target)


def _labels(rows: Rows, chosen: Positions, loss: Loss, offset: Offset | None) -> Labels:
    assert rows.y is not None
    offsets = offset.margins(numbers(rows.extra[offset.column])) if offset else None
    labels = Labels(rows.y, rows.weight, offsets).take(chosen)
    if loss.is_ranking and loss.classes is None and not np.isin(labels.y, (0, 1)).all():
        raise GhostsparkError(
            f"loss={loss.name!r} needs a classifier, or a score and a target of 0 and 1. Recode the target, "
            "or use 'squared' or 'absolute'."
        )
    return labels
