"""Smooth the sampling variances of direct estimates."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy import special

from statsmodels_sae._typing import Array
from statsmodels_sae.checks import check_choice, strict
from statsmodels_sae.inputs.codes import note_codes
from statsmodels_sae.inputs.columns import as_frame, as_numbers, check_rows, per_row
from statsmodels_sae.inputs.identification import check_rank
from statsmodels_sae.inputs.table import read_covariates
from statsmodels_sae.inputs.variances import without_residue
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.influence import DEFAULT_K
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.quantiles import fit_quantile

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


class _Variances(NamedTuple):
    """The direct variances and the sample sizes of the sampled areas."""

    var: Array
    n: Array

    @property
    def estimated(self) -> Array:
        """Which variances rest on at least one degree of freedom."""
        return ~np.isnan(self.var) & (self.n > 1)

    @property
    def positive(self) -> Array:
        """Which of those have a logarithm."""
        return self.estimated & (self.var > 0)


class _Regressors(NamedTuple):
    """The right side of a variance function, with a row for each sampled area."""

    exog: Array
    names: list[str]
    offset: Array  #: -log(n), or zero if the user's formula has n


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
) -> pd.Series:
    r"""Replace noisy, zero or missing sampling variances by smoothed ones.

    Parameters
    ----------
    data : DataFrame
        A row an area, as from `direct_estimates`.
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
    sampled, direct = _read_variances(frame, var, n)

    if method == "pooled":
        fitted = 1 / direct.n
    elif formula is None:
        fitted = _variance_function(direct, _default_regressors(direct), robust)
    else:
        env = patsy.EvalEnvironment.capture(_CALLER)
        regressors = _formula_regressors(formula, frame[sampled], direct.n, env)
        fitted = _variance_function(direct, regressors, robust)

    estimated = direct.estimated
    ratios = direct.var[estimated] / fitted[estimated]
    df = direct.n[estimated] - 1
    level = _trimmed_level(ratios, df) if robust else float(np.average(ratios, weights=df))
    smoothed = fitted * level
    if replace == "missing":
        smoothed = np.where(direct.var > 0, direct.var, smoothed)

    by_row = np.full(len(frame), np.nan)
    by_row[sampled] = smoothed
    return pd.Series(by_row, frame.index, name="smoothed_var")


def _read_variances(frame: pd.DataFrame, var: Any, n: Any) -> tuple[Array, _Variances]:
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
    note_codes(variances, var_column.name, frame.index)
    note_codes(sizes, n_column.name, frame.index)
    sampled = sizes > 0
    direct = _Variances(variances[sampled], sizes[sampled])
    if not direct.positive.any():
        raise ValueError(
            "No area has a positive variance from two or more units, so there is nothing to smooth."
        )
    return sampled, direct


def _default_regressors(direct: _Variances) -> _Regressors:
    n = direct.n
    exog = np.column_stack([np.ones(len(n)), np.log(n)])
    offset = np.log(1 / n)
    if np.ptp(n[direct.positive]) == 0:  # one sample size shows no slope, so take that of 1 / n
        return _Regressors(exog[:, :1], ["Intercept"], offset)
    return _Regressors(exog, ["Intercept", "log(n)"], offset)


def _formula_regressors(
    formula: str, frame: pd.DataFrame, n: Array, env: patsy.EvalEnvironment
) -> _Regressors:
    right_side = formula.rpartition("~")[2]
    design, exog = read_covariates(right_side, frame, env)
    # By value, since n may have been given as an array.
    uses_n = any(name in frame and np.array_equal(frame[name], n) for name in design.variables)
    offset = np.zeros(len(n)) if uses_n else np.log(1 / n)
    return _Regressors(exog, design.columns, offset)


def _variance_function(direct: _Variances, regressors: _Regressors, robust: bool) -> Array:
    """Regress the log variances, and return the fitted variance of every sampled area."""
    rows = direct.positive
    exog = regressors.exog[rows]
    check_rank(exog, regressors.names, 1, "areas with a positive variance")

    # The log of a variance on df degrees of freedom has a known bias and precision.
    half_df = (direct.n[rows] - 1) / 2
    unbiased_log = np.log(direct.var[rows] * half_df) - special.digamma(half_df)
    root_weight = (special.polygamma(1, half_df) + _LACK_OF_FIT) ** -0.5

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
