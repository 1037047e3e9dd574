"""The posterior expected squared error of any estimate, under the adaptive model.

That is the posterior variance of the target, plus the squared distance of the estimate from the
posterior mean. The second term is the bias that a robust fit leaves by clipping a real tail. An
adaptive fit is judged under its own `outliers`; every other fit as if outliers were real.
"""

from __future__ import annotations

import numpy as np

from statsmodels_sae.adaptive.solution import pilot_options
from statsmodels_sae.covariance.terms import Bias, Factors
from statsmodels_sae.fits.adaptive import (
    REFERENCE,
    AdaptiveAreaFit,
    AdaptiveNestedFit,
    adapt_areas,
    adapt_units,
)
from statsmodels_sae.fits.area import AreaFit
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.fits.mquantile import MQuantileFit
from statsmodels_sae.fits.units import NestedFit
from statsmodels_sae.mspe.area_terms import shared_by_posterior
from statsmodels_sae.mspe.base import Errors, Estimator, check_reference
from statsmodels_sae.predictors.adaptive import AdaptiveMeans
from statsmodels_sae.predictors.cells import CellPredictor
from statsmodels_sae.predictors.mean_targets import MeanFit
from statsmodels_sae.predictors.means import MeanPredictor

_PILOT = pilot_options(REFERENCE)


def _area_reference(fit: AreaFit) -> AdaptiveAreaFit:
    if isinstance(fit, AdaptiveAreaFit):
        return fit
    pilot = fit if fit.options == _PILOT else fit.problem.solve(_PILOT)
    reference = adapt_areas(pilot, REFERENCE)
    check_reference(reference)
    return reference


def _unit_reference(fit: MeanFit) -> AdaptiveNestedFit:
    if isinstance(fit, AdaptiveNestedFit):
        return fit
    if isinstance(fit, NestedFit) and fit.options == _PILOT:
        reference = adapt_units(fit, REFERENCE)
    else:
        reference = adapt_units(fit.units.solve(_PILOT), REFERENCE)
    check_reference(reference)
    return reference


class AreaPosterior(Estimator[AreaFit, CellPredictor]):
    """The expected squared error of an area-level estimate, over the shapes that the data allow."""

    name = "posterior"
    fit_type = AreaFit
    predictor_type = CellPredictor

    def estimate(self, fit: AreaFit, predictor: CellPredictor, progress: bool | None) -> Errors:
        targets = predictor.targets
        cell = targets.cell
        reference = _area_reference(fit)
        posterior = reference.posterior
        mean = reference.beta @ targets.x + posterior.mean[cell]
        distance = predictor.predict(fit, np.random.default_rng(0)) - mean

        contrast = targets.x - posterior.known_x[:, cell]
        of_coefficients = (contrast * (reference.beta_cov @ contrast)).sum(axis=0)
        # A heavy tail leaves a narrow core. That is a gain on average, but a normal interval of
        # that width misses too often, so no error is put below that of the normal shape.
        expected_loss = np.maximum(posterior.var[cell] + distance**2, posterior.normal_var[cell])
        mspe = expected_loss + of_coefficients

        moves = posterior.moves[:, cell]
        local = mspe - distance**2 - (moves**2).sum(axis=0)
        shared = shared_by_posterior(reference, targets, local)
        return Errors(mspe, shared=(*shared, Factors(moves.T), Bias(distance[:, None])))


class UnitPosterior(Estimator[MeanFit, MeanPredictor]):
    """The expected squared error of an estimated mean or total, with the tails counted."""

    name = "posterior"
    fit_type = Fit
    predictor_type = MeanPredictor

    def holds(self, fit: MeanFit) -> bool:
        return isinstance(fit, NestedFit | MQuantileFit)

    def yields_to_bootstrap(self, fit: MeanFit) -> bool:
        return isinstance(fit, MQuantileFit)

    def estimate(self, fit: MeanFit, predictor: MeanPredictor, progress: bool | None) -> Errors:
        targets = predictor.targets
        reference = _unit_reference(fit)
        posterior = AdaptiveMeans(targets).posterior(targets.sums(reference), reference.solution)
        errors = Errors(posterior.var, shared=posterior.shared).times(targets.factor)
        if isinstance(predictor, AdaptiveMeans):
            return errors
        distance = (
            predictor.predict(fit, np.random.default_rng(0)) - targets.factor * posterior.mean
        )
        shared = (*(errors.shared or ()), Bias(distance[:, None]))
        return Errors(errors.mspe + distance**2, shared=shared)
