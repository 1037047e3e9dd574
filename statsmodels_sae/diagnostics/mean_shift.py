"""The mean-shift score test for outliers in a GEE fit (Hobza 4.23)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.multitest import multipletests

from statsmodels_sae.checks import check_choice, check_number, strict

#: The most observations in one area: its working covariance is a dense matrix.
MAX_AREA_SIZE = 5_000
_ADJUSTMENTS = ("holm", "bonferroni", "sidak", "fdr_bh", "fdr_by")


@strict
def mean_shift_test(
    results: Any,
    *,
    level: str = "area",
    shift: str = "separate",
    adjust: str = "holm",
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Test each area, or each observation, of a statsmodels GEE fit for a shift of its mean.

    This is the working score test, which trusts the fit's covariance structure and scale. Its
    chi-square p-values need responses that are not far from normal: for binary responses or
    small counts, test a common shift of areas that are not small.

    Parameters
    ----------
    results : statsmodels.genmod.generalized_estimating_equations.GEEResults
        Its groups are the areas.
    level : {"area", "observation"}
    shift : {"separate", "common"}
        For areas: a shift for each observation, with as many degrees of freedom; or one for all.
    adjust : {"holm", "bonferroni", "sidak", "fdr_bh", "fdr_by"}
        The adjustment for multiplicity.
    alpha : float

    Returns
    -------
    DataFrame
        ``statistic``, ``df``, ``pvalue``, ``adjusted_pvalue`` and ``outlier``, the smallest
        p-value first; for observations also their ``area``. A shift that the covariates already
        allow cannot be tested, and has no p-value.
    """
    check_choice("level", level, ("area", "observation"))
    check_choice("shift", shift, ("separate", "common"))
    check_choice("adjust", adjust, _ADJUSTMENTS)
    model = getattr(results, "model", None)
    if model is None or type(model).__name__ != "GEE" or model.constraint is not None:
        raise ValueError("This needs the results of an unconstrained statsmodels GEE.")
    if model.weights is not None and np.ptp(model.weights):
        raise ValueError("The test is not defined for a GEE with weights.")
    members = [np.asarray(model.group_indices[label]) for label in model.group_labels]
    if max(map(len, members)) > MAX_AREA_SIZE:
        raise ValueError(
            f"An area has over {MAX_AREA_SIZE:,} observations, the limit of this test."
        )
    mean, family = np.asarray(results.fittedvalues), model.family
    slope, sd = 1 / family.link.deriv(mean), np.sqrt(family.variance(mean))
    resid, design = (model.endog - mean) / sd, model.exog * (slope / sd)[:, None]

    def precision(i: int) -> Any:
        matrix, is_correlation = results.cov_struct.covariance_matrix(mean[members[i]], i)
        return np.linalg.inv(
            matrix if is_correlation else matrix / np.outer(sd[members[i]], sd[members[i]])
        )

    weighted = [precision(i) @ design[rows] for i, rows in enumerate(members)]
    bread = np.linalg.pinv(
        sum(design[rows].T @ part for rows, part in zip(members, weighted, strict=True))
    )
    outcomes = []
    for i, rows in enumerate(members):
        inverse = precision(i)
        score, var = inverse @ resid[rows], inverse - weighted[i] @ bread @ weighted[i].T
        if level == "observation":
            directions, spread, size = np.eye(len(rows)), var.diagonal(), inverse.diagonal()
        elif shift == "common":
            directions = (slope / sd)[rows, None]
            spread, size = ((directions.T @ m @ directions)[0] for m in (var, inverse))
        else:
            (spread, directions), size = np.linalg.eigh(var), inverse.diagonal().max()
        testable = spread > 1e-9 * size
        parts = np.column_stack(
            [(score @ directions) ** 2 / np.where(testable, spread, np.inf), testable]
        )
        outcomes.append(parts if level == "observation" else parts.sum(axis=0, keepdims=True))
    statistic, df = np.vstack(outcomes).T
    table = pd.DataFrame({"statistic": statistic / results.scale, "df": df.astype(int)})
    if level == "area":
        table.index = pd.Index(model.group_labels, name="area")
    else:
        labels = model.data.row_labels
        table.index = (pd.RangeIndex(len(mean)) if labels is None else labels)[
            np.concatenate(members)
        ]
        table.insert(0, "area", np.repeat(model.group_labels, list(map(len, members))))
    pvalue, adjusted = np.full((2, len(table)), np.nan)
    pvalue[df > 0] = special.chdtrc(df, statistic / results.scale)[df > 0]
    if df.any():
        adjusted[df > 0] = multipletests(pvalue[df > 0], method=adjust)[1]
    table = table.assign(
        pvalue=pvalue,
        adjusted_pvalue=adjusted,
        outlier=adjusted < check_number("alpha", alpha, 0, 1),
    )
    return table.sort_values(["pvalue", "statistic"], ascending=[True, False])
