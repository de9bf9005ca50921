"""Adapts a PyTorch module, a TorchScript module or an exported program to the `Model` interface.

It runs a copy of the module on the processor, in evaluation mode and without gradients, so the caller's
module is never touched.
"""

from __future__ import annotations

import copy
import inspect
import io
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, product
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import torch

from ghostspark.engines.arrays import slots_in
from ghostspark.engines.base import Field
from ghostspark.errors import GhostsparkError, quoted
from ghostspark.models.arrays import reading_slots
from ghostspark.models.description import NoShortcut
from ghostspark.models.functions import FunctionModel
from ghostspark.models.networks.feeds import FLOATS, INTEGERS, Feed, Port
from ghostspark.models.networks.model import MAX_ROWS_PER_CALL, NetworkModel, scores_among
from ghostspark.models.networks.stack import DenseStack
from ghostspark.models.sklearn.library import LIBRARY as SCIKIT_LEARN
from ghostspark.models.torch.layers import read_layers
from ghostspark.system import threads

# Words in the name of an argument that say what its tensor holds.
_WORD_FOR_CODES = re.compile("cats?|categ|categorical|categories|codes?|idx|ids?|sparse", re.IGNORECASE)
_WORD_FOR_NUMBERS = re.compile("nums?|numeric|numerical|numbers|conts?|continuous|dense", re.IGNORECASE)
# A module that is given an optional argument of one of these names tends to return its loss.
_TARGET_NAMES = {"y", "target", "targets", "label", "labels"}
_LABELS_WARNING = (
    "The module's own `predict` gives labels, so a variable counts only where it changes the label. To "
    "measure its scores, give it a `predict_proba`, or pass a function that returns them."
)
# The dtypes of more tensors than this are not guessed. Each doubles the combinations to try.
_MAX_GUESSED_TENSORS = 3


def is_network(native: object) -> bool:
    return isinstance(native, torch.nn.Module | torch.export.ExportedProgram)


class TorchModel(NetworkModel):
    native: Any

    def __init__(self, native: Any) -> None:
        super().__init__(native)
        self._module = _runnable_copy(native)
        tensors = chain(self._module.parameters(), self._module.buffers())
        self._dtype = next((t.dtype for t in tensors if t.is_floating_point()), torch.get_default_dtype())
        self._optional: list[Port] = []
        self._keywords: Sequence[str] = ()
        """The arguments that an exported program takes only by name."""
        if isinstance(native, torch.export.ExportedProgram):
            self.ports, self.rows_per_call = _exported_ports(native, self.rows_per_call)
            self._keywords = native.call_spec.in_spec.child(1).context
        else:
            self.kind = getattr(native, "original_name", type(_unwrapped(native)).__name__)
            self.ports, self._optional = _arguments(self._module)

    def __getstate__(self) -> dict[str, object]:
        """Pickle one copy of the network. TorchScript and exported programs have formats of their own."""
        state = {**vars(self), "native": None}
        is_exported = isinstance(self.native, torch.export.ExportedProgram)
        if is_exported or isinstance(self._module, torch.jit.ScriptModule):
            with io.BytesIO() as file, warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)
                torch.export.save(self.native, file) if is_exported else torch.jit.save(self._module, file)
                state["_module"] = (is_exported, file.getvalue())
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(state["_module"], tuple):
            is_exported, content = state["_module"]
            self.native = (torch.export.load if is_exported else torch.jit.load)(io.BytesIO(content))
            self._module = self.native.module() if is_exported else self.native

    def bound(self, inputs: list[str], fields: dict[str, Field], response: str) -> Any:
        """A module that reads pandas frames itself, in `predict` or in `forward`, is given those."""
        slots = {name: fields[name] for name in inputs}
        own = SCIKIT_LEARN.adapt(self._module)
        predict = getattr(self._module, "predict_proba", None) or getattr(self._module, "predict", None)
        answer = _answer_to_frame(predict, slots) if own else None
        if own is None or isinstance(answer, Exception):
            try:
                return super().bound(inputs, fields, response)
            except GhostsparkError:
                if own is None or _rejects_frames(answer):
                    own, answer = FunctionModel(self._module), _answer_to_frame(self._module, slots)
                if _rejects_frames(answer):
                    raise
        elif not hasattr(self._module, "predict_proba") and np.asarray(answer).dtype.kind in "biuOU":
            own = own.with_warning(_LABELS_WARNING)
        own.identity, own.logged_id = self.identity, self.logged_id
        return reading_slots(own, slots).bound(inputs, fields, response)

    def _bind(self, inputs: list[str], fields: dict[str, Field]) -> None:
        super()._bind(inputs, fields)
        for feed in self.feeds[len(self.ports) :]:
            self.warnings.append(
                f"The module's optional argument {feed.name!r} is given {quoted(feed.columns)}. If those are "
                "not its inputs, pass `features` without them."
            )

    def _possible_ports(self) -> Iterator[Sequence[Port]]:
        """A module does not say which of its tensors hold integers, so each possibility is tried."""
        for count in range(len(self._optional) + 1):
            ports = [*self.ports, *self._optional[:count]]
            choices = [_likely_dtypes(port) for port in ports]
            if sum(len(dtypes) > 1 for dtypes in choices) <= _MAX_GUESSED_TENSORS:
                yield from (
                    [replace(p, dtype=d) for p, d in zip(ports, dtypes)] for dtypes in product(*choices)
                )
            yield ports  # Those that are named for columns take the columns' types.

    def _choose(self, working: Iterator[list[Feed]]) -> list[Feed] | None:
        """Refuse to guess between two tensors that the module accepts either way round."""
        first = next(working, None)
        for other in working if first and len(first) > 1 else ():
            ours, theirs = ([feed.columns for feed in feeds] for feeds in (first or (), other))
            if ours != theirs and sorted(ours) == sorted(theirs):
                raise GhostsparkError(
                    f"The module accepts its codes in either of {quoted(feed.name for feed in other)}. "
                    "Name its arguments x_cat and x_num, or pass a function that builds the tensors."
                )
        return first

    def _run(self, tensors: list[np.ndarray]) -> np.ndarray:
        if (cores := threads.task_cores()) and torch.get_num_threads() != cores:
            torch.set_num_threads(cores)
        given = [self._tensor(array) for array in tensors]
        with torch.no_grad():
            return self._forward(given).to(torch.float64).numpy()

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        tensor = torch.from_numpy(array)
        return tensor.to(self._dtype) if tensor.is_floating_point() else tensor

    def _forward(self, tensors: list[torch.Tensor]) -> torch.Tensor:
        """Return the module's output. Of several, that is the scores by name, or else the first."""
        split = len(tensors) - len(self._keywords)
        answer = self._module(*tensors[:split], **dict(zip(self._keywords, tensors[split:])))
        answer = answer._asdict() if hasattr(answer, "_asdict") else answer
        if isinstance(answer, Mapping):
            answer = list(answer.values())[scores_among(list(map(str, answer)))]
        answer = answer[0] if isinstance(answer, tuple | list) else answer
        return torch.as_tensor(answer).detach()

    def _read_stack(self, stack: DenseStack) -> bool:
        if self._dtype not in (torch.float32, torch.float64):
            raise NoShortcut(f"the network computes in {self._dtype}")
        rows = torch.zeros(self.rows_per_call[0], stack.width, dtype=self._dtype)
        read_layers(lambda tensor: self._forward([tensor]), rows, stack)
        return self._dtype == torch.float32


def _unwrapped(module: torch.nn.Module) -> torch.nn.Module:
    """Return the module inside `torch.compile` or a wrapper for training in parallel."""
    module = getattr(module, "_orig_mod", module)
    is_parallel = isinstance(module, torch.nn.DataParallel | torch.nn.parallel.DistributedDataParallel)
    return _unwrapped(module.module) if is_parallel else module


def _runnable_copy(native: Any) -> Any:
    if isinstance(native, torch.export.ExportedProgram):
        return copy.deepcopy(native.module())  # Its mode was fixed when it was exported.
    try:
        with torch.no_grad():  # Or the copy of a TorchScript module would stay tied to the original.
            module = copy.deepcopy(_unwrapped(native))
    except RuntimeError:  # It holds a computed tensor, as under `weight_norm`.
        module = cloudpickle.loads(cloudpickle.dumps(_unwrapped(native)))
    with suppress(NotImplementedError):  # The module of an exported program has no modes.
        module.eval()
    for parameter in module.parameters():
        parameter.requires_grad_(False)
    return module.cpu()


def _arguments(module: Any) -> tuple[list[Port], list[Port]]:
    """Return the required and the optional arguments of `forward`."""
    if isinstance(module, torch.jit.ScriptModule):
        found = {each.name: each.has_default_value() for each in module.forward.schema.arguments[1:]}
    else:
        parameters = inspect.signature(module.forward).parameters.values()
        positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
        # Only an argument whose default is None is likely to be a tensor.
        found = {p.name: p.default is None for p in positional if p.default is None or p.default is p.empty}
    required = [Port(name) for name, is_optional in found.items() if not is_optional]
    optional = [
        Port(name) for name, is_optional in found.items() if is_optional and name not in _TARGET_NAMES
    ]
    return (required, optional) if required else (optional[:1] or [Port("input")], optional[1:])


def _exported_ports(program: Any, rows_per_call: tuple[int, int]) -> tuple[list[Port], tuple[int, int]]:
    """Return an exported program's tensors, and the fewest and the most rows that it takes."""
    examples = {node.name: node.meta.get("val") for node in program.graph.nodes if node.op == "placeholder"}
    ports = []
    for name in program.graph_signature.user_inputs:
        if not isinstance(example := examples.get(name), torch.Tensor) or not example.ndim:
            raise GhostsparkError(
                "The exported program takes an argument that is not a tensor of rows. Pass a function that "
                "calls it."
            )
        rows, *shape = example.shape
        dtype = FLOATS if example.is_floating_point() else np.dtype(str(example.dtype).removeprefix("torch."))
        ports.append(Port(name, dtype, tuple(shape) if all(isinstance(n, int) for n in shape) else None))
        if isinstance(rows, int):
            rows_per_call = (rows, rows)
        elif allowed := program.range_constraints.get(rows.node.expr):
            rows_per_call = (
                max(int(allowed.lower), rows_per_call[0]),
                int(min(allowed.upper, MAX_ROWS_PER_CALL)),
            )
    return ports, rows_per_call


def _likely_dtypes(port: Port) -> list[np.dtype]:
    if port.dtype:
        return [port.dtype]
    words = re.findall(r"[A-Z]?[a-z]+", port.name)
    is_codes, is_numbers = (any(map(kind.fullmatch, words)) for kind in (_WORD_FOR_CODES, _WORD_FOR_NUMBERS))
    return [FLOATS, INTEGERS] if is_codes == is_numbers else [INTEGERS] if is_codes else [FLOATS]


def _answer_to_frame(call: Callable[..., object] | None, fields: dict[str, Field]) -> object:
    """Return what `call` gives for a frame of made-up values with these inputs, or the error it raises."""
    cells, slots = {"number": 0.0, "boolean": False, "text": "", "other": None}, slots_in(fields)
    row = {
        field.array or name: np.zeros(len(slots[field.array])) if field.array else cells[field.kind]
        for name, field in fields.items()
    }
    try:
        return call(pd.DataFrame([row, row])) if call else None
    except Exception as error:
        return error


def _rejects_frames(answer: object) -> bool:
    """Return whether an error says that a frame is of the wrong type, and not that its values are wrong."""
    wrong_type = TypeError | AttributeError | RuntimeError | pd.errors.InvalidIndexError
    return isinstance(answer, wrong_type) or (isinstance(answer, Exception) and "DataFrame" in str(answer))
