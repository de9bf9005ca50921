"""Finds the MLflow tracking store, and finds out quickly when it is down."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import mlflow
from mlflow import MlflowClient

from ghostspark.results.storage.publish import locked
from ghostspark.system.databricks import on_databricks

_DATABASES = ("sqlite", "postgresql", "mysql", "mssql")
_CONNECT_SECONDS = 10
_VARIABLE = "MLFLOW_TRACKING_URI"


def resolve_uri(given: str | None) -> str:
    """The given store, else the one MLflow was told to use, else mlflow.db in the working folder."""
    if given:
        return given
    if mlflow.is_tracking_uri_set() or mlflow.active_run():
        return mlflow.get_tracking_uri()
    if on_databricks():
        return "databricks"
    database = Path("mlflow.db").absolute()
    if not database.exists() and any(Path("mlruns").glob("*/*/meta.yaml")):
        return mlflow.get_tracking_uri()  # The runs of MLflow 2's own default.
    return f"sqlite:///{database.as_posix()}"


def open_client(uri: str) -> MlflowClient:
    if not uri.startswith(_DATABASES):
        return MlflowClient(uri)
    import sqlalchemy  # noqa: PLC0415 (optional)

    url = sqlalchemy.engine.make_url(uri)
    folder = Path(url.database or ".").parent if uri.startswith("sqlite") else Path()
    folder.mkdir(parents=True, exist_ok=True)
    # MLflow would retry a database that is down for minutes.
    patience = {"connect_timeout": _CONNECT_SECONDS} if uri.startswith(("postgresql", "mysql")) else {}
    if "pg8000" in url.drivername:
        patience = {"timeout": _CONNECT_SECONDS}
    sqlalchemy.create_engine(url, poolclass=sqlalchemy.pool.NullPool, connect_args=patience).connect().close()
    # Two first runs at once would both create the tables, and leave them half made.
    with locked(folder):
        return MlflowClient(uri)


@contextmanager
def short_timeouts(retries: int = 1, seconds: int = _CONNECT_SECONDS) -> Iterator[None]:
    """MLflow retries a dead server for minutes on each call. The user's own settings still win."""
    wanted = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": str(retries), "MLFLOW_HTTP_REQUEST_TIMEOUT": str(seconds)}
    added = {name: value for name, value in wanted.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


@contextmanager
def as_current_store(uri: str) -> Iterator[None]:
    """`runs:/` and `models:/` resolve against MLflow's global setting, which is put back afterwards."""
    # MLflow would report the variable's value as its own setting, and may set the variable itself.
    variable = os.environ.pop(_VARIABLE, None)
    before = mlflow.get_tracking_uri() if mlflow.is_tracking_uri_set() else None
    try:
        mlflow.set_tracking_uri(uri)
        os.environ[_VARIABLE] = uri
        yield
    finally:
        mlflow.set_tracking_uri(before)  # type: ignore[arg-type]
        os.environ.pop(_VARIABLE, None)
        if variable is not None:
            os.environ[_VARIABLE] = variable
