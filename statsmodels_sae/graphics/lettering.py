"""Write the names of areas where there is room for them."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.exceptions import require
from statsmodels_sae.graphics.axes import GUIDE, literal
from statsmodels_sae.graphics.classes import is_dark

#: In points.
_FONT_SIZE = 7
_GAP = 4
#: A name on a map is broken into no more lines than this.
_MOST_LINES = 3


def _settle(ax: Any) -> None:
    """Lay the figure out, so that the sizes of texts can be compared with the data's."""
    ax.figure.canvas.figure.draw_without_rendering()


def _line_breaks(name: str) -> list[str]:
    """Return a name in one line, and then in more."""
    widths = [len(name) // count + 1 for count in range(1, _MOST_LINES + 1)]
    broken = (textwrap.fill(name, width, break_long_words=False) for width in widths)
    return list(dict.fromkeys(broken))


def _fit_inside(ax: Any, text: Any, name: str, outline: Any) -> bool:
    """Give a text the first of a name's forms that lies within a shape, if one does."""
    box = require("shapely.geometry", "geo").box
    for form in _line_breaks(name):
        text.set_text(literal(form))
        extent = text.get_window_extent().transformed(ax.transData.inverted())
        if outline.contains(box(*extent.extents)):
            return True
    return False


def name_shapes(ax: Any, names: Sequence[str], outlines: Sequence[Any], colours: Array) -> None:
    """Write each name in its shape, which has the given colour, if it fits there."""
    make_valid = require("shapely.validation", "geo").make_valid
    _settle(ax)
    for name, outline, colour in zip(names, outlines, colours, strict=True):
        if outline.is_empty:
            continue
        outline = make_valid(outline)
        centre = outline.centroid
        if not outline.contains(centre):
            centre = outline.representative_point()
        text = ax.text(
            centre.x,
            centre.y,
            "",
            ha="center",
            va="center",
            fontsize=_FONT_SIZE,
            color="white" if is_dark(colour) else "black",
            # The shape's own colour keeps any hatching out of the letters.
            bbox={"facecolor": colour, "edgecolor": "none", "pad": 1},
            in_layout=False,
        )
        if not _fit_inside(ax, text, name, outline):
            text.remove()


def _keep_apart(ax: Any, texts: Sequence[Any]) -> None:
    """Remove each text that would cover an earlier one."""
    _settle(ax)
    taken: list[Any] = []
    for text in texts:
        extent = text.get_window_extent()
        if extent.count_overlaps(taken):
            text.remove()
        else:
            taken.append(extent)


def name_points(ax: Any, names: Sequence[str], x: Array, y: Array) -> None:
    """Write names below their points, towards the middle, if they cover no earlier one."""
    middle = np.mean(ax.get_xlim())
    texts = [
        ax.annotate(
            name,
            point,
            (0, -_GAP),
            textcoords="offset points",
            ha="left" if point[0] < middle else "right",
            va="top",
            fontsize="small",
        )
        for name, point in zip(names, zip(x, y, strict=True), strict=True)
    ]
    _keep_apart(ax, texts)


def name_line_ends(ax: Any, names: Sequence[str], x: float, y: Array) -> None:
    """Write names beside the points `y` at `x`, the outermost first, if they cover no other."""
    present = np.flatnonzero(~np.isnan(y))
    if len(present) == 0:
        return
    outermost_first = present[np.argsort(-np.abs(y[present] - np.median(y[present])))]
    style = {"textcoords": "offset points", "va": "center", "fontsize": _FONT_SIZE, "color": GUIDE}
    texts = [ax.annotate(names[i], (x, y[i]), (_GAP, 0), **style) for i in outermost_first]
    _keep_apart(ax, texts)
