"""Brings a task's error to the driver as one message, without the Java stack trace around it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from ghostspark.errors import GhostsparkError

_OURS = re.compile(r"ghostspark\.errors\.GhostsparkError: (.+)")
_ABSENT = re.compile(r"No module named '([^'.]+)")
_PYTHONS = re.compile(
    r"Python in worker has different version:? \(?(\d+)[., ]+(\d+)\)? than that in driver:? (\d+\.\d+)"
)
_GONE = re.compile(r"FileNotFound(Exception|Error)|FILE_NOT_EXIST")

TABLE_CHANGED = (
    "Give ghostspark rows that stay put: read a fixed snapshot (such as a Delta version), or write the "
    "DataFrame out and read it back. rand(), sample() and limit() without a fixed order, and sums of "
    "floats, can all differ from one pass to the next."
)


@contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except GhostsparkError:
        raise
    except Exception as error:
        if message := _explain(str(error)):
            raise GhostsparkError(message) from None
        raise


def _explain(text: str) -> str | None:
    if found := _OURS.findall(text):
        return found[-1].strip()
    if match := _ABSENT.search(text):
        return (
            f"The executors' Python cannot import {match[1]!r}. Install it there, or ship it with "
            "--py-files or --archives (docs/spark-submit.md)."
        )
    if match := _PYTHONS.search(text):
        return (
            f"The executors run Python {match[1]}.{match[2]} and the driver {match[3]}. "
            "Set PYSPARK_PYTHON to the driver's Python."
        )
    if _GONE.search(text):
        return f"A file of the table is gone, or the executors cannot see it. {TABLE_CHANGED}"
    return None
