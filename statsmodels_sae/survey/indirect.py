"""Synthetic and composite estimates, which need no mixed model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import strict
from statsmodels_sae.exceptions import DataWarning, warn
from statsmodels_sae.inputs.checks.identification import check_rank
from statsmodels_sae.inputs.columns import as_numbers, check_rows, per_row
from statsmodels_sae.inputs.formula.variables import FormulaSource
from statsmodels_sae.inputs.population.census import Census, read_population
from statsmodels_sae.inputs.table import read_table
from statsmodels_sae.inputs.units import UnitRows, unit_rows
from statsmodels_sae.survey.regression import weighted_least_squares

#: How far up the stack the user's code is: past the function itself and `strict`'s wrapper.
_CALLER = 2


@strict
def synthetic_estimates(
    formula: str, data: Any, population: Any, *, area: Any, weights: Any = None
) -> pd.DataFrame:
    r"""Estimate the areas' means from one regression for all of them.

    Parameters
    ----------
    formula : str
    data : DataFrame
        The survey records.
    population : Population
    area : str or array_like
    weights : str or array_like, optional
        The survey weights, used in the regression and in the sample's means.

    Returns
    -------
    DataFrame
        By area of the population: ``n``; ``direct``, the sample mean; ``synthetic``, the
        regression at the population's means; and ``regression``, the direct estimate moved along
        the regression from the sample's means to the population's. That one is nearly unbiased,
        and ``regression_var`` is its variance under sampling with replacement within areas. In
        an unsampled area it equals the synthetic estimate.

    Notes
    -----
    Let :math:`\hat\beta` be the weighted least squares coefficients over all areas, with
    residuals :math:`e_j`. In an area with the population means :math:`\bar{X}` and the weighted
    sample means :math:`\bar{y}`, :math:`\bar{x}` and :math:`\bar{e}`, the synthetic estimate is
    :math:`\bar{X}' \hat\beta`. The regression estimate is

    .. math::

        \bar{y} + (\bar{X} - \bar{x})' \hat\beta = \bar{X}' \hat\beta + \bar{e},

    which Hobza calls the synthetic regression estimator. With :math:`\hat\beta` taken as known,
    its variance is estimated by

    .. math::

        \frac{n}{n - 1} \frac{\sum_j w_j^2 (e_j - \bar{e})^2}{(\sum_j w_j)^2}.

    References
    ----------
    Hobza, T. (2017). *Model-based methods for small area estimation*. Habilitation thesis, Czech
    Technical University in Prague. Section 1.1.

    Rao, J. N. K. and Molina, I. (2015). *Small Area Estimation*, 2nd edition. New York: Wiley.
    """
    source = FormulaSource(formula, data, None, patsy.EvalEnvironment.capture(_CALLER))
    table = read_table(source, None, {"area": area, "weights": weights}, "drop")
    rows = unit_rows(table)
    for note in rows.notes:
        warn(note, DataWarning)
    w = np.ones(rows.nobs) if weights is None else as_numbers(table.columns["weights"])
    bad_weight = ~(w > 0) | np.isinf(w)
    check_rows(bad_weight, table.named, "A weight is missing or not positive", "Correct it.")
    check_rank(rows.exog, rows.names, 0, "units")
    params = weighted_least_squares(rows.exog, rows.endog, w)
    census = read_population(population, rows, means=True)
    return _regression_table(rows, w, params, census)


def _regression_table(rows: UnitRows, w: Array, params: Array, census: Census) -> pd.DataFrame:
    area = census.sampled[rows.area]
    n_areas = len(census.areas)

    def sum_by_area(values: Array) -> Array:
        return np.bincount(area, values, n_areas)

    n = np.bincount(area, minlength=n_areas)
    weight_sum = sum_by_area(w)
    resid = rows.endog - rows.exog @ params
    synthetic = census.exog @ params
    with np.errstate(divide="ignore", invalid="ignore"):  # areas with no unit, or with one
        direct = sum_by_area(w * rows.endog) / weight_sum
        mean_resid = sum_by_area(w * resid) / weight_sum
        squares = sum_by_area((w * (resid - mean_resid[area])) ** 2)
        var = squares / weight_sum**2 * n / (n - 1)
    columns = {
        "n": n,
        "direct": direct,
        "synthetic": synthetic,
        "regression": synthetic + np.nan_to_num(mean_resid),
        "regression_var": np.where(n > 1, var, np.nan),
    }
    return pd.DataFrame(columns, census.areas)


@strict
def composite_estimates(
    direct: Any, synthetic: Any, *, weight: Any = None, sampling_var: Any = None
) -> pd.DataFrame:
    r"""Take a weighted mean of direct and synthetic estimates.

    Parameters
    ----------
    direct, synthetic : Series or array_like
        By area. One without a direct estimate gets the synthetic one.
    weight : float or array_like, optional
        The direct estimate's weight, such as ``n / (n + 10)``.
    sampling_var : array_like, optional
        In its place, the direct estimates' variances. The weights are then the best ones if all
        synthetic estimates have the same mean squared error, which is estimated.

    Returns
    -------
    DataFrame
        The columns ``estimate`` and ``weight``.

    Notes
    -----
    With the direct estimate :math:`y_d` and the synthetic estimate :math:`s_d` of area :math:`d`,
    the composite estimate is

    .. math::

        \tau_d y_d + (1 - \tau_d) s_d, \qquad 0 \le \tau_d \le 1.

    Given the sampling variances :math:`v_d`, the weight is :math:`\tau_d = M / (M + v_d)`. Here
    :math:`M`, the synthetic estimates' mean squared error, is the mean of
    :math:`(y_d - s_d)^2 - v_d` over the areas, or zero if that is negative.

    References
    ----------
    Hobza, T. (2017). *Model-based methods for small area estimation*. Habilitation thesis, Czech
    Technical University in Prague. Section 1.1.

    Rao, J. N. K. and Molina, I. (2015). *Small Area Estimation*, 2nd edition. New York: Wiley.
    """
    if (weight is None) == (sampling_var is None):
        raise ValueError("Give exactly one of weight and sampling_var.")
    if np.ndim(direct) != 1 or np.ndim(synthetic) != 1:
        raise ValueError(
            "direct and synthetic must each be one column by area, such as the 'direct' and "
            "'synthetic' of `synthetic_estimates`."
        )
    areas = pd.DataFrame(index=pd.Series(synthetic).index)

    def by_area(values: Any, role: str) -> Array:
        return as_numbers(per_row(areas, values, role))

    direct_values = by_area(direct, "direct")
    synthetic_values = by_area(synthetic, "synthetic")
    gap = direct_values - synthetic_values
    if weight is None:
        var = by_area(sampling_var, "sampling_var")
        check_rows(var < 0, areas.index, "sampling_var is negative", "Correct it.")
        tau = _best_weights(gap, var)
    elif np.ndim(weight) == 0:
        tau = np.full(len(areas), weight, float)
    else:
        tau = by_area(weight, "weight")
    tau = np.where(np.isnan(direct_values), 0.0, tau)
    in_range = (tau >= 0) & (tau <= 1)
    check_rows(~in_range, areas.index, "weight is not between 0 and 1", "Correct it.")
    estimate = synthetic_values + tau * np.nan_to_num(gap)
    return pd.DataFrame({"estimate": estimate, "weight": tau}, areas.index)


def _best_weights(gap: Array, var: Array) -> Array:
    """Return ``M / (M + var)``: one for an exact estimate, and zero where `var` is missing."""
    synthetic_mse = max(np.nanmean(gap**2 - var), 0.0)
    total_error = np.where(var > 0, synthetic_mse + var, np.inf)
    return np.where(var == 0, 1.0, synthetic_mse / total_error)
