"""The profile likelihood of a transform's power or shift."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from statsmodels_sae._typing import Array
from statsmodels_sae.solvers.transform import LOG_GAP_RANGE, TransformLikelihood, shift_candidates
from statsmodels_sae.transforms import ResponseTransform, TransformChoice

#: Wider than the range of an estimate, so that a maximum below the logarithm shows.
_POWER_RANGE = (-1.0, 2.0)
#: The maximum is found to this, and the curvature there measured over this step.
_TOLERANCE = 1e-4
_STEP = 0.05
#: The grid reaches this many standard errors from the maximum, with so many points. It has as
#: many again on the way to a fitted value that lies beyond.
_REACH = 4
_POINTS = 21


class Profile(NamedTuple):
    """The log-likelihood at some values of a transform's parameter.

    Attributes
    ----------
    parameter : {"power", "shift"}
    fitted : float
        The parameter's value in the fit.
    weighted : bool
        Whether it is a pseudo-likelihood under survey weights, which gives no interval.
    """

    parameter: str
    values: Array
    loglike: Array
    fitted: float
    weighted: bool


def _default_values(likelihood: TransformLikelihood, choice: TransformChoice) -> Array:
    """Return a grid about the maximum, which is one of its points."""
    of_shift = choice.shift is None
    candidate = shift_candidates(choice, likelihood.y) if of_shift else choice.completed
    bounds = LOG_GAP_RANGE if of_shift else _POWER_RANGE

    def loss(point: float) -> float:
        return -likelihood.profile(candidate(point))

    best = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": _TOLERANCE})
    curvature = (loss(best.x - _STEP) - 2 * best.fun + loss(best.x + _STEP)) / _STEP**2
    reach = _REACH / np.sqrt(curvature) if curvature > 0 else np.inf
    low, high = np.clip([best.x - reach, best.x + reach], *bounds)
    half = _POINTS // 2 + 1
    points = np.union1d(np.linspace(low, best.x, half), np.linspace(best.x, high, half))
    return np.array([candidate(point).shift for point in points]) if of_shift else points


def profile_transform(
    likelihood: TransformLikelihood,
    fitted: ResponseTransform,
    of_shift: bool,
    values: Array | None,
) -> Profile:
    """Vary the shift or the power of a fitted transform, and hold the other."""
    if of_shift:
        choice = TransformChoice(None, fitted.power)
        own = fitted.shift
    else:
        choice = TransformChoice(fitted.shift, None)
        own = fitted.power
    if values is None:
        values = _default_values(likelihood, choice)
        nearest = np.clip(own, values[0], values[-1])
        values = np.union1d(values, np.linspace(nearest, own, _POINTS))
    elif of_shift and (values <= -likelihood.y.min()).any():
        raise ValueError("Each shift must make every response positive.")
    loglike = np.array([likelihood.profile(choice.completed(value)) for value in values])
    weighted = likelihood.structure.survey_weights is not None
    return Profile("shift" if of_shift else "power", values, loglike, own, weighted)
