"""Fit the plain Fay-Herriot model to many responses at once, for the bootstrap.

With ``v = area_var + sampling_var`` and ``z = (y - x' beta) / sqrt(v)``, Warnholz (3.1) and
(3.2) are sums over the areas::

    sum x psi(z) / sqrt(v) = 0
    sum (psi(z)^2 / K - 1) / v = 0

Every array here has the responses along its first axis.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.solvers.influence import Huber
from statsmodels_sae.solvers.linear.search import NEAR_ZERO, VARIANCE_SHRINKAGE

#: The unknowns and the equations are the coefficients', and then the variance's.
_BETA = slice(None, -1)
_VARIANCE = -1
#: A response that Newton's method has not solved by then is better left to the general search.
_MAX_STEPS = 20
#: This share of ``X' V^-1 X`` keeps the slope invertible when too few areas are unclipped.
_RIDGE = 1e-9
#: The variance equation's slope can be flat or of the wrong sign far from the root, so it is
#: taken as at least this share of its expectation.
_LEAST_SLOPE_SHARE = 0.3


class BatchFit(NamedTuple):
    """The estimates for each response, and whether they solve its equations."""

    beta: Array
    area_var: Array
    solved: Array


class _Model:
    """What all the responses share."""

    def __init__(self, x: Array, sampling_var: Array, k: float, restricted: bool) -> None:
        self.x = x
        self.sampling_var = sampling_var
        self.huber = Huber(k)
        self.restricted = restricted
        self._products = (x[:, None] * x).reshape(len(x) ** 2, -1).T

    def gram(self, weights: Array) -> Array:
        """Return ``X' diag(weights) X`` for each row of `weights`."""
        p = len(self.x)
        return (weights @ self._products).reshape(-1, p, p)


def _row_dot(left: Array, right: Array) -> Array:
    return np.einsum("bn,bn->b", left, right)


class _Equations:
    """The equations of some responses at their present estimates."""

    def __init__(self, model: _Model, y: Array, beta: Array, area_var: Array) -> None:
        self.model = model
        self.area_var = area_var
        self.precision = 1 / (area_var[:, None] + model.sampling_var)
        self.inverse_sd = np.sqrt(self.precision)
        self.z = (y - beta @ model.x) * self.inverse_sd
        self.psi = model.huber.psi(self.z)
        self.variance_terms = (self.psi**2 / model.huber.moments.square - 1) * self.precision
        self.gram = model.gram(self.precision)
        self.sum_precision_squared = _row_dot(self.precision, self.precision)

        for_beta = (self.psi * self.inverse_sd) @ model.x.T
        for_variance = self.variance_terms.sum(axis=1)
        if model.restricted:
            # REML adds tr((X' V^-1 X)^-1 X' V^-2 X).
            ratio = np.linalg.solve(self.gram, model.gram(self.precision**2))
            for_variance += np.einsum("bjj->b", ratio)
        self.held_at_zero = (area_var == 0) & (for_variance <= 0)
        self.value = np.column_stack([for_beta, np.where(self.held_at_zero, 0.0, for_variance)])

    def error(self) -> Array:
        """Return the largest equation of each response, in its standard deviations."""
        beta_var = np.einsum("bjj->bj", self.gram)
        variance_var = self.model.huber.moments.square_variation * self.sum_precision_squared
        sd = np.sqrt(np.column_stack([beta_var, variance_var]))
        return np.abs(self.value / sd).max(axis=1)

    def slope(self) -> Array:
        """Return minus the Jacobian, but for REML's small extra term."""
        model = self.model
        moments = model.huber.moments
        unclipped_precision = (self.psi == self.z) * self.precision  # psi' / v
        unclipped_psi = unclipped_precision * self.psi
        mixed = (unclipped_psi * self.inverse_sd) @ model.x.T
        through_weights = (self.psi * self.inverse_sd * self.precision) @ model.x.T
        observed = _row_dot(
            unclipped_psi * self.psi / moments.square + self.variance_terms, self.precision
        )
        least = _LEAST_SLOPE_SHARE * moments.scale_slope / moments.square

        n_responses, size = self.value.shape
        slope = np.empty((n_responses, size, size))
        slope[:, _BETA, _BETA] = model.gram(unclipped_precision) + _RIDGE * self.gram
        slope[:, _BETA, _VARIANCE] = (mixed + through_weights) / 2
        slope[:, _VARIANCE, _BETA] = 2 * mixed / moments.square
        slope[:, _VARIANCE, _VARIANCE] = np.maximum(observed, least * self.sum_precision_squared)
        slope[self.held_at_zero, _VARIANCE, _BETA] = 0.0
        return slope

    def newton_step(self) -> Array:
        """Return Newton's step; as in `roots`, a variance drops to zero only from nearby."""
        slope = self.slope()
        step = _solve(slope, self.value)
        standard_error = np.sqrt(2 / self.sum_precision_squared)
        near_zero = self.area_var < NEAR_ZERO * standard_error
        floor = np.where(near_zero, 0.0, self.area_var / VARIANCE_SHRINKAGE)
        change = np.maximum(step[:, _VARIANCE], floor - self.area_var)

        # Where the variance's step is cut, the coefficients' is solved again to go with it.
        cut = change != step[:, _VARIANCE]
        remainder = self.value[cut, _BETA] - slope[cut, _BETA, _VARIANCE] * change[cut, None]
        step[cut, _BETA] = _solve(slope[cut, _BETA, _BETA], remainder)
        step[:, _VARIANCE] = change
        return step


def _solve(matrices: Array, vectors: Array) -> Array:
    return np.linalg.solve(matrices, vectors[..., None]).squeeze(axis=-1)


def fit_batch(
    x: Array, y: Array, sampling_var: Array, k: float, restricted: bool, start: float, tol: float
) -> BatchFit:
    """Solve Warnholz (3.1) and (3.2) for each row of `y` by Newton's method.

    There is no line search: a response that is not solved within a few steps is reported as
    such, and left to the general root finder.

    Parameters
    ----------
    x : ndarray
        The basis of the covariates.
    y : ndarray
        One row for each response, less its expectation, so that the coefficients start at zero.
    sampling_var : ndarray
    k : float
        Huber's constant.
    restricted : bool
        Whether to solve the REML equation; `k` must then be infinite.
    start : float
        The starting area variance.
    tol : float

    Returns
    -------
    BatchFit
    """
    model = _Model(x, sampling_var, k, restricted)
    beta = np.zeros((len(y), len(x)))
    area_var = np.full(len(y), start)
    solved = np.zeros(len(y), dtype=bool)
    unsolved = np.arange(len(y))
    for _ in range(_MAX_STEPS):
        equations = _Equations(model, y[unsolved], beta[unsolved], area_var[unsolved])
        done = equations.error() <= tol
        solved[unsolved[done]] = True
        if done.all():
            break
        step = equations.newton_step()[~done]
        unsolved = unsolved[~done]
        beta[unsolved] += step[:, _BETA]
        area_var[unsolved] = np.maximum(area_var[unsolved] + step[:, _VARIANCE], 0.0)
    return BatchFit(beta, area_var, solved)
