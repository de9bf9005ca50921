"""The steps of `relevance`, `review`, `effects` and `select`. Each takes values and returns a new one.

A pass reads the whole table on its engine. All else runs on the driver. A holds each row's change in output
when each variable is replaced by its ghost, and V = A'A / n is the relevance matrix.

prepare   model, data --match--> roles --pass 1--> moments and a sample --driver--> scorer, ghosts
measure   ghosts --pass 2--> effects A of each batch --> sums --> V --checks--> Result
          ghosts of sets --sample--> the hierarchy, whose leading sets are scored in pass 2
review    measure, then on the sample: chains of ghosts --> Shapley shares; moved rows --> curves, pairs
select    ghosts of growing sets --sample--> a path of variables --a pass--> its cost --> Selection
"""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

from ghostspark import limits
from ghostspark.engines.base import AnyFrame
from ghostspark.errors import GhostsparkError
from ghostspark.models.base import Model
from ghostspark.models.loading import open_model_and_table
from ghostspark.options import Options
from ghostspark.replacement.base import Method
from ghostspark.replacement.methods import Replacements, fit_replacements
from ghostspark.replacement.omission import Refitter
from ghostspark.replacement.training import open_training
from ghostspark.result import Result
from ghostspark.results.assembly import ResultBuilder
from ghostspark.results.provenance import dataset, provenance
from ghostspark.results.warnings import row_warnings
from ghostspark.reviewing.assembly import add_review
from ghostspark.scoring.assessing import Assessment, assess
from ghostspark.scoring.choice import Choice, choose_scorer, scorer_without_shortcut
from ghostspark.scoring.evaluator import Evaluator
from ghostspark.scoring.export import export_effects
from ghostspark.scoring.hierarchy import measure_with_sets
from ghostspark.scoring.losses import resolve_loss, unused_target_warnings
from ghostspark.scoring.measuring import Measurement, sum_effects
from ghostspark.scoring.offsets import with_offset
from ghostspark.scoring.on_driver import DriverRows
from ghostspark.scoring.passes import MethodKey
from ghostspark.scoring.probing import probe_missing_values, probe_step_functions
from ghostspark.scoring.sets import SetRelevances
from ghostspark.selecting.assembly import (
    array_columns,
    build_selection,
    refit_cost,
    selection_warnings,
    unread_variables,
)
from ghostspark.selecting.costs import Costs
from ghostspark.selecting.deciding import choose_criterion, constant_variables, decide, search_rows
from ghostspark.selection import Selection
from ghostspark.stats.losses import Loss
from ghostspark.system.blame import is_model_rejection
from ghostspark.table.array_inputs import spread_arrays
from ghostspark.table.evidence import target_problem
from ghostspark.table.matching import match_columns
from ghostspark.table.patterns import with_patterns_expanded
from ghostspark.table.surveyed import SurveyedTable, survey_table


@dataclass(frozen=True)
class Opened:
    """A model and a table that fit each other, after pass 1."""

    options: Options
    settings: dict[str, object]
    """The options as the result records them."""
    model: Model
    table: SurveyedTable
    choice: Choice
    """The scorer that was chosen for the model, and why."""
    loss: Loss | None
    started: float

    def provenance(self) -> dict[str, object]:
        return provenance(self.model, self.table.source.engine, time.monotonic() - self.started)


@dataclass(frozen=True)
class Prepared:
    """An analysis whose ghosts are fitted, and which is ready for pass 2."""

    opened: Opened
    replacements: Replacements
    evaluator: Evaluator

    @property
    def methods(self) -> Mapping[MethodKey, Method]:
        return dict(self.replacements.methods.items())


def prepare(model: object, data: object, options: Options) -> Prepared:
    """Run pass 1, and fit the ghosts and whatever else the methods need."""
    return _fit(_open(model, data, options, options.needs_sample))


def measure(prepared: Prepared) -> Result:
    """Run pass 2 for every method, and sum it to V."""
    return _measure(prepared)[0]


def review(prepared: Prepared) -> Result:
    """Measure by donor ghosts, and add the Shapley shares, the curves, the interactions and the proxies."""
    opened, ghosts = prepared.opened, prepared.replacements.diagnostics.ghosts
    assert ghosts and ghosts.tree
    result, measurement = _measure(prepared)
    add_review(result, prepared.evaluator, opened.model, opened.options, ghosts.tree, measurement.sums)
    result.provenance |= opened.provenance()
    return result


def effects(prepared: Prepared) -> AnyFrame:
    """Run pass 2 for the first method, and leave it as the rows of A. On Spark it is lazy."""
    name = prepared.opened.options.method[0]
    scoring = prepared.evaluator.plan({name: prepared.methods[name]})
    return export_effects(scoring, name, prepared.opened.model.outputs)


def select(model: object, data: object, options: Options, tolerance: float) -> Selection:
    """Find variables that can go together, on the sample, and confirm their cost on the whole table."""
    # A refit needs all that omission does. It is prepared first, so that a fault in `train` shows at once.
    methods = ("ghost",) if options.train is None else ("ghost", "omission")
    opened = _open(model, data, replace(options, method=methods, hierarchy=False), with_large_sample=True)
    refitter = None if options.train is None else _refitter(opened)
    opened = replace(opened, options=replace(opened.options, method=("ghost",), train=None))
    prepared = _fit(opened, limits.MAX_SELECTION_ROWS)
    evaluator = replace(prepared.evaluator, fitter=prepared.evaluator.ghosts.counting_typos())
    table, layout, with_target = opened.table, evaluator.ghosts.layout, opened.loss is not None
    rows = search_rows(evaluator, table.sample(), with_target)
    unread, constant = unread_variables(layout), constant_variables(evaluator, rows.rows, with_target)
    candidates = [v for v in range(len(layout.variables)) if v not in (*unread, *constant)]

    checks = _warnings_on(prepared, rows)
    problem = target_problem(table.survey, layout) if opened.loss else None
    costs = Costs(evaluator, choose_criterion(evaluator, rows, opened.loss, not problem), rows, problem)
    spare_passes = limits.MAX_SELECTION_PASSES - table.history.passes - bool(refitter)
    decision = decide(costs, candidates, tolerance, spare_passes)

    selection = build_selection(decision, costs, opened.settings, tolerance)
    if refitter and selection.drop:
        selection.refit = refit_cost(selection, refitter, costs)
    checks += row_warnings(table.survey, layout.roles, decision.sums.rows, decision.sums.n_rows)
    selection.warnings = [*selection_warnings(selection, decision, costs, constant), *dict.fromkeys(checks)]
    selection.provenance = opened.provenance() | {"dataset": dataset(layout.roles, table.survey.fingerprint)}
    selection.provenance["array_columns"] = array_columns(selection, layout, list(table.source.fields))
    return selection


def _open(model: object, data: object, options: Options, with_large_sample: bool) -> Opened:
    """Load the model and the table, run pass 1, and probe the model on some rows to choose its scorer."""
    started = time.monotonic()
    loaded, source = open_model_and_table(model, data, options)
    loaded = loaded.with_declared_categories(options.categorical)
    options = with_patterns_expanded(options, loaded, source.fields).with_flattened_columns(loaded.parts)
    settings = options.as_json()
    loaded, source, options = spread_arrays(loaded, source, options)
    match = match_columns(loaded, source, options)
    n_inputs = len(match.roles.inputs)
    size = limits.sample_rows(n_inputs) if with_large_sample else limits.small_sample_rows(n_inputs)
    needs_sample = with_large_sample or options.has_hierarchy or bool(options.target)
    table, matched = survey_table(source, match, options, size if needs_sample else 0)
    table = probe_missing_values(table, scorer_without_shortcut(matched, table.layout))
    choice = choose_scorer(matched, table, options.scorer)
    if options.has_regression_ghosts:
        table = probe_step_functions(table, matched, choice.scorer)
    choice = replace(choice, scorer=with_offset(choice.scorer, matched.offset))
    loss = resolve_loss(matched, options.loss) if options.target else None
    return Opened(options, settings, matched, table, choice, loss, started)


def _fit(opened: Opened, n_donors: int | None = None) -> Prepared:
    table, scorer = opened.table, opened.choice.scorer
    replacements = fit_replacements(table, opened.model, scorer.predict, opened.options, n_donors)
    evaluator = Evaluator(table, scorer, len(opened.model.outputs), replacements.fitter, opened.model.offset)
    return Prepared(opened, replacements, evaluator)


def _measure(prepared: Prepared) -> tuple[Result, Measurement]:
    opened, ghosts, sets = prepared.opened, prepared.replacements.diagnostics.ghosts, None
    assessment = _assess(prepared, with_refits=True)
    if ghosts and ghosts.tree:
        evaluator, methods = prepared.evaluator, prepared.methods
        measurement, sets = measure_with_sets(evaluator, methods, ghosts, assessment, opened.options)
    else:
        measurement = _sum_effects(prepared, assessment, None)
    return _result(prepared, assessment, measurement, sets), measurement


def _assess(prepared: Prepared, with_refits: bool) -> Assessment | None:
    """Calibrate the model on the sample, if it is judged by a target."""
    loss = prepared.opened.loss
    return assess(prepared.evaluator, loss, prepared.methods, with_refits) if loss else None


def _sum_effects(prepared: Prepared, assessment: Assessment | None, rows: DriverRows | None) -> Measurement:
    opened, evaluator, ghosts = prepared.opened, prepared.evaluator, prepared.replacements.diagnostics.ghosts
    methods = {**prepared.methods, **evaluator.replacements(ghosts.near_copies if ghosts else ())}
    return sum_effects(evaluator, methods, assessment, opened.options, rows)


def _result(
    prepared: Prepared, assessment: Assessment | None, measurement: Measurement, sets: SetRelevances | None
) -> Result:
    opened, table = prepared.opened, prepared.opened.table
    result = ResultBuilder(
        measurement=measurement,
        sets=sets,
        diagnostics=prepared.replacements.diagnostics,
        layout=table.layout,
        survey=table.survey,
        model=opened.model,
        assessment=assessment,
        choice=opened.choice,
        options=opened.options,
        settings=opened.settings,
        provenance=opened.provenance(),
        warnings=_early_warnings(prepared),
    ).build()
    result.provenance["dataset"] = dataset(table.layout.roles, table.survey.fingerprint)
    return result


def _early_warnings(prepared: Prepared) -> list[str]:
    opened = prepared.opened
    unused = unused_target_warnings(opened.model, opened.options.target, opened.loss)
    return [*opened.table.warnings, *unused, *opened.choice.warnings, *prepared.replacements.warnings]


def _warnings_on(prepared: Prepared, rows: DriverRows) -> list[str]:
    """Return the warnings that `relevance` would give, with its checks run on these rows."""
    try:
        assessment = _assess(prepared, with_refits=False)
        return _result(prepared, assessment, _sum_effects(prepared, assessment, rows), None).warnings
    except Exception as error:
        if not is_model_rejection(error):
            raise
        return _early_warnings(prepared)  # The search names the variable that the model refuses.


def _refitter(opened: Opened) -> Refitter:
    if not opened.model.has_loss and opened.loss is None:
        raise GhostsparkError(
            f"A refit is judged by its loss, and this model's {opened.model.response} has none. "
            "Leave `train` out."
        )
    training = open_training(opened.options.train, opened.table.layout.roles, opened.model)
    return Refitter.of(opened.model, opened.table, training, opened.options.seed)
