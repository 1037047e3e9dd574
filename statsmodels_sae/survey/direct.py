"""Direct estimates by area from survey records."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.checks import check_choice, strict
from statsmodels_sae.inputs.columns import as_frame
from statsmodels_sae.inputs.variances import without_residue
from statsmodels_sae.survey.design import SampleDesign
from statsmodels_sae.survey.estimators import (
    Estimates,
    hajek_mean,
    horvitz_thompson_total,
    sample_median,
    simple_mean,
)
from statsmodels_sae.survey.joining import join_estimates
from statsmodels_sae.survey.records import Records, read_records


@strict
def direct_estimates(
    data: Any,
    y: Any,
    *,
    area: Any,
    time: Any = None,
    weights: Any = None,
    strata: Any = None,
    cluster: Any = None,
    fpc: Any = None,
    size: Any = None,
    estimator: str | None = None,
    statistic: str = "mean",
    variance: str = "linearization",
    lonely: str = "raise",
    covariates: Any = None,
) -> pd.DataFrame:
    r"""Estimate each area's mean or total from its own sample, with the sampling variance.

    Parameters
    ----------
    data : DataFrame
        The survey records.
    y, area : str or array_like
        A record without a response is left out, with a warning, but still counts in the design.
    time : str or array_like, optional
        Gives estimates by area and period. Each period is taken as a survey of its own.
    weights : str or array_like, optional
        The survey weights.
    strata, cluster : str or array_like, optional
        The strata and the first-stage clusters, whose labels are nested in the strata.
    fpc : str or array_like, optional
        Each stratum's number of clusters in the population, or its sampling fraction. Without
        it, the first stage counts as drawn with replacement.
    size : str, dict or Series, optional
        The areas' numbers of units: a column, by name or with the data's index, or values by
        area.
    estimator : {"simple", "hajek", "ht", "median"}, optional
        The unweighted mean under random sampling within areas; the weighted mean; the
        Horvitz-Thompson estimator; or the sample median, with the squared MAD over n for its
        variance. The default is "hajek" if any part of a design is given, else "simple".
    statistic : {"mean", "total"}
        A Horvitz-Thompson mean needs `size`, and so does a simple or median total. A Hajek
        total without it is the Horvitz-Thompson total.
    variance : {"linearization", "poisson"}
        Taylor linearisation over the design, or the formula for independent selections, which
        needs only weights of 1 or more.
    lonely : {"raise", "certainty", "adjust"}
        What a stratum with one cluster gets: an error, no variance, or its cluster's square.
    covariates : DataFrame, optional
        A row an area, with the same area column. The result is then this frame with the
        estimates added, unsampled areas included.

    Returns
    -------
    DataFrame
        The area (and time) columns, and ``n``, ``estimate``, ``var``, ``se`` and ``cv``. The
        variance of a mean from a single unit or cluster is missing.

    Notes
    -----
    Take an area with :math:`N` units, of which :math:`n` are sampled, with responses
    :math:`y_j` and weights :math:`w_j`. The "simple" mean has the variance
    :math:`(1 - n / N) s^2 / n`, without the first factor if `size` is not given. The "median"
    has :math:`\mathrm{MAD}^2 / n`, with the MAD scaled to the normal standard deviation.

    The Horvitz-Thompson total and the Hajek mean are

    .. math::

        \hat{Y} = \sum_j w_j y_j, \qquad \bar{y}_w = \hat{Y} / \hat{N},
        \qquad \hat{N} = \sum_j w_j.

    Each has the variance of a total :math:`\sum_j w_j z_j`, with :math:`z_j = y_j` for the first
    and :math:`z_j = (y_j - \bar{y}_w) / \hat{N}` for the second, and :math:`z_j = 0` outside the
    area. For "poisson" that variance is :math:`\sum_j w_j (w_j - 1) z_j^2`. For "linearization"
    it is

    .. math::

        \sum_h (1 - f_h) \frac{m_h}{m_h - 1} \sum_{c=1}^{m_h} (t_{hc} - \bar{t}_h)^2,

    where stratum :math:`h` has :math:`m_h` sampled clusters and the sampling fraction
    :math:`f_h`, and :math:`t_{hc}` is the total of :math:`w_j z_j` in its cluster :math:`c`. A
    mean becomes a total, or a total a mean, by the factor :math:`N`.

    References
    ----------
    Hobza, T. (2017). *Model-based methods for small area estimation*. Habilitation thesis, Czech
    Technical University in Prague. Section 1.1.

    Horvitz, D. G. and Thompson, D. J. (1952). A generalization of sampling without replacement
    from a finite universe. *Journal of the American Statistical Association* 47, 663-685.

    Särndal, C.-E., Swensson, B. and Wretman, J. (1992). *Model Assisted Survey Sampling*. New
    York: Springer.

    Warnholz, S. (2016). *Small Area Estimation Using Robust Extensions to Area Level Models*.
    Doctoral thesis, Freie Universität Berlin. Sections 2.1 and 6.3.3.
    """
    frame = as_frame(data)
    design = {"weights": weights, "strata": strata, "cluster": cluster, "fpc": fpc}
    design_given = [keyword for keyword, value in design.items() if value is not None]
    default_estimator = "hajek" if design_given else "simple"
    method = _Method(estimator or default_estimator, statistic, variance, lonely)
    method.check(design_given)

    by_label = _is_by_label(size, frame)
    records = read_records(
        frame,
        {"y": y, "area": area, "time": time, "size": None if by_label else size, **design},
        sizes_by_label=size if by_label else None,
        # The Poisson formula reads a weight as one over a probability.
        least_weight=1 if variance == "poisson" else 0,
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        estimates = _estimate(records, method, has_weights=weights is not None)
        table = _tabulate(estimates, records)
    if covariates is None:
        return table
    return join_estimates(table, as_frame(covariates, "covariates"), list(records.labels.columns))


@dataclass(frozen=True)
class _Method:
    """The options of `direct_estimates` that choose its formulas."""

    estimator: str
    statistic: str
    variance: str
    lonely: str

    def check(self, design_given: list[str]) -> None:
        """Refuse unknown options, and those that do not suit the design's given keywords."""
        check_choice("estimator", self.estimator, ("simple", "hajek", "ht", "median"))
        check_choice("statistic", self.statistic, ("mean", "total"))
        check_choice("variance", self.variance, ("linearization", "poisson"))
        check_choice("lonely", self.lonely, ("raise", "certainty", "adjust"))
        if self.estimator in ("simple", "median") and design_given:
            raise ValueError(
                f"estimator={self.estimator!r} assumes random sampling within areas; it takes no "
                f"{design_given[0]}."
            )
        if self.variance == "poisson" and design_given != ["weights"]:
            raise ValueError("variance='poisson' takes weights, and no strata, cluster or fpc.")


def _is_by_label(size: Any, frame: pd.DataFrame) -> bool:
    """Whether `size` has a value for each area, and not for each record."""
    if isinstance(size, pd.Series):
        return not size.index.equals(frame.index)
    return isinstance(size, Mapping)


def _estimate(records: Records, method: _Method, has_weights: bool) -> Estimates:
    """Estimate the statistic, by way of the other one where the estimator is made for that."""
    wants_total = method.statistic == "total"
    # A Hajek mean times the sum of the weights is the Horvitz-Thompson total.
    hajek_is_ht = method.estimator == "hajek" and wants_total and records.sizes is None
    if method.estimator == "ht" or hajek_is_ht:
        if not has_weights:
            raise ValueError("A Horvitz-Thompson estimate needs `weights=`.")
        if wants_total:
            return _total(records, method)
        sizes = _needed_sizes(records, method)
        return _total(records, method).times(1 / sizes)
    if wants_total:
        sizes = _needed_sizes(records, method)
        return _mean(records, method).times(sizes)
    return _mean(records, method)


def _needed_sizes(records: Records, method: _Method) -> Array:
    if records.sizes is None:
        raise ValueError(
            f"The {method.estimator!r} estimator of a {method.statistic} needs the areas' `size=`."
        )
    return records.sizes


def _mean(records: Records, method: _Method) -> Estimates:
    if method.estimator == "simple":
        return simple_mean(records)
    if method.estimator == "median":
        return sample_median(records)
    return hajek_mean(records, _sample_design(records, method))


def _total(records: Records, method: _Method) -> Estimates:
    return horvitz_thompson_total(records, _sample_design(records, method))


def _sample_design(records: Records, method: _Method) -> SampleDesign | None:
    if method.variance == "poisson":
        return None
    return SampleDesign(records.design, records.period, records.rows, method.lonely)


def _tabulate(estimates: Estimates, records: Records) -> pd.DataFrame:
    sampled = records.n > 0
    estimate = np.where(sampled, estimates.value, np.nan)
    var = without_residue(np.where(sampled, estimates.var, np.nan), estimate)
    se = np.sqrt(var)
    return records.labels.assign(
        n=records.n.astype(np.int64), estimate=estimate, var=var, se=se, cv=se / np.abs(estimate)
    )
