"""The second-order MSPE of the EBLUP under area-level models.

The estimator is ``g1 + g2 + 2 g3 - g4 - b' grad(g1)``: Prasad and Rao's terms, the curvature
term of Singh, Shukla and Kundu where ``V`` is not linear in its parameters, and Datta and
Lahiri's term for the bias ``b`` of their estimates. ``g3 - g4`` is minus half the trace of
the Hessian of ``g1`` against the parameters' covariance, and is computed as that.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import TINY, Array, principal_steps
from statsmodels_sae.covariance.area.base import AreaCovariance
from statsmodels_sae.covariance.terms import Factors, row_sums
from statsmodels_sae.fits.area import AreaFit
from statsmodels_sae.mspe.area_terms import (
    Probed,
    at_targets,
    blup_contrast,
    prediction_errors,
    small_variance,
)
from statsmodels_sae.mspe.base import Errors, Estimator
from statsmodels_sae.mspe.expansion import corrected, estimator_moments
from statsmodels_sae.predictors.area.reblup import Reblup

#: With a map, ``g3`` is exact up to this many rows. Beyond, it is a small part of the MSPE.
EXACT_ROWS = 1_500
#: Its standard error is then about this share of ``g1``.
_PROBING_ERROR = 1e-4
#: A difference spans at most this share of its direction, and of the room to a singular ``V``.
_STEP_SHARE = 1e-3
_ROOM_SHARE = 0.02
#: ``V`` stays definite with a variance this share of the least sampling variance below zero.
_BELOW_ZERO = 1e-3
#: A map magnifies its variance, which therefore has this many times less room.
_MAP_GAIN = 10


class _Derivatives(NamedTuple):
    first: Array
    second: Array


def _g1_derivatives(cov: AreaCovariance, g1: Array, direction: Array) -> _Derivatives:
    """Differentiate ``g1`` along a direction of the parameters, by central differences."""
    structure = cov.structure
    theta = cov.theta
    variance_room = theta + _BELOW_ZERO * np.min(cov.error_var)
    variance_room = np.where(structure.coupled, variance_room / _MAP_GAIN, variance_room)
    room = np.where(structure.is_variance, variance_room, 1 - np.abs(theta))
    reach = max(np.abs(direction / room).max(), TINY)
    h = min(_STEP_SHARE, _ROOM_SHARE / reach)
    low = structure.at(theta - h * direction).prediction_var()
    high = structure.at(theta + h * direction).prediction_var()
    return _Derivatives((high - low) / (2 * h), (high - 2 * g1 + low) / h**2)


def _predictor_changes(cov: AreaCovariance, steps: Array, innovations: Array) -> Array:
    """Return the changes in the BLUP as the parameters take `steps`; their variance is ``g3``."""
    _, resid = cov.realize(innovations)
    changes = cov.predictor_change(resid, steps)
    return changes.reshape(-1, changes.shape[-1])


class AreaAnalytic(Estimator[AreaFit, Reblup]):
    """The second-order MSPE of a classical fit's EBLUP."""

    name = "analytic"
    fit_type = AreaFit
    predictor_type = Reblup

    def holds(self, fit: AreaFit, predictor: Reblup) -> bool:
        return fit.gives_eblup

    def estimate(
        self, fit: AreaFit, predictor: Reblup, estimates: Array, progress: bool | None
    ) -> Errors:
        cov = fit.cov
        moments = estimator_moments(fit)
        steps = principal_steps(moments.cov)
        g1 = cov.prediction_var()
        changes = partial(_predictor_changes, cov, steps)
        g3 = small_variance(
            cov.structure,
            lambda z: (changes(z) ** 2).sum(axis=0),
            EXACT_ROWS,
            _PROBING_ERROR * g1,
            progress,
        )
        if cov.structure.is_variance.all():
            correction = 2 * g3  # V is linear in the parameters, so g4 is zero
        else:
            correction = g3 - sum(_g1_derivatives(cov, g1, step).second for step in steps) / 2
        if moments.bias.any():
            correction = correction - _g1_derivatives(cov, g1, moments.bias).first
        targets = predictor.targets
        of_coefficients = Factors.of(blup_contrast(fit, targets), fit.beta_cov)
        g2 = row_sums(of_coefficients.loadings**2)
        shared = (
            at_targets(fit, targets, prediction_errors(cov)),
            of_coefficients,
            at_targets(fit, targets, Probed(cov.structure, changes, EXACT_ROWS), np.sqrt(2)),
        )
        return Errors(corrected(g1[targets.site] + g2, correction[targets.site]), shared=shared)
