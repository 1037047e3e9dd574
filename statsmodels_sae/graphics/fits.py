"""Plots of a fit: its residuals, its weights and its path."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from statsmodels_sae.checks import check_choice
from statsmodels_sae.diagnostics.scores import effect_scores, residual_scores, row_labels, unwrapped
from statsmodels_sae.graphics.axes import GUIDE, MODEL, as_text, dots, name_areas, prepare


def plot_qq(results: Any, kind: str = "residuals", *, ax: Any = None) -> Any:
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
    z = np.sort(
        (residual_scores if kind == "residuals" else effect_scores)(unwrapped(results)).to_numpy()
    )
    ax = prepare(ax, f"Normal Q-Q plot of the {kind}", "Normal quantile", f"Standardised {kind}")
    if not len(z):
        ax.text(0.5, 0.5, "All effects are zero", ha="center", transform=ax.transAxes)
        return ax.figure
    normal, (low, high) = (
        special.ndtri((np.arange(len(z)) + 0.5) / len(z)),
        np.quantile(z, [0.25, 0.75]),
    )
    ends = normal[[0, -1]]
    ax.plot(
        ends,
        (low + high) / 2 + ends * (high - low) / (2 * special.ndtri(0.75)),
        color=GUIDE,
        linewidth=1,
    )
    ax.plot(normal, z, **dots(len(z)))
    return ax.figure


def plot_weights(results: Any, *, ax: Any = None) -> Any:
    """Draw the robustness weight of each fitted row, and name the smallest.

    Parameters
    ----------
    results : results
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    results = unwrapped(results)
    weights, labels = results.weights, row_labels(results)
    ax = prepare(ax, "Robustness weights", "Row, in the data's order", "Weight")
    ax.plot(np.arange(1, len(weights) + 1), weights, **dots(len(weights)))
    named: list[int] = []
    for i in np.argsort(weights)[:5]:
        crowded = any(
            abs(i - j) < len(weights) / 4 and abs(weights[i] - weights[j]) < 0.05 for j in named
        )
        if weights[i] < 0.9 and not crowded:
            side = 1 if i < 0.8 * len(weights) else -1
            style = {
                "textcoords": "offset points",
                "ha": "left" if side > 0 else "right",
                "fontsize": "small",
            }
            ax.annotate(as_text(labels[i]), (i + 1, weights[i]), (5 * side, -9), **style)
            named.append(i)
    ax.set_ylim(-0.05, 1.05 * max(1.0, weights.max()))
    name_areas(ax, labels)
    return ax.figure


def plot_convergence(results: Any, *, ax: Any = None) -> Any:
    """Draw the largest standardised equation at each iteration.

    Parameters
    ----------
    results : results
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    results = unwrapped(results)
    title = "Convergence" if results.converged else "Convergence: not reached"
    ax = prepare(ax, title, "Iteration", "Largest standardised equation")
    ax.semilogy(
        np.maximum(results.fit_history["error"].to_numpy(), 1e-16),
        marker="o",
        markersize=4,
        color=MODEL,
    )
    ax.axhline(results._options.tol, color=GUIDE, linestyle="--", linewidth=1, label="Tolerance")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False, loc="upper right")
    return ax.figure
