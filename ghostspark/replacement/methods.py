"""Prepares each method that was asked for. They share the ghosts, the sample and the scoring pass."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ghostspark import limits
from ghostspark.errors import GhostsparkError
from ghostspark.models.base import Model
from ghostspark.options import Options
from ghostspark.replacement.auto.ghosts import DonorGhosts
from ghostspark.replacement.auto.methods import DonorDraw, DonorMean
from ghostspark.replacement.base import Method, Replacement
from ghostspark.replacement.conditional import Conditional
from ghostspark.replacement.fitting import GhostDiagnostics, fit_ghosts
from ghostspark.replacement.ghost_method import GhostReplacement
from ghostspark.replacement.ghosts import Ghosts
from ghostspark.replacement.least_squares import LeastSquares, TrainingStatistics, solve_least_squares
from ghostspark.replacement.nesting import with_lookups
from ghostspark.replacement.omission import refit_without_each
from ghostspark.replacement.permutation import Permutation
from ghostspark.replacement.pools import collect_pools, with_values
from ghostspark.replacement.sets import SetFitter
from ghostspark.replacement.training import Training, open_training
from ghostspark.table.layout import Layout
from ghostspark.table.rows import Rows
from ghostspark.table.surveyed import SurveyedTable

JOINT = "joint"
"""Not a method that users ask for: the ghosts of each set of near-copies, replaced together."""


@dataclass(frozen=True)
class Diagnostics:
    """What preparing the methods found, beside the methods themselves. Each part is there if it applies."""

    ghosts: GhostDiagnostics | None
    training: TrainingStatistics | None
    n_train: int | None
    refits_are_mended: bool
    """Whether omission is not simply the model against plain clones of it."""


@dataclass(frozen=True)
class Replacements:
    methods: dict[str, Method]
    diagnostics: Diagnostics
    sets: SetFitter | None
    warnings: tuple[str, ...]


def fit_replacements(
    table: SurveyedTable, model: Model, predict: Callable[[Rows], np.ndarray], options: Options
) -> Replacements:
    """`predict` is the model's fastest way to predict rows on the driver."""
    layout = table.layout
    _check_summary_size(layout, len(options.method))
    with_ghosts = (ghosts_table := table.for_method("ghost")).layout
    training, least_squares, n_train = _read_training(model, layout.for_method("omission"), options)
    fitted = fit_ghosts(ghosts_table, predict, options) if options.needs_ghosts else None
    is_mended = False
    warnings = [text for step in (least_squares, fitted) if step for text in step.warnings]

    def by_draws(ghosts: Ghosts | DonorGhosts) -> Replacement:
        if isinstance(ghosts, DonorGhosts):
            return with_values(DonorDraw(layout, ghosts, options.repeats), ghosts.pools)
        return Conditional(with_ghosts, ghosts, table.sample.rows, options.repeats)

    methods: dict[str, Method] = {}
    for name in options.method:
        if name == "ghost" and fitted:
            own = by_ghosts(ghosts_table, with_ghosts.blocks, fitted.ghosts, predict)
            methods[name] = with_lookups(own, fitted.nestings, draws=False)
        elif name == "conditional" and fitted:
            methods[name] = with_lookups(by_draws(fitted.for_draws), fitted.nestings, draws=True)
        elif name == "permutation":
            pools = collect_pools(table, table.sample.rows.x)
            methods[name] = with_values(Permutation(layout, table.sample.rows, options.repeats), pools)
        elif name == "omission" and least_squares:
            methods[name], is_mended = least_squares.omission, bool(least_squares.warnings)
        elif name == "omission" and training:
            refits = refit_without_each(model, table.for_method(name), training, predict, options.seed)
            methods[name], is_mended = refits.omission, refits.is_mended
            warnings += refits.warnings
        else:
            raise NotImplementedError(name)
    if fitted and fitted.of_near_copies:
        blocks = with_ghosts.blocks_of(fitted.diagnostics.near_copies)
        methods[JOINT] = by_ghosts(ghosts_table, blocks, fitted.of_near_copies, predict)

    diagnostics = Diagnostics(
        fitted.diagnostics if fitted else None,
        least_squares.statistics if least_squares else None,
        n_train,
        is_mended,
    )
    return Replacements(methods, diagnostics, fitted.sets if fitted else None, tuple(warnings))


def by_ghosts(
    table: SurveyedTable,
    blocks: list[np.ndarray],
    ghosts: Ghosts | DonorGhosts,
    predict: Callable[[Rows], np.ndarray],
) -> Replacement:
    """The ghost method, for variables with these inputs."""
    if isinstance(ghosts, DonorGhosts):
        return with_values(DonorMean(table.layout, blocks, ghosts), ghosts.pools)
    return GhostReplacement(table.layout, blocks, ghosts, predict, table.examples)


def _read_training(
    model: Model, layout: Layout, options: Options
) -> tuple[Training | None, LeastSquares | None, int | None]:
    """The training table, its solution if the model is least squares, and the number of training rows."""
    if options.train is None:
        return None, None, options.n_train
    fit = model.as_least_squares() if layout.roles.targets else None
    if options.n_train and not fit and "omission" not in options.method:
        return None, None, options.n_train
    training = open_training(options.train, layout.roles, model)
    solved = solve_least_squares(fit, layout, training) if fit else None
    return training, solved, options.n_train or (solved.n_train if solved else training.table.count())


def _check_summary_size(layout: Layout, n_methods: int) -> None:
    matrices = n_methods * max(len(layout.segments), 1)
    if matrices * 8 * len(layout.variables) ** 2 > limits.MAX_SUMMARY_BYTES:
        raise GhostsparkError(
            f"{matrices:,} matrices of {len(layout.variables):,} variables, one for each method and segment, "
            f"pass the limit of {limits.MAX_SUMMARY_BYTES // limits.MB} MB. Use fewer segments or methods."
        )
