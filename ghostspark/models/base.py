"""Defines `Model`, the interface through which the rest of the package calls a fitted model.

Each library has a subclass. It records what is known of the model's inputs and outputs, and `predict` returns
the same array form for all. A model is set up on the driver and then pickled for the tasks, except for a
`TableModel`, which the engine applies to the whole table.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import special

from ghostspark import limits
from ghostspark.engines.base import AnyFrame, Field, Table
from ghostspark.engines.opening import open_table
from ghostspark.errors import GhostsparkError, quoted
from ghostspark.models.description import Blend, Description, Input, NoShortcut
from ghostspark.models.objectives import Objective
from ghostspark.models.offsets import Offset
from ghostspark.models.outputs import as_matrix, check_finite, log_odds
from ghostspark.stats.losses import probabilities
from ghostspark.system.blame import is_model_rejection

M = TypeVar("M", bound="Model")

# The values of `Model.response` for an outlier detector, and for a model that assigns a cluster or label.
SCORE, MEMBERSHIP = "score", "membership"
# Entries of `Model.corrections` that several libraries use.
ON_SCORES, BY_NAME = "It is measured on scores, not on labels.", "Its inputs are matched by name."
LOG_ODDS = "Its margin is the log odds of its probabilities, not its raw score."

# Class probabilities whose sum is further than this from 1 are one-vs-rest. It leaves room for their having
# been clipped away from 0 and 1.
_ONE_VS_REST_TOLERANCE = 1e-3
# How far a probability implied by the raw score may be from the model's own. The absolute part, for each
# class, covers clipping and single precision. The relative part keeps the check strict near 0 and 1.
_MARGIN_ABSOLUTE_TOLERANCE = 2e-6
_MARGIN_RELATIVE_TOLERANCE = 1e-3
# Outputs that sum to 1 this closely are class probabilities. It leaves room for single precision.
_PROBABILITY_SUM_TOLERANCE = 1e-5

Categories = Sequence[Hashable] | None
"""The categories that an input had in training, or None if the model did not record them."""


class Unfitted(Protocol):
    """An unfitted copy of a model, which can be refitted, as the omission method does without
    each variable.
    """

    @property
    def can_drop_columns(self) -> bool:
        """Whether it can be fitted on fewer columns, which rules out settings that refer to a column."""

    @property
    def is_adjusted(self) -> bool:
        """Whether it differs from a plain clone, for example by stopping at the fitted number of trees."""

    @property
    def offset_argument(self) -> str | None:
        """The keyword by which its `fit` takes an offset, or None if it takes none."""

    def fit(
        self, x: pd.DataFrame, y: np.ndarray, weight: np.ndarray | None, offset: np.ndarray | None, seed: int
    ) -> object:
        """Return a fitted copy, of the library's own class. `offset` is added to the margins."""


@dataclass(frozen=True)
class LeastSquaresFit:
    """The coefficients of an ordinary least squares model."""

    coefficients: np.ndarray
    """The slopes, with shape (output, input)."""
    has_intercept: bool


@dataclass
class RowOrigins:
    """Links the rows of a call to those of the first call on the batch. See `Model.with_cache`."""

    origin: np.ndarray | None = None
    """For each row of this call, the first call's row that it was copied from. None during the first call."""


class Model(ABC):
    """A fitted model of any library, with what is known of its inputs and outputs.

    It is set up in steps that each return a copy: `paired_with` opens the table, `bound` fixes the inputs,
    `with_outputs_from` learns the outputs from a few rows, and `with_levels` supplies the table's levels. A
    subclass must implement `_call`; everything else has a default.
    """

    is_opaque = True
    """Whether it runs code that we cannot inspect, so that only probing shows how it treats a column."""
    infers_outputs_from_values = False
    """Whether the meaning of its outputs is inferred from their values, so more rows may change it."""
    has_ambiguous_outputs = False
    """Whether it returns several columns, and the first rows may not show which hold the scores."""
    reads_by_position = False
    """Whether it takes unnamed inputs in order, even if their number, `width`, is not known."""
    slow_warning: str | None = None
    """A sentence for the user if calling it is needlessly slow, to be shown unless it gets a shortcut."""
    misreads_categories = False
    """Whether the library predicts wrongly for a pandas category with other categories than in training."""

    classes_are_positions = True
    """Whether `classes` may be only the positions 0 to k - 1, of labels that the model does not know."""
    probe_value_budget = 20_000_000
    """The budget of values (rows times inputs) to predict when probing it or verifying a shortcut. More makes
    those checks more thorough, and slower.
    """
    _ignores_raw_score = False
    """Whether the margin is computed from the probabilities even though the library has a raw score."""
    _is_one_vs_rest = False
    """Whether each class has a probability of its own, so that they do not add up to 1."""
    _table_column_labels: pd.Index | None = None
    """The table's original column labels for the inputs, if any of them is not a string."""
    _form: Callable[[pd.DataFrame], object] | None = None
    """Converts a pandas frame to the type of table that the user passed, if the model expects that type."""

    def __init__(self, native: object) -> None:
        self.native = native
        """The library's own model object, or the user's function."""
        self.kind: str = getattr(native, "__name__", type(native).__name__)
        """The name by which messages and results refer to the model."""
        self.logged_id: str | None = None
        """Its id as a logged model of MLflow 3."""
        self.identity: dict[str, str] = {}
        """Identifiers of this exact model: "model_digest", "model_version" or Spark ML's "model_uid"."""
        self.outdated: str | None = None
        """A sentence for the user, if the model was saved by another version of its library."""
        self.inputs: list[str] | None = None
        """The names of the columns that it reads, in order, or None while they are unknown."""
        self.width: int | None = None
        """The number of inputs, which may be known even when their names are not."""
        self.likely_order: list[str] = []
        """If the input names are unknown, the column names that a later pipeline step was fitted on."""
        self.parts: dict[str, list[str]] = {}
        """For each vector, array or struct column of the table, the inputs that it was flattened into."""
        self.unread: set[str] = set()
        """The inputs that it accepts but never uses."""
        self.omissible: set[str] = set()
        """The unread inputs that may also be absent from the table."""
        self.categorical: set[str] = set()
        self.known_levels: dict[str, Sequence[Hashable]] = {}
        """For each categorical input, the levels that the model was trained on, if it recorded them."""
        self.likely_levels: dict[str, Sequence[Hashable]] = {}
        """Training levels that are less certain, as when an earlier step may alter an encoder's input."""
        self.category_sets: dict[str, Categories] = {}
        """The inputs that must have pandas' category dtype, each with its categories."""
        self.missing_markers: dict[str, float | None] = {}
        """For each text input, the value (None or NaN) by which its encoder knows a missing value."""
        self.missing_codes: dict[str, float] = {}
        """For each input that has one, the number that the model treats as a missing value."""
        self.integer_only_inputs: set[str] = set()
        """The inputs for which it accepts only integers."""
        self.classes: list[Hashable] | None = None
        """A classifier's classes, in the order of its outputs. None for any other model."""
        self.response = "auto"
        """Which output is measured: "prediction", "probability", "margin" (the log odds), SCORE or
        MEMBERSHIP. `with_outputs_from` resolves "auto".
        """
        self.outputs: list[str] = []
        """The name of each row of the array that `predict` returns."""
        self.objective = Objective()
        """What it records of the job that it was trained for. `bound` reads it."""
        self.offset: Offset | None = None
        """The column that the user named as its offset or exposure. `predict` does not add it."""
        self.looked_up: dict[str, str] = {}
        """For each input that a feature store would supply, where it comes from."""
        self.warnings: list[str] = []
        self.corrections: list[str] = []
        """A sentence for each way in which it is measured differently than in ghostspark's first release.
        Comparisons with stored results use them: see `results.treatment`.
        """

    def paired_with(self, data: object, pinned: Mapping[str, str]) -> tuple[Model, Table]:
        """Open `data` as a table, and return it with a copy of the model that is adapted to it.

        `pinned` gives the pip name of each package whose version must match between driver and workers.
        """
        model = self._copy()
        model._form = self._table_converter_for(data)
        return model, open_table(data, pinned=pinned)

    def _table_converter_for(self, data: object) -> Callable[[pd.DataFrame], object] | None:
        """Return a function that converts a batch to the type of `data`, or None to keep pandas frames."""
        return None

    def with_arrays(self, slots: Mapping[str, list[str]]) -> Model | None:
        """Return a copy whose inputs are the `slots` of these array columns, in place of the columns.

        None means that it needs the arrays themselves, which `arrays.ArrayModel` then rebuilds for it.
        """
        return None

    def with_declared_categories(self, names: Sequence[str]) -> Model:
        """Return the model, or a copy that knows which columns the user listed in `categorical`."""
        return self

    def target_warnings(self, targets: pd.DataFrame) -> list[str]:
        """Return any warning that these few observed targets suggest another reading of the outputs."""
        return []

    def inputs_in(self, fields: dict[str, Field]) -> list[str] | None:
        """Return the inputs under the names that the table gives them, or None if they are unknown."""
        if self.inputs is None:
            return None
        table_names = self._table_names_by_stored_name(fields)
        return [name if name in fields else table_names.get(name, name) for name in self.inputs]

    def _table_names_by_stored_name(self, fields: dict[str, Field]) -> dict[str, str]:
        """Map the name under which the library would store a column to the table's name for it."""
        # XGBoost joins the levels of a name with spaces.
        labels = {name: field.label for name, field in fields.items()}
        return {" ".join(map(str, label)): name for name, label in labels.items() if isinstance(label, tuple)}

    def _copy(self: M) -> M:
        # `copy.copy` would call a subclass's `__getstate__`, which serialises the whole model.
        model = object.__new__(type(self))
        vars(model).update(vars(self))
        model.warnings, model.corrections = list(self.warnings), list(self.corrections)
        return model

    def with_warning(self: M, warning: str) -> M:
        model = self._copy()
        model.warnings.append(warning)
        return model

    def with_correction(self: M, correction: str) -> M:
        model = self._copy()
        model.corrections.append(correction)
        return model

    def bound(self: M, inputs: list[str], fields: dict[str, Field], response: str) -> M:
        """Return a copy that reads the columns `inputs` of the table, and is measured on `response`."""
        model = self._copy()
        model.inputs, model.response = inputs, response
        if any(not isinstance(fields[name].label, str | None) for name in inputs):
            model._table_column_labels = pd.Index([fields[name].label for name in inputs])
        sparse = [name for name in inputs if isinstance(fields[name].dtype, pd.SparseDtype)]
        if sparse and self.absent_is_missing:
            model.warnings.append(
                f"The sparse columns {quoted(sparse)} are read with their fill value in each absent cell. If "
                "the model was fitted on a SciPy matrix, it takes those cells for missing: pass that matrix."
            )
        model._bind(inputs, fields)
        model.objective = model._read_objective()
        return model

    def _read_objective(self) -> Objective:
        return Objective()

    def with_offset(self: M, column: str, is_exposure: bool, is_count: bool) -> M:
        """Return a copy whose margin takes this column, as in `Offset.of`. It must know its outputs."""
        if len(self.outputs) > 1 or self.response in (SCORE, MEMBERSHIP):
            raise GhostsparkError(
                "An offset or exposure is for a model with one prediction for each row, or with two classes. "
                "Leave it out, and pass a function that reads the column, with `features`."
            )
        model, is_input = self._copy(), column in (self.inputs or ())
        model.offset = Offset.of(column, is_exposure, self.objective, is_input, self.response, is_count)
        if is_input and self.objective.takes_offset:
            model.warnings.append(
                f"The model reads {column!r} as an input, so it is not added to the margin as well. If it "
                "was also an offset in training, name a copy of the column."
            )
        return model

    def _bind(self, inputs: list[str], fields: dict[str, Field]) -> None:  # noqa: B027 (optional)
        """Fill in, in place, the attributes that depend on the input names, such as `categorical`."""

    def with_levels(self: M, levels: Mapping[str, Sequence[Hashable]]) -> M:
        """Return the model with the levels of the table's categorical columns taken into account."""
        return self

    def with_outputs_from(self: M, frame: pd.DataFrame, targets: Sequence[str], target_is_text: bool) -> M:
        """Return a copy that has predicted `frame`, and so knows its outputs and any classes."""
        model = self._copy()
        try:
            model._learn_outputs(frame.copy(), targets, target_is_text)
        except Exception as error:
            if not (self._form and is_model_rejection(error)):
                raise
            model = self._copy()
            model._form = None  # It may want a pandas frame, whatever the table's kind.
            model._learn_outputs(frame.copy(), targets, target_is_text)
        if model.response == "margin" and model.has_margin and model.has_probabilities:
            return model._with_checked_margin(frame)
        return model

    def _with_checked_margin(self: M, frame: pd.DataFrame) -> M:
        """Return a copy whose margin is the log odds of the model's own probabilities.

        The library's raw score is kept if it agrees with them on `frame`. It is then the more exact of the
        two, since probabilities round to 0 and 1.
        """
        by_raw_score, by_probabilities = self._copy(), cast(M, self._by_probabilities())
        raw, logs = (model.predict(frame.copy()) for model in (by_raw_score, by_probabilities))
        if self.classes is None:
            implied, actual = special.expit(raw), special.expit(logs)
        elif len(logs) > 1 and not np.allclose(np.exp(logs).sum(axis=0), 1, atol=_ONE_VS_REST_TOLERANCE):
            implied, actual = special.expit(raw), np.exp(logs)
            by_raw_score._is_one_vs_rest = by_probabilities._is_one_vs_rest = True
        else:
            implied, actual = probabilities(raw), probabilities(logs)
        tolerance = _MARGIN_ABSOLUTE_TOLERANCE * len(actual) + _MARGIN_RELATIVE_TOLERANCE * np.minimum(
            actual, 1 - actual
        )
        return (
            by_probabilities.with_correction(LOG_ODDS)
            if (np.abs(implied - actual) > tolerance).any()
            else by_raw_score
        )

    def _by_probabilities(self) -> Model:
        """Return a copy that computes its margin from its probabilities, and not from the raw score."""
        model = self._copy()
        model._ignores_raw_score = True
        return model

    def _learn_outputs(self, frame: pd.DataFrame, targets: Sequence[str], target_is_text: bool) -> None:
        """Predict `frame`, and set `classes`, `response` and `outputs` from what comes back."""
        raw = self._call(frame)
        values = as_matrix(raw, len(frame))
        named = isinstance(raw, pd.DataFrame) and len(values) > 1
        labels: list[Hashable] = (
            list(raw.columns) if isinstance(raw, pd.DataFrame) and named else list(range(len(values)))
        )
        if self.classes is None and self._gives_probabilities(values, len(targets), target_is_text):
            self.classes = labels if len(labels) > 1 else [0, 1]
        if self.classes is None:
            if self.response != "auto":
                raise GhostsparkError(
                    f"response={self.response!r} is for classifiers, and this model gives no probabilities. "
                    "Leave it out."
                )
            self.response = "prediction"
            labels = list(targets) if len(targets) == len(labels) and not named else labels
        else:
            self.response = "probability" if self.response == "auto" else self.response
            labels = self.classes[1:] if len(self.classes) == 2 else self.classes
        self._name_outputs(labels)

    def _set_score_outputs(self, response: str, labels: Iterable[object]) -> None:
        """Set up outputs that are neither predictions of a target nor the classes of a single target."""
        self.response, self.classes = response, None
        self.corrections.append(ON_SCORES)
        self._name_outputs(labels)

    def _name_outputs(self, labels: Iterable[object]) -> None:
        self.outputs = [str(label) for label in labels]
        if len(self.outputs) > limits.MAX_CLASSES:
            raise GhostsparkError(
                f"The model gives {len(self.outputs):,} outputs for each row; the limit is "
                f"{limits.MAX_CLASSES:,}. Wrap it in a function that returns the ones that matter."
            )

    def _gives_probabilities(self, values: np.ndarray, n_targets: int, target_is_text: bool) -> bool:
        """Return whether `values` (output, row), from a model with no known classes, are probabilities."""
        if not ((values >= 0) & (values <= 1)).all():
            return False
        if len(values) == 1:
            return self.response != "auto" or target_is_text
        return len(values) != n_targets and bool(
            np.allclose(values.sum(axis=0), 1, atol=_PROBABILITY_SUM_TOLERANCE)
        )

    def predict(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the measured output, with shape (output, row). Of two classes, only the second is kept."""
        values = as_matrix(self._call(frame), len(frame))
        if self.classes is not None and len(self.classes) == len(values) == 2:
            values = values[1:]
        if len(values) != len(self.outputs):
            raise GhostsparkError(
                f"The model gave {len(values)} values for each row where {len(self.outputs)} were expected. "
                "It must give one for each target or class."
            )
        return log_odds(values) if self.response == "margin" and not self.has_margin else values

    def checked(self, predicted: np.ndarray) -> np.ndarray:
        """Return the predictions unchanged, or raise if any is NaN or infinite."""
        return check_finite(predicted)

    @property
    def absent_is_missing(self) -> bool:
        """Whether it reads an entry that a sparse matrix does not store as missing, and not as zero."""
        return False

    @property
    def has_raw_score(self) -> bool:
        """Whether the library can return the score before the link function turns it into a probability."""
        return False

    @property
    def has_margin(self) -> bool:
        """Whether `_call` returns the margin itself when that is the response."""
        return self.has_raw_score and not self._ignores_raw_score

    @property
    def has_probabilities(self) -> bool:
        return self.classes is not None

    @property
    def has_loss(self) -> bool:
        """Whether its predictions can be compared with a target to give a loss."""
        if self.response == "margin":
            return self.has_probabilities and self.classes is not None and not self._is_one_vs_rest
        return self.response not in (SCORE, MEMBERSHIP)

    @abstractmethod
    def _call(self, frame: pd.DataFrame) -> object:
        """Return the library's own predictions for these rows, in any form that `as_matrix` accepts."""

    def feature_checksums(self, frame: pd.DataFrame) -> np.ndarray | None:
        """Return a checksum of each row's features after preprocessing, or None if they are not accessible.

        Probes use it to see whether an input reaches the final estimator. See `outputs.digest`.
        """
        return None

    def provably_ignores(self, name: str, frame: pd.DataFrame) -> bool:
        """Return whether the preprocessing provably ignores the input `name`, in all rows.

        It is asked about an input that changed no feature in the probed rows. False means not proven.
        """
        return False

    def describe(self, inputs: Sequence[Input]) -> Description | Blend:
        """Return the model's structure, from which a shortcut is built. Raises NoShortcut if unknown."""
        raise NoShortcut(f"{self.kind} shows nothing but its predictions")

    def with_cache(self, memory: RowOrigins) -> Model:
        """Return an equivalent model for one batch, which may cache its work on unchanged columns."""
        return self

    def unfitted(self) -> Unfitted:
        """Return a copy that can be refitted, or raise if the model does not record how it was fitted."""
        raise GhostsparkError(
            f"{self.kind} does not say how it was fitted, so it cannot be refitted. Pass a scikit-learn "
            "estimator (LightGBM's and XGBoost's wrappers are). Or do without refits: use method='ghost' "
            "for omission, and no `train` in select."
        )

    def as_least_squares(self) -> LeastSquaresFit | None:
        """Return the fit if it is ordinary least squares, whose refits need only the training moments."""
        return None


class TableModel(Model):
    """A model that tasks cannot call, such as Spark ML's. It transforms a whole table, and may drop rows."""

    @abstractmethod
    def predict_table(self, frame: AnyFrame, keep: list[str]) -> TablePredictions:
        """Return a lazily evaluated table of the predictions for `frame`, with the columns in `keep`."""

    def with_offset(self: M, column: str, is_exposure: bool, is_count: bool) -> M:
        if column not in (self.inputs or ()):
            raise GhostsparkError(
                f"The model does not read {column!r}. Name the column that its offsetCol is, or is made from."
            )
        return Model.with_offset(self, column, is_exposure, is_count)

    def checked(self, predicted: np.ndarray) -> np.ndarray:
        return predicted  # NaN marks a row that the model dropped.


@dataclass(frozen=True)
class TablePredictions:
    """A table that holds a `TableModel`'s predictions, and the function that extracts them."""

    table: Table
    read: Callable[[pd.DataFrame], np.ndarray]
    """Turns a batch of `table` into an (output, row) array. It can be sent to a task."""
