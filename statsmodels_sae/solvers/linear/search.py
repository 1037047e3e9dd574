"""Find the variance parameters at which a linear model's estimating equations are solved.

The search itself is `broyden.search`. This module gives it the structure's coordinates and the
limits of a step, and looks beyond a root at which a variance is zero.

A parameter is called *owned* if it has no meaning without a certain variance, its owner: a
correlation, or a loading of correlated slopes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from statsmodels_sae._util.arrays import TINY, Array, scaled_inverse
from statsmodels_sae.solvers.linear.equations import Equations, Point
from statsmodels_sae.solvers.roots.broyden import BRACKETS_AFTER, ROUNDING_LEVEL, Report, search
from statsmodels_sae.solvers.roots.iterate import Iterate, Limits

#: A variance drops to zero only from within this many standard errors of it. From further off it
#: is at most divided by `VARIANCE_SHRINKAGE`, lest a root on the way be jumped over.
NEAR_ZERO = 0.5
VARIANCE_SHRINKAGE = 8
#: A variance may grow much faster than it shrinks, since there is no bound to overshoot to.
_VARIANCE_GROWTH = 100
#: One step takes a correlation at most this share of the way to -1 or 1, where ``V`` is singular.
_CORRELATION_REACH = 0.85
#: Where its variance is small, an owned parameter's scoring step has no bound. It is damped to
#: this length, or to this share of the parameter if that is larger than one.
_OWNED_STEP = 0.6
#: A relative ridge, for parameters that the data cannot tell apart.
_RIDGE = 1e-10
#: The step of a forward difference in standard errors; the equations are far more exact.
_DIFFERENCE_STEP = 1e-6
#: A variance within this many standard errors of zero is what the search's tolerance left over.
_RESIDUE = ROUNDING_LEVEL

#: The values of an owned parameter at which a variance of zero is put to the test.
_ESCAPE_VALUES = (0.0, 0.5, -0.5, 0.9, -0.9)
#: The variance's standardised score must exceed this there, to be more than rounding error.
_ESCAPE_SCORE = 1e-6
#: Only small samples have a lesser root at zero variance, so larger ones are not restarted.
_RESTART_ROWS = 1_000
#: The correlations of those restarts: strong, since the root that is sought has a strong one.
_RESTART_CORRELATIONS = (0.6, -0.6)
#: Gauss-Legendre nodes for the integral of the score between two roots; only its sign counts.
_ASCENT_NODES = 12

#: From this many rows on a map, evaluations are dear and the equations nearly linear.
_NEARLY_LINEAR_ROWS = 500

#: A search is *adrift* if after one of these numbers of iterations its error is still above the
#: level beside it: far from any root at first, or later, when brackets have failed too, near none.
_ADRIFT = ((30, 1.0), (60, 1e-3))

#: Says whether the scale has collapsed, given the variance parameters and whether a search that
#: has come to them is adrift.
CollapseTest = Callable[[Array, bool], bool]


#: The share of its standard error by which a parameter is moved: enough to average over the
#: corners of Huber's function, and too little to meet the equations' curvature.
_STEP = 0.05


@dataclass(frozen=True)
class Root:
    """The end of a search, and the coefficients, parameters and error at each iteration."""

    point: Point
    converged: bool
    at_boundary: Array
    history: Array
    #: The last quasi-Newton matrix, if every parameter was free.
    slope: Array | None
    #: Whether the search was ended because the scale had collapsed.
    collapsed: bool


class _VarianceIterate(Iterate):
    """A `Point` in the structure's working coordinates, ``theta`` times its inflation."""

    def __init__(self, equations: Equations, point: Point) -> None:
        self.equations = equations
        self.point = point
        self.gain = equations.gain
        structure = self.structure = equations.structure
        theta = point.theta

        inflation = structure.inflation(theta)
        self.position = theta * inflation.factors
        theta_by_position = np.diag(1 / inflation.factors) - theta[:, None] * inflation.log_slopes
        self.score = point.score @ theta_by_position
        self.information = theta_by_position.T @ point.information @ theta_by_position

        self.at_lower = theta <= structure.lower
        self.at_upper = theta >= structure.upper
        self.unidentified = structure.unidentified(theta)
        held_at_lower = self.at_lower & (point.score <= 0)
        held_at_upper = self.at_upper & (point.score >= 0)
        self.free = ~(held_at_lower | held_at_upper | self.unidentified)
        self.error = _largest_error(equations, point, self.free)

    def visit(self, position: Array) -> _VarianceIterate:
        # The factors depend only on parameters that are the same in both coordinates.
        theta = position / self.structure.inflation(position).factors
        return _VarianceIterate(self.equations, self.equations.evaluate(theta, self.point.beta))

    def estimates(self) -> Array:
        return np.concatenate([self.point.beta, self.point.theta])

    def scoring_step(self, moving: Array) -> Array:
        score = self.score[moving]
        information = self.information[moving][:, moving]
        # With |score| / longest on the diagonal, a step cannot exceed `longest`.
        longest = _OWNED_STEP * np.maximum(1.0, np.abs(self.position[moving]))
        damping = np.where(self.structure.has_owner[moving], np.abs(score) / longest, 0.0)
        damped = information + np.diag(_RIDGE * information.diagonal() + damping + TINY)
        scale = damped.diagonal() ** -0.5
        return scale * np.linalg.solve(damped * scale * scale[:, None], scale * score)

    def step_limits(self) -> Limits:
        structure = self.structure
        position = self.position
        may_vanish = (position < NEAR_ZERO * self.sd) & ~self.equations.positive
        variance_low = np.where(may_vanish, 0.0, position / VARIANCE_SHRINKAGE)
        variance_high = _VARIANCE_GROWTH * (position + self.sd)

        # A loading has no natural range; it may change by one more than its size.
        loading_reach = 1 + np.abs(position)
        is_correlation = structure.is_correlation
        down = np.where(is_correlation, _CORRELATION_REACH * (1 + position), loading_reach)
        up = np.where(is_correlation, _CORRELATION_REACH * (1 - position), loading_reach)

        low = np.where(structure.is_variance, variance_low, position - down)
        high = np.where(structure.is_variance, variance_high, position + up)
        return Limits(np.maximum(low, structure.lower), np.minimum(high, structure.upper))

    def difference_step(self, j: int) -> float:
        scale = self.sd[j]
        if self.structure.has_owner[j]:
            scale = min(scale, 1.0)  # its standard error has no bound as its variance vanishes
        step = _DIFFERENCE_STEP * scale
        if self.position[j] + step > self.structure.upper[j]:
            return -step
        return step

    def escape(self) -> _VarianceIterate | None:
        """Look for a correlation at which a variance of zero no longer solves its equation."""
        structure = self.structure
        best = None
        best_score = _ESCAPE_SCORE
        for j in np.flatnonzero(self.unidentified).tolist():
            owner = structure.owner[j]
            for value in np.clip(_ESCAPE_VALUES, structure.lower[j], structure.upper[j]):
                there = self.visit_with(j, value)
                standardised_score = there.score[owner] * there.sd[owner]
                if standardised_score > best_score:
                    best = there
                    best_score = standardised_score
        return best

    def tidy(self, tol: float) -> _VarianceIterate:
        """Put residues and unidentified correlations at zero, if that is a solution too."""
        here = self._without_residue()
        if not here.unidentified.any():
            return here
        nearest_zero = np.clip(0.0, self.structure.lower, self.structure.upper)
        there = here.visit(np.where(here.unidentified, nearest_zero, here.position))
        return there if there.error <= max(tol, here.error) else here

    def _without_residue(self) -> _VarianceIterate:
        may_vanish = self.structure.is_variance & ~self.equations.positive & ~self.at_lower
        is_residue = may_vanish & (self.position < _RESIDUE * self.sd)
        if not is_residue.any():
            return self
        there = self.visit(np.where(is_residue, self.structure.lower, self.position))
        return there if there.error <= self.error + _RESIDUE else self


def _largest_error(equations: Equations, point: Point, free: Array) -> float:
    """Return the largest equation, over its standard deviation, of coefficients and free."""
    score_sd = equations.spread * np.sqrt(point.information.diagonal()[free])
    theta_errors = np.abs(point.score[free]) / np.maximum(score_sd, TINY)
    beta_errors = np.abs(point.beta_value) / np.sqrt(point.precision.diagonal())
    return float(np.concatenate([theta_errors, beta_errors]).max())


def find_root(
    equations: Equations,
    theta: Array,
    beta: Array,
    tol: float,
    maxiter: int,
    report: Report | None = None,
    slope: Array | None = None,
    collapsed: CollapseTest | None = None,
) -> Root:
    """Solve the equations from the given start.

    Parameters
    ----------
    equations : Equations
    theta, beta : ndarray
        Starting values.
    tol : float
        The largest standardised equation that counts as solved.
    maxiter : int
    report : callable, optional
        Receives the largest standardised equation after each iteration.
    slope : ndarray, optional
        The quasi-Newton matrix of a search on similar data.
    collapsed : callable, optional
        Ends the search, without a root, at the first parameters of which it is true.

    Returns
    -------
    Root
    """
    structure = equations.structure
    root = _search_from(equations, theta, beta, tol, maxiter, report, slope, collapsed)
    if not root.converged or structure.nobs > _RESTART_ROWS:
        return root
    for j in np.flatnonzero(structure.is_correlation).tolist():
        if root.point.theta[structure.owner[j]] == 0:
            root = _restart_correlated(equations, root, j, tol, maxiter, report)
    return root


def _search_from(
    equations: Equations,
    theta: Array,
    beta: Array,
    tol: float,
    maxiter: int,
    report: Report | None,
    slope: Array | None = None,
    collapsed: CollapseTest | None = None,
) -> Root:
    structure = equations.structure

    def hopeless(here: _VarianceIterate, iteration: int) -> bool:
        if equations.has_exploded(here.point):
            return True
        adrift = any(iteration >= count and here.error > level for count, level in _ADRIFT)
        return collapsed is not None and collapsed(here.point.theta, adrift)

    outcome = search(
        _VarianceIterate(equations, equations.evaluate(theta, beta)),
        tol,
        maxiter,
        report,
        slope,
        hopeless,
        remember=bool(structure.coupled.any()) and structure.nobs >= _NEARLY_LINEAR_ROWS,
    )
    end = outcome.end
    has_collapsed = outcome.given_up and not equations.has_exploded(end.point)
    at_boundary = ~end.free
    if outcome.converged:
        at_boundary |= end.at_lower  # also where rounding error points inwards
    return Root(
        end.point, outcome.converged, at_boundary, outcome.history, outcome.slope, has_collapsed
    )


def _restart_correlated(
    equations: Equations, at_zero: Root, j: int, tol: float, maxiter: int, report: Report | None
) -> Root:
    """Look for a better root than one at which the variance of correlation `j` is zero.

    In a small sample, zero variance can be a lesser root beside one with a strong correlation.
    """
    structure = equations.structure
    owner = structure.owner[j]
    iterations_left = max(maxiter - len(at_zero.history), 0)
    budget = min(iterations_left, BRACKETS_AFTER)
    best = at_zero
    for correlation in _RESTART_CORRELATIONS:
        theta = at_zero.point.theta.copy()
        theta[j] = np.clip(correlation, structure.lower[j], structure.upper[j])
        theta[owner] = at_zero.point.information[owner, owner] ** -0.5  # one standard error
        other = _search_from(equations, theta, at_zero.point.beta, tol, budget, report)
        is_inside = other.converged and other.point.theta[owner] > 0
        if is_inside and _ascent(equations, best.point, other.point) > 0:
            best = replace(other, history=np.vstack([at_zero.history, other.history]))
    return best


def _ascent(equations: Equations, start: Point, end: Point) -> float:
    """Integrate the score between two points: for a likelihood, the gain in its logarithm."""
    # What is unidentified at the start may as well have its final value all the way.
    origin = np.where(equations.structure.unidentified(start.theta), end.theta, start.theta)
    path = end.theta - origin
    nodes, weights = np.polynomial.legendre.leggauss(_ASCENT_NODES)
    times = (nodes + 1) / 2
    # Going to t^2 crowds the nodes near zero variance, where the score turns fastest. Its
    # Jacobian 2 t, times the 1 / 2 of the unit interval, is the factor t on the weights.
    scores = [equations.evaluate(origin + t * t * path, end.beta).score @ path for t in times]
    return float((weights * times) @ scores)


def scoring_slope(equations: Equations, root: Point) -> Array:
    """Return minus the Jacobian of ``information^-1 score``, in the search's coordinates."""
    theta = root.theta
    steps = _STEP * root.information.diagonal() ** -0.5
    scores = [equations.evaluate(theta + step, root.beta).score for step in np.diag(steps)]
    score_slope = (root.score - np.array(scores)).T / steps
    slope = scaled_inverse(root.information, np.ones(len(theta), dtype=bool)) @ score_slope

    inflation = equations.structure.inflation(theta)
    theta_by_position = np.diag(1 / inflation.factors) - theta[:, None] * inflation.log_slopes
    return np.linalg.solve(theta_by_position, slope @ theta_by_position)
