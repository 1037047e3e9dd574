"""The cut-offs of a unit-level adaptive fit, and the model of what lies beyond them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.unit.base import InterceptStructure
from statsmodels_sae.covariance.unit.nested import NestedStructure
from statsmodels_sae.solvers.linear.coefficients import mad_scale

#: Real outliers are clipped at this many robust standard deviations. That touches 0.3% of normal
#: errors, and keeps 99.9% of the efficiency.
_REAL_CUTOFF = 3.0
#: An error lies this many standard deviations out, where each side has its own, measured at the
#: outer quantile. A long side is thus given room.
_ERROR_CUTOFF = 6.0
_OUTER_QUANTILE = 0.9
#: Many errors would drag that quantile along, so it counts for at most this multiple of the
#: standard deviation at the inner one.
_INNER_QUANTILE = 0.75
_MOST_WIDENING = 2.0


@dataclass(frozen=True)
class Cutoffs:
    """The standardised errors' centre, and the two cut-offs as distances from it."""

    centre: float
    lower: float
    upper: float


def _side_sd(distances: Array) -> float:
    """Return the standard deviation that the positive side of some distances suggests."""
    levels = np.array([_INNER_QUANTILE, _OUTER_QUANTILE])
    inner, outer = np.quantile(distances, levels) / special.ndtri(levels)
    return min(outer, _MOST_WIDENING * inner)


def cutoffs(errors: Array, real: bool, resistant: bool) -> Cutoffs:
    """Return the cut-offs of standardised errors; without `resistant`, from their variance."""
    centre = float(np.median(errors))
    multiple = _REAL_CUTOFF if real else _ERROR_CUTOFF
    if not resistant:
        below = above = float(errors.std())
    elif real:
        below = above = mad_scale(errors - centre)
    else:
        below = _side_sd(centre - errors)
        above = _side_sd(errors - centre)
    return Cutoffs(centre, -multiple * below, multiple * above)


@dataclass(frozen=True)
class TailFit:
    """The model of the *excess*, which is what clipping has taken from each response.

    Attributes
    ----------
    beta, beta_cov : ndarray
        Its regression on the basis, and that regression's sandwich covariance.
    area_var : float
        The variance between areas.
    effects, effect_var : ndarray
        Each area's predicted effect, and the variance about it.
    """

    beta: Array
    beta_cov: Array
    area_var: float
    effects: Array
    effect_var: Array


def regression_map(structure: InterceptStructure, x: Array) -> Array:
    """Return the matrix that turns a response into its weighted least squares coefficients."""
    left = x * structure.design_weights
    return np.linalg.solve(left @ x.T, left)


def _between_areas(structure: InterceptStructure, resid: Array) -> float:
    """Estimate the variance between areas by the analysis of variance; never below zero."""
    groups = structure.groups
    weight_sums = structure.weight_sums
    means = structure.weighted_mean(resid)
    within_squares = (structure.mean_weights * (resid - groups.expand(means)) ** 2).sum()
    within = within_squares / (structure.effective_counts.sum() - groups.size)
    between_squares = weight_sums @ means**2 - (groups.size - 1) * within
    total_weight = weight_sums.sum()
    return max(between_squares / (total_weight - weight_sums @ weight_sums / total_weight), 0.0)


def relative_spread(structure: InterceptStructure, errors: Array) -> Array:
    """Return each area's error variance as a multiple of the areas' mean one.

    It comes from the best linear predictor of the area's mean absolute error. So it is one
    throughout, unless the areas differ in that by more than chance explains.
    """
    plain = NestedStructure(structure.groups)
    size = np.abs(errors)
    centred = size - size.mean()
    between = _between_areas(plain, centred)
    noise = max(centred.var() - between, 0.0) / plain.weight_sums
    gamma = np.divide(between, between + noise, out=np.zeros(len(noise)), where=between > 0)
    squares = (size.mean() + gamma * plain.weighted_mean(centred)) ** 2
    relative = squares / squares.mean()
    # A quiet sample is weak evidence of a quiet area, so a reduction counts by its root.
    return np.maximum(relative, np.sqrt(relative))


def fit_tail(structure: InterceptStructure, x: Array, excess: Array) -> TailFit:
    """Regress the excess on the covariates, and find how much of it belongs to each area.

    Areas may differ in how many of their units lie in a tail; how far out a unit lies is taken
    to be chance. So the variance between areas is that of the excess with each side's values
    replaced by their mean, and no single value can make it large.
    """
    to_beta = regression_map(structure, x)
    beta = to_beta @ excess
    resid = excess - beta @ x

    levelled = np.zeros(len(excess))
    for side in (excess > 0, excess < 0):
        if side.any():
            levelled[side] = excess[side].mean()
    area_var = _between_areas(structure, levelled - (to_beta @ levelled) @ x)

    gamma = np.zeros(structure.n_areas)
    if area_var > 0:
        squares = (structure.mean_weights * resid**2).sum()
        noise = squares / structure.effective_counts.sum() / structure.weight_sums
        gamma = structure.random * area_var / (area_var + noise)
    return TailFit(
        beta=beta,
        beta_cov=(to_beta * resid**2) @ to_beta.T,
        area_var=area_var,
        effects=gamma * structure.weighted_mean(resid),
        effect_var=structure.random * area_var * (1 - gamma),
    )
