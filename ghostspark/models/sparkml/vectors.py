"""Spreads the vector columns that a Spark ML model reads into a column for each slot."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

from pyspark.ml.functions import array_to_vector, vector_to_array
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField

from ghostspark import limits
from ghostspark.errors import GhostsparkError
from ghostspark.models.sparkml.stages import column


@dataclass(frozen=True)
class Vectors:
    slots: dict[str, list[str]] = field(default_factory=dict)
    """For each vector column, the names of the columns that it was spread into."""
    nominal: frozenset[str] = frozenset()

    def gathered(self, frame: DataFrame) -> DataFrame:
        """With the vector columns made again from their slots."""
        for name, slots in self.slots.items():
            frame = frame.withColumn(name, array_to_vector(F.array(*(column(slot) for slot in slots))))
        return frame


def spread(frame: DataFrame, inputs: Collection[str]) -> tuple[DataFrame, Vectors]:
    vectors = Vectors()
    for vector in list(frame.schema):
        if vector.name in inputs and type(vector.dataType).__name__ == "VectorUDT":
            slots, nominal = _slots(frame, vector)
            entries = vector_to_array(column(vector.name))
            others = (column(name) for name in frame.columns if name != vector.name and name not in slots)
            frame = frame.select(*others, entries.alias(vector.name))
            frame = frame.select("*", *(column(vector.name)[i].alias(slot) for i, slot in enumerate(slots)))
            vectors = Vectors({**vectors.slots, vector.name: slots}, vectors.nominal | nominal)
    return frame, vectors


def _slots(frame: DataFrame, vector: StructField) -> tuple[list[str], set[str]]:
    """The name of each slot, from the assembler's metadata if there is any, and the nominal ones."""
    metadata = vector.metadata.get("ml_attr", {})
    size = metadata.get("num_attrs")
    if size is None:
        first = frame.select(column(vector.name)).where(column(vector.name).isNotNull()).first()
        if first is None:
            raise GhostsparkError("The table has no rows. Check its source and its filter.")
        size = len(first[0])
    if size > limits.MAX_COLUMNS:
        raise GhostsparkError(
            f"The vector {vector.name!r} has {size:,} slots; the limit is {limits.MAX_COLUMNS:,}. "
            "Pass the whole pipeline, so that its raw columns are analysed."
        )
    attributes = metadata.get("attrs", {})
    named = {entry["idx"]: entry.get("name") for entries in attributes.values() for entry in entries}
    slots = [named.get(i) or f"{vector.name}_{i}" for i in range(size)]
    return slots, {slots[entry["idx"]] for entry in attributes.get("nominal", ())}
