"""What the sample alone says of a unit-level indicator, under the design that the model knows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.weighted import Ranked
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.fits.mquantile import MQuantileFit
from statsmodels_sae.fits.samples import some_of
from statsmodels_sae.fits.units import UnitFit
from statsmodels_sae.indicators import Indicator
from statsmodels_sae.predictors.base import Direct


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
        if indicator.is_ranked:
            sampled = self.counts > 0
            ranked = Ranked.of_runs(y[order], self.counts[sampled], some_of(weights, order))
            with np.errstate(all="ignore"):
                values[sampled] = indicator.of_ranked(ranked)
            return values, np.full(self.n_domains, np.nan)

        for d, units in enumerate(np.split(order, starts[1:])):
            if len(units):
                values[d] = indicator.of_sample(
                    y[units], None if weights is None else weights[units]
                )
        return values, np.full(self.n_domains, np.nan)


@dataclass(frozen=True, eq=False)
class Domains:
    """The parts of a population that estimates are of, and the sampled units in them.

    Attributes
    ----------
    of_sample : ndarray of int
        Each observation's domain; `count` for none.
    sizes, n_units : ndarray, optional
        In persons, and in units. The latter is None if the sample is no part of the population.
    expansion : ndarray, optional
        By sampled area, its units over its sample's. They stand in for survey weights where a
        domain has several areas.
    unknown : ndarray of bool, optional
        The domains of which it is not known which sampled units they have.
    """

    count: int
    of_sample: Array
    sizes: Array | None
    n_units: Array | None
    expansion: Array | None = None
    unknown: Array | None = None

    def direct(
        self, fit: UnitFit | MQuantileFit, indicator: Indicator, persons: Array | None
    ) -> Direct:
        """Return the direct estimates of an indicator whose line is known."""
        structure = fit.units.structure
        weights = structure.survey_weights
        if weights is None and self.expansion is not None:
            weights = self.expansion[structure.area]
        cluster = None if structure.clusters is None else structure.clusters.codes
        sample = DomainSample(self.of_sample, self.count + 1, cluster, weights, persons)
        figures = np.array(sample.estimates(indicator, fit.units.y))[:, :-1]

        sample_size = sample.counts[:-1]
        in_sample = sample_size > 0
        known_size = sample_size.astype(float)
        if self.unknown is not None:
            figures[:, self.unknown] = np.nan
            in_sample |= self.unknown
            known_size[self.unknown] = np.nan
        if indicator.is_total:
            figures *= self.sizes
        estimate, se = figures
        if self.n_units is not None:
            se *= np.sqrt(np.maximum(1 - sample_size / self.n_units, 0.0))
        return Direct(estimate, se, in_sample, known_size)
