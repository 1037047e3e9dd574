"""Turn a checked population into the targets of a linear unit-level model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.fits.samples import SampleSums
from statsmodels_sae.fits.units import UnitFit
from statsmodels_sae.indicators import Indicator
from statsmodels_sae.inputs.census import Census, check_sizes
from statsmodels_sae.inputs.columns import check_rows
from statsmodels_sae.inputs.notes import note
from statsmodels_sae.inputs.units import LinearRows
from statsmodels_sae.predictors.best import CensusTargets
from statsmodels_sae.predictors.census import CensusCells, KnownUnits
from statsmodels_sae.predictors.matching import Keyed, link_records
from statsmodels_sae.predictors.means import MeanTargets, PopulationClusters, PopulationMeans
from statsmodels_sae.wording import listing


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
    persons: Array | None,
) -> MeanTargets:
    """Return the means or totals of a population; `persons` are those of the observations."""
    if census.counts is None and indicator.is_total:
        raise ValueError("Totals need the areas' sizes: pass size= to Population.from_means.")
    return MeanTargets.of(indicator, _population_means(census, fixed, linked), sums, persons)


def _stages(census: Census, fit: UnitFit, persons: Array | None) -> Iterator[tuple[Keyed, Keyed]]:
    """Yield the groups within which records are matched with cells, from the finest on."""
    structure = fit.problem.structure
    cell_key = census.exog @ fit.solution.params
    record_key = fit.beta @ fit.x
    cell_group = census.area
    record_group = census.sampled[structure.area]
    if census.cluster is not None and structure.clusters is not None:
        cell_group = census.cluster
        record_group = structure.clusters.codes

    if persons is not None and census.persons is not None:
        weight, weights = pd.factorize(np.append(census.persons, persons))
        group = np.append(cell_group, record_group).astype(np.int64)
        of_cells, of_records = np.split(
            pd.factorize(group * len(weights) + weight)[0], [len(cell_key)]
        )
        yield Keyed(of_cells, cell_key), Keyed(of_records, record_key)
    yield Keyed(cell_group, cell_key), Keyed(record_group, record_key)


def _known_units(census: Census, fit: UnitFit, counts: Array, persons: Array | None) -> KnownUnits:
    link = link_records(_stages(census, fit, persons), counts, len(fit.y))
    observation = np.flatnonzero(link >= 0)
    share = fit.problem.known_share
    share = np.ones(len(observation)) if share is None else share[observation]
    return KnownUnits(observation, link[observation], share)


def census_targets(
    census: Census, indicator: Indicator, fit: UnitFit, linked: bool, persons: Array | None
) -> CensusTargets:
    """Return an indicator of each area of a census; `persons` are those of the observations."""
    counts = np.asarray(census.counts)
    problem = "This indicator needs whole numbers for counts, but there are fractions"
    remedy = (
        "counts= is a number of units, each with a response of its own; round them. For the "
        "persons of a household, who share one response, use weights=."
    )
    check_rows(counts % 1 != 0, census.areas[census.area], problem, remedy)
    counts = counts.astype(np.int64)

    structure = fit.problem.structure
    error_scale = census.error_scale
    if error_scale is None:
        by_unit = np.broadcast_to(1 / structure.weights, structure.nobs)
        error_scale = np.full(1, np.average(by_unit, weights=structure.survey_weights))
    cells = CensusCells(
        area=census.area,
        n_areas=len(census.areas),
        exog=census.exog,
        counts=counts,
        error_scale=error_scale,
        persons=census.persons,
        cluster=census.cluster,
        n_clusters=0 if census.clusters is None else len(census.clusters),
        known=_known_units(census, fit, counts, persons) if linked else KnownUnits.none(),
    )
    return CensusTargets(
        n_areas=cells.n_areas,
        sampled=census.sampled,
        indicator=indicator,
        population_size=cells.sizes,
        n_units=np.bincount(census.area, counts) if linked else None,
        persons=persons,
        cells=cells,
    )
