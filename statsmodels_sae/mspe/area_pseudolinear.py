"""The pseudolinear MSPE of area-level predictors (Warnholz 3.5.2).

With its robustness weights held fixed, a predictor is ``x' A y + z' B (I - X A) y``. Its error
is that of ``z' B`` alone, which is local, plus ``d' A y`` with ``d = x - X' B' z``, which has
the rank of ``X``. No row of weights is ever formed. The weights reproduce the regression
surface, so the bias term of (3.12) is zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.area.base import AreaCovariance
from statsmodels_sae.covariance.terms import Cross, Factors
from statsmodels_sae.fits.area import AreaFit
from statsmodels_sae.mspe.area_terms import Probed, at_targets, probed_variance
from statsmodels_sae.mspe.base import Doubt, Errors, Estimator
from statsmodels_sae.predictors.area.reblup import EffectsMap, Moved, WeightedPredictor

#: With a map, the MSPE is exact up to this many rows.
EXACT_ROWS = 10_000


def _moved_mspe(fit: AreaFit, moved: Moved, own: Array) -> Array:
    """Return the MSPE of moved estimates, whose direct estimates are the observations `own`.

    Warnholz (3.4) gives each the weight ``1 +- c / y`` on its direct estimate. At ``y = 0``
    there is no such weight, and the limit for a distant origin takes its place.
    """
    y = fit.y[own]
    sampling_var = fit.cov.error_var[own]
    shift = moved.estimates - y
    excess_weight = np.divide(shift, y, out=np.zeros_like(y), where=y != 0)
    true_mean_square = fit.cov.diagonal[own] - sampling_var + (fit.beta @ fit.x)[own] ** 2
    squared_bias = np.where(y != 0, excess_weight**2 * true_mean_square, shift**2)
    return (1 + excess_weight) ** 2 * sampling_var + squared_bias


def _local_errors(cov: AreaCovariance, to_effects: EffectsMap, innovations: Array) -> Array:
    """Return by site the errors of ``z' B`` alone."""
    effects, resid = cov.realize(innovations)
    return cov.site_effects(to_effects(resid) - effects)


@dataclass(frozen=True, eq=False)
class _LocalErrors:
    """`_local_errors` of a predictor, in a form that pickles."""

    fit: AreaFit
    predictor: WeightedPredictor

    def __call__(self, innovations: Array) -> Array:
        return _local_errors(self.fit.cov, self.predictor.effects_map(self.fit), innovations)


class AreaPseudolinear(Estimator[AreaFit, WeightedPredictor]):
    """The variance of a predictor's pseudolinear form about the truth, under the fitted model."""

    name = "pseudolinear"
    fit_type = AreaFit
    predictor_type = WeightedPredictor

    def holds(self, fit: AreaFit, predictor: WeightedPredictor) -> bool:
        return fit.has_pseudolinear_form

    def doubt(self, fit: AreaFit, predictor: WeightedPredictor) -> Doubt | None:
        # An estimate within c standard errors of the direct one errs by at most 1 + c of them
        # in the root mean square, whatever the true values are.
        moved = predictor.moved(fit)
        own = predictor.targets.observation[moved.targets]
        bound = (1 + moved.limit) ** 2 * fit.cov.error_var[own]
        impossible = moved.targets[_moved_mspe(fit, moved, own) > bound]
        if len(impossible) == 0:
            return None
        reason = (
            "is larger than that of any bias-corrected estimate can be: its weights divide by a "
            "direct estimate near zero. Use 'posterior' or 'bootstrap'."
        )
        return Doubt(impossible, reason)

    def estimate(
        self, fit: AreaFit, predictor: WeightedPredictor, estimates: Array, progress: bool | None
    ) -> Errors:
        cov = fit.cov
        to_beta, to_effects, contrast = predictor.pseudolinear(fit)

        def squares(innovations: Array) -> Array:
            errors = _local_errors(cov, to_effects, innovations)
            return (errors[:, predictor.targets.site] ** 2).sum(axis=0)

        local, numerical_se, _ = probed_variance(cov.structure, squares, EXACT_ROWS, progress)

        # The covariances of A y: with the effects, with the residuals, with the local error.
        with_effects = cov.effects(to_beta)
        with_resid = cov.spread(with_effects) + cov.sampling_errors().product(to_beta)
        with_local = predictor.at_targets(fit, to_effects(with_resid) - with_effects)
        beta_cov = with_resid @ to_beta.T
        through_beta = (contrast * (2 * with_local + beta_cov @ contrast)).sum(axis=0)
        mspe = np.maximum(local + through_beta, 0.0)

        moved = predictor.moved(fit)
        mspe[moved.targets] = _moved_mspe(fit, moved, predictor.targets.observation[moved.targets])
        if numerical_se is not None:
            numerical_se[moved.targets] = 0.0
        follows_form = np.ones(len(mspe))
        follows_form[moved.targets] = 0.0
        of_effects = Probed(cov.structure, _LocalErrors(fit, predictor), EXACT_ROWS)
        shared = (
            at_targets(fit, predictor.targets, of_effects, follows_form),
            Factors.of(contrast * follows_form, beta_cov),
            Cross(contrast * follows_form, with_local * follows_form),
        )
        return Errors(mspe, numerical_se, shared)
