"""Small helpers on the sample's rows, which the parts of a review share."""

from __future__ import annotations

import numpy as np

from ghostspark.replacement.binning import Bins
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows

# Enough bins to follow a curve, and few enough for each to hold many rows of a small table.
_N_BINS = 16


def weights_of(rows: Rows) -> np.ndarray:
    return np.ones(len(rows)) if rows.weight is None else rows.weight


def bins_of(rows: Rows, j: int, layout: Layout) -> Bins:
    """Return bins of similar values of the input `j`: quantiles of a number, or the commonest levels."""
    return Bins.of_column(rows.x[j], layout.columns[j].levels, _N_BINS)
