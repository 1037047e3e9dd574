"""Find the variance parameters at which the estimating equations are solved.

The search follows the scoring direction ``f = I^-1 g``. Unlike the score ``g`` itself, ``f``
is nearly linear in the variances, so Broyden's method on ``f`` converges within a few steps.
The robust equations are no gradient, and there is no objective to check a step against; a
step is shortened when the score along it has turned round too far. Bounds are an active set.

When progress is slow, the Jacobian is taken by differences. If that fails too, each parameter
in turn is solved by Brent's method on a bracket, which needs only a change of sign.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from statsmodels_sae._typing import Array
from statsmodels_sae.solvers.equations import Equations, Point

#: A search that rounding error stops short of its tolerance is accepted below this level.
ROUNDING_LEVEL = 1e-7
_DIFFERENCES_AFTER = 10
_BRACKETS_AFTER = 40
_RESTART_ROWS = 1_000


@dataclass(frozen=True)
class Root:
    """The end of a search, and the coefficients, parameters and error at each iteration."""

    point: Point
    converged: bool
    at_boundary: Array
    history: Array
    #: The last quasi-Newton matrix, if every parameter was free.
    slope: Array | None


class _Iterate:
    """A point in the structure's working coordinates, with its active set."""

    def __init__(self, equations: Equations, point: Point) -> None:
        structure = self.structure = equations.structure
        self.point, theta = point, point.theta
        factors, slopes = structure.inflation(theta)
        self.u = theta * factors
        jacobian = np.diag(1 / factors) - theta[:, None] * slopes
        self.g = point.score @ jacobian
        self.information = jacobian.T @ point.information @ jacobian
        self.is_correlation = structure.owner >= 0
        self.at_lower, self.at_upper = theta <= structure.lower, theta >= structure.upper
        self.unidentified = self.is_correlation & (theta[structure.owner] == 0)
        outward = self.at_lower & (point.score <= 0) | self.at_upper & (point.score >= 0)
        self.free = ~(outward | self.unidentified)
        sd = equations.spread * np.sqrt(point.information.diagonal()[self.free])
        errors = np.abs(point.score[self.free]) / np.maximum(sd, np.finfo(float).tiny)
        beta_errors = np.abs(point.beta_value) / np.sqrt(point.precision.diagonal())
        self.error = float(np.concatenate([errors, beta_errors]).max())

    def direction(self, free: Array) -> Array:
        """Return the scoring step of the given parameters."""
        g, block = self.g[free], self.information[free][:, free]
        # Where its variance is small, a correlation's scoring step has no bound; damp it.
        room = 0.6 * np.maximum(1.0, np.abs(self.u[free]))
        ridge = 1e-10 * block.diagonal() + self.is_correlation[free] * np.abs(g) / room
        block = block + np.diag(ridge + np.finfo(float).tiny)
        scale = block.diagonal() ** -0.5
        return scale * np.linalg.solve(block * scale * scale[:, None], scale * g)

    @cached_property
    def sd(self) -> Array:
        """Roughly the standard error of each parameter, were the others known."""
        return np.maximum(self.information.diagonal(), np.finfo(float).tiny) ** -0.5

    def pull(self, step: Array) -> float:
        """Return the standardised score along a step."""
        return float(self.g @ step / np.sqrt(max(step @ self.information @ step, 1e-300)))


class _Search:
    """The moves of the root finder."""

    def __init__(self, equations: Equations, slope: Array | None = None) -> None:
        self.equations = equations
        self.structure = equations.structure
        self.slope = slope
        self.slope_of = np.ones(len(self.structure.parameters), dtype=bool)
        self.stretch = 1.0

    def visit(self, u: Array, near: _Iterate) -> _Iterate:
        theta = u / self.structure.inflation(u)[0]
        return _Iterate(self.equations, self.equations.evaluate(theta, near.point.beta))

    def box(self, here: _Iterate) -> tuple[Array, Array]:
        """Return how far one step may go."""
        u, structure = here.u, self.structure
        # A variance drops to zero only from nearby, lest a root on the way be jumped over.
        near_zero = (u < 0.5 * here.sd) & ~self.equations.positive
        low, high = np.where(near_zero, 0.0, u / 8), 100 * (u + here.sd)
        bounded = structure.upper < 1
        low = np.where(here.is_correlation, u - np.where(bounded, 0.85 * (1 + u), 1 + abs(u)), low)
        high = np.where(
            here.is_correlation, u + np.where(bounded, 0.85 * (1 - u), 1 + abs(u)), high
        )
        return np.maximum(low, structure.lower), np.minimum(high, structure.upper)

    def differenced(self, here: _Iterate, free: Array, f: Array) -> Array:
        """Return minus the Jacobian of the scoring step, shifted to be stable."""
        columns = []
        for j in np.flatnonzero(free):
            u = here.u.copy()
            h = 1e-6 * (min(here.sd[j], 1.0) if here.is_correlation[j] else here.sd[j])
            h = -h if u[j] + h > self.structure.upper[j] else h
            u[j] += h
            columns.append((f - self.visit(u, here).direction(free)) / h)
        slope = np.array(columns).T
        lowest = np.linalg.eigvals(slope).real.min()
        return slope + max(-2 * lowest, 0.0) * np.eye(len(f))

    def propose(self, here: _Iterate, differences: bool) -> tuple[Array, Array, Array]:
        """Return a step, the parameters that it moves and their scoring step."""
        free, gain = here.free.copy(), self.equations.gain
        while True:
            f = here.direction(free)
            if differences:
                self.slope = self.differenced(here, free, f)
            elif not np.array_equal(free, self.slope_of):
                self.slope = None
            self.slope_of = free.copy()
            step = np.zeros(len(free))
            if self.slope is not None and np.linalg.eigvals(self.slope).real.min() > 1e-9:
                step[free] = np.linalg.solve(self.slope, f)
                self.stretch = 1.0
            elif self.slope is not None:
                self.stretch *= 2  # the score is still growing along the path
            if not here.g @ step > 0:
                self.slope = np.eye(len(f)) * gain / self.stretch
                step[free] = f * self.stretch / gain
            blocked = here.at_lower & (step < 0) | here.at_upper & (step > 0)
            if not blocked.any() or not (free & ~blocked).any():
                return step, free, f
            free &= ~blocked

    def step(self, here: _Iterate, differences: bool) -> _Iterate:
        """Take one quasi-Newton step."""
        step, free, f = self.propose(here, differences)
        low, high = self.box(here)
        edge = np.where(step < 0, low, high)
        reach = np.divide(edge - here.u, step, out=np.full(len(step), np.inf), where=step != 0)
        length, before = min(1.0, reach.min()), here.pull(step)
        for _ in range(6):
            there = self.visit(np.where(reach <= length, edge, here.u + length * step), here)
            after = there.pull(step)
            if after > -0.8 * before or there.error < 0.7 * here.error:
                break
            self.stretch = 1.0
            length *= float(np.clip(before / (before - after), 0.1, 0.7)) if after < 0 else 0.1
        moved = (there.u - here.u)[free]
        metric = moved / here.sd[free] ** 2
        if self.slope is not None and moved @ metric > 0 and not there.unidentified[free].any():
            surprise = f - there.direction(free) - self.slope @ moved
            self.slope = self.slope + np.outer(surprise, metric) / (moved @ metric)
        else:
            self.slope = None
        return there

    def sweep(self, here: _Iterate) -> _Iterate:
        """Solve each equation for its own parameter, on a bracket."""
        self.slope, self.stretch = None, 1.0
        for j in range(len(here.u)):
            if here.free[j]:
                here = self.bracketed(here, j)
        return here

    def bracketed(self, here: _Iterate, j: int) -> _Iterate:
        def move(value: float) -> _Iterate:
            u = here.u.copy()
            u[j] = value
            return self.visit(u, here)

        sign, width = np.sign(here.g[j]), min(abs(here.g[j]) * here.sd[j], 1.0) * here.sd[j]
        for _ in range(60):
            low, high = self.box(here)
            value = float(np.clip(here.u[j] + sign * width, low[j], high[j]))
            if value == here.u[j]:
                break
            there = move(value)
            if there.g[j] * sign <= 0:
                try:
                    tolerance = 1e-12 * min(here.sd[j], abs(value - here.u[j]))
                    return move(brentq(lambda v: move(v).g[j], here.u[j], value, xtol=tolerance))
                except (ValueError, RuntimeError):
                    break  # the sign is rounding error
            here, width = there, 3 * width
        return here

    def escape(self, here: _Iterate) -> _Iterate | None:
        """Look for a correlation at which a variance of zero no longer solves its equation."""
        best, gain = None, 1e-6
        for j in np.flatnonzero(here.unidentified):
            owner = self.structure.owner[j]
            for value in (0.0, 0.5, -0.5, 0.9, -0.9):
                u = here.u.copy()
                u[j] = max(value, self.structure.lower[j])
                there = self.visit(u, here)
                if there.g[owner] * there.sd[owner] > gain:
                    best, gain = there, there.g[owner] * there.sd[owner]
        return best

    def tidy(self, here: _Iterate, tol: float) -> _Iterate:
        """Put unidentified correlations at zero, if that is a solution too."""
        u = np.where(here.unidentified, np.maximum(self.structure.lower, 0.0), here.u)
        there = self.visit(u, here)
        return there if there.error <= max(tol, here.error) else here


def find_root(
    equations: Equations,
    theta: Array,
    beta: Array,
    tol: float,
    maxiter: int,
    report: Callable[[float], None] | None = None,
    slope: Array | None = None,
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

    Returns
    -------
    Root
    """
    root = _follow(_Search(equations, slope), theta, beta, tol, maxiter, report)
    structure = equations.structure
    if not root.converged or structure.nobs > _RESTART_ROWS:
        return root
    # In a small sample, zero variance can be a lesser root beside one with a strong correlation.
    for j in np.flatnonzero((structure.owner >= 0) & (structure.upper < 1)):
        owner, first = structure.owner[j], root
        for rho in (0.6, -0.6) if first.point.theta[owner] == 0 else ():
            theta = first.point.theta.copy()
            theta[j] = max(rho, structure.lower[j])
            theta[owner] = first.point.information[owner, owner] ** -0.5
            budget = min(maxiter - len(first.history), _BRACKETS_AFTER)
            other = _follow(
                _Search(equations), theta, first.point.beta, tol, max(budget, 0), report
            )
            interior = other.converged and other.point.theta[owner] > 0
            if interior and _ascent(equations, root.point, other.point) > 0:
                root = replace(other, history=np.vstack([first.history, other.history]))
    return root


def _ascent(equations: Equations, start: Point, end: Point) -> float:
    """Integrate the score between two points: for a likelihood, the gain in its logarithm."""
    structure = equations.structure
    silent = (structure.owner >= 0) & (start.theta[structure.owner] == 0)
    origin = np.where(silent, end.theta, start.theta)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    # Squaring the position crowds the nodes near zero variance, where the score turns fastest.
    along, path = (nodes + 1) / 2, end.theta - origin
    scores = [equations.evaluate(origin + t * t * path, end.beta).score @ path for t in along]
    return float((weights * along) @ scores)


def _follow(
    search: _Search,
    theta: Array,
    beta: Array,
    tol: float,
    maxiter: int,
    report: Callable[[float], None] | None,
) -> Root:
    equations = search.equations
    here = _Iterate(equations, equations.evaluate(theta, beta))
    history: list[Array] = []
    best, stalled, escapes, last = np.inf, 0, 2, np.inf
    for count in range(maxiter + 1):
        history.append(np.concatenate([here.point.beta, here.point.theta, [here.error]]))
        if report is not None:
            report(here.error)
        stalled = 0 if here.error < best / 2 else stalled + 1
        best = min(best, here.error)
        converged = here.error <= tol or (here.error <= ROUNDING_LEVEL and stalled >= 4)
        if converged and here.unidentified.any():
            other = search.escape(here) if escapes and count < maxiter else None
            if other is not None:
                here, escapes, best, search.slope = other, escapes - 1, np.inf, None
                continue
            here = search.tidy(here, tol)
            history[-1] = np.concatenate([here.point.beta, here.point.theta, [here.error]])
        if converged or count == maxiter or not np.isfinite(here.error):
            break
        slow, last = here.error > last / 3, here.error
        try:
            if not here.free.any():
                here = search.visit(here.u, here)
            elif count >= _BRACKETS_AFTER and count % 8 == 0:
                here = search.sweep(here)
            else:
                here = search.step(here, differences=slow and count >= _DIFFERENCES_AFTER)
        except np.linalg.LinAlgError:
            break
    slope = search.slope if search.slope_of.all() else None
    return Root(here.point, converged, ~here.free, np.array(history), slope)
