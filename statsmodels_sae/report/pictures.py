"""The plots of the page. They are drawn from what may be shown, and so withhold what it does."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from html import escape
from typing import Any

from statsmodels_sae.exceptions import require
from statsmodels_sae.graphics.estimates import plot_cv, plot_estimates
from statsmodels_sae.graphics.fits import plot_qq
from statsmodels_sae.graphics.maps import plot_map
from statsmodels_sae.inputs.notes import gathers_notes
from statsmodels_sae.report.content import Content
from statsmodels_sae.report.release import Release

#: A function that draws on the axes `ax`.
Plot = Callable[..., object]

_INCHES = (6.4, 4.4)
_DOTS_PER_INCH = 120


@dataclass(frozen=True)
class Pictures:
    """The plots as HTML, and what was noted while the geometry was matched."""

    of_sections: list[str]
    of_fit: str
    notes: list[str] = field(default_factory=list)


def _image(plot: Plot) -> str:
    figure = require("matplotlib.figure", "plot").Figure(figsize=_INCHES, layout="constrained")
    ax = figure.subplots()
    plot(ax=ax)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=_DOTS_PER_INCH)
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{escape(ax.get_title())}" src="data:image/png;base64,{data}">'


def _gallery(plots: Iterable[Plot]) -> str:
    return f'<div class="plots">{"".join(map(_image, plots))}</div>'


def _of_section(own: Release, geometry: Any, area: str | None) -> list[Plot]:
    table = own.scaled(own.part.per)
    plots: list[Plot] = [partial(plot_estimates, table), partial(plot_cv, table)]
    if geometry is not None and not own.part.prediction.about.pooled:
        plots.append(partial(plot_map, table, geometry, area=area))
    return plots


@gathers_notes
def draw(content: Content, geometry: Any, area: str | None) -> Pictures:
    """Draw the plots of each table, and those of the fit."""
    sections = [_gallery(_of_section(own.release, geometry, area)) for own in content.sections]
    of_fit = _gallery(partial(plot_qq, content.results, kind) for kind in ("residuals", "effects"))
    return Pictures(sections, of_fit)
