"""Picks the fastest scorer that reproduces the model's own predictions. This runs on the driver.

A shortcut computes effects from the model's `Description`: its preprocessing steps and its trees,
coefficients or layers, in a form common to all libraries. It is used only if its predictions and effects
match the model's own on a sample of the table. Otherwise the model itself is called.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ghostspark import limits
from ghostspark.errors import first_line
from ghostspark.models.base import Model, TableModel
from ghostspark.models.description import (
    Blend,
    Coefficients,
    Description,
    FinalEstimator,
    Layers,
    NoShortcut,
    Trees,
)
from ghostspark.replacement.base import Perturbation
from ghostspark.scoring.base import Scorer
from ghostspark.scoring.blend import Blended, RowwiseLink
from ghostspark.scoring.dense import Linear, Network
from ghostspark.scoring.links import LINKS, InverseLink, identity
from ghostspark.scoring.predict import PredictScorer
from ghostspark.scoring.preprocessing import preprocessor_for
from ghostspark.scoring.shortcut import FastEstimator, Shortcut
from ghostspark.scoring.transform import TransformScorer
from ghostspark.scoring.trees import tree_estimator
from ghostspark.system.blame import is_model_rejection
from ghostspark.table.layout import Layout
from ghostspark.table.probes.rows import covering_rows
from ghostspark.table.rows import Rows
from ghostspark.table.surveyed import SurveyedTable

# Even a model that is costly to call is checked on a few rows.
_MIN_CHECK_ROWS = 4
# Comparing effects costs a prediction for each row and variable, so it is done on few rows.
_MAX_PERTURBED_ROWS = 64
# Tolerances for models that compute in float32 and float64, well above the rounding error of each.
_FLOAT32_RTOL = 2e-5
_FLOAT64_RTOL = 1e-9
# Large terms that cancel leave an error in proportion to their size. This share of the largest is allowed.
_FLOAT32_ROUNDING = 1e-6
_FLOAT64_ROUNDING = 1e-14
# A wrapper's final function, such as a steep calibration, magnifies its members' rounding errors. So its
# tolerance is this many times theirs. The members themselves are checked as strictly as any model.
_WRAPPER_TOLERANCE_FACTOR = 100
# Nested wrappers multiply that factor, which must not make the check meaningless.
_MAX_WRAPPER_RTOL = 1e-3
# An arbitrary fraction that is not round, so that interpolated values are unlike those in the table.
_INTERPOLATION_WEIGHT = 0.37
_MISMATCH_REASON = "it does not give the model's own predictions on the table's rows"


class Mismatch(NoShortcut):
    """Raised when this kind of model has a shortcut, but it cannot be trusted for this particular model."""


@dataclass(frozen=True)
class Choice:
    """The chosen scorer, with any warnings for the user."""

    scorer: Scorer
    reason: str | None = None
    """Why no shortcut is used, or None if one is."""
    warnings: tuple[str, ...] = ()


def scorer_without_shortcut(model: Model, layout: Layout) -> Scorer:
    """Return the scorer that calls the model itself, with no shortcut."""
    return TransformScorer(model, layout) if isinstance(model, TableModel) else PredictScorer(model, layout)


def choose_scorer(model: Model, table: SurveyedTable, asked: str) -> Choice:
    """Choose a verified shortcut if there is one, and otherwise the model's own scorer.

    `asked` is the user's `scorer` option. A shortcut that exists but fails gives a warning, not an error.
    """
    slow = scorer_without_shortcut(model, table.layout)
    if asked == "predict":
        return Choice(slow, "scorer='predict' was asked for")
    try:
        return Choice(_verified_shortcut(model, table, slow))
    except Mismatch as mismatch:
        reason = str(mismatch)
    except NoShortcut as absent:
        return Choice(slow, str(absent), (model.slow_warning,) if model.slow_warning else ())
    except Exception as error:
        # Descriptions are read from the libraries' internals, which a new version may change.
        reason = f"its internals are not as expected ({first_line(error)})"
        if not is_model_rejection(error):
            reason = f"of a fault in ghostspark ({first_line(error)})"
            warning = f"The exact shortcut failed because {reason}, so the model is scored by `{slow.name}`."
            return Choice(slow, f"the shortcut failed because {reason}", (warning,))
    warning = f"The exact shortcut is off for this model, because {reason}. It is scored by `{slow.name}`."
    return Choice(slow, reason, (warning,))


def _fast_estimator(described: FinalEstimator) -> FastEstimator:
    match described:
        case Trees():
            return tree_estimator(described)
        case Coefficients():
            return Linear(described)
        case Layers():
            return Network(described)


def _verified_shortcut(model: Model, table: SurveyedTable, slow: Scorer) -> Scorer:
    """Return a shortcut whose predictions and effects match `slow`, or raise `NoShortcut`.

    The description does not include the inverse link, so each known link is tried in turn.
    """
    layout = table.layout
    described = model.describe(layout.columns)
    max_values, real = model.probe_value_budget // len(layout.columns), table.random_rows
    check_rows = Rows.joined(
        [real, covering_rows(real, layout, table.survey, max(max_values // 2, _MIN_CHECK_ROWS))]
    )
    n_rows = int(np.clip(max_values // len(layout.variables), _MIN_CHECK_ROWS, _MAX_PERTURBED_ROWS))
    rows = check_rows.take(np.unique(np.linspace(0, len(check_rows) - 1, n_rows).astype(int)))
    search = _LinkSearch(layout, check_rows, len(real), rows)
    candidate = search.candidate(described)
    perturbation, expected = _probe_perturbation(rows, layout), slow.predict(check_rows)
    effects, size = slow.on(rows).score(perturbation), np.abs(expected).max()
    for shortcut in search.matching(candidate, expected):
        difference = np.abs(shortcut.on(rows).score(perturbation) - effects).max()
        # An effect is the difference of two predictions, so it gets twice their tolerance.
        if difference <= 2 * (candidate.rtol * max(size, np.abs(effects).max()) + candidate.atol):
            return shortcut
    raise Mismatch(_MISMATCH_REASON)


@dataclass(frozen=True)
class _Candidate:
    """A shortcut whose inverse link is not yet known."""

    with_link: Callable[[InverseLink], Scorer]
    """Builds the finished scorer from a link."""
    margins: np.ndarray
    """Its values before the link, (output, row), on the rows that it is checked on."""
    rtol: float
    atol: float
    """It matches the model if it is within `rtol` times the size of the predictions, plus `atol`."""


@dataclass(frozen=True)
class _LinkSearch:
    """Finds the inverse link under which a shortcut gives the model's predictions on some rows."""

    layout: Layout
    check_rows: Rows
    """Rows of the table, then synthetic rows that cover the levels, extremes and missing values."""
    n_real: int
    """How many of `check_rows` come from the table."""
    perturbed_rows: Rows
    """The few of `check_rows` on which effects are compared too."""

    def candidate(self, described: Description | Blend) -> _Candidate:
        """Build a shortcut from a description, with tolerances that suit the model's precision."""
        if isinstance(described, Blend):
            return self._blended(described)
        layout = self.layout
        estimator = _fast_estimator(described.estimator)
        preprocessor = preprocessor_for(described.steps, layout)
        if described.doubt:
            raise Mismatch(described.doubt)
        is_float32 = described.estimator.single_precision or len(layout.singles) > 0
        largest = estimator.largest_term(preprocessor(self.perturbed_rows.x, self.perturbed_rows.extra))
        parts = self.check_rows.split(limits.batch_rows(len(preprocessor.source)))
        return _Candidate(
            lambda link: Shortcut(preprocessor, estimator, link, layout),
            np.hstack([estimator.margins(preprocessor(part.x, part.extra)) for part in parts]),
            rtol=_FLOAT32_RTOL if is_float32 else _FLOAT64_RTOL,
            atol=(_FLOAT32_ROUNDING if is_float32 else _FLOAT64_ROUNDING) * largest,
        )

    def _blended(self, blend: Blend) -> _Candidate:
        """Build the shortcut for a wrapper of several models, after finding each member's own link."""
        frame, members = self.layout.frame(self.check_rows.x, self.check_rows.extra), []
        parts = [self.candidate(member.described) for member in blend.members]
        for member, part in zip(blend.members, parts):
            if (linked := next(self.matching(part, member.answer(frame)), None)) is None:
                raise Mismatch(_MISMATCH_REASON)
            members.append(linked)
        weights = [member.weight for member in blend.members]
        then = RowwiseLink(blend.then) if blend.then else identity
        blended = Blended(members, weights, then, self.layout)
        slack = _WRAPPER_TOLERANCE_FACTOR if blend.then else 1
        return _Candidate(
            lambda link: blended if link is identity else Blended([blended], [1.0], link, self.layout),
            blended.predict(self.check_rows),
            rtol=min(slack * max(part.rtol for part in parts), _MAX_WRAPPER_RTOL),
            atol=slack * max(part.atol for part in parts),
        )

    def matching(self, candidate: _Candidate, expected: np.ndarray) -> Iterator[Scorer]:
        """Yield the finished scorer for each link under which it predicts `expected` on `check_rows`."""
        # An extreme row must not loosen the check of the others.
        sizes = np.maximum(np.abs(expected).max(axis=0), np.abs(expected[:, : self.n_real]).max())
        tolerance = candidate.rtol * sizes + candidate.atol
        for link in LINKS:
            with np.errstate(all="ignore"):
                predicted = link(candidate.margins)
            if predicted.shape == expected.shape and (np.abs(predicted - expected) <= tolerance).all():
                yield candidate.with_link(link)


def _probe_perturbation(rows: Rows, layout: Layout) -> Perturbation:
    """Return replacement values on which to compare a shortcut's effects with the model's.

    Each row takes the previous row's values, which tests what happens exactly at a tree's thresholds. Unless
    ghosts come from donors, the numbers of every second row are interpolated, as a ghost's would be.
    """
    x = rows.x
    z = np.roll(x, 1, axis=1)
    numbers = np.ix_(np.array([column.is_number for column in layout.columns]), np.arange(0, len(rows), 2))
    if not layout.roles.uses_donors:
        z[numbers] += _INTERPOLATION_WEIGHT * np.nan_to_num(x[numbers] - z[numbers])
    return Perturbation(layout.conform_replacements(z, x), dict(enumerate(layout.blocks)))
