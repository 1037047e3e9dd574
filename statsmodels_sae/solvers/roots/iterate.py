"""What the root finder knows of a system of equations at one point, and its fallback from there.

The fallback is Brent's method for one unknown at a time, as in Schoch 3.3. It is slow, but it needs
only a change of sign.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.optimize import brentq

from statsmodels_sae._util.arrays import TINY, Array

#: Keeps a step of no length from being divided by zero, and the quotient from overflowing.
_LEAST_SQUARED_LENGTH = 1e-300

IterateT = TypeVar("IterateT", bound="Iterate")


#: Each stride in search of a change of sign is this many times the one before.
_STRIDE_GROWTH = 3
#: Enough strides to grow from rounding error to any plausible distance.
_MAX_STRIDES = 60
#: Brent's tolerance, as a share of the bracket or of a standard error; far below any `tol`.
_BRACKET_TOLERANCE = 1e-12


class Limits(NamedTuple):
    """The lowest and the highest value of each unknown that one step may reach.

    A step that would pass a limit is shortened as a whole, so that it keeps its direction. But
    where `soft_low` is set, the unknown just stops at its low limit while the others go on.
    """

    low: Array
    high: Array
    soft_low: Array | bool = False


class Iterate(ABC):
    """Estimating equations, evaluated at one value of their bounded unknowns.

    Attributes
    ----------
    position : ndarray
        The unknowns, in the coordinates in which the search moves.
    score : ndarray
        An equation for each unknown, positive where the unknown should grow.
    information : ndarray
        Roughly minus the score's Jacobian.
    at_lower, at_upper : ndarray of bool
        The unknowns that are at a bound.
    unidentified : ndarray of bool
        The unknowns on which nothing depends here, such as the correlation of absent effects.
    free : ndarray of bool
        The unknowns whose equations must be zero: all but the unidentified ones, and those at
        a bound whose equation points beyond it.
    error : float
        The largest of those equations, in its standard deviations.
    gain : float
        The expected ratio of minus the score's Jacobian to the information.
    """

    position: Array
    score: Array
    information: Array
    at_lower: Array
    at_upper: Array
    unidentified: Array
    free: Array
    error: float
    gain: float

    @abstractmethod
    def visit(self: IterateT, position: Array) -> IterateT:
        """Evaluate the equations at another position."""

    @abstractmethod
    def scoring_step(self, moving: Array) -> Array:
        """Return ``information^-1 score`` for the `moving` unknowns, with the others held."""

    @abstractmethod
    def step_limits(self) -> Limits:
        """Return how far one step may go, within the bounds."""

    @abstractmethod
    def difference_step(self, j: int) -> float:
        """Return a small change of unknown `j`, within its bounds, for a forward difference."""

    @abstractmethod
    def estimates(self) -> Array:
        """Return the coefficients and the variance parameters, for the history."""

    @cached_property
    def sd(self) -> Array:
        """Roughly the standard error of each unknown, were the others known."""
        return np.maximum(self.information.diagonal(), TINY) ** -0.5

    def units(self) -> Array:
        """Return the units in which changes of the different unknowns can be compared."""
        return self.sd

    def score_along(self, step: Array) -> float:
        """Return the standardised score along a step: positive if the root lies further on."""
        squared_length = max(step @ self.information @ step, _LEAST_SQUARED_LENGTH)
        return float(self.score @ step / np.sqrt(squared_length))

    def escape(self: IterateT) -> IterateT | None:
        """At a root, return values of the unidentified unknowns at which it is none, if any."""
        return None

    def tidy(self: IterateT, tol: float) -> IterateT:
        """At a root, give the unidentified unknowns the values that are to be reported."""
        return self

    def visit_with(self: IterateT, j: int, value: float) -> IterateT:
        """Evaluate the equations with unknown `j` alone changed."""
        position = self.position.copy()
        position[j] = value
        return self.visit(position)


def sweep(here: IterateT) -> IterateT:
    """Solve each free equation in turn for its own unknown."""
    for j in range(len(here.position)):
        if here.free[j]:
            here = _solve_one(here, j)
    return here


def _solve_one(here: IterateT, j: int) -> IterateT:
    """Stride along unknown `j` until its equation changes sign or a bound is met."""
    sign = np.sign(here.score[j])
    # The first stride is the scoring step, but at most one standard error.
    standardised_score = abs(here.score[j]) * here.sd[j]
    stride = min(standardised_score, 1.0) * here.sd[j]
    for _ in range(_MAX_STRIDES):
        limits = here.step_limits()
        end = float(np.clip(here.position[j] + sign * stride, limits.low[j], limits.high[j]))
        if end == here.position[j]:
            break
        there = here.visit_with(j, end)
        if there.score[j] * sign <= 0:
            return _solve_in_bracket(here, j, end)
        here = there
        stride *= _STRIDE_GROWTH
    return here


def _solve_in_bracket(here: IterateT, j: int, end: float) -> IterateT:
    """Find the root of equation `j` between here and `end`."""
    start = here.position[j]
    tolerance = _BRACKET_TOLERANCE * min(here.sd[j], abs(end - start))
    try:
        root = brentq(lambda value: here.visit_with(j, value).score[j], start, end, xtol=tolerance)
        return here.visit_with(j, root)
    except (ValueError, RuntimeError):
        return here  # the change of sign was rounding error
