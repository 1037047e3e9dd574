"""The posterior expected squared error of any estimate, under a reference fit.

That is the posterior variance of the target, plus the squared distance of the estimate from the
posterior mean. The second term is the bias that a robust fit leaves by clipping a real tail. An
adaptive fit is judged under its own `outliers`; every other fit as if outliers were real. For a
binary response the reference is the logit mixed model.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.terms import Bias, Factors
from statsmodels_sae.fits.adaptive import (
    AdaptiveAreaFit,
)
from statsmodels_sae.fits.area import AreaFit
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.fits.counts import CountFit
from statsmodels_sae.fits.logit import LogitFit
from statsmodels_sae.fits.median import MedianFit
from statsmodels_sae.fits.units import NestedFit
from statsmodels_sae.mspe.area_terms import shared_by_posterior
from statsmodels_sae.mspe.base import Errors, Estimator, checked_reference
from statsmodels_sae.predictors.area.base import SitePredictor
from statsmodels_sae.predictors.base import Posterior
from statsmodels_sae.predictors.means.adaptive import mean_posterior
from statsmodels_sae.predictors.means.linear import MeanPredictor
from statsmodels_sae.predictors.means.targets import MeanFit
from statsmodels_sae.predictors.rates.best import RatePredictor, rate_posterior


def _expected_loss(estimates: Array, posterior: Posterior) -> Errors:
    """Return the posterior variance, plus the squared distance from the posterior mean."""
    distance = estimates - posterior.mean
    return Errors(posterior.var + distance**2, shared=(*posterior.shared, Bias(distance[:, None])))


class AreaPosterior(Estimator[AreaFit, SitePredictor]):
    """The expected squared error of an area-level estimate, over the shapes that the data allow."""

    name = "posterior"
    fit_type = AreaFit
    predictor_type = SitePredictor

    def estimate(
        self, fit: AreaFit, predictor: SitePredictor, estimates: Array, progress: bool | None
    ) -> Errors:
        targets = predictor.targets
        site = targets.site
        reference = cast(AdaptiveAreaFit | CountFit, checked_reference(fit))
        posterior = reference.posterior
        distance = estimates - (reference.beta @ targets.x + posterior.mean[site])

        contrast = targets.x - posterior.known_x[:, site]
        of_coefficients = (contrast * (reference.beta_cov @ contrast)).sum(axis=0)
        # A heavy tail leaves a narrow core. That is a gain on average, but a normal interval of
        # that width misses too often, so no error is put below that of the normal shape.
        expected_loss = np.maximum(posterior.var[site] + distance**2, posterior.normal_var[site])
        mspe = expected_loss + of_coefficients

        moves = posterior.moves[:, site]
        local = mspe - distance**2 - (moves**2).sum(axis=0)
        shared = shared_by_posterior(reference, targets, local)
        return Errors(mspe, shared=(*shared, Factors(moves.T), Bias(distance[:, None])))


class UnitPosterior(Estimator[MeanFit, MeanPredictor]):
    """The expected squared error of an estimated mean or total, with the tails counted."""

    name = "posterior"
    fit_type = Fit
    predictor_type = MeanPredictor

    def holds(self, fit: MeanFit, predictor: MeanPredictor) -> bool:
        return fit.problem.has_reference

    def estimate(
        self, fit: MeanFit, predictor: MeanPredictor, estimates: Array, progress: bool | None
    ) -> Errors:
        targets = predictor.targets
        reference = cast(NestedFit, checked_reference(fit))
        posterior = mean_posterior(targets, targets.reduced(reference))
        return _expected_loss(estimates / targets.factor, posterior).times(targets.factor)


class LogitAnalytic(Estimator[LogitFit, RatePredictor]):
    """The best predictor's MSE; any other predictor adds its squared distance from that one."""

    name = "analytic"
    fit_type = LogitFit
    predictor_type = RatePredictor

    def holds(self, fit: LogitFit, predictor: RatePredictor) -> bool:
        return not predictor.targets.share_periods

    def estimate(
        self, fit: LogitFit, predictor: RatePredictor, estimates: Array, progress: bool | None
    ) -> Errors:
        return _expected_loss(estimates, rate_posterior(predictor.targets, fit))


class MedianPosterior(Estimator[MedianFit, RatePredictor]):
    """The error of a regression without effects, under a logit model whose areas do differ."""

    name = "posterior"
    fit_type = MedianFit
    predictor_type = RatePredictor

    def holds(self, fit: MedianFit, predictor: RatePredictor) -> bool:
        return fit.problem.has_reference

    def estimate(
        self, fit: MedianFit, predictor: RatePredictor, estimates: Array, progress: bool | None
    ) -> Errors:
        reference = cast(LogitFit, checked_reference(fit))
        return _expected_loss(estimates, rate_posterior(predictor.targets, reference))
