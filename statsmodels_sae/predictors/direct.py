"""What the sample alone says of a unit-level indicator, under the design that the model knows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.indicators import Indicator


class DomainSample(NamedTuple):
    """The sampled units of some domains.

    Attributes
    ----------
    domain : ndarray of int
        Each unit's, below `n_domains`.
    cluster : ndarray of int, optional
    survey_weights, persons : ndarray, optional
    """

    domain: Array
    n_domains: int
    cluster: Array | None
    survey_weights: Array | None
    persons: Array | None

    @property
    def counts(self) -> Array:
        """The number of units in each domain."""
        return np.bincount(self.domain, minlength=self.n_domains)

    def _total(self, values: Array) -> Array:
        return np.bincount(self.domain, values, self.n_domains)

    def weights(self) -> Array | None:
        """Return what each unit counts for; the survey weights average one in each domain."""
        if self.survey_weights is None:
            return self.persons
        mean = self._total(self.survey_weights)[self.domain] / self.counts[self.domain]
        relative = self.survey_weights / mean
        return relative if self.persons is None else relative * self.persons

    def means(self, values: Array) -> tuple[Array, Array]:
        """Return each domain's weighted mean, and its standard error by linearisation.

        Clusters, or else units, count as drawn with replacement within the domain.
        """
        weights = self.weights()
        w = np.ones(len(values)) if weights is None else weights
        weight_sum = np.where(self.counts > 0, self._total(w), np.nan)
        mean = self._total(w * values) / weight_sum
        scores: Array = w * (values - mean[self.domain]) / weight_sum[self.domain]

        domain = self.domain
        if self.cluster is not None:
            keys = self.cluster.astype(np.int64) * self.n_domains + domain
            pairs, which = np.unique(keys, return_inverse=True)
            scores = np.bincount(which, scores)
            domain = pairs % self.n_domains
        m = np.bincount(domain, minlength=self.n_domains)
        squares = np.bincount(domain, scores**2, self.n_domains)
        return mean, np.sqrt(squares * m / np.where(m > 1, m - 1, np.nan))

    def estimates(self, indicator: Indicator, y: Array) -> tuple[Array, Array]:
        """Return each domain's indicator, with the standard error of an additive one."""
        if indicator.additive:
            return self.means(indicator.of_units(y))
        weights = self.weights()
        order = np.argsort(self.domain, kind="stable")
        starts = Groups(self.domain[order], self.n_domains).starts
        values = np.full(self.n_domains, np.nan)
        for d, units in enumerate(np.split(order, starts[1:])):
            if len(units):
                values[d] = indicator.of_sample(
                    y[units], None if weights is None else weights[units]
                )
        return values, np.full(self.n_domains, np.nan)
