"""What every scorer offers."""

from abc import ABC, abstractmethod

import numpy as np

from ghostspark import limits
from ghostspark.replacement.base import BatchScorer
from ghostspark.table.rows import Rows


class Scorer(ABC):
    name: str
    width: int
    """How many numbers it holds for each row."""
    thread_safe = False
    takes_states = False
    """As its batches do."""
    most_cells = limits.BATCH_CELLS
    """Of a batch's widest array, beyond which it gains nothing."""

    @abstractmethod
    def on(self, rows: Rows) -> BatchScorer: ...

    def predict(self, rows: Rows) -> np.ndarray:
        """(output, row), for any number of rows."""
        return np.hstack([self.on(part).predicted for part in rows.split(limits.batch_rows(self.width))])
