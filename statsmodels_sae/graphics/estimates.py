"""Plots of area estimates beside the direct ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import strict
from statsmodels_sae.graphics.axes import (
    DIRECT,
    GUIDE,
    HEADROOM,
    INTERVAL,
    MODEL,
    MOST_VECTORS,
    dots,
    legend_above,
    name_areas,
    prepare,
    say,
    size_with_names,
    text_or,
)
from statsmodels_sae.graphics.shown import UNNAMED, Shown, read_estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: CVs go on a log scale once the largest is this many times the model's median.
_LOG_SCALE_FROM = 20
#: In points: the width that all intervals share, and the limits of each one's.
_INTERVALS_WIDTH = 120
_THINNEST_INTERVAL = 0.3
_WIDEST_INTERVAL = 2.0
#: The limits of agreement lie this many standard deviations from the mean difference.
_AGREEMENT = special.ndtri(0.975)


def _about(subject: str, shown: Shown) -> str:
    """Return a title that ends in what the figures are, if that is known."""
    return subject if shown.label == UNNAMED else f"{subject}: {shown.label}"


def _along_axis(text: str, shown: Shown) -> str:
    """Return the label of the horizontal axis, with the number of estimates that it lacks."""
    count = np.count_nonzero(shown.suppressed)
    return f"{text} ({count:,} {shown.suppressed_word.lower()})" if count else text


def _dots_with_legend(ax: Axes, direct: Array, model: Array) -> None:
    x = np.arange(1, len(model) + 1)
    handles = []
    for label, values, colour in (("Direct", direct, DIRECT), ("Model", model, MODEL)):
        if not np.isnan(values).all():
            handles += ax.plot(x, values, label=label, **dots(len(x), colour))
    if not np.isnan(direct).all():
        legend_above(ax, handles)


def draw_estimates(shown: Shown, title: str | None = None, ax: Any = None) -> Figure:
    """Draw `plot_estimates` for estimates that have been read."""
    estimate = shown.column("estimate")
    n = np.count_nonzero(~np.isnan(estimate))
    own = shown.rows(np.argsort(estimate, kind="stable")[:n])
    names = own.row_names()
    subject = "Estimates" if shown.label == UNNAMED else f"{shown.label},"
    default = f"{subject} with {shown.intervals}"
    order = "Differences, in ascending order" if shown.is_difference else "Areas, by estimate"
    xlabel = _along_axis(order, shown)
    ax = prepare(ax, text_or(default, title), xlabel, shown.label, size_with_names(names))
    if n == 0:
        say(ax, "There is no estimate to show")
        return ax.figure

    ax.vlines(
        np.arange(1, n + 1),
        own.column("lower"),
        own.column("upper"),
        color=INTERVAL,
        linewidth=float(np.clip(_INTERVALS_WIDTH / n, _THINNEST_INTERVAL, _WIDEST_INTERVAL)),
        rasterized=n > MOST_VECTORS,
        zorder=1,
    )
    _dots_with_legend(ax, own.column("direct"), own.column("estimate"))
    if shown.is_difference:
        ax.axhline(0, color=GUIDE, linewidth=1)
    shown.format_axis(ax.yaxis)
    name_areas(ax, names)
    return ax.figure


@strict
def plot_estimates(
    prediction: Any,
    *,
    alpha: float = 0.05,
    period: Any = None,
    title: str | None = None,
    label: str | None = None,
    names: Any = None,
    suppressed: Any = None,
    ax: Any = None,
) -> Figure:
    """Draw the estimates in ascending order, with their intervals and the direct estimates.

    Parameters
    ----------
    prediction : Prediction, its table, or area-level results
    alpha : float
        One minus the coverage of the intervals.
    period : optional
        For estimates by area and time, the one period to show; all by default.
    title : str, optional
    label : str, optional
        What the figures are, with their unit. A prediction knows the name of its indicator.
    names : Series or dict, optional
        The areas' names, by their labels. Up to 40 areas are named.
    suppressed : bool, Series or list, optional
        The estimates whose figures must not show. True takes those with the worst flag of
        `statsmodels_sae.diagnostics.release_flags`. Or pass that function's result, a boolean
        for each area, or a list of areas.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    shown = read_estimates(prediction, alpha=alpha, label=label, names=names, suppressed=suppressed)
    return draw_estimates(shown if period is None else shown.at(period), title, ax)


@strict
def plot_bland_altman(
    prediction: Any,
    *,
    title: str | None = None,
    label: str | None = None,
    suppressed: Any = None,
    ax: Any = None,
) -> Figure:
    """Draw the differences from the direct estimates against the means of the two.

    The lines are the mean difference and the 95% limits of agreement.

    Parameters
    ----------
    prediction : Prediction, its table, or area-level results
    title, label, suppressed
        As in `plot_estimates`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    shown = read_estimates(prediction, label=label, suppressed=suppressed)
    estimate = shown.column("estimate")
    gap = shown.column("direct") - estimate
    has_both = ~np.isnan(gap)
    estimate = estimate[has_both]
    gap = gap[has_both]
    default = _about("Agreement with the direct estimates", shown)
    ax = prepare(ax, text_or(default, title), "Mean of direct and model", "Direct less model")
    ax.plot(estimate + gap / 2, gap, **dots(max(len(gap), 1)))
    if len(gap) == 0:
        say(ax, "No area has both estimates")
    elif len(gap) > 1:
        reach = _AGREEMENT * gap.std(ddof=1)
        for side, style in ((0, "-"), (-1, "--"), (1, "--")):
            ax.axhline(gap.mean() + side * reach, color=GUIDE, linestyle=style, linewidth=1)
    shown.format_axis(ax.xaxis)
    shown.format_axis(ax.yaxis)
    return ax.figure


def draw_cv(shown: Shown, title: str | None = None, ax: Any = None) -> Figure:
    """Draw `plot_cv` for estimates that have been read."""
    model = 100 * shown.column("cv")
    level = np.abs(shown.column("direct"))
    direct = 100 * shown.column("direct_se") / np.where(level > 0, level, np.nan)
    n = np.count_nonzero(~np.isnan(model) | ~np.isnan(direct))
    order = np.lexsort([model, direct])[:n]
    names = shown.rows(order).row_names()
    by = "their CV" if np.isnan(direct).all() else "the CV of the direct estimate"
    title = text_or(_about("Coefficients of variation", shown), title)
    ax = prepare(ax, title, _along_axis(f"Areas, by {by}", shown), "CV (%)", size_with_names(names))
    if n == 0:
        say(ax, "There is no CV to show")
        return ax.figure

    _dots_with_legend(ax, direct[order], model[order])
    usual = 0.0 if np.isnan(model).all() else np.nanmedian(model)
    largest = np.nanmax([direct, model])
    if largest > _LOG_SCALE_FROM * usual > 0:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:,g}")
    else:
        ax.set_ylim(0, HEADROOM * largest or None)
    name_areas(ax, names)
    return ax.figure


@strict
def plot_cv(
    prediction: Any,
    *,
    period: Any = None,
    title: str | None = None,
    label: str | None = None,
    names: Any = None,
    suppressed: Any = None,
    ax: Any = None,
) -> Figure:
    """Draw the coefficients of variation of the model and of the direct estimates.

    Areas are in the order of the direct CV; those without one come last.

    Parameters
    ----------
    prediction : Prediction, its table, or area-level results
    period, title, label, names, suppressed
        As in `plot_estimates`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    shown = read_estimates(prediction, label=label, names=names, suppressed=suppressed)
    return draw_cv(shown if period is None else shown.at(period), title, ax)
