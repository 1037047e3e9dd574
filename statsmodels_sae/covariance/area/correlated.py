"""Sampling errors that are correlated between the periods of an area (Rao and Yu).

Their covariance is ``R = D C D``, where ``D`` has the standard errors on its diagonal and ``C`` the
known correlations. Areas are independent, so ``R`` has one block for each.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.area.ar1 import AR1Field
from statsmodels_sae.covariance.area.blocks import BlockFactor, Blocks, Padding
from statsmodels_sae.covariance.area.field import Layer
from statsmodels_sae.covariance.groups import Groups

#: The period of a site without a direct estimate, and of the padding.
_NO_PERIOD = -1


class PeriodCorrelations(NamedTuple):
    """The correlations of an area's sampling errors, between some ascending `periods`."""

    periods: Array
    matrix: Array


class CorrelatedErrors:
    """``R`` by site. A site without a direct estimate has a row of zeros, also in the inverse.

    Parameters
    ----------
    groups : Groups
        The sites, by area.
    time, sampling_var : ndarray
        By site; the second is infinite where there is no direct estimate.
    correlations : PeriodCorrelations
    """

    def __init__(
        self, groups: Groups, time: Array, sampling_var: Array, correlations: PeriodCorrelations
    ) -> None:
        self._groups = groups
        self._padding = Padding(groups)
        sampled = np.isfinite(sampling_var)
        self.var = np.where(sampled, sampling_var, 0.0)
        self.inverse_sd = sampling_var**-0.5

        # Areas that have the same periods share their block of C.
        period = np.where(sampled, np.searchsorted(correlations.periods, time), _NO_PERIOD)
        patterns, which = np.unique(
            self._padding.table(period, fill=_NO_PERIOD), axis=0, return_inverse=True
        )
        self._which = which.ravel()
        rows = patterns[:, :, None]
        columns = patterns[:, None, :]
        both_sampled = (rows != _NO_PERIOD) & (columns != _NO_PERIOD)
        identity = np.eye(patterns.shape[1])
        self._patterns = np.where(both_sampled, correlations.matrix[rows, columns], identity)

    def _by_area(self, of_patterns: Array) -> Blocks:
        return Blocks(self._padding, of_patterns[self._which])

    @cached_property
    def precision(self) -> Blocks:
        """``R^-1``."""
        inverse = self._by_area(np.linalg.inv(self._patterns))
        return inverse.scaled(self.inverse_sd, self.inverse_sd)

    @cached_property
    def root(self) -> Blocks:
        """The Cholesky factor of ``R``."""
        factor = self._by_area(np.linalg.cholesky(self._patterns))
        return factor.scaled(np.sqrt(self.var), np.sign(self.var))

    def logdet_of_correlations(self) -> float:
        """Return ``log |C|``."""
        return float(np.linalg.slogdet(self._patterns)[1][self._which].sum())

    def sparse_root(self) -> sparse.csr_array:
        """Return `root` as a sparse matrix."""
        groups = self._groups
        area, row, column = np.nonzero(self.root.values)
        first = groups.starts[area]
        entries = self.root.values[area, row, column]
        shape = (len(groups.codes), len(groups.codes))
        return sparse.csr_array((entries, (first + row, first + column)), shape)


class OwnWeights(NamedTuple):
    """The diagonals of ``A^-1`` and of ``R A^-1``, where ``A`` is the series plus the errors."""

    precision: Array
    error_share: Array


class CorrelatedSeries(Layer):
    """AR(1) series that are observed with such errors: a `Layer` whose ``S`` is ``R^-1``."""

    field: AR1Field

    def __init__(self, field: AR1Field, var: float, errors: CorrelatedErrors) -> None:
        super().__init__(field, var, errors.inverse_sd**2)
        self.errors = errors

    def _factor(self, shift: Blocks) -> BlockFactor:
        return BlockFactor(shift.plus_tridiagonal(*self.field.precision))

    @cached_property
    def posterior(self) -> BlockFactor:
        precision = self.errors.precision
        return self._factor(Blocks(precision.padding, self.var * precision.values))

    def weigh(self, x: Array) -> Array:
        return self.errors.precision.times(x)

    def weigh_noise(self, innovations: Array) -> Array:
        return self.weigh(self.errors.root.times(innovations))

    def _trace_by_var(self) -> Array:
        return self.posterior.inverse.diagonal_of_product(self.errors.precision)

    def decorrelate(self, pulls: Array) -> Array:
        return self.weigh(self.errors.var * pulls)

    def weighted(self, precision: Array, slopes: Array) -> Callable[[Array, Array], Array]:
        # The weights stand on one side of R^-1 alone, so these blocks are not symmetric.
        columns = self.var * self.errors.var * precision / slopes
        factor = self._factor(self.errors.precision.scaled(np.ones(len(slopes)), columns))

        def solve(f: Array, h: Array) -> Array:
            return factor.solve(self.var * self.decorrelate(f) + self.field.multiply(h)) / slopes

        return solve

    def own_weights(self) -> OwnWeights:
        """Return the weight of each observation in what the series leave of it."""
        precision = self.errors.precision
        nothing = Blocks(precision.padding, np.zeros_like(precision.values))
        prior = nothing.plus_tridiagonal(*self.field.precision)
        # R A^-1 is the matrix of `residual`, C^-1 Q. This is its transpose.
        left = Blocks(precision.padding, prior.values @ self.posterior.inverse.values)
        error_share = self.posterior.inverse.diagonal_of_product(prior)
        return OwnWeights(left.diagonal_of_product(precision), error_share)
