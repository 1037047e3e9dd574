"""Whether a model's figure for the sampled units or areas agrees with the sample's own."""

from __future__ import annotations

from dataclasses import dataclass

#: A gap counts if it is larger than the sample's standard error, and also than this many of its
#: own standard deviations under the model, which chance exceeds once in a hundred samples.
_BY_CHANCE = 2.58
#: A gap is also given in percent if the sample's figure lies this many standard errors from zero.
_CLEAR_OF_ZERO = 2.0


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
    def adds_up(self) -> bool:
        """Whether sampling error explains the gap."""
        return abs(self.model - self.sample) <= max(self.se, _BY_CHANCE * self.chance_sd)

    def note(self) -> str:
        """Say how far apart the two figures are, and what to do."""
        gap = self.model - self.sample
        size = f"{abs(self.gap_in_se):.1f} standard errors"
        if abs(self.sample) > _CLEAR_OF_ZERO * self.se:
            size = f"{abs(gap / self.sample):.1%}, or {size},"
        side = "above" if gap > 0 else "below"
        return (
            f"The estimates do not add up: they put {self.what} at {self.model:.5g}, which is "
            f"{size} {side} the sample's {self.sample:.5g}. {self.remedy}"
        )
