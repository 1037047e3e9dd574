"""Plots of how much a fit depends on single areas, and on its transform."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from statsmodels_sae._util.keywords import check_alpha, check_count, strict
from statsmodels_sae._util.wording import coverage_of, in_full
from statsmodels_sae.diagnostics.influence import cooks_distance
from statsmodels_sae.diagnostics.sensitivity import profile_of
from statsmodels_sae.graphics.axes import (
    DIRECT,
    FIGURE_SIZE,
    GUIDE,
    INTERVAL,
    MODEL,
    as_text,
    legend_above,
    prepare,
    text_or,
)
from statsmodels_sae.graphics.shown import read_names
from statsmodels_sae.protocols import as_results
from statsmodels_sae.solvers.linear.transform import Profile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: So many bars, with their names, fit in a figure of the usual height.
MOST_INFLUENTIAL = 20
#: The significant digits of a parameter in a legend.
_DIGITS = 3
#: A fit this close to the greatest log-likelihood is at the maximum, as far as a plot can show.
_NEGLIGIBLE_DROP = 0.01
_AXIS_LABELS = {
    "power": "Box-Cox power (0 is the logarithm, 1 no transform)",
    "shift": "Shift that is added before the logarithm",
}


def draw_influence(
    distance: pd.Series,
    names: Any,
    title: str | None = None,
    ax: Any = None,
    *,
    top: int = MOST_INFLUENTIAL,
) -> Figure:
    """Draw `plot_influence` for known distances, and the names of all their areas."""
    largest = np.argsort(-distance.to_numpy(), kind="stable")[:top]
    default = "Influence by area"
    if len(largest) < len(distance):
        default += f": the largest {len(largest):,} of {len(distance):,}"
    width, height = FIGURE_SIZE
    size = (width, height * max(len(largest) / MOST_INFLUENTIAL, 1.0))
    ax = prepare(ax, text_or(default, title), "Cook's distance of the coefficients", size=size)
    places = np.arange(len(largest))
    ax.barh(places, distance.to_numpy()[largest], color=MODEL, height=0.7)
    ax.set_yticks(places, [as_text(names[i]) for i in largest], fontsize="small")
    ax.set_ylim(len(largest) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=5)
    mean = ax.axvline(distance.mean(), color=DIRECT, linestyle="--", label="Mean of all areas")
    legend_above(ax, [mean])
    return ax.figure


@strict
def plot_influence(
    results: Any,
    *,
    top: int = MOST_INFLUENTIAL,
    title: str | None = None,
    names: Any = None,
    ax: Any = None,
) -> Figure:
    """Draw the areas that move the coefficients most.

    The measure is `statsmodels_sae.diagnostics.cooks_distance`.

    Parameters
    ----------
    results : results
    top : int
        The number of areas to show.
    title : str, optional
    names : Series or dict, optional
        The areas' names, by their labels.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    top = check_count("top", top)
    distance = cooks_distance(results)
    return draw_influence(distance, read_names(distance.index, names), title, ax, top=top)


def _interval(profile: Profile, alpha: float) -> tuple[float, float]:
    """Return where the likelihood ratio test about the maximum starts to reject."""
    peak = profile.loglike.argmax()
    # The root of the statistic is nearly linear in the parameter, and so interpolates well.
    root = np.sqrt(2 * (profile.loglike[peak] - profile.loglike))
    limit = special.ndtri(1 - alpha / 2)
    lower = np.interp(limit, root[peak::-1], profile.values[peak::-1])
    upper = np.interp(limit, root[peak:], profile.values[peak:])
    return float(lower), float(upper)


def draw_profile(
    profile: Profile, title: str | None = None, ax: Any = None, *, alpha: float = 0.05
) -> Figure:
    """Draw `plot_profile` for a known profile."""
    what = "pseudo-likelihood" if profile.weighted else "likelihood"
    default = f"Profile {what} of the transform's {profile.parameter}"
    xlabel = _AXIS_LABELS[profile.parameter]
    ax = prepare(ax, text_or(default, title), xlabel, f"Log {what}, less its maximum")
    drop = profile.loglike - profile.loglike.max()
    ax.plot(profile.values, drop, color=MODEL)
    own = f"This fit: {in_full(profile.fitted, _DIGITS)}"
    handles = [ax.axvline(profile.fitted, color=DIRECT, label=own)]
    if np.interp(profile.fitted, profile.values, drop) < -_NEGLIGIBLE_DROP:
        best = profile.values[drop.argmax()]
        label = f"Maximum: {in_full(best, _DIGITS)}"
        handles.append(ax.axvline(best, color=GUIDE, linestyle="--", linewidth=1, label=label))
    if not profile.weighted:
        label = f"{coverage_of(alpha)} interval"
        style = {"color": INTERVAL, "alpha": 0.5, "linewidth": 0}
        handles.append(ax.axvspan(*_interval(profile, alpha), label=label, **style))
    legend_above(ax, handles)
    return ax.figure


@strict
def plot_profile(
    results: Any, *, alpha: float = 0.05, title: str | None = None, ax: Any = None
) -> Figure:
    """Draw the profile likelihood of a transform's power or shift, with the fit's own value.

    See `statsmodels_sae.diagnostics.transform_profile`. The interval is that of the likelihood
    ratio test, cut off where the curve ends. Under survey weights there is none.

    Parameters
    ----------
    results : results
        Of `RobustBHF`.
    alpha : float
        One minus the coverage of the interval.
    title : str, optional
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    alpha = check_alpha(alpha)
    return draw_profile(profile_of(as_results(results)), title, ax, alpha=alpha)
