"""A fitted pipeline's stages, and the columns that they need of a given table."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from ghostspark.errors import GhostsparkError
from ghostspark.models.sparkml.inputs import Declared, indispensable
from ghostspark.models.sparkml.nested import Nested, spread
from ghostspark.models.sparkml.response import is_classifier, is_clusterer
from ghostspark.models.sparkml.stages import Stage, column, flatten, is_custom, names_in, param

ROW, PREDICTION = "ghostspark_row", "prediction"


@dataclass(frozen=True)
class Pipeline:
    before: list[Stage]
    predictor: Stage
    later: list[Stage]
    after: list[Stage] = field(default_factory=list)
    """The later stages, if they make the prediction."""
    nested: Nested = field(default_factory=Nested)

    @classmethod
    def of(cls, model: Stage) -> Pipeline:
        stages = flatten(model)
        if not (places := [i for i, stage in enumerate(stages) if stage.hasParam("predictionCol")]):
            raise GhostsparkError(
                "The Spark ML pipeline has no stage that predicts. Add the fitted model to it."
            )
        return cls(stages[: places[-1]], stages[places[-1]], stages[places[-1] + 1 :])

    @cached_property
    def steps(self) -> list[Stage]:
        """A stage that only prepares the label is of no use here, and may drop or refuse rows."""
        label = param(self.predictor, "labelCol")
        return [stage for stage in self.before if names_in(stage, "outputCol", "outputCols") != [label]]

    @property
    def stages(self) -> list[Stage]:
        return [*self.steps, self.predictor, *self.after]

    @cached_property
    def declared(self) -> Declared:
        return Declared.by(self.stages)

    @property
    def has_custom(self) -> bool:
        return any(map(is_custom, self.stages))

    def transform(
        self, frame: DataFrame, after_imputer: Callable[[Stage, DataFrame], DataFrame] | None = None
    ) -> DataFrame:
        frame = self.nested.gathered(frame)
        for stage in self.stages:
            frame = stage.transform(frame)
            if after_imputer and type(stage).__name__ == "ImputerModel":
                frame = after_imputer(stage, frame)
        return frame

    def with_later_stages(self, frame: DataFrame) -> tuple[Pipeline, list[str]]:
        """They may turn a regressor's output into the prediction, as by undoing a logarithm."""
        if not any(is_custom(stage) or stage.hasParam("statement") for stage in self.later):
            return self, []
        pipeline, is_regressor = self, not (is_classifier(self.predictor) or is_clusterer(self.predictor))
        with suppress(Exception):
            before = after = self.transform(frame.drop(*self.declared.written).withColumn(ROW, F.lit(0)))
            for stage in self.later:
                after = stage.transform(after)
            numbers = {own.name for own in after.schema if isinstance(own.dataType, T.FractionalType)}
            if is_regressor and PREDICTION in numbers and ROW in after.columns:
                pipeline = replace(self, after=self.later)
            if numbers <= {*before.columns, PREDICTION} and (pipeline.after or not is_regressor):
                return pipeline, []
        measured = f"the column {PREDICTION!r}" if pipeline.after else "the predictor's own output"
        return pipeline, [
            f"Stages follow the pipeline's predictor, and what is measured is {measured}. To measure "
            f"a number that they make, have them keep all columns and write it as {PREDICTION!r}."
        ]

    def on(self, table: DataFrame) -> tuple[Pipeline, DataFrame, list[str]]:
        """Itself, the table with its nested inputs spread out, and the inputs."""
        reads = list(dict.fromkeys([*self.declared.reads, *self.declared.in_text(table.columns)]))
        if self.has_custom or self.declared.texts:
            # Such stages make columns that later ones read, and do not say which.
            reads = [name for name in reads if {name, name.partition(".")[0]}.intersection(table.columns)]
        if self.has_custom:
            reads += self._indispensable(table, [name for name in table.columns if name not in reads])
        frame, nested = spread(table, reads)
        pipeline = replace(self, nested=nested)
        inputs = list(dict.fromkeys(own for name in reads for own in nested.columns_of(name)))
        if fields := [own for name in reads if name in nested.structs for own in nested.columns_of(name)]:
            needed = pipeline._indispensable(frame.select(*map(column, inputs)), fields)
            inputs = [name for name in inputs if name in needed or name not in fields]
        return pipeline, frame, inputs

    def _indispensable(self, frame: DataFrame, columns: list[str]) -> list[str]:
        """Those without which Spark cannot plan the pipeline."""

        def works_without(absent: list[str]) -> bool:
            kept = (name for name in frame.columns if name not in {*absent, *self.declared.written})
            with suppress(Exception):
                return bool(self.transform(frame.select(*map(column, kept))).schema)
            return False

        # If it cannot be planned at all, the first call says why.
        return indispensable(columns, works_without) if works_without([]) else []
