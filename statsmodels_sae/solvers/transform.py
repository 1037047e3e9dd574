"""Log and Box-Cox transformations of a unit-level response, and the choice of their parameter."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import minimize_scalar

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import Structure
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.equations import SinhaRao
from statsmodels_sae.solvers.roots import find_root

#: Below a power of zero the back-transformed response has no mean.
POWER_RANGE = (0.0, 2.0)


@dataclass(frozen=True)
class ResponseTransform:
    """``boxcox(y + shift, power)``: a power of zero is the logarithm.

    A parameter of None is still to be estimated.
    """

    shift: Any
    power: Any

    def forward(self, y: Array) -> Array:
        """Transform a response; minus infinity below its range."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(y > -self.shift, special.boxcox(y + self.shift, self.power), -np.inf)

    def inverse(self, z: Array) -> Array:
        """Return to the original scale; values below the transform's range go to its end."""
        if not self.power:
            return np.exp(z) - self.shift
        return np.maximum(1 + self.power * z, 0.0) ** (1 / self.power) - self.shift

    def log_jacobian(self, y: Array) -> float:
        """Return what turns the transformed response's log-likelihood into that of `y`."""
        return ((self.power or 0.0) - 1) * float(np.log(y + self.shift).sum())


def estimate_transform(
    transform: ResponseTransform, structure: Structure, basis: Basis, y: Array
) -> tuple[ResponseTransform, bool]:
    """Fill in an open parameter by profile likelihood; also say if it is at an end of its range."""
    if transform.shift is not None and transform.power is not None:
        return transform, False
    x, low = basis.rows, float(y.min())
    spread = float(np.median(y) - low) or float(np.ptp(y))

    def candidate(value: float) -> ResponseTransform:
        if transform.power is None:
            return replace(transform, power=value)
        return replace(transform, shift=float(spread * np.exp(value) - low))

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
