"""A panel's estimates over time."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import strict
from statsmodels_sae.exceptions import require
from statsmodels_sae.graphics.axes import (
    AXIS_CHARACTERS,
    BACKDROP,
    GUIDE,
    MODEL,
    MOST_VECTORS,
    NAMED,
    as_text,
    dots,
    legend_above,
    prepare,
    say,
    text_or,
)
from statsmodels_sae.graphics.lettering import name_line_ends
from statsmodels_sae.graphics.shown import (
    Periods,
    Shown,
    read_estimates,
    rows_of_areas,
    with_other_levels,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: So many lines or fewer all get a colour and intervals; a user may ask for more, up to the
#: number of matplotlib's colours.
_FEW = 6
_MOST_COLOURED = 10
#: The band across many areas holds those between these quantiles, in percent.
_BAND = (10, 90)
_BAND_ALPHA = 0.18
_MIDDLE_ALPHA = 0.4
#: The lines of many areas are paler, but opaque, so that a lone outlier's still shows.
_PALE = "#cfcfcf"
#: As a share of the axis. It is narrow, so that names at the lines' ends stand outside.
_TIME_MARGIN = 0.015
#: The room between two periods' labels.
_GAP_CHARACTERS = 2


class _Lines(NamedTuple):
    """The estimates of a panel, sorted into a line for each area."""

    shown: Shown
    periods: Periods
    of_row: Array  #: each estimate's line
    names: list[str]

    def column(self, name: str) -> Array:
        """Return a column's figures by line and period."""
        grid = np.full((len(self.names), len(self.periods.labels)), np.nan)
        grid[self.of_row, self.periods.of_row] = self.shown.column(name)
        return grid


def _as_lines(shown: Shown) -> _Lines:
    periods = shown.periods()
    index = shown.table.index
    if not index.is_unique:
        raise ValueError("A line needs one estimate for each period, but some have several.")
    if index.nlevels == 1:
        return _Lines(shown, periods, np.zeros(len(index), dtype=np.intp), ["all"])
    of_row, keys = pd.factorize(index.droplevel(-1))
    first_rows = np.unique(of_row, return_index=True)[1]
    return _Lines(shown, periods, of_row, with_other_levels(shown.names[first_rows], keys))


def _coloured_lines(lines: _Lines, areas: Any) -> list[int]:
    count = len(lines.names)
    if areas is None:
        return list(range(count)) if count <= _FEW else []
    marked = rows_of_areas(lines.shown.table.index, areas, "areas")
    chosen = [line for rows in marked for line in np.unique(lines.of_row[rows]).tolist()]
    if len(chosen) > _MOST_COLOURED:
        raise ValueError(f"areas can set {_MOST_COLOURED} lines apart, not {len(chosen)}.")
    return chosen


def _draw_backdrop(ax: Any, times: Array, estimates: Array) -> None:
    count = len(estimates)
    colour = BACKDROP if count <= NAMED else _PALE
    points = np.stack(np.broadcast_arrays(times, estimates), axis=-1)
    lines = require("matplotlib.collections", "plot").LineCollection(
        points, color=colour, linewidth=0.6, zorder=1, rasterized=count > MOST_VECTORS
    )
    ax.add_collection(lines)
    # An estimate between two gaps has no line.
    gap = np.pad(np.isnan(estimates), [(0, 0), (1, 1)], constant_values=True)
    alone = ~gap[:, 1:-1] & gap[:, :-2] & gap[:, 2:]
    ax.plot(*points[alone].T, **dots(estimates.size, colour), zorder=1)


def _draw_middle(ax: Any, times: Array, estimates: Array, with_band: bool) -> list[Any]:
    """Draw the areas' median and perhaps a band; return those for a legend."""
    by_period = pd.DataFrame(estimates)
    handles = ax.plot(
        times, by_period.median(), color="black", marker=".", label="Median of the areas"
    )
    if with_band:
        low, high = _BAND
        ends = by_period.quantile([low / 100, high / 100]).to_numpy()
        label = f"Middle {high - low}% of the areas"
        style = {"color": MODEL, "alpha": _MIDDLE_ALPHA, "linewidth": 0}
        handles.append(ax.fill_between(times, *ends, label=label, **style))
    return handles


def _draw_coloured(ax: Any, lines: _Lines, chosen: list[int]) -> list[Any]:
    times = lines.periods.times
    estimates = lines.column("estimate")
    handles = []
    for number, line in enumerate(chosen):
        style = {"color": f"C{number}", "marker": "o", "markersize": 4, "zorder": 3}
        handles += ax.plot(times, estimates[line], label=as_text(lines.names[line]), **style)
    if _has_intervals(lines.shown):
        lower = lines.column("lower")
        upper = lines.column("upper")
        for line, handle in zip(chosen, handles, strict=True):
            style = {"color": handle.get_color(), "alpha": _BAND_ALPHA, "linewidth": 0}
            ax.fill_between(times, lower[line], upper[line], **style)
    return handles


def _has_intervals(shown: Shown) -> bool:
    return {"lower", "upper"} <= set(shown.table.columns)


def _name_periods(ax: Any, periods: Periods) -> None:
    texts = [as_text(label) for label in periods.labels]
    width = max(map(len, texts)) + _GAP_CHARACTERS
    every = math.ceil(width * len(texts) / AXIS_CHARACTERS)
    ax.set_xticks(periods.times[::every], texts[::every])


def draw_over_time(
    shown: Shown, title: str | None = None, ax: Any = None, *, areas: Any = None
) -> Figure:
    """Draw `plot_over_time` for estimates that have been read."""
    lines = _as_lines(shown)
    chosen = _coloured_lines(lines, areas)
    default = f"{shown.label} over time"
    if chosen and _has_intervals(shown):
        default += f", with {shown.intervals}"
    ax = prepare(ax, text_or(default, title), ylabel=shown.label)
    times = lines.periods.times
    estimates = lines.column("estimate")
    if np.isnan(estimates).all():
        say(ax, "There is no estimate to show")
        return ax.figure

    others = np.setdiff1d(np.arange(len(estimates)), chosen)
    if len(others):
        _draw_backdrop(ax, times, estimates[others])
    handles = _draw_coloured(ax, lines, chosen)
    if len(estimates) > _FEW:
        # The band would hide the intervals of the areas that are set apart.
        handles += _draw_middle(ax, times, estimates, len(estimates) > NAMED and not chosen)
    if shown.is_difference:
        ax.axhline(0, color=GUIDE, linewidth=1)
    if len(estimates) > 1 and handles:
        legend_above(ax, handles)
    ax.margins(x=_TIME_MARGIN)
    ax.autoscale_view()
    shown.format_axis(ax.yaxis)
    _name_periods(ax, lines.periods)
    if len(estimates) <= NAMED:
        names = [as_text(lines.names[i]) for i in others]
        name_line_ends(ax, names, times[-1], estimates[others, -1])
    return ax.figure


@strict
def plot_over_time(
    prediction: Any,
    *,
    areas: Any = None,
    alpha: float = 0.05,
    title: str | None = None,
    label: str | None = None,
    names: Any = None,
    suppressed: Any = None,
    ax: Any = None,
) -> Figure:
    """Draw each area's estimates as a line over the periods of a panel.

    Up to six areas each get a colour and intervals. More are grey, behind their median, and up
    to 40 are named where there is room. Beyond that a band holds the middle 80% of them, unless
    some are set apart.

    Parameters
    ----------
    prediction : Prediction, its table, a Series by area and time, or area-level results
    areas : list, optional
        The labels of up to ten areas that get a colour and intervals.
    alpha, title, label, names, suppressed
        As in `plot_estimates`. A suppressed estimate leaves a gap in its line.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    shown = read_estimates(prediction, alpha=alpha, label=label, names=names, suppressed=suppressed)
    return draw_over_time(shown, title, ax, areas=areas)
