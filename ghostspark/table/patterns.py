"""Expands the patterns in `groups`, such as `emb_*`, to the columns that they match."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from ghostspark.engines.base import Field
from ghostspark.errors import GhostsparkError, quoted
from ghostspark.models.base import Model
from ghostspark.options import Options, check_groups


def is_pattern(name: str) -> bool:
    """Return whether the name has a `*`, which stands for any text, or a `?`, for any one character."""
    return "*" in name or "?" in name


def with_patterns_expanded(options: Options, model: Model, fields: dict[str, Field]) -> Options:
    """Return the options with each pattern replaced by the features that match. A real column's name wins."""
    patterns = {name for columns in options.groups.values() for name in columns if is_pattern(name)}
    if not (patterns := patterns - fields.keys()):
        return options
    inputs = model.inputs_in(fields) or [name for name in fields if name not in options.non_inputs]
    others = {*options.target, options.offset_column, *model.unread, *model.omissible}
    features = options.features or [name for name in inputs if name not in others]
    groups = {}
    for group, names in options.groups.items():
        matched = (_matching(name, features, group) if name in patterns else [name] for name in names)
        groups[group] = list(dict.fromkeys(column for columns in matched for column in columns))
    return replace(options, groups=check_groups(groups))


def _matching(pattern: str, features: Sequence[str], group: str) -> list[str]:
    # Not `fnmatch`, whose brackets would clash with names such as `x[0]`.
    expression = re.compile(re.escape(pattern).replace(r"\*", ".*").replace(r"\?", "."), re.DOTALL)
    if not (matched := [name for name in features if expression.fullmatch(name)]):
        raise GhostsparkError(
            f"The pattern {pattern!r} of the group {group!r} matches no feature. "
            f"Choose from {quoted(features)}."
        )
    return matched
