"""Finds and opens the MLflow tracking store."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import cast

import mlflow
from mlflow import MlflowClient
from mlflow.tracking import fluent
from mlflow.tracking._tracking_service import utils as tracking_settings

from ghostspark.results.storage.publish import locked
from ghostspark.system.databricks import on_databricks
from ghostspark.system.global_state import attribute, environment
from ghostspark.system.mlflow_server import FIRST_ANSWER_SECONDS, Server, server_at

_DATABASES = ("sqlite", "postgresql", "mysql", "mssql")


def resolve_uri(given: str | None) -> str:
    """The given store, else the one MLflow was told to use, else mlflow.db in the working folder."""
    if given:
        return given
    if mlflow.is_tracking_uri_set() or mlflow.active_run():
        return mlflow.get_tracking_uri()
    if on_databricks():
        return "databricks"
    if experiment_set_in_mlflow():
        return mlflow.get_tracking_uri()
    database = Path("mlflow.db").absolute()
    if not database.exists() and any(Path("mlruns").glob("*/*/meta.yaml")):
        return mlflow.get_tracking_uri()  # The runs of MLflow 2's own default.
    return f"sqlite:///{database.as_posix()}"


def experiment_set_in_mlflow() -> str | None:
    """The id that `mlflow.set_experiment` chose. MLflow has no public way to ask."""
    return fluent._active_experiment_id


class _WaitingClient:
    """An MlflowClient each of whose requests waits for a busy server."""

    def __init__(self, client: MlflowClient, server: Server) -> None:
        self._client, self._server = client, server

    def __getattr__(self, name: str) -> object:
        return partial(self._server.call, getattr(self._client, name))


def open_client(uri: str) -> MlflowClient:
    server = server_at(uri)
    client = server.call(_open_database, uri) if uri.startswith(_DATABASES) else MlflowClient(uri)
    return cast(MlflowClient, _WaitingClient(client, server))


def _open_database(uri: str) -> MlflowClient:
    import sqlalchemy  # noqa: PLC0415 (optional)

    url = sqlalchemy.engine.make_url(uri)
    folder = Path(url.database or ".").parent if uri.startswith("sqlite") else Path()
    folder.mkdir(parents=True, exist_ok=True)
    # MLflow would retry a database that is down for minutes.
    patience = {"connect_timeout": FIRST_ANSWER_SECONDS} if uri.startswith(("postgresql", "mysql")) else {}
    if "pg8000" in url.drivername:
        patience = {"timeout": FIRST_ANSWER_SECONDS}
    sqlalchemy.create_engine(url, poolclass=sqlalchemy.pool.NullPool, connect_args=patience).connect().close()
    # Two first runs at once would both create the tables, and leave them half made.
    with locked(folder):
        return MlflowClient(uri)


@contextmanager
def as_current_store(uri: str) -> Iterator[None]:
    """`runs:/` and `models:/` resolve against MLflow's global setting, which is put back afterwards."""
    # `set_tracking_uri` would also reset the caller's tracing, and cannot put back an unset value.
    with attribute(tracking_settings, "_tracking_uri", uri), environment(MLFLOW_TRACKING_URI=uri):
        yield
