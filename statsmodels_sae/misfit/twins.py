"""Twins of a sample: its own units, with responses from the fitted model.

A twin's direct estimates have the bias and the noise of the sample's, whatever the indicator, the
weights and the clusters. They lack only the misfit.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.misfit.gaps import Gaps
from statsmodels_sae.predictors.indicators.definitions import Indicator, Ranked

#: The number of twins. With 100, the noise of their mean adds 1% to that of the sample.
N_TWINS = 100
#: The rates nearer than this to zero or one have the scale of this one.
_LEAST_SHARE = 0.005


def share_scale(share: Array) -> Array:
    """Return the scale of the misfit of some shares, which is least near zero and one."""
    inside = share.clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
    return np.sqrt(inside * (1 - inside))


def _shares(weights: Array, group: Array) -> Array:
    return weights / np.bincount(group, weights)[group]


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the units of a sample, and so of its twins, lie.

    Attributes
    ----------
    weights : ndarray
        Those of the direct estimates.
    group : ndarray of int
        The units that share an effect, usually an area.
    domain : ndarray of int
        Each unit's among `n_domains`; that number itself for none.
    repeats : ndarray or float
        The number of equal units that a row stands for. Its weight is theirs in all.
    """

    weights: Array
    group: Array
    domain: Array
    n_domains: int
    repeats: Array | float = 1.0

    @cached_property
    def _sampled(self) -> Array:
        return np.flatnonzero(np.bincount(self.domain))

    @cached_property
    def _codes(self) -> Array:
        """Each unit's position in `_sampled`."""
        return np.searchsorted(self._sampled, self.domain)

    @cached_property
    def _counts(self) -> Array:
        return np.bincount(self._codes)

    @cached_property
    def _in_domain(self) -> Array:
        return _shares(self.weights, self._codes)

    @cached_property
    def _in_group(self) -> Array:
        return _shares(self.weights, self.group)

    @cached_property
    def _relative_weights(self) -> Array:
        """The weights at a mean of one in each domain."""
        return self._in_domain * self._counts[self._codes]

    def centred_on(self, observed: Array, drawn: Array) -> Array:
        """Give a twin the sample's mean in every group: the model has learned those already."""
        return drawn + np.bincount(self.group, self._in_group * (observed - drawn))[self.group]

    def direct(self, indicator: Indicator, responses: Array) -> Array:
        """Return each sampled domain's direct estimate, for each row of responses."""
        if indicator.additive:
            parts = self._in_domain * indicator.of_units(responses)
            return np.array([np.bincount(self._codes, row) for row in parts])
        if indicator.is_ranked:
            return np.array([indicator.of_ranked(self._ranked(y)) for y in responses])
        order = np.argsort(self._codes, kind="stable")
        members = np.split(order, np.cumsum(self._counts)[:-1])
        return np.transpose([self._of_function(indicator, responses, own) for own in members])

    def _ranked(self, y: Array) -> Ranked:
        order = np.lexsort((y, self._codes))
        return Ranked(y[order], self._counts, self._relative_weights[order])

    def _of_function(self, indicator: Indicator, responses: Array, members: Array) -> Array:
        """Apply a user's function to one domain. It need not work on so few values."""
        weights = self._relative_weights[members]
        try:
            return np.array([indicator.of_sample(y[members], weights) for y in responses])
        except (ArithmeticError, IndexError, ValueError):
            return np.full(len(responses), np.nan)

    def gaps(self, indicator: Indicator, direct: Array) -> Gaps:
        """Return the gaps of `direct` estimates: the sample's, and then the twins'."""

        def mean_share(shares: Array) -> Array:
            return np.bincount(self._codes, self._in_domain * shares / self.repeats)

        # Centring hides a unit's own share of its group. A spread is also about its domain's mean.
        squares = mean_share(self._in_domain)
        shown = 1 - (squares if indicator.is_spread else mean_share(self._in_group))
        shown[self._sampled == self.n_domains] = 0.0
        return Gaps.of(direct, self._sampled, squares, shown)
