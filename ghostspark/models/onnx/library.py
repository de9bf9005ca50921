"""Implements `Library` for ONNX. It imports ONNX and ONNX Runtime only once it meets one of their models."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from ghostspark.models.base import Model
from ghostspark.models.library import Estimator, Library, failure_means_damage, first_bytes

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# A model starts with the tag of its first field, the version of the format.
_FIRST_BYTE = b"\x08"


class Onnx(Library):
    mlflow_flavour = "onnx"
    pyfunc_attribute = "rt"

    def adapt(self, native: Estimator) -> Model | None:
        """Wrap an `onnx.ModelProto` or an `onnxruntime.InferenceSession`."""
        if not (hasattr(native, "graph") or hasattr(native, "get_inputs")):
            return None
        from ghostspark.models.onnx.model import OnnxModel  # noqa: PLC0415 (ONNX is optional)

        return OnnxModel(native)

    def load_path(self, path: Path, spark: SparkSession | None) -> object | None:
        """Load a file, with any weights that it keeps in files beside it."""
        if not (start := first_bytes(path)) or not (start.startswith(_FIRST_BYTE) or path.suffix == ".onnx"):
            return None
        import onnx  # noqa: PLC0415 (ONNX is optional)

        with failure_means_damage("ONNX"):
            model = onnx.load(str(path), format="protobuf")
            if not (model.graph.node and model.opset_import):
                raise ValueError("it has no graph, or does not name its operators' versions")
        return model


LIBRARY = Onnx()
