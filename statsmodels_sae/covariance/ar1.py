"""Stationary AR(1) effects, seen at irregular times.

The series of all areas are laid end to end. Their precision is then one tridiagonal matrix
with a zero wherever a new area begins, and LAPACK handles the whole panel in one call.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.field import Factor, Field


class TridiagonalFactor:
    """The ``L D L'`` factorisation of a positive definite tridiagonal matrix."""

    def __init__(self, main: Array, off: Array) -> None:
        self.main, self.off = main, off
        self.pivots, self.ratios, info = lapack.dpttrf(main, off)
        if info:
            raise np.linalg.LinAlgError("The AR(1) precision is not positive definite.")

    def solve(self, x: Array) -> Array:
        columns = x.reshape(-1, x.shape[-1]).T
        return lapack.dpttrs(self.pivots, self.ratios, columns)[0].T.reshape(x.shape)

    def logdet(self) -> float:
        return float(np.log(self.pivots).sum())

    def selected_inverse(self) -> tuple[Array, Array]:
        # Eliminating from both ends leaves the Schur complement of each single entry.
        backward = lapack.dpttrf(self.main[::-1], self.off[::-1])[0][::-1]
        inverse = np.zeros((2, len(self.main)))
        inverse[0] = 1 / (self.pivots + (backward - self.main))
        inverse[1, :-1] = -self.ratios * inverse[0, 1:]
        return inverse[0], inverse


class AR1Field(Field):
    """AR(1) series with unit innovation variance.

    Parameters
    ----------
    lags : ndarray of int
        The distinct numbers of periods between consecutive cells; 0 marks a new area.
    which : ndarray of int
        For each cell, the position in `lags` of its distance from the cell before.
    rho : float
        The autocorrelation over one period.
    """

    def __init__(self, lags: Array, which: Array, rho: float) -> None:
        # A cell is `carry` times the one before it, plus noise of precision `weight`.
        carry = np.where(lags > 0, rho**lags, 0.0)
        d_carry = lags * rho ** np.maximum(lags - 1, 0)
        weight = (1 - rho**2) / (1 - carry**2)
        d_weight = 2 * (weight * carry * d_carry - rho) / (1 - carry**2)
        own = np.array([weight, d_weight]).take(which, axis=1)
        link = np.array(
            [
                weight * carry**2,
                d_weight * carry**2 + 2 * weight * carry * d_carry,
                -weight * carry,
                -d_weight * carry - weight * d_carry,
            ]
        ).take(which[1:], axis=1)
        self._scale = np.sqrt(own[0])
        own[:, :-1] += link[:2]
        self._main, self._d_main = own
        self._off, self._d_off = link[2:]

    @staticmethod
    def _product(main: Array, off: Array, x: Array) -> Array:
        out = main * x
        out[..., :-1] += off * x[..., 1:]
        out[..., 1:] += off * x[..., :-1]
        return out

    def multiply(self, x: Array) -> Array:
        return self._product(self._main, self._off, x)

    def derivative(self, x: Array) -> Array:
        return self._product(self._d_main, self._d_off, x)

    def root(self, x: Array) -> Array:
        out = self._scale * x
        out[..., :-1] += self._off / self._scale[1:] * x[..., 1:]
        return out

    def factor(self, shift: Array | float) -> Factor:
        return TridiagonalFactor(self._main + shift, self._off)

    def derivative_rows(self, entries: Array) -> Array:
        rows = entries[0] * self._d_main
        rows[:-1] += 2 * entries[1, :-1] * self._d_off
        return rows
