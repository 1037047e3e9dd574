"""Checks of a fit's residuals and effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special, stats

from statsmodels_sae.area.results import AreaResults
from statsmodels_sae.checks import check_choice, check_number, strict
from statsmodels_sae.covariance.nested import NestedCovariance
from statsmodels_sae.diagnostics.scores import (
    area_scores,
    effect_scores,
    residual_scores,
    row_labels,
    unwrapped,
)
from statsmodels_sae.inputs.neighbors import read_neighbors


@strict
def morans_i(results: Any, neighbors: Any = None, *, kind: str = "marginal") -> pd.Series:
    """Test the standardised residuals for spatial correlation.

    A panel's residuals are first averaged by area. The p-value is two-sided, from the
    statistic's moments over all permutations of the areas.

    Parameters
    ----------
    results : results
    neighbors : object, optional
        The map, in any form that the spatial models take; by default the model's own.
    kind : {"marginal", "conditional"}
        The residuals from the regression, which show whether a spatial model is called for; or
        those left after the effects, which show what it has missed.

    Returns
    -------
    Series
        ``statistic``, ``expected``, ``z`` and ``pvalue``.
    """
    check_choice("kind", kind, ("marginal", "conditional"))
    results = unwrapped(results)
    rows, values = (
        results.model._data(),
        area_scores(results) if kind == "marginal" else residual_scores(results),
    )
    by_row = isinstance(results, AreaResults) or kind == "conditional"
    area = rows.area[rows.fitted_rows()] if by_row else np.arange(len(values))
    if neighbors is not None:
        own = rows.areas[: getattr(rows, "n_areas", len(rows.areas))]
        weights = read_neighbors(neighbors, own, own)[0]
    elif getattr(rows, "neighbors", None) is not None:
        weights = results.model._map.weights
    else:
        raise ValueError("This model has no map of its own, so pass `neighbors`.")
    seen, counts = np.unique(area, return_counts=True)
    z, n, weights = (
        np.bincount(area, values.to_numpy())[seen] / counts,
        len(seen),
        weights[seen][:, seen],
    )
    if n < 4 or weights.nnz == 0:
        raise ValueError("Moran's I needs 4 sampled areas, some of them neighbors.")
    weights = sparse.csr_array(
        weights.multiply(1 / np.maximum(weights @ np.ones(n), 1e-300)[:, None])
    )
    z, both = z - z.mean(), weights + weights.T
    s0, s1, s2 = weights.sum(), (both.data**2).sum() / 2, ((both @ np.ones(n)) ** 2).sum()
    statistic, expected, kurtosis = (
        n / s0 * (z @ (weights @ z)) / (z @ z),
        -1 / (n - 1),
        n * (z**4).sum() / (z @ z) ** 2,
    )
    top = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2) - kurtosis * (
        (n * n - n) * s1 - 2 * n * s2 + 6 * s0**2
    )
    score = (statistic - expected) / np.sqrt(
        top / ((n - 1) * (n - 2) * (n - 3) * s0**2) - expected**2
    )
    return pd.Series(
        {
            "statistic": statistic,
            "expected": expected,
            "z": score,
            "pvalue": 2 * special.ndtr(-abs(score)),
        }
    )


def normality(results: Any) -> pd.DataFrame:
    """Describe and test the normality of the standardised residuals and effects.

    A robust fit expects heavy tails, and leaves them in plain view here.

    Parameters
    ----------
    results : results

    Returns
    -------
    DataFrame
        For each: ``n``, ``skewness``, ``kurtosis`` (3 if normal), ``shapiro_w`` with
        ``shapiro_pvalue`` (up to 5,000 values), and ``jarque_bera_pvalue``.
    """
    results, table = unwrapped(results), {}
    for scores in (residual_scores(results), effect_scores(results)):
        z, row = scores.to_numpy(), dict[str, float](n=len(scores))
        if len(z) >= 3 and np.ptp(z) > 0:
            row |= {"skewness": stats.skew(z), "kurtosis": stats.kurtosis(z, fisher=False)}
            row |= (
                dict(zip(("shapiro_w", "shapiro_pvalue"), stats.shapiro(z), strict=True))
                if len(z) <= 5_000
                else {}
            )
            row["jarque_bera_pvalue"] = stats.jarque_bera(z).pvalue
        table[scores.name] = row
    columns = ["n", "skewness", "kurtosis", "shapiro_w", "shapiro_pvalue", "jarque_bera_pvalue"]
    return pd.DataFrame(list(table.values()), list(table), columns)


def shrinkage(results: Any) -> pd.DataFrame:
    """Show how much each sampled area relies on its own data.

    Parameters
    ----------
    results : results
        Of an area-level model or of `RobustBHF`.

    Returns
    -------
    DataFrame
        ``gamma``, the weight of the area's own data in the best linear predictor at the fitted
        variances; and ``realized``, the share of its distance from the regression that its
        predicted effect keeps. A robust fit's differ for outliers.
    """
    results = unwrapped(results)
    rows, cov = results.model._data(), getattr(results, "_cov", None)
    if isinstance(results, AreaResults):
        fitted, index, distance = rows.fitted_rows(), row_labels(results), results.resid_marginal
        area = rows.area[fitted]
        own = results._cov.prediction_var()[results.model._layout.cell[fitted]]  # type: ignore[attr-defined]
        gamma, effects = (
            own / results.model._unsorted(results._cov.error_var),
            results.random_effects.to_numpy()[fitted],
        )
    elif isinstance(cov, NestedCovariance):
        gamma, effects, area = (
            1 - cov.one_minus_gamma,
            results._solution.effects,
            np.arange(len(rows.areas)),
        )
        index, distance = rows.areas, cov.structure.weighted_mean(results._resid)
    else:
        raise ValueError("Shrinkage factors exist for the area-level models and RobustBHF.")
    realized = np.divide(effects, distance, out=np.full(len(gamma), np.nan), where=distance != 0)
    fixed = np.isin(area, rows.fixed)  # such an area rests on its own data alone
    return pd.DataFrame(
        {"gamma": np.where(fixed, 1.0, gamma), "realized": np.where(fixed, 1.0, realized)}, index
    )


@strict
def outliers(results: Any, *, level: str = "area", threshold: float = 2.5) -> pd.DataFrame:
    """List the outlying areas or units, the most extreme first.

    Parameters
    ----------
    results : results
    level : {"area", "unit"}
        Areas, by their distance from the regression; or the rows of the data, by their residual
        after the area's effect.
    threshold : float
        The least absolute standardised residual to list.

    Returns
    -------
    DataFrame
        The standardised residual ``z`` and the robustness ``weight``, for an area of units its
        mean; for units also their ``area``.
    """
    check_choice("level", level, ("area", "unit"))
    results = unwrapped(results)
    rows, weights = results.model._data(), results.weights
    table = (area_scores(results) if level == "area" else residual_scores(results)).to_frame("z")
    if not isinstance(results, AreaResults):
        if level == "area":
            weights = np.bincount(rows.area, weights) / np.bincount(rows.area)
        else:
            table.insert(0, "area", rows.areas[rows.area])
    table["weight"] = weights
    size = np.abs(table["z"].to_numpy())
    far = np.flatnonzero(size >= check_number("threshold", threshold))
    return table.iloc[far[np.argsort(-size[far])]]
