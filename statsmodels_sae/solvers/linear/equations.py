"""The estimating equations, as functions of the variance parameters alone.

At each value of the variance parameters the coefficients' equation is solved outright. That
is cheap beside a factorisation, and it leaves the root finder a handful of unknowns.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.base import Covariance, Structure
from statsmodels_sae.solvers.deletion import NormalEquations
from statsmodels_sae.solvers.influence import IDENTITY, Influence
from statsmodels_sae.solvers.linear.coefficients import linear_residuals, solve_coefficients

#: A redescending norm's expected slope can be near zero, and a scoring step is divided by it.
_LEAST_GAIN = 0.1
#: The information only steers, so it is reused until a parameter has moved by this share.
_REUSE_INFORMATION_WITHIN = 0.03


@dataclass(frozen=True)
class Point:
    """The equations at one value of the variance parameters.

    Attributes
    ----------
    beta, beta_value : ndarray
        The coefficients on the basis, and their equations' values.
    precision : ndarray
        ``X' V^-1 X``.
    score : ndarray
        The variance parameters' equations, on the scale of a Gaussian score.
    information : ndarray
        Roughly the score's covariance on that scale.
    """

    cov: Covariance
    beta: Array
    beta_value: Array
    precision: Array
    score: Array
    information: Array

    @property
    def theta(self) -> Array:
        """The variance parameters."""
        return self.cov.theta


class Diagnosis(NamedTuple):
    """What an estimator has to say about its own root; see the fields of `Solution`."""

    pull: float = 0.0
    runaway: bool = False
    effective_areas: float | None = None


class Equations(ABC):
    """Estimating equations for given data.

    Parameters
    ----------
    structure : Structure
    x : ndarray
        The basis of the covariates, one row for each vector.
    y : ndarray
    influence : Influence

    Attributes
    ----------
    positive : ndarray of bool
        The variances at whose zero the equations have no value.
    gain, spread : float
        Minus the score's expected slope, and its standard deviation, relative to ML's.
    """

    def __init__(
        self, structure: Structure, x: Array, y: Array, influence: Influence = IDENTITY
    ) -> None:
        self.structure = structure
        self.x = x
        self.y = y
        self.influence = influence
        self.positive = structure.positive
        moments = influence.moments
        self.gain = max(moments.scale_slope / moments.square, _LEAST_GAIN)
        self.spread = float(np.sqrt(moments.square_variation / 2))

    @abstractmethod
    def evaluate(self, theta: Array, beta: Array) -> Point:
        """Solve for the coefficients, starting from `beta`, and evaluate the score."""

    def resid(self, beta: Array) -> Array:
        """Return the marginal residuals."""
        fitted = beta @ self.x
        return np.subtract(self.y, fitted, out=fitted)

    def standardized(self, point: Point) -> Array:
        """Return the residuals that the influence function sees."""
        return self.resid(point.beta) / np.sqrt(point.cov.diagonal)

    def weights(self, point: Point) -> Array:
        """Return the robustness weight of each observation."""
        return self.influence.weight(self.standardized(point))

    def coefficient_weights(self, point: Point) -> Array:
        """Return the weights with which the coefficients solve weighted normal equations."""
        return self.weights(point)

    def normal_equations(self, point: Point) -> NormalEquations:
        """Return the coefficients' equations as those of a weighted regression."""
        left = point.cov.solve(self.x) * self.coefficient_weights(point)
        return NormalEquations(left, self.x, self.resid(point.beta))

    def information(self, point: Point) -> Array:
        """Return the exact counterpart of the point's rough information."""
        return point.cov.information

    def area_scores(self, point: Point) -> Array:
        """Split the score by area, a row a parameter."""
        cov = point.cov
        structure = self.structure
        a = cov.solve(np.sqrt(cov.diagonal) * self.influence.psi(self.standardized(point)))
        quadratics = [
            np.bincount(structure.area, a * dv_a, structure.n_areas) for dv_a in cov.derivatives(a)
        ]
        return (np.array(quadratics) / self.influence.moments.square - cov.area_traces()) / 2

    def psi_variance(self, z: Array) -> float:
        """Return the variance of ``psi(z)`` in the meat of the coefficients' sandwich."""
        return self.influence.moments.square

    def sandwich(self, point: Point) -> Array | None:
        """Return the estimator's own covariance of coefficients and variances, if it has one.

        Otherwise the formulas of `inference` apply.
        """
        return None

    def has_exploded(self, point: Point) -> bool:
        """Whether a variance is far beyond anything in the data, and still growing."""
        return False

    def diagnose(self, point: Point) -> Diagnosis:
        """Check a root for the ways in which this estimator is known to fail."""
        return Diagnosis()


class _Coefficients(NamedTuple):
    """Solved coefficients, their equations' values, and ``U^1/2 psi(U^-1/2 (y - X beta))``."""

    beta: Array
    value: Array
    clipped_resid: Array


class _KnownInformation(NamedTuple):
    """The rough information at some earlier parameters."""

    theta: Array
    matrix: Array


class SinhaRao(Equations):
    """Warnholz (3.1) and (3.2); with the identity for psi, the likelihood equations.

    With ``U = diag(V)``, ``K = E psi^2`` and ``a = V^-1 U^1/2 psi(U^-1/2 (y - X beta))``::

        X' a = 0
        (a' dV_l a / K - tr(V^-1 dV_l)) / 2 = 0
    """

    restricted = False
    _known_information: _KnownInformation | None = None

    def evaluate(self, theta: Array, beta: Array) -> Point:
        cov = self.structure.at(theta)
        left = cov.solve(self.x)
        precision = left @ self.x.T
        if self.influence.linear:
            solved = self._least_squares(left, precision)
        else:
            solved = self._robust_coefficients(cov, left, precision, beta)
        a = cov.solve(solved.clipped_resid)
        quadratic = cov.quadratic(a) / self.influence.moments.square
        if self.restricted:
            # REML has tr(P dV_l), which is less than tr(V^-1 dV_l) by this much.
            quadratic += cov.lost_to_coefficients(_projection_root(left, precision))
        score = (quadratic - cov.traces()) / 2
        return Point(cov, solved.beta, solved.value, precision, score, self._rough_information(cov))

    def _rough_information(self, cov: Covariance) -> Array:
        """Return the information at `cov`, or at an earlier point if that lies close by."""
        theta = cov.theta
        known = self._known_information
        # A variance's move counts against its size, and any other against its distance from one.
        scale = np.where(self.structure.is_variance, theta, np.abs(1 - np.abs(theta)))
        if known is None or (np.abs(theta - known.theta) > _REUSE_INFORMATION_WITHIN * scale).any():
            known = self._known_information = _KnownInformation(theta, cov.rough_information())
        return known.matrix

    def _least_squares(self, left: Array, precision: Array) -> _Coefficients:
        beta = np.linalg.solve(precision, left @ self.y)
        resid = self.resid(beta)
        return _Coefficients(beta, left @ resid, resid)

    def _robust_coefficients(
        self, cov: Covariance, left: Array, precision: Array, beta: Array
    ) -> _Coefficients:
        resid_sd = np.sqrt(cov.diagonal)
        equation_sd = np.sqrt(precision.diagonal())
        if len(resid_sd) == 1:
            # A common scale goes into the coefficients, which saves two passes over X.
            residuals = linear_residuals(self.x, self.y / resid_sd)
            fit = solve_coefficients(
                left, residuals, self.influence, beta / resid_sd, equation_sd / resid_sd
            )
            beta = fit.beta * resid_sd
            value = fit.value * resid_sd
        else:
            residuals = linear_residuals(self.x / resid_sd, self.y / resid_sd)
            fit = solve_coefficients(left * resid_sd, residuals, self.influence, beta, equation_sd)
            beta = fit.beta
            value = fit.value
        return _Coefficients(beta, value, resid_sd * self.influence.psi(fit.residuals.z))


class Restricted(SinhaRao):
    """The restricted likelihood equations."""

    restricted = True

    def information(self, point: Point) -> Array:
        return restricted_information(point.cov, self.x)


class AdjustedRestricted(Restricted):
    """Li and Lahiri's equations: the restricted likelihood times each variance."""

    def __init__(self, structure: Structure, x: Array, y: Array) -> None:
        super().__init__(structure, x, y)
        self.positive = np.ones(len(structure.parameters), dtype=bool)

    def evaluate(self, theta: Array, beta: Array) -> Point:
        point = super().evaluate(theta, beta)
        # The log-likelihood gains sum(log(theta)); these are its two derivatives.
        score = point.score + 1 / theta
        information = point.information + np.diag(theta**-2.0)
        return replace(point, score=score, information=information)


class Moment(SinhaRao):
    """Fay and Herriot's equation: the weighted sum of squares equals its degrees of freedom."""

    def evaluate(self, theta: Array, beta: Array) -> Point:
        point = super().evaluate(theta, beta)
        resid = self.resid(point.beta)
        degrees_of_freedom = len(resid) - len(beta)
        excess = resid @ point.cov.solve(resid) - degrees_of_freedom
        # This factor makes the equation's variance equal its slope, as a score's does.
        score = excess * point.cov.traces() / (2 * len(resid))
        return replace(point, score=score, information=self.information(point))

    def information(self, point: Point) -> Array:
        return point.cov.traces()[None] ** 2 / (2 * len(self.y))


def _projection_root(left: Array, precision: Array) -> Array:
    """Return ``H`` of REML's projection ``P = V^-1 - H' H``, from ``X' V^-1`` and ``X' V^-1 X``."""
    return np.linalg.inv(np.linalg.cholesky(precision)) @ left


def restricted_information(cov: Covariance, x: Array) -> Array:
    """Return ``tr(P dV_k P dV_l) / 2``, with ``P = V^-1 - H' H`` the projection of REML.

    Multiplied out, that is ML's information, less ``tr(H dV_k V^-1 dV_l H')``, plus half of
    ``tr(H dV_k H' H dV_l H')``.
    """
    left = cov.solve(x)
    h = _projection_root(left, left @ x.T)
    h_dv = cov.derivatives(h)
    q = len(h_dv)
    cross_term = h_dv.reshape(q, -1) @ cov.solve(h_dv).reshape(q, -1).T
    h_dv_h = (h_dv @ h.T).reshape(q, -1)
    return cov.information - cross_term + h_dv_h @ h_dv_h.T / 2
