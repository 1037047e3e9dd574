"""Allow for whole areas of a unit-level model that lie far out.

An area's mean residual is held against the spread of its own units. One far-out unit raises both,
and so does not make its area outlying; a shift of all its units does.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import TINY, Array

#: The prior probability that no area is outlying.
_NONE_PRIOR = 0.5
#: Otherwise one of these shares of the areas is, with a further effect whose variance is one of
#: these multiples of that of a typical area's mean residual. Each pair is as likely.
_SHARES = (0.03, 0.1)
_RATIOS = (16.0, 100.0)
#: The common error variance counts as this many units in an area's own.
_POOLED_UNITS = 4.0


class AreaMeans(NamedTuple):
    """The sampled areas' mean residuals from the regression and the context.

    Attributes
    ----------
    effect_var : ndarray
        The variance of a regular effect.
    noise : ndarray
        That of the mean error.
    """

    resid: Array
    effect_var: Array
    noise: Array


class Outlying(NamedTuple):
    """By area: the probability of being outlying, and the posterior of its effect if it is."""

    probability: Array
    mean: Array
    var: Array


def own_error_var(within_squares: Array, df: Array, error_var: float) -> Array:
    """Return each area's error variance, drawn towards the common one."""
    return (within_squares + _POOLED_UNITS * error_var) / (df + _POOLED_UNITS)


def _log_density(resid: Array, var: Array) -> Array:
    return -(np.log(var) + resid**2 / var) / 2


def outlying_areas(areas: AreaMeans) -> Outlying:
    """Return the posterior, averaged over the shares and the variances of outlying areas."""
    shares, ratios = np.transpose(list(product(_SHARES, _RATIOS)))[..., None]
    regular_var = areas.effect_var + areas.noise
    wide_var = areas.effect_var + ratios * np.median(regular_var)
    if_regular = _log_density(areas.resid, regular_var)
    if_outlying = np.log(shares) + _log_density(areas.resid, wide_var + areas.noise)
    either = np.logaddexp(np.log1p(-shares) + if_regular, if_outlying)

    log_odds = (either - if_regular).sum(axis=1) + np.log((1 / _NONE_PRIOR - 1) / len(shares))
    of_pair = special.softmax(np.append(log_odds, 0.0))[:-1, None]
    joint = of_pair * np.exp(if_outlying - either)
    probability = joint.sum(axis=0)
    given_outlying = joint / np.maximum(probability, TINY)

    gamma = wide_var / (wide_var + areas.noise)
    means = gamma * areas.resid
    mean = (given_outlying * means).sum(axis=0)
    var = (given_outlying * (gamma * areas.noise + (means - mean) ** 2)).sum(axis=0)
    return Outlying(probability, mean, var)
