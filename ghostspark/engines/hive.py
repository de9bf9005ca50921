"""The columns that Hive-style folders, such as year=2024/city=Rome, hold in their names, and hidden files."""

import datetime
from urllib.parse import unquote

import pyarrow as pa

_NULL = "__HIVE_DEFAULT_PARTITION__"


def is_hidden(name: str) -> bool:
    """Spark's rule for markers, checksums and unfinished copies."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or name.endswith("._COPYING_")


def folder_value(folder: str) -> tuple[str, str | None] | None:
    """The column that a folder's name gives, and its value as text. None for any other folder."""
    key, equals, text = folder.partition("=")
    if not (key and equals):
        return None
    return unquote(key), None if text == _NULL else unquote(text)


def typed_value(text: str | None, kind: pa.DataType) -> pa.Scalar:
    """Raises ValueError where the text is not of that kind."""
    if text is None or pa.types.is_string(kind):
        return pa.scalar(text, kind)
    if pa.types.is_date(kind):
        return pa.scalar(datetime.date.fromisoformat(text), kind)
    return pa.scalar(int(text) if pa.types.is_integer(kind) else float(text), kind)
