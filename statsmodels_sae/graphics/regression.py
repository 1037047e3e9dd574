"""Plots of a model's regression: what it leaves, and what a learner has found."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from statsmodels_sae._util.keywords import strict
from statsmodels_sae.diagnostics.regression import term_effect
from statsmodels_sae.graphics.axes import (
    BACKDROP,
    GUIDE,
    INTERVAL,
    MODEL,
    dots,
    legend_above,
    name_areas,
    prepare,
    text_or,
)
from statsmodels_sae.protocols import as_results, fit_of, rows_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The trend of the residuals is taken in at most so many groups, of at least so many rows.
_GROUPS = 12
_LEAST_ROWS = 20
#: The quantiles of a normal variable at its mean, and one standard deviation to each side.
_LEVELS = (0.1587, 0.5, 0.8413)


@strict
def plot_residuals(results: Any, *, title: str | None = None, ax: Any = None) -> Figure:
    """Draw the standardised residuals against the regression's fitted values.

    A line follows their median, and a band their middle two thirds. A curve calls for other terms
    or a learner, and a band that widens for a transform or a `variance_formula`. The fitted values
    leave out the predicted effects, which rise with the residuals in any model.

    Parameters
    ----------
    results : results
    title : str, optional
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    fit = fit_of(as_results(results))
    fitted = fit.fitted_values() + fit.residuals() - fit.marginal_residuals()
    scores = fit.residual_scores()
    heading = text_or("Residuals against fitted values", title)
    ax = prepare(ax, heading, "Fitted value of the regression", "Standardised residual")
    ax.axhline(0, color=GUIDE, linewidth=1)
    ax.plot(fitted, scores, **(dots(len(scores)) | {"color": BACKDROP}))

    n_groups = min(_GROUPS, len(scores) // _LEAST_ROWS)
    if n_groups > 1 and np.ptp(fitted) > 0:
        groups = np.array_split(np.argsort(fitted), n_groups)
        centres = [np.median(fitted[own]) for own in groups]
        low, middle, high = np.transpose([np.quantile(scores[own], _LEVELS) for own in groups])
        [line] = ax.plot(centres, middle, color=MODEL, label="Median", zorder=4)
        band = ax.fill_between(
            centres, low, high, color=INTERVAL, alpha=0.6, label="Middle two thirds", zorder=3
        )
        legend_above(ax, [line, band])
    return ax.figure


@strict
def plot_term(results: Any, term: str, *, title: str | None = None, ax: Any = None) -> Figure:
    """Draw how a learner's prediction goes with one term; see `diagnostics.term_effect`.

    Parameters
    ----------
    results : results
        Of a model with `learner=`.
    term : str
    title : str, optional
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    effect = term_effect(results, term)
    rows = rows_of(results)
    scale = "" if rows.transform_name() is None else ", on the model's scale"
    heading = text_or(f"The learner's effect of {term}", title)
    ax = prepare(ax, heading, str(effect.index.name), f"Mean prediction of {rows.response}{scale}")
    if effect.index.dtype.kind == "f":
        ax.plot(effect.index, effect, color=MODEL, marker="o", markersize=3)
        return ax.figure
    ax.plot(np.arange(1, len(effect) + 1), effect.to_numpy(), **dots(len(effect)))
    name_areas(ax, effect.index)
    return ax.figure
