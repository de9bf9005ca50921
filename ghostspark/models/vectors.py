"""Spreads the vector columns that a Spark ML model reads into a column for each slot."""

from __future__ import annotations

import copy
from typing import Any

import pandas as pd
from pyspark.ml.functions import vector_to_array
from pyspark.sql import DataFrame, SparkSession

from ghostspark import limits
from ghostspark.engines.spark.table import SparkTable
from ghostspark.errors import GhostsparkError
from ghostspark.models.sparkml import SparkModel, column


def attach(model: Any, data: Any) -> tuple[SparkModel, SparkTable]:
    """The model and the table in the form in which they fit each other."""
    model = copy.copy(model)
    model.slots, model.nominal_slots = {}, set()
    frame = _in_spark(data) if isinstance(data, pd.DataFrame) else data
    for field in list(frame.schema):
        if field.name in (model.inputs or ()) and type(field.dataType).__name__ == "VectorUDT":
            slots, nominal = _slots(frame, field)
            entries = vector_to_array(column(field.name))
            others = (column(name) for name in frame.columns if name != field.name and name not in slots)
            frame = frame.select(*others, entries.alias(field.name))
            frame = frame.select("*", *(column(field.name)[i].alias(slot) for i, slot in enumerate(slots)))
            model.slots[field.name] = slots
            model.nominal_slots |= nominal
    model.table = SparkTable(frame)
    return model, model.table


def _in_spark(frame: pd.DataFrame) -> DataFrame:
    if (spark := SparkSession.getActiveSession()) is None:
        raise GhostsparkError(
            "A Spark ML model needs a running Spark session. Pass the data as a Spark DataFrame."
        )
    gaps = {
        name: values.astype(object).where(values.notna(), None)
        for name, values in frame.items()
        if values.hasnans
    }
    return spark.createDataFrame(frame.assign(**gaps))


def _slots(frame: DataFrame, field: Any) -> tuple[list[str], set[str]]:
    """The name of each slot, from the assembler's metadata if there is any, and the nominal ones."""
    metadata = field.metadata.get("ml_attr", {})
    size = metadata.get("num_attrs")
    if size is None:
        first = frame.select(column(field.name)).where(column(field.name).isNotNull()).first()
        if first is None:
            raise GhostsparkError("The table has no rows. Check its source and its filter.")
        size = len(first[0])
    if size > limits.MAX_COLUMNS:
        raise GhostsparkError(
            f"The vector {field.name!r} has {size:,} slots; the limit is {limits.MAX_COLUMNS:,}. "
            "Pass the whole pipeline, so that its raw columns are analysed."
        )
    attributes = metadata.get("attrs", {})
    named = {entry["idx"]: entry.get("name") for entries in attributes.values() for entry in entries}
    slots = [named.get(i) or f"{field.name}_{i}" for i in range(size)]
    return slots, {slots[entry["idx"]] for entry in attributes.get("nominal", ())}
