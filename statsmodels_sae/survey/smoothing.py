"""Smooth the sampling variances of direct estimates."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy import special

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice, check_number, strict
from statsmodels_sae.inputs.checks.codes import note_codes, numbers_in
from statsmodels_sae.inputs.checks.identification import check_rank
from statsmodels_sae.inputs.columns import as_frame, as_numbers, check_rows, find_column, per_row
from statsmodels_sae.inputs.sampling_variances import note_far_variances, without_residue
from statsmodels_sae.inputs.table import read_covariates
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.influence import DEFAULT_K
from statsmodels_sae.solvers.linear.quantiles import fit_quantile
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.survey.domains import SUPPORT_COLUMNS, SUPPORT_PREFIX

#: How far up the stack the user's code is: past the function itself and `strict`'s wrapper.
_CALLER = 2
#: The variance allowed to the true log variances about the regression, a spread of about 30%.
#: Without it the largest samples would take all the weight.
_LACK_OF_FIT = 0.1
#: A variance is outlying if its chi-square noise reaches that far with less than this chance,
_OUTLIER_CHANCE = 0.001
#: and it is also over this many times its fitted value, as true variances may well differ.
_OUTLIER_FACTOR = 3.0
#: The passes that leave out outliers and find the level again. The set settles in far fewer.
_TRIMMING_PASSES = 50
#: The M-quantile of this order is Huber's regression.
_CENTRAL_ORDER = 0.5
#: The design effect is the cluster size to a power between 0 and 1. Before the data, the power has
#: the mean and the variance of an even spread over that range.
_POWER_MEAN = 0.5
_POWER_VAR = 1 / 12
#: A cluster sample's variances fall as 1 / n unless a test at this level says otherwise. A free
#: slope, fitted to variances on a few degrees of freedom, is too noisy to carry to one cluster.
_SLOPE_TEST_LEVEL = 0.01


class Variances(NamedTuple):
    """The direct variances of the sampled areas. Without clusters, each unit counts as one."""

    var: Array
    n: Array
    n_clusters: Array
    df: Array
    factor: Array  #: what undoes the bias of `var`

    @property
    def unbiased(self) -> Array:
        """The variances without their bias."""
        return self.var * self.factor

    @property
    def estimated(self) -> Array:
        """Which variances rest on at least one degree of freedom."""
        return ~np.isnan(self.var) & (self.df > 0)

    @property
    def positive(self) -> Array:
        """Which of those have a logarithm."""
        return self.estimated & (self.var > 0)

    @property
    def clustered(self) -> bool:
        """Whether any area has fewer clusters than units."""
        return bool((self.n_clusters < self.n).any())


class SupportKeywords(NamedTuple):
    """The keywords of `smooth_variances` that describe the design, as they were given."""

    n_clusters: Any
    df: Any
    var_factor: Any


def read_variances(
    frame: pd.DataFrame, var: Any, n: Any, keywords: SupportKeywords
) -> tuple[Array, Variances]:
    """Return which rows have a sample, and the variances of those."""
    var_column = per_row(frame, var, "var")
    n_column = per_row(frame, n, "n")
    variances = without_residue(as_numbers(var_column))
    sizes = as_numbers(n_column)
    bad_variance = (variances < 0) | np.isinf(variances)
    bad_size = (sizes < 0) | np.isinf(sizes)
    lacks_size = np.isnan(sizes) & ~np.isnan(variances)
    problem = "The variance or the sample size is impossible"
    check_rows(bad_variance | bad_size | lacks_size, frame.index, problem, "Correct those rows.")
    coded = note_codes(variances, var_column.name, frame.index)
    as_given = np.where(coded, np.nan, as_numbers(var_column))
    note_far_variances(as_given, var_column.name, frame.index)
    note_codes(sizes, n_column.name, frame.index)

    sampled = sizes > 0
    keywords = _with_defaults(keywords, frame, sizes)
    direct = _with_support(variances[sampled], sizes[sampled], keywords, frame, sampled)
    if not direct.positive.any():
        raise ValueError(
            "No area has a positive variance from two or more units, so there is nothing to smooth."
        )
    return sampled, direct


def _with_defaults(given: SupportKeywords, frame: pd.DataFrame, n: Array) -> SupportKeywords:
    """Fill in the columns of `direct_estimates`, if the table is one of a cluster sample."""
    names = list(SUPPORT_COLUMNS)
    while all(SUPPORT_PREFIX + name in frame for name in names):
        names = [SUPPORT_PREFIX + name for name in names]
    if given.n_clusters is None and not _describe_clusters(frame, names[0], names[1], n):
        return given
    found = [name if name in frame else None for name in names]
    return SupportKeywords(
        *(name if value is None else value for value, name in zip(given, found, strict=True))
    )


def _describe_clusters(frame: pd.DataFrame, clusters_name: str, df_name: str, n: Array) -> bool:
    """Whether these columns count the clusters of a sample of `n`, and are not just named so."""
    names = ("n", clusters_name, df_name)
    if not all(name in frame for name in names):
        return False
    units, clusters, df = (numbers_in(find_column(frame, name, name)) for name in names)
    if units is None or clusters is None or df is None:
        return False
    possible = (units == n) & (clusters <= n) & (df >= 0) & (df < clusters)
    return bool(possible[n > 0].all() and (clusters < n).any())


def _with_support(
    var: Array, n: Array, keywords: SupportKeywords, frame: pd.DataFrame, sampled: Array
) -> Variances:
    def read(value: Any, role: str) -> Array:
        return as_numbers(per_row(frame, value, role))[sampled]

    def require(valid: Array, problem: str) -> None:
        check_rows(~valid, frame.index[sampled], problem, "Correct those rows.")

    clusters = n
    factor = np.ones(len(n))
    if keywords.n_clusters is not None:
        clusters = read(keywords.n_clusters, "n_clusters")
        require((clusters >= 1) & (clusters <= n), "n_clusters is not between 1 and n")
        factor = clusters / np.where(clusters > 1, clusters - 1, 1.0)

    df = clusters - 1
    if keywords.df is not None:
        df = read(keywords.df, "df")
        require(np.isnan(var) | (np.isfinite(df) & (df >= 0)), "df is missing or negative")
        # Clusters less strata is zero for clusters in different strata, which do show a spread.
        df = np.where((df == 0) & (var > 0), 1.0, df)

    if isinstance(keywords.var_factor, int | float | np.number):
        factor = np.full(len(n), check_number("var_factor", keywords.var_factor, 0, np.inf))
    elif keywords.var_factor is not None:
        factor = read(keywords.var_factor, "var_factor")
        require(np.isnan(var) | (np.isfinite(factor) & (factor > 0)), "var_factor is not positive")
    return Variances(var, n, clusters, df, factor)


class _Regressors(NamedTuple):
    """The right side of a variance function, with a row for each sampled area."""

    exog: Array
    names: list[str]
    offset: Array  #: the log design effect, less log(n) unless the user's formula has n


@strict
def smooth_variances(
    data: Any,
    *,
    var: Any = "var",
    n: Any = "n",
    method: str = "gvf",
    formula: str | None = None,
    robust: bool = False,
    replace: str = "all",
    n_clusters: Any = None,
    df: Any = None,
    var_factor: Any = None,
) -> pd.Series:
    r"""Replace noisy, zero or missing sampling variances by smoothed ones.

    Parameters
    ----------
    data : DataFrame
        One row for each area, as from `direct_estimates`.
    var, n : str or array_like
        The direct variances and the sample sizes.
    method : {"gvf", "pooled"}
        A generalised variance function, which is a regression of the log variance; or one unit
        variance for all areas, divided by n. Either is scaled so that the direct variances,
        zeros included, are on average their smoothed values.
    formula : str, optional
        The right-hand side of the "gvf" regression, on the columns of `data`. The default is
        the logarithm of n. If the formula does not use n, the variances still fall as 1 / n.
    robust : bool
        Whether to limit the influence of outlying variances.
    replace : {"all", "missing"}
        Whether to replace every variance, or only the zero and missing ones.
    n_clusters, df : str or array_like, optional
        Each area's sampled clusters, and its variance's degrees of freedom. The defaults are the
        columns that `direct_estimates` gives for a cluster sample, if `n` is that table's too.
        Otherwise each unit counts as a cluster, and `df` is the clusters less one.
    var_factor : float, str or array_like, optional
        What undoes each variance's bias. For m clusters, the default is the column of
        `direct_estimates`, or else m / (m - 1), which suits the mean of an area within larger
        strata. Pass 1 for totals, or if the areas are strata.

    Returns
    -------
    Series
        With the index of `data`; missing for an area without a sample.

    Notes
    -----
    A direct variance :math:`v_d` from :math:`n_d` units is taken to be the true variance times
    :math:`\chi^2_\nu / \nu`, with :math:`\nu = n_d - 1`. Its logarithm then has the bias
    :math:`b_d = \psi(\nu / 2) - \log(\nu / 2)` and the variance :math:`\psi'(\nu / 2)`, where
    :math:`\psi` is the digamma function. The "gvf" method fits

    .. math::

        \log v_d - b_d = x_d' \beta - \log n_d + e_d

    to the positive variances, with the weights :math:`1 / (\psi'(\nu / 2) + 0.1)`. The term
    :math:`\log n_d` is left out if `formula` uses n. The fitted variance is
    :math:`g_d = \exp(x_d' \hat\beta - \log n_d)`, and for "pooled" it is :math:`g_d = 1 / n_d`.
    The smoothed variance is :math:`c \, g_d`, with

    .. math::

        c = \frac{\sum_d (n_d - 1) \, v_d / g_d}{\sum_d (n_d - 1)}.

    For "pooled", this is Warnholz's pooled unit variance. With `robust`, the regression is
    Huber's, and :math:`c` leaves out any variance that exceeds both three times its smoothed
    value and the 99.9% point of its distribution.

    In a cluster sample, :math:`\nu` is `df`, here and in :math:`c`, and :math:`v_d` is first
    multiplied by `var_factor`. With :math:`m_d` clusters, :math:`g_d` gains the design effect
    :math:`(n_d / m_d)^\gamma`. The power :math:`\gamma` is the slope on :math:`\log(n_d / m_d)`
    in the regression above, under a prior of mean 1/2 and variance 1/12, and kept between 0 and
    1. The default regression then has only an intercept, unless slopes on :math:`\log n_d` and
    :math:`\log m_d` are significant at 1%.

    References
    ----------
    Warnholz, S. (2016). *Small Area Estimation Using Robust Extensions to Area Level Models*.
    Doctoral thesis, Freie Universität Berlin. Section 6.3.3.

    Wolter, K. (2007). *Introduction to Variance Estimation*. Springer. Pages 272 ff.
    """
    check_choice("method", method, ("gvf", "pooled"))
    check_choice("replace", replace, ("all", "missing"))
    if formula is not None and method != "gvf":
        raise ValueError("formula goes with method='gvf'.")
    frame = as_frame(data)
    sampled, direct = read_variances(frame, var, n, SupportKeywords(n_clusters, df, var_factor))
    log_effect = _log_design_effect(direct)

    if method == "pooled":
        fitted = np.exp(log_effect) / direct.n
    elif formula is None:
        fitted = _variance_function(direct, _default_regressors(direct, log_effect), robust)
    else:
        env = patsy.EvalEnvironment.capture(_CALLER)
        regressors = _formula_regressors(formula, frame[sampled], direct.n, log_effect, env)
        fitted = _variance_function(direct, regressors, robust)

    estimated = direct.estimated
    ratios = direct.unbiased[estimated] / fitted[estimated]
    nu = direct.df[estimated]
    level = _trimmed_level(ratios, nu) if robust else float(np.average(ratios, weights=nu))
    smoothed = fitted * level
    if replace == "missing":
        smoothed = np.where(direct.var > 0, direct.var, smoothed)

    by_row = np.full(len(frame), np.nan)
    by_row[sampled] = smoothed
    return pd.Series(by_row, frame.index, name="smoothed_var")


def _log_variances(direct: Variances) -> tuple[Array, Array]:
    """Return the logs of the positive variances without their bias, and the logs' precisions."""
    half_df = direct.df[direct.positive] / 2
    unbiased_log = np.log(direct.unbiased[direct.positive] * half_df) - special.digamma(half_df)
    return unbiased_log, 1 / (special.polygamma(1, half_df) + _LACK_OF_FIT)


def _log_design_effect(direct: Variances) -> Array:
    """Return the log of each area's mean cluster size, times the power that fits the variances."""
    rows = direct.positive
    log_size = np.log(direct.n / direct.n_clusters)
    log_var, precision = _log_variances(direct)
    x = log_size[rows] - np.average(log_size[rows], weights=precision)
    y = log_var + np.log(direct.n[rows])
    evidence = precision @ (x * y) + _POWER_MEAN / _POWER_VAR
    information = precision @ x**2 + 1 / _POWER_VAR
    return np.clip(evidence / information, 0, 1) * log_size


def _cluster_regressors(direct: Variances, offset: Array) -> _Regressors:
    """Return an intercept, with slopes on log(n) and log(n_clusters) if the data demand them."""
    rows = direct.positive
    intercept = _Regressors(np.ones((len(rows), 1)), ["Intercept"], offset)
    exog, names = intercept.exog, intercept.names
    for name, count in (("log(n)", direct.n), ("log(n_clusters)", direct.n_clusters)):
        wider = np.column_stack([exog, np.log(count)])
        if np.linalg.matrix_rank(wider[rows]) == wider.shape[1] < rows.sum():
            exog, names = wider, [*names, name]
    if len(names) == 1:
        return intercept

    log_var, precision = _log_variances(direct)
    root_weight = np.sqrt(precision)
    orthonormal = np.linalg.qr(exog[rows] * root_weight[:, None])[0]
    slope_scores = (root_weight * (log_var - offset[rows])) @ orthonormal[:, 1:]
    p_value = special.chdtrc(len(slope_scores), slope_scores @ slope_scores)
    return _Regressors(exog, names, offset) if p_value < _SLOPE_TEST_LEVEL else intercept


def _default_regressors(direct: Variances, log_effect: Array) -> _Regressors:
    n = direct.n
    offset = log_effect + np.log(1 / n)
    if direct.clustered:
        return _cluster_regressors(direct, offset)
    exog = np.column_stack([np.ones(len(n)), np.log(n)])
    if np.ptp(n[direct.positive]) == 0:  # one sample size shows no slope, so take that of 1 / n
        return _Regressors(exog[:, :1], ["Intercept"], offset)
    return _Regressors(exog, ["Intercept", "log(n)"], offset)


def _formula_regressors(
    formula: str, frame: pd.DataFrame, n: Array, log_effect: Array, env: patsy.EvalEnvironment
) -> _Regressors:
    right_side = formula.rpartition("~")[2]
    design, exog = read_covariates(right_side, frame, env)
    # By value, since n may have been given as an array.
    uses_n = any(name in frame and np.array_equal(frame[name], n) for name in design.variables)
    offset = log_effect if uses_n else log_effect + np.log(1 / n)
    return _Regressors(exog, design.columns, offset)


def _variance_function(direct: Variances, regressors: _Regressors, robust: bool) -> Array:
    """Regress the log variances, and return the fitted variance of every sampled area."""
    rows = direct.positive
    exog = regressors.exog[rows]
    check_rank(exog, regressors.names, 1, "areas with a positive variance")

    unbiased_log, precision = _log_variances(direct)
    root_weight = np.sqrt(precision)
    y = root_weight * (unbiased_log - regressors.offset[rows])
    basis = Basis(exog * root_weight[:, None])
    beta = basis.least_squares(y)
    fits_exactly = (y == beta @ basis.rows).all()  # which leaves Huber's scale undefined
    if robust and not fits_exactly:
        options = Options("huber", (DEFAULT_K, DEFAULT_K, DEFAULT_K))
        beta = fit_quantile(basis.rows, y, _CENTRAL_ORDER, beta, options)[0]
    return np.exp(regressors.exog @ basis.to_params @ beta + regressors.offset)


def _trimmed_level(ratios: Array, df: Array) -> float:
    """Return the weighted mean of direct over fitted variances, without the outlying ones."""
    noise_limit = special.chdtri(df, _OUTLIER_CHANCE) / df
    limit = np.maximum(noise_limit, _OUTLIER_FACTOR)
    level = float(np.median(ratios[ratios > 0]))
    for _ in range(_TRIMMING_PASSES):
        weights = np.where(ratios <= limit * level, df, 0.0)
        mean = float(np.average(ratios, weights=weights))
        if mean == 0:  # only zeros are left, and a smoothed variance must be positive
            break
        level = mean
    return level
