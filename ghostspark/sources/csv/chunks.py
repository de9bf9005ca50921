"""Reads a run of lines chunk by chunk: by pyarrow where a chunk is regular, else by the strict reader."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import IO, Any

import pyarrow as pa

from ghostspark.sources.csv import regular
from ghostspark.sources.csv.decoding import read_lines, splits_as_ascii
from ghostspark.sources.csv.rows import Counts, RowKind, RowReader

# Each column of a chunk costs some calls in Python, so a wide table has larger ones.
_CHUNK_BYTES, _BYTES_A_COLUMN = 16 << 20, 1 << 19
Cells = list[pa.Array]


@dataclass(frozen=True)
class _Chunk:
    content: bytes
    has_whole_cells: bool
    cells: Cells | None = None
    counts: Counts | None = None
    """With its lines numbered from 1."""


@dataclass(frozen=True)
class ChunkReader:
    """What it meets goes into `rows.counts`."""

    rows: RowReader
    na_values: tuple[str, ...] | None = None
    counts_cells: bool = True
    each: Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]] = map

    def from_file(self, file: IO[bytes]) -> Iterator[Cells]:
        if not splits_as_ascii(encoding := self.rows.layout.encoding):
            return self._strictly(read_lines(file, encoding))
        size = min(_CHUNK_BYTES, _BYTES_A_COLUMN * self.rows.layout.width)
        return self.from_chunks(iter(lambda: file.read(size) + file.readline(), b""))

    def from_chunks(self, chunks: Iterator[bytes]) -> Iterator[Cells]:
        """Each holds whole lines."""
        head: list[_Chunk] = []
        if self.rows.awaits_header:
            top, rest = self._cut_after_header(next(chunks, b""))
            head, chunks = [top], chain([rest], chunks)
        examined = chain(head, self.each(self._examine, filter(None, chunks)))
        for chunk in examined:
            if chunk.cells and chunk.counts:
                self.rows.take_in(chunk.counts, chunk.cells)
                yield chunk.cells
                continue
            # A cell may go on into the next chunk, so from such a chunk on, no line is known to start a row.
            contents = (
                one.content for one in ([chunk] if chunk.has_whole_cells else chain([chunk], examined))
            )
            encoding = self.rows.layout.encoding
            yield from self._strictly(
                line for own in contents for line in read_lines(io.BytesIO(own), encoding)
            )
            if RowKind.FAULT in self.rows.counts.seen:
                return

    def _cut_after_header(self, content: bytes) -> tuple[_Chunk, bytes]:
        layout = self.rows.layout
        lines = re.finditer(rb"([^\r\n]*)(?:\r\n|\r|\n|$)", content)
        header = next((line for number, line in enumerate(lines, 1) if number == layout.header_line), None)
        text = regular.as_utf8(header[1].removeprefix(codecs.BOM_UTF8), layout.encoding) if header else None
        if not (header and text and regular.has_whole_cells(text, layout.delimiter)):
            return _Chunk(content, False), b""
        return _Chunk(content[: header.end()], True), content[header.end() :]

    def _examine(self, content: bytes) -> _Chunk:
        layout = self.rows.layout
        text = regular.as_utf8(content, layout.encoding)
        if text is None or not regular.has_whole_cells(text, layout.delimiter):
            return _Chunk(content, b'"' not in content)
        if (cells := regular.split_rows(text, layout)) is None:
            return _Chunk(content, True)
        counts = Counts(len(cells[0]))
        if self.counts_cells:
            counts.add_cells(cells, self.rows.file, range(1, counts.lines + 1), self.na_values)
        return _Chunk(content, True, cells, counts)

    def _strictly(self, lines: Iterable[str]) -> Iterator[Cells]:
        for cells, numbers in self.rows.batches(lines):
            if self.counts_cells:
                self.rows.counts.add_cells(cells, self.rows.file, numbers, self.na_values)
            yield cells
