"""Turn a plot into an image that a page holds in itself."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterable
from html import escape
from typing import TYPE_CHECKING, NamedTuple

from statsmodels_sae.exceptions import require
from statsmodels_sae.graphics.axes import FIGURE_SIZE, Size

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 120


class Image(NamedTuple):
    """A PNG file, what it shows in words, and whether it takes the page's whole width."""

    png: bytes
    description: str
    whole: bool = False


def blank_figure(size: Size) -> Figure:
    """Return a figure that pyplot knows nothing of, so that no window or notebook shows it."""
    return require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")


def as_png(figure: Figure) -> bytes:
    """Return a figure as a file, which does not name matplotlib's version."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    return file.getvalue()


def image_of(plot: Callable[..., object], size: Size = FIGURE_SIZE) -> Image:
    """Call a function that draws on the axes `ax`; its title describes the image."""
    figure = blank_figure(size)
    ax = figure.add_subplot()
    plot(ax=ax)
    title = ax.get_title().replace(r"\$", "$").replace("\n", " ")
    return Image(as_png(figure), title)


def _markup(image: Image) -> str:
    data = base64.b64encode(image.png).decode()
    width = ' class="whole"' if image.whole else ""
    return f'<img{width} alt="{escape(image.description)}" src="data:image/png;base64,{data}">'


def gallery(images: Iterable[Image]) -> str:
    """Return the markup of some images side by side; nothing if there are none."""
    markup = "".join(map(_markup, images))
    return f'<div class="plots">{markup}</div>' if markup else ""
