"""Stationary AR(1) effects, seen at irregular times.

The series of all areas are laid end to end. Their precision is then one tridiagonal matrix
with a zero wherever a new area begins, and LAPACK handles the whole panel in one call.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.area.field import Factor, Field
from statsmodels_sae.covariance.sparse.multifrontal import SelectedInverse


class Tridiagonal(NamedTuple):
    """A symmetric matrix, given by its diagonal and the entries beside that."""

    main: Array
    off: Array

    def times(self, x: Array) -> Array:
        """Multiply along the last axis of `x`."""
        product = self.main * x
        product[..., :-1] += self.off * x[..., 1:]
        product[..., 1:] += self.off * x[..., :-1]
        return product


class TridiagonalFactor:
    """The ``L D L'`` factorisation of a positive definite tridiagonal matrix."""

    def __init__(self, matrix: Tridiagonal) -> None:
        self.matrix = matrix
        self.pivots, self.ratios, failure = lapack.dpttrf(matrix.main, matrix.off)
        if failure:
            raise np.linalg.LinAlgError("The AR(1) precision is not positive definite.")

    def solve(self, x: Array) -> Array:
        columns = x.reshape(-1, x.shape[-1]).T
        solved, _ = lapack.dpttrs(self.pivots, self.ratios, columns)
        return solved.T.reshape(x.shape)

    def logdet(self) -> float:
        return float(np.log(self.pivots).sum())

    def selected_inverse(self) -> SelectedInverse:
        """Return the inverse's diagonal; the entries are that, followed by those beside it."""
        main, off = self.matrix
        # Eliminating from both ends leaves the Schur complement of each single entry.
        reversed_pivots, _, _ = lapack.dpttrf(main[::-1], off[::-1])
        diagonal = 1 / (self.pivots + (reversed_pivots[::-1] - main))
        beside = -self.ratios * diagonal[1:]
        return SelectedInverse(diagonal, np.concatenate([diagonal, beside]))


class AR1Field(Field):
    """AR(1) series with unit innovation variance.

    A site is ``carry = rho^lag`` times the one before it, plus noise of precision ``weight``. So
    ``u' Q u`` is the sum of ``weight (u_t - carry u_before)^2``.

    Parameters
    ----------
    lags : ndarray of int
        The distinct numbers of periods between consecutive sites; 0 marks a new area.
    which : ndarray of int
        For each site, the position in `lags` of its distance from the site before.
    rho : float
        The autocorrelation over one period.

    Attributes
    ----------
    precision : Tridiagonal
        ``Q``.
    """

    def __init__(self, lags: Array, which: Array, rho: float) -> None:
        carry = np.where(lags > 0, rho**lags, 0.0)
        weight = (1 - rho**2) / (1 - carry**2)
        self.precision = _assemble(which, weight, weight * carry**2, -weight * carry)
        self._noise_scale = np.sqrt(weight).take(which)

        # The same terms, differentiated by rho.
        d_carry = lags * rho ** np.maximum(lags - 1, 0)
        d_weight = 2 * (weight * carry * d_carry - rho) / (1 - carry**2)
        d_on_before = d_weight * carry**2 + 2 * weight * carry * d_carry
        d_between = -d_weight * carry - weight * d_carry
        self._derivative = _assemble(which, d_weight, d_on_before, d_between)

    def multiply(self, x: Array) -> Array:
        return self.precision.times(x)

    def derivatives(self, x: Array) -> list[Array]:
        return [self._derivative.times(x)]

    def root(self, x: Array) -> Array:
        product = self._noise_scale * x
        product[..., :-1] += self.precision.off / self._noise_scale[1:] * x[..., 1:]
        return product

    def factor(self, shift: Array | float) -> Factor:
        return TridiagonalFactor(Tridiagonal(self.precision.main + shift, self.precision.off))

    def derivative_rows(self, entries: Array) -> list[Array]:
        size = len(self._derivative.main)
        rows = entries[:size] * self._derivative.main
        rows[:-1] += 2 * entries[size:] * self._derivative.off
        return [rows]


def _assemble(which: Array, on_site: Array, on_before: Array, between: Array) -> Tridiagonal:
    """Add up what each site puts, by its lag, on itself, on the site before and between the two."""
    main = on_site.take(which)
    main[:-1] += on_before.take(which[1:])
    return Tridiagonal(main, between.take(which[1:]))
