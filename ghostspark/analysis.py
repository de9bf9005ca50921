"""The method, step by step. Each step takes the values that it needs and returns a frozen one.

model, data --match--> roles --pass 1--> surveyed table --driver--> scorer, replacements    `prepare`
table, scorer, replacements --pass 2--> effects A of each batch --> sums --> V, Result      `measure`
sample, scorer, ghosts of sets --driver--> the hierarchy                                    `measure`
"""

from __future__ import annotations

import time
from dataclasses import dataclass

from ghostspark.engines.base import AnyFrame
from ghostspark.models.base import Model
from ghostspark.models.loading import open_model_and_table
from ghostspark.options import Options
from ghostspark.replacement.base import Replacement
from ghostspark.replacement.methods import Replacements, fit_replacements
from ghostspark.result import Result
from ghostspark.results.assembly import ResultBuilder
from ghostspark.results.provenance import dataset, provenance
from ghostspark.scoring.choice import Choice, choose_scorer, own_scorer
from ghostspark.scoring.export import export_effects
from ghostspark.scoring.measuring import loss_of, plan_pass, sum_effects
from ghostspark.scoring.probing import probe_gaps, probe_steps
from ghostspark.scoring.sets import MeasuredTree, SetScorer, outliers_of
from ghostspark.scoring.sums import Sums
from ghostspark.stats.losses import Loss
from ghostspark.system import progress
from ghostspark.table.matching import match_columns
from ghostspark.table.surveyed import SurveyedTable, survey_table


@dataclass(frozen=True)
class Opened:
    """A model and a table that fit each other."""

    options: Options
    model: Model
    table: SurveyedTable
    choice: Choice
    loss: Loss | None

    @property
    def warnings(self) -> tuple[str, ...]:
        return *self.table.warnings, *self.choice.warnings


@dataclass(frozen=True)
class Prepared:
    """Where the analysis stands before pass 2. Only this module looks inside."""

    opened: Opened
    replacements: Replacements
    started: float


def open_both(model: object, data: object, options: Options) -> Opened:
    """Pass 1, and what trying the model on its rows shows."""
    loaded, source = open_model_and_table(model, data, options)
    options = options.with_parts(loaded.parts)
    table, matched = survey_table(source, match_columns(loaded, source, options), options)
    table = probe_gaps(table, own_scorer(matched, table.layout))
    choice = choose_scorer(matched, table, options.scorer)
    if options.needs_ghosts and not options.uses_donors:
        table = probe_steps(table, matched, choice.scorer)
    loss = loss_of(matched, options.loss)
    return Opened(options, matched, table, choice, loss if options.target and matched.has_loss else None)


def prepare(model: object, data: object, options: Options) -> Prepared:
    """Pass 1, and all that the driver works out from it."""
    started = time.monotonic()
    opened = open_both(model, data, options)
    replacements = fit_replacements(opened.table, opened.model, opened.choice.scorer.predict, opened.options)
    return Prepared(opened, replacements, started)


def measure(prepared: Prepared) -> Result:
    """Pass 2 for every method, summed to V."""
    opened, replacements = prepared.opened, prepared.replacements
    options, model, table = opened.options, opened.model, opened.table
    scoring = plan_pass(table, opened.choice.scorer, replacements.methods, len(model.outputs))
    measurement = sum_effects(scoring, opened.loss, options)
    sets = _measure_sets(prepared, measurement.sums) if options.has_hierarchy else None
    result = ResultBuilder(
        measurement=measurement,
        sets=sets,
        diagnostics=replacements.diagnostics,
        layout=table.layout,
        survey=table.survey,
        model=model,
        choice=opened.choice,
        options=options,
        provenance=provenance(model, table.source.engine, time.monotonic() - prepared.started),
        warnings=(*opened.warnings, *replacements.warnings),
    ).build()
    result.provenance["dataset"] = dataset(table.layout.roles, table.survey.fingerprint)
    return result


def _measure_sets(prepared: Prepared, sums: Sums) -> MeasuredTree:
    methods, fit, ghosts = (own := prepared.replacements).methods, own.sets, own.diagnostics.ghosts
    assert fit and ghosts and ghosts.tree and sums.outputs
    main, table = methods[name := "ghost" if "ghost" in methods else "conditional"], fit.solver.table
    scored = sums.of(name)
    assert isinstance(main, Replacement) and scored
    predictions = scored.relevance.rows * (main.n_variables + main.copies)
    outliers = outliers_of(sums.watched.get("ghost"), table)
    scorer = SetScorer(table, prepared.opened.choice.scorer, fit, predictions, outliers)
    with progress.step("Measuring the sets"):
        return scorer.measure(ghosts.tree, sums.outputs.total_variance, with_singles=name != "ghost")


def effects(prepared: Prepared) -> AnyFrame:
    """Pass 2 for the first method, left as the rows of A. On Spark it is lazy."""
    opened = prepared.opened
    name, outputs = opened.options.method[0], opened.model.outputs
    methods = {name: prepared.replacements.methods[name]}
    return export_effects(plan_pass(opened.table, opened.choice.scorer, methods, len(outputs)), name, outputs)
