"""The correlations between the sampling errors of a repeated survey's periods."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import strict
from statsmodels_sae.exceptions import DataWarning, warn
from statsmodels_sae.inputs.columns import as_frame
from statsmodels_sae.inputs.periods import infer_grid
from statsmodels_sae.predictors.indicators.direct import Ratio, without_trace
from statsmodels_sae.survey.design import code_clusters, cross
from statsmodels_sae.survey.records import Records, read_records
from statsmodels_sae.survey.replication import ReplicateSampling, read_replicates, read_scales


class _Places(NamedTuple):
    """Each domain's area, and the position of its period in time."""

    area: Array
    period: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.area.max() + 1, self.period.max() + 1

    def table(self, by_domain: Array) -> Array:
        """Lay values out by area and period, with zero where there is none."""
        table = np.zeros((*by_domain.shape[:-1], *self.shape))
        table[..., self.area, self.period] = np.nan_to_num(by_domain)
        return table


def _summed(values: Array, row: Array, column: Array, n_columns: int) -> Array:
    return sparse.coo_array((values, (row, column)), (row.max() + 1, n_columns)).toarray()


def _products(first: Array, second: Array, area: Array, n_areas: int) -> Array:
    """Add up by area the outer products of two tables' rows."""
    by_area = sparse.csr_array(
        (np.ones(len(area)), (area, np.arange(len(area)))), (n_areas, len(area))
    )
    return np.stack([by_area @ (column[:, None] * second) for column in first.T], axis=1)


def _linearised(records: Records, places: _Places, mean: Ratio) -> Array:
    """Return each area's covariance matrix, from the clusters that two periods share.

    It is ``sum_c (t_cs - mean_s)(t_ct - mean_t)``, with the totals ``t`` centred in their stratum
    and period. That is multiplied out, so that only the clusters with the area's records are seen.
    """
    n_areas, n_periods = places.shape
    area = places.area[records.domain]
    period = places.period[records.domain]
    cluster, stratum, _ = code_clusters(records.design, np.zeros_like(period), records.rows)
    present = np.sign(_summed(np.ones(len(cluster)), cluster, period, n_periods))
    if (present.sum(axis=1) == 1).all():
        warn(
            "No cluster is in two periods, so the samples count as independent. If they are not, "
            "give each cluster or respondent the same label in all periods.",
            DataWarning,
        )
    shared = _products(present, present, stratum, stratum.max() + 1)
    m = shared.diagonal(0, 1, 2)
    factor = np.sqrt(m / np.maximum(m - 1, 1)) * (m > 1)

    pairs = cross(area, cluster)
    scores = np.nan_to_num(records.weights * mean.scores())
    totals = _summed(scores, pairs.codes, period, n_periods) * factor[stratum[pairs.second]]
    groups = cross(pairs.first, stratum[pairs.second])
    means = np.zeros((len(groups.first), n_periods))
    np.add.at(means, groups.codes, totals / np.maximum(m, 1)[stratum[pairs.second]])

    cov = _products(totals, totals, pairs.first, n_areas)
    with_means = _products(
        totals, present[pairs.second] * means[groups.codes], pairs.first, n_areas
    )
    of_means = shared[groups.second] * means[:, :, None] * means[:, None, :]
    np.add.at(cov, groups.first, of_means)
    return cov - with_means - with_means.swapaxes(1, 2)


def _replicated(sampling: ReplicateSampling, places: _Places, mean: Ratio) -> Array:
    """Return each area's covariance matrix, ``sum_r scale_r d_rs d_rt``."""
    deviations = places.table(np.array(list(sampling.scaled_deviations(mean))))
    return np.einsum("ras,rat->ast", deviations, deviations)


def _pooled(cov: Array, varies: Array, sizes: Array) -> Array:
    """Return the correlations of all areas together. `varies` marks the periods that count.

    Each area's matrix is scaled to a trace of its sample size. A pair of periods has the areas that
    have both.
    """
    cov = cov * varies[:, :, None] * varies[:, None, :]
    var = cov.diagonal(0, 1, 2)
    if not var.any(axis=0).all():
        raise ValueError("In some period no area's responses vary, so it has no correlations.")
    traces = var.sum(axis=1)
    weights = np.divide(sizes, traces, out=np.zeros(len(sizes)), where=traces > 0)
    paired_var = (weights[:, None] * var).T @ varies
    scale = np.sqrt(paired_var * paired_var.T)
    pooled = np.tensordot(weights, cov, 1)
    return np.divide(pooled, scale, out=np.zeros_like(scale), where=scale > 0)


def _by_lag(matrix: Array, periods: Array) -> pd.Series:
    earlier, later = np.triu_indices(len(periods), 1)
    lags = pd.Index(periods[later] - periods[earlier], name="lag")
    return pd.Series(matrix[earlier, later], lags, name="sampling_corr").groupby("lag").mean()


@strict
def sampling_correlations(
    data: Any,
    y: Any,
    *,
    area: Any,
    time: Any,
    weights: Any = None,
    strata: Any = None,
    cluster: Any = None,
    replicate_weights: Any = None,
    replicate_scale: Any = None,
    subset: Any = None,
    by_lag: bool = False,
) -> pd.DataFrame | pd.Series:
    """Estimate how the sampling errors of an area's means are correlated between periods.

    Either result is what a temporal model takes as ``sampling_corr=``.

    Parameters
    ----------
    data : DataFrame
        The survey records of all periods.
    y, area, time, weights, strata, subset
        As in `direct_estimates`. For a rate, `y` is zero or one.
    cluster : str or array_like, optional
        The first-stage clusters; or, if there are none, the respondents. Each must have the same
        label, and the same stratum, in all the periods that it is in.
    replicate_weights, replicate_scale
        In place of `cluster`, as in `direct_estimates`. A replicate must reweight a cluster alike
        in all periods, as those of a rotating panel are made to.
    by_lag : bool
        Whether to average over the pairs of periods that are equally far apart. That is steadier,
        if the sample rotates in the same way throughout.

    Returns
    -------
    DataFrame or Series
        The correlations by period and period, or by lag.

    Notes
    -----
    One area's own correlations are too noisy to use, so all areas are pooled, each in proportion to
    its sample size. The covariance of two periods is the linearisation variance of
    `direct_estimates`, with the products of the two periods' cluster totals in place of squares.
    """
    if (cluster is None) == (replicate_weights is None):
        raise ValueError(
            "Give either `cluster=`, which names the clusters or the respondents that the periods "
            "share, or `replicate_weights=`."
        )
    if time is None:
        raise ValueError("Correlations between periods need `time=`.")
    if replicate_weights is None and replicate_scale is not None:
        raise ValueError("replicate_scale goes with `replicate_weights=`.")
    if replicate_weights is not None and weights is None:
        raise ValueError("replicate_weights needs the full sample's `weights=` too.")
    frame = as_frame(data)
    design = {"weights": weights, "strata": strata, "cluster": cluster}
    keywords = {"y": y, "area": area, "time": time, **design}
    records = read_records(frame, keywords, sizes_by_label=None, least_weight=0, subset=subset)

    column = records.labels.iloc[:, -1]
    if column.nunique() < 2:
        raise ValueError(f"{column.name!r} has one period, and a correlation needs two.")
    times, labels = infer_grid(column, records.names).locate(column, records.names)
    periods, first, period = np.unique(times, return_index=True, return_inverse=True)
    places = _Places(pd.factorize(records.names.droplevel(-1))[0], period)

    with np.errstate(divide="ignore", invalid="ignore"):
        mean = Ratio(records, records.y)
        if replicate_weights is None:
            cov = _linearised(records, places, mean)
        else:
            columns = read_replicates(frame, replicate_weights)
            scales = read_scales(replicate_scale, len(columns))
            cov = _replicated(ReplicateSampling(records, columns, scales), places, mean)
        var = without_trace(cov[places.area, period, period], mean.magnitude())
    matrix = _pooled(cov, places.table(var) > 0, np.bincount(places.area, records.n))
    return (
        _by_lag(matrix, periods) if by_lag else pd.DataFrame(matrix, labels[first], labels[first])
    )
