"""Names and numbers as people read them."""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

NO_VALUE = "–"
# Overrides and isolates of the writing direction would reorder the text around a name.
_DIRECTION_MARKS = {*range(0x202A, 0x202F), *range(0x2066, 0x206A)}


def readable(value: object, limit: int = 200) -> str:
    """`value` on one line of at most `limit` characters, with control characters spelt out."""
    text = "".join(map(_visible, str(value))) if str(value).strip() else repr(str(value))
    if len(text) <= limit:
        return text
    # Generated names often differ only at their end, so the cut is made in the middle.
    tail = (limit - 1) // 2
    return f"{text[: limit - 1 - tail]}…{text[-tail:]}"


def _visible(character: str) -> str:
    hidden = unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") or character in "\ufffe\uffff"
    return ascii(character)[1:-1] if hidden or ord(character) in _DIRECTION_MARKS else character


def labels(names: Iterable[object], limit: int = 26) -> list[str]:
    """Short names for an axis. Those that the cut makes alike are numbered."""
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
    is_wide = any(unicodedata.east_asian_width(character) in "WF" for character in name)
    return limit * 3 // 5 if is_wide else limit


def level(value: object) -> str:
    return "(missing)" if value is None else readable(value)


def number(value: Any) -> str:
    """Three significant digits, with an exponent only for the very small and the very large."""
    if pd.isna(value):
        return NO_VALUE
    size = abs(value)
    if size == 0 or math.isinf(size):
        text = "∞" if size else "0"
    elif size < 1e-4 or size >= 1e9:
        mantissa, exponent = f"{size:.2e}".split("e")
        text = f"{mantissa}e{int(exponent)}".replace("-", "−")
    else:
        text = f"{size:,.0f}" if size >= 99.95 else f"{size:#.3g}"
    return f"−{text}" if value < 0 else text


def tick(value: float) -> str:
    """A round number on an axis: no trailing zeros."""
    if 1000 <= abs(value) < 1e7:
        return f"{value:,.0f}".replace("-", "−")
    return f"{value:.4g}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e").replace("-", "−")


def percent(share: Any, digits: int = 0) -> str:
    """A share that is never rounded to none or to all."""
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
    """`a, b and c`, or `a, b and 7 more`."""
    shown = [*items[: limit - 1], f"{len(items) - limit + 1:,} more"] if len(items) > limit else list(items)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
