"""The predictors of a binary model, and the posterior of its targets under the logit mixed model.

The posterior variance is that at known parameters, plus what their estimation adds to the best
predictor (Jiang and Lahiri). Both are taken at the observed sample.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse, special

from statsmodels_sae._util.arrays import TINY, Array, principal_steps
from statsmodels_sae.covariance.terms import Factors, selection
from statsmodels_sae.fits.binary import BinaryFit, EffectNodes
from statsmodels_sae.fits.logit import LogitFit
from statsmodels_sae.predictors.balances import Balance, weight_shares
from statsmodels_sae.predictors.base import Estimates, Posterior, Predictor
from statsmodels_sae.predictors.rates.targets import RateTargets

#: The half-width of the predictor's central difference, as a share of a standard error.
_STEP = 1e-4
OTHER_BINARY = "Use LogitBHF with method='quadrature' and an intercept, which keeps the total."


def rate_balance(fit: BinaryFit) -> list[Balance]:
    """Compare the sample's share of successes with the one that a fit expects of it."""
    data = fit.problem.data
    trials = np.broadcast_to(data.trials, len(data.y))
    expected = fit.expected_successes()
    shares = weight_shares(data.survey_weights, len(trials))
    shares = shares / (shares @ trials)
    se = np.sqrt(shares**2 @ (expected * (1 - expected / trials)))
    return [Balance("the rate", shares @ expected, shares @ data.y, se, se, OTHER_BINARY)]


@dataclass(frozen=True, eq=False)
class RatePredictor(Predictor[BinaryFit]):
    """A predictor of a binary model."""

    targets: RateTargets

    def balances(self, fit: BinaryFit, estimates: list[Estimates]) -> list[list[Balance]]:
        return [rate_balance(fit)]


class SampleAndRest(RatePredictor):
    """The sampled successes as they are, plus those expected of the other trials."""

    @abstractmethod
    def effects(self, fit: BinaryFit) -> EffectNodes:
        """Return the distribution of the effects that the expectation is taken over."""

    def predict(self, fit: BinaryFit, rng: np.random.Generator) -> Array:
        census = self.targets.census
        sample = self.targets.sample
        effects = self.targets.by_piece(self.effects(fit))
        rest = census.expected_successes(fit, effects) - sample.expected_successes(fit, effects)
        rest = rest.clip(0.0, np.maximum(census.total() - sample.total(), 0.0))
        return self.targets.from_successes(self.targets.observed(fit.problem.data.y) + rest)


class BestRates(SampleAndRest):
    """The empirical best predictor, which averages over the effects' posterior."""

    def effects(self, fit: BinaryFit) -> EffectNodes:
        return fit.posterior_effects(self.targets.grid)


class PluginRates(SampleAndRest):
    """The predictor that inserts the effects' modes."""

    def effects(self, fit: BinaryFit) -> EffectNodes:
        return fit.modal_effects(self.targets.grid)


class SyntheticRates(RatePredictor):
    """The expectation as if no area had a sample."""

    uses_sample: ClassVar[bool] = False

    def predict(self, fit: BinaryFit, rng: np.random.Generator) -> Array:
        effects = self.targets.by_piece(fit.prior_effects(self.targets.grid))
        return self.targets.from_successes(self.targets.census.expected_successes(fit, effects))


class _Parameters(NamedTuple):
    """The coefficients followed by the variances, and their covariance matrix."""

    values: Array
    cov: Array


def _plausible_parameters(fit: LogitFit) -> _Parameters:
    """Return the estimates, with each variance at the mean of its normal law cut off at zero.

    That leaves a clearly positive variance as it is, and keeps one near zero from promising
    that the areas do not differ.
    """
    p = len(fit.solution.params)
    theta = fit.solution.theta
    cov = fit.estimates_cov.copy()
    estimated_var = cov.diagonal()[p:]
    unknown = np.flatnonzero(~(estimated_var > 0))
    cov[p + unknown, p + unknown] = 1 / fit.linearised_information()[unknown]
    se = np.sqrt(cov.diagonal()[p:])
    z = theta / se
    shift = se * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / special.ndtr(z)
    return _Parameters(np.append(fit.solution.params, theta + shift), cov)


def _at(fit: LogitFit, values: Array) -> LogitFit:
    params, theta = np.split(values, [len(fit.solution.params)])
    return replace(fit, solution=replace(fit.solution, params=params, theta=theta))


def _posterior_errors(fit: LogitFit, targets: RateTargets) -> tuple[Array, Factors]:
    """Return the variance of each target given the sample, at known parameters.

    With it comes the part that an area's own effect gives all of its targets.
    """
    size = len(targets.place)
    masses = []
    means = []
    square = np.zeros(size)
    for nodes in fit.effects_by_area_node(targets.grid):
        values, probabilities = targets.by_piece(nodes)
        total = np.zeros(size)
        for effects, probability in zip(values, probabilities, strict=True):
            mean, binomial_var = targets.unsampled_moments(fit, effects)
            total += probability * mean
            square += probability * (mean**2 + binomial_var)
        masses.append(probabilities.sum(axis=0))
        means.append(total / np.maximum(masses[-1], TINY))

    # Given the area's effect, its periods are independent; that effect moves them together.
    mass = np.array(masses)
    given_area = np.array(means)
    within = np.maximum(square - (mass * given_area**2).sum(axis=0), 0.0)
    centred = np.sqrt(mass) * (given_area - (mass * given_area).sum(axis=0))
    by_node = np.array([targets.from_successes(row) for row in centred])
    area = targets.target_area
    loadings = [selection(area, targets.grid.n_areas, row) for row in by_node]
    var = (by_node**2).sum(axis=0) + targets.independent_var(within)
    return var, Factors(sparse.csr_array(sparse.hstack(loadings)))


def rate_posterior(targets: RateTargets, fit: LogitFit) -> Posterior:
    """Return the posterior of some rates or totals."""
    rng = np.random.default_rng(0)
    best = BestRates(targets)
    values, cov = _plausible_parameters(fit)
    var, of_areas = _posterior_errors(_at(fit, values), targets)

    # Rounding can decide the sign of a principal step. A central difference does not depend on it.
    steps = _STEP * principal_steps(cov)
    above = np.array([best.predict(_at(fit, values + step), rng) for step in steps])
    below = np.array([best.predict(_at(fit, values - step), rng) for step in steps])
    slopes = (above - below) / (2 * _STEP)
    var = var + (slopes**2).sum(axis=0)
    return Posterior(best.predict(fit, rng), var, (of_areas, Factors(slopes.T)))
