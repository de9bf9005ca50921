"""Decides what each column is for (input, target, weight and so on), and refuses names that do not fit.

It runs on the driver and reads no rows: it works from the schema, the options and what is known of the model.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ghostspark import limits
from ghostspark.engines.base import Field
from ghostspark.errors import GhostsparkError, quoted, suggestion
from ghostspark.models.base import Model
from ghostspark.options import COLUMN_ARGUMENTS, Options
from ghostspark.stats.merging import T
from ghostspark.table.times import can_be_time


@dataclass(frozen=True)
class ProbeResults:
    """What probing the model has shown about its inputs, each given by name."""

    codes: frozenset[str] = frozenset()
    """Numeric inputs that the model treats as category codes."""
    own_dtypes: frozenset[str] = frozenset()
    """Numeric inputs that the model must be given in the table's own dtype."""
    unread: frozenset[str] = frozenset()
    """Inputs that the model's preprocessing drops."""
    immovable: frozenset[str] = frozenset()
    """Text and time inputs on which the model fails if their values come from another row."""
    lowest: dict[str, float] = field(default_factory=dict)
    """For a numeric input, the bound below which the preprocessing fails or gives NaN."""


@dataclass(frozen=True)
class Roles:
    """What each of the table's columns is for. `fields` is the table's schema."""

    fields: dict[str, Field]
    inputs: tuple[str, ...]
    """The columns that the model reads, in its order."""
    variables: dict[str, tuple[str, ...]]
    """The inputs of each variable to be measured, in the order of `features`."""
    categorical: frozenset[str]
    """The inputs whose values are levels."""
    declared: frozenset[str]
    """The categorical inputs that are never taken for ids or free text for being nearly unique."""
    targets: tuple[str, ...] = ()
    target_is_label: bool = False
    """Whether the target holds class labels, and not amounts."""
    weight: str | None = None
    weight_kind: str | None = None
    weight_unit: float | None = None
    """Sampling weights are divided by this, their largest value, as they are read."""
    cluster: str | None = None
    time: str | None = None
    by: str | None = None
    """The column whose values split the result into segments."""
    ids: tuple[str, ...] = ()
    protected: tuple[str, ...] = ()
    offset: str | None = None
    """The column that is added to the model's margin. It is never replaced, and predicts no ghost."""
    offset_is_exposure: bool = False
    drop_missing: bool = False
    missing_codes: dict[str, float] = field(default_factory=dict)
    """For a numeric input, a number that the model takes to mean missing."""
    predictors: tuple[str, ...] = ()
    """The inputs that ghosts may be predicted from, whether or not they are measured."""
    unread: frozenset[str] = frozenset()
    """The columns that the model drops. Some need not be among its inputs."""
    named: frozenset[str] = frozenset()
    """The columns that the user named in `features` or `groups`."""
    uses_donors: bool = False
    """Whether ghosts take real values from other rows (donors), so that integers stay integers."""
    draws_values: bool = False
    """Whether some method takes values from other rows, and so can replace text and times."""
    needs_probing: bool = False
    """Whether the model's code cannot be inspected, so that only probing tells which numbers are codes."""
    findings: ProbeResults = field(default_factory=ProbeResults)

    @property
    def weights_are_counts(self) -> bool:
        """Whether a row stands for as many observations as its weight. If not, it is one observation."""
        return self.weight_kind != "sampling"

    @property
    def has_clusters(self) -> bool:
        """Whether the rows come in dependent sets: the user's clusters, or blocks of time."""
        return bool(self.cluster or self.time)

    @property
    def measured(self) -> list[str]:
        """The inputs that belong to some variable."""
        return [column for columns in self.variables.values() for column in columns]

    @property
    def numbers(self) -> list[str]:
        """The predictors that are plain numbers."""
        return [n for n in self.predictors if self.fields[n].kind == "number" and n not in self.categorical]

    def table_columns(self, inputs: Iterable[str]) -> list[str]:
        """Return the columns of the user's table that hold these inputs. An array stands for its slots."""
        return list(dict.fromkeys(self.fields[name].array or name for name in inputs))

    def by_table_column(self, by_input: Mapping[str, T]) -> dict[str, T]:
        """Return the same entries under the user's names, with one entry for all the slots of an array."""
        return {
            (name in self.fields and self.fields[name].array) or name: value
            for name, value in by_input.items()
        }

    def can_share_survey_with(self, other: Roles) -> bool:
        """Return whether a survey made under the `other` roles is valid for these too."""
        mine, theirs = ((r.categorical, r.targets, r.target_is_label, r.numbers) for r in (self, other))
        return mine == theirs

    def inputs_only(self) -> Roles:
        """Return roles that read only the inputs, and drop no rows."""
        return replace(
            self,
            targets=(),
            target_is_label=False,
            weight=None,
            cluster=None,
            time=None,
            by=None,
            ids=(),
            protected=(),
            offset=None,
            drop_missing=False,
        )

    @property
    def columns(self) -> list[str]:
        """Every column that is read."""
        labels = (self.cluster, self.time, self.by, *self.ids, *self.protected)
        names = (*self.inputs, *self.targets, self.weight, *labels, self.offset)
        return list(dict.fromkeys(name for name in names if name is not None))


def choose_inputs(
    model_inputs: Sequence[str] | None, omissible: set[str], fields: dict[str, Field], options: Options
) -> list[str]:
    """Return the columns to give the model, after checking that all the named columns exist.

    They are `model_inputs`, less the `omissible` ones that the user did not name. If the model names none,
    they are `features`, or else every column without another role.
    """
    for argument in (name for name in COLUMN_ARGUMENTS if name not in ("groups", "categorical")):
        given = getattr(options, argument)
        require([given] if isinstance(given, str) else given or (), fields, f"named in {argument}")
    if model_inputs is not None:
        # A refit may pick its columns by position, so it needs them all.
        spare = (
            set() if "omission" in options.method else omissible - options.named - set(options.categorical)
        )
        model_inputs = [name for name in model_inputs if name not in spare]
        require(model_inputs, fields, "that the model needs")
    taken = options.non_inputs
    inputs = list(model_inputs or options.features or (name for name in fields if name not in taken))
    if len(inputs) > limits.MAX_COLUMNS:
        raise GhostsparkError(
            f"The model reads {len(inputs):,} columns; the limit is {limits.MAX_COLUMNS:,}. "
            "Analyse a model with fewer inputs."
        )
    return inputs


def assign_roles(model: Model, fields: dict[str, Field], options: Options, findings: ProbeResults) -> Roles:
    """Check the options against a model that is already bound to its inputs, and return the roles."""
    inputs = model.inputs or []
    unread, named = model.unread | findings.unread, options.named
    free = [name for name in inputs if name not in (*options.target, options.offset_column)]
    features = list(options.features or (name for name in free if name not in unread or name in named))
    usable = {*free, *named} - unread
    predictors = [name for name in inputs if name in usable]
    if set(predictors) == set(features):
        predictors = features
    if not features:
        raise GhostsparkError("The table has no feature: every column has another role. Pass `features`.")
    if options.uses_donors and len(features) > limits.MAX_DONOR_COLUMNS:
        raise GhostsparkError(
            f"ghost='auto' replaces up to {limits.MAX_DONOR_COLUMNS:,} columns, and there are "
            f"{len(features):,}. Analyse fewer `features`, or use ghost='linear'."
        )
    if leaked := [name for name in features if name in options.target]:
        raise GhostsparkError(f"{quoted(leaked)} is both a feature and the target. Take it out of features.")
    _require_among(features, inputs, "features", "the model does not read")
    _require_among(options.categorical, inputs, "categorical", "the model does not read")
    grouped = {column: name for name, columns in options.groups.items() for column in columns}
    _require_among(grouped, features, "groups", "is not a feature")
    if clash := [name for name in options.groups if name in features and name not in grouped]:
        raise GhostsparkError(f"The group {quoted(clash)} has the name of another feature. Rename the group.")
    if options.weight and fields[options.weight].kind != "number":
        raise GhostsparkError(f"The weight column {options.weight!r} is not numeric. Cast it to a number.")
    if options.offset_column and fields[options.offset_column].kind != "number":
        kind = "offset" if options.offset else "exposure"
        raise GhostsparkError(
            f"The {kind} column {options.offset_column!r} is not numeric. Cast it to a number."
        )
    if options.time and not can_be_time(fields[options.time]):
        raise GhostsparkError(
            f"The time column {options.time!r} cannot be put in order. Cast it to a date, a timestamp or a "
            "number."
        )

    categories = {name for name in inputs if str(fields[name].dtype) == "category"}
    declared = model.categorical | findings.codes | categories | set(options.categorical)
    categorical = declared | {name for name in inputs if fields[name].kind in ("text", "boolean")}
    draws_values = options.uses_donors or "permutation" in options.method
    others = (name for name in grouped if fields[name].kind == "other" and name not in categorical)
    if unsupported := [name for name in others if not (fields[name].is_time and draws_values)]:
        raise GhostsparkError(
            f"groups holds {quoted(unsupported)}, which is neither a number nor a category. "
            "Take it out of the group, or list it in `categorical`."
        )
    variables = {
        grouped.get(name, name): options.groups[grouped[name]] if name in grouped else (name,)
        for name in features
    }
    return Roles(
        fields=fields,
        inputs=tuple(inputs),
        variables=variables,
        categorical=frozenset(categorical),
        declared=frozenset(declared | (categorical & set(grouped))),
        targets=options.target,
        weight=options.weight,
        weight_kind=options.weight_kind,
        cluster=options.cluster,
        time=options.time,
        by=options.by,
        ids=options.ids,
        protected=options.protected,
        offset=options.offset_column,
        offset_is_exposure=bool(options.exposure),
        drop_missing=options.drop_missing,
        missing_codes={
            name: value
            for name, value in model.missing_codes.items()
            if name in inputs and name not in categorical and fields[name].kind == "number"
        },
        predictors=tuple(predictors),
        unread=frozenset((unread | model.omissible).intersection(fields)),
        named=named,
        uses_donors=options.uses_donors,
        draws_values=draws_values,
        needs_probing=model.is_opaque,
        findings=findings,
    )


def require(names: Iterable[str], fields: dict[str, Field], purpose: str, table: str = "table") -> None:
    """Raise if any of `names` is not a column. `purpose` and `table` are words for the message."""
    if absent := [name for name in names if name not in fields]:
        raise GhostsparkError(
            f"The {table} has no column {quoted(absent)} {purpose}.{suggestion(absent[0], fields)} "
            f"Its columns are {quoted(fields)}."
        )


def _require_among(names: Iterable[str], known: Sequence[str], argument: str, complaint: str) -> None:
    """Raise if any of `names`, which the user passed as `argument`, is not in `known`."""
    if unknown := sorted(set(names) - set(known)):
        raise GhostsparkError(
            f"{argument} names {quoted(unknown)}, which {complaint}.{suggestion(unknown[0], known)} "
            f"Choose from {quoted(known)}."
        )
