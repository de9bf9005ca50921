"""Fits the ghosts of the variables, and of each set of near-copies among them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ghostspark.errors import GhostsparkError, quoted
from ghostspark.options import Options
from ghostspark.replacement.auto.fitting import DonorFitter
from ghostspark.replacement.auto.ghosts import DonorGhosts
from ghostspark.replacement.design import Design
from ghostspark.replacement.ghosts import Ghosts, LinearGhosts
from ghostspark.replacement.gram import measure_gram, plan_design, with_level_slots
from ghostspark.replacement.learned import learn_ghosts
from ghostspark.replacement.linear import LinearSolver
from ghostspark.replacement.nesting import Nesting, find_nestings, pairs_to_count
from ghostspark.replacement.redundancy import Dependence
from ghostspark.replacement.sets import SetFitter
from ghostspark.replacement.warnings import crossed_warnings, determined_warnings, overfit_warnings
from ghostspark.stats.association import Branch, through_curves, tree_of_sets
from ghostspark.stats.moments import Moments
from ghostspark.table.rows import Rows
from ghostspark.table.surveyed import SurveyedTable

_CURVE_ROWS = 5_000


@dataclass(frozen=True)
class GhostDiagnostics:
    """What the fit shows of the variables. Arrays have an entry for each."""

    r_squared: np.ndarray
    misfit: np.ndarray
    """By what share a relevance may be too high, because its ghost was learned from a sample."""
    donor_share: float
    """Of the table's rows, how many the donors were drawn from; 1 without donors."""
    degrees_of_freedom: np.ndarray
    """It goes on with the inputs that only predict."""
    partial_correlations: np.ndarray | None
    near_copies: list[np.ndarray]
    """Sets of variables that all but determine each other."""
    tree: Branch | None
    """The variables, joined by how well they stand in for each other."""
    pooled: dict[str, dict[str, float]]
    """As in `Result.pooled`."""
    by_levels: dict[str, str]
    """For a variable, the pooled category whose every level predicts it."""
    linear: LinearGhosts
    moments: Moments
    """Of the linear ghosts' terms."""
    ghosts: Ghosts | None
    """Those that are scored, unless donors are."""


@dataclass(frozen=True)
class FittedGhosts:
    ghosts: Ghosts | DonorGhosts
    for_draws: Ghosts | DonorGhosts
    """Those of the conditional method."""
    nestings: list[Nesting]
    of_near_copies: Ghosts | DonorGhosts | None
    """With each set of near-copies as one variable."""
    sets: SetFitter
    diagnostics: GhostDiagnostics
    warnings: tuple[str, ...]


def fit_ghosts(table: SurveyedTable, predict: Callable[[Rows], np.ndarray], options: Options) -> FittedGhosts:
    layout, names, kind = table.layout, list(table.layout.variables), options.ghost
    solver, warnings, notes = linear_solver(table, kind)
    design, gram = solver.design, solver.gram
    # Every kind starts from these. They alone see every row, so they say what is determined exactly.
    linear, overfitted = solver.for_variables()
    nestings = find_nestings(gram.pairs, layout)

    ghosts: Ghosts | DonorGhosts = linear
    donors: DonorFitter | None = None
    for_draws: Ghosts | DonorGhosts | None = None
    exact = _determined(linear) | {nesting.variable for nesting in nestings if nesting.explained == 1}
    if kind == "auto":
        ghosts, for_draws, donors = _fit_donors(table, design, exact, predict, options)
        notes = ghosts.warnings(layout)
    elif not isinstance(kind, str):
        ghosts = learn_ghosts(kind, linear, table.sample.rows, table.source, options.seed)
    else:
        notes += overfit_warnings(overfitted) + crossed_warnings(linear, nestings, layout)

    dependence = Dependence(layout, design, solver.moments, solver.linear, solver.saturated)
    r_squared = ghosts.r_squared(len(names))
    r_squared[[v for v, name in enumerate(names) if name in layout.roles.unread]] = np.nan
    near_copies = dependence.near_copies(r_squared)
    by_levels = {linear.targets[place].variable: own.category for place, own in linear.offsets.items()}
    for nesting in nestings:
        r_squared[nesting.variable], by_levels[nesting.variable] = nesting.explained, nesting.finer
    pooled = {} if kind == "auto" else _pooled(linear, names, exact)
    sets = SetFitter(solver, donors, options)
    fit_sets = sets if donors else solver.for_sets
    return FittedGhosts(
        ghosts=ghosts,
        for_draws=for_draws or ghosts,
        nestings=nestings,
        of_near_copies=fit_sets(layout.blocks_of(near_copies)) if near_copies else None,
        sets=sets,
        diagnostics=GhostDiagnostics(
            r_squared=r_squared,
            misfit=ghosts.disagreement(len(names))
            if isinstance(ghosts, DonorGhosts)
            else np.zeros(len(names)),
            donor_share=ghosts.sample.membership.share if isinstance(ghosts, DonorGhosts) else 1.0,
            degrees_of_freedom=dependence.degrees_of_freedom(),
            partial_correlations=dependence.partial_correlations(),
            near_copies=near_copies,
            tree=tree_of_sets(_closeness(dependence, solver, kind)) if options.has_hierarchy else None,
            pooled=pooled,
            by_levels={names[v]: layout.columns[j].name for v, j in by_levels.items()},
            linear=linear,
            moments=solver.moments,
            ghosts=ghosts if isinstance(ghosts, Ghosts) else None,
        ),
        warnings=(
            *warnings,
            *notes,
            *dependence.warnings(),
            *determined_warnings(linear, nestings, exact, layout),
        ),
    )


def linear_solver(table: SurveyedTable, kind: object) -> tuple[LinearSolver, list[str], list[str]]:
    """With the warnings on its design, and those on its moments."""
    design, warnings = with_level_slots(plan_design(table, with_curves=kind == "additive"), table)
    gram, notes = measure_gram(table, design, pairs_to_count(design, table.layout, kind == "auto"))
    solver = LinearSolver(table, design, gram, str(kind) if kind in ("ridge", "additive") else "linear")
    _check_solvable(solver, kind)
    return solver, warnings, notes


def _closeness(dependence: Dependence, solver: LinearSolver, kind: object) -> np.ndarray:
    """Curved relations count where the ghosts follow them."""
    assert solver.gram.total is not None
    table = solver.table
    found = dependence.closeness(table.survey.size(table.layout.roles), solver.gram.total.by_level)
    if kind not in ("linear", "ridge"):
        columns = table.layout.columns
        ordered = {
            v: block[0]
            for v, block in enumerate(table.layout.blocks)
            if len(block) == 1 and (columns[block[0]].is_number or columns[block[0]].token == "time")
        }
        own = np.ix_(list(ordered), list(ordered))
        x = table.small_sample.x[list(ordered.values()), :_CURVE_ROWS]
        found[own] = np.maximum(found[own], through_curves(x)) if ordered else 0
    return found


def _fit_donors(
    table: SurveyedTable,
    design: Design,
    exact: set[int],
    predict: Callable[[Rows], np.ndarray],
    options: Options,
) -> tuple[DonorGhosts, DonorGhosts, DonorFitter]:
    """Those that the result describes, those of the conditional method, and what fits others."""
    for_test, for_ghost = "conditional" in options.method, "ghost" in options.method
    # Only the test's donors may depend on the target, or naming one would move the relevances.
    fitter = DonorFitter.of(table, design, predict, options.seed, with_target=not for_ghost)
    apart = for_test and for_ghost and bool(options.target)
    ghosts = for_draws = fitter.fit(table.layout.blocks, exact, for_test and not apart)
    if apart:
        with_target = DonorFitter.of(table, design, predict, options.seed, with_target=True)
        for_draws = with_target.fit(table.layout.blocks, exact, for_test)
    return ghosts, for_draws, fitter


def _determined(linear: Ghosts) -> set[int]:
    """The variables of which the others leave nothing."""
    is_open = [
        t for t in linear.targets if linear.unexplained[t.span].any() or (t.factor and len(t.factor.rare))
    ]
    return {target.variable for target in linear.targets} - {target.variable for target in is_open}


def _check_solvable(solver: LinearSolver, kind: object) -> None:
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


def _pooled(ghosts: Ghosts, names: list[str], exact: set[int]) -> dict[str, dict[str, float]]:
    return {
        names[target.variable]: {
            "levels": (levels := int(np.count_nonzero(factor.weights))),
            "kept": levels - len(factor.rare),
            "pooled_share": float(factor.weights[factor.rare].sum() / factor.weights.sum()),
        }
        for target in ghosts.targets
        if (factor := target.factor) and len(factor.rare) and target.variable not in exact
    }
