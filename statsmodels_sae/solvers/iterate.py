"""What the root finder needs to know about a system of equations at one of its points."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.linalg import TINY

#: Keeps a step of no length from being divided by zero, and the quotient from overflowing.
_LEAST_SQUARED_LENGTH = 1e-300

IterateT = TypeVar("IterateT", bound="Iterate")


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
