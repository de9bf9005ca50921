"""Spark ML models and pipelines, which predict through `transform`."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.ml import Transformer
from pyspark.ml.functions import array_to_vector, vector_to_array
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from ghostspark.engines.arrow import to_batches
from ghostspark.engines.base import Field
from ghostspark.engines.spark.table import arrow_schema
from ghostspark.errors import GhostsparkError
from ghostspark.models.base import Model, log_odds

OUTPUT = "ghostspark_output"
_ROW = "ghostspark_row"
_READS = ("inputCol", "inputCols", "featuresCol", "offsetCol")
_WRITES = ("outputCol", "outputCols", "predictionCol", "probabilityCol", "rawPredictionCol")


def column(name: str) -> Column:
    return F.col("`" + name.replace("`", "``") + "`")


def param(stage: Any, name: str) -> Any:
    return stage.getOrDefault(name) if stage.hasParam(name) and stage.isDefined(name) else None


def names_in(stage: Any, *params: str) -> list[str]:
    """The columns in these parameters. The plural wins: a stage that has it set keeps a default singular."""
    values = (param(stage, name) for name in params if not param(stage, name + "s"))
    return [name for value in values if value for name in ([value] if isinstance(value, str) else value)]


def flatten(model: Any) -> list[Any]:
    if hasattr(model, "bestModel"):
        return flatten(model.bestModel)
    return (
        [stage for inner in model.stages for stage in flatten(inner)] if hasattr(model, "stages") else [model]
    )


@dataclass(frozen=True)
class Reading:
    """Turns the output column, as (entry, row), into the response. It holds nothing of the JVM."""

    contrast: tuple[float, float] | None = None
    to_log_odds: bool = False

    def __call__(self, values: np.ndarray) -> np.ndarray:
        values = values if self.contrast is None else np.array([self.contrast]) @ values
        return log_odds(values) if self.to_log_odds else values


class SparkModel(Model):
    in_spark = True

    def __init__(self, native: Any) -> None:
        super().__init__(native)
        if not isinstance(native, Transformer):
            raise GhostsparkError(f"The model, {self.kind}, is not fitted. Pass what its `fit` returns.")
        stages = flatten(native)
        predictors = [i for i, stage in enumerate(stages) if stage.hasParam("predictionCol")]
        if not predictors:
            raise GhostsparkError(
                "The Spark ML pipeline has no stage that predicts. Add the fitted model to it."
            )
        self.predictor = stages[predictors[-1]]
        self.kind = f"Spark ML {type(self.predictor).__name__}"
        label = param(self.predictor, "labelCol")
        # A stage that only prepares the label is of no use here, and may drop or refuse rows.
        self.stages = [
            s for s in stages[: predictors[-1]] if names_in(s, "outputCol", "outputCols") != [label]
        ]
        self.slots: dict[str, list[str]] = {}
        """The table's vector columns, each with the names of the columns that it was spread into."""
        self.nominal_slots: set[str] = set()
        self.table: Any = None
        self._find_inputs(label)
        if hasattr(self.predictor, "numClasses"):
            self.classes = list(range(self.predictor.numClasses))
            for stage in stages:
                written = names_in(stage, "outputCol", "outputCols")
                if type(stage).__name__ == "StringIndexerModel" and label in written:
                    self.classes = list(stage.labelsArray[written.index(label)])[: len(self.classes)]
                    self.numbers_its_classes = False

    def _find_inputs(self, label: str) -> None:
        self.inputs = []
        self._written: set[str] = set()
        self._texts: list[str] = []
        for stage in [*self.stages, self.predictor]:
            kind = type(stage).__name__
            text = param(stage, "statement") or param(stage, "formula")
            self._texts += [text] if text else []
            reads = [] if text else [name for name in names_in(stage, *_READS) if name not in self._written]
            self.inputs += [name for name in reads if name not in self.inputs]
            if kind in ("StringIndexerModel", "OneHotEncoderModel", "TargetEncoderModel"):
                self.categorical.update(reads)
            self._written.update(
                names_in(stage, *_WRITES, *(["featuresCol"] if kind == "RFormulaModel" else []))
            )

    def inputs_in(self, fields: dict[str, Field]) -> list[str] | None:
        inputs = [slot for name in self.inputs or () for slot in self.slots.get(name, [name])]
        if not self._texts:
            return inputs
        # SQL and formulas name their columns in free text, and may make columns that later stages read.
        text = " ".join(part.partition("~")[2] or part for part in self._texts)
        if "~" in "".join(self._texts) and re.search(r"(^|[\s+])\.($|[\s+-])", text):
            return None
        named = [name for name in fields if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)]
        return list(dict.fromkeys(name for name in [*inputs, *named] if name in fields))

    def _bind(self, inputs: list[str], fields: dict[str, Field]) -> None:
        self.categorical = (self.categorical | self.nominal_slots) & set(inputs)
        kind = type(self.predictor).__name__
        has_chances = self.predictor.hasParam("probabilityCol")
        self.output_param, self.reading = "predictionCol", Reading()
        if self.classes is None:
            return
        if not has_chances:
            if self.response == "probability":
                raise GhostsparkError(f"{kind} gives no probabilities. Use response='margin'.")
            self.response, self.margin_is_log_odds = "margin", False
        second = (0.0, 1.0) if len(self.classes) == 2 else None
        if self.response != "margin":
            self.output_param, self.reading = "probabilityCol", Reading(second)
        elif kind in ("LogisticRegressionModel", "GBTClassificationModel") or not has_chances:
            # These put out a score for each class, of which the probabilities are the softmax.
            per_class = kind.startswith("GBT") or (
                has_chances and self.predictor.coefficientMatrix.numRows > 1
            )
            self.output_param = "rawPredictionCol"
            self.reading = Reading((-1.0, 1.0) if second and per_class else second)
        else:
            self.output_param, self.reading = "probabilityCol", Reading(second, to_log_odds=True)

    @property
    def has_margin(self) -> bool:
        return True

    def transform(self, frame: DataFrame, keep: list[str]) -> DataFrame:
        """The columns `keep`, and the output as an array."""
        for name, slots in self.slots.items():
            frame = frame.withColumn(name, array_to_vector(F.array(*(column(slot) for slot in slots))))
        for stage in [*self.stages, self.predictor]:
            frame = stage.transform(frame)
            if type(stage).__name__ == "ImputerModel":
                frame = self._truncate_imputed(stage, frame)
        if lost := set(keep) - set(frame.columns):
            raise GhostsparkError(
                f"A stage of the pipeline drops columns that it does not know, such as {min(lost)!r}. "
                "Have its SQL select * as well."
            )
        output = column(param(self.predictor, self.output_param))
        output = (
            F.array(output.cast("double"))
            if self.output_param == "predictionCol"
            else vector_to_array(output)
        )
        return frame.select(*(column(name) for name in keep), output.alias(OUTPUT))

    def is_whole(self, name: str) -> bool:
        return name not in self._written and isinstance(self.table.types.get(name), T.IntegralType)

    def _truncate_imputed(self, stage: Any, frame: DataFrame) -> DataFrame:
        """Given an integer column, the imputer would have cut its surrogate to an integer as well."""
        pairs = zip(names_in(stage, "inputCol", "inputCols"), names_in(stage, "outputCol", "outputCols"))
        surrogates = stage.surrogateDF.first().asDict()
        return frame.withColumns(
            {
                written: F.when(column(written) == surrogates[read], int(surrogates[read])).otherwise(
                    column(written)
                )
                for read, written in pairs
                if self.is_whole(read)
            }
        )

    def _call(self, frame: pd.DataFrame) -> Any:
        """A few rows from the driver. A row that a stage drops is predicted as NaN."""
        kinds = {
            name: T.DoubleType() if self.is_double(frame, name) else self.table.types[name] for name in frame
        }
        schema = T.StructType(
            [T.StructField(name, kind) for name, kind in {**kinds, _ROW: T.LongType()}.items()]
        )
        numbered = frame.assign(**{_ROW: np.arange(len(frame))})
        arrow = pa.Table.from_batches(to_batches(numbered, arrow_schema(schema), self.table.time_zone))
        given = self.table.spark.createDataFrame(
            list(zip(*arrow.to_pydict().values())), schema, verifySchema=False
        )
        rows = self.transform(given.coalesce(1), [_ROW]).collect()
        width = 1 if self.classes is None or len(self.classes) == 2 else len(self.classes)
        predicted = np.full((len(frame), width), np.nan)
        if rows:
            predicted[[row[0] for row in rows]] = self.reading(np.array([row[1] for row in rows], float).T).T
        return predicted

    def is_double(self, frame: pd.DataFrame, name: str) -> bool:
        """Numbers go in as doubles, so that a ghost is never truncated. Levels keep their type."""
        return frame[name].dtype.kind == "f" and name not in self.categorical
