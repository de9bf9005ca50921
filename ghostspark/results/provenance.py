"""Builds the entries of `Result.provenance`: which model ran on which data, when, and with what versions."""

import datetime
import platform
import sys

from ghostspark.engines.base import Field
from ghostspark.models import registry
from ghostspark.models.base import Model
from ghostspark.results.treatment import MEASURE_VERSION
from ghostspark.table.reading import Fingerprint
from ghostspark.table.roles import Roles

OUTPUT_VARIANCE = "output_variance"
SHARED_VARIANCE = "shared_variance"
"""The part of the output's variance that the Shapley shares are of. Inputs that stay fixed have the rest."""
PROTECTED_GROUPS = "protected_groups"
_PACKAGES = ("ghostspark", "numpy", "pandas", *registry.PACKAGES)
# MLflow's name for each numeric dtype. Any other number is a "double".
_MLFLOW_NUMBER_TYPES = {
    **dict.fromkeys(("int8", "int16", "int32", "uint8", "uint16"), "integer"),
    **dict.fromkeys(("int64", "uint32", "uint64"), "long"),
    **dict.fromkeys(("float16", "float32", "float"), "float"),
}


def dataset(roles: Roles, fingerprint: Fingerprint) -> dict[str, object]:
    """Return the row count, checksum and schema of the data that was read, for MLflow's dataset record.

    `roles` says which columns the run uses, and `fingerprint` is the count and checksum of the rows. The
    command adds the data's source later.
    """
    types = {name: _mlflow_type(roles.fields[name]) for name in roles.columns}
    return {
        "rows": fingerprint.rows,
        "checksum": f"{fingerprint.checksum % 2**64:016x}",
        "schema": [list(entry) for entry in roles.by_table_column(types).items()],
    }


def _mlflow_type(field: Field) -> str:
    """Return MLflow's name for the type of a column."""
    if field.kind == "number" and not field.array:
        return _MLFLOW_NUMBER_TYPES.get(str(field.dtype).lower().removesuffix("[pyarrow]"), "double")
    return {"text": "string", "boolean": "boolean"}.get(field.kind, "datetime" if field.is_time else "binary")


def provenance(model: Model, engine: str, seconds: float) -> dict[str, object]:
    """Return the record of a run: its time, engine, model, scale of output, and library versions."""
    versions = {name: str(sys.modules[name].__version__) for name in _PACKAGES if sys.modules.get(name)}
    return {
        "created": datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds"),
        "engine": engine,
        "model": model.kind,
        **({"model_id": model.logged_id} if model.logged_id else {}),
        **model.identity,
        "response": model.response,
        "error": "MSPE" if model.classes is None and model.response != "probability" else "Brier score",
        "measure": MEASURE_VERSION,
        "seconds": round(seconds, 2),
        "versions": {**versions, "python": platform.python_version()},
    }
