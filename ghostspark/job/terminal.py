"""What the commands print. Results go to standard output, and everything else to standard error."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from ghostspark.system.progress import Advance
from ghostspark.system.redaction import redact

MOST_ROWS = 30
"""Of a table."""
_LOG_WIDTH = 240
_SECONDS_BETWEEN_LINES = 30


def say(message: str) -> None:
    _console().print(_plain(redact(message)), soft_wrap=True)


def tell(sentence: str) -> None:
    """Prose, which a terminal gets broken between words. `say` leaves a path or a command in one piece."""
    _console().print(_plain(redact(sentence)), soft_wrap=not sys.stdout.isatty())


def warn(sentence: str) -> None:
    line = Text.assemble(("Warning: ", "yellow"), _plain(redact(sentence), keep="\n"))
    _console(stderr=True).print(line, soft_wrap=not sys.stderr.isatty())


def remark(message: str, label: str = "", style: str = "") -> None:
    line = Text.assemble((f"{label}: ", style) if label else "", _plain(redact(message), keep="\n"))
    _console(stderr=True).print(line, soft_wrap=True)


@contextmanager
def show_step(label: str) -> Iterator[Advance]:
    """A bar on a terminal, and plain lines in a log."""
    console, started = _console(stderr=True), time.monotonic()
    with _bar(label, console) if console.is_interactive and sys.stderr.isatty() else _lines(label) as advance:
        yield advance
    remark(f"{label}: done in {time.monotonic() - started:.1f} s")


_open_bars: list[Progress] = []


@contextmanager
def _bar(label: str, console: Console) -> Iterator[Advance]:
    # A terminal has room for one live display, which a step within a step shares.
    is_outermost = not _open_bars
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    bars = Progress(*columns, console=console, transient=True) if is_outermost else _open_bars[0]
    task = bars.add_task(_plain(label).plain, total=None)
    _open_bars.append(bars)
    bars.start()
    try:
        yield (
            lambda done, total: (
                bars.update(task, completed=done, total=total) if task in bars.task_ids else None
            )
        )
    finally:
        _open_bars.pop()
        bars.stop() if is_outermost else bars.remove_task(task)


@contextmanager
def _lines(label: str) -> Iterator[Advance]:
    remark(f"{label}...")
    last = time.monotonic()

    def advance(done: int, total: int) -> None:
        nonlocal last
        if total and time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            remark(f"{label}: {done / total:.0%}")

    yield advance


def print_table(
    names: list[str],
    columns: dict[str, list[str]],
    total: int,
    rest_in: str | None,
    spare: Iterable[str] = (),
) -> None:
    """The `spare` columns give way in turn, rather than have a narrow terminal break the names."""
    console, columns = _console(), dict(columns)
    for heading in spare if sys.stdout.isatty() else ():
        widths = (max(map(len, [title, *cells])) + 3 for title, cells in columns.items())
        if max(map(len, names), default=0) + sum(widths) > console.width:
            columns.pop(heading, None)
    table = Table(box=box.SIMPLE_HEAD if sys.stdout.isatty() else box.ASCII2, pad_edge=False, show_edge=False)
    table.add_column("variable", overflow="fold", min_width=8)
    for heading in columns:
        table.add_column(heading, justify="right", no_wrap=True)
    for row in zip(names, *columns.values()):
        table.add_row(*(_plain(str(cell)) for cell in row))
    console.print(table)
    if total > len(names):
        say(f"and {total - len(names):,} more" + (f", in {rest_in}" if rest_in else ""))
    console.print()


def figures(values: Iterable[float], form: str = ".4g") -> list[str]:
    return [format(value, form) if value == value else "" for value in values]


def _plain(text: str, keep: str = "") -> Text:
    """Neither markup nor control characters: a column's name must not steer the terminal."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    shown = "".join(c if c.isprintable() or c in keep else repr(c)[1:-1] for c in text)
    return Text(shown.encode(encoding, errors="backslashreplace").decode(encoding))


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """A reader such as `head` has seen enough. The job still has outputs to write."""
        os.dup2(os.open(os.devnull, os.O_WRONLY), self.file.fileno())


def _console(stderr: bool = False) -> Console:
    if stderr and _open_bars:
        return _open_bars[0].console
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else _LOG_WIDTH
    return _Console(file=stream, width=width, highlight=False, force_jupyter=False)
