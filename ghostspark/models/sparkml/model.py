"""How a Spark ML model is called, through `transform`, and what it reads."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.ml import Transformer
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from ghostspark.engines.arrow import to_batches
from ghostspark.engines.base import AnyFrame, Field, Table
from ghostspark.engines.opening import is_spark_frame
from ghostspark.engines.spark.table import SparkTable, arrow_schema
from ghostspark.errors import GhostsparkError
from ghostspark.models.base import Model, TableModel, TablePredictions
from ghostspark.models.description import Description, Input
from ghostspark.models.sparkml.predictors import describe_predictor
from ghostspark.models.sparkml.response import Response, choose_response
from ghostspark.models.sparkml.stages import Stage, column, flatten, names_in, param
from ghostspark.models.sparkml.steps import describe_steps
from ghostspark.models.sparkml.vectors import Vectors, spread

_ROW = "ghostspark_row"
_READS = ("inputCol", "inputCols", "featuresCol", "offsetCol")
_WRITES = ("outputCol", "outputCols", "predictionCol", "probabilityCol", "rawPredictionCol")


class SparkModel(TableModel):
    check_cells = 100_000  # Each goes from the driver through the JVM.
    _table: SparkTable
    _response: Response

    def __init__(self, native: object) -> None:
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
        self._vectors = Vectors()
        self._find_inputs()
        if hasattr(self.predictor, "numClasses"):
            self.classes = list(range(self.predictor.numClasses))
            for stage in stages:
                written = names_in(stage, "outputCol", "outputCols")
                if type(stage).__name__ == "StringIndexerModel" and label in written:
                    self.classes = list(stage.labelsArray[written.index(label)])[: len(self.classes)]
                    self.numbers_its_classes = False

    def _find_inputs(self) -> None:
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
            if kind == "ImputerModel" and not np.isnan(value := param(stage, "missingValue")):
                self.gap_values |= dict.fromkeys(reads, value)
            self._written.update(
                names_in(stage, *_WRITES, *(["featuresCol"] if kind == "RFormulaModel" else []))
            )

    def paired_with(self, data: object, pinned: Mapping[str, str]) -> tuple[Model, Table]:
        data = _in_spark(data) if isinstance(data, pd.DataFrame) else data
        if not is_spark_frame(data):
            return super().paired_with(data, pinned)
        model = copy.copy(self)
        frame, model._vectors = spread(data, self.inputs or ())
        model._table = SparkTable(frame, pinned)
        return model, model._table

    def inputs_in(self, fields: dict[str, Field]) -> list[str] | None:
        inputs = [slot for name in self.inputs or () for slot in self._vectors.slots.get(name, [name])]
        if not self._texts:
            return inputs
        # SQL and formulas name their columns in free text, and may make columns that later stages read.
        text = " ".join(part.partition("~")[2] or part for part in self._texts)
        if "~" in "".join(self._texts) and re.search(r"(^|[\s+])\.($|[\s+-])", text):
            return None
        named = [name for name in fields if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)]
        return list(dict.fromkeys(name for name in [*inputs, *named] if name in fields))

    def _bind(self, inputs: list[str], fields: dict[str, Field]) -> None:
        self.categorical = (self.categorical | self._vectors.nominal) & set(inputs)
        if self.classes is not None and not self.predictor.hasParam("probabilityCol"):
            if self.response == "probability":
                kind = type(self.predictor).__name__
                raise GhostsparkError(f"{kind} gives no probabilities. Use response='margin'.")
            self.response, self.margin_is_log_odds = "margin", False
        n_classes = None if self.classes is None else len(self.classes)
        self._response = choose_response(self.predictor, n_classes, self.response == "margin")

    @property
    def has_margin(self) -> bool:
        return True

    def describe(self, inputs: Sequence[Input]) -> Description:
        predictor = describe_predictor(self.predictor)
        features = param(self.predictor, "featuresCol")
        return Description(
            describe_steps(self.stages, features, inputs, self._vectors, self._is_whole), predictor
        )

    def predict_table(self, frame: AnyFrame, keep: list[str]) -> TablePredictions:
        assert is_spark_frame(frame)
        return TablePredictions(
            SparkTable(self._transform(frame, keep), self._table.pinned), self._response.read
        )

    def _transform(self, frame: DataFrame, keep: list[str]) -> DataFrame:
        """The columns `keep`, then the output."""
        frame = self._vectors.gathered(frame)
        for stage in [*self.stages, self.predictor]:
            frame = stage.transform(frame)
            if type(stage).__name__ == "ImputerModel":
                frame = self._truncate_imputed(stage, frame)
        if lost := set(keep) - set(frame.columns):
            raise GhostsparkError(
                f"A stage of the pipeline drops columns that it does not know, such as {min(lost)!r}. "
                "Have its SQL select * as well."
            )
        return frame.select(*(column(name) for name in keep), self._response.output())

    def _is_whole(self, name: str) -> bool:
        return name not in self._written and isinstance(self._table.types.get(name), T.IntegralType)

    def _truncate_imputed(self, stage: Stage, frame: DataFrame) -> DataFrame:
        """Given an integer column, the imputer would have cut its surrogate to an integer as well."""
        pairs = zip(names_in(stage, "inputCol", "inputCols"), names_in(stage, "outputCol", "outputCols"))
        surrogates = stage.surrogateDF.first().asDict()
        return frame.withColumns(
            {
                written: F.when(column(written) == surrogates[read], int(surrogates[read])).otherwise(
                    column(written)
                )
                for read, written in pairs
                if self._is_whole(read)
            }
        )

    def _call(self, frame: pd.DataFrame) -> np.ndarray:
        """A few rows from the driver. A row that a stage drops is predicted as NaN."""
        kinds = {
            name: T.DoubleType() if self._is_double(frame, name) else self._table.types[name]
            for name in frame.columns
        }
        schema = T.StructType(
            [T.StructField(name, kind) for name, kind in {**kinds, _ROW: T.LongType()}.items()]
        )
        numbered = frame.assign(**{_ROW: np.arange(len(frame))})
        arrow = pa.Table.from_batches(to_batches(numbered, arrow_schema(schema), self._table.time_zone))
        given = self._table.spark.createDataFrame(
            list(zip(*arrow.to_pydict().values())), schema, verifySchema=False
        )
        rows = self._transform(given.coalesce(1), [_ROW]).collect()
        width = 1 if self.classes is None or len(self.classes) == 2 else len(self.classes)
        predicted = np.full((len(frame), width), np.nan)
        if rows:
            predicted[[row[0] for row in rows]] = self._response.of(
                np.array([row[1] for row in rows], float).T
            ).T
        return predicted

    def _is_double(self, frame: pd.DataFrame, name: str) -> bool:
        """Numbers go in as doubles, so that a ghost is never truncated. Levels keep their type."""
        return frame[name].dtype.kind == "f" and name not in self.categorical


def _in_spark(frame: pd.DataFrame) -> DataFrame:
    if (spark := SparkSession.getActiveSession()) is None:
        raise GhostsparkError(
            "A Spark ML model needs a running Spark session. Pass the data as a Spark DataFrame."
        )
    gaps = {
        str(name): values.astype(object).where(values.notna(), None)
        for name, values in frame.items()
        if values.hasnans
    }
    return spark.createDataFrame(frame.assign(**gaps))
