"""`ghostspark run`: check all that can be checked, analyse, save, and only then log."""

from __future__ import annotations

import os
import re
import shlex
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from ghostspark import analysis
from ghostspark.engines.local import LocalTable
from ghostspark.errors import GhostsparkError
from ghostspark.job import drift, process, terminal
from ghostspark.job.config import LAST, Job
from ghostspark.job.engine_choice import check_engine, choose_engine
from ghostspark.job.result_view import show_result
from ghostspark.job.saving import save_or_rescue
from ghostspark.models.base import Model
from ghostspark.models.loading import load_model
from ghostspark.models.sparkml.loading import STAGING, is_remote
from ghostspark.options import Options
from ghostspark.report.files import result_files
from ghostspark.result import Result
from ghostspark.results.storage import results_table
from ghostspark.results.storage.effects_file import check_effects_path, write_effects
from ghostspark.results.storage.result_folder import REPORT, check_output, load_result
from ghostspark.sources.delta import pinned
from ghostspark.sources.lineage import origin_of
from ghostspark.sources.reading import read_table
from ghostspark.sources.source import Source
from ghostspark.system import progress
from ghostspark.system.databricks import on_databricks
from ghostspark.system.redaction import redact
from ghostspark.tracking.entries import Extras, comparison_extras

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from ghostspark.tracking.tracker import Tracker

_MLFLOW_SCHEMES = ("runs:", "models:", "mlflow-artifacts:")


def run(job: Job) -> bool:
    """Returns whether the comparison with an earlier result passed the threshold."""
    check_engine(job)
    tracker = None if job.no_mlflow else _connect(job.tracking_uri, job.experiment)
    try:
        with ExitStack() as stack:
            if tracker or job.model.startswith(_MLFLOW_SCHEMES):
                from ghostspark.tracking.store import as_current_store, resolve_uri  # noqa: PLC0415 (MLflow is slow)

                stack.enter_context(as_current_store(resolve_uri(job.tracking_uri)))
            return _run(job, _open_spark(job, stack) if choose_engine(job) == "spark" else None, tracker)
    except BaseException as error:
        if tracker:
            tracker.record_failure(error, process.was_interrupted(error), job.provenance)
        raise


def log_saved(folder: str, tracking_uri: str | None, experiment: str | None) -> None:
    """`ghostspark log`."""
    result = load_result(folder)
    _log(_connect(tracking_uri, experiment), result, result_files(result), folder, None)


def _connect(tracking_uri: str | None, experiment: str | None) -> Tracker:
    with progress.step("Opening the MLflow store"):
        from ghostspark.tracking.tracker import Tracker  # noqa: PLC0415 (MLflow is slow)

        return Tracker(tracking_uri, experiment)


def _open_spark(job: Job, stack: ExitStack) -> SparkSession:
    from ghostspark.job import session  # noqa: PLC0415 (PySpark is optional)

    ends_with_job = session.ends_with_job(job.remote)
    spark = stack.enter_context(session.spark_session(job.remote, job.verbose, bool(job.results_table)))
    if job.results_table and ends_with_job and results_table.forgets_tables(spark, job.results_table):
        raise GhostsparkError(
            f"This Spark keeps its catalog in memory, so {job.results_table} would be gone after the run. "
            "Use a lasting catalog, as with spark-submit --conf spark.sql.catalogImplementation=hive."
        )
    return spark


def _run(job: Job, spark: SparkSession | None, tracker: Tracker | None) -> bool:
    check_output(job.output)
    if job.effects:
        check_effects_path(job.effects, spark)
    baseline_name, baseline = _baseline(job, tracker)
    prepared, source, notes = _prepare(job, spark)
    if spark and job.results_table:
        results_table.prepare_table(spark, job.results_table)

    result = analysis.measure(prepared)
    result.warnings[:0] = notes
    result.provenance.update(job.provenance)
    result.provenance["dataset"].update(origin_of(source))
    if source.delta_version is not None:
        result.provenance["delta_version"] = source.delta_version
    with progress.step("Saving"):
        files = save_or_rescue(result, job.output)
    show_result(result)
    terminal.say(f"Report: {job.output.rstrip('/')}/{REPORT}")

    if job.effects:
        with progress.step("Writing the effects"):
            write_effects(analysis.effects(prepared), job.effects, spark)
    if spark and job.results_table:
        with progress.step("Writing the results table"):
            results_table.write_rows(spark, job.results_table, result)
    comparison = drift.show_drift(baseline, result, job.threshold) if baseline else None
    if tracker:
        extras = comparison_extras(comparison, baseline_name, job.threshold) if comparison else None
        _log(tracker, result, files, job.output, extras)
    return drift.passes(comparison, job.threshold)


def _baseline(job: Job, tracker: Tracker | None) -> tuple[str, Result | None]:
    """Read first: it may be in the very folder that this run is about to replace."""
    if not job.compare_with:
        return "", None
    name = job.compare_with
    if name == LAST and tracker:
        if not (run_id := tracker.last_finished(job.run_key)):
            terminal.remark("The experiment has no finished run to compare with yet.", "Note")
            return "", None
        name = f"runs:/{run_id}"
    baseline = drift.find_result(name, job.tracking_uri)
    if {baseline.method, *baseline.others}.isdisjoint(job.options.method):
        problem = f"{redact(name)} shares no method with this run, so the two cannot be compared."
        # A schedule that changes its method must get past the last run, or it would fail for ever.
        if job.compare_with != LAST:
            raise GhostsparkError(f"{problem} Add --method {baseline.method}.")
        terminal.remark(problem, "Note")
        return "", None
    return name, baseline


def _prepare(job: Job, spark: SparkSession | None) -> tuple[analysis.Prepared, Source, list[str]]:
    """Also gives the source as it was read, and notes on the reading."""
    options = job.options
    staging = _staging(job.output) if is_remote() else {}
    with progress.step("Loading the model"), process.environment(**staging):
        model = load_model(job.model, spark)
    wanted, text = _columns_to_read(model, options)
    levels = _known_levels(model, options)

    def open_source(source: Source) -> tuple[object, Source, list[str]]:
        source, doubts = pinned(source, spark)
        source = replace(source, trained_on_text=tuple(_trained_on_text(model, levels)))
        frame, notes = read_table(source, spark, wanted, text, levels)
        table = LocalTable(frame, is_from_file=True) if isinstance(frame, pd.DataFrame) else frame
        return table, source, [*doubts, *notes]

    with progress.step("Opening the table"):
        data, source, notes = open_source(job.source)
        if isinstance(options.train, Source):
            train, _, more = open_source(options.train)
            options = replace(options, train=train)
            notes = [*notes, *(f"Training table: {note}" for note in more)]
    return analysis.prepare(model, data, options), source, notes


def _staging(output: str) -> dict[str, str]:
    """A Spark ML model reaches Databricks' Connect server through a volume, such as the output's."""
    volume = re.match(r"(?:dbfs:)?(/Volumes(/[^/]+){3})", output)
    return (
        {STAGING: f"{volume[1]}/staging"} if volume and on_databricks() and STAGING not in os.environ else {}
    )


def _known_levels(model: Model, options: Options) -> dict[str, list[str]]:
    known = {
        **model.likely_levels,
        **model.known_levels,
        **{name: own for name, own in model.category_sets.items() if own},
        **dict.fromkeys(options.target, model.classes),
    }
    return {name: [str(level) for level in own] for name, own in known.items() if own}


def _trained_on_text(model: Model, levels: dict[str, list[str]]) -> list[str]:
    """The columns whose levels are text to the model, though they may look like numbers."""
    on_record = {**model.known_levels, **model.category_sets}
    return [
        name
        for name, own in levels.items()
        if any(isinstance(level, str) and level.isdigit() for level in on_record.get(name) or ())
        or any(re.fullmatch(r"0\d+", level) for level in own)
    ]


def _columns_to_read(model: Model, options: Options) -> tuple[list[str], list[str]]:
    """The columns that are needed, or none when any may be a feature; and those that may hold words."""
    grouped = [column for columns in options.groups.values() for column in columns]
    labels = [name for name in (options.by, options.cluster, *options.ids) if name]
    features = [*(name for name in model.inputs or () if name not in model.omissible), *options.features]
    wanted = [*features, *grouped, *options.categorical, *options.target, *labels, options.weight]
    text = {*model.categorical, *options.categorical, *(name for name in labels if name not in features)}
    return [name for name in dict.fromkeys(wanted) if name] if features else [], sorted(text)


def _log(
    tracker: Tracker, result: Result, files: dict[str, bytes], folder: str, extras: Extras | None
) -> None:
    try:
        with progress.step("Logging to MLflow"):
            run_id = tracker.log(result, files, None, extras)
    except OSError as error:
        command = [
            "ghostspark",
            "log",
            folder,
            "--tracking-uri",
            tracker.uri,
            "--experiment",
            tracker.experiment,
        ]
        raise OSError(
            f"{error} The result is saved. Log it later with:\n  {shlex.join(map(redact, command))}"
        ) from None
    for note in tracker.notes:
        terminal.remark(note, "Note")
    terminal.say(f"MLflow run: {run_id}, in experiment {tracker.experiment} at {tracker.uri}")
