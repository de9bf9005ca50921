"""The exception for bad input, and the phrases its messages share."""

from collections.abc import Iterable, Iterator
from difflib import get_close_matches


class GhostsparkError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class DamagedModel(GhostsparkError):
    """A saved model is cut short or corrupt. The message is a phrase that says what is wrong with it."""


def quoted(names: Iterable[object], limit: int = 12) -> str:
    """`'a', 'b' and 3 more`: a list that stays readable in a message."""
    items = [repr(str(name)) for name in names]
    rest = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(word: object, known: Iterable[str]) -> str:
    """` Did you mean 'x'?` when one of `known` is close to `word`; else nothing."""
    by_folded = {name.strip().casefold(): name for name in known}
    close = get_close_matches(str(word).strip().casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def first_line(error: BaseException) -> str:
    """Another library's error, without the stack trace or essay that may follow it."""
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0][:300]}" if lines else type(error).__name__


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error, then the one that led to it, and so on."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__
