"""Fits the ghosts of the variables, and of each set of near-copies among them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ghostspark.errors import GhostsparkError, quoted
from ghostspark.options import Regressor
from ghostspark.replacement.ghosts import Ghosts
from ghostspark.replacement.gram import measure_gram, plan_design
from ghostspark.replacement.learned import learn_ghosts
from ghostspark.replacement.linear import LinearSolver
from ghostspark.replacement.redundancy import Dependence
from ghostspark.table.surveyed import SurveyedTable


@dataclass(frozen=True)
class GhostDiagnostics:
    """What the fit shows of the variables. Arrays have an entry for each."""

    r_squared: np.ndarray
    degrees_of_freedom: np.ndarray
    partial_correlations: np.ndarray | None
    near_copies: list[np.ndarray]
    """Sets of variables that all but determine each other."""
    pooled: dict[str, dict[str, float]]
    """As in `Result.pooled`."""


@dataclass(frozen=True)
class FittedGhosts:
    ghosts: Ghosts
    of_near_copies: Ghosts | None
    """With each set of near-copies as one variable."""
    diagnostics: GhostDiagnostics
    warnings: tuple[str, ...]


def fit_ghosts(table: SurveyedTable, kind: str | Regressor, seed: int) -> FittedGhosts:
    layout = table.layout
    design = plan_design(table, with_curves=kind == "additive")
    gram, warnings = measure_gram(table, design)
    solver = LinearSolver(table, design, gram, kind if isinstance(kind, str) else "linear")
    _check_solvable(solver, kind)

    ghosts: Ghosts
    ghosts, overfitted = solver.for_variables()
    if not isinstance(kind, str):
        ghosts = learn_ghosts(kind, ghosts, table.sample.rows, table.source, seed)
    elif overfitted:
        warnings.append(
            f"The ghosts of {quoted(overfitted, 5)} have few rows for their number of terms. "
            "They follow the variable's own noise, so its relevance is understated. Use more rows."
        )

    dependence = Dependence(layout, design, solver.moments, solver.linear, solver.saturated)
    r_squared = ghosts.r_squared(len(layout.variables))
    near_copies = dependence.near_copies(r_squared)
    return FittedGhosts(
        ghosts=ghosts,
        of_near_copies=solver.for_sets(layout.blocks_of(near_copies)) if near_copies else None,
        diagnostics=GhostDiagnostics(
            r_squared=r_squared,
            degrees_of_freedom=dependence.degrees_of_freedom(),
            partial_correlations=dependence.partial_correlations(),
            near_copies=near_copies,
            pooled=_pooled(ghosts, list(layout.variables)),
        ),
        warnings=(*warnings, *dependence.warnings()),
    )


def _check_solvable(solver: LinearSolver, kind: str | Regressor) -> None:
    design, table = solver.design, solver.table
    squares = np.diag(solver.moments.comoment)[: len(design.numbers)]
    if huge := [table.layout.columns[j].name for j in design.numbers[~np.isfinite(squares)]]:
        raise GhostsparkError(
            f"The values in {quoted(huge)} are too large to square. "
            "If one marks a missing value, make it null."
        )
    if kind in ("linear", "additive") and solver.saturated:
        raise GhostsparkError(
            f"{table.survey.rows:,} rows are too few for {kind} ghosts on {design.n_linear:,} "
            "terms: each variable would be fitted exactly. Use more rows, or ghost='ridge'."
        )


def _pooled(ghosts: Ghosts, names: list[str]) -> dict[str, dict[str, float]]:
    return {
        names[target.variable]: {
            "levels": len(factor.bucket),
            "kept": len(factor.bucket) - len(factor.rare),
            "pooled_share": float(factor.weights[factor.rare].sum() / factor.weights.sum()),
        }
        for target in ghosts.targets
        if (factor := target.factor) and len(factor.rare)
    }
