"""Adds the parts of a review to a result of donor ghosts. It runs on the driver, after pass 2."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ghostspark.errors import first_line, quoted
from ghostspark.models.base import Model
from ghostspark.options import Options
from ghostspark.result import Result
from ghostspark.results.hierarchy import roots_of
from ghostspark.results.leaks import leak_warnings
from ghostspark.results.provenance import OUTPUT_VARIANCE, PROTECTED_GROUPS, SHARED_VARIANCE
from ghostspark.reviewing.curves import effect_curves
from ghostspark.reviewing.interactions import pair_interactions
from ghostspark.reviewing.proxies import find_proxies
from ghostspark.reviewing.shapley import shapley_shares
from ghostspark.scoring.choice import choose_scorer
from ghostspark.scoring.evaluator import Evaluator
from ghostspark.scoring.sums import Sums
from ghostspark.stats.association import Branch
from ghostspark.system import progress
from ghostspark.system.blame import is_model_rejection

# By chance, a relevance can pass the output's variance a little.
_MAX_SHARE_ALONE = 1.1


def add_review(
    result: Result, evaluator: Evaluator, model: Model, options: Options, tree: Branch, sums: Sums
) -> None:
    """Fill in the result's `shapley`, `curves`, `interactions` and `proxies`, from pass 2's `sums`."""
    table, layout = evaluator.table, evaluator.ghosts.layout
    # Pass 2 has drawn the rows with extreme outputs, which the first sample may lack.
    table.history.sample = table.sample().with_rows(sums.extreme_rows)
    relevance = np.diag(result.matrix.to_numpy())
    # This is less than the output's variance where the model reads inputs that are not measured.
    joint = sum(root.relevance for root in roots_of(result)) or result.provenance[OUTPUT_VARIANCE] or 1
    weight = relevance / joint
    with _unless_refused(result, "Shapley shares"):
        shares = shapley_shares(evaluator, tree, relevance, joint, options.seed)
        result.shapley, result.provenance[SHARED_VARIANCE] = shares.table, float(shares.joint_relevance)
        weight = np.maximum(weight, shares.table["share"].loc[result.matrix.index].to_numpy())
    with progress.step("Tracing the curves"):
        curves, notes = effect_curves(evaluator, model.outputs)
    leading = np.argsort(-weight.round(9), kind="stable")
    rank = dict(zip(result.matrix.index[leading], range(len(leading))))
    result.curves = curves.sort_values(
        "variable", key=lambda names: names.map(rank), kind="stable", ignore_index=True
    )
    result.warnings += notes
    with progress.step("Looking for interactions"), _unless_refused(result, "interactions"):
        on_margin = _on_margin(evaluator, model, options) if model.response == "probability" else evaluator
        result.interactions, notes = pair_interactions(
            on_margin, leading.tolist(), len(model.classes or ()) > 2
        )
        result.warnings += notes
    if options.protected:
        variance = result.provenance[OUTPUT_VARIANCE]
        found = find_proxies(table, layout, sums.by_protected_group, model.outputs, variance)
        result.proxies, result.provenance[PROTECTED_GROUPS] = found
    result.warnings = [*leak_warnings(result), *result.warnings, *_excess_warnings(result, options)]


def _excess_warnings(result: Result, options: Options) -> list[str]:
    """Explain a relevance that is clearly above the whole variance of the output."""
    limit = _MAX_SHARE_ALONE * result.provenance[OUTPUT_VARIANCE]
    if not (names := list(result.table.index[result.table["ci_low"] > limit])):
        return []
    cause = "The ghosts make rows that are unlike the table's."
    if fixed := options.exposure or options.offset:
        cause = f"In real rows {fixed!r} cancels much of the effect, but it predicts no ghost."
    return [
        f"Replacing {quoted(names)} moves the output by more than its whole variance. {cause} Go by the "
        "shares and curves, not by that relevance."
    ]


def _on_margin(evaluator: Evaluator, model: Model, options: Options) -> Evaluator:
    """Return an evaluator of a classifier's log odds. Even a plain logistic model bends its probabilities."""
    table, roles = evaluator.table, evaluator.table.layout.roles
    frame = table.layout.frame(table.random_rows.x, table.random_rows.extra)
    is_text = any(roles.fields[name].kind != "number" for name in roles.targets)
    margin = model.bound(list(roles.inputs), roles.fields, "margin").with_outputs_from(
        frame, roles.targets, is_text
    )
    return replace(evaluator, scorer=choose_scorer(margin, table, options.scorer).scorer, offset=None)


@contextmanager
def _unless_refused(result: Result, part: str) -> Iterator[None]:
    """Turn the model's refusal of some rows into a warning, so that the rest of the review survives."""
    try:
        yield
    except Exception as error:
        if not is_model_rejection(error):
            raise
        result.warnings.append(f"The review has no {part}. {first_line(error)}")
