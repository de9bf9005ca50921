"""Builds a `Job` from the parsed settings, and checks it before any data is read."""

from __future__ import annotations

import os
import time
import uuid
from dataclasses import dataclass, field, fields, replace

from ghostspark.errors import GhostsparkError
from ghostspark.job.losses import parse_loss
from ghostspark.job.regressors import parse_ghost
from ghostspark.job.settings import DEFAULT_OUTPUT, DEFAULT_TOLERANCE, TABLE_SETTINGS, Values
from ghostspark.options import Options, check_options, check_selection, for_review
from ghostspark.sources.source import Source
from ghostspark.system.redaction import redact

LAST_RUN, LAST_UNCHANGED_RUN = "last", "last-unchanged"
"""The values of --compare-with that mean the experiment's newest finished MLflow run, and its newest whose
own comparison found no change.
"""


def _new_run_key() -> str:
    return f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{uuid.uuid4().hex[:6]}"


@dataclass(frozen=True)
class Job:
    """Everything that one `ghostspark run`, `review` or `select` was asked to do.

    `source` says where the test table is and how to read it. The fields from `tolerance` on hold the flags of
    the same names, which `settings.py` describes.
    """

    source: Source
    model: str
    options: Options
    """Its `train` is still a `Source`, because no table is read until the engine has been chosen."""
    tolerance: float | None = None
    """The share by which the loss may rise in `ghostspark select`. None in the other commands."""
    is_review: bool = False
    output: str = DEFAULT_OUTPUT
    effects: str | None = None
    results_table: str | None = None
    run_key: str = field(default_factory=_new_run_key)
    compare_with: str | None = None
    threshold: float | None = None
    tracking_uri: str | None = None
    experiment: str | None = None
    no_mlflow: bool = False
    no_model_metrics: bool = False
    engine: str | None = None
    remote: str | None = None
    verbose: bool = False

    def __post_init__(self) -> None:
        if self.threshold is not None and not self.compare_with:
            raise GhostsparkError("--threshold needs a result to compare with. Add --compare-with last.")
        if self.compare_with in (LAST_RUN, LAST_UNCHANGED_RUN) and self.no_mlflow:
            raise GhostsparkError(
                f"--compare-with {self.compare_with} looks in MLflow. Name a folder, or drop --no-mlflow."
            )
        if self.engine == "local" and self.spark_only_flag:
            raise GhostsparkError(
                f"{self.spark_only_flag} needs Spark. Leave it out, or drop --engine local."
            )
        if self.effects and _is_within(self.output, self.effects):
            raise GhostsparkError(
                "--effects would replace the output folder. Give it a path of its own, such as "
                f"{self.output.rstrip('/')}/effects.parquet."
            )

    @property
    def spark_only_flag(self) -> str | None:
        """The first flag given that only the Spark engine supports, or None."""
        given = {"--remote": self.remote, "--results-table": self.results_table}
        return next((flag for flag, value in given.items() if value), None)

    @property
    def provenance(self) -> dict[str, str]:
        """The data source, model source and run key to record with the result, with credentials masked."""
        data = str(self.source.location or self.source.query)
        where = f" where {self.source.where}" if self.source.where else ""
        return {
            "data_source": redact(data + where),
            "model_source": redact(self.model),
            "run_key": self.run_key,
        }


def build_job(values: Values) -> Job:
    """Check the settings, and divide them among the table's `Source`, the `Options` and the `Job`."""
    if ("data" in values) == ("query" in values):
        raise GhostsparkError("Name the test table with --data, or else with --query, but not with both.")
    if "model" not in values:
        raise GhostsparkError("Name the fitted model with --model: an MLflow URI or folder, or a file.")
    table = {setting.name: values[setting.name] for setting in TABLE_SETTINGS if setting.name in values}
    source = Source(location=table.pop("data", None), **table)
    source.check()
    options = _field_values(Options, values)
    if "ghost" in options:
        options["ghost"] = parse_ghost(options["ghost"])
    if "loss" in options:
        options["loss"] = parse_loss(options["loss"])
    if "train" in options:
        options["train"] = replace(source, location=options["train"], query=None, where=None)
    return Job(source=source, options=check_options(**options), **_field_values(Job, values))


def build_review_job(values: Values) -> Job:
    job = build_job(values)
    return replace(job, options=for_review(job.options), is_review=True)


def build_selection_job(values: Values) -> Job:
    """Build a job with the defaults and the extra checks of `ghostspark select`."""
    job = build_job({"ghost": "auto", "tolerance": DEFAULT_TOLERANCE, **values})
    check_selection(job.options, job.tolerance)
    return job


def _field_values(kind: type[Options | Job], values: Values) -> Values:
    """Return the settings whose names are fields of the dataclass `kind`."""
    return {f.name: values[f.name] for f in fields(kind) if f.name in values}


def _is_within(path: str, folder: str) -> bool:
    return (os.path.abspath(path) + os.sep).startswith(os.path.abspath(folder).rstrip(os.sep) + os.sep)
