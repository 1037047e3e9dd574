"""What is to be predicted, how, and with what outcome."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.transforms import Scale
from statsmodels_sae.covariance.terms import Term
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.fits.samples import ReducedFit
from statsmodels_sae.predictors.balances import Balance

FitT = TypeVar("FitT", bound=Fit)

UNLIMITED = (-np.inf, np.inf)
NO_WEIGHTS = "These estimates are no weighted sum of the responses."


class Direct(NamedTuple):
    """The targets' direct estimates and standard errors, NaN where there is none.

    `size` counts the sampled units behind each, and is NaN where that is not known.
    """

    estimate: Array
    se: Array
    in_sample: Array
    size: Array | float = np.nan

    def without(self, unknown: Array | None) -> Direct:
        """Blank the targets of which it is not known which sampled units they have."""
        if unknown is None:
            return self
        blank = np.where(unknown, np.nan, 1.0)
        in_sample = self.in_sample | unknown
        return Direct(blank * self.estimate, blank * self.se, in_sample, blank * self.size)


class Draw(NamedTuple):
    """A simulated response, in the problem's order, and the true values that go with it."""

    y: Array
    truth: Array


class Posterior(NamedTuple):
    """The posterior mean and variance of some targets.

    `shared` has the parts of the variances that several of them have in common.
    """

    mean: Array
    var: Array
    shared: tuple[Term, ...]


def normal_interval(centre: Array, mspe: Array, alpha: float) -> tuple[Array, Array]:
    """Return the limits of the normal interval."""
    half_width = special.ndtri(1 - alpha / 2) * np.sqrt(mspe)
    return centre - half_width, centre + half_width


@dataclass(frozen=True)
class Estimates:
    """A predictor's values, with the way from its errors to intervals.

    Attributes
    ----------
    values : ndarray
        On the original scale.
    limits : tuple of float
        The range in which true values lie.
    """

    values: Array
    limits: tuple[float, float]

    @property
    def as_predicted(self) -> Array:
        """The values on the predictor's scale."""
        return self.values

    def original_mspe(self, mspe: Array) -> Array:
        """Carry an MSPE from the predictor's scale to the original one."""
        return mspe

    def interval(self, mspe: Array, alpha: float) -> tuple[Array, Array]:
        """Return the intervals that go with an MSPE on the predictor's scale."""
        return normal_interval(self.values, mspe, alpha)

    def true_values(self, errors: Array) -> Array:
        """Return the values that would be true, had the predictor made the given errors."""
        return (self.values - errors).clip(*self.limits)

    def error_if_true(self, values: Array) -> Array:
        """Invert `true_values`."""
        return self.values - values


@dataclass(frozen=True)
class TransformedEstimates(Estimates):
    """Estimates that were predicted as `centre`, on another `scale`."""

    centre: Array
    scale: Scale

    @property
    def as_predicted(self) -> Array:
        return self.centre

    @property
    def _inner_centre(self) -> Array:
        """The centre within the scale's range. Beyond it, errors would vanish on the way back."""
        with np.errstate(divide="ignore"):
            return self.centre.clip(*self.scale.forward(np.array(self.scale.limits)))

    def original_mspe(self, mspe: Array) -> Array:
        mean, var = self.scale.moments(self._inner_centre, mspe)
        return var + (mean - self.values) ** 2

    def interval(self, mspe: Array, alpha: float) -> tuple[Array, Array]:
        lower, upper = normal_interval(self._inner_centre, mspe, alpha)
        return self.scale.inverse(lower), self.scale.inverse(upper)

    def true_values(self, errors: Array) -> Array:
        return self.scale.inverse(self._inner_centre - errors)

    def error_if_true(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            return self._inner_centre - self.scale.forward(values.clip(*self.limits))


class Targets(ABC, Generic[FitT]):
    """The quantities to be predicted, whatever the predictor.

    Those of several indicators follow each other. What is a list here has an entry for each.
    """

    @property
    @abstractmethod
    def size(self) -> int:
        """Their number."""

    @property
    def limits(self) -> tuple[float, float]:
        """The range in which they lie."""
        return UNLIMITED

    def direct(self, fit: FitT) -> list[Direct]:
        """Return what the sample alone says of them; by default, nothing."""
        nothing = np.full(self.size, np.nan)
        return [Direct(nothing, nothing, np.zeros(self.size, dtype=bool))]

    @abstractmethod
    def draw(self, generator: FitT, rng: np.random.Generator) -> Draw:
        """Simulate a sample and the targets' true values from a fitted model."""


@dataclass(frozen=True, eq=False)
class Predictor(ABC, Generic[FitT]):
    """A rule that turns any fit of one problem into estimates of its `targets`.

    It holds no fit, so a bootstrap can apply it to each replicate.
    """

    #: Whether an area's own sample and effects enter its estimate.
    uses_sample: ClassVar[bool] = True

    targets: Targets

    @abstractmethod
    def predict(self, fit: FitT, rng: np.random.Generator) -> Array:
        """Return the estimates on the scale of the targets' draws; `rng` drives any simulation."""

    def estimates(self, fit: FitT, seed: int) -> list[Estimates]:
        """Return the estimates that users get, by indicator."""
        return [Estimates(self.predict(fit, np.random.default_rng(seed)), self.targets.limits)]

    def balances(self, fit: FitT, estimates: list[Estimates]) -> list[list[Balance]]:
        """Hold each indicator's estimates against what the sample alone says."""
        return [[] for _ in estimates]

    def for_replicates(self, fit: FitT, estimates: list[Estimates]) -> Predictor[FitT]:
        """Return the predictor that a bootstrap applies, given this one's estimates at the fit.

        It may be a faster one, whose error is negligible beside that of an estimate.
        """
        return self

    def without_data(self, fit: ReducedFit) -> Array | None:
        """Return the estimates if a sample's sums by area are enough for them, and else None."""
        return None

    @property
    def correction(self) -> float | None:
        """The constant of the predictor's bias correction, if it has one."""
        return None

    def bias_corrected(self, constant: float | None) -> Predictor[FitT]:
        """Return this predictor with its bias correction; None takes the usual constant."""
        raise ValueError("This kind of estimate takes no bias_correction.")

    def response_weights(self, fit: FitT) -> Array:
        """Return each target's row of weights, which turn the observations into its estimate."""
        raise ValueError(NO_WEIGHTS)
