"""Plots of a fit: its residuals, its weights and its path."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from statsmodels_sae.checks import check_choice
from statsmodels_sae.diagnostics.scores import effect_scores, residual_scores
from statsmodels_sae.graphics.axes import GUIDE, MODEL, as_text, dots, name_areas, prepare
from statsmodels_sae.protocols import as_results, fit_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Up to so many of the smallest weights are named, if they lie below the second figure.
_NAMED_WEIGHTS = 5
_NOTABLE_WEIGHT = 0.9
#: A name needs this much room from another, as shares of the two axes.
_NAME_WIDTH = 0.25
_NAME_HEIGHT = 0.05
#: Past this share of the axis, a name stands to the left of its point.
_RIGHT_MARGIN = 0.8


def plot_qq(results: Any, kind: str = "residuals", *, ax: Any = None) -> Figure:
    """Draw a normal Q-Q plot, with a line through the quartiles.

    Parameters
    ----------
    results : results
    kind : {"residuals", "effects"}
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_choice("kind", kind, ("residuals", "effects"))
    scores = residual_scores if kind == "residuals" else effect_scores
    z = np.sort(scores(as_results(results)).to_numpy())
    ax = prepare(ax, f"Normal Q-Q plot of the {kind}", "Normal quantile", f"Standardised {kind}")
    if not len(z):
        ax.text(0.5, 0.5, "All effects are zero", ha="center", transform=ax.transAxes)
        return ax.figure
    normal = special.ndtri((np.arange(len(z)) + 0.5) / len(z))
    low, high = np.quantile(z, [0.25, 0.75])
    slope = (high - low) / (2 * special.ndtri(0.75))
    ends = normal[[0, -1]]
    ax.plot(ends, (low + high) / 2 + slope * ends, color=GUIDE, linewidth=1)
    ax.plot(normal, z, **dots(len(z)))
    return ax.figure


def plot_weights(results: Any, *, ax: Any = None) -> Figure:
    """Draw the robustness weight of each fitted row, and name the smallest.

    Parameters
    ----------
    results : results
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    results = as_results(results)
    weights = fit_of(results).weights()
    labels = results.rows.row_labels()
    n = len(weights)
    ax = prepare(ax, "Robustness weights", "Row, in the data's order", "Weight")
    ax.plot(np.arange(1, n + 1), weights, **dots(n))
    named: list[int] = []
    for i in np.argsort(weights)[:_NAMED_WEIGHTS]:
        crowded = any(
            abs(i - j) < _NAME_WIDTH * n and abs(weights[i] - weights[j]) < _NAME_HEIGHT
            for j in named
        )
        if weights[i] >= _NOTABLE_WEIGHT or crowded:
            continue
        on_right = i < _RIGHT_MARGIN * n
        ax.annotate(
            as_text(labels[i]),
            (i + 1, weights[i]),
            (5 if on_right else -5, -9),
            textcoords="offset points",
            ha="left" if on_right else "right",
            fontsize="small",
        )
        named.append(i)
    ax.set_ylim(-0.05, 1.05 * max(1.0, weights.max()))
    name_areas(ax, labels)
    return ax.figure


def plot_convergence(results: Any, *, ax: Any = None) -> Figure:
    """Draw the largest standardised equation at each iteration.

    Parameters
    ----------
    results : results
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    results = as_results(results)
    title = "Convergence" if results.converged else "Convergence: not reached"
    ax = prepare(ax, title, "Iteration", "Largest standardised equation")
    ax.semilogy(
        np.maximum(results.fit_history["error"].to_numpy(), 1e-16),
        marker="o",
        markersize=4,
        color=MODEL,
    )
    ax.axhline(results.options.tol, color=GUIDE, linestyle="--", linewidth=1, label="Tolerance")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False, loc="upper right")
    return ax.figure
