"""What a second-order MSPE needs to know of the variance parameters' estimates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array, scaled_inverse
from statsmodels_sae.covariance.base import Covariance
from statsmodels_sae.fits.linear import LinearFit
from statsmodels_sae.solvers.linear.equations import restricted_information

#: A correlation with a larger standard error is treated as known: no expansion in it holds.
_WEAK_CORRELATION = 0.6


class Moments(NamedTuple):
    """The asymptotic covariance of the variance parameters' estimates, and their bias."""

    cov: Array
    bias: Array


def _fay_herriot_moments(cov: Covariance) -> Moments:
    """Return the moments of Fay and Herriot's estimator (Datta, Rao and Smith)."""
    n = cov.structure.nobs
    precision_sum = cov.traces()
    squared_precision_sum = 2 * cov.information[0]
    variance = 2 * n / precision_sum[None] ** 2
    bias = 2 * (n * squared_precision_sum - precision_sum**2) / precision_sum**3
    return Moments(variance, bias)


def _inverse_information(cov: Covariance, x: Array) -> Array:
    """Invert the information of the parameters that the expansion holds in."""
    structure = cov.structure
    theta = cov.theta
    information = restricted_information(cov, x) if structure.coupled.any() else cov.information
    identified = theta[structure.owner] > 0
    interior = (structure.lower < theta) & (theta < structure.upper)
    free = structure.is_variance | (identified & interior)
    inverse = scaled_inverse(information, free)
    # Nor does one hold for a correlation that lies within a standard error of one.
    room = np.minimum(_WEAK_CORRELATION, 1 - np.abs(theta))
    weak = structure.is_correlation & (inverse.diagonal() > room**2)
    return scaled_inverse(information, free & ~weak) if weak.any() else inverse


def estimator_moments(fit: LinearFit) -> Moments:
    """Return the moments of a classical fit's variance parameters."""
    cov = fit.cov
    method = fit.options.traits
    if method.by_moments:
        return _fay_herriot_moments(cov)
    inverse = _inverse_information(cov.for_small_terms(), fit.x)
    if method.adjusted:
        return Moments(inverse, inverse @ (1 / cov.theta))
    if method.restricted:
        return Moments(inverse, np.zeros(len(cov.theta)))
    # Datta and Lahiri: the ML score has the mean -tr((X' V^-1 X)^-1 X' V^-1 dV V^-1 X) / 2.
    left = cov.solve(fit.x)
    whitened = np.linalg.inv(np.linalg.cholesky(left @ fit.x.T)) @ left
    return Moments(inverse, -inverse @ cov.lost_to_coefficients(whitened) / 2)


def corrected(first_order: Array, correction: Array) -> Array:
    """Add the second-order terms. Far from their range they could cancel the whole; half stays."""
    return np.maximum(first_order + correction, first_order / 2)
