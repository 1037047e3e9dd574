"""The two families, each with its canonical link.

A row has `events` out of a `size`, which is a number of trials or an exposure. With ``eta`` for its
true rate on the link's scale, its log-likelihood is ``events eta - size cumulant(eta)`` plus a
constant. Neither number need be whole.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special, stats

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.transforms import SCALES, Scale


class Changes(NamedTuple):
    """How the cumulant and the rate change with a step on the link's scale."""

    cumulant: Array
    rate: Array


class Family(ABC):
    """The distribution of a direct estimate about its true rate."""

    name: ClassVar[str]
    link: ClassVar[str]
    #: The model's keyword for the sizes.
    size_keyword: ClassVar[str]

    @property
    def scale(self) -> Scale:
        """The link."""
        return SCALES[self.link]

    @abstractmethod
    def cumulant(self, eta: Array) -> Array:
        """Return the function whose first two derivatives are the rate and `variance`."""

    @abstractmethod
    def variance(self, rate: Array) -> Array:
        """Return the sampling variance of a rate from a size of one."""

    @abstractmethod
    def skew(self, rate: Array) -> Array:
        """Return the slope of `variance`."""

    @abstractmethod
    def changes(self, rate: Array, step: Array) -> Changes:
        """Return the effects of a step from `rate`, without the cancellation of a difference."""

    @abstractmethod
    def log_constant(self, events: Array, size: Array) -> Array:
        """Return the part of the log-likelihood that is free of the rate."""

    @abstractmethod
    def shrunk_rate(self, events: Array, size: Array) -> Array:
        """Return the observed rate with half an event added, which keeps its link finite."""

    @abstractmethod
    def outcomes(self, events: Array, size: Array) -> Array:
        """Count the sides from which a row bounds its rate: two, or one if that is at a limit."""

    @abstractmethod
    def response(self, rate: Array, size: Array) -> Array:
        """Return a rate in the form in which users give the response."""

    @abstractmethod
    def draw(self, rate: Array, size: Array, scores: Array, rng: np.random.Generator) -> Array:
        """Return the events whose ranks are those of some standard normal `scores`."""


class Binomial(Family):
    """A share of some trials."""

    name = "binomial"
    link = "logit"
    size_keyword = "sample_size"

    def cumulant(self, eta: Array) -> Array:
        return np.logaddexp(0.0, eta)

    def variance(self, rate: Array) -> Array:
        return rate * (1 - rate)

    def skew(self, rate: Array) -> Array:
        return 1 - 2 * rate

    def changes(self, rate: Array, step: Array) -> Changes:
        growth = rate * np.expm1(step)
        return Changes(np.log1p(growth), (1 - rate) * growth / (1 + growth))

    def log_constant(self, events: Array, size: Array) -> Array:
        return -np.log1p(size) - special.betaln(events + 1, size - events + 1)

    def shrunk_rate(self, events: Array, size: Array) -> Array:
        return (events + 0.5) / (size + 1)

    def outcomes(self, events: Array, size: Array) -> Array:
        return np.sign(events) + np.sign(size - events)

    def response(self, rate: Array, size: Array) -> Array:
        return rate

    def draw(self, rate: Array, size: Array, scores: Array, rng: np.random.Generator) -> Array:
        # An effective size is rounded at random, so that the rate keeps its variance.
        fewer = np.maximum(np.floor(size), 1.0)
        chance_of_more = (1 / fewer - 1 / size) / (1 / fewer - 1 / (fewer + 1))
        trials = fewer + (rng.random(len(size)) < chance_of_more)
        return size * (stats.binom.ppf(special.ndtr(scores), trials, rate) / trials)


class Poisson(Family):
    """A count over some exposure."""

    name = "poisson"
    link = "log"
    size_keyword = "exposure"

    def cumulant(self, eta: Array) -> Array:
        return np.exp(eta)

    def variance(self, rate: Array) -> Array:
        return rate

    def skew(self, rate: Array) -> Array:
        return np.ones_like(rate)

    def changes(self, rate: Array, step: Array) -> Changes:
        growth = rate * np.expm1(step)
        return Changes(growth, growth)

    def log_constant(self, events: Array, size: Array) -> Array:
        return events * np.log(size) - special.gammaln(events + 1)

    def shrunk_rate(self, events: Array, size: Array) -> Array:
        return (events + 0.5) / size

    def outcomes(self, events: Array, size: Array) -> Array:
        return np.sign(events) + 1

    def response(self, rate: Array, size: Array) -> Array:
        return rate * size

    def draw(self, rate: Array, size: Array, scores: Array, rng: np.random.Generator) -> Array:
        return stats.poisson.ppf(special.ndtr(scores), rate * size)


FAMILIES: dict[str, Family] = {family.name: family for family in (Binomial(), Poisson())}
