"""The public names, arguments and flags of the ghostspark that is imported, as JSON values."""

import inspect
import re
from operator import attrgetter

import ghostspark
import ghostspark.cli
import ghostspark.simulate
from tests.release.commands import succeed


def arguments_of(name):
    """[name, kind, default] for each; None stands for no default."""
    parameters = inspect.signature(attrgetter(name)(ghostspark)).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def public_functions():
    names = [name for name in ghostspark.__all__ if name != "GhostsparkError"]
    classes = [name for name in names if inspect.isclass(getattr(ghostspark, name))]
    methods = [
        f"{name}.{method}"
        for name in classes
        for method, _ in inspect.getmembers(getattr(ghostspark, name), inspect.isfunction)
        if method[0] != "_"
    ]
    simulations = inspect.getmembers(ghostspark.simulate, inspect.isfunction)
    return [
        *(*names, "cli.main", *methods),
        *(f"simulate.{name}" for name, each in simulations if each.__module__ == "ghostspark.simulate"),
    ]


def flags_by_command():
    commands = re.findall(r"^    (\w+)  ", succeed("--help").out, re.M)
    return {name: re.findall(r"^  (--[\w-]+)", succeed(name, "--help").out, re.M) for name in commands}
