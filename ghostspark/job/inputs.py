"""Opens a job's model, and reads of its tables what that needs."""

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
from ghostspark.models.sparkml.loading import STAGING, is_remote
from ghostspark.options import Options
from ghostspark.sources.delta import pinned
from ghostspark.sources.reading import read_table
from ghostspark.sources.source import Source
from ghostspark.system import progress
from ghostspark.system.databricks import on_databricks
from ghostspark.system.global_state import environment

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@dataclass(frozen=True)
class Inputs:
    model: Model
    data: object
    options: Options
    """With the training table opened."""
    source: Source
    """As it was read."""
    notes: list[str]
    """On the reading."""


def open_inputs(job: Job, spark: SparkSession | None) -> Inputs:
    options = job.options
    staging = _staging(job.output) if is_remote() else {}
    with progress.step("Loading the model"), environment(**staging):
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
    return Inputs(model, data, options, source, notes)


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
