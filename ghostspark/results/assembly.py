"""Builds the `Result` from the sums that the scoring pass (pass 2) merged over all batches.

This is the last step of an analysis, and runs on the driver without reading the table or calling the model.
For each method it computes the relevance matrix V, the intervals and the tests, runs the checks, and collects
the warnings.

A variable's effect in a row is how far the model's output moves when that variable is replaced, as by its
ghost: its prediction from the others. V holds the mean products of the effects, and its diagonal the
relevances. The method and the pseudo-F are those of Delicado and Peña, arXiv:1912.06407.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ghostspark.errors import GhostsparkError, quoted
from ghostspark.models.base import Model
from ghostspark.options import RANDOM_METHODS, Options
from ghostspark.replacement.methods import Diagnostics
from ghostspark.result import Result
from ghostspark.results.checks.review import FEW_CLUSTERS, review
from ghostspark.results.checks.tails import Tails
from ghostspark.results.hierarchy import ON_EVERY_ROW, hierarchy_table
from ghostspark.results.inputs import INPUTS, input_summaries
from ghostspark.results.performance import (
    PERFORMANCE_ERRORS,
    has_one_value,
    performance_entries,
    performance_errors,
    performance_warnings,
)
from ghostspark.results.provenance import OUTPUT_VARIANCE
from ghostspark.results.treatment import corrections, treatments
from ghostspark.results.warnings import cluster_count, error_warnings, result_warnings, row_warnings
from ghostspark.scoring.assessing import Assessment
from ghostspark.scoring.choice import Choice
from ghostspark.scoring.measuring import Measurement
from ghostspark.scoring.sets import SetRelevances
from ghostspark.stats import inference
from ghostspark.stats.assessing import Performance
from ghostspark.stats.effects import EffectSums
from ghostspark.stats.set_tree import MIN_JOINT_GAIN, leading_sets
from ghostspark.table.evidence import scarce_class_warnings, target_problem
from ghostspark.table.layout import Layout
from ghostspark.table.survey import Survey

# A set of near-copies is reported only above this share of the total relevance, so that negligible sets raise
# no warning.
_MIN_JOINT_SHARE = 0.01


@dataclass(frozen=True, kw_only=True)
class ResultBuilder:
    """Holds what the earlier steps of an analysis produced, and turns it into a `Result` in `build`."""

    measurement: Measurement
    """The merged sums of the effects by method and segment, and the rows kept for the checks."""
    sets: SetRelevances | None
    """The relevances of the sets of variables in the hierarchy, if those were measured."""
    diagnostics: Diagnostics
    """What fitting the replacements showed, such as each ghost's R²."""
    layout: Layout
    survey: Survey
    model: Model
    assessment: Assessment | None
    """How the model was judged against the target. None if it was not."""
    choice: Choice
    """The scorer that computed the effects, and why it was chosen."""
    options: Options
    settings: dict[str, object]
    """The options to record, in which an array still has its own name."""
    provenance: dict[str, object]
    warnings: Sequence[str]
    """The warnings that the earlier steps raised."""

    def build(self) -> Result:
        """Return the first method's result, with those of the other methods in its `others`."""
        first, *rest = (self._for_method(method)._overall_result(method) for method in self.options.method)
        first.others = {other.method: other for other in rest}
        if self.sets:
            self._add_hierarchy(first, self.sets)
        return first

    def _add_hierarchy(self, first: Result, sets: SetRelevances) -> None:
        """Attach the hierarchy of sets to the first method's result, and to the ghost method's."""
        ghost_result = {first.method: first, **first.others}.get("ghost")
        names = list(self.layout.for_method("ghost").variables)
        table = hierarchy_table(sets, ghost_result.table if ghost_result else None, names)
        leading = (node.variables for node in leading_sets(sets.nodes(), len(names)))
        on_every_row = [[names[v] for v in members] for members in leading if sets.is_on_every_row(members)]
        for result in filter(None, (first, ghost_result)):
            result.hierarchy, result.provenance[ON_EVERY_ROW] = table.copy(), on_every_row
        first.warnings += [
            f"The hierarchy lacks the set {quoted(names[v] for v in members)}, since replacing them "
            f"together failed ({why})."
            for members, why in sets.refused.items()
        ]

    def _for_method(self, method: str) -> ResultBuilder:
        """Return a builder that is narrowed to the variables that `method` measures.

        Only some methods measure text and times. Where this method's variables differ from the ghosts', the
        ghosts' diagnostics would not line up with them, and are dropped.
        """
        layout, diagnostics = self.layout.for_method(method), self.diagnostics
        if len(layout.variables) != len(self.layout.for_method("ghost").variables):
            diagnostics = replace(diagnostics, ghosts=None)
        return replace(self, layout=layout, diagnostics=diagnostics)

    def _overall_result(self, method: str) -> Result:
        """Return one method's result for the whole table, with its segments, checks and warnings."""
        survey, roles, ghosts = self.survey, self.layout.roles, self.diagnostics.ghosts
        result = self._segment_result(method, None)
        # With the `precision` option only a random share of the rows is scored, and this is its error.
        result.precision = self.measurement.precision
        dropped = survey.fingerprint.rows - (survey.rows if result.precision else result.n_rows)
        result.counts = {"rows_read": survey.fingerprint.rows, "rows_dropped": dropped, **result.counts}
        if not self.assessment:
            result.counts.pop("rows_with_target", None)
        missing = sorted(zip(roles.inputs, survey.missing.tolist()), key=lambda entry: entry[1])
        most = roles.by_table_column(dict(missing))  # Of an array's slots, the one that is missing most.
        if outputs := self.measurement.sums.outputs:
            result.provenance[OUTPUT_VARIANCE] = outputs.total_variance
        result.missing = {name: most[name] for name in roles.table_columns(roles.inputs) if most[name]}
        result.passed_through = roles.by_table_column(self.layout.passed_through)
        result.top_rows = self._top_rows(method)
        if ghosts and ghosts.partial_correlations is not None:
            result.partial_correlations = self._labelled_matrix(ghosts.partial_correlations.copy())
        if ghosts and method == "ghost":
            result.pooled = {name: dict(pool) for name, pool in ghosts.quality.pooled.items()}
        if (training := self.diagnostics.training) and method in ("ghost", "omission"):
            result.table["train_relevance"] = pd.Series(training.relevance, self._names)
            result.table["train_f"] = pd.Series(training.f, self._names)
        if roles.by:
            present = sorted(number for name, number in self.measurement.sums.by_segment if name == method)
            result.segments = {
                (*self.layout.segments, None)[s]: self._segment_result(method, s) for s in present
            }
        # These note the variables, and the runs, that are not measured in the plain way.
        result.treatment = treatments(method, self.layout, ghosts)
        if corrected := corrections(method, self.layout, self.model, self.diagnostics):
            result.provenance["corrections"] = corrected
        relevance, kept = self._sums(method, None).relevance, self.measurement.sums.kept_rows[method]
        tails, in_order = self._tails(method), result.table.reindex(self._names)
        checked = review(
            method, in_order, kept, self.layout, ghosts, tails, result.n_rows, self.measurement.excerpt_design
        )
        effective_clusters, too_few = cluster_count(relevance, self.layout)
        checked.add(FEW_CLUSTERS, list(self._names) if too_few else [], too_few)
        if method == self.options.method[0]:
            result.provenance[INPUTS] = input_summaries(survey, self.layout, effective_clusters)
        errors, odd_errors = self._sums(method, None).squared_error, []
        if errors and self.model.classes is None and checked.odd_rows is None:
            odd_errors = error_warnings(errors, self._weights_are_counts(method), roles)
        result.doubts, result.odd_rows = checked.doubts, checked.odd_rows
        result.warnings = [*self.warnings, *checked.warnings, *odd_errors]
        result.warnings += self._target_warnings(
            has_odd_rows=bool(odd_errors) or checked.odd_rows is not None
        )
        if not self.measurement.is_weighted_sample:
            scored, labelled = result.n_rows, result.counts.get("rows_with_target", result.n_rows)
            result.warnings += row_warnings(survey, roles, scored, labelled, bool(result.precision))
        result.warnings += result_warnings(result, roles)
        return result

    def _target_warnings(self, has_odd_rows: bool) -> list[str]:
        """Warn of a target that varies too little, or that the model does not predict as it should."""
        if not self.assessment:
            return []
        if problem := target_problem(self.survey, self.layout):
            return [f"{problem}, so these rows cannot show what a variable does to the loss."]
        roles, warnings = self.layout.roles, []
        if roles.target_is_label:
            warnings += scarce_class_warnings(self.survey, self.layout, self.model.classes or ())
        if found := self._performance(None):
            # A few odd rows can hide any skill, and have a warning of their own.
            warnings += performance_warnings(found, self.assessment, roles.targets, not has_odd_rows)
        return warnings

    def _performance(self, segment: int | None) -> Performance | None:
        sums = self.measurement.sums.target.get(segment)
        return sums.performance.read(self._weights_are_counts("ghost")) if sums else None

    def _segment_result(self, method: str, segment: int | None) -> Result:
        """Return one method's matrix and statistics for a segment, or for all rows if `segment` is None."""
        sums = self._sums(method, segment)
        matrix = sums.relevance_matrix()
        if not np.isfinite(matrix).all():
            raise GhostsparkError("The model's predictions are too large to square. Rescale them.")
        relevance = np.diag(matrix)
        result = Result(
            matrix=self._labelled_matrix(matrix),
            table=pd.DataFrame(
                {"relevance": relevance, "share": relevance / (relevance.sum() or 1)}, self._names
            ),
            method=method,
            n_rows=sums.relevance.rows,
            mspe=float(sums.squared_error.mean[0]) if sums.squared_error else None,
            scorer=self.choice.scorer.name,
            scorer_reason=self.choice.reason,
            columns=self.layout.table_columns(),
            counts={"rows_scored": sums.relevance.rows},
            settings=deepcopy(self.settings),
            provenance=dict(self.provenance),
        )
        table = result.table
        if result.mspe and self.model.response != "margin":
            table["scaled"] = relevance / result.mspe
        if self.diagnostics.ghosts and method in ("ghost", "conditional"):
            table["ghost_r2"] = self.diagnostics.ghosts.r_squared
            result.redundant = self._redundant(method, relevance, segment)
        if "scaled" in table and method in ("ghost", "omission"):
            self._add_pseudo_f(result)
        self._add_uncertainty(result, sums, segment is None)
        if self.layout.roles.targets:
            result.counts["rows_with_target"] = sums.loss_increase.rows if sums.loss_increase else 0
        if self.assessment and (found := self._performance(segment)):
            target_sums = self.measurement.sums.target[segment]
            assert target_sums
            result.performance = performance_entries(self.assessment.loss.name, found, target_sums)
            result.provenance[PERFORMANCE_ERRORS] = performance_errors(found)
            if "refit_loss" in table and has_one_value(found):
                # Every refit would predict such a target perfectly.
                table[["refit_loss", "refit_low", "refit_high"]] = np.nan
        if len(self.model.outputs) > 1:
            result.by_output = pd.DataFrame(sums.by_output / sums.weight, self._names, self.model.outputs)
        result.table = table.sort_values("relevance", ascending=False, kind="stable")
        return result

    def _add_uncertainty(self, result: Result, sums: EffectSums, is_overall: bool) -> None:
        """Add the intervals, the loss increase and the conditional method's test to the result's table."""
        table = result.table
        error, freedom = sums.relevance.standard_error_and_df(self._weights_are_counts(result.method))
        ghosts = self.diagnostics.ghosts if result.method in ("ghost", "conditional") else None
        # Donor ghosts state by what share their own error may bias a relevance. Their intervals allow for
        # that, and for heavy tails. Those of the other ghosts take the fit as given, as in the paper.
        bias = ghosts.quality.bias if ghosts else None
        tail_freedom = self._tails(result.method).freedom if bias is not None and is_overall else np.inf
        bounds = inference.interval(table["relevance"].to_numpy(), error, np.minimum(freedom, tail_freedom))
        table["ci_low"], table["ci_high"] = bounds if bias is None else inference.widened(*bounds, bias)
        if not self.assessment and self.model.objective.score and self.options.target:
            table["loss_increase"] = np.nan  # Programs that read it for any model with a target keep working.
        if self.assessment and (increase := sums.loss_increase):
            mean = sums.ranks.falls(self.assessment.loss.name) if sums.ranks else increase.mean
            table["loss_increase"] = mean
            if result.method == "ghost":
                self._add_refit_loss(table, sums, bias)
            if result.method == "conditional":
                error, freedom = increase.standard_error_and_df(weights_are_counts=False)
                if ghosts:
                    # Rows that share donors share their errors, so rows beyond the donor sample add no power.
                    error = error * np.sqrt(
                        max(result.n_rows / self.survey.rows / ghosts.quality.sample_share, 1)
                    )
                independent_units = min(increase.rows, freedom + 1)  # The rows, or else the clusters.
                p_values = inference.one_sided_p(mean, error, independent_units)
                table["p_value"], table["q_value"] = p_values, inference.q_values(p_values)

    def _add_refit_loss(self, table: pd.DataFrame, sums: EffectSums, bias: np.ndarray | None) -> None:
        """Add the loss that a refit without each variable would have, and its interval."""
        # No calibration changes a ranking, so there the plain increase is the refit's.
        rise = sums.loss_increase if sums.ranks else sums.refit_increase
        assert self.assessment and rise
        increase = table["loss_increase"].to_numpy() if sums.ranks else rise.mean
        slope = sums.refit_slope.mean if sums.refit_slope else np.zeros(len(table))
        error, freedom = rise.standard_error_and_df(self._weights_are_counts("ghost"))
        means, reach = np.array([increase, slope]), error * inference.quantile(freedom)
        loss, low, high = self.assessment.estimators["ghost"].estimate(means, reach, rise.rows)
        table["refit_loss"] = loss
        table["refit_low"], table["refit_high"] = (
            (low, high) if bias is None else inference.widened(low, high, bias)
        )

    def _weights_are_counts(self, method: str) -> bool:
        """Return whether a row of weight k counts as k observations in the standard errors."""
        # A row of weight k gets one random draw, not k. So with any sampling it is a single observation.
        is_sampled = (
            method in RANDOM_METHODS or self.measurement.precision or self.measurement.is_weighted_sample
        )
        return self.layout.roles.weights_are_counts and not is_sampled

    def _tails(self, method: str) -> Tails:
        """Return the kurtosis and skewness that show how heavy-tailed each variable's effects are."""
        average, counts = self._sums(method, None).relevance, self._weights_are_counts(method)
        relative_error = average.standard_error(counts) / np.where(average.mean > 0, average.mean, np.inf)
        weight = average.by_weight.weight
        effective_rows = weight if counts else weight**2 / average.by_squared_weight.weight
        return Tails.of(
            self.measurement.sums.kept_rows[method].effects, relative_error, effective_rows, counts
        )

    def _add_pseudo_f(self, result: Result) -> None:
        """Add the pseudo-F and its critical values, if the training size and the error are known."""
        n_train, freedom, alpha = self.diagnostics.n_train, self._degrees_of_freedom, self.options.alpha
        if not n_train or not result.mspe or (residual_freedom := n_train - int(freedom.sum()) - 1) < 1:
            return
        freedom = freedom[: len(self._names)]
        result.table["pseudo_f"] = n_train * result.table["scaled"] / freedom
        result.critical_f = float(inference.critical_f(alpha, 1, residual_freedom))
        critical = inference.critical_f(alpha, freedom, residual_freedom) * freedom * result.mspe / n_train
        result.critical_relevance = pd.Series(critical, self._names, name="critical_relevance")

    @cached_property
    def _degrees_of_freedom(self) -> np.ndarray:
        """The number of linear terms of each variable, followed by those of the unmeasured predictors."""
        if self.diagnostics.ghosts:
            return self.diagnostics.ghosts.degrees_of_freedom
        terms = np.array([1 if c.levels is None else max(len(c.levels) - 1, 1) for c in self.layout.columns])
        return np.array([terms[block].sum() for block in self.layout.with_all_predictors().blocks])

    def _redundant(self, method: str, relevance: np.ndarray, segment: int | None) -> list[dict[str, object]]:
        """Return the sets of near-copies whose joint relevance far exceeds the sum of their own.

        A run reports them once: with the ghost method if it has that, or else with the conditional one.
        """
        near_copies = self.diagnostics.ghosts.near_copies if self.diagnostics.ghosts else []
        if not near_copies or (method != "ghost" and "ghost" in self.options.method):
            return []
        # A conditional draw has twice the squared error of a ghost, and the sets are measured by ghosts.
        separate = relevance / (1 if method == "ghost" else 2)
        sets = [(list(members), self.measurement.sums.of_set(members, segment)) for members in near_copies]
        return [
            {
                "variables": list(self._names[members]),
                "joint_relevance": float(together),
                "separate_relevance": float(separate[members].sum()),
            }
            for members, together in sorted(sets, key=lambda pair: -pair[1])
            if together > max(MIN_JOINT_GAIN * separate[members].sum(), _MIN_JOINT_SHARE * separate.sum())
        ]

    def _top_rows(self, method: str) -> pd.DataFrame | None:
        """Return the ids and effects of the rows that each variable moves most, or None without `ids`."""
        if (top := self.measurement.sums.top.get(method)) is None:
            return None
        ids = list(self.layout.roles.ids)
        rows = pd.DataFrame(
            top.ids.reshape(-1, len(ids)), self._names.repeat(top.effects.shape[1]), ids
        ).infer_objects()
        rows["effect" if "effect" not in ids else "effect on the prediction"] = top.effects.ravel()
        return rows

    def _sums(self, method: str, segment: int | None) -> EffectSums:
        sums = self.measurement.sums.of(method, segment)
        assert sums is not None
        return sums

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(list(self.layout.variables), name="variable")

    def _labelled_matrix(self, matrix: np.ndarray) -> pd.DataFrame:
        """Label both axes of a (variable, variable) array with the variables' names."""
        return pd.DataFrame(matrix, self._names, list(self._names))
