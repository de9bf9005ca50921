"""Checks and normalises the arguments of an analysis, once, for both the Python API and the command."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, Protocol

from ghostspark.errors import GhostsparkError, quoted, suggestion

METHODS = ("ghost", "permutation", "omission", "conditional")
SWITCH_WORDS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)
RANDOM_METHODS = ("permutation", "conditional")
GHOSTS = ("linear", "auto", "ridge", "additive")
WEIGHT_KINDS = ("counts", "sampling")
RESPONSES = ("auto", "probability", "margin")
SCORERS = ("auto", "predict")
LOSSES = ("squared", "absolute", "log", "brier", "poisson", "gamma", "auc", "average_precision")
COLUMN_ARGUMENTS = (
    *("target", "weight", "cluster", "time", "by", "ids", "features", "offset", "exposure"),
    *("protected", "groups", "categorical"),
)
"""The arguments that name columns of the table."""


class Regressor(Protocol):
    """An unfitted regressor that can be cloned."""

    def fit(self, x: object, y: object, /) -> object: ...
    def get_params(self) -> dict[str, object]: ...


@dataclass(frozen=True)
class Options:
    """The checked arguments, made by `check_options`. `ghostspark.relevance` documents each field."""

    features: tuple[str, ...] = ()
    target: tuple[str, ...] = ()
    method: tuple[str, ...] = ("ghost",)
    ghost: str | Regressor = "linear"
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    categorical: tuple[str, ...] = ()
    weight: str | None = None
    weight_kind: str | None = None
    cluster: str | None = None
    by: str | None = None
    ids: tuple[str, ...] = ()
    drop_missing: bool = False
    response: str = "auto"
    train: object = None
    """The training table. It is checked later, when it is opened."""
    n_train: int | None = None
    alpha: float = 0.01
    repeats: int = 1
    precision: float | None = None
    seed: int = 0
    scorer: str = "auto"
    loss: str | Callable[..., object] | None = None
    """A name from `LOSSES`, one with a number such as "quantile:0.9" or "tweedie:1.5", or a function."""
    hierarchy: bool = True
    offset: str | None = None
    exposure: str | None = None
    time: str | None = None
    protected: tuple[str, ...] = ()
    """Only `review` takes these."""

    @property
    def offset_column(self) -> str | None:
        """The column that is added to the model's margin, as it is or by its logarithm."""
        return self.offset or self.exposure

    @property
    def draws_at_random(self) -> bool:
        return any(method in RANDOM_METHODS for method in self.method)

    @property
    def needs_ghosts(self) -> bool:
        return "ghost" in self.method or "conditional" in self.method

    @property
    def has_hierarchy(self) -> bool:
        """Whether the joint relevance of sets of variables is measured too, which needs ghosts."""
        return self.hierarchy and self.needs_ghosts

    @property
    def uses_donors(self) -> bool:
        """Whether ghosts are values taken from similar rows (donors), as with ghost="auto"."""
        return self.needs_ghosts and self.ghost == "auto"

    @property
    def has_regression_ghosts(self) -> bool:
        """Whether ghosts are regression predictions, so the model may get values that the table never has."""
        return self.needs_ghosts and not self.uses_donors

    @property
    def needs_sample(self) -> bool:
        """Whether the options alone show that the first pass should keep a large random sample of rows."""
        return bool(self.draws_at_random or self.precision or self.ghost not in ("linear", "ridge"))

    @property
    def labels(self) -> list[str]:
        """The `ids`, `cluster`, `time`, `by` and `protected` columns, which the model may read as well."""
        return list(
            dict.fromkeys(filter(None, (*self.ids, self.cluster, self.time, self.by, *self.protected)))
        )

    @property
    def named(self) -> frozenset[str]:
        """The columns that `features` or `groups` names."""
        return frozenset([*self.features, *(name for names in self.groups.values() for name in names)])

    @property
    def non_inputs(self) -> set[str]:
        """The target, weight, offset and label columns, except any that `features` also names."""
        named = {*self.target, *self.labels, self.weight, self.offset_column}
        return {name for name in named if name and name not in self.features}

    def with_flattened_columns(self, parts: Mapping[str, list[str]]) -> Options:
        """Return a copy with each vector, array or struct column replaced by its flattened columns."""

        def spread(names: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(part for name in names for part in parts.get(name, [name]))

        groups = {name: spread(columns) for name, columns in self.groups.items()}
        return replace(
            self, features=spread(self.features), categorical=spread(self.categorical), groups=groups
        )

    def as_json(self) -> dict[str, object]:
        """Return the arguments as JSON values, without the training table and any that are empty."""
        plain = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "train"}
        plain["ghost"] = " ".join(str(self.ghost).split())
        plain["loss"] = getattr(self.loss, "__name__", "a function") if callable(self.loss) else self.loss
        plain["hierarchy"] = None if self.hierarchy else False
        plain["groups"] = {name: list(columns) for name, columns in self.groups.items()}
        plain = {key: list(value) if isinstance(value, tuple) else value for key, value in plain.items()}
        return {key: value for key, value in plain.items() if value not in (None, [], {})}


def check_options(**given: Any) -> Options:
    """Return `Options` from the arguments as users write them, or raise GhostsparkError.

    A single name may stand for a list of one, and numbers may be of any numeric type.
    """
    for name in ("features", "target", "method", "categorical", "ids", "protected"):
        if name in given:
            given[name] = _names(name, given[name])
    given["groups"] = check_groups(given.get("groups"))
    options = Options(**given)
    _check_choices(options)
    options = replace(
        options,
        n_train=None if options.n_train is None else _whole_number("n_train", options.n_train, 2),
        drop_missing=_switch("drop_missing", options.drop_missing),
        hierarchy=_switch("hierarchy", options.hierarchy),
        loss=_loss(options.loss),
        repeats=_whole_number("repeats", options.repeats, 1),
        seed=_whole_number("seed", options.seed, 0),
        alpha=_fraction("alpha", options.alpha),
        precision=None if options.precision is None else _fraction("precision", options.precision),
    )
    _check_combinations(options)
    return options


def with_tuples_as_names(given: Mapping[str, Any], names: Mapping[Hashable, str]) -> dict[str, Any]:
    """Replace column labels in the arguments by the text names that `names` gives them.

    A tuple is ambiguous: it is one label if it is in `names`, as with a MultiIndex, and otherwise a list.
    """

    def named(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: named(item) for key, item in value.items()}
        is_label = isinstance(value, tuple) and all(isinstance(part, Hashable) for part in value)
        if (is_label or isinstance(value, str)) and value in names:
            return names[value]
        is_list = isinstance(value, list | tuple) or type(value).__name__.endswith("Index")
        return [named(item) for item in value] if is_list else value

    return {key: named(value) if names and key in COLUMN_ARGUMENTS else value for key, value in given.items()}


def check_selection(options: Options, tolerance: object) -> float:
    """Make the checks that `select` needs beyond `check_options`, and return the tolerance as a float."""
    if options.train is not None and not options.target:
        raise GhostsparkError(
            "A refit needs the observed response. Name its column in `target` (--target), "
            "or leave `train` out."
        )
    if isinstance(tolerance, bool) or not isinstance(tolerance, Real) or not 0 <= float(tolerance) < math.inf:
        raise GhostsparkError(
            f"tolerance is the share by which the loss may rise: 0 or more, such as 0.01, not {tolerance!r}."
        )
    return float(tolerance)


def for_review(options: Options) -> Options:
    """Return the options of a review: donor ghosts first, whatever other methods are set beside them."""
    if shared := set(options.protected) & set(options.target):
        raise GhostsparkError(f"{quoted(shared)} is both the target and protected. Name it as one of them.")
    return replace(
        options, ghost="auto", hierarchy=True, method=tuple(dict.fromkeys(("ghost", *options.method)))
    )


def _check_choices(options: Options) -> None:
    for method in options.method or [None]:
        _check_choice("method", method, METHODS)
    _check_choice("response", options.response, RESPONSES)
    _check_choice("scorer", options.scorer, SCORERS)
    if isinstance(options.ghost, type) or not all(hasattr(options.ghost, m) for m in ("fit", "get_params")):
        _check_choice("ghost", options.ghost, GHOSTS, " or a scikit-learn regressor")
    if options.weight_kind is not None:
        _check_choice("weight_kind", options.weight_kind, WEIGHT_KINDS)
    for name in ("weight", "by", "cluster", "time", "offset", "exposure"):
        if not isinstance(getattr(options, name), str | None):
            raise GhostsparkError(f"{name} takes the name of one column of the table.")


def _check_combinations(options: Options) -> None:
    if "omission" in options.method and (options.train is None or not options.target):
        raise GhostsparkError(
            "method='omission' refits the model: pass the training table as `train` and name its `target`."
        )
    if options.loss and not options.target:
        raise GhostsparkError("A loss sets the predictions against the target. Name its column in `target`.")
    if options.offset and options.exposure:
        raise GhostsparkError(
            "Pass `offset` or `exposure`, not both. For both, add the exposure's logarithm to the offset."
        )
    grouped = (column for columns in options.groups.values() for column in columns)
    if options.offset_column in (*options.features, *options.target, *options.categorical, *grouped):
        raise GhostsparkError(
            f"{options.offset_column!r} is the {'offset' if options.offset else 'exposure'}, a number "
            "that is never replaced. Take it out of `features`, `groups`, `categorical` and `target`."
        )
    if options.weight_kind and not options.weight:
        raise GhostsparkError("weight_kind says what the weights are. Name their column in `weight`.")
    if options.repeats > 1 and not options.draws_at_random:
        raise GhostsparkError(
            "repeats only applies to the random methods, 'permutation' and 'conditional'. Leave it out."
        )


def _loss(value: Any) -> str | Callable[..., object] | None:
    """Check the loss, and normalise the spellings of one with a number to the form "quantile:0.9"."""
    if value is None or callable(value):
        return value
    text = ":".join(map(str, value)) if isinstance(value, tuple | list) else str(value)
    if text.startswith("tweedie"):
        power = re.fullmatch(r"tweedie[:= (]\s*([1-9](\.\d*)?)\)?", text)
        if not power:
            raise GhostsparkError(
                f"Tweedie's deviance needs its power, from 1 to 9, as in 'tweedie:1.5', not {text!r}."
            )
        return f"tweedie:{float(power[1]):g}"
    if not text.startswith("quantile"):
        _check_choice("loss", value, LOSSES, ", 'quantile:0.9', 'tweedie:1.5' or a function")
        return text
    level = re.fullmatch(r"quantile[:= (]\s*(0?\.\d+)\)?", text)
    if not level or not float(level[1]):
        raise GhostsparkError(
            f"A quantile's loss needs its level between 0 and 1, as in 'quantile:0.9', not {text!r}."
        )
    return f"quantile:{float(level[1])}"


def _whole_number(name: str, value: object, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not minimum <= int(value) < 2**63:
        raise GhostsparkError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def _switch(name: str, value: bool | str) -> bool:
    """Return a boolean option, parsing text such as "false", which is what notebook widgets give."""
    if not isinstance(value, str):
        return value
    if (parsed := SWITCH_WORDS.get(value.strip().lower() or "false")) is None:
        raise GhostsparkError(f"{name} must be True or False, not {value!r}.")
    return parsed


def _fraction(name: str, value: object) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise GhostsparkError(f"{name} must lie between 0 and 1, such as 0.01, not {value!r}.")
    return float(value)


def _check_choice(name: str, value: object, choices: tuple[str, ...], other: str = "") -> None:
    """Raise unless `value` is one of `choices`. `other` adds further alternatives to the message."""
    if not isinstance(value, str) or value not in choices:
        raise GhostsparkError(
            f"{name} must be one of {quoted(choices)}{other}, not {value!r}.{suggestion(value, choices)}"
        )


def _names(argument: str, value: object) -> tuple[str, ...]:
    """Return one name or several as a tuple of distinct strings."""
    if value is None:
        return ()
    given = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    if (argument == "target" and hasattr(value, "shape")) or not all(
        isinstance(name, str | Integral) for name in given
    ):
        raise GhostsparkError(f"{argument} takes names, not values. Put the values in the table as a column.")
    if not given and argument not in ("categorical", "ids", "target", "protected"):
        raise GhostsparkError(f"{argument} is empty. Give at least one name, or leave it out.")
    names = tuple(str(name) for name in given)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise GhostsparkError(f"{argument} names {quoted(repeated)} more than once. Name each once.")
    return names


def check_groups(value: object) -> dict[str, tuple[str, ...]]:
    """Return the columns of each group, and check that no column is in two groups."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise GhostsparkError("groups must map names to columns, such as {'size': ['rooms', 'area']}.")
    groups = {str(name): _names(f"group {name!r}", () if c is None else c) for name, c in value.items()}
    uses = Counter(column for columns in groups.values() for column in columns)
    if shared := [column for column, count in uses.items() if count > 1]:
        raise GhostsparkError(f"A column can be in one group only, but several hold {quoted(shared)}.")
    return groups
