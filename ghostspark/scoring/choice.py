"""Picks the fastest scorer that gives the model's own answers on real rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ghostspark.errors import first_line
from ghostspark.models.base import Model, TableModel
from ghostspark.models.description import Layers, NoShortcut, Predictor, Slopes, Trees
from ghostspark.replacement.base import Perturbation
from ghostspark.scoring.base import Scorer
from ghostspark.scoring.dense import Linear, Network
from ghostspark.scoring.links import LINKS
from ghostspark.scoring.predict import PredictScorer
from ghostspark.scoring.preprocessing import preprocessor_for
from ghostspark.scoring.shortcut import FastPredictor, Shortcut
from ghostspark.scoring.transform import TransformScorer
from ghostspark.scoring.trees import Forest
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows

_FEWEST_ROWS = 4


class Mismatch(NoShortcut):
    """There is a shortcut for this kind of model, but it cannot be trusted with this one."""


@dataclass(frozen=True)
class Choice:
    scorer: Scorer
    reason: str | None = None
    """Why it is not a shortcut."""
    warnings: tuple[str, ...] = ()


def own_scorer(model: Model, layout: Layout) -> Scorer:
    """By the model's own predictions."""
    return TransformScorer(model, layout) if isinstance(model, TableModel) else PredictScorer(model, layout)


def choose_scorer(model: Model, layout: Layout, examples: Rows, asked: str) -> Choice:
    slow = own_scorer(model, layout)
    if asked == "predict":
        return Choice(slow, "scorer='predict' was asked for")
    try:
        return Choice(_checked_shortcut(model, layout, examples, slow))
    except Mismatch as mismatch:
        reason = str(mismatch)
    except NoShortcut as absent:
        return Choice(slow, str(absent))
    except Exception as error:
        # Descriptions are read from the libraries' internals, which a new version may change.
        reason = f"its internals are not as expected ({first_line(error)})"
    warning = f"The exact shortcut is off for this model, because {reason}. It is scored by `{slow.name}`."
    return Choice(slow, reason, (warning,))


def _fast_predictor(described: Predictor) -> FastPredictor:
    match described:
        case Trees():
            return Forest(described)
        case Slopes():
            return Linear(described)
        case Layers():
            return Network(described)


def _checked_shortcut(model: Model, layout: Layout, examples: Rows, slow: Scorer) -> Shortcut:
    """The model's description, with the first link under which it gives what `slow` gives."""
    description = model.describe(layout.columns)
    predictor, preprocessor = (
        _fast_predictor(description.predictor),
        preprocessor_for(description.steps, layout),
    )
    if description.doubt:
        raise Mismatch(description.doubt)
    # The check predicts a copy of its rows for each variable.
    n_rows = max(_FEWEST_ROWS, model.check_cells // (len(layout.columns) * len(layout.variables)))
    rows = examples.take(np.unique(np.linspace(0, len(examples) - 1, n_rows).astype(int)))
    trial, expected = _trial_perturbation(rows, layout), slow.on(rows)
    wanted = np.concatenate([expected.predicted[None], expected.score(trial)])
    features = preprocessor(rows.x, rows.extra)
    single = description.predictor.single_precision or len(layout.singles) > 0
    tolerance = (2e-5 if single else 1e-9) * np.abs(wanted).max()
    tolerance += (1e-6 if single else 1e-14) * predictor.largest_term(features)
    for link in LINKS:
        shortcut = Shortcut(preprocessor, predictor, link)
        with np.errstate(all="ignore"):
            predicted = link(predictor.margins(features))
        fits = predicted.shape == wanted[0].shape and np.abs(predicted - wanted[0]).max() <= tolerance
        if fits and np.abs(shortcut.on(rows).score(trial) - wanted[1:]).max() <= 2 * tolerance:
            return shortcut
    raise Mismatch("it does not give the model's own predictions on the table's rows")


def _trial_perturbation(rows: Rows, layout: Layout) -> Perturbation:
    """Another row's values, which try the rule for ties, and in every other row a blend, as a ghost is."""
    x = rows.x
    z = np.roll(x, 1, axis=1)
    numbers = np.ix_(np.array([column.is_number for column in layout.columns]), np.arange(0, len(rows), 2))
    if not layout.roles.keeps_integers:
        z[numbers] += 0.37 * np.nan_to_num(x[numbers] - z[numbers])
    return Perturbation(layout.as_the_model_takes(z, x), dict(enumerate(layout.blocks)))
