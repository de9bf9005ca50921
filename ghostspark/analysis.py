"""The method, step by step. Each step takes the values that it needs and returns a frozen one.

model, data --match--> roles --pass 1--> surveyed table --driver--> scorer, replacements    `prepare`
table, scorer, replacements --pass 2--> effects A of each batch --> sums --> V, Result      `measure`
"""

from __future__ import annotations

import time
from dataclasses import dataclass

from ghostspark.engines.base import AnyFrame
from ghostspark.models.base import Model
from ghostspark.models.loading import open_model_and_table
from ghostspark.options import Options
from ghostspark.replacement.methods import Replacements, fit_replacements
from ghostspark.result import Result
from ghostspark.results.assembly import ResultBuilder
from ghostspark.results.provenance import dataset, provenance
from ghostspark.scoring.choice import Choice, choose_scorer, own_scorer
from ghostspark.scoring.export import export_effects
from ghostspark.scoring.measuring import plan_pass, sum_effects
from ghostspark.scoring.probing import probe_gaps, probe_steps
from ghostspark.table.matching import match_columns
from ghostspark.table.surveyed import SurveyedTable, survey_table


@dataclass(frozen=True)
class Prepared:
    """Where the analysis stands before pass 2. Only this module looks inside."""

    options: Options
    model: Model
    table: SurveyedTable
    choice: Choice
    replacements: Replacements
    warnings: tuple[str, ...]
    started: float


def prepare(model: object, data: object, options: Options) -> Prepared:
    """Pass 1, and all that the driver works out from it."""
    started = time.monotonic()
    loaded, source = open_model_and_table(model, data)
    options = options.with_parts(loaded.parts)
    table, matched = survey_table(source, match_columns(loaded, source, options), options)
    table = probe_gaps(table, own_scorer(matched, table.layout))
    choice = choose_scorer(matched, table, options.scorer)
    if options.needs_ghosts and not options.uses_donors:
        table = probe_steps(table, matched, choice.scorer)
    replacements = fit_replacements(table, matched, choice.scorer.predict, options)
    warnings = (*table.warnings, *choice.warnings, *replacements.warnings)
    return Prepared(options, matched, table, choice, replacements, warnings, started)


def measure(prepared: Prepared) -> Result:
    """Pass 2 for every method, summed to V."""
    options, model, table = prepared.options, prepared.model, prepared.table
    scoring = plan_pass(table, prepared.choice.scorer, prepared.replacements.methods, len(model.outputs))
    measurement = sum_effects(scoring, model, options.method, options.precision)
    result = ResultBuilder(
        measurement=measurement,
        diagnostics=prepared.replacements.diagnostics,
        layout=table.layout,
        survey=table.survey,
        model=model,
        choice=prepared.choice,
        options=options,
        provenance=provenance(model, table.source.engine, time.monotonic() - prepared.started),
        warnings=prepared.warnings,
    ).build()
    result.provenance["dataset"] = dataset(table.layout.roles, table.survey.fingerprint)
    return result


def effects(prepared: Prepared) -> AnyFrame:
    """Pass 2 for the first method, left as the rows of A. On Spark it is lazy."""
    name, outputs = prepared.options.method[0], prepared.model.outputs
    methods = {name: prepared.replacements.methods[name]}
    scoring = plan_pass(prepared.table, prepared.choice.scorer, methods, len(outputs))
    return export_effects(scoring, name, outputs)
