"""Databricks Feature Store models, which wrap a plain MLflow model with the lookup of its features."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

_LOADERS = ("databricks.feature_store.mlflow_model", "databricks.feature_engineering.mlflow_model")
_INNER, _SPEC = "raw_model", "feature_spec.yaml"


def inner_path(flavours: Mapping[str, Any]) -> str | None:
    """Where the wrapped model lies within the outer one. None for any other kind of model."""
    pyfunc = flavours.get("python_function") or {}
    if pyfunc.get("loader_module") not in _LOADERS:
        return None
    return f"{pyfunc.get('data', 'data/feature_store')}/{_INNER}"


@dataclass(frozen=True)
class FeatureSpec:
    inputs: list[str]
    """The columns of the training set that the model was given, in order."""
    looked_up: dict[str, str]
    """For each that the wrapper would supply, the feature table or function that it comes from."""

    @classmethod
    def beside(cls, inner: Path) -> FeatureSpec:
        path = inner.with_name(_SPEC)
        spec = yaml.safe_load(path.read_bytes()) if path.is_file() else {}
        listed = (item for entry in spec.get("input_columns") or () for item in entry.items())
        columns = {str(name): own or {} for name, own in listed if (own or {}).get("include", True)}
        sources = {name: own.get("table_name") or own.get("udf_name") for name, own in columns.items()}
        return cls(list(columns), {name: str(source) for name, source in sources.items() if source})
