"""Turn a checked population into the targets of a binary model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.fits.binary import BinaryData, Grid
from statsmodels_sae.fits.samples import known_shares
from statsmodels_sae.inputs.census import Census, check_sizes
from statsmodels_sae.inputs.columns import check_rows
from statsmodels_sae.inputs.labels import locate_labels, plain_index
from statsmodels_sae.predictors.rates import RateTargets, Trials


def _census_trials(census: Census, n_areas: int, n_periods: int) -> Trials:
    n_targets = n_areas * n_periods
    first_target = census.area * n_periods
    counts = np.asarray(census.counts)
    persons = np.ones(1) if census.persons is None else census.persons
    if census.period is not None:
        return Trials(first_target + census.period, census.exog, counts, n_targets, persons)
    if n_periods == 1:
        return Trials(first_target, census.exog, counts, n_targets, persons)

    # One census stands for every period.
    target = (first_target + np.arange(n_periods)[:, None]).ravel()
    exog = np.tile(census.exog, (n_periods, 1))
    if census.persons is not None:
        persons = np.tile(persons, n_periods)
    return Trials(target, exog, np.tile(counts, n_periods), n_targets, persons)


def _sample_trials(census: Census, data: BinaryData, n_areas: int, persons: Array) -> Trials:
    n_targets = n_areas * data.n_periods
    if len(census.sampled) == 0:
        return Trials(np.zeros(0, dtype=np.intp), data.exog[:0], np.zeros(0), n_targets, np.ones(1))
    target = census.sampled[data.area] * data.n_periods + data.period
    return Trials(target, data.exog, np.full(len(target), data.trials), n_targets, persons)


def _known_share(sample: Trials, data: BinaryData, linked: bool) -> Array:
    if not linked or data.survey_weights is None:
        return np.full(1, float(linked))
    return known_shares(data.survey_weights, sample.target)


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
    census: Census,
    data: BinaryData,
    periods: pd.Index | None,
    *,
    totals: bool,
    change: Any,
    linked: bool,
    persons: Array | None,
) -> tuple[RateTargets, pd.Index]:
    """Return the rates or totals of a population, or their change, with their labels.

    The grid also has the sampled areas that the population lacks, after its own.
    """
    n_areas = max(len(census.areas), census.sampled.max(initial=0) + 1)
    population = _census_trials(census, n_areas, data.n_periods)
    sample = _sample_trials(census, data, n_areas, np.ones(1) if persons is None else persons)
    share = _known_share(sample, data, linked)
    grid = Grid(n_areas, data.n_periods, sample.target)
    known = replace(sample, counts=share * sample.counts)
    targets = RateTargets(grid, population, known, share, totals, None)

    labels = census.areas
    if periods is not None:
        labels = pd.MultiIndex.from_product([census.areas, periods])
    present = np.flatnonzero(targets.present)  # a census may cover only some of the periods
    if linked:
        size = np.bincount(population.target, population.counts, grid.size)
        sample_size = np.bincount(sample.target, sample.counts, grid.size)
        check_sizes(size[present], sample_size[present], labels[present])
    if change is None:
        return targets, labels[present]

    pair = _read_change(change, periods)
    first, second = targets.present.reshape(n_areas, -1)[: len(census.areas)].T[list(pair)]
    has_both = first & second
    check_rows(~has_both, census.areas, "The population lacks one of the two periods", "Add it.")
    return replace(targets, change=pair), census.areas
