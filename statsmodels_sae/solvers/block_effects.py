"""Predict the effects of a large sample a block of areas at a time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.intercepts import InterceptCovariance

#: From a covariance, the residuals, Huber's constant and a start to the effects, if it finds them.
EffectSolver = Callable[[InterceptCovariance, Array, float, Array], Array | None]


def effects_by_block(
    solver: EffectSolver, cov: InterceptCovariance, resid: Array, k: float, start: Array
) -> Array | None:
    """Run a solver on each block, or on the whole of a small sample; None if it ever fails."""
    structure = cov.structure
    if not structure.blocks:
        return solver(cov, resid, k, start)
    effects = np.empty_like(start)
    # The effects of any clusters follow those of all the areas.
    first_cluster = structure.n_areas
    for span, block in structure.blocks:
        clusters = first_cluster + np.arange(block.n_effects - block.n_areas)
        first_cluster += len(clusters)
        own = np.r_[span.areas, clusters]
        solved = solver(block.at(cov.theta), resid[span.units], k, start[own])
        if solved is None:
            return None
        effects[own] = solved
    return effects
