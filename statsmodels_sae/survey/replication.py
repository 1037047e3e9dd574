"""Variances from replicate weights, which are read one column at a time."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_number
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import DataWarning, note, warn
from statsmodels_sae.inputs.columns import as_frame, as_numbers, check_rows, per_row
from statsmodels_sae.predictors.indicators.direct import Statistic, Support
from statsmodels_sae.survey.design import code_clusters, cross
from statsmodels_sae.survey.records import Records

#: Replicate weights average to about the full ones. Off by this factor, they are something else.
_WRONG_SCALE = 2.0
#: No method multiplies all the weights that it keeps by less than this.
_LEAST_FACTOR = 0.1
#: Under the right scales, the squared deviations of a record's factors add up to one. A sampling
#: fraction may lower that sum; the scale of another method moves it by a factor of four or more.
_OTHER_METHOD = 3.0
#: Records whose replicate factors have averages this close are reweighted alike.
_SAME_FACTORS = 1e-11
#: A domain that shows less than this share of its variance is one cluster with rounded weights.
_LEAST_SHOWN = 1e-3
#: A singular value below this share of the largest is rounding. R's survey has the same limit.
_RANK_TOLERANCE = 1e-5
#: A rank cannot exceed the number of replicates, so this many rows for each are ample to find it.
_ROWS_PER_REPLICATE = 2


def read_replicates(frame: pd.DataFrame, given: Any) -> list[pd.Series]:
    """Return the columns of `replicate_weights`, which gives their names or their values."""
    if hasattr(given, "columns"):
        given = [column for _, column in as_frame(given, "replicate_weights").items()]
    elif np.ndim(given) == 2:
        given = list(np.asarray(given).T)
    elif np.ndim(given) != 1 or not all(isinstance(name, str) for name in given):
        given = []
    if len(given) < 2:
        raise ValueError(
            "replicate_weights must be a list of two or more columns' names, or a frame or matrix "
            "with a column for each replicate, such as `data.filter(like='repwt')`."
        )
    columns = [per_row(frame, column, "replicate_weights") for column in given]
    _check_distinct([column for column in columns if column.name in frame.columns])
    return columns


def _check_distinct(columns: list[pd.Series]) -> None:
    """Refuse a column of the data that is given twice, and so would count twice."""
    first: dict[Hashable, pd.Series] = {}
    for column in columns:
        if column.name in first and column.equals(first[column.name]):
            raise ValueError(f"replicate_weights has {column.name!r} twice. List each once.")
        first.setdefault(column.name, column)


def read_scales(scale: Any, n_replicates: int) -> Array:
    """Return the factor on each replicate's squared deviation."""
    if scale is None:
        raise ValueError(
            "replicate_weights needs `replicate_scale=`, which the survey's documentation gives. "
            "For R replicates it is (R - 1) / R for a jackknife, 1 / R for BRR, "
            "1 / (R (1 - rho)^2) for Fay's method, and 4 / R for successive differences."
        )
    if np.ndim(scale) == 0:
        return np.full(n_replicates, check_number("replicate_scale", scale, 0, np.inf))
    if np.shape(scale) == (n_replicates,):
        scales = as_numbers(pd.Series(list(scale), name="replicate_scale"))
        if np.isfinite(scales).all() and (scales >= 0).all() and scales.any():
            return scales
    raise ValueError(
        "replicate_scale must be one positive number, or a number of zero or more for each of "
        f"the {n_replicates} replicates."
    )


def _is_flag(replicate: Array, full: Array) -> bool:
    """Whether a replicate has one value beside zero, which is no usual multiple of the weights."""
    kept = replicate != 0
    if not kept.any() or np.ptp(replicate[kept]) > 0:
        return False
    factors = replicate[kept] / full[kept]
    return bool(np.ptp(factors) > 0 or factors[0] < _LEAST_FACTOR)


class ReplicateSampling:
    """The variance ``sum_r scale_r (estimate_r - estimate)^2``."""

    def __init__(self, records: Records, columns: list[pd.Series], scales: Array) -> None:
        self._records = records
        self._columns = columns
        self._scales = scales
        self._inverse_weights = np.where(records.used, 1 / records.weights, 0.0)
        self._check()
        self.support = self._find_support()

    def scaled_deviations(self, statistic: Statistic) -> Iterator[Array]:
        """Yield each replicate's estimates less the full sample's, times the root of its scale."""
        estimate = statistic.value(self._records.weights)
        for scale, weights in zip(self._scales, self._replicates(), strict=True):
            yield np.sqrt(scale) * (statistic.value(weights) - estimate)

    def variance(self, statistic: Statistic) -> Array:
        estimate = statistic.value(self._records.weights)
        var = np.zeros(len(estimate))
        incomplete = np.zeros(len(estimate), dtype=bool)
        for deviation in self.scaled_deviations(statistic):
            var += np.nan_to_num(deviation) ** 2
            incomplete |= np.isnan(deviation)
        incomplete &= ~np.isnan(estimate) & (self.support.n_clusters > 1)
        if incomplete.any():
            warn(
                f"Some replicates give no estimate for {listing(self._records.names[incomplete])} "
                "and are left out there, so those variances may be too small. "
                "`smooth_variances` can replace them.",
                DataWarning,
            )
        return var

    def _replicates(self) -> Iterator[Array]:
        """Yield each replicate's weights, with zero for the records that are not used."""
        for column in self._columns:
            yield np.where(self._records.used, as_numbers(column)[self._records.kept], 0.0)

    def _check(self) -> None:
        records = self._records
        for column in self._columns:
            weights = as_numbers(column)[records.kept]
            problem = f"The replicate weight {column.name!r} is missing or infinite"
            bad = records.used & ~np.isfinite(weights)
            check_rows(bad, records.rows, problem, "Give a record that it leaves out a zero.")
            problem = f"The weight is zero but the replicate weight {column.name!r} is not"
            bad = records.answered & ~records.used & (np.abs(weights) > 0)
            check_rows(bad, records.rows, problem, "Correct those rows, or drop them.")
        if records.used.any():
            self._refuse_factors()
            self._note_odd_replicates()

    def _refuse_factors(self) -> None:
        """Refuse replicates whose average is not the weights."""
        used = self._records.used
        full = self._records.weights[used]
        average = sum(self._replicates(), np.zeros(len(used)))[used] / len(self._columns)
        remedy = "If they are factors, multiply them by the weights."
        ratio = average.sum() / full.sum()
        if ratio < 1 / _WRONG_SCALE or ratio > _WRONG_SCALE:
            raise ValueError(
                f"The replicate weights average {ratio:.3g} times the weights, and must be on "
                f"their scale. {remedy}"
            )
        if _WRONG_SCALE * np.linalg.norm(average - 1) < np.linalg.norm(average - full):
            raise ValueError(
                f"Each record's replicate weights average one, and not its weight. {remedy}"
            )

    def _note_odd_replicates(self) -> None:
        """Note a column that is no replicate, or else scales that are another method's."""
        full = self._records.weights
        flags = []
        spread = 0.0
        replicates = zip(self._columns, self._scales, self._replicates(), strict=True)
        for column, scale, weights in replicates:
            if _is_flag(weights, full):
                flags.append(column.name)
            spread += scale * (weights - full) ** 2 @ self._inverse_weights / full.sum()
        if flags:
            note(
                f"{listing(flags)} in replicate_weights: one value for all records, which does not "
                "follow their weights. If that is a flag, leave it out; it inflates the variances."
            )
        elif not 1 / _OTHER_METHOD < spread < _OTHER_METHOD:
            note(
                f"With this replicate_scale, the variances are about {spread:.2g} times those of "
                "sampling with replacement. Unless a large sampling fraction explains that, the "
                "scale is another method's: check it in the survey's documentation."
            )

    def _find_support(self) -> Support:
        records = self._records
        shown = self._share_shown()
        if records.design.cluster is None:
            cluster = self._reweighted_alike()
            cluster[shown[records.domain] < _LEAST_SHOWN] = 0
        else:
            cluster = code_clusters(records.design, records.period, records.rows).codes
        if not records.used.any():
            return Support(records.n, records.n, shown)
        pairs = cross(records.domain[records.used], cluster[records.used])
        n_clusters = np.bincount(pairs.first, minlength=len(records.n))
        place = pd.Series(pairs.first).groupby(pairs.first).cumcount().to_numpy()
        return Support(n_clusters, self._ranks(place[pairs.codes], n_clusters) - 1, shown)

    def _share_shown(self) -> Array:
        """Return `Support.shown`, as the spread of the weights' shares over that of the weights.

        The divisor is one, but for any finite-population correction that the replicates hold.
        """
        records = self._records
        size = records.sum(records.weights)
        of_mean = np.zeros(len(size))
        of_total = np.zeros(len(size))
        for scale, weights in zip(self._scales, self._replicates(), strict=True):
            # The moments of the factors w_r / w, under the weights w.
            mean = records.sum(weights) / size
            mean_square = records.sum(weights**2 * self._inverse_weights) / size
            of_mean += scale * np.where(mean != 0, mean_square / mean**2 - 1, 0.0)
            of_total += scale * (mean_square - 2 * mean + 1)
        return of_mean / of_total

    def _reweighted_alike(self) -> Array:
        """Number the sets of a domain's records that have one factor in every replicate."""
        # Different factors have different averages under weights with no pattern of their own.
        mixture = np.random.default_rng(0).dirichlet(np.ones(len(self._columns)))
        average = np.zeros(len(self._inverse_weights))
        for share, weights in zip(mixture, self._replicates(), strict=True):
            average += share * weights * self._inverse_weights
        order = np.lexsort((average, self._records.domain))
        is_new = np.abs(np.diff(average[order], prepend=np.inf)) > _SAME_FACTORS
        cluster = np.empty(len(order), dtype=np.intp)
        cluster[order] = np.cumsum(is_new)
        return cluster

    def _ranks(self, place: Array, n_clusters: Array) -> Array:
        """Return the rank of each domain's matrix of weights, of clusters by replicates.

        `place` is the position of each used record's cluster among its domain's.
        """
        used = self._records.used
        domain = self._records.domain[used]
        # A domain with more clusters than rows adds several into one row.
        heights = np.minimum(n_clusters, _ROWS_PER_REPLICATE * len(self._columns))
        starts = np.cumsum(heights) - heights
        row = starts[domain] + place % heights[domain]
        stacked = np.empty((len(self._columns), heights.sum()))
        for r, weights in enumerate(self._replicates()):
            stacked[r] = np.bincount(row, weights[used])

        ranks = np.zeros(len(heights), dtype=np.intp)
        for height in np.unique(heights[heights > 0]):
            alike = heights == height
            matrices = stacked.T[starts[alike, None] + np.arange(height)]
            singular = np.linalg.svd(matrices, compute_uv=False)
            ranks[alike] = (singular > _RANK_TOLERANCE * singular[:, :1]).sum(axis=1)
        return ranks
