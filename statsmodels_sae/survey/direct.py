"""Direct estimates by area from survey records."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_number, strict
from statsmodels_sae._util.wording import listing
from statsmodels_sae.covariance.base import CHI2_MEDIAN
from statsmodels_sae.exceptions import DataWarning, warn
from statsmodels_sae.inputs.columns import as_frame, per_row
from statsmodels_sae.inputs.sampling_variances import without_residue
from statsmodels_sae.predictors.indicators.definitions import ENTROPIES, Indicator
from statsmodels_sae.predictors.indicators.direct import (
    DirectEstimates,
    Entropy,
    Gini,
    Ratio,
    Sampling,
    SamplingWithinDomains,
    Total,
    finished,
    scale_free,
    weighted_quantile,
    without_trace,
)
from statsmodels_sae.survey.design_effects import ComparedSampling, smoothed_sizes
from statsmodels_sae.survey.domains import EFFECT_COLUMNS, join_estimates, support_names
from statsmodels_sae.survey.method import Method
from statsmodels_sae.survey.records import (
    Records,
    note_sum_of_weights,
    read_records,
    with_relative_line,
)
from statsmodels_sae.survey.regression import Auxiliary
from statsmodels_sae.survey.replication import ReplicateSampling, read_replicates, read_scales
from statsmodels_sae.survey.sampling import ClusterSampling, PoissonSampling
from statsmodels_sae.survey.shares import by_level, level_codes

#: How far up the stack the user's code is: past the function itself and `strict`'s wrapper.
_CALLER = 2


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
    denominator: Any = None,
    q: float | None = None,
    poverty_line: Any = None,
    replicate_weights: Any = None,
    replicate_scale: Any = None,
    subset: Any = None,
    regression: str | None = None,
    population: Any = None,
) -> pd.DataFrame:
    r"""Estimate a statistic of each area from its own sample, with the sampling variance.

    Parameters
    ----------
    data : DataFrame
        The survey records.
    y : str or array_like
        A record without a response is left out, with a warning, but still counts in the design.
    area : str, list of str or array_like
        With several columns, each combination that occurs is an area. A list that is as long as
        the data is read as the records' labels.
    time : str or array_like, optional
        Gives estimates by area and period. Each period is taken as a survey of its own.
    weights : str or array_like, optional
        The survey weights.
    strata, cluster : str or array_like, optional
        The strata and the first-stage clusters, whose labels are nested in the strata.
    fpc : float, str or array_like, optional
        Each stratum's number of clusters in the population, or its sampling fraction. Without
        it, the first stage counts as drawn with replacement. Without `weights`, those are one
        over the sampling fractions.
    size : str, dict or Series, optional
        The areas' numbers of units: a column, by name or with the data's index, or values by
        area.
    estimator : {"simple", "hajek", "ht", "median", "greg"}, optional
        The unweighted mean under random sampling within areas; the weighted mean; the
        Horvitz-Thompson estimator; the sample median, with the squared MAD over n for its
        variance; or the regression estimator. The default is "greg" with `regression`, "hajek" if
        any part of a design is given, and else "simple".
    statistic : str
        "mean", "total", "ratio", "quantile", "gini", "theil", "mean_log_deviation",
        "poverty_rate", "poverty_gap", "poverty_severity" or "number_of_poor"; or "share", which
        gives each level of a categorical response a row, with its share of the area.
        A Horvitz-Thompson mean needs `size`, and so does a simple or median total. A Hajek
        total without it is the Horvitz-Thompson total. The poverty measures are means, of
        ``y < line``, of ``max(1 - y / line, 0)`` and of its square; the number of poor is a total.
        Theil's index and the mean log deviation are those of the positive responses.
    variance : {"linearization", "poisson"}
        Taylor linearisation over the design, or the formula for independent selections, which
        needs only weights of 1 or more. `replicate_weights` take the place of both.
    lonely : {"raise", "certainty", "adjust", "average"}
        What a stratum with one cluster gets: an error, no variance, its cluster's squared deviation
        from the mean over all the area's strata, or the average variance of the other strata.
    covariates : DataFrame, optional
        One row for each area, with the same area column. The result is then this frame with the
        estimates added, unsampled areas included.
    denominator : str or array_like, optional
        For a "ratio", the variable whose total divides that of `y`.
    q : float, optional
        The level of a "quantile".
    poverty_line : float, str, array_like or callable, optional
        For a poverty measure: one line, each record's, or a function of a period's responses as
        in a model's `predict`. It counts as known.
    replicate_weights : list of str, DataFrame or ndarray, optional
        A column for each replicate, on the scale of `weights`. With them, `strata` and `cluster`
        serve only to count clusters. Without `cluster`, the records that every replicate
        reweights alike count as one.
    replicate_scale : float or array_like, optional
        The factor on the replicates' squared deviations from the estimate: one for all, or one
        for each. It is needed with `replicate_weights`.
    subset : str or array_like of bool, optional
        The records to estimate for, such as the women. The others stay in the design, as they
        would not if you dropped them. `size` and `population` must be those of the subset.
    regression : str, optional
        For "greg", the right side of a formula, such as ``"~ height + volume"``.
    population : Population, optional
        For "greg", the areas' means of those covariates, or a census. It also gives their sizes.

    Returns
    -------
    DataFrame
        The area (and time) columns, and ``n``, ``estimate``, ``var``, ``se`` and ``cv``. Then
        ``n_clusters``; ``df``, the variance's degrees of freedom; and ``var_factor``, which
        would undo its bias from few clusters. If your own columns have one of these three names,
        all three get ``design_`` before them. So do the last three: the design effect ``deff``,
        the effective sample size ``n_effective``, and ``n_smoothed``, which is the size to give a
        binomial model. But for a Horvitz-Thompson estimate, the variance from a single unit or
        cluster is missing.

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

    A ratio :math:`\hat{R} = \hat{Y} / \hat{X}` has :math:`z_j = (y_j - \hat{R} x_j) / \hat{X}`.
    The Gini coefficient and its scores are

    .. math::

        G = \frac{\sum_j w_j d_j}{2 \hat{N} \hat{Y}}, \qquad
        z_j = \frac{d_j - G (\hat{Y} + \hat{N} y_j)}{\hat{N} \hat{Y}}, \qquad
        d_j = \sum_k w_k |y_j - y_k|.

    Replicates with the scales :math:`c_r` give the variance
    :math:`\sum_r c_r (\hat\theta_r - \hat\theta)^2`.

    A quantile is the least response with a share `q` of the weight at or below it. Its standard
    error is Woodruff's, with replicates too: the 95% interval of the share at or below the
    estimate is mapped to responses, and its length is divided by twice the t quantile on ``df``.
    It is missing if the share's interval passes 0 or 1.

    ``df`` is the area's clusters less its strata, or the rank of its replicate weights less one.

    The regression estimator is :math:`\bar{X}' \hat\beta + \bar{e}_w`, where :math:`\bar{X}` has
    the area's means in the population. One weighted regression of all areas gives
    :math:`\hat\beta` and the residuals :math:`e_j`. The variance is that of their weighted mean,
    with the coefficients taken as known.

    ``deff`` is the variance over that of a simple random sample of the same size with replacement,
    and ``n_effective`` is ``n / deff``. ``n_smoothed`` has Kish's design effect of the area's
    weights and clusters in place of ``deff``, and stands in where that has no value.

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
    if regression is not None:
        default_estimator = "greg"
    method = Method(
        estimator or default_estimator, statistic, variance, lonely, is_simple=not design_given
    )
    method.check_regression(regression, population)
    method.check(design_given)
    method.check_definition({"denominator": denominator, "q": q, "poverty_line": poverty_line})
    if replicate_weights is not None:
        method.check_replication(design_given)
    elif replicate_scale is not None:
        raise ValueError("replicate_scale goes with `replicate_weights=`.")
    if q is not None:
        method = replace(method, q=check_number("q", q, 0, 1))
    if isinstance(poverty_line, int | float | np.number):
        poverty_line = np.full(len(frame), check_number("poverty_line", poverty_line, 0, np.inf))
    if isinstance(fpc, int | float | np.number):
        design["fpc"] = np.full(len(frame), check_number("fpc", fpc, 0, np.inf))

    by_label = _is_by_label(size, frame)
    line_column = None if callable(poverty_line) else poverty_line
    variables = {"y": y, "denominator": denominator, "poverty_line": line_column}
    levels = None
    if statistic == "share":
        variables["y"], levels = level_codes(per_row(frame, y, "y").set_axis(frame.index))
    records = read_records(
        frame,
        {**variables, "area": area, "time": time, "size": None if by_label else size, **design},
        sizes_by_label=size if by_label else None,
        # The Poisson formula reads a weight as one over a probability.
        least_weight=1 if variance == "poisson" else 0,
        subset=subset,
    )
    if callable(poverty_line):
        records = with_relative_line(records, poverty_line)
    auxiliary = None
    if regression is not None:
        env = patsy.EvalEnvironment.capture(_CALLER)
        auxiliary = Auxiliary.read(regression, population, frame, records, env)
        records = replace(records, sizes=auxiliary.sizes if size is None else records.sizes)

    keys = list(records.labels.columns)
    areas = None if covariates is None else as_frame(covariates, "covariates")
    taken = keys if areas is None else [*keys, *areas.columns]
    with np.errstate(divide="ignore", invalid="ignore"):
        if replicate_weights is None:
            sampling = _sampling(records, method)
        else:
            columns = read_replicates(frame, replicate_weights)
            scales = read_scales(replicate_scale, len(columns))
            sampling = ReplicateSampling(records, columns, scales)

        def table_of(own: Records) -> pd.DataFrame:
            compared = ComparedSampling(sampling, own)
            has_weights = weights is not None or fpc is not None
            estimates = _estimate(own, method, compared, has_weights, auxiliary)
            table = _tabulate(estimates, own, compared, taken)
            return table if areas is None else join_estimates(table, areas, keys, time is not None)

        return table_of(records) if levels is None else by_level(records, levels, table_of)


def _is_by_label(size: Any, frame: pd.DataFrame) -> bool:
    """Whether `size` has a value for each area, and not for each record."""
    if isinstance(size, pd.Series):
        return not size.index.equals(frame.index)
    return isinstance(size, Mapping)


def _sampling(records: Records, method: Method) -> Sampling:
    is_simple_greg = method.estimator == "greg" and method.is_simple
    if method.estimator in ("simple", "median") or is_simple_greg:
        return SamplingWithinDomains(records)
    if method.variance == "poisson":
        return PoissonSampling(records)
    return ClusterSampling(records, method.lonely)


def _estimate(
    records: Records,
    method: Method,
    sampling: Sampling,
    has_weights: bool,
    auxiliary: Auxiliary | None,
) -> DirectEstimates:
    if records.denominator is not None:
        ratio = scale_free(Ratio(records, records.y, records.denominator), records, sampling)
        _report_undefined(ratio, records, "The denominator adds up to zero")
        return ratio
    if method.statistic == "gini":
        gini = scale_free(Gini(records), records, sampling)
        _report_undefined(gini, records, "A Gini needs a positive total, and there is none")
        return gini
    if method.statistic in ENTROPIES:
        _report_left_out(records)
        return scale_free(Entropy(records, method.statistic), records, sampling)
    if method.statistic == "quantile":
        return weighted_quantile(method.q, records, sampling)
    if records.poverty_line is not None:
        # Measured in its own line, every record has the line 1.
        parts = Indicator(method.statistic, line=1.0).of_units(records.y / records.poverty_line)
        records = replace(records, y=np.where(records.used, parts, 0.0))
    if auxiliary is None:
        return _mean_or_total(records, method, sampling, has_weights)
    mean = auxiliary.estimate(records, sampling)
    return mean.times(_needed_sizes(records, method)) if method.is_total else mean


def _report_undefined(estimates: DirectEstimates, records: Records, cause: str) -> None:
    undefined = np.isnan(estimates.value) & (records.n > 0)
    if undefined.any():
        areas = listing(records.names[undefined])
        warn(f"{cause} for {areas}, so those estimates are missing.", DataWarning)


def _report_left_out(records: Records) -> None:
    if count := np.count_nonzero(records.used & (records.y <= 0)):
        warn(
            f"This measure takes logarithms, so it leaves out the {count:,} responses that are not "
            "positive. The Gini coefficient counts them.",
            DataWarning,
        )


def _mean_or_total(
    records: Records, method: Method, sampling: Sampling, has_weights: bool
) -> DirectEstimates:
    """Estimate the statistic, by way of the other one where the estimator is made for that."""
    wants_total = method.is_total
    # A Hajek mean times the sum of the weights is the Horvitz-Thompson total.
    hajek_is_ht = method.estimator == "hajek" and wants_total and records.sizes is None
    if method.estimator == "ht" or hajek_is_ht:
        if not has_weights:
            raise ValueError("A Horvitz-Thompson estimate needs `weights=`.")
        note_sum_of_weights(records)
        total = _horvitz_thompson_total(records, sampling)
        return total if wants_total else total.times(1 / _needed_sizes(records, method))
    if method.estimator == "median":
        mean = _sample_median(records, sampling)
    else:
        mean = scale_free(Ratio(records, records.y), records, sampling)
    return mean.times(_needed_sizes(records, method)) if wants_total else mean


def _needed_sizes(records: Records, method: Method) -> Array:
    if records.sizes is None:
        raise ValueError(
            f"The {method.estimator!r} estimator of a {method.statistic} needs the areas' `size=`."
        )
    return records.sizes


def _tabulate(
    estimates: DirectEstimates,
    records: Records,
    sampling: ComparedSampling,
    taken: Collection[Hashable],
) -> pd.DataFrame:
    """Return the table; `taken` has the names of the user's columns that it will stand beside."""
    estimate = np.where(records.n > 0, estimates.value, np.nan)
    var = without_residue(np.where(np.isnan(estimate), np.nan, estimates.var), estimate)
    se = np.sqrt(var)
    table = records.labels.assign(
        n=records.n.astype(np.int64), estimate=estimate, var=var, se=se, cv=se / np.abs(estimate)
    )
    support = sampling.support
    clusters_name, df_name, factor_name = support_names(taken)
    table[clusters_name] = support.n_clusters.astype(np.int64)
    table[df_name] = np.maximum(support.df, 0).astype(np.int64)
    table[factor_name] = estimates.var_factor
    deff = sampling.deff.copy()
    deff[(var == 0) & np.isfinite(deff)] = 0.0
    deff[np.isnan(var)] = np.nan
    deff_name, effective_name, smoothed_name = support_names(taken, EFFECT_COLUMNS)
    table[deff_name] = deff
    smoothed = smoothed_sizes(deff, estimates.var_factor, records, support)
    table[effective_name] = np.where(deff > 0, records.n / deff, smoothed)
    table[smoothed_name] = smoothed
    return table


def _horvitz_thompson_total(records: Records, sampling: Sampling) -> DirectEstimates:
    """Return the weighted total."""
    total = Total(records)
    var = without_trace(sampling.variance(total), total.magnitude())
    return DirectEstimates(total.value(records.weights), var, np.ones(len(var)))


def _sample_median(records: Records, sampling: Sampling) -> DirectEstimates:
    """Return the sample median, with variance ``MAD^2 / n`` (Warnholz 6.3.3)."""

    def median_by_domain(values: Array) -> Array:
        return pd.Series(values).groupby(records.domain).median().to_numpy()

    y = np.where(records.used, records.y, np.nan)
    median = median_by_domain(y)
    median_deviation = median_by_domain(np.abs(y - median[records.domain]))
    squared_mad = median_deviation**2 / CHI2_MEDIAN  # the variance, if the data are normal
    var = without_trace(squared_mad / records.n, Ratio(records, records.y).magnitude())
    return finished(median, var, records, sampling)
