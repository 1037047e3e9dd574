"""The standardised residuals and effects of any fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae.area.results import AreaResults
from statsmodels_sae.base.linear import LinearResults
from statsmodels_sae.base.results import SmallAreaResults
from statsmodels_sae.binary.results import BinaryResults
from statsmodels_sae.covariance.nested import NestedCovariance
from statsmodels_sae.solvers.start import mad_scale


def unwrapped(results: Any) -> Any:
    """Return the results inside statsmodels' wrapper."""
    inner = getattr(results, "_results", results)
    if not isinstance(inner, SmallAreaResults):
        raise ValueError(
            f"This needs the results of a statsmodels_sae model, not {type(results).__name__}."
        )
    return inner


def row_labels(results: Any) -> pd.Index:
    """Return what to call each fitted row: its area at area level, else its label in the data."""
    rows = results.model._data()
    return (rows.targets if isinstance(results, AreaResults) else rows.index)[rows.fitted_rows()]


def residual_scores(results: Any) -> pd.Series:
    """Return the residuals over the standard deviations of the errors that they predict."""
    return pd.Series(results._standardized_resid(), row_labels(results), name="residuals")


def area_scores(results: Any) -> pd.Series:
    """Return how far each sampled area, or area and period, lies from the regression."""
    rows, resid = results.model._data(), results.resid_marginal
    if isinstance(results, AreaResults):
        return pd.Series(
            resid / results.model._unsorted(np.sqrt(results._cov.diagonal)), row_labels(results)
        )
    if isinstance(results, LinearResults):
        groups, cov = results.model._structure.groups, results._cov
        scores = groups.sum(cov.solve(results._resid)) / np.sqrt(
            groups.sum(cov.solve(np.ones(len(resid))))
        )
    elif isinstance(results, BinaryResults):
        mean, theta = rows.endog - resid, results._solution.theta
        weight = np.bincount(rows.area, mean * (1 - mean / results._engine.trials))
        scores = np.bincount(rows.area, resid) / np.sqrt(weight + weight**2 * theta[:1].sum())
    else:
        scores = np.bincount(rows.area, resid) / np.bincount(rows.area)
        scores /= mad_scale(scores)
    return pd.Series(scores, rows.areas)


def effect_scores(results: Any) -> pd.Series:
    """Return the predicted effects of the sampled areas over their own standard deviations."""
    effects = results.random_effects
    if isinstance(results, AreaResults):
        cov, fitted = results._cov, results.model._rows.fitted_rows()
        var = (cov.marginal_var() - cov.prediction_var())[results.model._layout.cell[fitted]]  # type: ignore[attr-defined]
        effects = effects.iloc[fitted]
    elif isinstance(results, LinearResults) and isinstance(results._cov, NestedCovariance):
        var = results._cov.area_var * (1 - results._cov.one_minus_gamma)
    else:
        var = np.full(len(effects), effects.var() if effects.any() else 0.0)
    return (effects[var > 0] / np.sqrt(var[var > 0])).rename("effects")
