"""Finds the delimiter and the header from the first lines of a file."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from ghostspark.errors import GhostsparkError
from ghostspark.sources.csv.cells import ALWAYS_MISSING
from ghostspark.sources.csv.decoding import without_mark
from ghostspark.sources.names import check_width, folded
from ghostspark.sources.source import Source

# The comma loses a tie, because it also turns up in numbers and prose.
_DELIMITERS = ("\t", ";", "|", ",")
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\n?', re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
_PIECE_OF_NUMBER = re.compile(r"^-?\d+($|[;|\t])")
_QUOTED = re.compile(r'"[^"]*("|$)')
_SAMPLE_LINES = 200


class _Record(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell.strip() for cell in self.cells if cell.strip()]


@dataclass(frozen=True)
class CsvLayout:
    encoding: str
    delimiter: str
    padded: bool
    """Whether spaces follow the delimiter."""
    header_line: int
    header: tuple[str, ...]
    names: tuple[str, ...]
    """One for each column; empty where the header gives none."""
    width: int
    """The cells in a row. More than the names when rows end with a delimiter."""
    title: str | None
    """The first text above the header, unless the user said where the header is."""
    totals: frozenset[tuple[str, ...]] = frozenset()
    """The closing rows to leave out."""


def sample_size(source: Source) -> int:
    return (source.header_row or 0) + _SAMPLE_LINES


def find_layout(
    lines: Iterable[str], file: str, encoding: str, source: Source, wanted: Sequence[str]
) -> CsvLayout:
    try:
        head = list(_narrow(islice(lines, sample_size(source)), file, source, wanted))
    except UnicodeError:
        raise GhostsparkError(f"{file} is not valid {encoding.upper()}. Check --encoding.") from None
    delimiter = _given_delimiter(source.delimiter)
    if head:
        head[0] = without_mark(head[0], encoding)
        if hint := _EXCEL_HINT.fullmatch(head[0]):
            delimiter, head[0] = delimiter or hint[1], "\n"
    start = source.header_row or 1
    keys = set(map(folded, wanted))
    # A stray quote swallows the lines below it, but only under the right delimiter, which would then lose.
    readings = (head, ["\n" if line.count('"') % 2 else line for line in head])
    delimiter = delimiter or max(
        _DELIMITERS, key=lambda mark: max(_fit(_records(lines, start, mark), keys) for lines in readings)
    )
    records = _records(head, start, delimiter)
    if not records or (source.header_row and records[0].line != start):
        raise GhostsparkError(
            f"{file} has no header on line {start}. Give the line that names the columns with --header-row."
            if source.header_row
            else f"{file} is empty. Give --data a file with a header and rows."
        )
    at = 0 if source.header_row else _header_index(records, keys)
    header, rows = records[at], records[at + 1 :]
    if not source.header_row and len(keys.intersection(map(folded, header.cells))) < 2:
        _check_is_header(header, file)
    names = _names(header, rows, quoted=head[header.line - 1].startswith('"'))
    return CsvLayout(
        encoding,
        delimiter,
        _is_padded(head, delimiter),
        header.line,
        tuple(header.cells),
        tuple(names),
        width=max(len(names), len(rows[0].cells) if rows else 0),
        title=" ".join(records[0].filled)[:60] if at else None,
    )


def _narrow(lines: Iterable[str], file: str, source: Source, wanted: Sequence[str]) -> Iterator[str]:
    """Refuses a file that is far too wide by its first lines, before the others are read."""
    marks, before = [_given_delimiter(source.delimiter) or ""] if source.delimiter else _DELIMITERS, None
    for line in lines:
        counts = [_QUOTED.sub("", line).count(mark) + 1 for mark in marks]
        # A long cell may hold many delimiters, but not in the first line, nor as many as in the line before.
        check_width(
            max(now if now == then else 0 for now, then in zip(counts, before or counts)), file, wanted
        )
        before = counts
        yield line


def _given_delimiter(given: str | None) -> str | None:
    if given is None:
        return None
    delimiter = _SPELLED.get(given.lower(), given)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise GhostsparkError(f"--delimiter {given!r} cannot separate cells. Give one character, or 'tab'.")
    return delimiter


def _is_padded(head: list[str], delimiter: str) -> bool:
    mark = re.escape(delimiter)
    opening_quote = f'{mark} +"[^"{mark}\n]'
    return delimiter == " " or any(re.search(opening_quote, line) for line in head)


def _records(head: list[str], start: int, delimiter: str) -> list[_Record]:
    def parse() -> Iterator[_Record]:
        reader = csv.reader(
            head[start - 1 :], delimiter=delimiter, skipinitialspace=_is_padded(head, delimiter)
        )
        line = start
        # The full read reports a malformed line, with its number.
        with suppress(csv.Error):
            for cells in reader:
                yield _Record(line, cells)
                line = start + reader.line_num

    return [record for record in parse() if record.filled]


def _usual_width(records: list[_Record]) -> tuple[int, int]:
    """The commonest number of cells above one, and how many records have it."""
    widths = Counter(len(record.cells) for record in records if len(record.cells) > 1)
    return max(widths.items(), key=lambda item: item[::-1], default=(1, 0))


def _fit(records: list[_Record], keys: set[str]) -> tuple[int, int]:
    """How well a delimiter explains the lines: by the wanted names it finds, then by even rows."""
    if not records:
        return 0, 0
    at = _header_index(records, keys)
    header = records[at]
    _, even_rows = _usual_width(records[at:])
    # Decimal commas also give even rows, but the first of those rows then reads as pieces of numbers.
    is_named = len(header.cells) > 1 and not any(_PIECE_OF_NUMBER.search(cell) for cell in header.filled)
    return len(keys.intersection(map(folded, header.cells))), even_rows + 2 * is_named


def _header_index(records: list[_Record], keys: set[str]) -> int:
    width, count = _usual_width(records)
    if 2 * count < len(records) and len(records[-1].cells) == 1:
        return 0
    fullest = max(len(record.filled) for record in records)
    wide = [i for i, record in enumerate(records) if len(record.cells) >= width - 1]
    named = {i: len(keys.intersection(map(folded, records[i].cells))) for i in wide}
    # One match proves nothing: a cell "Y" looks like a column named y.
    if max(named.values()) >= max(2, len(keys) // 2):
        return max(named, key=named.__getitem__)
    for i in wide:
        record, following = records[i], records[i + 1 : i + 2]
        gives_way = following and len(following[0].filled) > len(record.filled) and _all_words(following[0])
        indexed = not record.cells[0].strip() and record.cells[-1].strip()
        if indexed or (2 * len(record.filled) > min(fullest, width) and not gives_way):
            return i
    return 0


def _all_words(record: _Record) -> bool:
    return not any(_NUMBER.fullmatch(cell) or cell in ALWAYS_MISSING for cell in record.filled)


def _check_is_header(header: _Record, file: str) -> None:
    """A row of data must not pass for the header. Only runs of positions or years are usual as names."""
    numbers = [cell for cell in header.filled if _NUMBER.fullmatch(cell)]
    first = int(numbers[0]) if numbers and re.fullmatch(r"(19|20)\d\d", numbers[0]) else 0
    is_run = len(numbers) > 1 and numbers == [str(first + step) for step in range(len(numbers))]
    if numbers and not is_run:
        raise GhostsparkError(
            f"{file}, line {header.line}: found the number {numbers[0]!r} where column names were expected. "
            "Add a header, give its line with --header-row, or name the separator with --delimiter."
        )


def _names(header: _Record, rows: list[_Record], quoted: bool) -> list[str]:
    names = list(header.cells)
    if rows and all(len(row.cells) == len(names) + 1 for row in rows) and any(row.cells[-1] for row in rows):
        # R's write.table gives the row names no place in the header.
        labels = [row.cells[0] for row in rows]
        counted = len(rows) > 2 and labels == [str(number + 1) for number in range(len(rows))]
        if counted or (quoted and len(set(labels)) == len(rows)):
            return ["", *names]
    # The header alone may end with a delimiter.
    while rows and len(names) > len(rows[0].cells) and not names[-1].strip():
        names.pop()
    return names
