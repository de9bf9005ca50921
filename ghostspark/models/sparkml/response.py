"""Which column of a `transform` holds what is measured, and how to read it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.ml.functions import vector_to_array
from pyspark.sql import Column
from pyspark.sql import functions as F

from ghostspark.models.outputs import log_odds
from ghostspark.models.sparkml.stages import Stage, column, param

_OUTPUT = "ghostspark_output"


@dataclass(frozen=True)
class Response:
    """It holds nothing of the JVM, so a task can use it."""

    name: str
    is_vector: bool = True
    contrast: tuple[float, float] | None = None
    """For two classes, the weights that make one number of their two entries."""
    to_log_odds: bool = False

    def output(self) -> Column:
        """The predictor's column, as an array."""
        values = column(self.name)
        return (vector_to_array(values) if self.is_vector else F.array(values.cast("double"))).alias(_OUTPUT)

    def read(self, frame: pd.DataFrame) -> np.ndarray:
        return self.of(np.stack(list(frame[_OUTPUT].to_numpy())).T)

    def of(self, entries: np.ndarray) -> np.ndarray:
        """From (entry, row) to (output, row)."""
        values = entries if self.contrast is None else np.array([self.contrast]) @ entries
        return log_odds(values) if self.to_log_odds else values


def choose_response(predictor: Stage, n_classes: int | None, margin: bool) -> Response:
    if n_classes is None:
        return Response(param(predictor, "predictionCol"), is_vector=False)
    kind, has_chances = type(predictor).__name__, predictor.hasParam("probabilityCol")
    second = (0.0, 1.0) if n_classes == 2 else None
    if margin and (kind in ("LogisticRegressionModel", "GBTClassificationModel") or not has_chances):
        # These put out a score for each class, of which the probabilities are the softmax.
        per_class = kind.startswith("GBT") or (has_chances and predictor.coefficientMatrix.numRows > 1)
        contrast = (-1.0, 1.0) if second and per_class else second
        return Response(param(predictor, "rawPredictionCol"), contrast=contrast)
    return Response(param(predictor, "probabilityCol"), contrast=second, to_log_odds=margin)
