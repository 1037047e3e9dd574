"""Estimate the open parameter of a log or Box-Cox transformation."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.units import UnitStructure
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.estimation import make_estimation
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.roots import find_root
from statsmodels_sae.transforms import ResponseTransform, TransformChoice

#: Below a power of zero the back-transformed response has no mean.
POWER_RANGE = (0.0, 2.0)
#: A shift is sought as the logarithm of the least shifted response, in units of the responses'
#: spread. The likelihood is unbounded where that response is zero, so the range stays off it.
_LOG_GAP_RANGE = (np.log(1e-3), np.log(1e3))
#: The parameter is found far more exactly than any sample determines it.
_PARAMETER_TOLERANCE = 1e-6
#: Brent's method never visits an end of its range; this close to one, it is at that end.
_END_TOLERANCE = 1e-4
#: The deviance is flat at each inner fit's maximum, so its error is the square of this.
_FIT_TOLERANCE = 1e-6
_FIT_ITERATIONS = 100


class FittedTransform(NamedTuple):
    """A transform, and whether its estimated parameter is at an end of its range."""

    transform: ResponseTransform
    at_end: bool


def estimate_transform(
    choice: TransformChoice, structure: UnitStructure, basis: Basis, y: Array
) -> FittedTransform:
    """Fill in an open parameter by Gaussian profile likelihood."""
    if not choice.is_open:
        return FittedTransform(choice.completed(), at_end=False)
    candidate: Callable[[float], ResponseTransform]
    if choice.power is None:
        candidate = choice.completed
        bounds = POWER_RANGE
    else:
        candidate = _shift_candidates(choice, y)
        bounds = _LOG_GAP_RANGE
    best = minimize_scalar(
        lambda value: _profile_deviance(candidate(value), structure, basis, y),
        bounds=bounds,
        method="bounded",
        options={"xatol": _PARAMETER_TOLERANCE},
    ).x
    for end in bounds:
        if abs(best - end) < _END_TOLERANCE:
            return FittedTransform(candidate(float(end)), at_end=True)
    return FittedTransform(candidate(float(best)), at_end=False)


def _shift_candidates(choice: TransformChoice, y: Array) -> Callable[[float], ResponseTransform]:
    """Return the map from a point of `_LOG_GAP_RANGE` to the transform with that shift."""
    least = float(y.min())
    spread = float(np.median(y) - least)
    if spread == 0:  # half of the responses share the least value
        spread = float(np.ptp(y))
    return lambda log_gap: choice.completed(float(spread * np.exp(log_gap) - least))


def _profile_deviance(
    transform: ResponseTransform, structure: UnitStructure, basis: Basis, y: Array
) -> float:
    """Return minus twice the greatest log-likelihood of `y` under a transform, less a constant."""
    x = basis.rows
    response = transform.forward(y)
    response -= basis.least_squares(response) @ x
    estimation = make_estimation(structure, x, response, Options("ml"))
    equations = estimation.equations()
    beta = np.zeros(len(x))
    theta = estimation.start_variances(beta)
    point = find_root(
        equations, theta, beta, _FIT_TOLERANCE, _FIT_ITERATIONS, collapsed=estimation.collapsed
    ).point
    resid = equations.resid(point.beta)
    log_jacobian = transform.log_jacobian(y, structure.survey_weights)
    return point.cov.logdet() + resid @ point.cov.solve(resid) - 2 * log_jacobian
