"""Decides from the schema alone what each column is for, and refuses names that do not fit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ghostspark import limits
from ghostspark.engines.base import Field
from ghostspark.errors import GhostsparkError, quoted, suggestion
from ghostspark.options import Options


@dataclass(frozen=True)
class Roles:
    fields: dict[str, Field]
    inputs: tuple[str, ...]
    """What the model reads, in its order."""
    variables: dict[str, tuple[str, ...]]
    """What is replaced, in feature order: a column, or a group of them."""
    categorical: frozenset[str]
    """The inputs whose values are levels."""
    declared: frozenset[str]
    """Those of them that are categorical however many levels they have."""
    targets: tuple[str, ...] = ()
    target_is_label: bool = False
    weight: str | None = None
    by: str | None = None
    ids: tuple[str, ...] = ()
    drop_missing: bool = False

    @property
    def features(self) -> list[str]:
        return [column for columns in self.variables.values() for column in columns]

    @property
    def columns(self) -> list[str]:
        """Every column that is read."""
        names = (*self.inputs, *self.targets, self.weight, self.by, *self.ids)
        return list(dict.fromkeys(name for name in names if name is not None))


def choose_inputs(
    model_inputs: Sequence[str] | None, fields: dict[str, Field], options: Options
) -> list[str]:
    for argument in ("target", "weight", "by", "ids", "features"):
        given = getattr(options, argument)
        require([given] if isinstance(given, str) else given or (), fields, f"named in {argument}")
    if model_inputs is not None:
        require(model_inputs, fields, "that the model needs")
    taken = {*options.target, options.weight, options.by, *options.ids}
    inputs = list(model_inputs or options.features or (name for name in fields if name not in taken))
    if len(inputs) > limits.MAX_COLUMNS:
        raise GhostsparkError(
            f"The model reads {len(inputs):,} columns; the limit is {limits.MAX_COLUMNS:,}. "
            "Analyse a model with fewer inputs."
        )
    return inputs


def assign_roles(inputs: list[str], encoded: set[str], fields: dict[str, Field], options: Options) -> Roles:
    """`encoded` are the inputs that the model itself treats as categories."""
    features = list(
        options.features or (name for name in inputs if name not in (*options.target, *options.ids))
    )
    if not features:
        raise GhostsparkError("The table has no feature: every column has another role. Pass `features`.")
    if leaked := [name for name in features if name in options.target]:
        raise GhostsparkError(f"{quoted(leaked)} is both a feature and the target. Take it out of features.")
    _among(features, inputs, "features", "the model does not read")
    _among(options.categorical, inputs, "categorical", "the model does not read")
    grouped = {column: name for name, columns in options.groups.items() for column in columns}
    _among(grouped, features, "groups", "is not a feature")
    if clash := [name for name in options.groups if name in features and name not in grouped]:
        raise GhostsparkError(f"The group {quoted(clash)} has the name of another feature. Rename the group.")
    if options.weight and fields[options.weight].kind != "number":
        raise GhostsparkError(f"The weight column {options.weight!r} is not numeric. Cast it to a number.")

    categories = {name for name in inputs if str(fields[name].dtype) == "category"}
    declared = encoded | categories | set(options.categorical)
    categorical = declared | {name for name in inputs if fields[name].kind in ("text", "boolean")}
    if unfit := [name for name in grouped if fields[name].kind == "other" and name not in categorical]:
        raise GhostsparkError(
            f"groups holds {quoted(unfit)}, which is neither a number nor a category. "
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
        by=options.by,
        ids=options.ids,
        drop_missing=options.drop_missing,
    )


def require(names: Iterable[str], fields: dict[str, Field], purpose: str, table: str = "table") -> None:
    if absent := [name for name in names if name not in fields]:
        raise GhostsparkError(
            f"The {table} has no column {quoted(absent)} {purpose}.{suggestion(absent[0], fields)} "
            f"Its columns are {quoted(fields)}."
        )


def _among(names: Iterable[str], known: Sequence[str], argument: str, complaint: str) -> None:
    if strangers := sorted(set(names) - set(known)):
        raise GhostsparkError(
            f"{argument} names {quoted(strangers)}, which {complaint}.{suggestion(strangers[0], known)} "
            f"Choose from {quoted(known)}."
        )
