"""Loads a model from a local file or folder: an MLflow model, a library's own format, or a pickle.

This runs on the driver. It also hashes the files, so that a result can say which model it measured.
"""

from __future__ import annotations

import hashlib
import pickle
import struct
import warnings
import zlib
from pathlib import Path
from typing import TYPE_CHECKING

import joblib
from sklearn.exceptions import InconsistentVersionWarning

from ghostspark.errors import DamagedModel, GhostsparkError, first_line
from ghostspark.limits import MB
from ghostspark.models import registry
from ghostspark.models.adapting import adapt
from ghostspark.models.base import Model
from ghostspark.models.damage import check_in_child
from ghostspark.models.library import first_bytes
from ghostspark.models.mlflow.loading import adapt_pyfunc, innermost_model, is_pyfunc, load_folder
from ghostspark.system.redaction import redact

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# The hexadecimal digits of the hash that a result records. 64 bits tell models apart, and are short to show.
_DIGEST_CHARACTERS = 16
# The first bytes of a pickle, and of joblib's compressed formats: zlib, gzip, bzip2, xz, LZMA and LZ4.
_PICKLE_STARTS = (b"\x80", b"\x78", b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x5d\x00", b"\x04\x22\x4d\x18")
# These are not part of a model: MLflow adds the first to a download, and Python the second to any code.
_NAMES_NOT_HASHED = {"registered_model_meta", "__pycache__"}


def adapt_any(model: object) -> Model:
    """Wrap a loaded object, which may be an MLflow pyfunc, as a `Model`."""
    return adapt_pyfunc(model) if is_pyfunc(model) else adapt(model)


def load_checked(path: Path, location: str, spark: SparkSession | None) -> Model:
    """Load the model at `path`, after a test load in a child process, where a crash does no harm.

    `location` is where the model came from, of which `path` may be a downloaded copy. The model's hash and
    any mismatch of scikit-learn versions are recorded on it.
    """
    is_mlflow, is_spark = (path / "MLmodel").is_file(), (path / "metadata").is_dir()
    if not (is_mlflow or is_spark or path.is_file()):
        what = "a folder with neither an MLflow nor a Spark ML model in it" if path.is_dir() else "not there"
        raise GhostsparkError(f"The model {location} is {what}. Check the path, or give an MLflow URI.")
    digest, size = _digest_and_size(path)
    # A Spark ML model needs no check in a child process, since the JVM validates what it reads.
    if not ("spark" in innermost_model(path)[1]["flavors"] if is_mlflow else is_spark):
        check_in_child(f"{__name__}:{load_unchecked.__name__}", path, digest, size)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InconsistentVersionWarning)
        try:
            model = load_unchecked(path, location, spark)
        except Exception as error:
            if outdated := _version_mismatch(caught):
                problem = f"The model at {redact(location)} cannot be loaded ({first_line(error)})."
                raise GhostsparkError(f"{problem} {outdated}") from error
            raise
    for each in {str(each.message): each for each in caught}.values():
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    model.outdated, model.identity["model_digest"] = _version_mismatch(caught), digest[:_DIGEST_CHARACTERS]
    return model


def load_unchecked(path: Path, location: str | None = None, spark: SparkSession | None = None) -> Model:
    """Load the model in this process: as an MLflow model, a library's own format, or else a pickle."""
    if (path / "MLmodel").is_file():
        return load_folder(path, location or str(path))
    for library in registry.libraries():
        if (native := library.load_path(path, spark)) is not None:
            return adapt(native)
    try:
        return adapt_any(joblib.load(path))
    except (EOFError, pickle.UnpicklingError, struct.error, zlib.error) as error:
        if not (start := first_bytes(path)):
            raise DamagedModel("it is empty") from error
        if not start.startswith(_PICKLE_STARTS):
            raise
        raise DamagedModel(f"it is cut short or corrupt ({first_line(error)})") from error


def _version_mismatch(caught: list[warnings.WarningMessage]) -> str | None:
    """Return a message for the user if the warnings show that another scikit-learn saved the model."""
    for each in caught:
        if isinstance(warning := each.message, InconsistentVersionWarning):
            return (
                f"It was saved by scikit-learn {warning.original_sklearn_version}, and this is "
                f"{warning.current_sklearn_version}. Install that version, or fit and save it again."
            )
    return None


def _digest_and_size(path: Path) -> tuple[str, int]:
    """Return the SHA-256 hash and the total size in bytes of a file, or of all the files in a folder."""
    found = [file for file in path.rglob("*") if _NAMES_NOT_HASHED.isdisjoint(file.relative_to(path).parts)]
    # PyTorch's export to ONNX keeps the weights in a file beside the graph.
    files = sorted(found) or [path, path.with_name(f"{path.name}.data")]
    digest, size = hashlib.sha256(), 0
    for file in filter(Path.is_file, files):
        with file.open("rb") as content:
            while block := content.read(MB):
                digest.update(block)
                size += len(block)
    return digest.hexdigest(), size
