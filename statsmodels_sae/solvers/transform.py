"""Estimate the open parameter of a log or Box-Cox transformation."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize_scalar

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import Structure
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.equations import SinhaRao
from statsmodels_sae.solvers.roots import find_root
from statsmodels_sae.transforms import ResponseTransform, TransformChoice

#: Below a power of zero the back-transformed response has no mean.
POWER_RANGE = (0.0, 2.0)


def estimate_transform(
    transform: TransformChoice, structure: Structure, basis: Basis, y: Array
) -> tuple[ResponseTransform, bool]:
    """Fill in an open parameter by profile likelihood; also say if it is at an end of its range."""
    if not transform.is_open:
        return transform.completed(), False
    x, low = basis.rows, float(y.min())
    spread = float(np.median(y) - low) or float(np.ptp(y))

    def candidate(value: float) -> ResponseTransform:
        if transform.power is None:
            return transform.completed(value)
        return transform.completed(float(spread * np.exp(value) - low))

    def deviance(value: float) -> float:
        trial = candidate(value)
        z = trial.forward(y)
        z -= basis.least_squares(z) @ x
        equations = SinhaRao(structure, x, z)
        point = find_root(equations, structure.start(z), np.zeros(len(x)), 1e-6, 100).point
        resid = equations.resid(point.beta)
        return point.cov.logdet() + resid @ point.cov.solve(resid) - 2 * trial.log_jacobian(y)

    # The likelihood of a shift is unbounded at the smallest response, so the search stays off it.
    bounds = POWER_RANGE if transform.power is None else (np.log(1e-3), np.log(1e3))
    best = minimize_scalar(deviance, bounds=bounds, method="bounded", options={"xatol": 1e-6}).x
    ends = [end for end in bounds if abs(best - end) < 1e-4]
    return candidate(float(ends[0] if ends else best)), bool(ends)
