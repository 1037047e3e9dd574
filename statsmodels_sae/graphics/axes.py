"""The look that all plots share."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Collection, Hashable, Sequence
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

from statsmodels_sae.exceptions import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The colours of model estimates, of direct estimates and of reference lines.
MODEL = "#1f5f9e"
DIRECT = "#d9822b"
GUIDE = "#555555"
#: The colours of intervals, and of what is there only for comparison.
INTERVAL = "#a9c6e4"
BACKDROP = "#9a9a9a"
#: Up to this many areas are named on an axis; more labels would overlap.
NAMED = 40
#: The characters that fit side by side along the horizontal axis.
AXIS_CHARACTERS = 60
#: An axis from zero ends at this many times the largest figure.
HEADROOM = 1.05

#: A width and a height, in inches.
Size = tuple[float, float]
#: It fits the text width of a page.
FIGURE_SIZE = (6.4, 4.4)
#: More markers or lines than this are drawn as an image, which keeps a vector file small.
MOST_VECTORS = 5_000

#: In points. A marker shrinks with the fourth root of their number, between two legible limits.
_MARKER_SCALE = 14
_SMALLEST_MARKER = 1.8
_LARGEST_MARKER = 6.0
#: From this many on, markers cover each other, and so are drawn translucent.
_CROWDED = 300
_CROWDED_ALPHA = 0.6
#: The characters of one label, beyond which it would squeeze the plot.
_LONGEST_LABEL = 24
#: The characters in a line of a title, and of the vertical axis' label.
_TITLE_CHARACTERS = 60
_SIDE_CHARACTERS = 40
#: In inches: the room that one character of an upright label takes.
_CHARACTER_LENGTH = 0.06
#: In points: the gap below a title, and the height of a legend's row.
_TITLE_GAP = 8
_LEGEND_ROW = 14
_LEGEND_COLUMNS = 3


class MarkerStyle(TypedDict):
    """The keywords of `Axes.plot` for points without a line."""

    linestyle: str
    marker: str
    markersize: float
    markeredgewidth: float
    color: str
    alpha: float
    rasterized: bool


def new_figure(size: Size) -> Figure:
    """Return an empty figure that pyplot knows of."""
    return require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")


def prepare(
    ax: Axes | None, title: str, xlabel: str = "", ylabel: str = "", size: Size = FIGURE_SIZE
) -> Any:
    """Return labelled axes, in a new figure if none are given."""
    if ax is None:
        ax = new_figure(size).add_subplot()
    ax.set_title(wrapped(title))
    ax.set_xlabel(wrapped(xlabel))
    ax.set_ylabel(wrapped(ylabel, _SIDE_CHARACTERS))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text_or(default: str, given: Any, keyword: str = "title") -> str:
    """Return the text that a user gave for a keyword, or else the default."""
    if not isinstance(given, str | None):
        raise ValueError(f"{keyword} must be text, not {type(given).__name__}.")
    return default if given is None else given


def legend_above(ax: Axes, handles: Sequence[Any]) -> None:
    """Put a legend between the title and the axes, where it covers no data."""
    legend = ax.legend(
        handles,
        [handle.get_label() for handle in handles],
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=_LEGEND_COLUMNS,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1.2,
    )
    for sample in legend.get_lines():
        sample.set(markersize=_LARGEST_MARKER, alpha=1.0)
    n_rows = math.ceil(len(handles) / _LEGEND_COLUMNS)
    ax.set_title(ax.get_title(), pad=_TITLE_GAP + _LEGEND_ROW * n_rows)


def say(ax: Axes, text: str) -> None:
    """Write in the middle of axes why they have nothing more to show."""
    ax.text(0.5, 0.5, wrapped(text), ha="center", va="center", transform=ax.transAxes, color=GUIDE)


def dots(n: int, color: str = MODEL) -> MarkerStyle:
    """Return a marker style that suits the number of points."""
    size = np.clip(_MARKER_SCALE / n**0.25, _SMALLEST_MARKER, _LARGEST_MARKER)
    return MarkerStyle(
        linestyle="none",
        marker="o",
        markersize=float(size),
        markeredgewidth=0,
        color=color,
        alpha=1.0 if n < _CROWDED else _CROWDED_ALPHA,
        rasterized=n > MOST_VECTORS,
    )


def literal(text: str) -> str:
    """Return text that matplotlib does not read as mathematics."""
    text = text.encode(errors="replace").decode()  # matplotlib fails on half a surrogate pair
    return text.replace("$", r"\$")


def wrapped(text: str, width: int = _TITLE_CHARACTERS) -> str:
    """Return `literal` text in lines of at most so many characters."""
    return literal("\n".join(textwrap.fill(line, width) for line in text.splitlines()))


def spelled(label: Hashable) -> str:
    """Return a label in full; a date goes without a time of midnight."""
    if isinstance(label, tuple):
        return ", ".join(map(spelled, label))
    return str(label).removesuffix(" 00:00:00")


def as_text(label: Hashable) -> str:
    """Return a label as short, `literal` text."""
    text = spelled(label)
    if len(text) > _LONGEST_LABEL:
        # Long names often differ only at one end, so the middle goes.
        half = _LONGEST_LABEL // 2
        text = f"{text[:half]}…{text[1 - half :]}"
    return literal(text)


def _stand_upright(texts: Sequence[str]) -> bool:
    return max(map(len, texts), default=0) * len(texts) > AXIS_CHARACTERS


def size_with_names(labels: Collection[Hashable]) -> Size:
    """Return the size of a figure that has room for `name_areas`."""
    if len(labels) > NAMED:
        return FIGURE_SIZE
    texts = [as_text(label) for label in labels]
    if not _stand_upright(texts):
        return FIGURE_SIZE
    width, height = FIGURE_SIZE
    return width, height + _CHARACTER_LENGTH * max(map(len, texts))


def name_areas(ax: Axes, labels: Collection[Hashable]) -> None:
    """Write the areas' labels along the horizontal axis, if they are few."""
    if len(labels) > NAMED:
        ax.xaxis.set_major_formatter("{x:,.0f}")
        return
    texts = [as_text(label) for label in labels]
    rotation = 90 if _stand_upright(texts) else 0
    ax.set_xticks(np.arange(1, len(texts) + 1), texts, rotation=rotation, fontsize="small")
