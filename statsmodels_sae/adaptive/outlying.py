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
from statsmodels_sae.adaptive.context import CorePosterior
from statsmodels_sae.adaptive.solution import UnitSolution
from statsmodels_sae.solvers.adaptive_constants import AdaptiveConstants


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


class EffectPosterior(NamedTuple):
    """The posterior mean and variance of each area's effect, or of a multiple of it."""

    mean: Array
    var: Array


def _log_density(resid: Array, var: Array) -> Array:
    return -(np.log(var) + resid**2 / var) / 2


def outlying_areas(areas: AreaMeans, constants: AdaptiveConstants) -> Outlying:
    """Return the posterior, averaged over the shares and the variances of outlying areas."""
    pairs = list(product(constants.outlying_shares, constants.outlying_ratios))
    shares, ratios = np.transpose(pairs)[..., None]
    regular_var = areas.effect_var + areas.noise
    wide_var = areas.effect_var + ratios * np.median(regular_var)
    if_regular = _log_density(areas.resid, regular_var)
    if_outlying = np.log(shares) + _log_density(areas.resid, wide_var + areas.noise)
    either = np.logaddexp(np.log1p(-shares) + if_regular, if_outlying)

    prior_odds = (1 / constants.none_outlying - 1) / len(pairs)
    log_odds = (either - if_regular).sum(axis=1) + np.log(prior_odds)
    of_pair = special.softmax(np.append(log_odds, 0.0))[:-1, None]
    joint = of_pair * np.exp(if_outlying - either)
    probability = joint.sum(axis=0)
    given_outlying = joint / np.maximum(probability, TINY)

    gamma = wide_var / (wide_var + areas.noise)
    means = gamma * areas.resid
    mean = (given_outlying * means).sum(axis=0)
    var = (given_outlying * (gamma * areas.noise + (means - mean) ** 2)).sum(axis=0)
    return Outlying(probability, mean, var)


def with_outlying_areas(
    solution: UnitSolution,
    core: CorePosterior,
    sampled: Array,
    regular: EffectPosterior,
    z: Array,
    constants: AdaptiveConstants,
) -> EffectPosterior:
    """Return the posterior of ``z u`` by area, given the one that holds if no area is outlying."""
    moments = solution.moments
    random = moments.random > 0
    change = moments.from_params @ core.params - moments.beta + solution.tail.beta
    resid = moments.means[-1] + solution.excess_means - change @ moments.means[:-1]
    place = sampled[random]
    outlying = outlying_areas(
        AreaMeans(
            resid=resid[random] - core.from_context[place],
            effect_var=solution.gain * core.remainder_var[place] + solution.tail.area_var,
            noise=(solution.own_error_var / moments.weight_sums)[random],
        ),
        constants,
    )
    chance = outlying.probability
    distance = z[place] * (core.from_context[place] + outlying.mean) - regular.mean[place]
    mean = regular.mean.copy()
    var = regular.var.copy()
    mean[place] += chance * distance
    within = (1 - chance) * regular.var[place] + chance * z[place] ** 2 * outlying.var
    between = chance * (1 - chance) * distance**2
    var[place] = within + between
    return EffectPosterior(mean, var)
