"""From what users pass as the model, a location or an object, to a `Model`."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

import joblib

from ghostspark.engines.base import Table
from ghostspark.engines.opening import as_frame, with_names
from ghostspark.errors import GhostsparkError, first_line, quoted
from ghostspark.models import registry
from ghostspark.models.adapting import adapt
from ghostspark.models.base import Model
from ghostspark.models.fetching import fetch
from ghostspark.models.mlflow.loading import adapt_pyfunc, flavours_at, is_pyfunc, load_folder, registry_for
from ghostspark.system.redaction import redact

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_URI = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+:/")


def open_model_and_table(model: object, data: object) -> tuple[Model, Table]:
    loaded = load_model(model, getattr(as_frame(data), "sparkSession", None) if _is_on_spark(data) else None)
    if (named := with_names(data, loaded.inputs)) is not data:
        loaded = loaded.with_warning(
            f"An array has no names, so its first columns are taken to be {quoted(loaded.inputs or ())}."
        )
    return loaded.paired_with(named, registry.pinned_packages())


def _is_on_spark(data: object) -> bool:
    return "pyspark" in map(registry.package_of, type(data).__mro__)


def load_model(model: object, spark: SparkSession | None = None) -> Model:
    """`model` is a location, or a model that is loaded already."""
    if not isinstance(model, str | os.PathLike):
        return _adapt(model)
    location = os.fspath(model)
    try:
        with registry_for(location):
            return _load(location, spark)
    except GhostsparkError:
        raise
    except ModuleNotFoundError as error:
        raise GhostsparkError(
            f"The model needs {error.name!r}, which is not installed. Install it."
        ) from None
    except Exception as error:
        raise GhostsparkError(
            redact(
                f"The model at {location} cannot be loaded ({first_line(error)}). "
                "It must be an MLflow model, a "
                "joblib, pickle or skops file, a LightGBM, XGBoost or CatBoost file or a Spark ML folder, "
                "saved by the versions that are installed here."
            )
        ) from error


def may_need_spark(location: str) -> bool:
    """Whether it is a Spark ML model, or is kept where perhaps only Spark can read it."""
    path = Path(location).expanduser()
    if location.startswith(("runs:", "models:")) or (path / "MLmodel").is_file():
        return "spark" in (flavours_at(location if _URI.match(location) else str(path)) or ["spark"])
    return bool(_URI.match(location)) or (path / "metadata").is_dir()


def _load(location: str, spark: SparkSession | None) -> Model:
    path, known_as = Path(location).expanduser(), location
    if _URI.match(location):
        for library in registry.libraries():
            if (native := library.load_uri(location, spark)) is not None:
                return adapt(native)
        path, known_as = fetch(location)
    if (path / "MLmodel").is_file():
        return load_folder(path, known_as)
    for library in registry.libraries():
        if (native := library.load_path(path, spark)) is not None:
            return adapt(native)
    if not path.is_file():
        what = "a folder with neither an MLflow nor a Spark ML model in it" if path.is_dir() else "not there"
        raise GhostsparkError(f"The model {location} is {what}. Check the path, or give an MLflow URI.")
    return _adapt(joblib.load(path))


def _adapt(model: object) -> Model:
    return adapt_pyfunc(model) if is_pyfunc(model) else adapt(model)
