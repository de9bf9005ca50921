"""Logs results to MLflow, and fetches them back.

A run is created only when there is an outcome to record, and is backdated to the start of the work. So
neither a killed job nor a server that went away can leave a run in the RUNNING state.
"""

from __future__ import annotations

import io
import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path

import mlflow
from mlflow.entities import Param, RunTag
from mlflow.exceptions import MlflowException
from mlflow.tracking import fluent
from mlflow.tracking.context.registry import resolve_tags

from ghostspark.errors import GhostsparkError
from ghostspark.report import figures
from ghostspark.report.files import result_files
from ghostspark.result import Result
from ghostspark.results.storage import result_json
from ghostspark.results.storage.result_folder import RESULT
from ghostspark.results.storage.sheets import all_methods_table, decisions
from ghostspark.selection import Selection
from ghostspark.system.blame import raise_if_our_fault
from ghostspark.system.isolation import isolated
from ghostspark.system.mlflow_server import ServerUnavailable, server_at
from ghostspark.system.redaction import describe, redact
from ghostspark.tracking import entries, lineage
from ghostspark.tracking.entries import COMPLETE_TAG, PREFIX, Extras, as_value, milliseconds_now
from ghostspark.tracking.store import as_current_store, experiment_set_in_mlflow, open_client, resolve_uri

_ARTIFACT_FOLDER = "ghostspark"
_RELEVANCE_TABLE, _SELECTION_TABLE = "relevance_table.json", "selection_table.json"
DEFAULT_EXPERIMENT = "ghostspark"
_TABLES_TAG = "mlflow.loggedArtifacts"


def log_result(
    result: Result | Selection,
    experiment: str | None,
    tracking_uri: str | None,
    run_name: str | None,
    model_metrics: bool,
) -> str:
    """Log to the active run, or else to a new one, and return the run's id."""
    with isolated():
        return Tracker(tracking_uri, experiment, model_metrics).log(result, result_files(result), run_name)


def load_run(run_id: str, tracking_uri: str | None) -> Result:
    """Download the result that was logged to an MLflow run."""
    uri = resolve_uri(tracking_uri)
    problem = f"Cannot fetch a result from run {run_id} of {uri}"
    with (
        _explaining_failures(problem, "Check the id and the tracking URI."),
        tempfile.TemporaryDirectory() as folder,
    ):
        client = open_client(uri)
        client.get_run(run_id)
        with as_current_store(uri):
            content = Path(
                client.download_artifacts(run_id, f"{_ARTIFACT_FOLDER}/{RESULT}", folder)
            ).read_bytes()
    return result_json.loads(content, f"{RESULT} of run {run_id}")


class Tracker:
    """Logs one job's result or failure to an experiment. It contacts the store on `connect` or first use."""

    def __init__(self, tracking_uri: str | None, experiment: str | None, model_metrics: bool = True) -> None:
        self.uri = resolve_uri(tracking_uri)
        self.experiment = experiment
        """The name that was asked for and, once connected, the name of the experiment that was found."""
        self.model_metrics = model_metrics
        self.started_ms = milliseconds_now()
        self.created_run_id: str | None = None
        self.notes: list[str] = []
        """Remarks for the user on what could not be logged."""
        # The ids of the caller's active run and experiment are valid only in the caller's own store.
        self._is_callers_store = self.uri == resolve_uri(None)
        self._has_no_other_store = not (mlflow.is_tracking_uri_set() or experiment_set_in_mlflow())
        self._is_connected = False

    def connect(self) -> None:
        """Find the active run and the experiment. Raises ServerUnavailable if the store stays busy."""
        if self._is_connected:
            return
        remedy = "Check the server, the tracking URI and the experiment, or save now and log later."
        with _explaining_failures(f"Cannot use the MLflow store at {self.uri}", remedy):
            self.client = open_client(self.uri)
            active = self._active_run()
            found = self._find_experiment(active)
        if found.lifecycle_stage != "active" and (self.experiment or not active):
            raise GhostsparkError(
                f"The MLflow experiment {found.name!r} is deleted. Restore it, or name another."
            )
        self.experiment, self.experiment_id = str(found.name), str(found.experiment_id)
        self.active_run = active if active and active.info.experiment_id == self.experiment_id else None
        self._is_connected = True

    def log(
        self,
        result: Result | Selection,
        files: dict[str, bytes],
        name: str | None,
        extras: Extras | None = None,
    ) -> str:
        """Log the result with its saved `files`, and return the run's id. `name` is the name for a new run.

        The tag that marks a result as complete is set after everything else has been uploaded.
        """
        self.connect()
        extras = extras or Extras()
        table_name, table = _ui_table(result)
        artifacts = {**files, **_figure_files(result), **extras.files, table_name: table}
        parameters = [Param(*entry) for entry in entries.parameters(result).items()]
        tags = {key: as_value(value) for key, value in (extras.tags | entries.tags(result)).items()}
        try:
            run_id = self._run_to_fill(name or entries.run_name(result))
            if self.created_run_id:  # The user's own run keeps its description.
                tags["mlflow.note.content"] = entries.description(result)
            self.client.log_batch(run_id, params=parameters)
            tags |= self._log_dataset_and_metrics(run_id, result)
            lineage.log_metrics(self.client, run_id, extras.metrics)
            self._upload(run_id, artifacts)
            tags[_TABLES_TAG] = self._tables_tag_with(run_id, table_name)
            self.client.log_batch(run_id, tags=[RunTag(*entry) for entry in tags.items()])
            if self.created_run_id:
                self.client.set_terminated(run_id, "FINISHED")
        except ServerUnavailable:
            raise
        except Exception as error:
            raise_if_our_fault(error)
            raise OSError(f"Logging to {redact(self.uri)} failed ({describe(error)}).") from None
        return run_id

    def _log_dataset_and_metrics(self, run_id: str, result: Result | Selection) -> dict[str, str]:
        """Log the dataset and the metrics.

        The first few metrics also go to the logged model, if there is one. Returns a tag with the reason if
        the model could not be given them, and otherwise no tags.
        """
        if dataset := lineage.dataset_of(result):
            lineage.log_dataset(self.client, run_id, dataset)
        metrics, model_id, refusal = entries.metrics(result), result.provenance.get("model_id"), None
        if model_id:
            leading = dict(
                islice(metrics.items(), lineage.MAX_MODEL_METRICS_PER_RUN if self.model_metrics else 0)
            )
            reason = lineage.link_model(self.client, run_id, model_id, leading, dataset)
            refusal = reason if leading else None
            metrics = {key: value for key, value in metrics.items() if refusal or key not in leading}
        lineage.log_metrics(self.client, run_id, metrics)
        if refusal:
            self.notes.append(f"The metrics are on the run alone, not on the model {model_id}. {refusal}")
        return {f"{PREFIX}model_metrics": as_value(f"Not logged. {refusal}")} if refusal else {}

    def _tables_tag_with(self, run_id: str, name: str) -> str:
        """Return the value of the tag that lists a run's tables for MLflow's UI, with `name` added.

        MLflow's `log_table` would set this tag, but it appends, so a retry would duplicate the rows.
        """
        tables = json.loads(self.client.get_run(run_id).data.tags.get(_TABLES_TAG, "[]"))
        return json.dumps([*tables, {"path": f"{_ARTIFACT_FOLDER}/{name}", "type": "table"}])

    def record_failure(self, error: BaseException, is_killed: bool, sources: dict[str, str]) -> None:
        """Record a FAILED or KILLED run if the store still answers.

        The caller's own run is left untouched.
        """
        if not self._is_connected or (self.active_run and not self.created_run_id):
            return
        with suppress(Exception), server_at(self.uri).without_waiting():
            run_id = self.created_run_id or self._create_run(sources["run_key"])
            self.client.set_terminated(run_id, "KILLED" if is_killed else "FAILED")
            self.client.set_tag(run_id, f"{PREFIX}error", as_value(describe(error)))
            self.client.log_batch(run_id, params=[Param(PREFIX + k, as_value(v)) for k, v in sources.items()])

    def last_finished(self, other_than_key: str, only_unchanged: bool = False) -> str | None:
        """Return the id of the newest finished run that holds a result, or None.

        Runs whose run key is `other_than_key` are skipped, so a rerun is not compared with its first attempt.
        With `only_unchanged`, so are those whose own comparison found a change.
        """
        wanted = f"attributes.status = 'FINISHED' and tags.`{COMPLETE_TAG}` LIKE '%'"
        page_token = None
        self.connect()
        with _explaining_failures(f"Cannot search the runs at {self.uri}", "Check the server."):
            while True:
                page = self.client.search_runs(
                    [self.experiment_id],
                    wanted,
                    max_results=5,
                    order_by=["start_time DESC"],
                    page_token=page_token,
                )
                for run in page:
                    is_skipped = only_unchanged and run.data.tags.get(entries.OUTCOME_TAG) == "changed"
                    if run.data.params.get(f"{PREFIX}run_key") != other_than_key and not is_skipped:
                        return str(run.info.run_id)
                if not (page_token := page.token):
                    return None

    def _active_run(self) -> mlflow.entities.Run | None:
        """Return the run that is open in this process, or the one that `mlflow run` opened for it."""
        if not self._is_callers_store:
            return None
        active = mlflow.active_run()
        run_id = active.info.run_id if active else os.environ.get("MLFLOW_RUN_ID")
        return self.client.get_run(run_id) if run_id else None

    def _find_experiment(self, active: mlflow.entities.Run | None) -> mlflow.entities.Experiment:
        """Return the experiment to log to, chosen as `mlflow.start_run` would choose it.

        The order is the argument, the active run, `set_experiment`, the environment, and then the default.
        """
        if self.experiment:
            return self._named_experiment(self.experiment)
        name, chosen = os.environ.get("MLFLOW_EXPERIMENT_NAME"), None
        if self._is_callers_store:
            chosen = active.info.experiment_id if active else experiment_set_in_mlflow()
        if not (chosen or name) and (self._is_callers_store or self._has_no_other_store):
            chosen = os.environ.get("MLFLOW_EXPERIMENT_ID") or self._notebook_experiment()
        return self.client.get_experiment(chosen) if chosen else self._named_experiment(name)

    def _notebook_experiment(self) -> str | None:
        """Return the id of the experiment that Databricks gives each notebook and job, or None elsewhere."""
        return fluent._get_experiment_id() if self.uri.startswith("databricks") else None

    def _named_experiment(self, name: str | None) -> mlflow.entities.Experiment:
        """Return the experiment of this name, or of the default name, and create it if need be."""
        name = name or DEFAULT_EXPERIMENT
        if self.uri.startswith("databricks") and not name.startswith("/"):
            raise GhostsparkError(
                "On Databricks an experiment is a workspace path. Name one, such as /Shared/ghostspark."
            )
        if found := self.client.get_experiment_by_name(name):
            return found
        try:
            return self.client.get_experiment(self.client.create_experiment(name))
        except MlflowException:
            if found := self.client.get_experiment_by_name(name):  # Another job has just created it.
                return found
            raise

    def _run_to_fill(self, name: str | None) -> str:
        """Return the id of the active run if it holds no result yet, or else of a new run."""
        if self.active_run and not any(key.startswith(PREFIX) for key in self.active_run.data.params):
            return str(self.active_run.info.run_id)
        return self._create_run(name)

    def _create_run(self, name: str | None) -> str:
        """Create a run, as a child of the active run if there is one, and return its id."""
        tags = {key: redact(value) for key, value in resolve_tags().items()}
        if self.active_run:  # It already holds a result, and parameters cannot be changed.
            tags["mlflow.parentRunId"] = self.active_run.info.run_id
        run_id = str(self.client.create_run(self.experiment_id, self.started_ms, tags, name).info.run_id)
        self.created_run_id = run_id
        self.client.update_run(run_id, status="FAILED")  # Until all of the result has arrived.
        return run_id

    def _upload(self, run_id: str, files: dict[str, bytes]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            for name, content in files.items():
                Path(folder, name).parent.mkdir(exist_ok=True)
                Path(folder, name).write_bytes(content)
            self.client.log_artifacts(run_id, folder, _ARTIFACT_FOLDER)


def _ui_table(result: Result | Selection) -> tuple[str, bytes]:
    """Return the file name and content of the table that MLflow's UI shows, in the format of `log_table`."""
    is_result = isinstance(result, Result)
    table = all_methods_table(result) if isinstance(result, Result) else decisions(result)
    content = table.rename_axis(index="variable").reset_index().to_json(orient="split", index=False)
    return _RELEVANCE_TABLE if is_result else _SELECTION_TABLE, content.encode()


def _figure_files(result: Result | Selection) -> dict[str, bytes]:
    """Return the result's figures as PNG files, by artifact path."""
    images, drawn = {}, figures(result) if isinstance(result, Result) else {"selection": result.plot()}
    for name, figure in drawn.items():
        figure.savefig(image := io.BytesIO(), format="png", dpi=120)
        images[f"figures/{name}.png"] = image.getvalue()
    return images


@contextmanager
def _explaining_failures(problem: str, remedy: str) -> Iterator[None]:
    """Turn an error from MLflow in the block into a GhostsparkError that gives the problem and the remedy."""
    try:
        yield
    except (GhostsparkError, ServerUnavailable):
        raise
    except Exception as error:
        raise_if_our_fault(error)
        # The cause is left off, because it quotes the URI with its credentials.
        raise GhostsparkError(f"{redact(problem)} ({describe(error)}). {remedy}") from None
