"""Turn a checked population into the targets of a binary model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae.fits.binary import BinaryData, Grid
from statsmodels_sae.inputs.census import Census, check_sizes
from statsmodels_sae.inputs.columns import check_rows
from statsmodels_sae.inputs.labels import locate_labels, plain_index
from statsmodels_sae.predictors.rates import RateTargets, Trials


def _census_trials(census: Census, n_periods: int) -> Trials:
    n_targets = len(census.areas) * n_periods
    first_target = census.area * n_periods
    counts = np.asarray(census.counts)
    if census.period is not None:
        return Trials(first_target + census.period, census.exog, counts, n_targets)
    if n_periods == 1:
        return Trials(first_target, census.exog, counts, n_targets)
    # One census stands for every period.
    target = (first_target + np.arange(n_periods)[:, None]).ravel()
    exog = np.tile(census.exog, (n_periods, 1))
    return Trials(target, exog, np.tile(counts, n_periods), n_targets)


def _sample_trials(census: Census, data: BinaryData) -> Trials:
    n_targets = len(census.areas) * data.n_periods
    if len(census.sampled) == 0:
        return Trials(np.zeros(0, dtype=np.intp), data.exog[:0], np.zeros(0), n_targets)
    target = census.sampled[data.area] * data.n_periods + data.period
    return Trials(target, data.exog, np.full(len(target), data.trials), n_targets)


def _read_change(change: Any, periods: pd.Index | None) -> tuple[int, int]:
    if periods is None or np.shape(change) != (2,):
        raise ValueError("change takes two periods, of a model with `time=`.")
    remedy = "change takes two of the sample's periods."
    first, second = (
        locate_labels(plain_index([period]), periods, "the sample", remedy, "Periods").item()
        for period in change
    )
    return first, second


def rate_targets(
    census: Census, data: BinaryData, periods: pd.Index | None, totals: bool, change: Any
) -> tuple[RateTargets, pd.Index]:
    """Return the rates or totals of a population, or their change, with their labels."""
    sample = _sample_trials(census, data)
    grid = Grid(len(census.areas), data.n_periods, sample.target)
    targets = RateTargets(grid, _census_trials(census, data.n_periods), sample, totals, None)
    labels = (
        census.areas if periods is None else pd.MultiIndex.from_product([census.areas, periods])
    )
    present = targets.present  # a census may cover only some of the periods
    check_sizes(targets.population_size[present], sample.total()[present], labels[present])
    if change is None:
        return targets, labels[present]

    pair = _read_change(change, periods)
    first, second = present.reshape(grid.n_areas, grid.n_periods).T[list(pair)]
    has_both = first & second
    check_rows(~has_both, census.areas, "The population lacks one of the two periods", "Add it.")
    return replace(targets, change=pair), census.areas
