"""Reads the settings in a YAML file."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import yaml

from ghostspark.errors import GhostsparkError, suggestion
from ghostspark.job.settings import OF_RUN, SETTINGS, Given, Values
from ghostspark.system.byte_order import decode_text

MAX_BYTES = 2**20
_MAX_VALUES = 100_000  # Aliases let a small file stand for any number.
_NULL = "tag:yaml.org,2002:null"


def read_config(path: str, command: str = "run", known: Sequence[str] = OF_RUN) -> Values:
    """The parsed value of each setting that the file gives, of those `known` to the command."""
    root = _compose(_read_text(path), path)
    if not isinstance(root, yaml.MappingNode):
        raise GhostsparkError(f"{path} must hold one `key: value` a line, such as `data: test.parquet`.")
    values: Values = {}
    for key, node in root.value:
        where = f"{path}, line {key.start_mark.line + 1}"
        name = key.value.strip().replace("-", "_") if isinstance(key, yaml.ScalarNode) else ""
        if name not in known:
            hint = suggestion(name, known) or f" The keys are the flags of `ghostspark {command} --help`."
            raise GhostsparkError(f"{where}: unknown key {name!r}.{hint}")
        if name in values:
            raise GhostsparkError(f"{where}: {name} is given twice. Keep one.")
        try:
            is_blank = node.tag == _NULL or node.value in ("", [])
            values[name] = None if is_blank else SETTINGS[name].parse(_as_written(node, [_MAX_VALUES]))
        except ValueError as error:
            raise GhostsparkError(f"{where}: {name} {error}") from None
    return {name: value for name, value in values.items() if value is not None}


def _read_text(path: str) -> str:
    try:
        with Path(path).expanduser().open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise GhostsparkError(
            f"Cannot read the configuration {path}: {error.strerror}. Check the path."
        ) from None
    if len(content) > MAX_BYTES:
        raise GhostsparkError(f"{path} is over the limit of 1 MB for a configuration. Is it the right file?")
    try:
        return decode_text(content)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise GhostsparkError(
            f"{path}, line {line}: the text is not UTF-8. Save the file as UTF-8."
        ) from None


def _compose(text: str, path: str) -> yaml.Node | None:
    """Nodes, not objects: they keep each value's spelling and line, and no tag is acted on."""
    try:
        documents = [node for node in yaml.compose_all(text, yaml.SafeLoader) if node.tag != _NULL]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise GhostsparkError(
            f"{path}, line {line}: not valid YAML ({error.problem}). Indent with spaces, and put a value "
            "that holds `: ` or a backslash in single quotes."
        ) from None
    except (yaml.YAMLError, RecursionError):
        raise GhostsparkError(f"{path} is not a YAML text file. Save it as plain UTF-8.") from None
    if len(documents) > 1:
        raise GhostsparkError(f"{path} holds several YAML documents. Remove the `---` between them.")
    return documents[0] if documents else None


def _as_written(node: yaml.Node, budget: list[int], depth: int = 0) -> Given:
    budget[0] -= 1
    if budget[0] < 0 or depth > 2:
        raise ValueError("is too long or nested too deeply.")
    if not node.tag.startswith("tag:yaml.org,2002:") or "python/" in node.tag:
        raise ValueError("has a YAML tag. Give a plain value, in quotes if it starts with `!`.")
    if isinstance(node, yaml.ScalarNode):
        return str(node.value)
    if isinstance(node, yaml.SequenceNode):
        return [_as_written(item, budget, depth + 1) for item in node.value]
    entries = {
        str(_as_written(k, budget, depth + 1)): _as_written(v, budget, depth + 1) for k, v in node.value
    }
    if len(entries) < len(node.value):
        raise ValueError("has two entries of the same name. Rename one.")
    return entries
