"""Hands runs of lines to pyarrow. Where it is not certain to find the strict reader's cells, it declines."""

from __future__ import annotations

import codecs
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ghostspark.sources.csv.layout import CsvLayout
from ghostspark.sources.csv.totals import LIKE_A_TOTAL

BLANK = " \t\xa0\x1a"
_MOST_BYTES = 1 << 30
_BLOCK_BYTES = 1 << 20  # pyarrow goes over a block once for each column, so it should stay in the cache.


def as_utf8(chunk: bytes, encoding: str) -> bytes | None:
    """None if a line has a byte-order mark, or bytes outside the code page. pyarrow checks UTF-8 itself."""
    if not chunk.isascii() and codecs.BOM_UTF8 in chunk:
        return None
    try:
        return chunk if encoding == "utf-8" else chunk.decode(encoding).encode()
    except UnicodeError:
        return None


def has_whole_cells(text: bytes, delimiter: str) -> bool:
    """Whether each quote opens a cell, closes it or is doubled within it, and the last cell is closed."""
    if b'"' not in text:
        return True
    data = np.frombuffer(text, np.uint8)
    quotes, may_adjoin = np.flatnonzero(data == ord('"')), np.zeros(256, bool)
    may_adjoin[list(f'"\r\n{delimiter}'.encode())] = True
    # At either end of the text, a quote is its own neighbour.
    neighbours = data.take(np.concatenate([quotes[::2] - 1, quotes[1::2] + 1]), mode="clip")
    return delimiter.isascii() and len(quotes) % 2 == 0 and bool(may_adjoin[neighbours].all())


def split_rows(text: bytes, layout: CsvLayout) -> list[pa.Array] | None:
    """The cells of each column, if every line is an ordinary row. The text must have whole cells."""
    if layout.padded or layout.totals or b"\0" in text or len(text) >= _MOST_BYTES:
        return None
    names, is_quoted = [str(j) for j in range(layout.width)], b'"' in text
    try:
        table = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(
                use_threads=False, block_size=max(_BLOCK_BYTES, 256 * layout.width), column_names=names
            ),
            csv.ParseOptions(
                delimiter=layout.delimiter, newlines_in_values=is_quoted, ignore_empty_lines=False
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=not text.isascii()),
        )
    except ValueError:
        return None
    if is_quoted and table.num_rows != _count_lines(text):
        return None
    columns = [own.chunk(0) if own.num_chunks == 1 else own.combine_chunks() for own in table.columns]
    cells, spare = columns[: len(layout.names)], columns[len(layout.names) :]
    is_odd = (
        any(pc.max(pc.binary_length(own)).as_py() for own in spare)
        or _has_row(_blank(cells), len(table))
        or _has_row((pc.equal(own, name) for own, name in zip(cells, layout.header)), len(table))
        or _has_row([pc.is_in(cells[0], pa.array(sorted(LIKE_A_TOTAL)))], len(table))
    )
    return None if is_odd or not cells else cells


def _count_lines(text: bytes) -> int:
    data = np.frombuffer(text, np.uint8)
    ends = data == ord("\n")
    if b"\r" in text:
        ends[:-1] |= (data[:-1] == ord("\r")) & ~ends[1:]
    return int(np.count_nonzero(ends[:-1])) + 1


def _blank(cells: list[pa.Array]) -> Iterator[pa.Array]:
    return (pc.equal(pc.utf8_ltrim(own, BLANK), "") for own in cells)


def _has_row(tests: Iterable[pa.Array], rows: int) -> bool:
    """Whether a row passes all of them. The first mostly settles it, and the others are then not made."""
    passing = np.ones(rows, bool)
    for test in tests:
        passing &= test.to_numpy(zero_copy_only=False)
        if not passing.any():
            return False
    return True
