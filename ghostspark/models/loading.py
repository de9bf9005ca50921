"""Turns what the user passes as the model, an object, a path or a URI, into a `Model`.

This is the entry point of `models`, and runs on the driver. Failures to load become messages for the user.
"""

from __future__ import annotations

import os
import re
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from ghostspark.engines.base import Table
from ghostspark.engines.opening import as_frame, is_matrix, name_array_columns
from ghostspark.engines.sparse import SparseTable
from ghostspark.errors import DamagedModel, GhostsparkError, first_line, quoted
from ghostspark.models import registry
from ghostspark.models.adapting import adapt
from ghostspark.models.base import Model
from ghostspark.models.fetching import fetch
from ghostspark.models.files import adapt_any, load_checked
from ghostspark.models.mlflow.loading import flavours_at
from ghostspark.models.mlflow.versions import pin_version, registry_for
from ghostspark.options import Options
from ghostspark.system.blame import raise_if_our_fault
from ghostspark.system.mlflow_server import ServerUnavailable
from ghostspark.system.redaction import redact

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_URI = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+:/")


def open_model_and_table(model: object, data: object, options: Options) -> tuple[Model, Table]:
    """Load the model and open the data, each adapted to the other. An array gets the model's input names."""
    loaded = load_model(model, getattr(as_frame(data), "sparkSession", None) if _is_on_spark(data) else None)
    if is_matrix(data) and loaded.inputs:
        loaded = loaded.with_warning(
            f"An array has no names, so its first columns are taken to be {quoted(loaded.inputs)}."
        )
    named = name_array_columns(data, loaded.inputs)
    if isinstance(named, SparseTable) and loaded.absent_is_missing:
        named = named.with_absent_as_missing(loaded.inputs or named.fields.keys() - options.non_inputs)
    loaded, table = loaded.paired_with(named, registry.pinned_packages())
    _check_looked_up(loaded, table)
    return loaded, table


def _is_on_spark(data: object) -> bool:
    return "pyspark" in map(registry.package_of, type(data).__mro__)


def _check_looked_up(model: Model, table: Table) -> None:
    """Raise if the table lacks inputs that the model's Feature Store wrapper would have looked up."""
    needed = set(model.inputs_in(table.fields) or model.looked_up) - model.omissible - set(table.fields)
    if absent := {name: source for name, source in model.looked_up.items() if name in needed}:
        raise GhostsparkError(
            f"The table lacks {quoted(absent)}, which this Feature Store model looks up in "
            f"{quoted(dict.fromkeys(absent.values()))}. ghostspark measures the model inside it, so pass a "
            "table that has them, such as the `load_df()` of a training set made with the same lookups."
        )


def load_model(model: object, spark: SparkSession | None = None) -> Model:
    """Return a `Model` for a path, a URI, or an object that is loaded already."""
    if not isinstance(model, str | os.PathLike):
        return adapt_any(model)
    location = os.fspath(model)
    try:
        with registry_for(location):
            return _load(location, spark)
    except DamagedModel as error:
        raise GhostsparkError(
            redact(f"The model at {location} is damaged: {error}. Copy it again, or save it again.")
        ) from error.__cause__
    except (GhostsparkError, ServerUnavailable):
        raise
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        if package != error.name and find_spec(package):
            raise GhostsparkError(
                f"The model needs {error.name!r}, which the installed {package} does not have. Install the "
                "version that saved the model, or fit and save it again."
            ) from None
        raise GhostsparkError(
            f"The model needs {error.name!r}, which is not installed. Install it."
        ) from None
    except Exception as error:
        raise_if_our_fault(error)
        raise GhostsparkError(
            redact(
                f"The model at {location} cannot be loaded ({first_line(error)}). It must be an MLflow "
                "model, a joblib, pickle or skops file, a LightGBM, XGBoost, CatBoost, PyTorch or ONNX "
                "file or a Spark ML folder, undamaged, and saved by the versions that are installed here."
            )
        ) from error


def may_need_spark(location: str) -> bool:
    """Return whether `location` may hold a Spark ML model, or be storage that only Spark can read."""
    path = Path(location).expanduser()
    if location.startswith(("runs:", "models:")) or (path / "MLmodel").is_file():
        return "spark" in (flavours_at(location if _URI.match(location) else str(path)) or ["spark"])
    return bool(_URI.match(location)) or (path / "metadata").is_dir()


def _load(location: str, spark: SparkSession | None) -> Model:
    """Load from a path or a URI. A registry alias or stage is first resolved to a version number."""
    if not _URI.match(location):
        return load_checked(Path(location).expanduser(), location, spark)
    for library in registry.libraries():
        if (native := library.load_uri(location, spark)) is not None:
            return adapt(native)
    uri, version = pin_version(location)
    model = load_checked(*fetch(uri), spark)
    if version:
        model.identity["model_version"] = version
    return model
