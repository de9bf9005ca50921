"""Estimates a table's size in memory, as rows times columns, from its files' footers or first lines."""

from __future__ import annotations

import re
from typing import IO

import pyarrow.parquet as pq

from ghostspark.errors import GhostsparkError
from ghostspark.limits import MB
from ghostspark.sources.disk import Disk
from ghostspark.sources.files import Files, decompressed
from ghostspark.system.memory import available_bytes
from ghostspark.system.redaction import public_location

_BYTES_PER_CELL = 8
# Text is sampled until this much has been unpacked. That spans several blocks of gzip and bzip2.
_SAMPLE_BYTES = 4 * MB
_SAMPLE_ROWS = 1024
# Reading holds a table twice, in Arrow and in pandas. JSON is first read into Python objects.
_COPIES, _COPIES_OF_JSON = 2, 12


def bytes_to_read(disk: Disk, files: Files, enough: float) -> float:
    """The memory that the local engine takes to read the files. It stops counting once past `enough`."""
    total, is_columnar = 0.0, files.format in ("parquet", "orc")
    for path in files.paths:
        with disk.open(path, unpack=is_columnar) as file:
            if is_columnar:
                size: float = _parquet_bytes(file) if files.format == "parquet" else _orc_bytes(file)
            else:
                size = _text_bytes(file, path, disk.system.size(path), files.format)
        total += size * (_COPIES_OF_JSON if files.format == "json" else _COPIES)
        if total > enough:
            break
    return total


def check_files_fit(disk: Disk, files: Files) -> None:
    _check_fits(bytes_to_read(disk, files, available_bytes()), disk.location)


def check_cells_fit(cells: int, location: str) -> None:
    _check_fits(_COPIES * _BYTES_PER_CELL * cells, location)


def _check_fits(needed: float, location: str) -> None:
    if needed > (available := available_bytes()):
        raise GhostsparkError(
            f"{public_location(location)} does not fit in memory: the local engine would need over "
            f"{needed / MB:,.0f} MB to read it, and {available / MB:,.0f} MB are available. "
            "Use --engine spark, which reads it in batches."
        )


def _parquet_bytes(file: IO[bytes]) -> float:
    stored = pq.ParquetFile(file)
    footer = stored.metadata
    groups = [footer.row_group(k) for k in range(footer.num_row_groups)]
    # A list has several values in a row.
    values = sum(group.column(j).num_values for group in groups for j in range(group.num_columns))
    size = max(_BYTES_PER_CELL * values, sum(group.total_byte_size for group in groups))
    # The footer counts a repeated text once, and memory holds every copy.
    texts = [column.path for column in stored.schema if column.physical_type == "BYTE_ARRAY"]
    first = next(stored.iter_batches(_SAMPLE_ROWS, columns=texts), None) if texts else None
    return max(size, first.nbytes * footer.num_rows / len(first)) if first else size


def _orc_bytes(file: IO[bytes]) -> int:
    from pyarrow import orc  # noqa: PLC0415 (not in every build)

    stored = orc.ORCFile(file)
    return _BYTES_PER_CELL * stored.nrows * len(stored.schema)


def _text_bytes(file: IO[bytes], path: str, stored_bytes: int, format: str) -> float:
    """The first lines, scaled up by the share of the stored file that they take."""
    unpacked = decompressed(file, path)
    sample = unpacked.read(_SAMPLE_BYTES)
    scale = stored_bytes / max(file.tell(), 1) if len(sample) == _SAMPLE_BYTES else 1
    if format == "json":
        return scale * _BYTES_PER_CELL * len(re.findall(rb'"\s*:', sample))
    cells = max(map(sample.count, (b",", b";", b"\t", b"|"))) + max(map(sample.count, (b"\n", b"\r")))
    return scale * max(_BYTES_PER_CELL * cells, len(sample))
