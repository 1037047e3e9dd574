"""Minimum density power divergence for the nested-error model.

With ``q_i = r_i' V_i^-1 r_i`` and ``c_i = ((2 pi)^n_i |V_i|)^(-gamma / 2)``, the objective is the
mean of ``c_i ((1 + gamma)^(-n_i / 2) - (1 + 1 / gamma) exp(-gamma q_i / 2))``. Minus its gradient
is the Gaussian score with a weight on each area, less that score's expectation.
"""

from __future__ import annotations

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.nested import NestedCovariance, NestedStructure
from statsmodels_sae.solvers.equations import Equations, Point
from statsmodels_sae.solvers.roots import find_root

#: The values among which ``gamma="auto"`` chooses.
GAMMA_GRID = np.round(np.concatenate([np.arange(0, 0.1, 0.02), np.arange(0.1, 1.01, 0.05)]), 2)


class Divergence(Equations):
    """The stationarity conditions of the density power divergence.

    ``c_i`` has the unit of y to a power that grows with ``n_i``, so with unequal areas the
    unit decides which of them count. Here y is measured in the unit at which a regular area
    has the same expected weight whatever its size: ``2 pi (1 + gamma)^(1 / gamma) scale_var``
    is its square.

    Parameters
    ----------
    structure : NestedStructure
    x, y : ndarray
    gamma : float
    scale_var : float
        A robust estimate of `unit_var`.
    """

    structure: NestedStructure

    def __init__(
        self, structure: NestedStructure, x: Array, y: Array, gamma: float, scale_var: float
    ) -> None:
        super().__init__(structure, x, y)
        self.gamma, self.scale_var = gamma, scale_var
        self._counts = structure.groups.counts

    def _terms(self, cov: NestedCovariance, resid: Array) -> tuple[Array, Array, Array, Array]:
        """Return ``V^-1 r``, each area's ``q``, its weight and its expected weight."""
        a = cov.solve(resid)
        q = self.structure.groups.sum(a * resid)
        logdet = self._counts * np.log(cov.theta[1] / self.scale_var) - np.log(cov.one_minus_gamma)
        expected = -self.gamma * logdet / 2
        actual = expected + (self._counts * np.log1p(self.gamma) - self.gamma * q) / 2
        top = max(expected.max(), actual.max())
        level = top + np.log(np.mean(np.exp(expected - top) + np.exp(actual - top)) / 2)
        return a, q, np.exp(actual - level), np.exp(expected - level)

    def area_gradients(self, theta: Array, beta: Array) -> Array:
        """Return each area's equations, coefficients first, up to a common factor."""
        cov, groups = self.structure.at(theta), self.structure.groups
        a, _, weight, expected = self._terms(cov, self.resid(beta))
        traces = cov.area_traces()
        scores = weight * (groups.sum(a * cov.derivatives(a)) - traces)
        scores += expected * traces * self.gamma / (1 + self.gamma)
        return np.vstack([weight * groups.sum(self.x * a), scores / 2])

    def evaluate(self, theta: Array, beta: Array) -> Point:
        cov, groups = self.structure.at(theta), self.structure.groups
        left = cov.solve(self.x)
        precision = left @ self.x.T
        sd = np.sqrt(precision.diagonal())
        for _ in range(300):
            a, _, weight, expected = self._terms(cov, self.resid(beta))
            by_area = groups.sum(self.x * a)
            value = by_area @ weight
            size = np.abs(value / sd).max()
            if size < 1e-11:
                break
            # Reweighting descends from anywhere; Newton's correction is safe near the end.
            slope = (left * groups.expand(weight)) @ self.x.T
            newton = slope - self.gamma * (by_area * weight) @ by_area.T
            near = size < 0.3 and np.linalg.eigvalsh(newton - slope / 10)[0] > 0
            beta = beta + np.linalg.solve(newton if near else slope, value)
        score = self.area_gradients(theta, beta)[len(beta) :].sum(axis=1)
        return Point(cov, beta, value, precision, score, cov.area_information() @ expected)

    def weights(self, point: Point) -> Array:
        q = self._terms(self.structure.at(point.theta), self.resid(point.beta))[1]
        relative = np.exp(-self.gamma * np.maximum(q - self._counts, 0.0) / 2)
        return self.structure.groups.expand(relative)

    def coefficient_weights(self, point: Point) -> Array:
        weight = self._terms(self.structure.at(point.theta), self.resid(point.beta))[2]
        return self.structure.groups.expand(weight)

    def effective_areas(self, point: Point) -> float:
        """Return Kish's effective number of areas under the weights."""
        weight = self.coefficient_weights(point)[self.structure.groups.starts]
        return float(weight.sum() ** 2 / (weight @ weight))

    def sandwich(self, point: Point) -> Array:
        """Return the covariance of the coefficients and the variances, in that order."""
        p, at = len(point.beta), np.concatenate([point.beta, point.theta])
        sd = np.concatenate([point.precision.diagonal(), point.information.diagonal()]) ** -0.5
        free = np.flatnonzero(np.append(np.ones(p), point.theta))

        def equations(shift: Array) -> Array:
            moved = at + shift * sd
            return (self.area_gradients(moved[p:], moved[:p]) * sd[:, None])[free]

        steps = 1e-5 * np.eye(len(at))[free]
        bread = np.array([(equations(-h) - equations(h)).sum(axis=1) / 2e-5 for h in steps]).T
        influence = np.linalg.solve(bread, equations(np.zeros(len(at)))) * sd[free, None]
        out = np.zeros((len(at), len(at)))
        out[np.ix_(free, free)] = influence @ influence.T
        return out


def choose_gamma(
    structure: NestedStructure, x: Array, y: Array, theta: Array, beta: Array, scale_var: float
) -> Array:
    """Run the iterated Warwick-Jones rule on `GAMMA_GRID`.

    The estimated mean squared error is ``|estimate - pilot|^2 + tr(cov)``, in units of the
    robust scale and on the orthogonal basis, so that no unit of y or x matters. The first pilot
    is the usable fit nearest to ``gamma = 0.5``; each winner is the next pilot. A fit is
    usable if it converged and a third of the areas carry it.

    Returns
    -------
    ndarray
        A row an iteration: the pilot's gamma, the winner's gamma and its criterion.
    """
    units = np.append(np.full(len(beta), scale_var**-0.5), [1 / scale_var] * 2)
    gammas, estimates, variances = [], [], []
    for gamma in GAMMA_GRID:
        equations = Divergence(structure, x, y, gamma, scale_var)
        with np.errstate(all="ignore"):
            root = find_root(equations, theta, beta, 1e-7, 60)
        if root.converged and equations.effective_areas(root.point) >= structure.n_areas / 3:
            gammas.append(gamma)
            estimates.append(np.concatenate([root.point.beta, root.point.theta]) * units)
            variances.append(equations.sandwich(root.point).diagonal() @ units**2)
        elif gamma > 0.1:
            break
    if not gammas:
        return np.array([[0.0, 0.0, np.nan]])
    pilot, path = int(np.abs(np.array(gammas) - 0.5).argmin()), []
    for _ in gammas:
        criterion = ((np.array(estimates) - estimates[pilot]) ** 2).sum(axis=1) + variances
        winner = int(criterion.argmin())
        path.append([gammas[pilot], gammas[winner], criterion[winner]])
        if winner == pilot:
            break
        pilot = winner
    return np.array(path)
