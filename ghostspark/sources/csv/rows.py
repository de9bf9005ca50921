"""Splits a run of lines into cells, and keeps mergeable counts of what it met."""

from __future__ import annotations

import csv
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np
import pyarrow as pa

from ghostspark.errors import GhostsparkError, counted, quoted
from ghostspark.sources.csv.cells import CellKind, sort_cells
from ghostspark.sources.csv.decoding import undecodable, without_mark
from ghostspark.sources.csv.layout import CsvLayout
from ghostspark.sources.csv.regular import BLANK
from ghostspark.sources.csv.totals import LIKE_A_TOTAL, total_label
from ghostspark.sources.names import folded

_BATCH_CELLS = 400_000
_BATCH_CHARACTERS = 32 << 20
_CELL_CHARACTERS = 16 << 20
_LAYOUT_FLAGS = "Mend the line, or set --delimiter or --header-row if the file was misread."


class RowKind(Enum):
    BLANK = auto()
    HEADER_AGAIN = auto()
    TOTAL = auto()
    CLOSING_TOTAL = auto()
    NAMESAKE = auto()
    """Another row with a closing total's label, which is then a level like any other."""
    MULTILINE = auto()
    FAULT = auto()
    UNDECODABLE = auto()


@dataclass(frozen=True)
class Occurrences:
    """How often something occurs, and its first occurrence."""

    count: int
    file: str
    line: int
    value: str = ""

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}"

    def __add__(self, other: Occurrences) -> Occurrences:
        first = min(self, other, key=lambda seen: (seen.file, seen.line))
        return replace(first, count=self.count + other.count)


class Undecodable(GhostsparkError):
    """The file holds bytes outside its encoding."""


@dataclass
class Counts:
    lines: int = 0
    endings: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """For each file, its last row if that is labelled as a total. If not, it is empty."""
    seen: dict[RowKind | tuple[int, CellKind], Occurrences] = field(default_factory=dict)

    def add(self, what: RowKind | tuple[int, CellKind], seen: Occurrences) -> None:
        self.seen[what] = self.seen[what] + seen if what in self.seen else seen

    def add_cells(
        self, columns: list[pa.Array], file: str, lines: Sequence[int], na_values: tuple[str, ...] | None
    ) -> None:
        for j, cells in enumerate(columns):
            for kind, rows in sort_cells(cells, na_values):
                value = cells[int(rows[0])].as_py()[:60]
                value = value if kind is CellKind.PADDED else value.strip()
                self.add((j, kind), Occurrences(len(rows), file, lines[rows[0]], value))

    def absorb(self, other: Counts, lines_before: int = 0) -> None:
        for what, seen in other.seen.items():
            self.add(what, replace(seen, line=seen.line + lines_before))
        self.endings.update(other.endings)

    def raise_fault(self) -> None:
        if fault := self.seen.get(RowKind.FAULT):
            kind = Undecodable if RowKind.UNDECODABLE in self.seen else GhostsparkError
            raise kind(f"{fault.place}: {fault.value}")


class _Fault(Exception):
    pass


class RowReader:
    """Reads one run of lines: a whole file, or a part of it that starts at a line.

    A malformed line ends the run and goes into the counts, as only the caller knows where the run began.
    """

    def __init__(self, layout: CsvLayout, file: str, from_top: bool = True) -> None:
        self.layout, self.file, self.awaits_header = layout, file, from_top
        self.counts = Counts()
        self._characters = 0
        self._exhausted = False

    def batches(self, lines: Iterable[str]) -> Iterator[tuple[list[pa.Array], list[int]]]:
        """The cells of each column, and the line of each row. A further call goes on with the next row."""
        cells: list[str] = []
        numbers: list[int] = []
        for number, row in self._rows(lines):
            cells += row
            numbers.append(number)
            if len(cells) >= _BATCH_CELLS or self._characters >= _BATCH_CHARACTERS:
                yield self._columns(cells), numbers
                cells, numbers, self._characters = [], [], 0
        if numbers:
            yield self._columns(cells), numbers

    def take_in(self, counts: Counts, cells: list[pa.Array]) -> None:
        """The next lines, which were split elsewhere, and are all ordinary rows."""
        self.counts.absorb(counts, self.counts.lines)
        self.counts.lines += counts.lines
        self._note_last([column[-1].as_py() for column in cells])

    def _note_last(self, row: list[str]) -> None:
        self.counts.endings[self.file] = tuple(row) if total_label(row) else ()

    def _columns(self, cells: list[str]) -> list[pa.Array]:
        flat, width = pa.array(cells, pa.string()), len(self.layout.names)
        return [flat.take(np.arange(j, len(flat), width)) for j in range(width)]

    def _rows(self, lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        layout, counts, width = self.layout, self.counts, len(self.layout.names)
        csv.field_size_limit(max(csv.field_size_limit(), _CELL_CHARACTERS))
        # Strict, so that a stray quote stops the read instead of swallowing the rows below it.
        reader = csv.reader(
            self._checked(lines), delimiter=layout.delimiter, skipinitialspace=layout.padded, strict=True
        )
        header = list(layout.header)
        last, self._exhausted = None, False
        labels = set(filter(None, map(total_label, layout.totals)))
        number = layout.header_line if self.awaits_header else counts.lines + 1
        try:
            for row in reader:
                if self.awaits_header:
                    self._check_header(row)
                    self.awaits_header = False
                elif not (row and row[0].strip(BLANK)) and not "".join(row).strip(BLANK):
                    counts.add(RowKind.BLANK, Occurrences(1, self.file, number))
                elif row == header:
                    counts.add(RowKind.HEADER_AGAIN, Occurrences(1, self.file, number))
                elif layout.totals and tuple(row) in layout.totals:
                    counts.add(RowKind.CLOSING_TOTAL, Occurrences(1, self.file, number))
                else:
                    if labels and any(row[j : j + 1] == [label] for j, label in labels):
                        counts.add(RowKind.NAMESAKE, Occurrences(1, self.file, number))
                    if row[0] in LIKE_A_TOTAL:
                        counts.add(RowKind.TOTAL, Occurrences(1, self.file, number))
                    last = row
                    yield number, row if len(row) == width else self._trimmed(row)
                if counts.lines > number and row != header:
                    counts.add(RowKind.MULTILINE, Occurrences(1, self.file, number))
                number = counts.lines + 1
            if self.awaits_header and counts.lines:
                self._check_header([])
            if last:
                self._note_last(last)
        except _Fault as fault:
            counts.add(RowKind.FAULT, Occurrences(1, self.file, number, str(fault)))
        except UnicodeError:
            problem = f"the text from here on is not {layout.encoding.upper()}. Check --encoding."
            counts.add(RowKind.FAULT, Occurrences(1, self.file, number, problem))
        except csv.Error as error:
            if self._exhausted or counts.lines > number:
                counts.add(RowKind.MULTILINE, Occurrences(1, self.file, number))
            problem = f"a cell is malformed ({error}). A quoted cell must end at its closing quote, "
            counts.add(
                RowKind.FAULT,
                Occurrences(1, self.file, number, f'{problem}and "" stands for a quote. {_LAYOUT_FLAGS}'),
            )

    def _checked(self, lines: Iterable[str]) -> Iterator[str]:
        counts, encoding = self.counts, self.layout.encoding
        title_lines = self.layout.header_line - 1 if self.awaits_header else 0
        for line in lines:
            counts.lines += 1
            if counts.lines <= title_lines:
                continue
            if not line.isascii():
                line = without_mark(line, encoding)
                if problem := undecodable(line, encoding):
                    counts.add(RowKind.UNDECODABLE, Occurrences(1, self.file, counts.lines))
                    raise _Fault(problem)
            self._characters += len(line)
            yield line
        self._exhausted = True

    def _check_header(self, row: list[str]) -> None:
        if list(map(folded, row)) != list(map(folded, self.layout.header)):
            raise _Fault(
                f"the header is {quoted(row) or 'missing'}, but the first file's is "
                f"{quoted(self.layout.header)}. Give all files the same columns in the same order, "
                "or pick some with a glob in --data."
            )

    def _trimmed(self, row: list[str]) -> list[str]:
        width = len(self.layout.names)
        if width < len(row) <= self.layout.width and not "".join(row[width:]).strip():
            return row[:width]
        shown = self.layout.delimiter.join(row)
        raise _Fault(
            f"{shown[:60] + '...' * (len(shown) > 60)!r} has {counted(len(row), 'cell')}, "
            f"but the header on line {self.layout.header_line} has {width}. {_LAYOUT_FLAGS}"
        )


def without_totals(
    layout: CsvLayout, counts: Counts, count: Callable[[CsvLayout], Counts]
) -> tuple[CsvLayout, Counts]:
    """Leaves out the files' closing totals, if they have any. `count` reads the files again."""
    if not (totals := frozenset(filter(None, counts.endings.values()))):
        return layout, counts
    without = replace(layout, totals=totals)
    fewer = count(without)
    return (layout, count(layout)) if RowKind.NAMESAKE in fewer.seen else (without, fewer)
