"""Turns the merged sums of pass 2 into a Result."""

from __future__ import annotations

import datetime
import platform
import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ghostspark.errors import GhostsparkError, quoted
from ghostspark.replacement.methods import JOINT, Methods
from ghostspark.result import Result
from ghostspark.scoring.choice import Choice
from ghostspark.scoring.tally import Tally
from ghostspark.stats import inference
from ghostspark.stats.effects import EffectSums
from ghostspark.stats.moments import merge_all
from ghostspark.study import Study

_RANDOM = ("permutation", "conditional")
_LIBRARIES = ("ghostspark", "numpy", "pandas", "sklearn", "lightgbm", "xgboost", "pyspark")
# Near-copies are reported when together they count this many times more, and this share of the total.
_JOINT_GAIN, _JOINT_SHARE = 2.0, 0.01


@dataclass(frozen=True)
class Findings:
    study: Study
    choice: Choice
    methods: Methods
    tally: Tally
    precision: float | None
    seconds: float

    def result(self) -> Result:
        if not self.tally.sums:
            raise GhostsparkError(
                "The pipeline dropped every row. Check its handleInvalid settings against the table."
            )
        first, *rest = (self._overall(method) for method in self.study.options.method)
        first.others = {other.method: other for other in rest}
        return first

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(list(self.study.layout.variables), name="variable")

    def _sums(self, method: str, segment: int | None) -> EffectSums:
        return merge_all(
            s for (name, number), s in self.tally.sums.items() if name == method and segment in (None, number)
        )

    def _overall(self, method: str) -> Result:
        study, survey = self.study, self.study.survey
        result = self._result(method, None)
        dropped = survey.fingerprint.rows - (survey.rows if self.precision else result.n_rows)
        result.counts = {"rows_read": survey.fingerprint.rows, "rows_dropped": dropped, **result.counts}
        result.missing = {
            name: int(count) for name, count in zip(study.roles.inputs, survey.missing) if count
        }
        result.passed_through = dict(study.passed_through)
        result.precision = self.precision
        result.top_rows = self._top_rows(method)
        if (
            self.methods.dependence
            and (partial := self.methods.dependence.partial_correlations()) is not None
        ):
            result.partial_correlations = self._square(partial)
        if method == "ghost":
            result.pooled = self._pooled()
        if self.methods.least_squares and method in ("ghost", "omission"):
            for column in ("train_relevance", "train_f"):
                result.table[column] = pd.Series(getattr(self.methods.least_squares, column), self._names)
        if study.roles.by:
            present = sorted(number for name, number in self.tally.sums if name == method)
            result.segments = {(*study.layout.segments, None)[s]: self._result(method, s) for s in present}
        result.warnings = [*study.warnings, *self._warnings(result)]
        return result

    def _result(self, method: str, segment: int | None) -> Result:
        study, sums = self.study, self._sums(method, segment)
        matrix = (sums.product + sums.product.T) / (2 * sums.weight)
        if not np.isfinite(matrix).all():
            raise GhostsparkError("The model's predictions are too large to square. Rescale them.")
        relevance = np.diag(matrix)
        # A row of weight k draws once, not k times, so for a random method it is one observation.
        as_counts = not study.survey.fractional_weights and method not in _RANDOM and not self.precision
        mspe = float(sums.squared_error.mean[0]) if sums.squared_error else None
        result = Result(
            matrix=self._square(matrix),
            table=pd.DataFrame(
                {"relevance": relevance, "share": relevance / (relevance.sum() or 1)}, self._names
            ),
            method=method,
            n_rows=sums.relevance.rows,
            mspe=mspe,
            scorer=self.choice.scorer.name,
            scorer_reason=self.choice.reason,
            columns={
                name: [study.roles.inputs[j] for j in block] for name, block in study.layout.variables.items()
            },
            counts={"rows_scored": sums.relevance.rows},
            settings=study.options.as_json(),
            provenance=dict(self._provenance),
        )
        table = result.table
        if mspe and study.model.response != "margin":
            table["scaled"] = relevance / mspe
        if self.methods.ghosts and method in ("ghost", "conditional"):
            table["ghost_r2"] = self.methods.ghosts.r_squared(len(table))
            result.redundant = self._redundant(relevance, segment) if method == self._ghost_method else []
        if "scaled" in table and method in ("ghost", "omission"):
            self._add_pseudo_f(result)
        table["ci_low"], table["ci_high"] = inference.interval(
            relevance, sums.relevance.standard_error(as_counts)
        )
        if study.roles.targets:
            result.counts["rows_with_target"] = sums.squared_error.rows if sums.squared_error else 0
        if increase := sums.loss_increase:
            table["loss_increase"] = increase.mean
            if method == "conditional":
                table["p_value"] = inference.one_sided_p(
                    increase.mean, increase.standard_error(False), increase.rows
                )
                table["q_value"] = inference.q_values(table["p_value"].to_numpy())
        if len(study.model.outputs) > 1:
            result.by_output = pd.DataFrame(sums.by_output / sums.weight, self._names, study.model.outputs)
        result.table = table.sort_values("relevance", ascending=False, kind="stable")
        return result

    @property
    def _ghost_method(self) -> str:
        return "ghost" if "ghost" in self.study.options.method else "conditional"

    def _square(self, matrix: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(matrix, self._names, list(self._names))

    @cached_property
    def _degrees_of_freedom(self) -> np.ndarray:
        if self.methods.dependence:
            return self.methods.dependence.degrees_of_freedom()
        terms = np.array(
            [1 if c.levels is None else max(len(c.levels) - 1, 1) for c in self.study.layout.columns]
        )
        return np.array([terms[block].sum() for block in self.study.layout.blocks])

    def _add_pseudo_f(self, result: Result) -> None:
        n_train, freedom, alpha = self.methods.n_train, self._degrees_of_freedom, self.study.options.alpha
        if not n_train or not result.mspe or (spare := n_train - int(freedom.sum()) - 1) < 1:
            return
        result.table["pseudo_f"] = n_train * result.table["scaled"] / freedom
        result.critical_f = float(inference.critical_f(alpha, 1, spare))
        critical = inference.critical_f(alpha, freedom, spare) * freedom * result.mspe / n_train
        result.critical_relevance = pd.Series(critical, self._names, name="critical_relevance")

    def _redundant(self, relevance: np.ndarray, segment: int | None) -> list[dict[str, Any]]:
        if not self.methods.near_copies:
            return []
        joint = self._sums(JOINT, segment).relevance.mean
        # A conditional draw adds as much variance again as the ghost leaves.
        separate = relevance / (1 if self._ghost_method == "ghost" else 2)
        found = [
            {
                "variables": list(self._names[members]),
                "joint_relevance": float(together),
                "separate_relevance": float(separate[members].sum()),
            }
            for members, together in zip(self.methods.near_copies, joint)
            if together > max(_JOINT_GAIN * separate[members].sum(), _JOINT_SHARE * separate.sum())
        ]
        return sorted(found, key=lambda entry: -entry["joint_relevance"])

    def _pooled(self) -> dict[str, dict[str, float]]:
        factors = (
            {t.variable: t.factor for t in self.methods.ghosts.targets if t.factor}
            if self.methods.ghosts
            else {}
        )
        return {
            self._names[v]: {
                "levels": len(factor.slot),
                "kept": len(factor.slot) - len(factor.rare),
                "pooled_share": float(factor.weights[factor.rare].sum() / factor.weights.sum()),
            }
            for v, factor in factors.items()
            if len(factor.rare)
        }

    def _top_rows(self, method: str) -> pd.DataFrame | None:
        if (top := self.tally.top.get(method)) is None:
            return None
        ids = list(self.study.roles.ids)
        rows = pd.DataFrame(
            top.ids.reshape(-1, len(ids)), self._names.repeat(top.effects.shape[1]), ids
        ).infer_objects()
        rows["effect" if "effect" not in ids else "effect on the prediction"] = top.effects.ravel()
        return rows

    def _warnings(self, result: Result) -> list[str]:
        survey, counts, notes = self.study.survey, result.counts, []
        if unread := counts["rows_read"] - survey.rows:
            causes = ["a missing input"] * self.study.roles.drop_missing + ["a weight of 0"] * bool(
                self.study.roles.weight
            )
            notes.append(
                f"{unread:,} of {counts['rows_read']:,} rows were left out for {' or '.join(causes)}."
            )
        if lost := counts["rows_dropped"] - unread:
            notes.append(
                f"The pipeline dropped {lost:,} rows, as they are or with a variable replaced. "
                "They are left out."
            )
        if self.study.model.response == "margin" and not self.study.model.margin_is_log_odds:
            counts.pop("rows_with_target", None)
        if unlabelled := result.n_rows - counts.get("rows_with_target", result.n_rows):
            notes.append(
                f"{unlabelled:,} rows have no target. "
                "They count for relevance, but not for the error or loss."
            )
        if result.method == "conditional" and "p_value" not in result.table:
            notes.append(
                "There are no p-values: the test needs a `target`, and for a classifier probabilities."
            )
        if ghostless := [name for name in result.passed_through if name in self.study.roles.features]:
            notes.append(
                f"{quoted(ghostless)} cannot be replaced (ids, free text, times or arrays) and passed "
                "through."
            )
        for name, pooled in result.pooled.items():
            notes.append(
                f"{name!r} has {pooled['levels']:,} levels. All but the {pooled['kept']} most frequent, "
                f"{pooled['pooled_share']:.0%} of the rows, are pooled, so its relevance is approximate."
            )
        for entry in result.redundant:
            notes.append(
                f"{quoted(entry['variables'])} stand in for each other. Their own relevances add up to "
                f"{entry['separate_relevance']:.3g}, but together they have {entry['joint_relevance']:.3g}: "
                "do not drop them all."
            )
        return notes

    @cached_property
    def _provenance(self) -> dict[str, Any]:
        model = self.study.model
        versions = {name: str(sys.modules[name].__version__) for name in _LIBRARIES if sys.modules.get(name)}
        return {
            "created": datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds"),
            "engine": self.study.table.engine,
            "model": model.kind,
            "response": model.response,
            "error": "MSPE" if model.classes is None else "Brier score",
            "seconds": round(self.seconds, 2),
            "versions": {**versions, "python": platform.python_version()},
        }
