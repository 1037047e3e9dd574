"""Plots of area estimates beside the direct ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from statsmodels_sae.graphics.axes import DIRECT, GUIDE, MODEL, dots, name_areas, prepare
from statsmodels_sae.prediction import as_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: CVs go on a log scale once the largest is this many times the model's median.
_LOG_SCALE_FROM = 20


def plot_estimates(prediction: Any, *, alpha: float = 0.05, ax: Any = None) -> Figure:
    """Draw the estimates in ascending order, with their intervals and the direct estimates.

    Parameters
    ----------
    prediction : Prediction, its table, or area-level results
    alpha : float
        One minus the coverage of the intervals.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = as_table(prediction, alpha).sort_values("estimate")
    n = len(table)
    # A table does not say what level its intervals have.
    level = "" if hasattr(prediction, "columns") else f"{100 * (1 - alpha):g}% "
    ax = prepare(ax, f"Estimates with {level}intervals", "Areas, by estimate", "Estimate")
    x = np.arange(1, n + 1)
    width = float(np.clip(120 / n, 0.3, 2.0))
    ax.vlines(
        x,
        table["lower"],
        table["upper"],
        color="#a9c6e4",
        linewidth=width,
        rasterized=n > 5_000,
        zorder=1,
    )
    ax.plot(x, table["direct"], label="Direct", **dots(n, DIRECT))
    ax.plot(x, table["estimate"], label="Model", **dots(n))
    ax.legend(frameon=False, loc="upper left", markerscale=6 / dots(n)["markersize"])
    name_areas(ax, table.index)
    return ax.figure


def plot_bland_altman(prediction: Any, *, ax: Any = None) -> Figure:
    """Draw the differences from the direct estimates against the means of the two.

    The lines are the mean difference and the 95% limits of agreement.

    Parameters
    ----------
    prediction : Prediction, its table, or area-level results
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = as_table(prediction).dropna(subset="direct")
    ax = prepare(
        ax, "Agreement with the direct estimates", "Mean of direct and model", "Direct less model"
    )
    gap = table["direct"] - table["estimate"]
    ax.plot(table["estimate"] + gap / 2, gap, **dots(max(len(gap), 1)))
    for side, style in ((0, "-"), (-1, "--"), (1, "--")):
        ax.axhline(
            gap.mean() + side * special.ndtri(0.975) * gap.std(),
            color=GUIDE,
            linestyle=style,
            linewidth=1,
        )
    return ax.figure


def plot_cv(prediction: Any, *, ax: Any = None) -> Figure:
    """Draw the coefficients of variation of the model and of the direct estimates.

    Areas are in the order of the direct CV; those without one come last.

    Parameters
    ----------
    prediction : Prediction, its table, or area-level results
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = as_table(prediction)
    table = table.assign(direct_cv=table["direct_se"] / table["direct"].abs())
    cv = 100 * table[["direct_cv", "cv"]].replace(np.inf, np.nan).sort_values(["direct_cv", "cv"])
    ax = prepare(
        ax, "Coefficients of variation", "Areas, by the CV of the direct estimate", "CV (%)"
    )
    x = np.arange(1, len(cv) + 1)
    ax.plot(x, cv["direct_cv"], label="Direct", **dots(len(x), DIRECT))
    ax.plot(x, cv["cv"], label="Model", **dots(len(x), MODEL))
    if cv.max().max() > _LOG_SCALE_FROM * cv["cv"].median() > 0:
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
    ax.legend(frameon=False, loc="upper left", markerscale=6 / dots(len(x))["markersize"])
    name_areas(ax, cv.index)
    return ax.figure
