"""A fit's standardised residuals and effects, and the checks of them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special, stats

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice, check_number, strict
from statsmodels_sae.inputs.neighbors import read_neighbors
from statsmodels_sae.protocols import Results, as_results, fit_of

#: The variance of Moran's I divides by n - 3.
_FEWEST_AREAS = 4
#: The p-value of Shapiro and Wilk's test holds from 3 values up to this many.
_MOST_SHAPIRO = 5_000


def residual_scores(results: Results) -> pd.Series:
    """Return the residuals over the standard deviations of the errors that they predict."""
    scores = fit_of(results).residual_scores()
    return pd.Series(scores, results.rows.row_labels(), name="residuals")


def effect_scores(results: Results) -> pd.Series:
    """Return the predicted effects of the sampled areas over their own standard deviations."""
    effects = results.random_effects
    var = fit_of(results).predicted_effect_var()
    if var is None:
        var = np.full(len(effects), effects.var() if effects.any() else 0.0)
    return (effects[var > 0] / np.sqrt(var[var > 0])).rename("effects")


def _moran_test(z: Array, weights: sparse.csr_array) -> dict[str, float]:
    """Return Moran's I of centred values, and its test under their random permutation."""
    n = len(z)
    symmetric = weights + weights.T
    s0 = weights.sum()
    s1 = (symmetric.data**2).sum() / 2
    s2 = ((symmetric @ np.ones(n)) ** 2).sum()
    kurtosis = n * (z**4).sum() / (z @ z) ** 2

    statistic = n / s0 * (z @ (weights @ z)) / (z @ z)
    expected = -1 / (n - 1)
    plain_term = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    kurtosis_term = kurtosis * ((n * n - n) * s1 - 2 * n * s2 + 6 * s0**2)
    second_moment = (plain_term - kurtosis_term) / ((n - 1) * (n - 2) * (n - 3) * s0**2)
    score = (statistic - expected) / np.sqrt(second_moment - expected**2)
    pvalue = 2 * special.ndtr(-abs(score))
    return {"statistic": statistic, "expected": expected, "z": score, "pvalue": pvalue}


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
    results = as_results(results)
    fit = fit_of(results)
    if neighbors is None:
        weights = fit.map_weights()
    else:
        areas = results.rows.data_areas()
        weights, _ = read_neighbors(neighbors, areas, areas)
    if weights is None:
        raise ValueError("This model has no map of its own, so pass `neighbors`.")

    if kind == "marginal":
        area, scores = fit.domain_area, fit.domain_scores()
    else:
        area, scores = fit.area, fit.residual_scores()
    sampled, counts = np.unique(area, return_counts=True)
    z = np.bincount(area, scores)[sampled] / counts

    weights = weights[sampled][:, sampled]
    if len(z) < _FEWEST_AREAS or weights.nnz == 0:
        raise ValueError(f"Moran's I needs {_FEWEST_AREAS} sampled areas, some of them neighbors.")
    row_sums = weights @ np.ones(len(z))
    standardised = weights.multiply(1 / np.where(row_sums > 0, row_sums, 1.0)[:, None])
    return pd.Series(_moran_test(z - z.mean(), sparse.csr_array(standardised)))


def shape_of(z: Array) -> dict[str, float]:
    """Return as many of the figures of `normality` as the values allow."""
    figures: dict[str, float] = {"n": len(z)}
    if len(z) < 3 or np.ptp(z) == 0:
        return figures
    figures["skewness"] = stats.skew(z)
    figures["kurtosis"] = stats.kurtosis(z, fisher=False)
    figures["jarque_bera_pvalue"] = stats.jarque_bera(z).pvalue
    if len(z) <= _MOST_SHAPIRO:
        figures["shapiro_w"], figures["shapiro_pvalue"] = stats.shapiro(z)
    return figures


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

    Notes
    -----
    The p-values take predicted effects and residuals for a sample from one normal distribution,
    which they are not quite, even under a true model. Residuals are shrunk by unequal amounts, and
    the effects of an adaptive or a logit fit are not linear in the data. With hundreds of areas
    the tests then reject too often, so judge by the size of the skewness and the kurtosis. The
    areas' scores, from ``outliers(results, threshold=0)``, are normal under any linear model.
    """
    results = as_results(results)
    both = (residual_scores(results), effect_scores(results))
    table = {scores.name: shape_of(scores.to_numpy()) for scores in both}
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
    results = as_results(results)
    factors = fit_of(results).shrinkage()
    if factors is None:
        raise ValueError("Shrinkage factors exist for the area-level models and RobustBHF.")
    columns = {"gamma": factors.gamma, "realized": factors.realized}
    return pd.DataFrame(columns, results.rows.domain_labels())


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
    results = as_results(results)
    fit = fit_of(results)
    rows = results.rows
    if level == "area":
        columns = {"z": fit.domain_scores(), "weight": fit.domain_means(fit.weights())}
        table = pd.DataFrame(columns, rows.domain_labels())
    else:
        columns = {"z": fit.residual_scores(), "weight": fit.weights()}
        table = pd.DataFrame(columns, rows.row_labels())
        if not fit.rows_are_domains:
            table.insert(0, "area", rows.areas[fit.area])
    size = np.abs(table["z"].to_numpy())
    least = (
        0.0 if np.isscalar(threshold) and threshold == 0 else check_number("threshold", threshold)
    )
    far = np.flatnonzero(size >= least)
    return table.iloc[far[np.argsort(-size[far])]]
