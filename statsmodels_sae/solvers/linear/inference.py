"""Covariances of the estimates of a linear mixed model.

Classical fits use the inverse information, as is standard. The robust formulas here are **this
package's own derivations** from the general sandwich of an M-estimator: they are not taken from
Warnholz or Schoch, and no other program's figures stand behind them.

The notation is that of Warnholz (3.1) and (3.2). With ``U = diag(V)``, standardised residuals
``z = U^-1/2 (y - X beta)``, ``K = E psi(z)^2`` and ``a = V^-1 U^1/2 psi(z)``, the equations are::

    X' a = 0
    s_l = (a' dV_l a / K - tr(V^-1 dV_l)) / 2 = 0

Coefficients and variance parameters are taken as uncorrelated, which they are asymptotically
when the errors are symmetric. Only `Divergence.sandwich` treats them together.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import TINY, Array, scaled_inverse
from statsmodels_sae.covariance.base import Structure
from statsmodels_sae.solvers.linear.equations import Equations, Point

#: The half-width of a central difference, as a share of the parameter's standard error or of its
#: size. Its error, of the order of its square, is then near the tolerance of a fit.
_DIFFERENCE_STEP = 1e-4


def coefficient_cov(equations: Equations, point: Point) -> Array:
    """Return the covariance of the coefficients on the basis.

    Notes
    -----
    A classical fit has ``(X' V^-1 X)^-1``, and a robust one::

        max(m / b^2, 1) (X' V^-1 X)^-1

    This has the form of Huber's covariance of a regression M-estimator; its use with a
    non-diagonal ``V`` is our own. The sandwich's bread is ``X' V^-1 diag(psi'(z)) X``, taken as
    ``b X' V^-1 X`` with ``b`` the mean of ``psi'``. Its meat is ``X' V^-1 C V^-1 X``, with
    ``C`` the covariance of the clipped residuals. The variance equations fit ``K V`` to that
    very covariance, outliers included, so the meat is taken as ``m X' V^-1 X`` with ``m = K``.
    Schoch's equations clip decorrelated residuals, and there ``m`` is the mean of ``psi^2``.

    The floor of one is our choice too: on normal data no estimator beats generalised least
    squares, so a smaller factor is put down to chance.

    Under survey weights, ``(X' V^-1 X)^-1`` gives way to the variance under the model of the
    weighted least squares coefficients.
    """
    joint = equations.sandwich(point)
    if joint is not None:
        p = len(point.beta)
        return joint[:p, :p]
    classical = point.cov.coefficient_cov(equations.x, point.precision)
    if equations.influence.linear:
        return classical
    z = equations.standardized(point)
    factor = equations.psi_variance(z) / _mean_slope(equations, z) ** 2
    return max(factor, 1.0) * classical


def _mean_slope(equations: Equations, z: Array) -> float:
    """Return ``b = mean(psi'(z)) + (E z psi - E psi')``, but at least ``1 / n``.

    The expectations, under the normal, are equal if psi is continuous (Stein's identity). Their
    difference is what any jumps of psi add to the slope, which no observed ``psi'`` can show.
    The floor counts one observation as unclipped, so that the covariance stays finite.
    """
    moments = equations.influence.moments
    slope = np.mean(equations.influence.slope(z)) + moments.slope - moments.smooth_slope
    return max(slope, 1 / len(z))


def variance_cov(equations: Equations, point: Point, free: Array, likelihood: bool) -> Array:
    """Return the covariance of the variance parameters that are not at a boundary.

    Parameters
    ----------
    equations : Equations
    point : Point
        The solution.
    free : ndarray of bool
        The parameters that are not at a boundary. The others get rows and columns of zero.
    likelihood : bool
        Whether the equations are those of a classical estimator.

    Notes
    -----
    A classical fit has the inverse of `Equations.information`. That is
    ``I_kl = tr(V^-1 dV_k V^-1 dV_l) / 2`` for ML, and the same with the projection ``P`` in
    place of ``V^-1`` for REML.

    A robust fit has the sandwich ``A^-1 M A^-T``, which is our own application::

        A = -ds / dtheta        by central differences, with the coefficients solved anew
        M = sum_i s_i s_i'      over the areas' contributions to s

    The contributions to the parameters of a map are dependent, so `_coupled_meat` puts the
    model's moments in their block of ``M``.
    """
    joint = equations.sandwich(point)
    if joint is not None:
        p = len(point.beta)
        return joint[p:, p:]
    information = equations.information(point)
    if likelihood:
        return scaled_inverse(information, free)
    slopes = _differenced_slopes(equations, point, information, free)
    area_scores = equations.area_scores(point)
    meat = area_scores @ area_scores.T
    coupled = equations.structure.coupled
    if coupled.any():
        model_meat = _coupled_meat(equations, point, information, slopes.log_diagonal)
        patched = np.where(np.outer(coupled, coupled), model_meat, meat)
        meat = _positive_part(patched, information, free)
    inverse_bread = scaled_inverse(slopes.bread, free)
    return inverse_bread @ meat @ inverse_bread.T


class _Slopes(NamedTuple):
    """Derivatives by the free variance parameters; zero for the others."""

    #: ``-ds / dtheta``, a column a parameter.
    bread: Array
    #: The areas' means of ``d log U / dtheta``, a row a parameter; zero unless areas are coupled.
    log_diagonal: Array


def _differenced_slopes(
    equations: Equations, point: Point, information: Array, free: Array
) -> _Slopes:
    """Take central differences of the score, and of ``log U`` where it will be needed."""
    structure = equations.structure
    q = len(free)
    slopes = _Slopes(np.zeros((q, q)), np.zeros((q, structure.n_areas)))
    for j in np.flatnonzero(free):
        # Being a share of the variance itself, the step cannot make a variance negative.
        size = point.theta[j] if structure.is_variance[j] else 1.0
        step = np.zeros(q)
        step[j] = _DIFFERENCE_STEP * min(information[j, j] ** -0.5, size)
        below = equations.evaluate(point.theta - step, point.beta)
        above = equations.evaluate(point.theta + step, point.beta)
        width = 2 * step[j]
        slopes.bread[:, j] = (below.score - above.score) / width
        if structure.coupled.any():
            by_row = np.log(above.cov.diagonal / below.cov.diagonal) / width
            slopes.log_diagonal[j] = _area_means(structure, by_row)
    return slopes


def _area_means(structure: Structure, values: Array) -> Array:
    counts = np.bincount(structure.area, minlength=structure.n_areas)
    return np.bincount(structure.area, values, structure.n_areas) / np.maximum(counts, 1)


def _coupled_meat(
    equations: Equations, point: Point, information: Array, log_diagonal_slopes: Array
) -> Array:
    """Return the covariance of the score under the model, to a leading term.

    This approximation is our own::

        M = I + kappa (C + C') / 8,    C_kl = sum_i t_ki mean_i(d log U / dtheta_l)

    ``kappa = E psi^4 / K^2 - 3`` is the excess kurtosis of the clipped residuals, and ``t_ki``
    area ``i``'s part of ``tr(V^-1 dV_k)``. ``I`` is the covariance of Gaussian quadratic forms,
    and the second term stands for the fourth cumulant that clipping brings. If ``V`` is
    diagonal then ``C = 2 I``, and ``M = (1 + kappa / 2) I`` is exact.
    """
    half_kurtosis = equations.spread**2 - 1
    cumulant = point.cov.area_traces() @ log_diagonal_slopes.T
    return information + half_kurtosis * (cumulant + cumulant.T) / 4


def _positive_part(meat: Array, information: Array, free: Array) -> Array:
    """Set to zero the negative eigenvalues that blocks from two sources can leave.

    The parameters are standardised first, so that the result does not depend on their units.
    """
    sd = np.sqrt(np.maximum(information.diagonal(), TINY))
    standardised = np.where(np.outer(free, free), meat / sd / sd[:, None], 0.0)
    values, vectors = np.linalg.eigh(standardised)
    positive = (vectors * np.maximum(values, 0.0)) @ vectors.T
    return positive * sd * sd[:, None]


def covariance_score_test(equations: Equations, point: Point) -> float:
    """Return the score statistic for the correlations, at a fit that holds them at zero.

    Notes
    -----
    This is a generalised score test; its use on the robust equations is our own. With ``t``
    for the tested parameters and ``n`` for the variances that are above zero::

        e_i = s_ti - I_tn I_nn^-1 s_ni
        statistic = (sum_i e_i)' (sum_i e_i e_i')^-1 (sum_i e_i)

    ``e_i`` is area ``i``'s score, less the part that estimating the variances takes up. The
    Gaussian information ``I`` stands in for the slope of the robust equations, which is taken
    to be a multiple of it. The statistic is referred to chi-square, with a degree of freedom
    for each tested parameter.
    """
    structure = equations.structure
    tested = structure.has_owner
    nuisance = structure.is_variance & (point.theta > 0)
    information = equations.information(point)
    area_scores = equations.area_scores(point)
    explained = information @ scaled_inverse(information, nuisance) @ area_scores
    efficient = (area_scores - explained)[tested]
    total = efficient.sum(axis=1)
    inverse_meat = scaled_inverse(efficient @ efficient.T, np.ones(len(total), dtype=bool))
    return float(total @ inverse_meat @ total)
