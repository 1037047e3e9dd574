"""Solve Fellner's equation under Huber's function, for a field with one observation an effect.

Write ``w`` for the clipped effects, ``s`` for the sampling errors' standard deviations and ``P``
for ``G^-1``, which is sparse. The equation ``P w = psi((r - u) / s) / s`` says that ``w`` solves::

    minimise  w' P w / 2 + sum huber((r - w) / s)   subject to  |w| <= k sqrt(diag(G))

That is strictly convex, and all but its first term separates by area. The accelerated proximal
gradient method solves it with one product by ``P`` a step, and no factorisation. That makes a
bootstrap replicate of a large map almost four times as fast, since it then needs none at all.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.area.layered import LayeredCovariance
from statsmodels_sae.solvers.effects.system import (
    SOLVED_SIZE,
    correlated_effects,
    inverse_effect_scale,
)
from statsmodels_sae.solvers.influence import Huber

#: A smaller map is factorised in the time of a few steps.
LEAST_AREAS = 200
#: The steps grow like ``1 / (1 - |rho|)``. This many cost less than the interior-point method.
_MAX_STEPS = 600
#: The distance to the solution can be some hundred times the last step.
_LAST_STEP = SOLVED_SIZE / 1_000
#: An error this close to its limit, as a share of it, counts as clipped.
_AT_LIMIT = 1e-8


class _Problem(NamedTuple):
    """The problem above, by area. An area without an observation has no loss and no bound."""

    prior_precision: sparse.csr_array
    resid: Array
    #: ``1 / s``, and one over the effect's standard deviation; zero without an observation.
    error_scale: Array
    effect_scale: Array
    k: float


def _clipped_effects(problem: _Problem, start: Array) -> Array | None:
    """Minimise by Nesterov's steps, restarted when they go uphill; None if they take too long."""
    matrix, resid, error_scale, effect_scale, k = problem
    # With the rows' absolute sums on a diagonal, that matrix exceeds P (Gershgorin).
    curvature = abs(matrix) @ np.ones(len(resid))
    shrinkage = error_scale**2 / (error_scale**2 + curvature)
    most_pull = k * error_scale / curvature
    bound = np.divide(k, effect_scale, out=np.full(len(resid), np.inf), where=effect_scale > 0)

    clipped = ahead = start.clip(-bound, bound)
    run = 0
    for _ in range(_MAX_STEPS):
        downhill = ahead - matrix @ ahead / curvature
        pull = _within(shrinkage * (resid - downhill), most_pull)
        landed = _within(downhill + pull, bound)
        step = landed - ahead
        if np.abs(step * effect_scale).max() < _LAST_STEP:
            return landed
        move = landed - clipped
        run = run + 1 if (curvature * step) @ move > 0 else 0
        clipped = landed
        ahead = landed + run / (run + 3) * move
    return None


def _within(values: Array, limit: Array) -> Array:
    return np.minimum(np.maximum(values, -limit), limit)


def _unclipped(problem: _Problem, clipped: Array) -> Array | None:
    """Return the effects; None unless each clipped one has an unclipped error to determine it."""
    matrix, resid, error_scale, effect_scale, k = problem
    at_bound = np.abs(clipped) * effect_scale >= k * (1 - np.finfo(float).eps * 4)
    errors = (matrix @ clipped)[at_bound] / error_scale[at_bound]
    if (np.abs(errors) > k * (1 - _AT_LIMIT)).any():
        return None
    effects = clipped.copy()
    effects[at_bound] = resid[at_bound] - errors / error_scale[at_bound]
    return effects


def by_proximal_steps(cov: LayeredCovariance, resid: Array, k: float, start: Array) -> Array | None:
    """Solve the equation from `start`; None if this method does not apply, or does not succeed."""
    structure = cov.structure
    layer = cov.areas
    if structure.panel or layer.var == 0 or np.bincount(structure.area).max() > 1:
        return None
    matrix = layer.field.matrix()
    if matrix is None:
        return None
    by_area = np.bincount(structure.area, resid, structure.n_areas)
    scales = np.sqrt(layer.precision), inverse_effect_scale(cov)
    problem = _Problem(matrix / layer.var, by_area, *scales, k)
    clipped = _clipped_effects(problem, start)
    return None if clipped is None else _unclipped(problem, clipped)


def field_effects(cov: LayeredCovariance, resid: Array, k: float, start: Array) -> Array | None:
    """Solve the equation by the faster method that succeeds; None if no solution is found."""
    if cov.structure.n_areas >= LEAST_AREAS:
        effects = by_proximal_steps(cov, resid, k, start)
        if effects is not None:
            return effects
    return correlated_effects(cov, resid, Huber(k), start)
