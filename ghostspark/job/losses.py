"""A loss from the command line: its name, or a function in a Python file."""

from collections.abc import Callable
from importlib import util
from pathlib import Path

from ghostspark.errors import GhostsparkError, first_line, suggestion


def parse_loss(text: str) -> str | Callable[..., object]:
    path, _, name = text.strip().rpartition(":")
    if not path.endswith(".py"):
        return text.strip()
    # It is not registered as a module, so Spark's workers get the function itself and need no file.
    spec = util.spec_from_file_location("ghostspark_loss", Path(path).expanduser())
    assert spec and spec.loader
    try:
        spec.loader.exec_module(module := util.module_from_spec(spec))
    except Exception as error:
        raise GhostsparkError(f"--loss: cannot run {path} ({first_line(error)}). Check the file.") from error
    if not callable(function := getattr(module, name, None)):
        raise GhostsparkError(f"--loss: {path} has no function {name!r}.{suggestion(name, vars(module))}")
    return function
