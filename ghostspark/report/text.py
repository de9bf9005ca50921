"""Formats names and numbers for the report's sentences, tables and figures.

Names come from the user's table, so they may be very long or hold control characters.
"""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

NO_VALUE = "–"
# Unicode's bidirectional controls, which would reorder the text around a name.
_DIRECTION_MARKS = {*range(0x202A, 0x202F), *range(0x2066, 0x206A)}


def readable(value: object, limit: int = 200) -> str:
    """Return `value` as one line of at most `limit` characters, with control characters escaped."""
    text = "".join(map(_visible, str(value))) if str(value).strip() else repr(str(value))
    if len(text) <= limit:
        return text
    # Generated names often differ only at their end, so the cut is made in the middle.
    tail = (limit - 1) // 2
    return f"{text[: limit - 1 - tail]}…{text[-tail:]}"


def _visible(character: str) -> str:
    """Return the character, or its escape sequence if it would not print or would disturb the layout."""
    hidden = unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") or character in "\ufffe\uffff"
    return ascii(character)[1:-1] if hidden or ord(character) in _DIRECTION_MARKS else character


def labels(names: Iterable[object], limit: int = 26) -> list[str]:
    """Return the names shortened for an axis. Those that become identical are numbered to tell them apart."""
    short = [
        readable(name, limit if str(name).isascii() else _wide_limit(str(name), limit)) for name in names
    ]
    uses, seen = Counter(short), Counter[str]()
    for position, name in enumerate(short):
        if uses[name] > 1:
            seen[name] += 1
            short[position] = f"{name} ({seen[name]})"
    return short


def _wide_limit(name: str, limit: int) -> int:
    """Return a lower limit on length if the name has wide East Asian characters, which take more room."""
    is_wide = any(unicodedata.east_asian_width(character) in "WF" for character in name)
    return limit * 3 // 5 if is_wide else limit


def level(value: object) -> str:
    """Format a level of a category, where None stands for a missing value."""
    return "(missing)" if value is None else readable(value)


def number(value: Any, digits: int = 3) -> str:
    """Format a number to at least `digits` significant digits, with an exponent only if tiny or huge."""
    if pd.isna(value):
        return NO_VALUE
    size = abs(value)
    if size == 0 or math.isinf(size):
        text = "∞" if size else "0"
    elif size < 1e-4 or size >= 1e9:
        mantissa, exponent = f"{size:.{digits - 1}e}".split("e")
        text = f"{mantissa}e{int(exponent)}".replace("-", "−")
    else:
        text = f"{size:,.0f}" if size >= 10 ** (digits - 1) - 0.05 else f"{size:#.{digits}g}"
    return f"−{text}" if value < 0 else text


def tick(value: float) -> str:
    """Format a round number for an axis, without trailing zeros."""
    if 1000 <= abs(value) < 1e7:
        return f"{value:,.0f}".replace("-", "−")
    return f"{value:.4g}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e").replace("-", "−")


def percent(share: Any, digits: int = 0) -> str:
    """Format a share as a percentage. One that would round to 0 or 100 shows as "<1 %" or ">99 %"."""
    if pd.isna(share):
        return NO_VALUE
    step = 10.0**-digits
    if 1e-12 < share * 100 < step / 2:
        return f"<{step:g}\u00a0%"
    if 1e-9 < 100 - share * 100 <= step / 2:
        return f">{100 - step:g}\u00a0%"
    return f"{share * 100:.{digits}f}\u00a0%"


def signed_percent(share: Any) -> str:
    return NO_VALUE if pd.isna(share) else f"{100 * share:+,.2f}\u00a0%".replace("-", "−")


def listed(items: Sequence[str], limit: int = 5) -> str:
    """Join items as "a, b and c", or as "a, b and 7 more" if there are over `limit`."""
    shown = [*items[: limit - 1], f"{len(items) - limit + 1:,} more"] if len(items) > limit else list(items)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
