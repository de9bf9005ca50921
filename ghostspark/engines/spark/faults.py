"""Spark's failures as one message each, without the Java stack trace around them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from ghostspark.engines.base import TABLE_CHANGED
from ghostspark.errors import GhostsparkError
from ghostspark.system.redaction import public_location

_OURS = re.compile(r"ghostspark\.errors\.GhostsparkError: (.+)")
_ABSENT = re.compile(r"No module named '([^'.]+)")
_PYTHONS = re.compile(
    r"Python in worker has different version:? \(?(\d+)[., ]+(\d+)\)? than that in driver:? (\d+\.\d+)"
)
_GONE = re.compile(r"FileNotFound(Exception|Error)|FILE_NOT_EXIST")
_DAMAGED = re.compile(r"ChecksumException: Checksum error: (.+?) at \d+")
_CAUSE = re.compile(r"(?:^|: )((?:[a-z]\w*\.)+\w*(?:Exception|Error)): (.+)", re.MULTILINE)


@contextmanager
def explained(problem: str = "", remedy: str = "") -> Iterator[None]:
    """Raise a GhostsparkError for a failure that the user can mend.

    While a source is opened, that is any failure of Spark's: `problem` and `remedy` go around its cause.
    During a pass they are left out, and a failure of unknown kind goes through as it is.
    """
    try:
        yield
    except GhostsparkError:
        raise
    except Exception as error:
        if problem and not type(error).__module__.startswith(("pyspark", "py4j")):
            raise
        report = str(error)
        if raised_in_a_task := _OURS.findall(report):
            message = raised_in_a_task[-1].strip()
        else:
            message = _on_opening(report, problem, remedy) if problem else _in_a_pass(report)
        if message is None:
            raise
        raise GhostsparkError(message) from None


def _on_opening(report: str, problem: str, remedy: str) -> str:
    if "ghostspark" in _ABSENT.findall(report):
        return _cannot_import("ghostspark", "ghostspark on the executors")
    if "file_path" in report and "cannot resolve" in report:
        return (
            f"{problem}: this server does not say which file a line is from. "
            "Convert the table to Parquet or Delta, or use --engine local."
        )
    return f"{problem}: {_cause(report)}. {remedy}"


def _in_a_pass(report: str) -> str | None:
    if match := _ABSENT.search(report):
        return _cannot_import(match[1], "it there", " (docs/spark-submit.md)")
    if match := _PYTHONS.search(report):
        return (
            f"The executors run Python {match[1]}.{match[2]} and the driver {match[3]}. "
            "Set PYSPARK_PYTHON to the driver's Python."
        )
    if "spark.driver.maxResultSize" in report:
        return (
            "A pass brings the driver more than spark.driver.maxResultSize allows. Random methods and "
            "ghost='auto' collect a sample of up to about 100 MB, and omission the training table. Start "
            "Spark with a larger limit, such as its default, spark.driver.maxResultSize=1g."
        )
    if damaged := _DAMAGED.search(report):
        return (
            f"The file {public_location(damaged[1])} is damaged: it differs from the checksums that were "
            "written with it. Write it again. If you replaced it on purpose, delete the .crc file beside it."
        )
    if _GONE.search(report):
        return f"A file of the table is gone, or the executors cannot see it. {TABLE_CHANGED}"
    return None


def _cannot_import(module: str, install: str, see: str = "") -> str:
    return (
        f"The executors' Python cannot import {module!r}. "
        f"Install {install}, or ship it with --py-files or --archives{see}."
    )


def _cause(report: str) -> str:
    """Spark's own sentence; for a failed task, that of the deepest cause."""
    lines = [line.strip() for line in report.splitlines() if line.strip()] or [""]
    sentence = lines[0]
    if not sentence.startswith("[") or "FAILED_READ_FILE" in sentence:
        causes = _CAUSE.findall(report)
        sentence = causes[-1][1] if causes else sentence
    sentence = re.sub(r"^\[[\w.]+\] |\s*SQLSTATE: \w+|; line \d+ pos \d+", "", sentence)
    return " ".join(map(public_location, sentence.split(" ")))[:400].rstrip(".;: ")
