"""Fetches and opens MLflow models. MLflow is slow to import, so that waits until one is met."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard

from ghostspark.models import registry
from ghostspark.models.adapting import adapt
from ghostspark.models.base import Model
from ghostspark.models.mlflow.pyfunc import PyfuncModel, with_signature
from ghostspark.system.model_code import scratch_folder

if TYPE_CHECKING:
    from mlflow.pyfunc import PyFuncModel

_CATALOG_MODEL = re.compile(r"models:/[^./@]+\.[^./@]+\.[^./@]+[/@]")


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

    return Path(download_artifacts(artifact_uri=uri, dst_path=str(scratch_folder())))


def flavours_at(location: str) -> list[str] | None:
    """From the MLmodel file alone. None if that cannot be had, which loading the model will explain."""
    import mlflow.models  # noqa: PLC0415 (slow)

    with suppress(Exception), registry_for(location):
        return list(mlflow.models.get_model_info(location).flavors)
    return None


def load_folder(folder: Path, location: str) -> Model:
    """`folder` is a local copy of the MLflow model at `location`."""
    import mlflow.models  # noqa: PLC0415 (slow)
    import mlflow.pyfunc  # noqa: PLC0415 (slow)

    metadata = mlflow.models.Model.load(str(folder))
    for library in registry.libraries():
        if library.mlflow_flavour in metadata.flavors:
            return with_signature(adapt(library.load_flavour(folder, location)), metadata)
    return PyfuncModel(mlflow.pyfunc.load_model(str(folder)), folder)


@contextmanager
def registry_for(location: str) -> Iterator[None]:
    """On Databricks a three-part name is in Unity Catalog, where MLflow 2 looks only when told to."""
    if not _CATALOG_MODEL.match(location):
        yield
        return
    import mlflow  # noqa: PLC0415 (slow)

    before = mlflow.get_registry_uri()
    if before.partition(":")[0] != "databricks":
        yield
        return
    mlflow.set_registry_uri(before.replace("databricks", "databricks-uc", 1))
    try:
        yield
    finally:
        mlflow.set_registry_uri(before)
