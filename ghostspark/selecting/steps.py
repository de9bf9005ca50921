"""From a model and a table to a Selection."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ghostspark import limits
from ghostspark.analysis import Opened, open_both
from ghostspark.errors import GhostsparkError, quoted
from ghostspark.options import Options
from ghostspark.replacement.auto.fitting import DonorFitter
from ghostspark.replacement.fitting import linear_solver
from ghostspark.replacement.gram import plan_design
from ghostspark.replacement.omission import Refitter
from ghostspark.replacement.sets import SetFitter
from ghostspark.replacement.training import open_training
from ghostspark.results.provenance import dataset, provenance
from ghostspark.scoring.on_driver import average_over, predict_on
from ghostspark.selecting.search import Estimate, Search, search
from ghostspark.selecting.trials import ByDonors, ByGhosts, Judge, Trials
from ghostspark.selection import Selection
from ghostspark.stats import inference
from ghostspark.system import progress
from ghostspark.table.layout import DROPPED, NOT_A_FEATURE

_FEWEST_ROWS = 10
# How far above the tolerance the interval of the loss increase may reach.
_UNSURE = 0.02
_NO_COST = Estimate(0.0, 0.0, 0.0)
_NOT_OF_A_SELECTION = ("method", "alpha", "repeats", "hierarchy")


def select(model: object, data: object, options: Options, tolerance: float) -> Selection:
    started, refits = time.monotonic(), options.train is not None
    # A refit needs all that omission does.
    opened = open_both(
        model, data, replace(options, method=("ghost", *["omission"] * refits), hierarchy=False)
    )
    judge = _judge(opened)
    refitter = _refitter(opened) if refits else None
    layout, estimate = judge.table.layout, partial(_estimate, judge)
    loss = estimate(judge.loss(judge.predicted[None], judge.y)[0]).mean
    if not 0 <= loss < np.inf:
        raise GhostsparkError(
            f"The tolerance is a share of the mean loss, which is {loss:.4g}. Use a loss that is 0 at best, "
            "and whose sum is finite."
        )
    trials, notes = _trials(judge, opened.options)
    names, unread = list(layout.variables), layout.roles.unread
    candidates = [v for v, block in enumerate(layout.blocks) if not unread.issuperset(layout.names[block])]
    trials.prepare(candidates)
    with progress.step("Removing variables") as advance, progress.reporting_to(None):
        found = search(
            candidates, trials.increase, estimate, tolerance * loss, (tolerance + _UNSURE) * loss, advance
        )

    columns = {name: list(layout.names[block]) for name, block in layout.variables.items()}
    columns |= {name: [name] for name in layout.passed_through}
    unused = [name for name, why in layout.passed_through.items() if why == DROPPED]
    unused += [name for v, name in enumerate(names) if v not in candidates]
    path = dict.fromkeys(unused, _NO_COST) | {names[v]: total for v, total in found.path.items()}
    needed = {names[v]: cost for v, cost in found.costs.items() if v not in found.path}
    selection = Selection(
        keep=[name for name in columns if name not in path],
        drop=list(path),
        path=_shares(path, loss).rename_axis("step").rename(index=lambda step: step + 1),
        needed=_shares(needed, loss).sort_values("loss_increase", ascending=False, ignore_index=True),
        tolerance=tolerance,
        loss=loss,
        n_rows=len(judge.rows),
        columns=columns,
        settings={
            **{name: own for name, own in options.as_json().items() if name not in _NOT_OF_A_SELECTION},
            "loss": options.as_json().get("loss", judge.loss.kind),
            "tolerance": tolerance,
        },
    )
    if refitter and path:
        selection.refit = _refit(refitter, judge, [c for name in path for c in columns[name]], loss)
    selection.warnings = [*opened.warnings, *notes, *_warnings(selection, found, judge)]
    selection.provenance = provenance(opened.model, judge.table.source.engine, time.monotonic() - started)
    selection.provenance["dataset"] = dataset(layout.roles, judge.table.survey.fingerprint)
    return selection


def _judge(opened: Opened) -> Judge:
    if opened.loss is None:
        raise GhostsparkError(
            f"select needs a loss, and this model's {opened.model.response} does not predict the target. "
            "Use `relevance`, which needs none."
        )
    table, scorer = opened.table.for_method("ghost"), opened.choice.scorer
    rows = table.sample.rows
    assert rows.y is not None
    most = limits.selection_rows(len(table.layout.variables))
    rows = rows.take(np.flatnonzero(~np.isnan(rows.y).any(axis=0))[:most])
    predicted = predict_on(scorer, rows) if len(rows) else np.empty((1, 0))
    # A pipeline may drop rows.
    rows = rows.take(kept := np.flatnonzero(~np.isnan(predicted).any(axis=0)))
    if len(rows) < _FEWEST_ROWS:
        raise GhostsparkError(
            f"select needs {_FEWEST_ROWS} rows with a value in {quoted(table.layout.roles.targets)}, "
            f"and found {len(rows)}. Pass more rows that have a target."
        )
    assert rows.y is not None
    return Judge(table, scorer, opened.loss, rows, rows.y, predicted[:, kept])


def _trials(judge: Judge, options: Options) -> tuple[Trials, list[str]]:
    table = judge.table
    if not options.uses_donors:
        solver, warnings, notes = linear_solver(table, options.ghost)
        return ByGhosts(judge, SetFitter(solver, None, options)), [*warnings, *notes]
    donors = table.sample.rows.take(slice(limits.SELECTION_ROWS))
    design = plan_design(table, with_curves=False)
    return ByDonors(
        judge, DonorFitter.of(table, design, judge.scorer.predict, options.seed, False, donors)
    ), []


def _estimate(judge: Judge, values: np.ndarray) -> Estimate:
    average, table = average_over(values[None], judge.rows), judge.table
    assert average is not None
    (error,), freedom = average.error_and_freedom(
        table.weights_are_counts and len(values) == table.survey.rows
    )
    error = float(np.nan_to_num(error, nan=np.inf))
    return Estimate(float(average.mean[0]), error, error * float(inference.quantile(freedom)))


def _shares(estimates: dict[str, Estimate], loss: float) -> pd.DataFrame:
    mean, reach = np.array([[own.mean, own.reach] for own in estimates.values()]).reshape(-1, 2).T
    with np.errstate(all="ignore"):
        # A model without any loss has no share to give up.
        shares = [np.where(own == 0, 0.0, own / loss) for own in (mean, mean - reach, mean + reach)]
    named = dict(zip(("loss_increase", "ci_low", "ci_high"), shares))
    return pd.DataFrame({"variable": pd.Series(list(estimates), dtype=object), **named})


def _refitter(opened: Opened) -> Refitter:
    """Made before the search, so that a fault in `train` shows at once."""
    table, options = opened.table, opened.options
    return Refitter.of(
        opened.model, table, open_training(options.train, table.layout.roles, opened.model), options.seed
    )


def _refit(refitter: Refitter, judge: Judge, dropped: list[str], loss: float) -> dict[str, float]:
    layout = judge.table.layout
    ((omit, model),) = refitter.without([np.flatnonzero(layout.names.isin(dropped))])
    predicted = model.checked(model.predict(omit(layout.frame(judge.rows.x, judge.rows.extra))))
    increase = judge.loss.increase(judge.predicted, (judge.predicted - predicted)[None], judge.y)[0]
    shares = _shares({"": _estimate(judge, increase)}, loss).drop(columns="variable")
    return {str(name): float(own.iloc[0]) for name, own in shares.items()}


def _warnings(selection: Selection, found: Search, judge: Judge) -> list[str]:
    layout, tolerance = judge.table.layout, selection.tolerance
    names = list(layout.variables)
    notes = [
        f"{names[v]!r} is kept, since it could not be replaced. {why}" for v, why in found.refused.items()
    ]
    if untried := [
        name for name, why in layout.passed_through.items() if why not in (DROPPED, NOT_A_FEATURE)
    ]:
        notes.append(
            f"{quoted(untried)} cannot be replaced (ids, free text, times or arrays), and so stayed untried."
        )
    if selection.refit and selection.refit["ci_low"] > tolerance:
        notes.append(
            f"The refit loses {selection.refit['loss_increase']:.1%}, which is above the tolerance. Check "
            "that `train` holds the rows that the model was fitted on, or lower the tolerance."
        )
    if found.unsure:
        notes.append(
            f"{selection.n_rows:,} rows are too few to tell whether {quoted(names[v] for v in found.unsure)} "
            "can go as well. With more rows, or a higher tolerance, more may."
        )
    return notes
