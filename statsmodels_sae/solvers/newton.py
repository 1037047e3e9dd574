"""Solve a small system for coefficients and variances together, on the logit scale."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.linalg import scaled_inverse
from statsmodels_sae.solvers.roots import ROUNDING_LEVEL

#: From parameters to the equations, minus their approximate Jacobian, and their deviations.
System = Callable[[Array], tuple[Array, Array, Array]]


def jacobian(function: Callable[[Array], Array], at: Array, p: int, free: Array) -> Array:
    """Difference a function by its free arguments, of which all but `p` are variances."""
    columns = {}
    for j in np.flatnonzero(free).tolist():
        up = 1e-4 * np.eye(len(at))[j]
        down = up if j < p or at[j] > 1e-4 else 0 * up
        columns[j] = (function(at + up) - function(at - down)) / (up + down)[j]
    size = len(next(iter(columns.values())))
    return np.array([columns.get(j, np.zeros(size)) for j in range(len(at))]).T


def solve_system(
    system: System, start: Array, p: int, tol: float, maxiter: int
) -> tuple[Array, Array, bool]:
    """Run Broyden's method on the scoring step, holding variances at zero as an active set.

    Returns
    -------
    history : ndarray
        Each iterate with its largest standardised equation; the last is the solution.
    at_boundary : ndarray of bool
        For the variances.
    converged : bool
    """
    is_variance = np.arange(len(start)) >= p

    def scoring(state: tuple[Array, Array, Array], free: Array) -> Array:
        return scaled_inverse(state[1], free) @ state[0]

    def scoring_at(free: Array, at: Array) -> Array:
        return scoring(system(at), free)

    def active(at: Array, state: tuple[Array, Array, Array]) -> tuple[Array, float]:
        free = ~(is_variance & (at == 0) & (state[0] <= 0))
        return free, float(np.abs(state[0] / state[2])[free].max())

    at, state, history = start, system(start), []
    slope, moving, last = np.eye(len(at)), np.zeros(len(at), dtype=bool), np.inf
    for count in range(maxiter + 1):
        free, error = active(at, state)
        history.append([*at, error])
        converged = error <= tol or last / 2 < error <= ROUNDING_LEVEL
        if converged or count == maxiter or not np.isfinite(error):
            break
        outward = is_variance & (at == 0) & (scoring(state, free) < 0)
        if not np.array_equal(free & ~outward, moving):
            slope, moving = np.eye(len(at)), free & ~outward
        f = scoring(state, moving)
        if count >= 8 and error > last / 2:
            slope = np.diag(~moving * 1.0) - jacobian(partial(scoring_at, moving), at, p, moving)
        if np.linalg.eigvals(slope).real.min() < 0.02:
            slope = np.eye(len(at)) * (1.0 if count < 8 else 0.25)
        step = np.linalg.solve(slope, f)
        step /= max(1.0, np.abs(step / np.where(is_variance, 3 * at + 1, 2.0)).max())
        for _ in range(8):
            trial = np.where(
                is_variance, np.maximum(at + step, np.where(at < 0.1, 0, at / 10)), at + step
            )
            there = system(trial)
            if active(trial, there)[1] < error or scoring(there, moving) @ f > 0:
                break
            step /= 2
        moved = trial - at
        if moved.any():
            slope += np.outer(f - scoring(there, moving) - slope @ moved, moved) / (moved @ moved)
        at, state, last = trial, there, error
    return np.array(history), ~free[p:], converged
