"""Measures the cost of replacing sets of variables, for `select`, on the sample or on the whole table.

A cost is the loss that a refit would add, or without a target the mean squared change in the output.
`SumCosts` summarises each batch, on the driver or in a task, and `Costs` reads estimates from the merged
sums.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ghostspark.errors import GhostsparkError
from ghostspark.models.outputs import NOT_FINITE
from ghostspark.replacement.base import Method, Replacement
from ghostspark.replacement.fitter import TypoFinder, VariableSet
from ghostspark.scoring.assessing import TargetSums
from ghostspark.scoring.evaluator import Evaluator, require_scored_rows
from ghostspark.scoring.on_driver import DriverRows
from ghostspark.scoring.passes import BatchEffects, MethodKey
from ghostspark.selecting.criterion import Criterion
from ghostspark.stats import inference
from ghostspark.stats.assessing import RefitEstimator
from ghostspark.stats.leverage import LeverageSample
from ghostspark.stats.merging import merge_fields
from ghostspark.stats.moments import Average, MeanVariance
from ghostspark.table.rows import Rows
from ghostspark.table.sampling import draw_extreme_rows

_REPORTED, _ROBUST = 0, 1


@dataclass(frozen=True)
class Estimate:
    """A mean, its standard error, and the ends of its 95 % interval."""

    mean: float
    error: float
    low: float
    high: float


@dataclass(frozen=True)
class Cost:
    """The cost of a replacement, in the units of the loss."""

    reported: Estimate
    """The plain mean over all rows, which the user is shown."""
    robust: Estimate
    """The same with the influence of outlying targets bounded, which the search decides by."""


@dataclass(frozen=True)
class CostSums:
    """The mergeable summary that costs are read from."""

    rows: int
    """The number of rows that were scored, with a target or without."""
    outliers: int
    """The number of rows whose own loss is an outlier."""
    own_loss: Average | None
    """The calibrated model's mean loss, with the outliers and without them."""
    outputs: MeanVariance
    robust_outputs: MeanVariance
    """The same, with the median in place of each outlier."""
    increases: dict[MethodKey, Average | None]
    """For each method, the means of `Criterion.terms`, flattened. With `SumCosts.before`, they follow again
    as paired differences from that method's."""
    extreme_rows: LeverageSample[Rows] | None
    """A sample of the rows with an extreme output or cost, if one was asked for."""
    target: TargetSums | None
    """The model's performance. A step of the search does not measure it."""

    merge = merge_fields

    @property
    def baseline(self) -> tuple[float, float]:
        """The calibrated loss, or else its output's variance: as reported, and without the outliers."""
        variances = self.outputs.total_variance, self.robust_outputs.total_variance
        reported, robust = self.own_loss.mean if self.own_loss else variances
        return float(reported), float(robust)

    @property
    def n_rows(self) -> int:
        """The number of rows that the costs are means over."""
        return self.own_loss.rows if self.own_loss else self.rows


@dataclass(frozen=True)
class SumCosts:
    """Turns the effects in one batch into `CostSums`."""

    criterion: Criterion
    typos: TypoFinder | None
    """A row costs nothing where this finds a typo and the target agrees, by contradicting the model."""
    estimators: Mapping[MethodKey, RefitEstimator]
    """For each method, its estimator of a refit's loss. A method without one is judged by its own loss."""
    before: MethodKey | None = None
    """The method whose cost is subtracted from the others', row by row. It is not reported itself."""
    extreme_rows: float = 0.0
    """About how many rows with an extreme output, and with an extreme cost, to keep for a second search."""

    def __call__(self, batch: BatchEffects) -> CostSums:
        rows, criterion = batch.rows, self.criterion
        scored = {key: batch.by_method(key, 0, criterion.needs_extremes) for key in batch.methods}
        predicted, own_loss = batch.predicted(), None
        losses = criterion.own_loss(predicted, rows.y)
        is_outlier = losses > criterion.max_row_loss
        outliers = np.flatnonzero(is_outlier)
        labelled: slice | np.ndarray = rows.has_target if criterion.loss else slice(None)
        target = None
        if assessment := criterion.assessment:
            calibrated = assessment.assessor.losses(predicted[:, labelled], assessment.labels(rows, labelled))
            both = np.array([calibrated, np.where(is_outlier[labelled], 0, calibrated)])
            own_loss = batch.average_of_chosen(both, labelled, by_cluster=False)
            target = assessment.target_sums(batch, labelled) if self.before is None else None
        costs = {
            key: criterion.terms(self.estimators.get(key), predicted, effects, rows, outliers)
            for key, effects in scored.items()
        }
        if self.typos and len(wrong := np.flatnonzero(losses > criterion.wrong_row_loss)):
            is_misled = self.typos(rows.take(wrong))
            for key, method in batch.methods.items():
                for v, block in enumerate(method.blocks if isinstance(method, Replacement) else ()):
                    costs[key][:, :, v, wrong[is_misled[block].any(axis=0)]] = 0
        extreme = None
        if self.extreme_rows:
            columns = np.vstack([predicted, *(cost[1, 0] for cost in costs.values())])
            extreme = draw_extreme_rows(rows, np.nan_to_num(columns), self.extreme_rows)
        if self.before is not None:
            before = costs.pop(self.before)
            costs = {key: np.concatenate([cost, cost - before]) for key, cost in costs.items()}
        increases = {key: batch.average(cost.reshape(-1, len(rows)), labelled) for key, cost in costs.items()}
        outputs = [predicted, np.where(is_outlier, criterion.median_output, predicted)]
        plain, robust = (MeanVariance.of(values, rows.weight) for values in outputs)
        return CostSums(len(rows), len(outliers), own_loss, plain, robust, increases, extreme, target)


class Costs:
    """Measures costs on `rows`, which the driver holds. With None, each call is a pass on the engine."""

    def __init__(
        self, evaluator: Evaluator, criterion: Criterion, rows: DriverRows | None, target_problem: str | None
    ) -> None:
        """`target_problem` says that the target hardly varies. A non-zero cost then has infinite error."""
        self.evaluator = evaluator
        self.criterion = criterion
        self.rows = rows
        self.target_problem = target_problem
        self._recent: dict[VariableSet, Replacement] = {}
        self._fitting_rows = rows
        """The rows that the estimators of a refit's loss are fitted on, also for a pass."""
        self._estimators: dict[Method, RefitEstimator] = {}

    @property
    def is_sampled(self) -> bool:
        return bool(self.rows and not self.rows.is_whole_table)

    def on(self, rows: DriverRows | None) -> Costs:
        """Return a copy that measures on other rows."""
        costs = Costs(self.evaluator, self.criterion, rows, self.target_problem)
        costs._fitting_rows = rows or self._fitting_rows
        return costs

    def on_whole_table(self) -> Costs:
        """Return costs that measure on every row: by a pass, unless the driver already holds them all."""
        return self.on(None) if self.is_sampled else self

    def of_methods(
        self, methods: Mapping[MethodKey, Method], before: MethodKey | None = None, extreme_rows: float = 0.0
    ) -> tuple[dict[MethodKey, list[Cost]], CostSums]:
        """Return the cost of each variable of each method, followed by what each adds to `before`."""
        estimators = self._fit_estimators(methods)
        typos = self.evaluator.ghosts.typo_finder
        summarise = SumCosts(self.criterion, typos, estimators, before, extreme_rows)
        if self.rows:
            sums = self.evaluator.evaluate(methods, summarise, self.rows)
        else:
            scoring = replace(self.evaluator.plan(methods), with_keys=bool(extreme_rows))
            sums = require_scored_rows(scoring.fold(summarise))
        averages = sums.increases.items()
        return {key: self._read(means, methods[key], estimators.get(key)) for key, means in averages}, sums

    def _fit_estimators(self, methods: Mapping[MethodKey, Method]) -> dict[MethodKey, RefitEstimator]:
        """Return the estimator of a refit's loss for each method. A real refit needs one only to rank."""
        if not (assessment := self.criterion.assessment):
            return {}
        assert self._fitting_rows
        wanted = {
            k: m for k, m in methods.items() if isinstance(m, Replacement) or assessment.loss.is_ranking
        }
        known = {
            key: self._estimators[method] for key, method in wanted.items() if method in self._estimators
        }
        if len(known) < len(wanted):
            # All are scored together, so that the rows keep their effects for the sums that follow.
            known |= assessment.refit_estimators(
                wanted, self._fitting_rows, self.criterion.max_fitted_loss, skipped=known.keys()
            )
        self._estimators = {method: known[key] for key, method in wanted.items()}
        return known

    def of_sets(
        self, sets: Sequence[VariableSet], extreme_rows: float = 0.0
    ) -> tuple[dict[VariableSet, Cost], CostSums]:
        """Return the costs of sets that may overlap, all from one pass, and the sums behind them."""
        costs, sums = self.of_methods(
            {(members,): self._replacement(members) for members in sets}, None, extreme_rows
        )
        return {members: costs[members,][0] for members in sets}, sums

    def of_step(self, gone: VariableSet, variables: VariableSet) -> tuple[Cost, Cost]:
        """Return the joint cost of `variables` and the set `gone`, and what the variables add to it."""
        after = (*gone, *variables)
        methods: dict[MethodKey, Method] = {
            (members,): self._replacement(members) for members in (gone, after) if members
        }
        self._recent = {members: self._recent[members] for members in (gone, after) if members}
        costs = self.of_methods(methods, (gone,) if gone else None)[0][after,]
        return costs[0], costs[-1]

    def _replacement(self, members: VariableSet) -> Replacement:
        if members not in self._recent:
            n_rows = len(self.rows.rows) if self.rows else self.evaluator.table.survey.rows
            self._recent[members] = self.evaluator.ghosts.growing_set(members, n_rows)
        return self._recent[members]

    def _read(self, average: Average | None, method: Method, estimator: RefitEstimator | None) -> list[Cost]:
        """Turn the merged sums of one method into costs, with intervals that allow for the ghosts' error."""
        if average is None or not np.isfinite(average.mean).all():
            raise GhostsparkError(f"With a variable replaced, {NOT_FINITE}.")
        as_counts = self.evaluator.table.layout.roles.weights_are_counts and not self.is_sampled
        error, freedom = average.standard_error_and_df(as_counts)
        moves = (average.by_weight.squares > 0) | (average.mean != 0)
        error = np.where(
            moves, np.inf if self.target_problem else np.nan_to_num(error, nan=np.inf, posinf=np.inf), 0
        )
        # The axes are (total or paired difference, reported or robust, term, variable).
        means, errors = (values.reshape(-1, 2, 2, method.n_variables) for values in (average.mean, error))
        bias = method.bias if isinstance(method, Replacement) else np.zeros((2, method.n_variables))
        scale = float(inference.quantile(freedom))

        def estimate(terms: np.ndarray, reach: np.ndarray) -> np.ndarray:
            if estimator and isinstance(method, Replacement):
                return estimator.estimate(terms, reach, average.rows)
            return np.array([terms[0], terms[0] - reach, terms[0] + reach])

        def estimates(kind: int) -> Iterator[Estimate]:
            """Yield each variable's cost, and then what each adds to the set before it."""
            total, low, high = estimate(means[0, kind], scale * errors[0, kind, 0])
            if kind == _ROBUST:
                # The search asks how sure the model's own use of the variables is. That a refit might find
                # several times as much in them would keep every variable of a small sample.
                low, high = total - scale * errors[0, kind, 0], total + scale * errors[0, kind, 0]
            parts = [(total, errors[0, kind, 0], low, high)]
            if len(means) > 1:
                added = total - estimate(means[0, kind] - means[1, kind], np.zeros(len(total)))[0]
                reach = scale * errors[1, kind, 0]
                parts.append((added, errors[1, kind, 0], added - reach, added + reach))
            for mean, error, low, high in parts:
                yield from map(
                    Estimate, *np.array([mean, error, *inference.widened(low, high, bias)]).tolist()
                )

        return list(map(Cost, estimates(_REPORTED), estimates(_ROBUST)))
