"""The look that all plots share."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from statsmodels_sae.exceptions import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The colours of model estimates, of direct estimates and of reference lines.
MODEL = "#1f5f9e"
DIRECT = "#d9822b"
GUIDE = "#555555"
#: Up to this many areas are named on an axis; more labels would overlap.
NAMED = 40

#: In inches, to fit the text width of a page.
_FIGURE_SIZE = (6.4, 4.4)
#: In points. A marker shrinks with the fourth root of their number, between two legible limits.
_MARKER_SCALE = 14
_SMALLEST_MARKER = 1.8
_LARGEST_MARKER = 6.0
#: From this many on, markers cover each other, and so are drawn translucent.
_CROWDED = 300
_CROWDED_ALPHA = 0.6
#: More markers than this are drawn as an image, which keeps a vector file small.
_MOST_VECTOR_MARKERS = 5_000
#: The characters of one label, beyond which it would squeeze the plot.
_LONGEST_LABEL = 24
#: The characters that fit side by side along the horizontal axis.
_AXIS_CHARACTERS = 60


class MarkerStyle(TypedDict):
    """The keywords of `Axes.plot` for points without a line."""

    linestyle: str
    marker: str
    markersize: float
    markeredgewidth: float
    color: str
    alpha: float
    rasterized: bool


def prepare(ax: Axes | None, title: str, xlabel: str = "", ylabel: str = "") -> Axes:
    """Return labelled axes, in a new figure if none are given."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=_FIGURE_SIZE, layout="constrained")
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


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
        rasterized=n > _MOST_VECTOR_MARKERS,
    )


def as_text(label: Hashable) -> str:
    """Return a label as text that matplotlib does not read as mathematics."""
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    text = text.encode(errors="replace").decode()  # matplotlib fails on half a surrogate pair
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    return text.replace("$", r"\$")


def name_areas(ax: Axes, labels: Collection[Hashable]) -> None:
    """Write the areas' labels along the horizontal axis, if they are few."""
    if len(labels) > NAMED:
        return
    texts = [as_text(label) for label in labels]
    width = max(map(len, texts)) * len(texts)
    rotation = 0 if width <= _AXIS_CHARACTERS else 90
    ax.set_xticks(np.arange(1, len(texts) + 1), texts, rotation=rotation, fontsize="small")
