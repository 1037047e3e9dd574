"""Turn a checked population into the targets of a linear unit-level model."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.fits.units import SampleSums, UnitFit
from statsmodels_sae.indicators import Indicator
from statsmodels_sae.inputs.census import Census, check_sizes
from statsmodels_sae.inputs.columns import check_rows
from statsmodels_sae.predictors.best import CensusTargets
from statsmodels_sae.predictors.matching import Keyed, unsampled_counts
from statsmodels_sae.predictors.means import MeanTargets, PopulationMeans


def _check_sample_fits(census: Census, size: Array, sample_size: Array) -> None:
    check_sizes(size, np.bincount(census.sampled, sample_size, len(size)), census.areas)


def mean_targets(
    census: Census, indicator: Indicator, sums: SampleSums, fixed: Array
) -> MeanTargets:
    """Return the means or totals of a population that has one cell an area."""
    if census.counts is not None:
        _check_sample_fits(census, census.counts, sums.count)
    elif indicator.is_total:
        raise ValueError("Totals need the areas' sizes: pass size= to Population.from_means.")
    z = np.ones((1, len(census.areas))) if census.slopes is None else census.slopes.T.copy()
    z[:, census.sampled[fixed]] = 0.0
    means = PopulationMeans(census.sampled, census.counts, census.exog.T, z, census.error_scale)
    return MeanTargets.of(indicator, means, sums)


def census_targets(census: Census, indicator: Indicator, fit: UnitFit) -> CensusTargets:
    """Return an indicator of each area of a census, whose sampled units are known."""
    counts = np.asarray(census.counts)
    problem = "This indicator needs whole numbers for counts, but there are fractions"
    check_rows(counts % 1 != 0, census.areas[census.area], problem, "Round them.")
    size = np.bincount(census.area, counts)
    _check_sample_fits(census, size, fit.groups.counts)
    counts = counts.astype(np.int64)

    data = fit.problem.data
    params = fit.solution.params
    cells = Keyed(census.area, census.exog @ params)
    sample = Keyed(census.sampled[data.area], data.exog @ params)
    error_scale = census.error_scale
    if error_scale is None:
        error_scale = np.full(1, np.mean(1 / fit.problem.structure.weights))
    return CensusTargets(
        indicator=indicator,
        n_areas=len(census.areas),
        sampled=census.sampled,
        population_size=size,
        area=census.area,
        exog=census.exog,
        counts=counts,
        unsampled=unsampled_counts(cells, counts, sample),
        error_scale=error_scale,
    )
