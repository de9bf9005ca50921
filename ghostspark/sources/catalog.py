"""Tables that Spark knows by name."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from typing import TYPE_CHECKING

from ghostspark.sources.files import may_be_table
from ghostspark.sources.source import Source

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_PART = r"[\w-]+|`(?:[^`]|``)+`"
_NAME = re.compile(rf"(?:{_PART})(?:\.(?:{_PART})){{0,2}}")


def names_a_table(source: Source, spark: SparkSession) -> bool:
    name = source.location or ""
    if source.format or not name or os.path.exists(name):
        return source.format == "table"
    if "-" in name and "." in name and not may_be_table(name) and may_be_table(name.replace("-", "_")):
        # Unity Catalog allows hyphens, and so does a folder on the server.
        with suppress(Exception):
            return bool(spark.table(quoted_name(name)).schema)
    return may_be_table(name)


def parts_of(name: str) -> list[str]:
    """Empty where it is not a plain name."""
    found = re.findall(_PART, name) if _NAME.fullmatch(name) else []
    return [part[1:-1].replace("``", "`") if part[0] == "`" else part for part in found]


def quoted_name(name: str) -> str:
    """What is not a plain name is left for Spark to judge."""
    return ".".join(map(backticked, parts_of(name))) or name


def backticked(part: str) -> str:
    return "`" + part.replace("`", "``") + "`"


def delta_location(name: str, spark: SparkSession) -> str | None:
    """None for any other table, and for a view. Empty for a Delta table that does not say where it is."""
    if not parts_of(name) or "$" in name:  # Spark would substitute a variable.
        return None
    with suppress(Exception):
        # The details follow the columns, which may have any names.
        details = {
            row[0]: row[1] for row in spark.sql(f"DESCRIBE TABLE EXTENDED {quoted_name(name)}").collect()
        }
        if str(details.get("Provider")).lower() == "delta":
            return str(details.get("Location") or "")
    return None
