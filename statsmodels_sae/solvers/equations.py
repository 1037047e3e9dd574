"""The estimating equations, as functions of the variance parameters alone.

At each value of the variance parameters the coefficients' equation is solved outright. That
is cheap beside a factorisation, and it leaves the root finder a handful of unknowns.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import Covariance, Structure
from statsmodels_sae.solvers.coefficients import solve_coefficients
from statsmodels_sae.solvers.influence import IDENTITY, Influence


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


class Equations(ABC):
    """Estimating equations for given data.

    Parameters
    ----------
    structure : Structure
    x : ndarray
        The basis of the covariates, a vector a row.
    y : ndarray
    influence : Influence
    """

    def __init__(
        self, structure: Structure, x: Array, y: Array, influence: Influence = IDENTITY
    ) -> None:
        self.structure, self.x, self.y, self.influence = structure, x, y, influence
        self.positive = structure.positive
        moments = influence.moments
        #: Minus the score's expected slope, and its standard deviation, relative to ML's.
        self.gain = max(moments.scale_slope / moments.square, 0.1)
        self.spread = float(np.sqrt((moments.fourth / moments.square**2 - 1) / 2))

    @abstractmethod
    def evaluate(self, theta: Array, beta: Array) -> Point:
        """Solve for the coefficients, starting from `beta`, and evaluate the score."""

    def resid(self, beta: Array) -> Array:
        """Return the marginal residuals."""
        out = beta @ self.x
        return np.subtract(self.y, out, out=out)

    def standardized(self, point: Point) -> Array:
        """Return the residuals that the influence function sees."""
        return self.resid(point.beta) / np.sqrt(point.cov.diagonal)

    def weights(self, point: Point) -> Array:
        """Return the robustness weight of each observation."""
        return self.influence.weight(self.standardized(point))

    def coefficient_weights(self, point: Point) -> Array:
        """Return the weights with which the coefficients solve weighted normal equations."""
        return self.weights(point)

    def information(self, point: Point) -> Array:
        """Return the exact counterpart of the point's rough information."""
        return point.cov.information

    def area_scores(self, point: Point) -> Array:
        """Split the score by area, a row a parameter."""
        cov, structure = point.cov, self.structure
        a = cov.solve(np.sqrt(cov.diagonal) * self.influence.psi(self.standardized(point)))
        terms = [np.bincount(structure.area, a * d, structure.n_areas) for d in cov.derivatives(a)]
        return (np.array(terms) / self.influence.moments.square - cov.area_traces()) / 2


class SinhaRao(Equations):
    """Warnholz (3.1) and (3.2); with the identity for psi, the likelihood equations."""

    restricted = False
    _steering: tuple[Array, Array] | None = None

    def evaluate(self, theta: Array, beta: Array) -> Point:
        cov = self.structure.at(theta)
        left = cov.solve(self.x)
        precision = left @ self.x.T
        if self.influence.linear:
            beta = np.linalg.solve(precision, left @ self.y)
            clipped = self.resid(beta)
            value = left @ clipped
        else:
            beta, clipped, value = self._coefficients(cov, left, precision, beta)
        quadratic = cov.quadratic(cov.solve(clipped)) / self.influence.moments.square
        if self.restricted:
            quadratic += cov.quadratic(np.linalg.inv(np.linalg.cholesky(precision)) @ left)
        score = (quadratic - cov.traces()) / 2
        return Point(cov, beta, value, precision, score, self._rough_information(cov))

    def _rough_information(self, cov: Covariance) -> Array:
        """Return the information at `cov`, or at the last point if that lies within 3%."""
        room = np.where(self.structure.owner < 0, cov.theta, np.abs(1 - np.abs(cov.theta)))
        if self._steering is None or (np.abs(cov.theta - self._steering[0]) > 0.03 * room).any():
            self._steering = cov.theta, cov.rough_information()
        return self._steering[1]

    def _coefficients(
        self, cov: Covariance, left: Array, precision: Array, beta: Array
    ) -> tuple[Array, Array, Array]:
        root, sd = np.sqrt(cov.diagonal), np.sqrt(np.diag(precision))
        if len(root) == 1:
            # A common scale goes into the coefficients, which saves two passes over X.
            y = self.y / root

            def common(b: Array) -> tuple[Array, Array]:
                z = b @ self.x
                return np.subtract(y, z, out=z), self.x

            beta, z, value = solve_coefficients(
                left, common, self.influence, beta / root, sd / root
            )
            beta, value = beta * root, value * root
        else:
            y, x = self.y / root, self.x / root
            beta, z, value = solve_coefficients(
                left * root, lambda b: (y - b @ x, x), self.influence, beta, sd
            )
        return beta, root * self.influence.psi(z), value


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
        information = point.information + np.diag(theta**-2.0)
        return replace(point, score=point.score + 1 / theta, information=information)


class Moment(SinhaRao):
    """Fay and Herriot's equation: the weighted sum of squares equals its degrees of freedom."""

    def evaluate(self, theta: Array, beta: Array) -> Point:
        point = super().evaluate(theta, beta)
        cov, resid = point.cov, self.resid(point.beta)
        excess = resid @ cov.solve(resid) - (len(resid) - len(beta))
        score = excess * cov.traces() / (2 * len(resid))
        return replace(point, score=score, information=self.information(point))

    def information(self, point: Point) -> Array:
        return point.cov.traces()[None] ** 2 / (2 * len(self.y))


def restricted_information(cov: Covariance, x: Array) -> Array:
    """Return ``tr(P dV_k P dV_l) / 2``, with ``P`` the projection of REML."""
    left = cov.solve(x)
    left = np.linalg.inv(np.linalg.cholesky(left @ x.T)) @ left
    moved = cov.derivatives(left)
    q = len(moved)
    once = moved.reshape(q, -1) @ cov.solve(moved).reshape(q, -1).T
    twice = (moved @ left.T).reshape(q, -1)
    return cov.information - once + twice @ twice.T / 2
