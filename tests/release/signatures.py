"""The public functions' arguments, as JSON values."""

import inspect
from operator import attrgetter

import ghostspark
import ghostspark.cli
import ghostspark.simulate


def arguments_of(name):
    """[name, kind, default] for each; None stands for no default."""
    parameters = inspect.signature(attrgetter(name)(ghostspark)).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def public_functions():
    methods = [
        name for name, _ in inspect.getmembers(ghostspark.Result, inspect.isfunction) if name[0] != "_"
    ]
    simulations = inspect.getmembers(ghostspark.simulate, inspect.isfunction)
    return [
        *("relevance", "effects", "cli.main", "Result"),
        *(f"Result.{name}" for name in methods),
        *(f"simulate.{name}" for name, each in simulations if each.__module__ == "ghostspark.simulate"),
    ]
