"""The report as one self-contained web page."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from html import escape
from typing import Any

import pandas as pd

from statsmodels_sae.checks import strict
from statsmodels_sae.diagnostics.estimates import LABELS, THRESHOLDS
from statsmodels_sae.exceptions import DataWarning, require, warn
from statsmodels_sae.graphics.estimates import plot_bland_altman, plot_cv, plot_estimates
from statsmodels_sae.graphics.fits import plot_qq, plot_weights
from statsmodels_sae.graphics.maps import plot_map
from statsmodels_sae.inputs.notes import gathers_notes
from statsmodels_sae.report.content import Content, flattened, gather
from statsmodels_sae.storage.files import write_bytes

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c;
  max-width: 70rem; margin: 2rem auto; padding: 0 1rem; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem; }
nav a { margin-right: 1.2rem; color: #1f5f9e; }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; text-align: right;
  border-bottom: 1px solid #e4e4e4; white-space: nowrap; }
th:first-child, .simpletable caption { text-align: left; }
thead th { position: sticky; top: 0; background: #eef2f6; }
.scroll { max-height: 30rem; overflow: auto; }
.plots { display: grid;
  grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 1rem; }
.plots img { width: 100%; }
.warning { background: #fff4e0; border-left: 4px solid #d9822b; padding: .5rem .8rem; }
tr.middle { background: #fff8e6; }
tr.worst { background: #fdeaea; }
@media print { .scroll { max-height: none; } }
"""


#: Figures in this range are written in full, with separators between the thousands.
_WHOLE_RANGE = (1e4, 1e15)


def _figure(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return ""
    low, high = _WHOLE_RANGE
    return f"{value:,.0f}" if low <= abs(value) < high else f"{value:.5g}"


def _table(table: pd.DataFrame, unnamed: str = "", classes: Sequence[str] = ()) -> str:
    if table.empty:
        return "<p>None.</p>"
    header, rows = flattened(table, unnamed)
    depth = table.index.nlevels
    lines = []
    for i, row in enumerate(rows):
        cells = [f"<th>{escape(str(label))}</th>" for label in row[:depth]]
        cells += [f"<td>{escape(_figure(value))}</td>" for value in row[depth:]]
        opening = f'<tr class="{classes[i]}">' if classes and classes[i] else "<tr>"
        lines.append(f"{opening}{''.join(cells)}</tr>")
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    body = "\n".join(lines)
    return (
        f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody>'
        "</table></div>"
    )


@dataclass(frozen=True)
class _Plots:
    """The plots as HTML, and what was noted while the geometry was matched."""

    html: str
    notes: list[str] = field(default_factory=list)


@gathers_notes
def _plots(content: Content, geometry: Any, alpha: float) -> _Plots:
    figure_class = require("matplotlib.figure", "plot").Figure
    table = content.estimates
    results = content.results
    plots = [
        partial(plot_estimates, content.prediction, alpha=alpha),
        partial(plot_cv, table),
    ]
    if geometry is not None:
        plots += [partial(plot_map, table, geometry, column=name) for name in ("estimate", "cv")]
    plots += [partial(plot_bland_altman, table), partial(plot_weights, results)]
    plots += [partial(plot_qq, results, kind) for kind in ("residuals", "effects")]
    images = []
    for plot in plots:
        figure = figure_class(figsize=(6.4, 4.4), layout="constrained")
        ax = figure.subplots()
        plot(ax=ax)
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=120)
        data = base64.b64encode(picture.getvalue()).decode()
        images.append(f'<img alt="{escape(ax.get_title())}" src="data:image/png;base64,{data}">')
    return _Plots(f'<div class="plots">{"".join(images)}</div>')


@strict
def write_html(
    results: Any,
    fname: Any,
    *,
    prediction: Any = None,
    geometry: Any = None,
    title: str = "Small area estimates",
    alpha: float = 0.05,
    thresholds: Sequence[float] = THRESHOLDS,
    labels: Sequence[str] = LABELS,
) -> None:
    """Write the estimates, their flags, plots, the model and its diagnostics as one web page.

    The page needs no other file and no network, and has no scripts. It needs matplotlib.

    Parameters
    ----------
    results : results
    fname : str, path or binary file
    prediction : Prediction or Population, optional
        The estimates to report, perhaps benchmarked. A unit-level model needs them, or the
        population to predict for.
    geometry : geopandas.GeoDataFrame, optional
        Adds maps; see `statsmodels_sae.graphics.plot_map`.
    title : str
    alpha : float
        One minus the coverage of the intervals.
    thresholds, labels
        As in `statsmodels_sae.diagnostics.release_flags`.
    """
    require("matplotlib", "plot")
    content = gather(results, prediction, alpha, thresholds, labels)
    rank = content.estimates["flag"].cat.codes
    ends = {len(labels) - 1: "worst", 0: ""}
    classes = [ends.get(r, "middle") for r in rank]
    plots = _plots(content, geometry, alpha)
    for note in plots.notes:
        warn(note, DataWarning)
    notes = [*content.summary.notes, *plots.notes]
    sections = {
        "Estimates": f"<p>{escape(content.about)}</p>{_table(content.estimates, 'area', classes)}",
        "Plots": plots.html,
        "Model": f'<div style="overflow-x: auto">{content.summary.as_html()}</div>',
        "Diagnostics": "".join(
            f"<h3>{escape(name)}</h3>{_table(table)}" for name, table in content.checks.items()
        ),
    }
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title><style>{_STYLE}</style>'
        "</head><body>",
        f"<h1>{escape(title)}</h1><nav>",
        *(f'<a href="#{name.lower()}">{name}</a>' for name in sections),
        "</nav>",
        *(f'<p class="warning">{escape(note)}</p>' for note in notes),
        *(f'<h2 id="{name.lower()}">{name}</h2>{body}' for name, body in sections.items()),
        "</body></html>",
    ]
    write_bytes(fname, "\n".join(parts).encode(errors="replace"))
