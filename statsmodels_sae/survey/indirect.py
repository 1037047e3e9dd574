"""Synthetic and composite estimates, which need no mixed model (Hobza 1.1)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy

from statsmodels_sae.checks import strict
from statsmodels_sae.exceptions import DataWarning, warn
from statsmodels_sae.inputs.census import read_population
from statsmodels_sae.inputs.columns import as_numbers, check_rows, per_row
from statsmodels_sae.inputs.identification import check_rank
from statsmodels_sae.inputs.table import FormulaSource, read_table
from statsmodels_sae.inputs.units import unit_rows
from statsmodels_sae.solvers.basis import Basis


@strict
def synthetic_estimates(
    formula: str, data: Any, population: Any, *, area: Any, weights: Any = None
) -> pd.DataFrame:
    """Estimate the areas' means from one regression for all of them.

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
    """
    source = FormulaSource(formula, data, None, patsy.EvalEnvironment.capture(2))
    table = read_table(source, None, {"area": area, "weights": weights}, "drop")
    rows = unit_rows(table)
    for note in rows.notes:
        warn(note, DataWarning)
    w = np.ones(rows.nobs) if weights is None else as_numbers(table.columns["weights"])
    check_rows(
        ~(w > 0) | np.isinf(w), table.named, "A weight is missing or not positive", "Correct it."
    )
    check_rank(rows.exog, rows.names, 0, "units")
    basis = Basis(rows.exog * np.sqrt(w)[:, None])
    params = basis.to_params @ basis.least_squares(rows.endog * np.sqrt(w))
    census = read_population(population, rows, means=True)
    where, size = census.sampled[rows.area], len(census.areas)
    n, total = np.bincount(where, minlength=size), np.bincount(where, w, size)
    resid, synthetic = rows.endog - rows.exog @ params, census.exog @ params
    with np.errstate(divide="ignore", invalid="ignore"):
        shift = np.bincount(where, w * resid, size) / total
        var = np.bincount(where, (w * (resid - shift[where])) ** 2, size) / total**2 * n / (n - 1)
        direct = np.bincount(where, w * rows.endog, size) / total
    columns = {
        "n": n,
        "direct": direct,
        "synthetic": synthetic,
        "regression": synthetic + np.nan_to_num(shift),
    }
    return pd.DataFrame(columns | {"regression_var": np.where(n > 1, var, np.nan)}, census.areas)


@strict
def composite_estimates(
    direct: Any, synthetic: Any, *, weight: Any = None, sampling_var: Any = None
) -> pd.DataFrame:
    """Take a weighted mean of direct and synthetic estimates.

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
    """
    if (weight is None) == (sampling_var is None):
        raise ValueError("Give exactly one of weight and sampling_var.")
    if np.ndim(direct) != 1 or np.ndim(synthetic) != 1:
        raise ValueError(
            "direct and synthetic must each be one column by area, such as the 'direct' and "
            "'synthetic' of `synthetic_estimates`."
        )
    frame = pd.DataFrame(index=pd.Series(synthetic).index)
    own, model = (
        as_numbers(per_row(frame, v, name))
        for v, name in ((direct, "direct"), (synthetic, "synthetic"))
    )
    if weight is None:
        var = as_numbers(per_row(frame, sampling_var, "sampling_var"))
        check_rows(var < 0, frame.index, "sampling_var is negative", "Correct it.")
        error = max(np.nanmean((own - model) ** 2 - var), 0.0)
        share = np.where(var == 0, 1.0, error / np.where(var > 0, error + var, np.inf))
    else:
        share = (
            np.full(len(frame), weight, float)
            if np.ndim(weight) == 0
            else as_numbers(per_row(frame, weight, "weight"))
        )
    share = np.where(np.isnan(own), 0.0, share)
    check_rows(
        ~((share >= 0) & (share <= 1)), frame.index, "weight is not between 0 and 1", "Correct it."
    )
    return pd.DataFrame(
        {"estimate": model + share * np.nan_to_num(own - model), "weight": share}, frame.index
    )
