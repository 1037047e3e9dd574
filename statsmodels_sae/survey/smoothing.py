"""Smooth the sampling variances of direct estimates."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import special

from statsmodels_sae._typing import Array
from statsmodels_sae.checks import check_choice, strict
from statsmodels_sae.inputs.columns import as_frame, as_numbers, check_rows, per_row
from statsmodels_sae.inputs.identification import check_rank
from statsmodels_sae.inputs.table import FormulaSource, read_table
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.quantiles import fit_quantile


def _level(ratios: Array, df: Array, robust: bool) -> float:
    """Return the mean of observed over fitted variances, weighted by degrees of freedom."""
    if not robust:
        return float(np.average(ratios, weights=df))
    # Leave a ratio out where neither its chi-square noise nor a factor of three explains it.
    cap, level = (
        np.maximum(special.chdtri(df, 0.001) / df, 3.0),
        float(np.median(ratios[ratios > 0])),
    )
    for _ in range(50):
        level = float(np.average(ratios, weights=df * (ratios <= cap * level))) or level
    return level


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
    """Replace noisy, zero or missing sampling variances by smoothed ones.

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
    """
    check_choice("method", method, ("gvf", "pooled"))
    check_choice("replace", replace, ("all", "missing"))
    if formula is not None and method != "gvf":
        raise ValueError("formula goes with method='gvf'.")
    frame = as_frame(data)
    direct, size = as_numbers(per_row(frame, var, "var")), as_numbers(per_row(frame, n, "n"))
    bad = (
        (direct < 0)
        | np.isinf(direct)
        | (size < 0)
        | np.isinf(size)
        | (np.isnan(size) & ~np.isnan(direct))
    )
    check_rows(
        bad, frame.index, "The variance or the sample size is impossible", "Correct those rows."
    )
    sampled = size > 0
    own, size = direct[sampled], size[sampled]
    known = ~np.isnan(own) & (size > 1)
    positive = known & (own > 0)
    if not positive.any():
        raise ValueError(
            "No area has a positive variance from two or more units, so there is nothing to smooth."
        )
    fitted = 1 / size
    if method == "gvf":
        x, names = np.column_stack([np.ones(len(size)), np.log(size)]), ["Intercept", "log(n)"]
        uses_n = False
        if formula is not None:
            rows = frame[sampled].assign(_variance=1.0)
            source = FormulaSource(
                "_variance ~ " + formula.rpartition("~")[2],
                rows,
                None,
                patsy.EvalEnvironment.capture(2),
            )
            table = read_table(source, None, {}, "raise").rows
            x, names = table.exog, table.names
            uses_n = any(
                name in rows and np.array_equal(rows[name], size) for name in table.design.variables
            )
        elif np.ptp(size[positive]) == 0:  # one sample size shows no slope, so take that of 1 / n
            x, names = x[:, :1], names[:1]
        check_rank(x[positive], names, 1, "areas with a positive variance")
        # The log of a variance on df degrees of freedom has a known bias and precision.
        half, offset = (size[positive] - 1) / 2, np.log(fitted) * (not uses_n)
        root = (special.polygamma(1, half) + 0.1) ** -0.5
        y = root * (np.log(own[positive] * half) - special.digamma(half) - offset[positive])
        basis = Basis(x[positive] * root[:, None])
        beta = basis.least_squares(y)
        if robust and (y != beta @ basis.rows).any():
            beta = fit_quantile(basis.rows, y, 0.5, beta, Options("huber", (1.345,) * 3))[0]
        fitted = np.exp(x @ basis.to_params @ beta + offset)
    fitted *= _level(own[known] / fitted[known], size[known] - 1, robust)
    out = np.full(len(frame), np.nan)
    out[sampled] = fitted if replace == "all" else np.where(own > 0, own, fitted)
    return pd.Series(out, frame.index, name="smoothed_var")
