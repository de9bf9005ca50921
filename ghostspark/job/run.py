"""Carries out `ghostspark run`, `review`, `select`, `combine` and `log`, on the driver.

A job first checks all that can be checked, then analyses, then saves, and only then logs to MLflow. So a bad
setting fails before the long work, and a failure of MLflow loses no result.
"""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from ghostspark import analysis
from ghostspark.errors import GhostsparkError
from ghostspark.job import drift, process, terminal
from ghostspark.job.config import LAST_RUN, LAST_UNCHANGED_RUN, Job
from ghostspark.job.engine_choice import check_engine, choose_engine
from ghostspark.job.inputs import ModelAndTables, open_model_and_tables
from ghostspark.job.result_view import show
from ghostspark.job.saving import save_or_rescue
from ghostspark.job.settings import COMBINED_OUTPUT
from ghostspark.report.files import result_files
from ghostspark.result import Result
from ghostspark.results.combining import combine
from ghostspark.results.storage import results_table
from ghostspark.results.storage.effects_file import check_effects_path, write_effects
from ghostspark.results.storage.result_folder import (
    SELECTION_FILES,
    check_output,
    file_names_of,
    load_result_or_selection,
)
from ghostspark.selection import Selection
from ghostspark.sources.lineage import origin_of
from ghostspark.system import progress
from ghostspark.system.mlflow_server import MLFLOW_SCHEMES, ServerUnavailable
from ghostspark.system.redaction import redact
from ghostspark.tracking.entries import Extras, comparison_extras
from ghostspark.tracking.finding import find_result

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from ghostspark.tracking.tracker import Tracker


def run(job: Job) -> bool:
    """Run the job, and return whether the change from an earlier result exceeded the job's threshold.

    A job that fails or is interrupted is recorded as such in MLflow.
    """
    check_engine(job)
    tracker = None if job.no_mlflow else _connect(job.tracking_uri, job.experiment, job.no_model_metrics)
    try:
        with ExitStack() as stack:
            if tracker or job.model.startswith(MLFLOW_SCHEMES):
                from ghostspark.tracking.store import as_current_store, resolve_uri  # noqa: PLC0415 (MLflow is slow)

                stack.enter_context(as_current_store(resolve_uri(job.tracking_uri)))
            spark = _open_spark(job, stack) if choose_engine(job) == "spark" else None
            if job.tolerance is None:
                return _run_relevance(job, spark, tracker)
            _run_selection(job, job.tolerance, spark, tracker)
            return False
    except BaseException as error:
        if tracker:
            tracker.record_failure(error, process.was_interrupted(error), job.provenance)
        raise


def log_saved(
    folder: str,
    tracking_uri: str | None = None,
    experiment: str | None = None,
    no_model_metrics: bool = False,
) -> None:
    """Log the result or selection that is saved in `folder` to MLflow. This is `ghostspark log`."""
    result = load_result_or_selection(folder)
    tracker = _connect(tracking_uri, experiment, no_model_metrics)
    with _explaining_how_to_log_later(tracker, folder):
        _log(tracker, result, result_files(result), None)


def combine_saved(
    results: list[str],
    output: str = COMBINED_OUTPUT,
    tracking_uri: str | None = None,
    experiment: str | None = None,
    no_mlflow: bool = False,
) -> None:
    """Join saved results, and save, print and log the one that they make. This is `ghostspark combine`."""
    if os.path.abspath(output) in map(os.path.abspath, results):
        raise GhostsparkError(f"--output {output} would replace one of the results. Name another folder.")
    check_output(output)
    tracker = None if no_mlflow else _connect(tracking_uri, experiment, no_model_metrics=False)
    result = combine([find_result(name, tracking_uri) for name in results])
    files = _save_and_show(result, output)
    if tracker:
        with _explaining_how_to_log_later(tracker, output):
            _log(tracker, result, files, None)


def _connect(tracking_uri: str | None, experiment: str | None, no_model_metrics: bool) -> Tracker:
    """Return a tracker for the MLflow store, so that a wrong address fails before any work is done.

    A store that is only busy is no error here. It is tried again when the result is logged.
    """
    with progress.step("Opening the MLflow store"):
        from ghostspark.tracking.tracker import Tracker  # noqa: PLC0415 (MLflow is slow)

        tracker = Tracker(tracking_uri, experiment, not no_model_metrics)
        with suppress(ServerUnavailable):
            tracker.connect()
    return tracker


def _open_spark(job: Job, stack: ExitStack) -> SparkSession:
    """Return the job's session. Raise if --results-table would go to a catalog that ends with the job."""
    from ghostspark.job import session  # noqa: PLC0415 (PySpark is optional)

    ends_with_job = session.ends_with_job(job.remote)
    spark = stack.enter_context(session.spark_session(job.remote, job.verbose, bool(job.results_table)))
    if job.results_table and ends_with_job and results_table.is_in_memory_catalog(spark, job.results_table):
        raise GhostsparkError(
            f"This Spark keeps its catalog in memory, so {job.results_table} would be gone after the run. "
            "Use a lasting catalog, as with spark-submit --conf spark.sql.catalogImplementation=hive."
        )
    return spark


def _run_relevance(job: Job, spark: SparkSession | None, tracker: Tracker | None) -> bool:
    """Measure relevance, write every output, and return whether the comparison exceeded the threshold."""
    check_output(job.output)
    if job.effects:
        check_effects_path(job.effects, spark)
    # Read the baseline first, because it may be in the folder that this run is about to replace.
    early_baseline = None
    with suppress(ServerUnavailable):  # It is asked for again once the result is saved.
        early_baseline = _find_baseline(job, tracker)
    opened = open_model_and_tables(job, spark)
    prepared = analysis.prepare(opened.model, opened.data, opened.options)
    if spark and job.results_table:
        results_table.prepare_table(spark, job.results_table)

    result = analysis.review(prepared) if job.is_review else analysis.measure(prepared)
    files = _save_and_show(_with_job(result, job, opened), job.output)

    if job.effects:
        with progress.step("Writing the effects"):
            write_effects(analysis.effects(prepared), job.effects, spark)
    if spark and job.results_table:
        with progress.step("Writing the results table"):
            results_table.write_rows(spark, job.results_table, result)
    with _explaining_how_to_log_later(tracker, job.output):
        baseline_name, baseline = early_baseline or _find_baseline(job, tracker)
        comparison = drift.show_drift(baseline, result, job.threshold) if baseline else None
        if tracker:
            extras = comparison_extras(comparison, baseline_name, job.threshold) if comparison else None
            _log(tracker, result, files, extras)
    return drift.exceeds_threshold(comparison, job.threshold)


def _run_selection(job: Job, tolerance: float, spark: SparkSession | None, tracker: Tracker | None) -> None:
    check_output(job.output, SELECTION_FILES)
    opened = open_model_and_tables(job, spark)
    selection = analysis.select(opened.model, opened.data, opened.options, tolerance)
    files = _save_and_show(_with_job(selection, job, opened), job.output)
    if tracker:
        with _explaining_how_to_log_later(tracker, f"{job.output.rstrip('/')}/{SELECTION_FILES.json_file}"):
            _log(tracker, selection, files, None)


def _with_job(result: Result | Selection, job: Job, opened: ModelAndTables) -> Result | Selection:
    """Add the job's warnings and provenance to the result, in place."""
    result.warnings[:0] = opened.notes
    result.provenance.update(job.provenance)
    result.provenance["dataset"].update(origin_of(opened.source))
    if opened.source.delta_version is not None:
        result.provenance["delta_version"] = opened.source.delta_version
    return result


def _save_and_show(result: Result | Selection, output: str) -> dict[str, bytes]:
    """Save and print the result, and return the saved files."""
    with progress.step("Saving"):
        files = save_or_rescue(result, output)
    show(result)
    terminal.print_line(f"Report: {output.rstrip('/')}/{file_names_of(result).page}")
    return files


def _find_baseline(job: Job, tracker: Tracker | None) -> tuple[str, Result | None]:
    """Return the name and the result that --compare-with refers to, or ("", None) if there is none."""
    if not job.compare_with:
        return "", None
    name, is_from_history = job.compare_with, job.compare_with in (LAST_RUN, LAST_UNCHANGED_RUN)
    if is_from_history and tracker:
        if not (run_id := tracker.last_finished(job.run_key, only_unchanged=name == LAST_UNCHANGED_RUN)):
            terminal.print_status("The experiment has no finished run to compare with yet.", "Note")
            return "", None
        name = f"runs:/{run_id}"
    baseline = find_result(name, job.tracking_uri)
    if {baseline.method, *baseline.others}.isdisjoint(job.options.method):
        problem = f"{redact(name)} shares no method with this run, so the two cannot be compared."
        # With "last" this is only a note, or a scheduled job that changed its method would fail for ever.
        if not is_from_history:
            raise GhostsparkError(f"{problem} Add --method {baseline.method}.")
        terminal.print_status(problem, "Note")
        return "", None
    return name, baseline


def _log(
    tracker: Tracker, result: Result | Selection, files: dict[str, bytes], extras: Extras | None
) -> None:
    with progress.step("Logging to MLflow"):
        run_id = tracker.log(result, files, None, extras)
    for note in tracker.notes:
        terminal.print_status(note, "Note")
    terminal.print_line(f"MLflow run: {run_id}, in experiment {tracker.experiment} at {tracker.uri}")


@contextmanager
def _explaining_how_to_log_later(tracker: Tracker | None, saved_at: str) -> Iterator[None]:
    """Extend an OSError from the block to say that the result is saved, and which command logs it."""
    try:
        yield
    except OSError as error:
        if tracker is None:
            raise OSError(f"{error} The result is saved.") from None
        command = ["ghostspark", "log", saved_at, "--tracking-uri", tracker.uri]
        command += ["--experiment", tracker.experiment] if tracker.experiment else []
        command += [] if tracker.model_metrics else ["--no-model-metrics"]
        raise OSError(
            f"{error} The result is saved. Log it later with:\n  {shlex.join(map(redact, command))}"
        ) from None
