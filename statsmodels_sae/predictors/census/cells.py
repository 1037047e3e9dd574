"""A census as cells, and the distribution of its units' responses given the sample.

An unknown unit lies on the model's scale about its fixed part plus its predicted effects. It adds
its own error, which is normal or one of the fit's residuals, and what remains unknown of the
effects, which is normal and common to its area or its cluster.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.coded import CodedMatrix
from statsmodels_sae._util.transforms import ResponseTransform
from statsmodels_sae.covariance.groups import sort_order
from statsmodels_sae.fits.units import UnitFit
from statsmodels_sae.predictors.census.parts import Units, empirical_parts, normal_parts
from statsmodels_sae.predictors.indicators.definitions import Indicator


class ClusterEffects(NamedTuple):
    """The distribution of the clusters' effects.

    Attributes
    ----------
    variance : float
        That of an effect before any sample.
    mean, gamma : ndarray
        For the first clusters: the expected effect, and the share of its variance that the sample
        explains, given the area's effect. The others have zero for both.
    """

    variance: float = 0.0
    mean: Array = np.zeros(0)
    gamma: Array = np.zeros(0)


class Conditional(NamedTuple):
    """What is known of a population, and the distribution of the rest.

    Attributes
    ----------
    y : ndarray, optional
        The sampled responses, by observation; None to treat every unit as unsampled.
    effect, effect_var : ndarray
        The mean and the variance of each area's effect.
    unit_var, transform
        The fit's.
    errors : ndarray, optional
        The values that an error may take, if it is not normal.
    """

    y: Array | None
    params: Array
    effect: Array
    effect_var: Array
    unit_var: float
    transform: ResponseTransform | None
    clusters: ClusterEffects = ClusterEffects()
    errors: Array | None = None

    @classmethod
    def under(cls, fit: UnitFit, **fields: Any) -> Conditional:
        """Take the scale and the errors' variance from a fit."""
        return cls(unit_var=fit.unit_var, transform=fit.solution.transform, **fields)

    def expected_parts(self, indicator: Indicator, units: Units) -> Array:
        """Return each unit's expected part in an additive indicator."""
        if self.errors is None:
            return normal_parts(indicator, self.transform, units, self.unit_var)
        return empirical_parts(indicator, self.transform, units, self.errors)


class KnownUnits(NamedTuple):
    """The observations that are a part of the census: their cells, and their known shares."""

    observation: Array
    cell: Array
    share: Array

    @classmethod
    def none(cls) -> KnownUnits:
        """Return the link of a census whose units are all predicted."""
        nothing = np.zeros(0, dtype=np.intp)
        return cls(nothing, nothing, np.zeros(0))

    def thinned(self, rng: np.random.Generator) -> KnownUnits:
        """Keep each unit, in full, with its share for a chance."""
        if (self.share == 1).all():
            return self
        chosen = rng.random(len(self.share)) < self.share
        return KnownUnits(self.observation[chosen], self.cell[chosen], np.ones(chosen.sum()))


class Listing(NamedTuple):
    """A census' units, numbered along its cells in the order of their domains.

    Attributes
    ----------
    order : ndarray of int
        Those cells.
    cell_starts, unit_starts : ndarray of int
        Where each domain begins among the cells and among the units, and where the last one ends.
    known, known_unit : ndarray of int
        The entries of `CensusCells.known` in the order of their units, and those units.
    """

    order: Array
    cell_starts: Array
    unit_starts: Array
    known: Array
    known_unit: Array

    @classmethod
    def of(cls, cells: CensusCells) -> Listing:
        """List the units of cells whose counts are whole numbers."""
        order = sort_order(cells.domain)
        if order is None:
            order = np.arange(len(cells.domain))
        cell_starts = np.append(0, np.cumsum(np.bincount(cells.domain, minlength=cells.n_domains)))
        before = np.append(0, np.cumsum(cells.counts[order]))
        first_unit = np.empty(len(order), dtype=np.int64)
        first_unit[order] = before[:-1]

        # The known units of a cell are its first ones.
        known = np.argsort(first_unit[cells.known.cell], kind="stable")
        first = first_unit[cells.known.cell[known]]
        known_unit = first + np.arange(len(first)) - np.searchsorted(first, first)
        return cls(order, cell_starts, before[cell_starts], known, known_unit)


class EffectGroups(NamedTuple):
    """The parts of the domains whose units have all effects in common.

    Attributes
    ----------
    domain, area, cluster : ndarray of int
        Each part's; `cluster` is None if the census names none.
    share : ndarray
        Of its domain.
    piece : ndarray of int
        Its pair of domain and area.
    """

    domain: Array
    area: Array
    cluster: Array | None
    share: Array
    piece: Array

    @classmethod
    def of(cls, cells: CensusCells) -> EffectGroups:
        """Find the parts of a census."""
        finest = cells.area if cells.cluster is None else cells.cluster
        keys = finest.astype(np.int64) * cells.n_domains + cells.domain
        _, first, part = np.unique(keys, return_index=True, return_inverse=True)
        domain = cells.domain[first]
        area = cells.area[first]
        _, piece = np.unique(area.astype(np.int64) * cells.n_domains + domain, return_inverse=True)
        share = np.bincount(part, cells.all_persons) / cells.sizes[domain]
        return cls(domain, area, None if cells.cluster is None else finest[first], share, piece)

    def variances(self, given: Conditional) -> tuple[Array, Array]:
        """Return by domain the mean variance of its units' effects, and that of their mean."""
        gamma = np.append(given.clusters.gamma, 0.0)
        rest = 1.0 if self.cluster is None else 1 - gamma.take(self.cluster, mode="clip")
        of_area = rest * np.sqrt(given.effect_var[self.area])
        of_cluster = rest * given.clusters.variance
        mean_var = np.bincount(self.domain, self.share * (of_area**2 + of_cluster))

        loading = self.share * of_area
        common = loading * np.bincount(self.piece, loading)[self.piece]
        if self.cluster is not None:
            common += self.share**2 * of_cluster
        return mean_var, np.bincount(self.domain, common)


@dataclass(frozen=True, eq=False)
class CensusCells:
    """Cells of units that agree in all that a prediction reads: those of one block.

    The *outline* of a whole census has the same form, and serves for all that is linear. Its cells
    are the groups of `Census`, and then one with a count of zero for each known unit.

    Attributes
    ----------
    area, domain, exog, counts
        By cell. A domain is what gets an estimate.
    area_rank : ndarray of int
        `Census.area_rank`.
    numbers : dict of ndarray
        Further columns, by name, which hold poverty lines.
    error_scale : ndarray
        Each cell's error variance over `unit_var`; a single value if all have the same.
    persons : ndarray, optional
        The weight of each unit of a cell.
    cluster : ndarray of int, optional
        Each cell's among `n_clusters`, of which the sample's come first. Without it, each unit
        counts as a cluster of its own.
    further_context : ndarray, optional
        `Surroundings.further`, by area.
    """

    area: Array
    area_rank: Array
    domain: Array
    n_domains: int
    exog: CodedMatrix
    numbers: Mapping[str, Array]
    counts: Array
    error_scale: Array
    persons: Array | None
    cluster: Array | None
    n_clusters: int
    known: KnownUnits
    further_context: Array | None = None

    def total(self, values: Array, cell: Array | slice = slice(None)) -> Array:
        """Add up values of some cells by domain, with the persons for weights."""
        if self.persons is not None:
            values = values * self.persons[cell]
        return np.bincount(self.domain[cell], values, self.n_domains)

    @cached_property
    def sizes(self) -> Array:
        """The persons of each domain, or else its units."""
        return self.total(self.counts)

    @cached_property
    def by_area(self) -> CensusCells:
        """The same cells, with the areas for domains."""
        return replace(self, domain=self.area, n_domains=len(self.area_rank))

    @cached_property
    def design_means(self) -> Array:
        """Each domain's means of the design columns, one row for each covariate."""
        return self.exog.sums(self.domain, self.all_persons, self.n_domains).T / self.sizes

    @cached_property
    def listing(self) -> Listing:
        """The units, in the order of their domains."""
        return Listing.of(self)

    @cached_property
    def are_units(self) -> bool:
        """Whether each cell is a single unit."""
        return bool((self.counts == 1).all())

    @cached_property
    def groups(self) -> EffectGroups:
        """The parts of the domains that have all effects in common."""
        return EffectGroups.of(self)

    @property
    def lie_within_clusters(self) -> bool:
        """Whether no domain has more than one of the clusters that the census names."""
        return self.cluster is not None and len(self.groups.domain) == self.n_domains

    @cached_property
    def all_persons(self) -> Array:
        """What the units of each cell count for."""
        return self.counts * (1.0 if self.persons is None else self.persons)

    @cached_property
    def unknown_persons(self) -> Array:
        """The same of those that are not known from the sample."""
        return self.unknown_counts(self.known) * (1.0 if self.persons is None else self.persons)

    @cached_property
    def n_unknown(self) -> Array:
        """The number of each domain's units that are not known from the sample."""
        return np.bincount(self.domain, self.unknown_counts(self.known), self.n_domains)

    def with_lines(self, indicator: Indicator) -> Indicator:
        """Return an indicator with the line of each cell, if a column holds those."""
        source = indicator.line_source
        return indicator.with_line(self.numbers[source]) if isinstance(source, str) else indicator

    def known_given(self, given: Conditional) -> KnownUnits:
        """Return the units whose responses are given."""
        return KnownUnits.none() if given.y is None else self.known

    def unknown_counts(self, known: KnownUnits) -> Array:
        """Return the number of each cell's units that the model stands in for."""
        return self.counts - np.bincount(known.cell, known.share, len(self.counts))

    def by_cell(self, of_first_clusters: Array) -> Array:
        """Give each cell its cluster's value, or zero if that has none."""
        if self.cluster is None or len(of_first_clusters) == 0:
            return np.zeros(1)
        values = np.zeros(self.n_clusters)
        values[: len(of_first_clusters)] = of_first_clusters
        return values[self.cluster]

    def means(self, given: Conditional) -> Array:
        """Return the expected response of each cell's unknown units, on the model's scale."""
        mean = self.exog @ given.params + given.effect[self.area]
        return mean if self.cluster is None else mean + self.by_cell(given.clusters.mean)

    def units(self, given: Conditional) -> Units:
        """Return the distribution of one unknown unit of each cell."""
        # The error of a cluster's effect takes back the share gamma of that of its area's.
        rest = 1 - self.by_cell(given.clusters.gamma)
        effect_var = rest**2 * given.effect_var[self.area] + rest * given.clusters.variance
        return Units(self.means(given), effect_var, self.error_scale)

    def added_up(
        self, indicator: Indicator, given: Conditional, known: KnownUnits, total: Array
    ) -> Array:
        """Return an additive indicator, given each domain's total of its unknown units' parts."""
        if given.y is not None:
            known_parts = known.share * indicator.of_some(known.cell).of_units(
                given.y[known.observation]
            )
            total = total + self.total(known_parts, known.cell)
        return total if indicator.is_total else total / self.sizes

    def expectation(self, given: Conditional, indicator: Indicator, shift: float) -> Array:
        """Return an additive indicator in closed form, with the unknown units moved by `shift`."""
        known = self.known_given(given)
        units = self.units(given)
        parts = given.expected_parts(indicator, units._replace(mean=units.mean + shift))
        return self.added_up(
            indicator, given, known, self.total(self.unknown_counts(known) * parts)
        )
