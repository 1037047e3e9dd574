"""Plots of a fit: its residuals and effects, its weights and its path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage, special, stats

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice, strict
from statsmodels_sae.diagnostics.residuals import effect_scores, residual_scores
from statsmodels_sae.graphics.axes import (
    GUIDE,
    HEADROOM,
    INTERVAL,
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

#: A density is drawn this many standard deviations to each side, at so many points on each.
_REACH = 4.5
_POINTS = 200
#: Silverman's bandwidth is this many standard deviations, over the fifth root of the count.
_SILVERMAN = 0.9


#: Up to so many of the smallest weights are named, if they lie below the second figure.
_NAMED_WEIGHTS = 5
_NOTABLE_WEIGHT = 0.9
#: The axis starts here, since a name stands below its point.
_ROOM_FOR_NAMES = -0.1
#: An equation that is solved exactly is drawn at this, which a log scale can show.
_ROUNDING = 1e-16


def _scores(results: Any, kind: str) -> Array:
    check_choice("kind", kind, ("residuals", "effects"))
    scores = residual_scores if kind == "residuals" else effect_scores
    return np.sort(scores(as_results(results)).to_numpy())


def _are_meant_normal(results: Any, kind: str) -> bool:
    return kind == "effects" or fit_of(results).normal_errors


def _normal_through_quartiles(z: Array) -> tuple[float, float]:
    """Return the mean and the standard deviation of the normal with the same quartiles."""
    low, high = np.quantile(z, [0.25, 0.75])
    return (low + high) / 2, (high - low) / (2 * special.ndtri(0.75))


@strict
def plot_qq(
    results: Any, kind: str = "residuals", *, title: str | None = None, ax: Any = None
) -> Figure:
    """Draw a normal Q-Q plot, with a line through the quartiles.

    Parameters
    ----------
    results : results
    kind : {"residuals", "effects"}
    title : str, optional
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    z = _scores(results, kind)
    default = f"Normal Q-Q plot of the {kind}"
    if not _are_meant_normal(results, kind):
        default += "\n(those of a binary response need not follow the line)"
    ax = prepare(ax, text_or(default, title), "Normal quantile", f"Standardised {kind}")
    if not len(z):
        say(ax, "All effects are zero")
        return ax.figure
    normal = special.ndtri((np.arange(len(z)) + 0.5) / len(z))
    centre, sd = _normal_through_quartiles(z)
    ends = normal[[0, -1]]
    ax.plot(ends, centre + sd * ends, color=GUIDE, linewidth=1)
    ax.plot(normal, z, **dots(len(z)))
    return ax.figure


def has_density(z: Array) -> bool:
    """Whether some values have two different quartiles, by which a density is scaled."""
    return len(z) > 0 and _normal_through_quartiles(z)[1] > 0


def _kernel_density(z: Array, centre: float, sd: float) -> tuple[Array, Array]:
    """Return a grid, and the Gaussian kernel density of binned values on it."""
    step = _REACH * sd / _POINTS
    # The bins reach twice as far as the grid, for the values beyond it whose kernels reach in.
    middles = centre + step * np.arange(-2 * _POINTS, 2 * _POINTS + 1)
    counts, _ = np.histogram(z, np.append(middles - step / 2, middles[-1] + step / 2))
    bandwidth = _SILVERMAN * sd / len(z) ** 0.2
    density = ndimage.gaussian_filter1d(counts / (len(z) * step), bandwidth / step, mode="constant")
    return middles[_POINTS:-_POINTS], density[_POINTS:-_POINTS]


@strict
def plot_density(
    results: Any, kind: str = "residuals", *, title: str | None = None, ax: Any = None
) -> Figure:
    """Draw the density of the standardised residuals or effects against a normal one.

    The normal curve has the same quartiles, so outliers do not widen it. The plot ends 4.5 of
    its standard deviations from the centre, and counts the values beyond.

    Parameters
    ----------
    results : results
    kind : {"residuals", "effects"}
        A model of a binary response has only its effects to check.
    title : str, optional
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure

    Notes
    -----
    The density has a Gaussian kernel, with Silverman's bandwidth for the normal curve's spread.
    """
    z = _scores(results, kind)
    if not _are_meant_normal(results, kind):
        raise ValueError(
            "The residuals of a binary response are not meant to be normal. Pass kind='effects'."
        )
    xlabel = f"Standardised {kind}"
    ax = prepare(ax, text_or(f"Density of the {kind}", title), xlabel, "Density")
    if not has_density(z):
        say(ax, f"Half of the {kind} or more are equal, so they have no density")
        return ax.figure

    centre, sd = _normal_through_quartiles(z)
    grid, density = _kernel_density(z, centre, sd)
    ax.fill_between(grid, density, color=INTERVAL, alpha=0.5, linewidth=0)
    [own] = ax.plot(grid, density, color=MODEL, label=kind.capitalize())
    [normal] = ax.plot(
        grid,
        stats.norm.pdf(grid, centre, sd),
        color=GUIDE,
        linestyle="--",
        label="Normal with the same quartiles",
    )
    ax.set_xlim(grid[0], grid[-1])
    ax.set_ylim(bottom=0)
    below = np.count_nonzero(z < grid[0])
    above = np.count_nonzero(z > grid[-1])
    if below or above:
        ax.set_xlabel(f"{xlabel} ({below:,} lie farther left, and {above:,} farther right)")
    legend_above(ax, [own, normal])
    return ax.figure


if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
