"""Fetches and opens MLflow models. MLflow is slow to import, so that waits until one is met."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard

import yaml

from ghostspark.errors import DamagedModel
from ghostspark.models import registry
from ghostspark.models.adapting import adapt
from ghostspark.models.base import Model
from ghostspark.models.mlflow import feature_store
from ghostspark.models.mlflow.feature_store import FeatureSpec
from ghostspark.models.mlflow.pyfunc import PyfuncModel, with_signature
from ghostspark.models.mlflow.versions import patiently, registry_for
from ghostspark.system.mlflow_server import ServerUnavailable
from ghostspark.system.model_code import scratch_folder

if TYPE_CHECKING:
    from mlflow.pyfunc import PyFuncModel


def is_pyfunc(model: object) -> TypeGuard[PyFuncModel]:
    return type(model).__name__ == "PyFuncModel"


def adapt_pyfunc(loaded: PyFuncModel) -> Model:
    """A loaded pyfunc; through the model inside it where that is of a known library."""
    for library in registry.libraries():
        if library.pyfunc_attribute and library.mlflow_flavour in loaded.metadata.flavors:
            inner = getattr(loaded._model_impl, library.pyfunc_attribute, loaded._model_impl)
            if not type(inner).__module__.startswith("mlflow"):
                return with_signature(adapt(inner), loaded.metadata)
    return PyfuncModel(loaded)


def download(uri: str) -> Path:
    from mlflow.artifacts import download_artifacts  # noqa: PLC0415 (slow)

    def attempt() -> Path:
        return Path(download_artifacts(artifact_uri=uri, dst_path=str(scratch_folder())))

    return patiently(uri, attempt)


def flavours_at(location: str) -> list[str] | None:
    """From the MLmodel file alone. None if that cannot be had, which loading the model will explain."""
    import mlflow.models  # noqa: PLC0415 (slow)

    try:
        with registry_for(location):
            flavours = patiently(location, lambda: mlflow.models.get_model_info(location).flavors)
    except ServerUnavailable:
        raise
    except Exception:
        return None
    inner = feature_store.inner_path(flavours)
    return flavours_at(f"{location.rstrip('/')}/{inner}") if inner else list(flavours)


def unwrapped(folder: Path) -> tuple[Path, dict[str, Any]]:
    """The folder of the model that predicts, which a Feature Store model wraps, and its MLmodel file."""
    try:
        metadata = yaml.safe_load((folder / "MLmodel").read_bytes())
        inner = feature_store.inner_path(metadata["flavors"])
    except (yaml.YAMLError, TypeError, KeyError, AttributeError):
        raise DamagedModel("its MLmodel file does not list its flavours") from None
    return unwrapped(folder / inner) if inner else (folder, metadata)


def load_folder(folder: Path, location: str) -> Model:
    """`folder` is a local copy of the MLflow model at `location`."""
    import mlflow.models  # noqa: PLC0415 (slow)
    import mlflow.pyfunc  # noqa: PLC0415 (slow)

    metadata = mlflow.models.Model.load(str(folder))
    if inner := feature_store.inner_path(metadata.flavors):
        model, spec = load_folder(folder / inner, str(folder / inner)), FeatureSpec.beside(folder / inner)
        model.logged_id, model.looked_up = getattr(metadata, "model_id", None), spec.looked_up
        if model.inputs is None and spec.inputs and model.width in (None, len(spec.inputs)):
            model.inputs = spec.inputs
        return model
    for library in registry.libraries():
        if library.mlflow_flavour in metadata.flavors:
            return with_signature(adapt(library.load_flavour(folder, location)), metadata)
    return PyfuncModel(mlflow.pyfunc.load_model(str(folder)), folder)
