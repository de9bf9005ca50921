"""Runs pass 1, and gives the table in the form in which later passes read it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import stats

from ghostspark import limits
from ghostspark.engines.base import TABLE_CHANGED, Scan, Table
from ghostspark.errors import GhostsparkError, quoted
from ghostspark.models.base import Model
from ghostspark.options import Options
from ghostspark.stats.merging import Counted, S
from ghostspark.system.blame import is_refusal
from ghostspark.table import planning
from ghostspark.table.independence import independence_warnings
from ghostspark.table.layout import Layout
from ghostspark.table.matching import Match, match_again, unknown_code_warnings
from ghostspark.table.predicting import ModelCaller
from ghostspark.table.reading import Fingerprint
from ghostspark.table.roles import Roles
from ghostspark.table.rows import Rows
from ghostspark.table.sampling import Sampling, priority, sample_fraction, small_sample_fraction
from ghostspark.table.stream import RowStream
from ghostspark.table.survey import Survey, fold_survey

# This many rows are read on their own. Fewer are copied out of a larger batch, as pandas has a cost for each.
_WORTH_A_FRAME = 16_000


@dataclass(frozen=True)
class Sample:
    """A bounded random sample of the whole table, in random order."""

    rows: Rows
    sampling: Sampling
    """What gave these rows their keys. A pass must use the same, for a row to have one key in both."""


@dataclass(frozen=True)
class SurveyedTable:
    source: Table
    survey: Survey
    layout: Layout
    examples: Rows
    """A few real rows, to try the model on."""
    sampling: Sampling
    """That of pass 1."""
    warnings: tuple[str, ...]
    _drawn: list[Sample] = field(default_factory=list)
    """The sample, once it is drawn. Copies of the table share it."""

    @property
    def sample(self) -> Sample:
        if not self._drawn:
            self._drawn.append(self._draw())
        return self._drawn[0]

    def _draw(self) -> Sample:
        """It takes a pass of its own where pass 1 did not draw one that will do."""
        sampling, parts = self.sampling, self.survey.sample
        fraction = sample_fraction(self.survey.rows, len(self.layout.columns))
        if sampling.fraction < fraction / 2 and sampling.small_fraction < fraction:
            sampling = replace(sampling, fraction=fraction)
            parts = self._survey_again(sampling).sample
        keys = np.concatenate([keys for _, keys in parts])
        if len(np.unique(keys)) < 0.9 * len(keys):
            # Many rows have a twin in another partition, and twins would share their draws.
            sampling = replace(sampling, salt_all=True)
            parts = self._survey_again(sampling).sample
        return Sample(self._in_order(parts), sampling)

    def _in_order(self, parts: list[tuple[pd.DataFrame, np.ndarray]]) -> Rows:
        keys = np.concatenate([keys for _, keys in parts])
        rows = replace(self.layout.encode_frames(frame for frame, _ in parts), keys=keys)
        return rows.take(np.argsort(priority(keys)))

    @cached_property
    def small_sample(self) -> Rows:
        """In random order. Pass 1 has drawn it, unless it left out most of the rows that it read."""
        wanted = min(limits.small_sample_rows(len(self.layout.columns)), self.survey.rows)
        if sum(len(keys) for _, keys in self.survey.sample) < wanted / 4:
            return self.sample.rows.take(slice(wanted))
        rows = self.sample.rows if self.sampling.fraction else self._in_order(self.survey.sample)
        rows = rows.take(priority(rows.keys) < self.sampling.small_fraction)
        if (
            len(rows) < self.survey.rows
            and rows.cluster is None
            and len(np.unique(rows.keys)) < 0.9 * len(rows)
        ):
            # Twins from different partitions were drawn together.
            return replace(rows, cluster=rows.keys)
        return rows

    @cached_property
    def random_rows(self) -> Rows:
        """A few from all over the table."""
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
        """A further pass, which merges the summary of each batch, and checks that the rows are the same.

        `width` is how many numbers the pass holds for each row that it has read.
        """
        stream, rows = stream or RowStream(self.layout, threaded=True), limits.batch_rows(width)
        if stream.rows_at_once >= _WORTH_A_FRAME:
            rows = min(rows, stream.rows_at_once)
        scan = Scan(label, self.layout.roles.columns, rows, partial(stream.fold, summarise), summary_bytes)
        folded = self.source.fold(scan)
        self._check_same_rows(folded.fingerprint if folded else Fingerprint(0, 0))
        return folded.summary if folded else None

    @property
    def weights_are_counts(self) -> bool:
        return self.survey.weights_are_counts(self.layout.roles)

    def count_again(self, stream: RowStream) -> int:
        """How many rows the stream gives. Like every pass, it checks that the table held still."""
        width = len(self.layout.roles.columns)
        counted = self.fold("Checking the table", _count, width=width, summary_bytes=0, stream=stream)
        return counted.rows if counted else 0

    def _survey_again(self, sampling: Sampling) -> Survey:
        survey = _survey(self.source, self.layout.roles, sampling, "Sampling the table")
        self._check_same_rows(survey.fingerprint)
        return survey

    def _check_same_rows(self, seen: Fingerprint) -> None:
        first = self.survey.fingerprint
        if not first.matches(seen):
            how = "with other values" if seen.rows == first.rows else f"then {seen.rows:,}"
            raise GhostsparkError(
                f"The table changed between the passes: {first.rows:,} rows, {how}. {TABLE_CHANGED}"
            )


def survey_table(table: Table, match: Match, options: Options) -> tuple[SurveyedTable, Model]:
    """Also gives the model, with what the table's rows have shown of it."""
    before, width = match.roles, len(match.roles.inputs)
    rows = table.count() if options.needs_sample or options.has_hierarchy else 0
    fraction = sample_fraction(rows, width) if options.needs_sample else 0.0
    small = small_sample_fraction(rows, width) if options.has_hierarchy else 0.0
    sampling = Sampling(options.seed, fraction, small_fraction=small)
    survey = _survey(table, before, sampling, "Reading the table")
    planning.check_values(survey, before)
    match = match_again(match, survey, options)
    model, roles = match.model, match.roles
    if not roles.is_read_as(before):
        survey = _survey(table, roles, sampling, "Reading the table's codes")
        planning.check_values(survey, roles)
        match = replace(match, warnings=(*match.warnings, *unknown_code_warnings(match, survey)))
    class_of, guessed = planning.match_classes(survey, roles, model)
    layout, too_wide = planning.within_design_limit(planning.plan_layout(survey, roles, model, class_of))
    for method in options.method:
        if not (own := layout.for_method(method)).variables:
            raise GhostsparkError(
                f"No feature can be replaced: {quoted(own.passed_through)} are ids, free text or of other "
                "types. List those that are categories in `categorical`. Text and times can be replaced by "
                "method='permutation', or with ghost='auto'."
            )
    warnings = [*match.warnings, *model.warnings, *guessed, *too_wide * options.needs_ghosts]
    examples = layout.encode_frames(survey.examples.frames())
    _try_missing_values(model, layout, examples, survey)
    if guessed:
        _check_class_order(model, layout, layout.encode_frames(survey.random_rows.frames()))
    warnings += independence_warnings(survey, roles)
    return SurveyedTable(table, survey, layout, examples, sampling, tuple(warnings)), model


def _survey(table: Table, roles: Roles, sampling: Sampling, label: str) -> Survey:
    if (survey := fold_survey(table, roles, sampling, label)) is None:
        raise GhostsparkError(f"The table had rows a moment ago, and has none now. {TABLE_CHANGED}")
    return survey


def _try_missing_values(model: Model, layout: Layout, examples: Rows, survey: Survey) -> None:
    incomplete = examples.take(np.isnan(examples.x).any(axis=0))
    if not len(incomplete):
        return
    try:
        ModelCaller(model, layout)(incomplete.x, incomplete.extra)
    except Exception as error:
        if not is_refusal(error):
            raise
        counts = planning.rows_by_column(dict(zip(layout.roles.inputs, survey.missing)))
        raise GhostsparkError(
            f"The model refuses missing values, and the table has them in {counts}. Fill them as in "
            "training, or leave those rows out with drop_missing=True (--drop-missing)."
        ) from error


def _check_class_order(model: Model, layout: Layout, rows: Rows) -> None:
    """Refuses a guessed order of the classes that the model's predictions plainly contradict."""
    assert rows.y is not None
    predicted = ModelCaller(model, layout)(rows.x, rows.extra)
    known = ~np.isnan(rows.y[0] + predicted[0])
    y, scores = rows.y[0, known].astype(int), predicted[:, known]
    scores = np.vstack([-scores, scores]) if len(scores) == 1 else scores
    for number, own in enumerate(scores):
        members, others = own[y == number], own[y != number]
        if (
            len(members)
            and len(others)
            and stats.mannwhitneyu(members, others, alternative="less").pvalue < 1e-4
        ):
            label = next(label for label, k in layout.class_of.items() if k == number)
            raise GhostsparkError(
                f"The model does not name its classes, and they are not {quoted(layout.class_of)} in that "
                f"order: it gives the rows of {label!r} low scores for class {number}. Recode the target "
                f"{layout.roles.targets[0]!r} to the numbers that it had in training."
            )


def _count(rows: Rows) -> Counted[Fingerprint]:
    return Counted(len(rows))
