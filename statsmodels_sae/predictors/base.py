"""What is to be predicted, how, and with what outcome."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse, special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.transforms import Scale
from statsmodels_sae.covariance.terms import Term
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.fits.samples import ReducedFit
from statsmodels_sae.predictors.balances import Balance
from statsmodels_sae.predictors.indicators.records import Direct

FitT = TypeVar("FitT", bound=Fit)

#: The least and the greatest possible value: of all of some targets, or of each.
Range = tuple[float | Array, float | Array]
UNLIMITED = (-np.inf, np.inf)
#: The limits of combinations are rounded to so many decimals, so that a mean of rates ends at 1.
_LIMIT_DECIMALS = 9
#: An estimate may pass its limit by this share of the largest, through rounding and interpolation.
_ROUNDING = 1e-6
NO_WEIGHTS = "These estimates are no weighted sum of the responses."
#: A replicate that raises one of these is counted as failed, and the others go on.
REPLICATE_FAILURES = (np.linalg.LinAlgError, ValueError, FloatingPointError)


def failure_of(error: Exception) -> str:
    """Return the reason why a replicate failed."""
    return f"{type(error).__name__}: {error}"


class Draw(NamedTuple):
    """A simulated response, in the problem's order, and the true values that go with it.

    Those that need a census are zero for now, and `pending` has what they will be found from.
    """

    y: Array
    truth: Array
    pending: Any = None


class DrawErrors(NamedTuple):
    """A replicate's estimates less their true values, but for what is still `pending`."""

    values: Array
    pending: Any = None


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
    limits : tuple
        The range in which true values lie.
    """

    values: Array
    limits: Range

    @property
    def as_predicted(self) -> Array:
        """The values on the predictor's scale."""
        return self.values

    def combined(self, matrix: sparse.csr_array) -> Estimates:
        """Return linear combinations, a row each, with the range that these limits leave them."""
        low, high = (np.broadcast_to(limit, len(self.values)) for limit in self.limits)
        # A sum stores no zeros, which times an infinite limit would give no number.
        rising = (matrix + abs(matrix)) / 2
        falling = (matrix - abs(matrix)) / 2
        limits = np.round(
            [rising @ low + falling @ high, rising @ high + falling @ low], _LIMIT_DECIMALS
        )
        return Estimates(matrix @ self.values, tuple(limits))

    def are_impossible(self) -> Array:
        """Mark the values that lie outside their limits by more than rounding."""
        excess = np.abs(self.values - self.values.clip(*self.limits))
        return excess > _ROUNDING * np.abs(self.values).max(initial=0.0)

    def original_mspe(self, mspe: Array) -> Array:
        """Carry an MSPE from the predictor's scale to the original one."""
        return mspe

    def interval(self, mspe: Array, alpha: float) -> tuple[Array, Array]:
        """Return the intervals that go with an MSPE on the predictor's scale."""
        lower, upper = normal_interval(self.values, mspe, alpha)
        return lower.clip(*self.limits), upper.clip(*self.limits)

    def true_values(self, errors: Array) -> Array:
        """Return the values that would be true, had the predictor made the given errors."""
        return (self.values - errors).clip(*self.limits)

    def error_if_true(self, values: Array) -> Array:
        """Invert `true_values`."""
        return self.values - values


@dataclass(frozen=True)
class TransformedEstimates(Estimates):
    """Estimates that were predicted as `centre` on another `scale`, and multiplied by `factor`."""

    centre: Array
    scale: Scale
    factor: Array | float = 1.0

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
        return self.factor**2 * var + (self.factor * mean - self.values) ** 2

    def interval(self, mspe: Array, alpha: float) -> tuple[Array, Array]:
        lower, upper = normal_interval(self._inner_centre, mspe, alpha)
        return self.factor * self.scale.inverse(lower), self.factor * self.scale.inverse(upper)

    def true_values(self, errors: Array) -> Array:
        return self.factor * self.scale.inverse(self._inner_centre - errors)

    def error_if_true(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            return self._inner_centre - self.scale.forward(values.clip(*self.limits) / self.factor)


class Targets(ABC, Generic[FitT]):
    """The quantities to be predicted, whatever the predictor.

    Those of several indicators follow each other. What is a list here has an entry for each.
    """

    @property
    @abstractmethod
    def size(self) -> int:
        """Their number."""

    @property
    def limits(self) -> Range:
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

    def errors(self, fit: FitT, draw: Draw, rng: np.random.Generator) -> DrawErrors:
        """Compare the estimates of a replicate's fit with the true values of its draw."""
        return DrawErrors(self.predict(fit, rng) - draw.truth)

    @property
    def needs_census(self) -> bool:
        """Whether its `errors` wait for a pass through a census, which many replicates share."""
        return False

    def finished(
        self, waiting: Sequence[DrawErrors], n_jobs: int | None, progress: bool | None
    ) -> list[Array | str]:
        """Make that pass, and return each replicate's errors, or the reason why it failed."""
        return [errors.values for errors in waiting]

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
