"""Marks the user's names in a sentence, so that plain text can quote them and HTML can isolate them."""

from __future__ import annotations

from collections.abc import Iterable

from markupsafe import Markup, escape

from ghostspark.report.text import listed, readable

# `readable` escapes these control characters, so no name can hold one.
_OPEN, _CLOSE = "\x02", "\x03"


def marked(name: object) -> str:
    """Return a name that is safe to print, between the marker characters."""
    return f"{_OPEN}{readable(name, 60)}{_CLOSE}"


def marked_names(names: Iterable[object], limit: int = 5) -> str:
    """Return "a, b and c" with each name marked, cut to `limit` items."""
    return listed([marked(name) for name in names], limit)


def as_text(sentences: Iterable[str]) -> list[str]:
    """Return the sentences as plain text, with the marked names in quotes and ASCII punctuation."""
    plain = str.maketrans({_OPEN: "'", _CLOSE: "'", "\u00a0": " ", "−": "-", "…": "..."})
    return [sentence.translate(plain) for sentence in sentences]


def as_html(sentences: Iterable[str]) -> list[Markup]:
    """Escape the sentences for HTML. Marked names go in <bdi>, so right-to-left ones cannot reorder text."""
    return [
        escape(sentence).replace(_OPEN, Markup("<bdi>")).replace(_CLOSE, Markup("</bdi>"))
        for sentence in sentences
    ]
