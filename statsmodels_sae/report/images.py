"""Figures as images within a page. A map's image lies under outlines that a reader can point at."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.exceptions import require
from statsmodels_sae.graphics.axes import FIGURE_SIZE, Size

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.path import Path

_DOTS_PER_INCH = 120


class Image(NamedTuple):
    """A PNG file, and what it shows in words.

    Attributes
    ----------
    whole : bool
        Whether it takes the page's whole width.
    outlines : str
        The markup of a map's areas.
    """

    png: bytes
    description: str
    whole: bool = False
    outlines: str = ""


def blank_figure(size: Size) -> Figure:
    """Return a figure that pyplot knows nothing of, so that no window or notebook shows it."""
    figures = require("matplotlib.figure", "plot")
    return figures.Figure(figsize=size, dpi=_DOTS_PER_INCH, layout="constrained")


def as_png(figure: Figure) -> bytes:
    """Return a figure as a file, which does not name matplotlib's version."""
    file = io.BytesIO()
    # A user's own style must not crop it, or the outlines would not fit.
    with require("matplotlib", "plot").rc_context({"savefig.bbox": "standard"}):
        figure.savefig(file, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    return file.getvalue()


def _ring_markup(corners: Array) -> str:
    """Write a closed line by its steps between whole pixels."""
    pixels = np.rint(corners).astype(int)
    steps = np.diff(pixels, axis=0)
    steps = steps[steps.any(axis=1)]
    if len(steps) == 0:
        return ""
    return f"M{pixels[0, 0]} {pixels[0, 1]}l{' '.join(map(str, steps.ravel().tolist()))}z"


def _outlines_markup(ax: Any, areas: Sequence[tuple[Path, str]]) -> str:
    """Return the areas of a finished map, each with its text, in the pixels of its image."""
    width, height = ax.figure.bbox.size
    paths = []
    for path, text in areas:
        x, y = ax.transData.transform(path.vertices).T
        starts = np.flatnonzero(path.codes == path.MOVETO)
        rings = np.split(np.column_stack([x, height - y]), starts[1:]) if len(starts) else []
        if outline := "".join(map(_ring_markup, rings)):
            paths.append(f'<path d="{outline}"><title>{escape(text)}</title></path>')
    return f'<svg viewBox="0 0 {width:.0f} {height:.0f}" aria-hidden="true">{"".join(paths)}</svg>'


def image_of(
    plot: Callable[..., object], size: Size = FIGURE_SIZE, areas: Sequence[tuple[Path, str]] = ()
) -> Image:
    """Call a function that draws on the axes `ax`; its title describes the image.

    For a map, `areas` has each one's shape and what to say of it.
    """
    figure = blank_figure(size)
    ax = figure.add_subplot()
    plot(ax=ax)
    title = ax.get_title().replace(r"\$", "$").replace("\n", " ")
    png = as_png(figure)  # which settles the layout
    return Image(png, title, outlines=_outlines_markup(ax, areas) if areas else "")


def _markup(image: Image) -> str:
    data = base64.b64encode(image.png).decode()
    picture = f'<img alt="{escape(image.description)}" src="data:image/png;base64,{data}">'
    if image.outlines:
        hint = "Point at an area for its estimate, with the range in brackets."
        caption = f'<figcaption aria-live="polite">{hint}</figcaption>'
        return f'<figure class="map"><div>{picture}{image.outlines}</div>{caption}</figure>'
    return (
        f'<figure class="whole">{picture}</figure>'
        if image.whole
        else f"<figure>{picture}</figure>"
    )


def gallery(images: Iterable[Image]) -> str:
    """Return the markup of some images side by side; nothing if there are none."""
    markup = "".join(map(_markup, images))
    return f'<div class="plots">{markup}</div>' if markup else ""
