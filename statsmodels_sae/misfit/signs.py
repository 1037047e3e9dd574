"""Tests of the units' errors for what a nested-error model assumes: one spread, and one shape.

A sample of units has far more power against those than its few direct estimates have.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import TINY, Array
from statsmodels_sae.fits.units import UnitFit

#: The chance that any of the tests finds fault with a true model.
_LEVEL = 0.02
#: Smaller eigenvalues, as a share of the largest, are rounding error.
_NEGLIGIBLE = 1e-12

_UNEQUAL_SPREADS = (
    "The units have unequal spreads, which differ {how} by more than the model allows. Pass the "
    "covariates that they go with as variance_formula=."
)
_OTHER_SHAPE = "The errors are not normal on the model's scale. Try another transform=."


def _spread_scores(errors: Array, weights: Array) -> Array:
    """Return the size of each error's normal score, less the mean size."""
    order = np.argsort(errors)
    below = np.cumsum(weights[order]) - weights[order] / 2
    sizes = np.empty(len(errors))
    sizes[order] = np.abs(special.ndtri(below / weights.sum()))
    return sizes - np.average(sizes, weights=weights)


def spread_by_area(scores: Array, weights: Array, area: Array) -> float:
    """Return the p-value of equal spreads in all areas, from the products of pairs in an area."""
    shares = weights / np.bincount(area, weights)[area]
    parts = shares * scores
    squares = np.bincount(area, parts**2)
    pairs = np.bincount(area, parts) ** 2 - squares
    pairs_var = 2 * (squares**2 - np.bincount(area, parts**4))

    # Each area's mean product is weighted by its precision.
    own_pairs = np.bincount(area, shares**2)
    has_pairs = ~np.isclose(own_pairs, 1)
    if not has_pairs.any():
        return 1.0
    precision = 1 / (own_pairs**2 * (1 - own_pairs))[has_pairs]
    var = precision**2 @ pairs_var[has_pairs]
    return float(special.ndtr(-precision @ pairs[has_pairs] / np.sqrt(max(var, TINY))))


def spread_by_covariates(scores: Array, weights: Array, x: Array) -> float:
    """Return the p-value of a spread that no covariate, a row of `x` each, predicts."""
    centred = x - np.average(x, axis=1, weights=weights)[:, None]
    terms = centred * (weights * scores)
    values, vectors = np.linalg.eigh(terms @ terms.T)
    kept = values > _NEGLIGIBLE * np.sum((x * weights * scores) ** 2)
    if not kept.any():
        return 1.0
    statistic = np.sum((terms.sum(axis=1) @ vectors[:, kept]) ** 2 / values[kept])
    return float(special.chdtrc(kept.sum(), statistic))


def normal_shape(errors: Array, weights: Array) -> float:
    """Return the p-value of Jarque and Bera's test, at the weights' effective sample size."""
    shares = weights / weights.sum()
    z = errors - shares @ errors
    z /= np.sqrt(max(shares @ z**2, TINY))
    skewness = shares @ z**3
    excess_kurtosis = shares @ z**4 - 3
    statistic = (skewness**2 / 6 + excess_kurtosis**2 / 24) / (shares @ shares)
    return float(special.chdtrc(2, statistic))


def faults_of_errors(fit: UnitFit, weights: Array) -> tuple[str, ...]:
    """Return a sentence on each assumption that a fit's errors contradict."""
    errors = fit.without_lone(fit.true_errors(fit.location()))
    scores = _spread_scores(errors, weights)
    by_spread = {
        "between the areas": spread_by_area(scores, weights, fit.groups.codes),
        "with the covariates": spread_by_covariates(scores, weights, fit.x),
    }
    level = _LEVEL / (len(by_spread) + 1)

    faults = []
    if ways := [how for how, pvalue in by_spread.items() if pvalue < level]:
        faults.append(_UNEQUAL_SPREADS.format(how=" and ".join(ways)))
    if normal_shape(errors, weights) < level:
        faults.append(_OTHER_SHAPE)
    return tuple(faults)
