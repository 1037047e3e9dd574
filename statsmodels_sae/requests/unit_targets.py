"""Turn a checked population into the targets of a linear unit-level model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.covariance.terms import selection
from statsmodels_sae.exceptions import note
from statsmodels_sae.fits.samples import SampleSums
from statsmodels_sae.inputs.columns import check_rows
from statsmodels_sae.inputs.population.census import Census, check_sizes
from statsmodels_sae.inputs.units import LinearRows
from statsmodels_sae.predictors.census.cells import CensusCells, KnownUnits
from statsmodels_sae.predictors.indicators.definitions import Indicator
from statsmodels_sae.predictors.means.targets import (
    MeanFit,
    MeanTargets,
    PopulationClusters,
    PopulationMeans,
)
from statsmodels_sae.predictors.population import SampledDomains
from statsmodels_sae.requests.linking import Keyed, link_records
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
    """Average the cells by area."""
    n_areas = len(census.areas)
    counts = np.ones(n_areas) if census.counts is None else census.counts
    persons = np.ones(1) if census.persons is None else census.persons
    by_cell = counts * persons
    size = np.bincount(census.area, by_cell)

    def mean(values: Array) -> Array:
        return np.bincount(census.area, by_cell / size[census.area] * values)

    z = np.ones((1, n_areas))
    if census.slopes is not None:
        z = np.array([mean(column) for column in census.slopes.T])
    z[:, np.isin(np.arange(n_areas), census.sampled[fixed])] = 0.0
    has_sizes = census.counts is not None
    return PopulationMeans(
        sampled=census.sampled,
        size=size if has_sizes else None,
        x=np.array([mean(column) for column in census.exog.T]),
        z=z,
        error_scale=None if census.error_scale is None else mean(persons * census.error_scale),
        n_units=np.bincount(census.area, counts) if has_sizes else None,
        squares=np.bincount(census.area, by_cell * persons),
        clusters=_population_clusters(census, by_cell),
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
        further_context=census.further_context,
    )


def _crossed(groups: Array, values: Array) -> Array:
    """Split groups by the values of their members; a member of none, which is -1, stays so."""
    codes, distinct = pd.factorize(values)
    return np.where(
        groups < 0, -1, pd.factorize(groups.astype(np.int64) * len(distinct) + codes)[0]
    )


def _stages(
    census: Census, fit: MeanFit, own_columns: SampleColumns
) -> Iterator[tuple[Keyed, Keyed]]:
    """Yield the groups within which records are matched with cells, from the finest on."""
    units = fit.units
    cell_key = census.exog @ fit.solution.params
    record_key = units.basis.from_params @ fit.solution.params @ units.basis.rows
    group = np.append(census.area, census.sampled[units.structure.area])
    if census.cluster is not None and units.structure.clusters is not None:
        group = np.append(census.cluster, units.structure.clusters.codes)
    if census.domain is not None and own_columns.domain is not None:
        domain = np.append(census.domain, own_columns.domain)
        group = _crossed(np.where(domain < 0, -1, group), domain)

    columns = [(values, own_columns.numbers[name]) for name, values in census.numbers.items()]
    if census.persons is not None and own_columns.persons is not None:
        columns.append((census.persons, own_columns.persons))
    finer = group
    for of_cells, of_records in columns:
        finer = _crossed(finer, np.append(of_cells, of_records))
    for codes in [finer, group] if columns else [group]:
        of_cells, of_records = np.split(codes, [len(cell_key)])
        yield Keyed(of_cells, cell_key), Keyed(of_records, record_key)


def _known_units(census: Census, fit: MeanFit, own_columns: SampleColumns) -> KnownUnits:
    whole_units = np.asarray(census.counts).astype(np.int64)
    link = link_records(_stages(census, fit, own_columns), whole_units, len(fit.units.y))
    observation = np.flatnonzero(link >= 0)
    share = fit.units.known_share
    share = np.ones(len(observation)) if share is None else share[observation]
    return KnownUnits(observation, link[observation], share)


def check_whole_counts(census: Census) -> None:
    """Refuse a census whose units cannot each be given a response."""
    problem = "This indicator needs whole numbers for counts, but there are fractions"
    remedy = (
        "counts= is a number of units, each with a response of its own; round them. For the "
        "persons of a household, who share one response, use weights=."
    )
    check_rows(np.asarray(census.counts) % 1 != 0, census.areas[census.area], problem, remedy)


def note_unknown_spreads(census: Census, rows: LinearRows) -> None:
    """Say so if the sampled units have unequal precision weights, and the census' have none."""
    weights = rows.precision_weights
    if census.error_scale is None and weights is not None and np.ptp(weights) > 0:
        note(
            f"The population lacks the precision weights {rows.sources['precision_weights']!r}. "
            "This indicator depends on each unit's spread, and all units now get the sample's "
            "mean one. Give the population that column."
        )


def census_cells(
    census: Census, fit: MeanFit, linked: bool, own_columns: SampleColumns
) -> CensusCells:
    """Return a census with the sampled units in it; `own_columns` are by observation."""
    counts = np.asarray(census.counts)
    structure = fit.units.structure
    error_scale = census.error_scale
    if error_scale is None:
        by_unit = np.broadcast_to(1 / structure.weights, structure.nobs)
        error_scale = np.full(1, np.average(by_unit, weights=structure.survey_weights))
    return CensusCells(
        area=census.area,
        n_areas=len(census.areas),
        domain=census.area if census.domain is None else census.domain,
        n_domains=len(census.labels),
        exog=census.exog,
        numbers=census.numbers,
        counts=counts if (counts % 1).any() else counts.astype(np.int64),
        error_scale=error_scale,
        persons=census.persons,
        cluster=census.cluster,
        n_clusters=0 if census.clusters is None else len(census.clusters),
        known=_known_units(census, fit, own_columns) if linked else KnownUnits.none(),
        further_context=census.further_context,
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
