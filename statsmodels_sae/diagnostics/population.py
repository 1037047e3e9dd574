"""Compare a sample's covariates with those of its population."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae.checks import strict
from statsmodels_sae.inputs.agreement import area_means, comparable_weights
from statsmodels_sae.inputs.census import Wanted, read_population
from statsmodels_sae.inputs.units import UnitRows
from statsmodels_sae.protocols import as_results, fit_of


@strict
def compare_population(results: Any, population: Any) -> pd.DataFrame:
    """Put the covariates of a survey and of its census side by side.

    A unit-level model takes each covariate to mean the same in both. Other units, another coding
    or a code for missing values shows here as a wide difference.

    Parameters
    ----------
    results : results
        Of a unit-level model.
    population : Population

    Returns
    -------
    DataFrame
        A row for each design column that varies. ``sample_mean`` and ``population_mean``; the
        same pairs for ``sd``, ``min`` and ``max``, which a population of means lacks;
        ``expected_mean``, the population's area means weighted by the areas' numbers of records;
        and ``difference``, the sample's mean less that one, in the sample's standard deviations.

    Notes
    -----
    Under random sampling within areas, ``difference`` is near zero however the sample is
    allocated to them, with a standard error of at most one over the root of the sample size.
    Records count by any survey weights, scaled to a mean of one in each area. A census' units
    count once, whatever their persons. Standard deviations divide by the number of units. Without
    the areas' sizes, ``population_mean`` gives each area the same weight.
    """
    results = as_results(results)
    rows = results.rows
    if not isinstance(rows, UnitRows):
        raise ValueError("Only the unit-level models have a population to compare with.")
    sample_sizes = np.bincount(fit_of(results).area)
    is_census = getattr(population, "is_census", False)
    census = read_population(population, rows, means=not is_census, wanted=Wanted(keep_absent=True))

    sample = rows.exog
    by_record = rows.comparable_weights()
    sample_mean = np.average(sample, axis=0, weights=by_record)
    mean = np.average(census.exog, axis=0, weights=census.counts)
    sd, low, high = np.full((3, len(mean)), np.nan)
    if is_census:
        sd = np.sqrt(np.average((census.exog - mean) ** 2, axis=0, weights=census.counts))
        inhabited = census.exog[np.asarray(census.counts) > 0]
        low = inhabited.min(axis=0)
        high = inhabited.max(axis=0)
    weights = comparable_weights(census, sample_sizes)
    columns = {
        "sample_mean": sample_mean,
        "population_mean": mean,
        "sample_sd": np.sqrt(np.average((sample - sample_mean) ** 2, axis=0, weights=by_record)),
        "population_sd": sd,
        "sample_min": sample.min(axis=0),
        "population_min": low,
        "sample_max": sample.max(axis=0),
        "population_max": high,
        "expected_mean": np.average(area_means(census), axis=1, weights=weights),
    }
    table = pd.DataFrame(columns, rows.names).iloc[: len(rows.design.columns)]
    table = table[table["sample_min"] < table["sample_max"]]
    gap = table["sample_mean"] - table["expected_mean"]
    return table.assign(difference=gap / table["sample_sd"])
