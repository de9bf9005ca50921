"""Runs pass 1 from the driver, and gives the table in the form in which later passes read it.

`survey_table` surveys the table, probes the model and settles the layout. Its result, a `SurveyedTable`,
starts each later pass and checks that the rows have not changed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import stats

from ghostspark import limits
from ghostspark.engines.base import TABLE_CHANGED_ADVICE, Scan, Table
from ghostspark.errors import GhostsparkError, quoted
from ghostspark.models.base import Model
from ghostspark.options import Options
from ghostspark.stats.merging import Counted, S
from ghostspark.system.blame import is_model_rejection
from ghostspark.table import planning
from ghostspark.table.independence import independence_warnings
from ghostspark.table.layout import Layout
from ghostspark.table.matching import Match, match_after_survey, unknown_code_warnings
from ghostspark.table.predicting import ModelCaller
from ghostspark.table.rarity import Rarity, rows_per_value
from ghostspark.table.reading import Fingerprint
from ghostspark.table.repeated_dates import repeated_date_warnings
from ghostspark.table.roles import Roles
from ghostspark.table.rows import Rows
from ghostspark.table.sampling import MAX_REPEATED_KEYS, Sample, Sampling, share_repeated
from ghostspark.table.stream import RowStream
from ghostspark.table.survey import Survey, fold_survey
from ghostspark.table.weights import read_weights

# A batch of at least this many rows is read as a frame of its own. Smaller ones are cut from a larger frame,
# since pandas has a fixed cost for each frame.
_MIN_FRAME_ROWS = 16_000
# A guessed order of the classes is refused below this p-value. It is small, as a false alarm ends the run.
_MAX_CLASS_ORDER_P_VALUE = 1e-4


@dataclass
class _History:
    """The mutable state that all copies of a `SurveyedTable` share: the count of passes, and the sample."""

    passes: int
    sample: Sample | None = None


@dataclass(frozen=True)
class SurveyedTable:
    """A table after pass 1, with its survey and its layout. It lives on the driver."""

    source: Table
    survey: Survey
    layout: Layout
    examples: Rows
    """A few real rows on which to probe the model, including some with missing values."""
    first_sampling: Sampling
    """The sampling settings of pass 1."""
    warnings: tuple[str, ...]
    history: _History

    def sample(self, size: float | None = None) -> Sample:
        """Return a sample with about `size` ordinary rows or more, and by default the largest that we draw.

        Ordinary rows are those drawn uniformly, and not for a rare value. This takes a pass of its own unless
        a sample of at least half that size has been drawn.
        """
        history, roles, rows = self.history, self.layout.roles, self.survey.rows
        size = limits.sample_rows(len(roles.inputs)) if size is None else size
        if not _is_large_enough(self.sampling, size, rows):
            history.sample = self._draw_again(_plan_sampling(self.sampling.seed, roles, size, rows))
        elif history.sample is None:
            history.sample = self._sample_of(self.survey, self.sampling)
        return history.sample

    def separate_equal_rows(self) -> None:
        """Give equal rows in different partitions different keys, if many would share their draws."""
        if share_repeated(self.sample().uniform.keys) > MAX_REPEATED_KEYS:
            self.history.sample = self._draw_again(replace(self.sampling, salt_all=True))

    @property
    def sampling(self) -> Sampling:
        """The settings that gave the sample its keys. Passes use the same, so a row has one key in both."""
        return self.history.sample.sampling if self.history.sample else self.first_sampling

    def _draw_again(self, sampling: Sampling) -> Sample:
        survey = _survey(self.source, self.layout.roles, sampling, "Sampling the table")
        self.history.passes += 1
        self._check_same_rows(survey.fingerprint)
        return self._sample_of(survey, sampling)

    def _sample_of(self, survey: Survey, sampling: Sampling) -> Sample:
        """Encode the rows that a survey drew, and join them into a `Sample`."""
        assert survey.rare_rows
        parts = [*survey.uniform_sample, *(part.rows for part in survey.rare_rows.pruned().parts)]
        rows = self.layout.encode_frames(part.frame for part in parts)
        by_content = replace(sampling, salt_all=False, track_repeats=False).keys(0)(rows.keys)
        rows = replace(rows, keys=np.concatenate([part.keys for part in parts]))
        sample = Sample.of(rows, self.rarity.of_rows(rows), sampling, survey.rows)
        return replace(sample, repeat_keys=rows.keys[rows.keys != by_content])

    @cached_property
    def rarity(self) -> Rarity:
        return Rarity.of(self.survey.leverage, self.layout)

    @cached_property
    def random_rows(self) -> Rows:
        """A few random rows from all over the table, in an order that does not depend on the partitioning."""
        parts = self.survey.random_rows.parts
        rows = self.layout.encode_frames(frame for _, frame in parts)
        return rows.take(np.argsort(np.concatenate([keys for keys, _ in parts])))

    def for_method(self, method: str) -> SurveyedTable:
        return replace(self, layout=self.layout.for_method(method))

    def fold(
        self,
        label: str,
        summarise: Callable[[Rows], S | None],
        *,
        width: int,
        summary_bytes: int,
        stream: RowStream | None = None,
    ) -> S | None:
        """Run a further pass, in which tasks `summarise` each batch, and return the merged summary.

        `width` is how many numbers the pass holds for each row that it has read, and `summary_bytes` is the
        size of one summary. Raises if the rows are not those of pass 1.
        """
        stream, rows = stream or RowStream(self.layout, threaded=True), limits.batch_rows(width)
        if stream.rows_at_once >= _MIN_FRAME_ROWS:
            rows = min(rows, stream.rows_at_once)
        scan = Scan(label, self.layout.roles.columns, rows, partial(stream.fold, summarise), summary_bytes)
        folded = self.source.fold(scan)
        self.history.passes += 1
        self._check_same_rows(folded.fingerprint if folded else Fingerprint(0, 0))
        return folded.summary if folded else None

    def count_again(self, stream: RowStream) -> int:
        """Count the stream's rows in a further pass, which also checks that the table has not changed."""
        width = len(self.layout.roles.columns)
        counted = self.fold("Checking the table", _count, width=width, summary_bytes=0, stream=stream)
        return counted.rows if counted else 0

    def _check_same_rows(self, seen: Fingerprint) -> None:
        first = self.survey.fingerprint
        if not first.matches(seen):
            how = "with other values" if seen.rows == first.rows else f"then {seen.rows:,}"
            raise GhostsparkError(
                f"The table changed between the passes: {first.rows:,} rows, {how}. {TABLE_CHANGED_ADVICE}"
            )


def survey_table(
    table: Table, match: Match, options: Options, sample_size: int
) -> tuple[SurveyedTable, Model]:
    """Run pass 1 with a sample of `sample_size` ordinary rows, and return the table and the probed model.

    If probing changes how columns must be read, as when a number is a category code, the pass is repeated.
    """
    weights = read_weights(table, match.roles.weight) if match.roles.weight else None
    first_roles = weights.settle(match.roles) if weights else match.roles
    rows = weights.rows if weights else table.count() if sample_size else 0
    sampling = _plan_sampling(options.seed, first_roles, sample_size, rows)
    survey, passes = _survey(table, first_roles, sampling, "Reading the table"), 1 + bool(weights)
    planning.check_values(survey, first_roles)
    match = match_after_survey(match, survey, options)
    model, roles = match.model, weights.settle(match.roles) if weights else match.roles
    if not roles.can_share_survey_with(first_roles):
        sampling = _plan_sampling(options.seed, roles, sample_size, survey.rows)
        survey, passes = _survey(table, roles, sampling, "Reading the table's codes"), passes + 1
        planning.check_values(survey, roles)
        match = replace(match, warnings=(*match.warnings, *unknown_code_warnings(match, survey)))
    class_of, class_warnings = planning.match_classes(survey, roles, model)
    layout, width_warnings = planning.within_design_limit(
        planning.plan_layout(survey, roles, model, class_of)
    )
    for method in options.method:
        if not (usable := layout.for_method(method)).variables:
            raise GhostsparkError(
                f"No feature can be replaced: {quoted(usable.passed_through)} are ids, free text or of other "
                "types. List those that are categories in `categorical`. Text and times can be replaced by "
                "method='permutation', or with ghost='auto'."
            )
    warnings = [*match.warnings, *model.warnings, *class_warnings, *width_warnings * options.needs_ghosts]
    examples = layout.encode_frames(survey.examples.frames())
    _check_missing_values_accepted(model, layout, examples, survey)
    if class_warnings:
        _check_class_order(model, layout, layout.encode_frames(survey.random_rows.frames()))
    warnings += independence_warnings(survey, roles) + repeated_date_warnings(table, roles)
    return SurveyedTable(table, survey, layout, examples, sampling, tuple(warnings), _History(passes)), model


def _plan_sampling(seed: int, roles: Roles, size: float, rows: int) -> Sampling:
    """Return the settings for a sample of `size` ordinary rows out of `rows`."""
    # The rows with rare values may take half the largest sample's memory, or four times a small one's.
    extra_rows = min(limits.MAX_SAMPLE_CELLS / 2 / len(roles.inputs), 4 * size)
    return Sampling(seed, min(1.0, size / max(rows, 1)), rows_per_value(roles, extra_rows))


def _is_large_enough(sampling: Sampling, size: float, rows: int) -> bool:
    """Return whether the sample has at least half of `size` rows.

    That will do, since another costs a pass.
    """
    return sampling.fraction >= min(size / rows, 1) / 2


def _survey(table: Table, roles: Roles, sampling: Sampling, label: str) -> Survey:
    if (survey := fold_survey(table, roles, sampling, label)) is None:
        raise GhostsparkError(f"The table had rows a moment ago, and has none now. {TABLE_CHANGED_ADVICE}")
    return survey


def _check_missing_values_accepted(model: Model, layout: Layout, examples: Rows, survey: Survey) -> None:
    """Raise, naming the columns, if the model refuses the example rows that have missing values."""
    incomplete = examples.take(np.isnan(examples.x).any(axis=0))
    if not len(incomplete):
        return
    try:
        ModelCaller(model, layout)(incomplete.x, incomplete.extra)
    except Exception as error:
        if not is_model_rejection(error):
            raise
        counts = planning.rows_by_column(dict(zip(layout.roles.inputs, survey.missing)))
        raise GhostsparkError(
            f"The model refuses missing values, and the table has them in {counts}. Fill them as in "
            "training, or leave those rows out with drop_missing=True (--drop-missing)."
        ) from error


def _check_class_order(model: Model, layout: Layout, rows: Rows) -> None:
    """Raise if the model's predictions plainly contradict the guessed order of the classes."""
    assert rows.y is not None
    predicted = ModelCaller(model, layout)(rows.x, rows.extra)
    known = ~np.isnan(rows.y[0] + predicted[0])
    y, scores = rows.y[0, known].astype(int), predicted[:, known]
    scores = np.vstack([-scores, scores]) if len(scores) == 1 else scores
    for number, class_scores in enumerate(scores):
        members, others = class_scores[y == number], class_scores[y != number]
        if (
            len(members)
            and len(others)
            and stats.mannwhitneyu(members, others, alternative="less").pvalue < _MAX_CLASS_ORDER_P_VALUE
        ):
            label = next(label for label, k in layout.class_of.items() if k == number)
            raise GhostsparkError(
                f"The model does not name its classes, and they are not {quoted(layout.class_of)} in that "
                f"order: it gives the rows of {label!r} low scores for class {number}. Recode the target "
                f"{layout.roles.targets[0]!r} to the numbers that it had in training."
            )


def _count(rows: Rows) -> Counted[Fingerprint]:
    return Counted(len(rows))
