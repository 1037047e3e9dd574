"""A model's sampled records by domain, and the ``direct`` column that they give a prediction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.terms import Mapped, Term
from statsmodels_sae.predictors.indicators.definitions import Indicator
from statsmodels_sae.predictors.indicators.direct import (
    DomainSample,
    SamplingWithinDomains,
    direct_indicator,
)


def _least_by_row(matrix: sparse.csr_array, values: Array) -> Array:
    """Return the least of the values that each combination involves; NaN if one is, or for none."""
    entries = sparse.coo_array(matrix)
    used = entries.data != 0
    least = np.full(matrix.shape[0], np.inf)
    with np.errstate(invalid="ignore"):
        np.minimum.at(least, entries.row[used], values[entries.col[used]])
    return np.where(np.isinf(least), np.nan, least)


class Direct(NamedTuple):
    """The targets' direct estimates and standard errors, NaN where there is none.

    `size` counts the sampled units behind each, and is NaN where that is not known. `records`
    has their parts in an additive indicator, from which a region gets its own direct estimate.
    `covariance` is that of the errors, if they are not independent.
    """

    estimate: Array
    se: Array
    in_sample: Array
    size: Array | float = np.nan
    records: DirectRecords | None = None
    covariance: Term | None = None

    def without(self, unknown: Array | None) -> Direct:
        """Blank the targets of which it is not known which sampled units they have."""
        if unknown is None:
            return self
        blank = np.where(unknown, np.nan, 1.0)
        in_sample = self.in_sample | unknown
        return self._replace(
            estimate=blank * self.estimate,
            se=blank * self.se,
            in_sample=in_sample,
            size=blank * self.size,
        )

    def combined(self, matrix: sparse.csr_array) -> Direct:
        """Return linear combinations. One that is missing leaves a gap."""
        involved = abs(matrix)
        var = matrix.power(2) @ self.se**2
        covariance = None
        if self.covariance is not None:
            var = np.where(np.isnan(var), np.nan, self.covariance.variances(matrix))
            covariance = Mapped(self.covariance, matrix)
        return Direct(
            matrix @ self.estimate,
            np.sqrt(var),
            involved @ self.in_sample.astype(float) > 0,
            involved.sign() @ np.broadcast_to(self.size, len(self.se)),
            covariance=covariance,
        )

    def of_differences(self, matrix: sparse.csr_array) -> Direct:
        """Return `combined` for differences, each of which has the smallest sample of its parts."""
        sizes = np.broadcast_to(self.size, len(self.se))
        return self.combined(matrix)._replace(size=_least_by_row(matrix, sizes))


@dataclass(frozen=True, eq=False, kw_only=True)
class DirectRecords:
    """The records of a sample, in some domains.

    Attributes
    ----------
    y : ndarray
    design_weights : ndarray
        Comparable between domains, but on any scale.
    persons : ndarray or float
        What those are multiplied by.
    domain : ndarray of int
        Each record's among `n_domains`; that number itself for none.
    n_units : ndarray, optional
        Each domain's units, if the sample is a part of them.
    cluster : ndarray of int, optional
    repeats : ndarray or float
        Without clusters, how many equal units a record stands for. Its weight is theirs in all.
    """

    y: Array
    design_weights: Array
    persons: Array | float = 1.0
    domain: Array
    n_domains: int
    n_units: Array | None = None
    cluster: Array | None = None
    repeats: Array | float = 1.0

    @property
    def weights(self) -> Array:
        """What each record counts for."""
        return self.design_weights * self.persons

    def _sum(self, values: Array | float) -> Array:
        """Add up by domain; the last sum is that of the records in none."""
        by_record = np.broadcast_to(values, len(self.y))
        return np.bincount(self.domain, by_record, self.n_domains + 1)

    def grouped(self, group: Array) -> DirectRecords:
        """Return the same records in groups of the domains."""
        count = int(group.max()) + 1
        return replace(
            self,
            domain=np.append(group, count)[self.domain],
            n_domains=count,
            n_units=None if self.n_units is None else np.bincount(group, self.n_units),
        )

    def scaled_to(self, sizes: Array) -> DirectRecords:
        """Make each domain's weights add up to its size. One of size zero loses its records."""
        factor = np.append(sizes, 0.0)[self.domain] / self._sum(self.weights)[self.domain]
        return replace(
            self,
            design_weights=self.design_weights * np.where(factor > 0, factor, 1.0),
            domain=np.where(factor > 0, self.domain, self.n_domains),
        )

    def direct(self, indicators: Sequence[Indicator], sizes: Array | None = None) -> list[Direct]:
        """Return the direct estimates of indicators whose lines are known; totals need `sizes`."""
        n = self._sum(self.repeats)
        present = np.flatnonzero(n)
        to_mean_of_one = n[self.domain] / self._sum(self.design_weights)[self.domain]
        sample = DomainSample(
            y=self.y,
            weights=self.design_weights * to_mean_of_one * self.persons,
            used=np.ones(len(self.y), dtype=bool),
            domain=(np.cumsum(n > 0) - 1)[self.domain],
            n=n[present],
            sizes=None if self.n_units is None else np.append(self.n_units, np.inf)[present],
        )
        cluster = None
        if self.cluster is not None:
            keys = self.cluster.astype(np.int64) * len(present) + sample.domain
            _, cluster = np.unique(keys, return_inverse=True)
        sampling = SamplingWithinDomains(sample, cluster, self.repeats)

        found = []
        for indicator in indicators:
            figures = np.full((2, self.n_domains + 1), np.nan)
            with np.errstate(all="ignore"):
                value, var, _ = direct_indicator(indicator, sample, sampling)
            figures[:, present] = value, np.sqrt(var)
            estimate, se = figures[:, :-1] * (sizes if indicator.is_total else 1.0)
            parts = replace(self, y=indicator.of_units(self.y)) if indicator.additive else None
            found.append(Direct(estimate, se, n[:-1] > 0, n[:-1], parts))
        return found
