"""The MSE of the best predictor under the logit mixed model, after Jiang and Lahiri.

It is the posterior variance of each target, plus the variance that the estimation of the
parameters adds to its predictor. Both are taken at the observed sample.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from statsmodels_sae._util.arrays import TINY, Array
from statsmodels_sae.covariance.terms import Bias, Factors, selection
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.fits.binary import BinaryFit
from statsmodels_sae.fits.logit import LogitFit, LogitProblem, likelihood_nodes
from statsmodels_sae.fits.median import MedianFit
from statsmodels_sae.mspe.base import Errors, Estimator, check_reference
from statsmodels_sae.mspe.expansion import Moments
from statsmodels_sae.predictors.base import Predictor
from statsmodels_sae.predictors.rates import BestRates, RatePredictor, RateTargets
from statsmodels_sae.solvers.options import BinaryOptions

#: The half-width of the predictor's central difference, as a share of a standard error.
_STEP = 1e-4
#: A logit mixed model needs so many sampled areas.
_FEWEST_AREAS = 3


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


def _mean_squared_error(reference: LogitFit, fit: BinaryFit, predictor: RatePredictor) -> Errors:
    """Return the expected squared error of a fit's estimates under a logit mixed model."""
    rng = np.random.default_rng(0)
    best = BestRates(predictor.targets)
    values, cov = _plausible_parameters(reference)
    plausible = _at(reference, values)
    var, of_areas = _posterior_errors(plausible, predictor.targets)

    # Rounding can decide the sign of a principal step. A central difference does not depend on it.
    steps = _STEP * Moments(cov, np.zeros(len(cov))).principal_steps()
    above = np.array([best.predict(_at(reference, values + step), rng) for step in steps])
    below = np.array([best.predict(_at(reference, values - step), rng) for step in steps])
    slopes = (above - below) / (2 * _STEP)
    mspe = var + (slopes**2).sum(axis=0)
    shared = (of_areas, Factors(slopes.T))

    if fit is reference and isinstance(predictor, BestRates):
        return Errors(mspe, shared=shared)
    distance = predictor.predict(fit, rng) - best.predict(reference, rng)
    return Errors(mspe + distance**2, shared=(*shared, Bias(distance[:, None])))


def _splits_periods(predictor: Predictor) -> bool:
    """Whether several targets share one period's effect, which `_posterior_errors` leaves out."""
    targets = predictor.targets
    assert isinstance(targets, RateTargets)
    places = targets.place[targets.present]
    return targets.grid.n_periods > 1 and len(np.unique(places)) < len(places)


class LogitAnalytic(Estimator[LogitFit, RatePredictor]):
    """The best predictor's MSE; any other predictor adds its squared distance from that one."""

    name = "analytic"
    fit_type = LogitFit
    predictor_type = RatePredictor

    def applies(self, fit: Fit, predictor: Predictor) -> bool:
        return super().applies(fit, predictor) and not _splits_periods(predictor)

    def yields_to_bootstrap(self, fit: LogitFit) -> bool:
        return True

    def estimate(self, fit: LogitFit, predictor: RatePredictor, progress: bool | None) -> Errors:
        return _mean_squared_error(fit, fit, predictor)


class MedianPosterior(Estimator[MedianFit, RatePredictor]):
    """The error of a regression without effects, under a logit model whose areas do differ."""

    name = "posterior"
    fit_type = MedianFit
    predictor_type = RatePredictor

    def holds(self, fit: MedianFit) -> bool:
        return fit.problem.data.n_areas >= _FEWEST_AREAS

    def yields_to_bootstrap(self, fit: MedianFit) -> bool:
        return True

    def estimate(self, fit: MedianFit, predictor: RatePredictor, progress: bool | None) -> Errors:
        options = BinaryOptions("quadrature", likelihood_nodes(n_periods=1))
        reference = LogitProblem.of(fit.problem.data, period_labels=None).solve(options)
        check_reference(reference)
        return _mean_squared_error(reference, fit, predictor)
