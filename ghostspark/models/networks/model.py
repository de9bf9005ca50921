"""The part of `Model` that PyTorch and ONNX share. A subclass says what its tensors are, and runs them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from ghostspark.engines.base import Field
from ghostspark.errors import GhostsparkError, first_line, quoted
from ghostspark.models.arrays import spread_names
from ghostspark.models.base import Model
from ghostspark.models.description import Description, Input, NoSteps
from ghostspark.models.networks.feeds import TEXT, Feed, Port, is_text_category, named_columns, possible_feeds
from ghostspark.models.networks.stack import DenseStack, not_a_stack
from ghostspark.models.outputs import as_matrix
from ghostspark.stats.losses import probabilities

# More rows in a call would be no faster, and a wide layer's activations would take much of a worker's memory.
MAX_ROWS_PER_CALL = 16_384
# A network is given at least two rows, since `squeeze()` and exported programs treat a single one specially.
_MIN_ROWS_PER_CALL = 2
# A network that takes only this many rows at a time, or fewer, is slow enough for a warning.
_MAX_SLOW_BATCH = 256
# A sum of many probabilities in single precision can be this far below 0 or above 1.
_PROBABILITY_ROUNDING = 1e-5


class NetworkModel(Model):
    """A neural network, which takes tensors and gives a row of numbers for each row."""

    infers_outputs_from_values = reads_by_position = True
    rows_per_call = (_MIN_ROWS_PER_CALL, MAX_ROWS_PER_CALL)
    """The fewest and the most rows that it takes at once. They are equal if its batch size is fixed."""
    ports: Sequence[Port] = ()
    feeds: Sequence[Feed] = ()
    """The tensors with their columns, which `bound` settles."""
    _declared: Sequence[str] = ()
    _gives_logits = False
    _is_bounded = False
    """Whether its outputs are probabilities, which rounding may take just outside 0 to 1."""

    @abstractmethod
    def _run(self, tensors: list[np.ndarray]) -> np.ndarray | pd.DataFrame:
        """Return the outputs as (row, output), from one array for each of `feeds`."""

    @abstractmethod
    def _read_stack(self, stack: DenseStack) -> bool:
        """Put the network's operations on `stack`, or raise NoShortcut. Return whether it is float32."""

    def _possible_ports(self) -> Iterable[Sequence[Port]]:
        """Return the tensors that it may take, with their dtypes, the likeliest first."""
        return [self.ports]

    def with_declared_categories(self, names: Sequence[str]) -> Model:
        model = self._copy()
        model._declared = names
        return model

    def with_arrays(self, slots: Mapping[str, list[str]]) -> Model:
        model = self._copy()
        model.inputs = None if self.inputs is None else spread_names(self.inputs, slots)
        return model

    def inputs_in(self, fields: dict[str, Field]) -> list[str] | None:
        """Return the inputs of its MLflow signature, or else those that all its tensors are named for."""
        named = named_columns(self.ports, fields)
        if self.inputs is None and self.ports and len(named) == len(self.ports):
            return list(dict.fromkeys(column for columns in named.values() for column in columns))
        return super().inputs_in(fields)

    def _bind(self, inputs: list[str], fields: dict[str, Field]) -> None:
        failures: list[str] = []
        if (feeds := self._choose(self._working_feeds(inputs, fields, failures))) is None:
            raise GhostsparkError(self._misfit_message(inputs, fields, failures))
        self.feeds = feeds
        self.categorical = {column for feed in feeds if feed.takes_levels for column in feed.columns}
        numeric = [column for feed in feeds if feed.dtype != TEXT for column in feed.columns]
        if by_value := [name for name in numeric if _values_differ_from_codes(fields[name].dtype)]:
            self.warnings.append(
                f"The network is given the values of the pandas categories {quoted(by_value)}, and not "
                "their codes. If it was trained on `.cat.codes`, put those in the table."
            )
        if coded := [name for name in numeric if is_text_category(fields[name].dtype)]:
            self.warnings.append(
                f"The network is given the pandas codes of {quoted(coded)}. Check that those columns have "
                "the categories that they had in training, in the same order."
            )

    def _choose(self, working: Iterator[list[Feed]]) -> list[Feed] | None:
        return next(working, None)

    def _working_feeds(
        self, inputs: list[str], fields: dict[str, Field], failures: list[str]
    ) -> Iterator[list[Feed]]:
        """Yield each way to fill the tensors that the network accepts, and note why it refused the others."""
        unusable, tried = set(_not_numeric(inputs, fields)), []
        for ports in self._possible_ports():
            for feeds in possible_feeds(ports, inputs, fields, self._declared):
                numeric = (column for feed in feeds if feed.dtype != TEXT for column in feed.columns)
                if feeds not in tried and unusable.isdisjoint(numeric):
                    tried.append(feeds)
                    if failure := self._failure_with(feeds):
                        failures.append(failure)
                    else:
                        yield feeds

    def _failure_with(self, feeds: list[Feed]) -> str | None:
        """Run the network on zeros, which are valid codes too, and return why it fails, if it does."""
        trial = self._copy()
        trial.feeds, shapes = feeds, set()
        try:
            for rows in (2, 3):  # A wrong shape may broadcast to one output for each pair of rows.
                zeros = [np.full((rows, *f.shape), "" if f.dtype == TEXT else 0, f.dtype) for f in feeds]
                shapes.add(len(as_matrix(trial._run_in_batches(zeros), rows)))
        except Exception as error:
            return first_line(error).rstrip(".")
        return None if len(shapes) == 1 else "its outputs depend on the number of rows"

    def _misfit_message(self, inputs: list[str], fields: dict[str, Field], failures: list[str]) -> str:
        tensors = ", ".join(
            repr(port.name) + (f" of {port.width:,}" if port.width else "") for port in self.ports
        )
        columns = dict.fromkeys(fields[name].array or name for name in inputs)
        problem = f"The network's tensors ({tensors}) cannot be filled from the columns {quoted(columns)}"
        if not failures and (unusable := _not_numeric(inputs, fields)):
            return (
                f"{problem}, since {quoted(unusable)} are not numbers. Encode them as in training, or pass "
                "`features` without them."
            )
        return (
            f"{problem}{f' ({failures[0]})' if failures else ''}. Pass `features` in the order of training, "
            "and list the columns of codes in `categorical`. Or give a column its tensor's name, or pass a "
            "function that builds the tensors."
        )

    def _learn_outputs(self, frame: pd.DataFrame, targets: Sequence[str], target_is_text: bool) -> None:
        """A network does not say that it is a classifier. If it is one, it often gives logits."""
        self._gives_logits = self._is_bounded = False
        values = as_matrix(self._call(frame), len(frame))
        is_classifier = self.response != "auto" or target_is_text or len(values) > len(targets) == 1
        clipped = np.clip(values, 0, 1)
        if np.allclose(values, clipped, rtol=0, atol=_PROBABILITY_ROUNDING):
            self._is_bounded = self._gives_probabilities(clipped, len(targets), is_classifier)
        self._gives_logits = is_classifier and not self._is_bounded
        super()._learn_outputs(frame, targets, target_is_text)
        if self.rows_per_call[1] <= _MAX_SLOW_BATCH:
            self.slow_warning = (
                f"The network was exported for {self.rows_per_call[1]} rows at a time, which is slow. "
                "Export it with a dynamic first dimension."
            )

    def target_warnings(self, targets: pd.DataFrame) -> list[str]:
        observed = set(targets.iloc[:, 0].dropna())
        if self.classes is not None or targets.shape[1] > 1 or not observed <= {0, 1}:
            return []
        return [
            "The target seems to hold only 0 and 1, but the network is judged as a regressor. If it is a "
            "classifier, pass response='probability' (--response), whether it gives logits or probabilities."
        ]

    def _call(self, frame: pd.DataFrame) -> object:
        answer = self._run_in_batches([feed.of(frame) for feed in self.feeds])
        if self._gives_logits:
            return probabilities(as_matrix(answer, len(frame))).T
        return answer.clip(0, 1) if self._is_bounded else answer

    def _run_in_batches(self, tensors: list[np.ndarray]) -> np.ndarray | pd.DataFrame:
        """Run the rows in batches of a size that it takes. A short one is padded with its last row."""
        (fewest, most), parts = self.rows_per_call, []
        for start in range(0, len(tensors[0]), most):
            batch = [tensor[start : start + most] for tensor in tensors]
            if (rows := len(batch[0])) < fewest:
                batch = [tensor[np.minimum(np.arange(fewest), rows - 1)] for tensor in batch]
            answer = self._run(batch)
            if np.shape(answer)[:1] != (len(batch[0]),):
                raise ValueError(f"it gives the shape {np.shape(answer)} for {len(batch[0])} rows")
            parts.append(answer[:rows])
        if frames := [part for part in parts if isinstance(part, pd.DataFrame)]:
            return pd.concat(frames, ignore_index=True)
        return np.concatenate(parts).reshape(len(tensors[0]), -1)

    def describe(self, inputs: Sequence[Input]) -> Description:
        feed, *others = self.feeds
        if others or feed.takes_levels or len(feed.shape) != 1:
            raise not_a_stack("other inputs than one matrix of floats")
        stack = DenseStack(len(inputs))
        is_single = self._read_stack(stack)
        layers = stack.layers(len(self.classes or ()) == 2, self._gives_logits, is_single)
        return Description(NoSteps(reads_category_codes=False), layers)


def scores_among(names: Sequence[str]) -> int:
    """Return the position of the output to measure: the probabilities or the logits, or else the first."""
    return next((k for word in ("prob", "logit") for k, name in enumerate(names) if word in name.lower()), 0)


def _values_differ_from_codes(dtype: object) -> bool:
    if not isinstance(dtype, pd.CategoricalDtype) or is_text_category(dtype):
        return False
    return dtype.categories.tolist() != list(range(len(dtype.categories)))


def _not_numeric(inputs: list[str], fields: dict[str, Field]) -> list[str]:
    return [
        name
        for name in inputs
        if fields[name].kind in ("text", "other") and not isinstance(fields[name].dtype, pd.CategoricalDtype)
    ]
