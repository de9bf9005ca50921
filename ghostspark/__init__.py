"""Which variables a fitted model needs, in which direction, and which stand in for each other.

The names in `__all__` are the public interface. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ghostspark.errors import GhostsparkError

if TYPE_CHECKING:
    from ghostspark.api import combine, compare, effects, relevance, review, select
    from ghostspark.comparison import Comparison
    from ghostspark.result import Result
    from ghostspark.selection import Selection

__version__ = "0.2.0"
__all__ = [
    "Comparison",
    "GhostsparkError",
    "Result",
    "Selection",
    "combine",
    "compare",
    "effects",
    "relevance",
    "review",
    "select",
]

# Imported on first use: every Spark worker imports this package, and needs little of it.
_HOMES = {"Comparison": "comparison", "Result": "result", "Selection": "selection"} | dict.fromkeys(
    ("combine", "compare", "effects", "relevance", "review", "select"), "api"
)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'ghostspark' has no attribute {name!r}")
    return getattr(import_module(f"ghostspark.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
