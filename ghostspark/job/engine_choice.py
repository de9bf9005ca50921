"""Which engine runs a job. It is settled without importing Spark."""

import sys
from importlib.util import find_spec

from ghostspark.errors import GhostsparkError
from ghostspark.job import terminal

_INSTALL_SPARK = "Install it with `pip install pyspark`"


def choose_engine(asked: str | None, needs_spark: str | None = None) -> str:
    if asked == "local" or _has_spark():
        return asked or "spark"
    if asked or needs_spark:
        flag = needs_spark or "--engine spark"
        raise GhostsparkError(f"{flag} needs PySpark, which is not installed. {_INSTALL_SPARK}.")
    terminal.remark(f"PySpark is not installed, so this runs on the local engine. {_INSTALL_SPARK}.", "Note")
    return "local"


def _has_spark() -> bool:
    return sys.modules.get("pyspark") is not None or (
        "pyspark" not in sys.modules and bool(find_spec("pyspark"))
    )
