"""Adapts an ONNX model, or a session that runs one, to the `Model` interface.

A session cannot be pickled. So the tasks get the model's bytes, and each worker opens a session of its own.
"""

from __future__ import annotations

import hashlib
import threading
from typing import Any

import numpy as np
import onnx
import onnxruntime
import pandas as pd

from ghostspark.errors import GhostsparkError, first_line, quoted
from ghostspark.models.networks.feeds import TEXT, Feed, Port
from ghostspark.models.networks.model import NetworkModel, scores_among
from ghostspark.models.networks.stack import DenseStack
from ghostspark.models.onnx.layers import read_layers
from ghostspark.system import threads

# The dtypes that NumPy names otherwise than ONNX does.
_DTYPES = {"float": np.dtype(np.float32), "double": np.dtype(float), "string": TEXT}
_ERRORS_ONLY = 4  # ONNX Runtime's log level. What it would print is in its exceptions too.
# This process's latest session, by the model's hash and the number of threads. It outlives a Spark task.
_sessions: dict[tuple[str, int], Any] = {}
_opening = threading.Lock()


class OnnxModel(NetworkModel):
    def __init__(self, native: Any) -> None:
        super().__init__(native)
        self.kind = "ONNX model"
        self._content = _serialised(native)
        self._digest = hashlib.sha256(self._content).hexdigest()
        self.ports = [_port(each) for each in self._session.get_inputs()]
        if fixed := [n for each in self._session.get_inputs() for n in each.shape[:1] if isinstance(n, int)]:
            self.rows_per_call = (fixed[0], fixed[0])
        self._output = _measured_output(self._session.get_outputs())

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "native": None}

    @property
    def _session(self) -> Any:
        """The user's own session, or else this process's, which has the threads that it may use."""
        if hasattr(self.native, "get_inputs"):
            return self.native
        with _opening:
            if (key := (self._digest, threads.usable_cores())) not in _sessions:
                _sessions.clear()
                _sessions[key] = _open_session(self._content, key[1])
            return _sessions[key]

    def _failure_with(self, feeds: list[Feed]) -> str | None:
        """A graph that states its shapes needs no trial, in which an encoder might refuse made-up levels."""
        return None if all(port.shape is not None for port in self.ports) else super()._failure_with(feeds)

    def _run(self, tensors: list[np.ndarray]) -> np.ndarray | pd.DataFrame:
        options = onnxruntime.RunOptions()
        options.log_severity_level = _ERRORS_ONLY
        given = {feed.name: tensor for feed, tensor in zip(self.feeds, tensors)}
        try:
            (answer,) = self._session.run([self._output], given, options)
        except Exception as error:
            # Its errors derive from `Exception` alone. A probe knows a ValueError as the model's refusal.
            raise ValueError(first_line(error)) from None
        # A classifier from scikit-learn gives a dict of probabilities for each row.
        return pd.DataFrame(answer) if isinstance(answer, list) else answer

    def _read_stack(self, stack: DenseStack) -> bool:
        read_layers(onnx.load_from_string(self._content).graph, self.feeds[0].name, self._output, stack)
        return self.feeds[0].dtype == np.float32


def _serialised(native: Any) -> bytes:
    """Return the model as bytes, with any weights from other files in them."""
    if hasattr(native, "get_inputs"):
        if native._model_bytes:
            return bytes(native._model_bytes)
        try:
            native = onnx.load(str(native._model_path), format="protobuf")
        except Exception as error:
            raise GhostsparkError(
                f"The session's file cannot be read again ({first_line(error)}). Keep the .onnx file in "
                "place, or open the session from its bytes."
            ) from error
    return native.SerializeToString()


def _open_session(content: bytes, cores: int) -> Any:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.inter_op_num_threads = cores, 1
    options.log_severity_level = _ERRORS_ONLY
    # Idle threads would otherwise spin, and take the cores from the work between the calls.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    try:
        return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    except Exception as error:
        raise GhostsparkError(
            f"ONNX Runtime cannot open the model ({first_line(error)}). Check that it is whole, and that "
            "onnxruntime is as new as the library that exported it."
        ) from error


def _port(described: Any) -> Port:
    kind = described.type.removeprefix("tensor(").removesuffix(")")
    if not described.type.startswith("tensor(") or kind.startswith(("bfloat", "float8")):
        raise GhostsparkError(
            f"The ONNX model's input {described.name!r} is a {described.type}, which no column can fill. "
            "Pass a function that calls the session."
        )
    shape = described.shape[1:]
    is_known = bool(described.shape) and all(isinstance(size, int) for size in shape)
    return Port(described.name, _DTYPES.get(kind) or np.dtype(kind), tuple(shape) if is_known else None)


def _measured_output(outputs: list[Any]) -> str:
    """Return the name of the output to measure, among those that hold floats."""
    scores = [each.name for each in outputs if "float" in each.type or "double" in each.type]
    if not scores:
        raise GhostsparkError(
            f"The ONNX model gives only labels, in {quoted(each.name for each in outputs)}. Export it with "
            "its scores or probabilities."
        )
    return scores[scores_among(scores)]
