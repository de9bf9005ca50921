"""Loads a model from MLflow, a file or a saved Spark ML folder."""

from __future__ import annotations

import codecs
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from ghostspark.errors import GhostsparkError, first_line, quoted
from ghostspark.models import adapt
from ghostspark.models.base import Model
from ghostspark.system.redaction import redact

_URI = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+:/")
_CATALOG_MODEL = re.compile(r"models:/[^./@]+\.[^./@]+\.[^./@]+[/@]")
# skops vouches for few types. Those of the model libraries are data; any other could be any code.
_SKOPS_TRUSTED = ("sklearn.", "_loss.", "numpy.", "scipy.", "lightgbm.", "xgboost.", "collections.")


def load_model(model: Any, spark: Any = None) -> Model:
    """`model` is a location, or a model that is loaded already."""
    if not isinstance(model, str | os.PathLike):
        return adapt(model)
    location = os.fspath(model)
    try:
        with _registry_for(location):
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
                "joblib, pickle or skops file, a LightGBM or XGBoost file or a Spark ML folder, saved by the "
                "versions that are installed here."
            )
        ) from error


@contextmanager
def _registry_for(location: str) -> Iterator[None]:
    """On Databricks a three-part name is in Unity Catalog, where MLflow 2 looks only when told to."""
    if not _CATALOG_MODEL.match(location):
        yield
        return
    import mlflow

    registry = mlflow.get_registry_uri()
    if registry.partition(":")[0] != "databricks":
        yield
        return
    mlflow.set_registry_uri(registry.replace("databricks", "databricks-uc", 1))
    try:
        yield
    finally:
        mlflow.set_registry_uri(registry)


def _load(location: str, spark: Any) -> Model:
    path = Path(location).expanduser()
    if _URI.match(location):
        if (
            spark is not None
            and not location.startswith(("runs:", "models:"))
            and _is_spark_model(location, spark)
        ):
            return adapt(_spark_folder(location, spark))
        from mlflow.artifacts import download_artifacts

        from ghostspark.models.pyfunc import scratch_folder

        path = Path(download_artifacts(artifact_uri=location, dst_path=str(scratch_folder())))
    if (path / "MLmodel").is_file():
        return _mlflow_folder(path, location)
    if (path / "metadata").is_dir():
        return adapt(_spark_folder(str(path.resolve()), spark))
    if not path.is_file():
        what = "a folder with neither an MLflow nor a Spark ML model in it" if path.is_dir() else "not there"
        raise GhostsparkError(f"The model {location} is {what}. Check the path, or give an MLflow URI.")
    return adapt(_file(path))


def _file(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"PK"):
        import skops.io

        unknown = skops.io.get_untrusted_types(file=path)
        if foreign := [name for name in unknown if not name.startswith(_SKOPS_TRUSTED)]:
            raise GhostsparkError(
                f"{path} holds {quoted(foreign)}, which could run any code. If you trust the file, load it "
                "with skops yourself and pass the model, or save it with joblib."
            )
        return skops.io.load(path, trusted=unknown)
    if path.suffix == ".skops":
        raise GhostsparkError(f"{path} is not a skops file. Save it with skops.io.dump, or rename it.")
    # A shell's redirection or an editor may have saved a booster's text with a byte-order mark.
    encoding = "utf-16" if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    opening = start.decode(encoding, errors="replace")
    if re.match(r"tree\s", opening):
        lines = path.read_text(encoding).split("\n")
        return import_module("lightgbm").Booster(model_str="\n".join(line.rstrip(" ") for line in lines))
    if opening.startswith("{"):
        content = path.read_bytes() if start.startswith(b"{") else path.read_text(encoding).encode()
        return import_module("xgboost").Booster(model_file=bytearray(content))
    import joblib

    return joblib.load(path)


def _mlflow_folder(path: Path, location: str) -> Model:
    import mlflow.models
    import mlflow.pyfunc

    from ghostspark.models.pyfunc import NATIVE_FLAVOURS, PyfuncModel, with_signature

    metadata = mlflow.models.Model.load(str(path))
    if "spark" in metadata.flavors:
        # On a cluster the executors read the model too, and MLflow knows how to stage it for them.
        return adapt(import_module("mlflow.spark").load_model(location))
    for flavour in NATIVE_FLAVOURS:
        if flavour in metadata.flavors:
            return with_signature(adapt(import_module(f"mlflow.{flavour}").load_model(str(path))), metadata)
    return PyfuncModel(mlflow.pyfunc.load_model(str(path)), path)


def _is_spark_model(location: str, spark: Any) -> bool:
    try:
        return "class" in _spark_metadata(location, spark)
    except Exception:
        return False


def _spark_metadata(location: str, spark: Any) -> dict[str, Any]:
    return json.loads(spark.read.text(location.rstrip("/") + "/metadata").first()[0])


def _spark_folder(location: str, spark: Any) -> Any:
    if spark is None:
        raise GhostsparkError(f"{location} is a Spark ML model, which needs Spark. Use the Spark engine.")
    saved = _spark_metadata(location, spark)["class"].replace("org.apache.spark.", "pyspark.")
    module, _, name = saved.rpartition(".")
    if not f"{module}.".startswith("pyspark.ml."):
        raise GhostsparkError(
            f"{location} holds a {saved}. Load it yourself, or save it inside a PipelineModel."
        )
    return getattr(import_module(module), name).load(location)
