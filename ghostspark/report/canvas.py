"""The colours, fonts, sizes and axis helpers that all figures share.

Figures are made without pyplot, and inside `house_style`, so they neither depend on nor change the user's
matplotlib settings. Sizes are in inches.
"""

import io
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import font_manager, style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from ghostspark.report.text import labels, tick

WIDTH = 8.0
PHONE_WIDTH = 4.2
ROW_HEIGHT = 0.235
_LEGEND_LINE_HEIGHT = 0.2
# A figure gives at most this many variables a bar of their own. More would make it taller than a screen.
MAX_NAMED_ROWS = 30
# An axis with more names than this labels only some of them, so that the labels do not overlap.
MAX_AXIS_LABELS = MAX_NAMED_ROWS + 10
# Column labels that need more characters than this in all are slanted, so that they do not collide.
_MAX_UPRIGHT_CHARACTERS = 60
# Ticks on a square-root axis are at least this share of its length apart, which leaves about five.
_MIN_TICK_SPACING = 0.19

# Blue and orange stay distinct under every common colour blindness. Series also differ in marker shape.
INK, MUTED, RULE = "#1c2530", "#5b6673", "#e3e7ec"
BLUE, PALE_BLUE, ORANGE = "#2b6a9f", "#a5c4de", "#c75b12"
SERIES = ((BLUE, "o"), (ORANGE, "D"), ("#009e73", "s"), (INK, "x"))
DIVERGING = LinearSegmentedColormap.from_list(
    "signed", ["#8f3c05", "#eda566", "white", "#7eadd3", "#123f68"], 255
)
SEQUENTIAL = LinearSegmentedColormap.from_list("amount", ["#f7fafc", "#7eadd3", "#123f68"])

_BASE_FONT = "DejaVu Sans"
_STYLE = {
    "font.size": 9,
    "text.color": INK,
    "text.parse_math": False,  # A `$` in a column's name is not TeX.
    "axes.edgecolor": "#aab3bd",
    "axes.labelcolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titlepad": 9,
    "grid.color": RULE,
    "xtick.color": "#aab3bd",
    "ytick.color": "#aab3bd",
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
}
# matplotlib's settings belong to the process, so two threads must not swap them at once.
_SETTINGS_LOCK = threading.RLock()


class Canvas(Figure):
    """A figure that a notebook shows without pyplot, and that does not warn once per missing glyph."""

    def draw(self, renderer: RendererBase) -> None:
        with _quiet_glyphs():
            super().draw(renderer)

    def get_tightbbox(self, *args: Any, **kwargs: Any) -> Any:
        with _quiet_glyphs():
            return super().get_tightbbox(*args, **kwargs)

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        """Return the PNG that a notebook shows, at twice the resolution so that it is sharp."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=2 * self.dpi)
        return image.getvalue(), {"width": round(self.get_figwidth() * self.dpi)}


def canvas(height: float, width: float = WIDTH) -> Canvas:
    return Canvas(figsize=(width, height), dpi=100, layout="constrained")


def add_legend(figure: Figure) -> None:
    """Put a legend of three entries below the figure. A narrow figure grows, to hold them in a column."""
    if is_narrow := figure.get_figwidth() < WIDTH:
        figure.set_figheight(figure.get_figheight() + 2 * _LEGEND_LINE_HEIGHT)
    figure.legend(loc="outside lower right", ncols=1 if is_narrow else 3)


def rows_height(rows: int, margins: float = 1.0) -> float:
    """Return the height of a figure with this many labelled rows, plus `margins` for its title and axis."""
    return margins + ROW_HEIGHT * max(rows, 3)


def text_width(text: str) -> float:
    """Return the width of `text` in inches, in the current font."""
    return text_to_path.get_text_width_height_descent(text, font_manager.FontProperties(), False)[0] / 72


@contextmanager
def house_style(names: Iterable[object] = (), settings: dict[str, str] | None = None) -> Iterator[None]:
    """Apply ghostspark's matplotlib settings inside the block, with fonts that can display `names`."""
    non_ascii = frozenset(character for name in names for character in str(name) if character > "~")
    ours = {**_STYLE, "font.family": _font_families(non_ascii), **(settings or {})}
    with _SETTINGS_LOCK, style.context(["default", ours]), _quiet_glyphs():
        yield


@contextmanager
def _quiet_glyphs() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not support")
        yield


@lru_cache(maxsize=32)
def _font_families(characters: frozenset[str]) -> list[str]:
    """Return the base font, followed by installed fonts that cover the `characters` that it lacks."""
    families, uncovered = [_BASE_FONT], {ord(character) for character in characters}
    regular = [
        font for font in font_manager.fontManager.ttflist if (font.style, font.weight) == ("normal", 400)
    ]
    for font in sorted(
        regular, key=lambda font: (font.name != _BASE_FONT, "Sans" not in font.name, font.name)
    ):
        if uncovered and not font.name.replace(" ", "").lstrip(".").startswith("LastResort"):
            with suppress(OSError, RuntimeError):  # The font cache may list a file that has gone.
                face = FT2Font(font.fname)
                if face.scalable and (covered := {code for code in uncovered if face.get_char_index(code)}):
                    families.append(font.name)
                    uncovered -= covered
    return list(dict.fromkeys(families))


def create_ticks(figure: Figure) -> None:
    """Create the figure's ticks now, or matplotlib might make them after `house_style` has ended."""
    for axes in figure.axes:
        axes.xaxis.get_major_ticks()
        axes.yaxis.get_major_ticks()


def name_rows(axes: Axes, names: Sequence[object] | pd.Index, max_labels: int = MAX_AXIS_LABELS) -> None:
    """Label the y axis with `names`, the first on top. Over `max_labels`, only evenly spaced ones show."""
    shown = _label_positions(len(names), max_labels)
    axes.set_yticks(shown, labels(names[row] for row in shown))
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0 if len(shown) == len(names) else 3)


def name_columns(axes: Axes, names: Sequence[object] | pd.Index, max_labels: int = MAX_AXIS_LABELS) -> None:
    """Label the x axis with `names`. Over `max_labels`, only evenly spaced ones show."""
    shown = _label_positions(len(names), max_labels)
    texts = labels((names[column] for column in shown), 20)
    crowded = len(texts) * (max(map(len, texts)) + 1) > _MAX_UPRIGHT_CHARACTERS
    slant: dict[str, Any] = {"rotation": 50, "ha": "right", "va": "center", "rotation_mode": "anchor"}
    axes.set_xticks(shown, texts, **(slant if crowded else {}))
    axes.tick_params(axis="x", length=0 if len(shown) == len(names) else 3, pad=6)


def _label_positions(count: int, max_labels: int) -> range:
    """Return the positions to label: all `count`, or if that is over `max_labels`, those at a round step."""
    steps = (step * 10**power for power in range(5) for step in (1, 2, 5))
    return range(
        0, count, 1 if count <= max_labels else next(step for step in steps if count / step <= max_labels / 2)
    )


def value_axis(axis: Axis, label: str) -> None:
    """Give a linear axis round ticks, a grid and a label."""
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    _finish_axis(axis, label)


def sqrt_axis(axes: Axes, which: str, label: str, largest: float) -> None:
    """Put the axis `which` ("x" or "y") on a square-root scale, from 0 to just beyond `largest`.

    That scale keeps small values apart and, unlike a logarithm, can show 0.
    """
    largest = largest or 1.0
    getattr(axes, f"set_{which}scale")("function", functions=(signed_sqrt, signed_square))
    getattr(axes, f"set_{which}lim")(-0.0006 * largest, 1.1 * largest)
    axis = getattr(axes, f"{which}axis")
    axis.set_ticks([0, *sqrt_ticks(1.1 * largest)])
    _finish_axis(axis, f"{label} (square-root scale)")


def sqrt_ticks(largest: float) -> list[float]:
    """Return round values up to `largest` that lie well apart on the square-root scale."""
    decade = 10 ** np.floor(np.log10(largest))
    ticks: list[float] = []
    for value in decade * np.array([8, 6, 5, 4, 3, 2, 1, 0.5, 0.2, 0.1, 0.05]):
        spacing = min(np.sqrt(ticks[-1]) - np.sqrt(value), np.sqrt(value)) if ticks else np.inf
        if value <= largest and spacing >= _MIN_TICK_SPACING * np.sqrt(largest):
            ticks.append(float(value))
    return ticks[::-1]


def _finish_axis(axis: Axis, label: str) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: tick(value)))
    axis.set_minor_locator(NullLocator())
    axis.set_label_text(label)
    axis.grid(True)


def signed_sqrt(values: np.ndarray | float) -> np.ndarray:
    return np.sign(values) * np.sqrt(np.abs(values))


def signed_square(values: np.ndarray) -> np.ndarray:
    return np.sign(values) * np.square(values)


def add_colour_bar(axes: Axes, image: ScalarMappable, label: str, ticks: dict[float, str]) -> None:
    """Add a colour bar to the right of `axes`. `ticks` maps positions on the bar to their labels."""
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.025, 0, 0.022, 1)), label=label)
    bar.set_ticks(list(ticks), labels=list(ticks.values()))
    bar.ax.spines[:].set_visible(False)
