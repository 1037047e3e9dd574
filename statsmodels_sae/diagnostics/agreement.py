"""Whether the sample agrees with its population, and the estimates with the sample."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import strict
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.inputs.population.agreement import area_means, comparable_weights
from statsmodels_sae.inputs.population.cells import Cells
from statsmodels_sae.inputs.population.census import read_population
from statsmodels_sae.inputs.population.reading import ExtraColumns
from statsmodels_sae.inputs.units import UnitRows
from statsmodels_sae.misfit.covariates import Covariates
from statsmodels_sae.parallel.store import job
from statsmodels_sae.prediction import Prediction
from statsmodels_sae.predictors.registry import usual_balances
from statsmodels_sae.protocols import as_results, fit_of, rows_of

_COLUMNS = ["model", "sample", "se", "gap_in_se", "adds_up", "remedy"]


def _spread(mean: Array, cells: Cells) -> tuple[Array, Array, Array]:
    """Return each design column's sum of squares about a mean, and its least and greatest value."""
    exog = cells.exog.dense()
    return cells.counts @ (exog - mean) ** 2, exog.min(axis=0), exog.max(axis=0)


@strict
def compare_population(results: Any, population: Any) -> pd.DataFrame:
    """Put the covariates of a survey and of its census side by side.

    A unit-level model takes each covariate to mean the same in both. Other units, another coding
    or a code for missing values shows here as a wide difference.

    Parameters
    ----------
    results : model or results
        Of a unit-level model, which need not have been fitted.
    population : Population

    Returns
    -------
    DataFrame
        A row for each design column that varies. ``sample_mean`` and ``population_mean``; the
        same pairs for ``sd``, ``min`` and ``max``, which a population of means lacks;
        ``expected_mean``, the population's area means weighted by the areas' numbers of records;
        ``difference``, the sample's mean less that one, in the sample's standard deviations; and
        the ``tvalue`` and ``pvalue`` of a test that survey and census agree.

    Notes
    -----
    Under random sampling within areas, ``difference`` is near zero however the sample is
    allocated to them. Records count by any survey weights, scaled to a mean of one in each area.
    A census' units count once, whatever their persons. Standard deviations divide by the number
    of units. Without the areas' sizes, ``population_mean`` gives each area the same weight.

    The test follows the design. It takes each record less its area's mean in the population, and
    the mean of those under the survey weights. Its variance is that between the clusters, or else
    the units, whose number less one gives its degrees of freedom.
    """
    rows = rows_of(results)
    if not isinstance(rows, UnitRows):
        raise ValueError("Only the unit-level models have a population to compare with.")
    rows = rows.of_design()
    sample_sizes = np.bincount(rows.area)
    is_census = getattr(population, "is_census", False)
    with job():
        census = read_population(
            population, rows, means=not is_census, extra=ExtraColumns(keep_absent=True)
        )
        counts = np.ones(len(census.area)) if census.counts is None else census.counts
        [mean] = census.unit_exog.sums(np.zeros_like(census.area), counts / counts.sum(), 1)
        sd, low, high = np.full((3, len(mean)), np.nan)
        if census.blocks is not None:
            squares, lows, highs = zip(*census.blocks.each(partial(_spread, mean)), strict=True)
            sd = np.sqrt(np.sum(squares, axis=0) / counts.sum())
            low = np.min(lows, axis=0)
            high = np.max(highs, axis=0)

    sample = rows.exog
    by_record = rows.comparable_weights()
    sample_mean = np.average(sample, axis=0, weights=by_record)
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
    gaps = Covariates(rows, census).by_column()
    table = table.assign(
        difference=(table["sample_mean"] - table["expected_mean"]) / table["sample_sd"],
        tvalue=[gap.tvalue for gap in gaps],
        pvalue=[gap.pvalue for gap in gaps],
    )
    return table[table["sample_min"] < table["sample_max"]]


@strict
def check_totals(source: Any) -> pd.DataFrame:
    """Compare a model's figures for the sampled units or areas with the sample's own.

    Every summary and report makes this check. It catches a total that clipping has pulled down,
    sampling variances that follow their estimates, and a poverty rate far from the sample's.

    Parameters
    ----------
    source : results or Prediction
        Results are checked on their mean, and under a unit-level transform also on the share
        below the sample's lowest fifth. A prediction is checked on its own indicator. At unit
        level it also has "the overall figure": what is published, for all the sampled areas of
        the population together, against the survey's own estimate.

    Returns
    -------
    DataFrame
        A row a figure: the ``model``'s value, the ``sample``'s with its standard error ``se``,
        their ``gap_in_se``, whether it ``adds_up``, and the ``remedy`` if it does not. There is
        no row for synthetic or benchmarked estimates.

    Notes
    -----
    A gap counts if it exceeds the sample's standard error, and is also larger than chance makes
    it in one of a hundred samples from the model. A unit-level model's survey weights count
    on both sides.
    """
    if isinstance(source, Prediction):
        found = source.balances
    else:
        with single_thread():
            found = usual_balances(fit_of(as_results(source)))
    rows = [
        (b.model, b.sample, b.se, b.gap_in_se, b.adds_up, "" if b.adds_up else b.remedy)
        for b in found
    ]
    return pd.DataFrame(rows, pd.Index([b.what for b in found], name="figure"), _COLUMNS)
