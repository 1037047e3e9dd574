"""Minimum density power divergence for the nested-error model.

With ``q_i = r_i' V_i^-1 r_i`` and ``c_i = ((2 pi)^n_i |V_i|)^(-gamma / 2)``, the objective is the
mean of ``c_i ((1 + gamma)^(-n_i / 2) - (1 + 1 / gamma) exp(-gamma q_i / 2))``. Minus its gradient
is the Gaussian score with a weight on each area, less that score's expectation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.unit.base import InterceptCovariance, InterceptStructure
from statsmodels_sae.solvers.linear.coefficients import COEFFICIENT_TOLERANCE
from statsmodels_sae.solvers.linear.equations import Diagnosis, Equations, Point
from statsmodels_sae.solvers.linear.search import CollapseTest, find_root
from statsmodels_sae.solvers.solution import DivergenceTuning

#: The values among which ``gamma="auto"`` chooses; finer near zero, where the weights change fast.
GAMMA_GRID = np.round(np.concatenate([np.arange(0, 0.1, 0.02), np.arange(0.1, 1.01, 0.05)]), 2)
#: The first pilot is robust, and in the middle of the grid.
FIRST_PILOT = 0.5
#: The fits on the grid are only compared, so they get a looser tolerance and fewer iterations.
_GRID_TOLERANCE = 1e-7
_GRID_ITERATIONS = 60
#: A fit that fewer than one area in this many carry describes a cluster, not the bulk.
_CARRIED_BY_ONE_IN = 3
#: Above this power, the first fit that is not usable ends the grid: larger ones only get worse.
_GIVE_UP_ABOVE = 0.1

#: Reweighting converges linearly, so the coefficients are allowed many steps.
_MAX_COEFFICIENT_STEPS = 300
#: Reweighting descends from anywhere. Newton's step is safe once the standardised equations are
#: below `_NEWTON_ERROR`, if its curvature is everywhere `_NEWTON_CURVATURE` of reweighting's.
_NEWTON_ERROR = 0.3
_NEWTON_CURVATURE = 0.1
#: The half-width of the sandwich's central differences, in standard errors.
_DIFFERENCE_STEP = 1e-5


class _AreaTerms(NamedTuple):
    """``V^-1 r`` by unit; by area, ``q``, the weight, and the weight's expectation."""

    a: Array
    q: Array
    weight: Array
    expected_weight: Array


class Divergence(Equations):
    """The stationarity conditions of the density power divergence.

    ``c_i`` has the unit of y to a power that grows with ``n_i``, so with unequal areas the
    unit decides which of them count. Here y is measured in the unit at which a regular area
    has the same expected weight whatever its size: ``2 pi (1 + gamma)^(1 / gamma) scale_var``
    is its square.

    Parameters
    ----------
    structure : InterceptStructure
    x, y : ndarray
    gamma : float
    scale_var : float
        A robust estimate of `unit_var`.
    """

    structure: InterceptStructure

    def __init__(
        self, structure: InterceptStructure, x: Array, y: Array, gamma: float, scale_var: float
    ) -> None:
        super().__init__(structure, x, y)
        self.gamma = gamma
        self.scale_var = scale_var

    def _terms(self, cov: InterceptCovariance, beta: Array) -> _AreaTerms:
        groups = self.structure.groups
        gamma = self.gamma
        resid = self.resid(beta)
        a = cov.solve(resid)
        q = groups.sum(a * resid)
        logdet = groups.counts * np.log(cov.unit_var / self.scale_var) + cov.effect_logdets()
        log_expected = -gamma * logdet / 2
        log_weight = log_expected + (groups.counts * np.log1p(gamma) - gamma * q) / 2
        # A common factor moves no root. This one makes the two kinds of weight average one.
        top = max(log_expected.max(), log_weight.max())
        log_mean = top + np.log(np.mean(np.exp(log_expected - top) + np.exp(log_weight - top)) / 2)
        return _AreaTerms(a, q, np.exp(log_weight - log_mean), np.exp(log_expected - log_mean))

    def _terms_at(self, point: Point) -> _AreaTerms:
        return self._terms(self.structure.at(point.theta), point.beta)

    def _area_variance_scores(self, cov: InterceptCovariance, terms: _AreaTerms) -> Array:
        """Return each area's weighted Gaussian score, less its expectation."""
        traces = cov.area_traces()
        quadratics = self.structure.groups.sum(terms.a * cov.derivatives(terms.a))
        weighted = terms.weight * (quadratics - traces)
        expectation = -terms.expected_weight * traces * self.gamma / (1 + self.gamma)
        return (weighted - expectation) / 2

    def area_gradients(self, theta: Array, beta: Array) -> Array:
        """Return each area's equations, coefficients first, up to a common factor."""
        cov = self.structure.at(theta)
        terms = self._terms(cov, beta)
        for_beta = terms.weight * self.structure.groups.sum(self.x * terms.a)
        return np.vstack([for_beta, self._area_variance_scores(cov, terms)])

    def evaluate(self, theta: Array, beta: Array) -> Point:
        cov = self.structure.at(theta)
        groups = self.structure.groups
        left = cov.solve(self.x)
        precision = left @ self.x.T
        sd = np.sqrt(precision.diagonal())
        for _ in range(_MAX_COEFFICIENT_STEPS):
            terms = self._terms(cov, beta)
            gaussian_scores = groups.sum(self.x * terms.a)
            value = gaussian_scores @ terms.weight
            error = np.abs(value / sd).max()
            if error < COEFFICIENT_TOLERANCE:
                break
            slope = self._coefficient_slope(left, gaussian_scores, terms.weight, error)
            beta = beta + np.linalg.solve(slope, value)
        score = self._area_variance_scores(cov, self._terms(cov, beta)).sum(axis=1)
        information = cov.area_information() @ terms.expected_weight
        return Point(cov, beta, value, precision, score, information)

    def _coefficient_slope(
        self, left: Array, gaussian_scores: Array, weight: Array, error: float
    ) -> Array:
        """Return the matrix of Newton's step where that is safe, and else reweighting's."""
        reweighting = (left * self.structure.groups.expand(weight)) @ self.x.T
        if error < _NEWTON_ERROR:
            newton = reweighting - self.gamma * (gaussian_scores * weight) @ gaussian_scores.T
            if np.linalg.eigvalsh(newton - _NEWTON_CURVATURE * reweighting).min() > 0:
                return newton
        return reweighting

    def weights(self, point: Point) -> Array:
        # Relative to an area whose q is its expectation, the number of its units.
        groups = self.structure.groups
        excess = np.maximum(self._terms_at(point).q - groups.counts, 0.0)
        return groups.expand(np.exp(-self.gamma * excess / 2))

    def coefficient_weights(self, point: Point) -> Array:
        return self.structure.groups.expand(self._terms_at(point).weight)

    def effective_areas(self, point: Point) -> float:
        """Return Kish's effective number of areas under the weights."""
        weight = self._terms_at(point).weight
        return float(weight.sum() ** 2 / (weight @ weight))

    def diagnose(self, point: Point) -> Diagnosis:
        return Diagnosis(effective_areas=self.effective_areas(point))

    def sandwich(self, point: Point) -> Array:
        """Return the covariance of the coefficients and the variances, in that order.

        Notes
        -----
        This is the general sandwich of an M-estimator, ``A^-1 (sum_i g_i g_i') A^-T``, with
        ``g_i`` an area's equations and ``A = -sum_i dg_i`` by central differences. Both parts
        are the observed ones, not their expectations under the model; that is this package's
        choice. `gamma` and `scale_var` count as known, and a variance of zero as fixed.
        """
        p = len(point.beta)
        estimates = np.concatenate([point.beta, point.theta])
        size = len(estimates)
        sd = np.concatenate([point.precision.diagonal(), point.information.diagonal()]) ** -0.5
        free = np.concatenate([np.ones(p, dtype=bool), point.theta != 0])

        def standardised_gradients(shift: Array) -> Array:
            beta, theta = np.split(estimates + shift * sd, [p])
            return (self.area_gradients(theta, beta) * sd[:, None])[free]

        columns = []
        for step in _DIFFERENCE_STEP * np.eye(size)[free]:
            fall = standardised_gradients(-step) - standardised_gradients(step)
            columns.append(fall.sum(axis=1) / (2 * _DIFFERENCE_STEP))
        bread = np.array(columns).T
        gradients = standardised_gradients(np.zeros(size))
        area_influence = np.linalg.solve(bread, gradients) * sd[free, None]
        covariance = np.zeros((size, size))
        covariance[np.ix_(free, free)] = area_influence @ area_influence.T
        return covariance


class _Candidate(NamedTuple):
    """A usable fit on the grid, with its estimates and their summed variance, free of units."""

    gamma: float
    estimates: Array
    variance: float


def choose_gamma(
    structure: InterceptStructure,
    x: Array,
    y: Array,
    theta: Array,
    beta: Array,
    scale_var: float,
    collapsed: CollapseTest | None = None,
) -> DivergenceTuning:
    """Run the iterated Warwick-Jones rule on `GAMMA_GRID`.

    The estimated mean squared error is ``|estimate - pilot|^2 + tr(cov)``, in units of the
    robust scale and on the orthogonal basis, so that no unit of y or x matters. The first pilot
    is the usable fit nearest to ``gamma = 0.5``; each winner is the next pilot. A fit is
    usable if it converged and a third of the areas carry it.
    """
    candidates = _fit_grid(structure, x, y, theta, beta, scale_var, collapsed)
    if not candidates:
        return DivergenceTuning(0.0, scale_var, path=np.array([[0.0, 0.0, np.nan]]))
    gammas = np.array([candidate.gamma for candidate in candidates])
    estimates = np.array([candidate.estimates for candidate in candidates])
    variances = np.array([candidate.variance for candidate in candidates])
    pilot = np.abs(gammas - FIRST_PILOT).argmin()
    path = []
    for _ in candidates:  # any more rounds than candidates would be a cycle
        criterion = ((estimates - estimates[pilot]) ** 2).sum(axis=1) + variances
        winner = criterion.argmin()
        path.append([gammas[pilot], gammas[winner], criterion[winner]])
        if winner == pilot:
            break
        pilot = winner
    return DivergenceTuning(float(gammas[winner]), scale_var, np.array(path))


def _fit_grid(
    structure: InterceptStructure,
    x: Array,
    y: Array,
    theta: Array,
    beta: Array,
    scale_var: float,
    collapsed: CollapseTest | None,
) -> list[_Candidate]:
    """Fit each power of the grid from the same start, and return the usable fits."""
    per_unit = np.append(np.full(len(beta), scale_var**-0.5), np.full(len(theta), 1 / scale_var))
    least_areas = structure.n_areas / _CARRIED_BY_ONE_IN
    candidates = []
    for gamma in GAMMA_GRID:
        equations = Divergence(structure, x, y, gamma, scale_var)
        with np.errstate(all="ignore"):
            root = find_root(
                equations, theta, beta, _GRID_TOLERANCE, _GRID_ITERATIONS, collapsed=collapsed
            )
        point = root.point
        if root.converged and equations.effective_areas(point) >= least_areas:
            estimates = np.concatenate([point.beta, point.theta]) * per_unit
            variance = equations.sandwich(point).diagonal() @ per_unit**2
            candidates.append(_Candidate(gamma, estimates, variance))
        elif gamma > _GIVE_UP_ABOVE:
            break
    return candidates
