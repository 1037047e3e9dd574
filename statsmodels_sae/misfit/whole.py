"""The survey's own estimate for all its areas together, against which a census' is held."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.predictors.balances import Balance, WholeBalance
from statsmodels_sae.predictors.indicators.definitions import Indicator
from statsmodels_sae.predictors.indicators.records import DirectRecords

#: A figure without a formula for its error gets that of a jackknife of so many groups.
_JACKKNIFE_GROUPS = 20
#: A function that changes by this share when each value is doubled up depends on their number.
_DEPENDS_ON_SIZE = 0.25


def _grows_with_size(indicator: Indicator, y: Array) -> bool:
    """Whether it is a user's sum or count, of which a sample's own value says nothing."""
    if not callable(indicator.name):
        return False
    once, twice = (indicator.of_area(np.tile(y, times)[None])[0] for times in (1, 2))
    return abs(twice - once) > _DEPENDS_ON_SIZE * abs(once)


def _jackknife_se(indicator: Indicator, records: DirectRecords) -> float:
    """Return the standard error in the first domain, from groups of its clusters or units."""
    own = records.domain == 0
    y = records.y[own]
    weights = records.weights[own] / records.weights[own].mean()
    units = np.arange(len(y))
    if records.cluster is not None:
        _, units = np.unique(records.cluster[own], return_inverse=True)
    count = min(_JACKKNIFE_GROUPS, units.max() + 1)
    if count < 2:
        return np.nan
    kept = (units % count != group for group in range(count))
    values = [indicator.of_sample(y[rows], weights[rows]) for rows in kept]
    if np.unique(values, return_counts=True)[1].max() > count / 2:
        return np.nan  # a few units decide it, as they do a maximum, and a census has more of those
    return float(np.sqrt((count - 1) * np.var(values)))


def whole_balance(
    model: float, indicator: Indicator, by_area: DirectRecords, sizes: Array, remedy: str
) -> list[Balance]:
    """Compare the `model`'s figure for the sampled areas with the survey's.

    Each area's weights are scaled to its size, so that both figures are of one population.
    """
    if _grows_with_size(indicator, by_area.y):
        return []
    scaled = replace(by_area, n_units=None).scaled_to(sizes)
    records = scaled.grouped(np.zeros(len(sizes), dtype=np.intp))
    [direct] = records.direct([indicator], np.bincount(records.domain, records.weights)[:1])
    se = direct.se.item()
    if np.isnan(se) and not indicator.additive:
        se = _jackknife_se(indicator, records)
    return [
        WholeBalance("the overall figure", float(model), direct.estimate.item(), se, se, remedy)
    ]
