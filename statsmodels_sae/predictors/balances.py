"""Hold a fit, or its estimates, against what the sample alone says.

The checks here are on the sampled rows, with any survey weights, so they need no population.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.mquantile import MQuantileFit
from statsmodels_sae.fits.units import UnitFit
from statsmodels_sae.solvers.options import Options

#: A gap counts if it is larger than the sample's standard error, and also than this many of its
#: own standard deviations under the model, which chance exceeds once in a hundred samples.
_BY_CHANCE = 2.58
#: A gap is also given in percent if the sample's figure lies this many standard errors from zero.
_CLEAR_OF_ZERO = 2.0


#: On normal data, clipping moves a mean by less than this share of its standard error.
_UNIT_CLIPPING = 0.5
#: A standard error below this share of its figure is rounding residue.
_ROUNDING = 1e-10
_KEEP_TOTALS = (
    "A robust fit clips a long tail. If those values are real, use fit('adaptive'), which keeps "
    "totals; survey.benchmark forces a total."
)
_LEFT_OUT = "That is what leaving out errors does. If the values are real, use outliers='real'."
_OTHER_MODEL = (
    "Check that the model has an intercept and a suitable transform; survey.benchmark forces a "
    "total."
)


@dataclass(frozen=True)
class Balance:
    """One figure, from the model and from the sample.

    Attributes
    ----------
    what : str
        The figure, as in "the mean".
    se : float
        The sampling error of the sample's figure.
    chance_sd : float
        The standard deviation of the gap if the model holds.
    remedy : str
    """

    what: str
    model: float
    sample: float
    se: float
    chance_sd: float
    remedy: str

    @property
    def gap_in_se(self) -> float:
        """The model's figure less the sample's, in standard errors of the latter."""
        return (self.model - self.sample) / self.se

    @property
    def relative_gap(self) -> float | None:
        """The same gap as a share of the sample's figure, if that is clear of zero."""
        if abs(self.sample) <= _CLEAR_OF_ZERO * self.se:
            return None
        return (self.model - self.sample) / abs(self.sample)

    @property
    def adds_up(self) -> bool:
        """Whether sampling error explains the gap."""
        return abs(self.model - self.sample) <= max(self.se, _BY_CHANCE * self.chance_sd)

    def note(self) -> str:
        """Say how far apart the two figures are, and what to do."""
        gap = self.model - self.sample
        size = f"{abs(self.gap_in_se):.1f} standard errors"
        if self.relative_gap is not None:
            size = f"{abs(self.relative_gap):.1%}, or {size},"
        side = "above" if gap > 0 else "below"
        return (
            f"The estimates do not add up: they put {self.what} at {self.model:.5g}, which is "
            f"{size} {side} the sample's {self.sample:.5g}. {self.remedy}"
        )


class WholeBalance(Balance):
    """A published indicator for all sampled areas of a census together, and the survey's own."""


def remedy_for(options: Options) -> str:
    """Say what to do if the estimates of a linear fit do not add up."""
    if not options.real_outliers:
        return _LEFT_OUT
    return _OTHER_MODEL if options.likelihood or options.traits.adaptive else _KEEP_TOTALS


def weight_shares(weights: Array | None, count: int) -> Array:
    """Return each row's share in a weighted mean."""
    by_row = np.broadcast_to(1.0 if weights is None else weights, count)
    return by_row / by_row.sum()


def mean_se(errors: Array, shares: Array) -> float:
    """Return the standard error of a weighted mean of independent errors."""
    return float(np.linalg.norm(shares * (errors - shares @ errors)))


def mean_balance(fit: UnitFit | MQuantileFit, errors: Array) -> list[Balance]:
    """Compare the means of the fitted values and of the responses, by the errors between them."""
    units = fit.units
    shares = weight_shares(units.structure.design_weights, len(errors))
    sample = float(shares @ units.y)
    mean_error = float(shares @ errors)
    se = mean_se(errors, shares)
    remedy = remedy_for(fit.options)
    return [Balance("the mean", sample - mean_error, sample, se, _UNIT_CLIPPING * se, remedy)]


def telling(balances: list[Balance]) -> list[Balance]:
    """Leave out the checks whose standard error is only rounding."""
    return [balance for balance in balances if balance.se > _ROUNDING * abs(balance.sample)]


def failure_notes(balances: Sequence[Balance]) -> list[str]:
    """Return a note on each check that fails, but for an overall figure that has nothing new."""
    failed = [balance for balance in balances if not balance.adds_up]
    said = tuple(balance.remedy for balance in failed if not isinstance(balance, WholeBalance))
    return [
        balance.note()
        for balance in failed
        if not (isinstance(balance, WholeBalance) and balance.remedy.endswith(said))
    ]
