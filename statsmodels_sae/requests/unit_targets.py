"""Turn a checked population into the targets of a linear unit-level model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.covariance.terms import selection
from statsmodels_sae.exceptions import note
from statsmodels_sae.fits.samples import SampleSums
from statsmodels_sae.inputs.columns import check_rows
from statsmodels_sae.inputs.population.census import Census, check_sizes
from statsmodels_sae.inputs.units import LinearRows
from statsmodels_sae.predictors.indicators.definitions import Indicator
from statsmodels_sae.predictors.means.targets import (
    MeanFit,
    MeanTargets,
    PopulationClusters,
    PopulationMeans,
)
from statsmodels_sae.predictors.population import SampledDomains
from statsmodels_sae.requests.sample_columns import SampleColumns, domain_of_groups, expansion


def check_sample_fits(census: Census, rows: LinearRows, sums: SampleSums, linked: bool) -> None:
    """Refuse a population that cannot hold its sample, and note one that lacks its clusters."""
    if census.counts is None:
        return
    if linked:
        check_sizes(np.bincount(census.area, census.counts), census.place(sums.count), census.areas)
    if census.cluster is None or rows.clusters is None or sums.cluster_area is None:
        return

    size = np.bincount(census.cluster, census.counts, len(rows.clusters))[: len(rows.clusters)]
    in_population = census.sampled[sums.cluster_area] < len(census.areas)
    lacking = rows.clusters[in_population & (size == 0)]
    if len(lacking):
        problem = f"The population lacks the sampled clusters {listing(lacking.tolist())}."
        if linked:
            raise ValueError(
                f"{problem} Label them alike in both; or give the population no `cluster=`; or, "
                "to link no unit to the sample, pass census_eb=True."
            )
        note(f"{problem} If they are there under other labels, they lose their own effects.")
    if linked and rows.cluster is not None:
        sample_size = np.bincount(rows.cluster)
        check_sizes(size[in_population], sample_size[in_population], rows.clusters[in_population])


def _population_clusters(census: Census, size: Array) -> PopulationClusters | None:
    if census.cluster is None or census.clusters is None:
        return None
    area = np.zeros(len(census.clusters), dtype=np.intp)
    area[census.cluster] = census.area
    return PopulationClusters(area, np.bincount(census.cluster, size, len(area)))


def _population_means(census: Census, fixed: Array, linked: bool) -> PopulationMeans:
    """Average the groups by area."""
    n_areas = len(census.areas)
    counts = np.ones(n_areas) if census.counts is None else census.counts
    persons = np.ones(1) if census.persons is None else census.persons
    by_group = counts * persons
    size = np.bincount(census.area, by_group)
    squares = counts if census.squares is None else census.squares

    def mean(values: Array) -> Array:
        return np.bincount(census.area, by_group / size[census.area] * values)

    z = np.ones((1, n_areas))
    if census.slopes is not None:
        z = np.array([mean(column) for column in census.slopes.T])
    z[:, np.isin(np.arange(n_areas), census.sampled[fixed])] = 0.0
    error_scale = None
    if census.error_scale is not None:
        error_scale = np.bincount(census.area, squares * census.error_scale) / size
    has_sizes = census.counts is not None
    return PopulationMeans(
        sampled=census.sampled,
        size=size if has_sizes else None,
        x=census.exog.sums(census.area, by_group / size[census.area], n_areas).T,
        z=z,
        error_scale=error_scale,
        n_units=np.bincount(census.area, counts) if has_sizes else None,
        squares=np.bincount(census.area, squares),
        clusters=_population_clusters(census, by_group),
        linked=linked,
    )


def mean_targets(
    census: Census,
    indicator: Indicator,
    sums: SampleSums,
    fixed: Array,
    linked: bool,
    own_columns: SampleColumns,
) -> MeanTargets:
    """Return the means or totals of a population; `own_columns` are by observation."""
    if census.counts is None and indicator.is_total:
        raise ValueError("Totals need the areas' sizes: pass size= to Population.from_means.")
    population = _population_means(census, fixed, linked)
    targets = MeanTargets.of(indicator, population, sums, own_columns.persons)
    by_area = expansion(census, sums.count)
    return replace(
        targets,
        direct_persons=own_columns.direct_persons,
        expansion=by_area,
        rank=census.area_rank,
        further_context=census.further_context,
    )


def check_whole_counts(census: Census) -> None:
    """Refuse a census whose units cannot each be given a response."""
    problem = "This indicator needs whole numbers for counts, but there are fractions"
    remedy = (
        "counts= is a number of units, each with a response of its own; round them. For the "
        "persons of a household, who share one response, use weights=."
    )
    check_rows(np.asarray(census.fractional), census.areas, problem, remedy)


def note_unknown_spreads(census: Census, rows: LinearRows) -> None:
    """Say so if the sampled units have unequal precision weights, and the census' have none."""
    weights = rows.precision_weights
    if census.error_scale is None and weights is not None and np.ptp(weights) > 0:
        note(
            f"The population lacks the precision weights {rows.sources['precision_weights']!r}. "
            "This indicator depends on each unit's spread, and all units now get the sample's "
            "mean one. Give the population that column."
        )


def domains_of(
    census: Census, fit: MeanFit, linked: bool, own_columns: SampleColumns
) -> SampledDomains:
    """Return the domains, or else the areas, with the sampled units in them."""
    count = len(census.labels)
    own = census.area if census.domain is None else census.domain
    of_sample = (
        census.sampled[fit.groups.codes] if own_columns.domain is None else own_columns.domain
    )
    return SampledDomains(
        count=count,
        of_sample=np.where(of_sample < 0, count, np.minimum(of_sample, count)),
        sizes=census.sizes(),
        n_units=np.bincount(own, census.counts) if linked else None,
        persons=own_columns.direct_persons,
        expansion=expansion(census, fit.groups.counts),
        unknown=own_columns.unknown,
    )


def aggregation_matrix(census: Census, totals: bool) -> sparse.csr_array | None:
    """Return the map from the areas' estimates to the domains'; None if domains cut areas."""
    domain = domain_of_groups(census, census.area)
    if domain is None:
        return None
    if census.counts is None and len(census.labels) < len(census.areas):
        raise ValueError("by= needs the areas' sizes: pass size= to Population.from_means.")
    shares = np.ones(len(domain))
    area_sizes = replace(census, domain=None).sizes()
    if not totals and area_sizes is not None:
        shares = area_sizes / np.bincount(domain, area_sizes)[domain]
    return sparse.csr_array(selection(domain, len(census.labels), shares).T)
