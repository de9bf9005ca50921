"""Loads a job's model and opens its tables.

The model comes first, because it determines which columns are read and which of them are read as text.
"""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd

from ghostspark.engines.local import LocalTable
from ghostspark.job.config import Job
from ghostspark.models.base import Model
from ghostspark.models.loading import load_model
from ghostspark.models.sparkml.loading import STAGING_ENV_VAR, is_remote
from ghostspark.options import Options
from ghostspark.sources.delta import pin_delta_version
from ghostspark.sources.reading import read_table
from ghostspark.sources.source import Source
from ghostspark.system import progress
from ghostspark.system.databricks import on_databricks
from ghostspark.system.global_state import environment
from ghostspark.table.patterns import is_pattern

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@dataclass(frozen=True)
class ModelAndTables:
    """The loaded model and the opened test table (`data`), ready for the analysis."""

    model: Model
    data: object
    options: Options
    """The job's options, with `train` replaced by the opened training table."""
    source: Source
    """The test table's source, with the Delta version that was read, if any."""
    notes: list[str]
    """Warnings for the user about how the tables were read."""


def open_model_and_tables(job: Job, spark: SparkSession | None) -> ModelAndTables:
    """Load the model and open the tables, with Spark or, if `spark` is None, in this process.

    A Delta table is pinned to its current version, so that every pass reads the same rows.
    """
    options = job.options
    staging = _staging(job.output) if is_remote() else {}
    with progress.step("Loading the model"), environment(**staging):
        model = load_model(job.model, spark)
    wanted, text = _columns_to_read(model, options)
    levels = _known_levels(model, options)

    def open_source(source: Source) -> tuple[object, Source, list[str]]:
        source, version_notes = pin_delta_version(source, spark)
        source = replace(source, trained_on_text=tuple(_trained_on_text(model, levels)))
        frame, notes = read_table(source, spark, wanted, text, levels)
        table = LocalTable(frame, is_from_file=True) if isinstance(frame, pd.DataFrame) else frame
        return table, source, [*version_notes, *notes]

    with progress.step("Opening the table"):
        data, source, notes = open_source(job.source)
        if isinstance(options.train, Source):
            train, _, train_notes = open_source(options.train)
            options = replace(options, train=train)
            notes = [*notes, *(f"Training table: {note}" for note in train_notes)]
    return ModelAndTables(model, data, options, source, notes)


def _staging(output: str) -> dict[str, str]:
    """Return the environment variable that stages a Spark ML model in the output's Databricks volume.

    Databricks' Connect server loads such a model through a volume. The dict is empty off Databricks, if the
    output is not in a volume, or if the user has set the variable.
    """
    volume = re.match(r"(?:dbfs:)?(/Volumes(/[^/]+){3})", output)
    return (
        {STAGING_ENV_VAR: f"{volume[1]}/staging"}
        if volume and on_databricks() and STAGING_ENV_VAR not in os.environ
        else {}
    )


def _known_levels(model: Model, options: Options) -> dict[str, list[str]]:
    """Return, as text, the levels that the model expects of each categorical input and of the target."""
    known = {
        **model.likely_levels,
        **model.known_levels,
        **{name: values for name, values in model.category_sets.items() if values},
        **dict.fromkeys(options.target, model.classes),
    }
    return {name: [str(level) for level in values] for name, values in known.items() if values}


def _trained_on_text(model: Model, levels: dict[str, list[str]]) -> list[str]:
    """Return the columns whose levels look like numbers but are text to the model, such as "007"."""
    recorded = {**model.known_levels, **model.category_sets}
    return [
        name
        for name, values in levels.items()
        if any(isinstance(level, str) and level.isdigit() for level in recorded.get(name) or ())
        or any(re.fullmatch(r"0\d+", level) for level in values)
    ]


def _columns_to_read(model: Model, options: Options) -> tuple[list[str], list[str]]:
    """Return the columns that the analysis needs, and the columns that may hold text.

    The first list is empty, meaning all columns, if neither the model nor `features` names the inputs.
    """
    grouped = [name for columns in options.groups.values() for name in columns if not is_pattern(name)]
    features = [*(name for name in model.inputs or () if name not in model.omissible), *options.features]
    wanted = [*features, *grouped, *options.categorical, *options.target, *options.labels, options.weight]
    wanted.append(options.offset_column)
    labels = (name for name in options.labels if name not in features and name != options.time)
    text = {*model.categorical, *options.categorical, *labels}
    return [name for name in dict.fromkeys(wanted) if name] if features else [], sorted(text)
