"""Logs results to MLflow, and fetches them back.

A run is created only when there is an outcome to record, dated back to the start of the work. So
neither a killed job nor a server that went away can leave one RUNNING.
"""

from __future__ import annotations

import io
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
from ghostspark.results.storage.sheets import decisions, side_by_side
from ghostspark.selection import Selection
from ghostspark.system.redaction import describe, redact
from ghostspark.tracking import entries, lineage
from ghostspark.tracking.entries import COMPLETE, PREFIX, Extras, as_value, milliseconds_now
from ghostspark.tracking.store import as_current_store, open_client, resolve_uri, short_timeouts

ARTIFACTS = "ghostspark"
TABLE, SELECTION_TABLE = "relevance_table.json", "selection_table.json"
DEFAULT_EXPERIMENT = "ghostspark"


def log_result(
    result: Result | Selection,
    *,
    experiment: str | None = None,
    tracking_uri: str | None = None,
    run_name: str | None = None,
) -> str:
    """Log to the active run, or else to a new one, and return the run's id."""
    return Tracker(tracking_uri, experiment).log(result, result_files(result), run_name)


def load_run(run_id: str, tracking_uri: str | None) -> Result:
    uri = resolve_uri(tracking_uri)
    with _explained(
        f"Cannot fetch a result from run {run_id} of {uri}", "Check the id and the tracking URI."
    ):
        with short_timeouts():
            client = open_client(uri)
            client.get_run(run_id)
        with (
            short_timeouts(retries=3, seconds=120),
            as_current_store(uri),
            tempfile.TemporaryDirectory() as folder,
        ):
            content = Path(client.download_artifacts(run_id, f"{ARTIFACTS}/{RESULT}", folder)).read_bytes()
    return result_json.loads(content, f"{RESULT} of run {run_id}")


class Tracker:
    """An experiment in a store that has answered."""

    def __init__(self, tracking_uri: str | None, experiment: str | None) -> None:
        self.uri = resolve_uri(tracking_uri)
        self.started = milliseconds_now()
        self.created: str | None = None
        self.notes: list[str] = []
        remedy = "Check the server, the tracking URI and the experiment, or save now and log later."
        with _explained(f"Cannot use the MLflow store at {self.uri}", remedy), short_timeouts():
            self.client = open_client(self.uri)
            self.active = self._active_run()
            found = self._find_experiment(experiment)
        self.experiment, self.experiment_id = str(found.name), str(found.experiment_id)
        if self.active and self.active.info.experiment_id != self.experiment_id:
            self.active = None

    def log(
        self,
        result: Result | Selection,
        files: dict[str, bytes],
        name: str | None,
        extras: Extras | None = None,
    ) -> str:
        extras = extras or Extras()
        artifacts = {**files, **_figures(result), **extras.files}
        parameters = [Param(*entry) for entry in entries.parameters(result).items()]
        tags = {**extras.tags, **entries.tags(result)}
        try:
            with short_timeouts(retries=3, seconds=120):
                run_id = self._run_to_fill(name or result.provenance.get("run_key"))
                self.client.log_batch(run_id, params=parameters)
                tags |= self._log_measures(run_id, result)
                lineage.log_metrics(self.client, run_id, extras.metrics)
                self._upload(run_id, artifacts)
                file, table = (
                    (TABLE, side_by_side(result))
                    if isinstance(result, Result)
                    else (SELECTION_TABLE, decisions(result))
                )
                table = table.rename_axis(index="variable").reset_index()
                with as_current_store(self.uri):  # MLflow 3.0 looks the run up there, whatever the client's.
                    self.client.log_table(run_id, table, f"{ARTIFACTS}/{file}")
                self.client.log_batch(
                    run_id, tags=[RunTag(key, as_value(value)) for key, value in tags.items()]
                )
                if self.created:
                    self.client.set_terminated(run_id, "FINISHED")
        except Exception as error:
            raise OSError(f"Logging to {redact(self.uri)} failed ({describe(error)}).") from None
        return run_id

    def _log_measures(self, run_id: str, result: Result | Selection) -> dict[str, str]:
        """The data and the metrics. Returns a tag if the model could not be given them."""
        if dataset := lineage.dataset_of(result):
            lineage.log_dataset(self.client, run_id, dataset)
        metrics, model_id = entries.metrics(result), result.provenance.get("model_id")
        refusal = lineage.log_to_model(self.client, run_id, metrics, model_id, dataset) if model_id else None
        if refusal or not model_id:
            lineage.log_metrics(self.client, run_id, metrics)
        if refusal:
            self.notes.append(f"The metrics are on the run alone, not on the model {model_id}. {refusal}")
        return {f"{PREFIX}model_metrics": f"Not logged. {refusal}"} if refusal else {}

    def record_failure(self, error: BaseException, is_killed: bool, sources: dict[str, str]) -> None:
        """Leave a FAILED or KILLED run if the store still answers. An active run is its owner's to end."""
        if self.active and not self.created:
            return
        with suppress(Exception), short_timeouts():
            run_id = self.created or self._create_run(sources["run_key"])
            self.client.set_terminated(run_id, "KILLED" if is_killed else "FAILED")
            self.client.set_tag(run_id, f"{PREFIX}error", as_value(describe(error)))
            self.client.log_batch(run_id, params=[Param(PREFIX + k, as_value(v)) for k, v in sources.items()])

    def last_finished(self, other_than_key: str) -> str | None:
        """The id of the newest finished run with a result. A rerun is not set against its first attempt."""
        wanted = f"attributes.status = 'FINISHED' and tags.`{COMPLETE}` LIKE '%'"
        token = None
        with _explained(f"Cannot search the runs at {self.uri}", "Check the server."), short_timeouts(3, 120):
            while True:
                page = self.client.search_runs(
                    [self.experiment_id],
                    wanted,
                    max_results=5,
                    order_by=["start_time DESC"],
                    page_token=token,
                )
                for run in page:
                    if run.data.params.get(f"{PREFIX}run_key") != other_than_key:
                        return str(run.info.run_id)
                if not (token := page.token):
                    return None

    def _active_run(self) -> mlflow.entities.Run | None:
        """The run open in this process, or the one that `mlflow run` opened for it."""
        if self.uri != resolve_uri(None):
            return None
        active = mlflow.active_run()
        run_id = active.info.run_id if active else os.environ.get("MLFLOW_RUN_ID")
        return self.client.get_run(run_id) if run_id else None

    def _find_experiment(self, name: str | None) -> mlflow.entities.Experiment:
        if not name and self.active:
            return self.client.get_experiment(self.active.info.experiment_id)
        name = name or os.environ.get("MLFLOW_EXPERIMENT_NAME")
        chosen = None if name else self._experiment_chosen_in_mlflow()
        found = self.client.get_experiment(chosen) if chosen else self._named_experiment(name)
        if found.lifecycle_stage != "active":
            raise GhostsparkError(
                f"The MLflow experiment {found.name!r} is deleted. Restore it, or name another."
            )
        return found

    def _experiment_chosen_in_mlflow(self) -> str | None:
        if self.uri != resolve_uri(None):
            return None
        # MLflow has no public way to ask what `set_experiment`, or a Databricks notebook, chose.
        if self.uri.startswith("databricks"):
            return fluent._get_experiment_id()
        return getattr(fluent, "_active_experiment_id", None) or os.environ.get("MLFLOW_EXPERIMENT_ID")

    def _named_experiment(self, name: str | None) -> mlflow.entities.Experiment:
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
            if found := self.client.get_experiment_by_name(name):  # Another run was quicker.
                return found
            raise

    def _run_to_fill(self, name: str | None) -> str:
        if self.active and not any(key.startswith(PREFIX) for key in self.active.data.params):
            return str(self.active.info.run_id)
        return self._create_run(name)

    def _create_run(self, name: str | None) -> str:
        tags = {key: redact(value) for key, value in resolve_tags().items()}
        if self.active:  # It holds a result already, and parameters cannot change.
            tags["mlflow.parentRunId"] = self.active.info.run_id
        run_id = str(self.client.create_run(self.experiment_id, self.started, tags, name).info.run_id)
        self.created = run_id
        self.client.update_run(run_id, status="FAILED")  # Until all of the result has arrived.
        return run_id

    def _upload(self, run_id: str, files: dict[str, bytes]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            for name, content in files.items():
                Path(folder, name).parent.mkdir(exist_ok=True)
                Path(folder, name).write_bytes(content)
            self.client.log_artifacts(run_id, folder, ARTIFACTS)


def _figures(result: Result | Selection) -> dict[str, bytes]:
    images, drawn = {}, figures(result) if isinstance(result, Result) else {"selection": result.plot()}
    for name, figure in drawn.items():
        figure.savefig(image := io.BytesIO(), format="png", dpi=120)
        images[f"figures/{name}.png"] = image.getvalue()
    return images


@contextmanager
def _explained(problem: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except GhostsparkError:
        raise
    except Exception as error:
        # The cause is left off, because it quotes the URI with its credentials.
        raise GhostsparkError(f"{redact(problem)} ({describe(error)}). {remedy}") from None
