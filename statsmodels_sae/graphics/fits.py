"""Plots of a fit: its weights and its path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import strict
from statsmodels_sae.graphics.axes import (
    GUIDE,
    HEADROOM,
    MODEL,
    as_text,
    dots,
    legend_above,
    name_areas,
    prepare,
    say,
    size_with_names,
    text_or,
)
from statsmodels_sae.graphics.lettering import name_points
from statsmodels_sae.graphics.shown import read_names, with_other_levels
from statsmodels_sae.protocols import Results, as_results, fit_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Up to so many of the smallest weights are named, if they lie below the second figure.
_NAMED_WEIGHTS = 5
_NOTABLE_WEIGHT = 0.9
#: The axis starts here, since a name stands below its point.
_ROOM_FOR_NAMES = -0.1
#: An equation that is solved exactly is drawn at this, which a log scale can show.
_ROUNDING = 1e-16


def _row_names(results: Results, names: Any) -> Sequence[Any]:
    """Return what to call each fitted row; a unit goes by its label, or by its area's name."""
    rows = results.rows
    labels = rows.row_labels()
    if names is None:
        return labels
    fit = fit_of(results)
    if fit.rows_are_domains:
        return with_other_levels(read_names(labels, names), labels)
    return list(read_names(rows.areas, names)[fit.area])


def draw_weights(
    weights: Array, names: Sequence[Any], title: str, ax: Any = None, *, name_least: bool = True
) -> Any:
    """Draw known weights of named rows, and return the axes."""
    n = len(weights)
    ax = prepare(ax, title, "Row, in the data's order", "Weight", size_with_names(names))
    ax.plot(np.arange(1, n + 1), weights, **dots(n))
    ax.set_ylim(_ROOM_FOR_NAMES, HEADROOM * max(1.0, weights.max()))
    name_areas(ax, names)
    least = np.argsort(weights, kind="stable")[:_NAMED_WEIGHTS]
    least = least[weights[least] < _NOTABLE_WEIGHT]
    if name_least and len(least):
        name_points(ax, [as_text(names[i]) for i in least], least + 1, weights[least])
    return ax


@strict
def plot_weights(
    results: Any, *, title: str | None = None, names: Any = None, ax: Any = None
) -> Figure:
    """Draw the robustness weight of each fitted row, and name the smallest.

    A fit that down-weights no row, such as one by REML or a logit model's, says so on the plot.
    `plot_influence` has more to show for those.

    Parameters
    ----------
    results : results
    title : str, optional
    names : Series or dict, optional
        The areas' names, by their labels.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    results = as_results(results)
    fit = fit_of(results)
    weights = fit.weights()
    all_full = bool((weights == 1).all())
    default = "Robustness weights"
    if not (fit.normal_errors or all_full):
        default += "\n(they follow the fitted probability, and mark no outliers)"
    row_names = _row_names(results, names)
    ax = draw_weights(weights, row_names, text_or(default, title), ax, name_least=fit.normal_errors)
    if all_full:
        advice = "To see which areas move it most, use plot_influence."
        say(ax, f"This fit, by {results.method!r}, gives every row the full weight.\n{advice}")
    return ax.figure


@strict
def plot_convergence(results: Any, *, title: str | None = None, ax: Any = None) -> Figure:
    """Draw the largest standardised equation at each iteration.

    Parameters
    ----------
    results : results
    title : str, optional
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    results = as_results(results)
    default = "Convergence" if results.converged else "Convergence: not reached"
    ax = prepare(ax, text_or(default, title), "Iteration", "Largest standardised equation")
    errors = np.maximum(results.fit_history["error"].to_numpy(), _ROUNDING)
    ax.semilogy(errors, marker="o", markersize=4, color=MODEL)
    style = {"color": GUIDE, "linestyle": "--", "linewidth": 1}
    tolerance = ax.axhline(results.options.tol, label="Tolerance", **style)
    ax.xaxis.get_major_locator().set_params(integer=True)
    legend_above(ax, [tolerance])
    return ax.figure
