"""Parses the command line into a command and its settings.

The flags are generated from the declarations in `settings.py`, and override the values of a `--config` file.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from typing import Any, NoReturn

from ghostspark import __version__
from ghostspark.errors import GhostsparkError, suggestion
from ghostspark.job import settings
from ghostspark.job.config_file import read_config
from ghostspark.job.settings import SECTIONS, SETTINGS, Setting, Values

# For each command: its summary, its positional arguments with their help, and the names of its settings.
_COMMANDS: dict[str, tuple[str, dict[str, str], Iterable[str]]] = {
    "review": (
        "review a fitted model: what it rests on, in which direction, and what to distrust",
        {},
        settings.REVIEW_SETTINGS,
    ),
    "run": ("find which variables a fitted model needs", {}, settings.RUN_SETTINGS),
    "select": ("find which variables a fitted model can do without", {}, settings.SELECT_SETTINGS),
    "demo": (
        "review a model of the diabetes data",
        {},
        ("output", "tracking_uri", "experiment", "no_mlflow", "engine", "verbose"),
    ),
    "compare": (
        "show what changed between two results",
        {"before": "a result folder or an MLflow run's id", "after": "another"},
        ("threshold", "tracking_uri", "verbose"),
    ),
    "combine": (
        "join the results of folds or retrained models",
        {"results": "two or more result folders or MLflow runs' ids"},
        ("output", "tracking_uri", "experiment", "no_mlflow", "verbose"),
    ),
    "log": (
        "log a saved result or selection to MLflow",
        {"folder": "the output folder of a run"},
        ("tracking_uri", "experiment", "no_model_metrics", "verbose"),
    ),
}

# These take a configuration file, and their help is split into sections.
_JOB_COMMANDS = ("run", "review", "select")


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises GhostsparkError on a usage error, instead of exiting."""

    def error(self, message: str) -> NoReturn:
        raise GhostsparkError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def parse(argv: list[str]) -> tuple[str, Values] | None:
    """Return the command and its settings by name, or None after printing the help or the version."""
    if argv and not argv[0].startswith("-") and argv[0] not in _COMMANDS:
        hint = suggestion(argv[0], _COMMANDS) or f" The commands are {', '.join(_COMMANDS)}."
        raise GhostsparkError(f"Unknown command {argv[0]!r}.{hint}")
    try:
        namespace, unknown = _build_parser().parse_known_args(argv or ["--help"])
    except SystemExit:
        return None
    given = {name: value for name, value in vars(namespace).items() if value is not None}
    command, config = given.pop("command"), given.pop("config", None)
    if unknown:
        flags = ["--config", *(SETTINGS[name].flag for name in _COMMANDS[command][2])]
        word = unknown[0].partition("=")[0] if unknown[0].startswith("-") else unknown[0]
        hint = suggestion(word, flags) if word.startswith("-") else ""
        raise GhostsparkError(f"Unknown argument {word!r}.{hint or f' See `ghostspark {command} --help`.'}")
    values = {
        name: _parse_flag(SETTINGS[name], words) if name in SETTINGS else words
        for name, words in given.items()
    }
    values = {name: value for name, value in values.items() if value is not None}
    if config:
        from_file = read_config(config, command, list(_COMMANDS[command][2]))
        # --data or --query as a flag overrides both keys in the file, since only one may be set.
        displaced = ("data", "query") if values.keys() & {"data", "query"} else ()
        values = {name: value for name, value in from_file.items() if name not in displaced} | values
    return command, values


def _parse_flag(setting: Setting, words: list[str]) -> object:
    """Parse all the words given for one flag. Lists and groups accumulate; otherwise the last word wins.

    An empty word counts as not given, because schedulers pass unset optional parameters that way.
    """
    try:
        parsed: list[Any] = [setting.parse(word) for word in words if word != ""]
    except ValueError as error:
        raise GhostsparkError(f"{setting.flag} {error}") from None
    if not parsed:
        return None
    if setting.parse is settings.names:
        return tuple(name for names in parsed for name in names)
    if setting.parse is settings.groups:
        merged = {name: columns for group in parsed for name, columns in group.items()}
        if len(merged) < len(parsed):
            raise GhostsparkError("--groups has two groups of the same name. Rename one.")
        return merged
    return parsed[-1]


def _build_parser() -> _Parser:
    about = "Which variables a fitted model needs, in which direction, and which stand in for each other."
    parser = _Parser(prog="ghostspark", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"ghostspark {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, positionals, accepted) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, description=f"{summary.capitalize()}.", allow_abbrev=False
        )
        for positional, help_text in positionals.items():
            count: dict[str, Any] = {"nargs": "+"} if name == "combine" else {}
            command.add_argument(positional, metavar=positional.upper(), help=help_text, **count)
        if name in _JOB_COMMANDS:
            required = "--data PATH_OR_TABLE --model URI_OR_FILE"
            command.usage = f"ghostspark {name} {required} [options]"
            command.add_argument("--config", metavar="FILE", help="a YAML file of these settings; flags win")
        for title, section in SECTIONS.items():
            group = command.add_argument_group(title) if name in _JOB_COMMANDS else command
            for setting in section:
                if setting.name in accepted:
                    _add_flag(group, setting, name)
    return parser


def _add_flag(group: argparse._ActionsContainer, setting: Setting, command: str) -> None:
    """Add the setting's flag to a command. The flag collects raw words, which `_parse_flag` parses later."""
    output = {"demo": "ghostspark-demo", "combine": settings.COMBINED_OUTPUT}.get(command)
    help_text = setting.help.replace(settings.DEFAULT_OUTPUT, output) if output else setting.help
    help_text = settings.HELP_IN_SELECT.get(setting.name, help_text) if command == "select" else help_text
    keywords: dict[str, Any] = {"action": "append", "metavar": setting.placeholder}
    if setting.parse in (settings.names, settings.groups):
        keywords |= {"action": "extend", "nargs": "+"}
    elif setting.parse is settings.switch:
        # In a job a switch may take true or false, so that a flag can override the file.
        keywords = {"action": "append", "nargs": "?", "metavar": "true|false"}
        keywords = {**(keywords if command in _JOB_COMMANDS else {"action": "append_const"}), "const": "true"}
    group.add_argument(setting.flag, help=help_text, **keywords)
