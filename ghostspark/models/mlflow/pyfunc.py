"""MLflow models that offer nothing but `predict` behind a signature."""

from __future__ import annotations

import atexit
import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ghostspark.engines.base import Field
from ghostspark.errors import GhostsparkError
from ghostspark.models.base import Model
from ghostspark.models.outputs import as_matrix

if TYPE_CHECKING:
    import mlflow.models
    from mlflow.pyfunc import PyFuncModel


def with_signature(model: Model, metadata: mlflow.models.Model) -> Model:
    """Name the inputs of a model that was fitted on an array."""
    schema = metadata.get_input_schema()
    if model.inputs is None and schema and schema.has_input_names() and not schema.is_tensor_spec():
        model.inputs = [str(name) for name in schema.input_names()]
    return model


class PyfuncModel(Model):
    native: PyFuncModel

    def __init__(self, loaded: PyFuncModel, folder: Path | None = None) -> None:
        super().__init__(loaded)
        self.kind = "MLflow pyfunc"
        self._folder = folder
        with_signature(self, loaded.metadata)
        schema = loaded.metadata.get_input_schema()
        self._tensor = schema.inputs[0].type if schema and schema.is_tensor_spec() else None
        specs = schema.inputs if schema and self._tensor is None else []
        self._types = [getattr(spec.type, "name", "") for spec in specs]

    def _bind(self, inputs: list[str], fields: dict[str, Field]) -> None:
        self.whole_inputs = {name for name, kind in zip(inputs, self._types) if kind in ("long", "integer")}

    def __copy__(self) -> PyfuncModel:
        twin = object.__new__(PyfuncModel)
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, object]:
        """Executors get the model's files: its code and artifacts need not survive pickling."""
        if self._folder is None:
            return vars(self)
        paths = (path for path in self._folder.rglob("*") if path.is_file())
        files = {str(path.relative_to(self._folder)): path.read_bytes() for path in paths}
        return {**vars(self), "native": None, "_files": files}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if files := vars(self).pop("_files", None):
            import mlflow.pyfunc  # noqa: PLC0415 (slow)

            self._folder = scratch_folder()
            for name, content in files.items():
                (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
                (self._folder / name).write_bytes(content)
            self.native = mlflow.pyfunc.load_model(str(self._folder))

    def _call(self, frame: pd.DataFrame) -> object:
        if self._tensor is not None:
            if self._tensor.kind != "f":
                raise GhostsparkError(
                    "The model takes a tensor of integers. Log it with named columns instead."
                )
            return self.native.predict(frame.to_numpy(self._tensor))
        kinds = dict(zip(frame.columns, self._types))
        whole = [
            name
            for name, kind in kinds.items()
            if kind in ("long", "integer") and frame[name].dtype.kind == "f"
        ]
        values = frame[whole].to_numpy(float)
        if np.isnan(values).any():
            raise ValueError("an integer column of the signature cannot hold a missing value")
        corner = np.floor(values)
        raw = self._predict_at(frame, kinds, whole, corner)
        if (corner == values).all():
            return raw
        return self._interpolate(frame, kinds, whole, values, as_matrix(raw, len(frame))).T

    def _interpolate(
        self,
        frame: pd.DataFrame,
        kinds: dict[str, str],
        whole: list[str],
        values: np.ndarray,
        floor: np.ndarray,
    ) -> np.ndarray:
        """Linear between neighbouring integers.

        Several fractional columns are raised one at a time, largest fraction first: k more calls, not 2^k.
        """
        corner = np.floor(values)
        fraction = values - corner
        blended, previous = floor.copy(), floor
        while len(rows := np.flatnonzero(fraction.any(axis=1))):
            column = fraction[rows].argmax(axis=1)
            corner[rows, column] += 1
            raised = as_matrix(self._predict_at(frame.iloc[rows], kinds, whole, corner[rows]), len(rows))
            blended[:, rows] += fraction[rows, column] * (raised - previous[:, rows])
            previous[:, rows], fraction[rows, column] = raised, 0
        return blended

    def _predict_at(
        self, frame: pd.DataFrame, kinds: dict[str, str], whole: list[str], values: np.ndarray
    ) -> object:
        frame = frame.reset_index(drop=True)
        for name, column in zip(whole, values.T):
            frame[name] = column
        dtypes = {
            "long": np.int64,
            "integer": np.int32,
            "float": np.float32,
            "double": np.float64,
            "string": object,
        }
        return self.native.predict(
            frame.astype({name: dtypes[k] for name, k in kinds.items() if k in dtypes})
        )


def scratch_folder() -> Path:
    """A folder that lasts as long as the process, since a loaded model may read its files at any time."""
    folder = tempfile.mkdtemp(prefix="ghostspark-model-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
