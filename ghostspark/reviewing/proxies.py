"""Looks for inputs that stand in for a protected attribute, such as a postcode for ethnicity.

There are two signs. The input alone predicts the attribute, which is measured on the driver's sample. And the
difference in the model's output between the attribute's groups shrinks when the input is replaced by its
ghost, which pass 2 has summed over every row.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import stats

from ghostspark.replacement.binning import Bins
from ghostspark.reviewing.rows import weights_of
from ghostspark.scoring.protected import Grouping
from ghostspark.table.layout import Layout
from ghostspark.table.reading import numbers
from ghostspark.table.rows import Rows
from ghostspark.table.surveyed import SurveyedTable

_ROWS = 20_000
_N_BINS = 32
# Groups whose mean outputs differ by less than this share of the output's size do not differ at all.
_ROUNDING = 1e-9
# Nor do they if chance alone would give such a difference more often than this.
_ALPHA = 0.01


def find_proxies(
    table: SurveyedTable, layout: Layout, sums: Mapping[str, np.ndarray], outputs: list[str], variance: float
) -> tuple[pd.DataFrame, dict[str, list[dict[str, object]]]]:
    """Return `Result.proxies`, and each attribute's groups with their share of the rows and mean output.

    `sums` has what `Grouping.sums` gives for the outputs and then the effects. `variance` is the outputs'.
    """
    rows, parts, described = table.sample().weighted(_ROWS), [], {}
    n_rows = table.survey.weight if layout.roles.weights_are_counts else table.survey.rows
    for name, by_group in sums.items():
        grouping, present = Grouping.of(table, name), by_group[:, 0] > 0
        shares = by_group[present, 0] / by_group[:, 0].sum()
        means = (by_group[present, 1:] / by_group[present, :1]).reshape(len(shares), -1, len(outputs))
        differences = means - np.tensordot(shares, means, 1)
        # The slope of the groups' mean effects on their mean outputs. For two groups it is their plain ratio.
        products = np.einsum("g,gvo,go->v", shares, differences, differences[:, 0])
        differ = np.sqrt(products[0]) > _ROUNDING * np.abs(means[:, 0]).max()
        differ &= products[0] > variance * stats.chi2.isf(_ALPHA, max(len(shares) - 1, 1)) / n_rows
        associations = [_association(rows, block, layout, grouping) for block in layout.blocks]
        columns = {"association": associations, "gap": products[1:] / products[0] if differ else np.nan}
        part = pd.DataFrame({"protected": name, "variable": list(layout.variables), **columns})
        parts.append(part.sort_values(["gap", "association"], ascending=False, kind="stable"))
        labels = np.array(grouping.labels, object)[present]
        described[name] = [
            {"group": label, "share": float(share), "mean": dict(zip(outputs, mean.tolist()))}
            for label, share, mean in zip(labels, shares, means[:, 0])
        ]
    return pd.concat(parts, ignore_index=True).astype({"protected": object, "variable": object}), described


def _association(rows: Rows, block: np.ndarray, layout: Layout, grouping: Grouping) -> float:
    """Return the adjusted R² with which these inputs predict the attribute, or its groups' indicators."""
    groups = grouping(rows.extra)
    known = groups >= 0
    if grouping.cuts is None:
        attribute = (groups[known] == np.unique(groups[known])[:, None]).astype(float)
    else:
        attribute = pd.Series(numbers(rows.extra[grouping.column])[known]).rank().to_numpy()[None]
    weight = weights_of(rows)[known] / weights_of(rows)[known].sum()
    attribute = attribute - (attribute @ weight)[:, None]
    total, size = (attribute**2 @ weight).sum(), 1 / (weight @ weight)

    def adjusted(explained: float, n_terms: int) -> float:
        return (
            max(1 - (1 - explained / total) * (size - 1) / (size - n_terms), 0) if size > n_terms + 1 else 0
        )

    found = [0.0]
    for j in block if total > 0 else ():
        x, column = rows.x[j, known], layout.columns[j]
        # Every level counts, since a postcode with thousands of them is the classic proxy.
        bins = np.nan_to_num(x, nan=-1) if column.is_categorical else Bins.of_number(x, _N_BINS)(x)
        totals = np.bincount(which := np.unique(bins, return_inverse=True)[1], weight)
        explained = sum((np.bincount(which, weight * each) ** 2 / totals).sum() for each in attribute)
        found.append(adjusted(explained, len(totals)))
    if total > 0 and len(plain := [j for j in block if layout.columns[j].is_number]) > 1:
        values = pd.DataFrame(rows.x[plain][:, known].T)
        x = (
            np.column_stack([np.ones(len(weight)), values.fillna(values.mean()).fillna(0)])
            * np.sqrt(weight)[:, None]
        )
        slopes, _, rank, _ = np.linalg.lstsq(x, (attribute * np.sqrt(weight)).T, rcond=None)
        found.append(adjusted(((x @ slopes) ** 2).sum(), int(rank)))
    return float(min(max(found), 1))
