"""The look of every figure, kept apart from pyplot and from the user's own settings."""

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
ROW_HEIGHT = 0.235
NAMED_ROWS = 30
"""The most variables that a figure names one by one."""

# Blue against orange holds under every common colour blindness; series also differ in shape.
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
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=2 * self.dpi)
        return image.getvalue(), {"width": round(self.get_figwidth() * self.dpi)}


def canvas(height: float, width: float = WIDTH) -> Canvas:
    return Canvas(figsize=(width, height), dpi=100, layout="constrained")


def rows_height(rows: int, margins: float = 1.0) -> float:
    return margins + ROW_HEIGHT * max(rows, 3)


def text_width(text: str) -> float:
    """In inches, in the font that is in force."""
    return text_to_path.get_text_width_height_descent(text, font_manager.FontProperties(), False)[0] / 72


@contextmanager
def house_style(names: Iterable[object] = (), settings: dict[str, str] | None = None) -> Iterator[None]:
    """Our settings for the length of a block, with fonts that can write `names`."""
    unusual = frozenset(character for name in names for character in str(name) if character > "~")
    ours = {**_STYLE, "font.family": _font_families(unusual), **(settings or {})}
    with _SETTINGS_LOCK, style.context(["default", ours]), _quiet_glyphs():
        yield


@contextmanager
def _quiet_glyphs() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not support")
        yield


@lru_cache(maxsize=32)
def _font_families(characters: frozenset[str]) -> list[str]:
    """The base font, then installed fonts for the characters that it lacks."""
    families, wanted = [_BASE_FONT], {ord(character) for character in characters}
    regular = [
        font for font in font_manager.fontManager.ttflist if (font.style, font.weight) == ("normal", 400)
    ]
    for font in sorted(
        regular, key=lambda font: (font.name != _BASE_FONT, "Sans" not in font.name, font.name)
    ):
        if wanted and not font.name.replace(" ", "").lstrip(".").startswith("LastResort"):
            with suppress(OSError, RuntimeError):  # The font cache may list a file that has gone.
                face = FT2Font(font.fname)
                if face.scalable and (found := {code for code in wanted if face.get_char_index(code)}):
                    families.append(font.name)
                    wanted -= found
    return list(dict.fromkeys(families))


def fix_ticks(figure: Figure) -> None:
    """Ticks are made on first use, and must be made while our style is in force."""
    for axes in figure.axes:
        axes.xaxis.get_major_ticks()
        axes.yaxis.get_major_ticks()


def name_rows(axes: Axes, names: Sequence[object] | pd.Index, most: int = NAMED_ROWS + 10) -> None:
    """Names down the left side, the first on top; evenly chosen ones when there are over `most`."""
    shown = _spaced(len(names), most)
    axes.set_yticks(shown, labels(names[row] for row in shown))
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0 if len(shown) == len(names) else 3)


def name_columns(axes: Axes, names: Sequence[object] | pd.Index, most: int = NAMED_ROWS + 10) -> None:
    shown = _spaced(len(names), most)
    texts = labels((names[column] for column in shown), 20)
    crowded = len(texts) * (max(map(len, texts)) + 1) > 60
    slant: dict[str, Any] = {"rotation": 50, "ha": "right", "va": "center", "rotation_mode": "anchor"}
    axes.set_xticks(shown, texts, **(slant if crowded else {}))
    axes.tick_params(axis="x", length=0 if len(shown) == len(names) else 3, pad=6)


def _spaced(count: int, most: int) -> range:
    steps = (step * 10**power for power in range(5) for step in (1, 2, 5))
    return range(0, count, 1 if count <= most else next(step for step in steps if count / step <= most / 2))


def value_axis(axis: Axis, label: str) -> None:
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    _finish_axis(axis, label)


def root_axis(axes: Axes, which: str, label: str, largest: float) -> None:
    """An axis on the square-root scale: it keeps small values apart and, unlike a logarithm, shows 0."""
    largest = largest or 1.0
    getattr(axes, f"set_{which}scale")("function", functions=(signed_root, signed_square))
    getattr(axes, f"set_{which}lim")(-0.0006 * largest, 1.1 * largest)
    axis = getattr(axes, f"{which}axis")
    axis.set_ticks([0, *root_ticks(1.1 * largest)])
    _finish_axis(axis, f"{label} (square-root scale)")


def root_ticks(largest: float) -> list[float]:
    """Round values up to `largest` that lie well apart on the square-root scale."""
    decade = 10 ** np.floor(np.log10(largest))
    ticks: list[float] = []
    for value in decade * np.array([8, 6, 5, 4, 3, 2, 1, 0.5, 0.2, 0.1, 0.05]):
        room = min(np.sqrt(ticks[-1]) - np.sqrt(value), np.sqrt(value)) if ticks else np.inf
        if value <= largest and room >= 0.19 * np.sqrt(largest):
            ticks.append(float(value))
    return ticks[::-1]


def _finish_axis(axis: Axis, label: str) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: tick(value)))
    axis.set_minor_locator(NullLocator())
    axis.set_label_text(label)
    axis.grid(True)


def signed_root(values: np.ndarray | float) -> np.ndarray:
    return np.sign(values) * np.sqrt(np.abs(values))


def signed_square(values: np.ndarray) -> np.ndarray:
    return np.sign(values) * np.square(values)


def colour_key(axes: Axes, image: ScalarMappable, label: str, ticks: dict[float, str]) -> None:
    key = axes.figure.colorbar(image, cax=axes.inset_axes((1.025, 0, 0.022, 1)), label=label)
    key.set_ticks(list(ticks), labels=list(ticks.values()))
    key.ax.spines[:].set_visible(False)
