"""Checks of the estimates against the direct ones, and of their fitness for release."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from statsmodels_sae._util.arrays import TINY, Array
from statsmodels_sae._util.keywords import check_alpha, strict
from statsmodels_sae.inputs.checks.codes import is_code
from statsmodels_sae.prediction import NOT_CREDIBLE, Prediction, as_table, has_error
from statsmodels_sae.prediction.marks import NOT_ADDING_UP, marked

THRESHOLDS = (1 / 6, 1 / 3)
LABELS = ("publish", "caution", "suppress")
#: A larger limit of the CV is taken for a percentage.
_LARGEST_THRESHOLD = 5


def _bias_pvalue(table: pd.DataFrame) -> float:
    """Test whether the gaps to the direct estimates have a level, or a trend in the estimates.

    The areas count equally, and those with a variance of zero count too. An estimated variance
    often follows its direct estimate, so to weight or select by it would itself make a bias.
    """
    model, rmspe, direct, se = table[["estimate", "rmspe", "direct", "direct_se"]].to_numpy().T
    gap = direct - model
    gap_var = se**2 + rmspe**2
    # With this centre the two sums below are uncorrelated.
    centred = model - np.average(model, weights=gap_var)

    level = gap.sum()
    trend = gap @ centred
    # A shrunk estimate shares its area's sampling error. That alone gives each product an
    # expectation between zero, for a synthetic estimate, and the MSPE, for the best one.
    unexplained_trend = trend - np.clip(trend, 0, (rmspe**2).sum())

    statistic = level**2 / gap_var.sum()
    if np.ptp(model) > 0:
        statistic += unexplained_trend**2 / (gap_var @ centred**2)
    return float(special.chdtrc(2, statistic))


@strict
def compare_direct(prediction: Any, *, alpha: float = 0.05) -> pd.Series:
    """Compare model estimates with the direct ones, by the diagnostics of Brown et al.

    The two are positively correlated, so their gaps are smaller than their variances suggest. The
    tests are therefore conservative: a small p-value is a warning, and a large one proves little.

    Parameters
    ----------
    prediction : Prediction, its table, or area-level results
    alpha : float
        The share of intervals that should fail to overlap.

    Returns
    -------
    Series
        ``n``, the areas with a direct estimate and a positive variance. ``brown_statistic`` and
        ``brown_pvalue``: the sum of squared differences, each over the sum of the two
        variances, against chi-square. ``intercept`` and ``slope``: the weighted regression of
        the direct estimates on the model's. ``bias_pvalue``: the test that the differences have
        no level, and no trend beyond what shrinkage explains. ``correlation``. ``overlap``: the
        share of areas whose two intervals overlap.
        ``median_se_ratio``: the model's root MSPE over the direct standard error.

    Notes
    -----
    Each area's gap is ``(direct - estimate) / sqrt(direct_se**2 + rmspe**2)``. If the model
    holds and the two were independent, the gaps would be standard normal.

    Expect a slope above one even from a true model, because a shrunk estimate contains part of
    its direct estimate's error. The test of Brown et al. that the slope is one ignores this, and
    with a few hundred areas rejects a true model nearly always. ``bias_pvalue`` allows for it.
    """
    z = special.ndtri(1 - check_alpha(alpha) / 2)
    table = as_table(prediction)
    with_variance = table[(table["direct_se"] >= 0).to_numpy()]
    table = table[(table["direct_se"] > 0).to_numpy()]
    if len(table) < 3:
        raise ValueError(
            f"The comparison needs 3 direct estimates with a variance; there are {len(table)}."
        )
    model, rmspe, direct, se = table[["estimate", "rmspe", "direct", "direct_se"]].to_numpy().T
    gap_sd = np.hypot(rmspe, se)
    gap = (direct - model) / gap_sd

    # The weighted regression of the gaps on the estimates, with columns of unit length.
    x = np.column_stack([np.ones(len(gap)), model - model.mean()]) / gap_sd[:, None]
    lengths = np.maximum(np.linalg.norm(x, axis=0), TINY)
    x = x / lengths
    coefficients = np.linalg.lstsq(x, gap, rcond=None)[0]
    level, tilt = coefficients / lengths
    return pd.Series(
        {
            "n": len(gap),
            "brown_statistic": gap @ gap,
            "brown_pvalue": special.chdtrc(len(gap), gap @ gap),
            "intercept": level - tilt * model.mean(),
            "slope": 1 + tilt,
            "bias_pvalue": _bias_pvalue(with_variance),
            "correlation": np.corrcoef(model, direct)[0, 1] if np.ptp(model) else np.nan,
            # Intervals narrowed so that two independent ones overlap with the nominal chance.
            "overlap": np.mean(np.abs(gap) <= z),
            "median_se_ratio": np.median(rmspe / se),
        }
    )


def _is_credible(table: pd.DataFrame) -> Array:
    """Judge a table by its ``attrs``, and by the columns that it has, since a merge drops those."""
    columns = table.reindex(columns=["cv", "estimate", "rmspe", "direct", "direct_se"])
    cv, estimate, rmspe, direct, direct_se = columns.to_numpy(float, na_value=np.nan).T
    credible = (cv > 0) & ~is_code(direct)
    if {"estimate", "rmspe"} <= set(table.columns):
        credible &= has_error(estimate, rmspe, direct_se)
    return credible & ~marked(table, NOT_CREDIBLE)


@strict
def release_flags(
    prediction: Any, *, thresholds: Sequence[float] = THRESHOLDS, labels: Sequence[str] = LABELS
) -> pd.Series:
    """Flag each estimate by its coefficient of variation.

    An estimate whose error is zero or not credible gets the worst flag, whatever its CV; see
    `Prediction.credible`. Estimates that fail `check_totals` get at best the second. A table knows
    of both through its ``attrs`` and its index, so flag it before any merge.

    Parameters
    ----------
    prediction : Prediction, its table, or area-level results
    thresholds : sequence of float
        Ascending limits of the CV, as shares. An estimate on a limit gets the better flag, and
        one without a CV the worst.
    labels : sequence of str
        One more than `thresholds`, from best to worst.

    Returns
    -------
    Series
        An ordered categorical.
    """
    limits = np.atleast_1d(np.asarray(thresholds, dtype=float))
    if len(labels) != len(limits) + 1 or not (np.diff(limits, prepend=0) > 0).all():
        raise ValueError(
            "thresholds must be positive and ascending, with one label more than thresholds."
        )
    if (limits > _LARGEST_THRESHOLD).any():
        raise ValueError(
            f"thresholds are shares, not percentages: write {limits.max() / 100:g} for "
            f"{limits.max():g}%."
        )
    table = as_table(prediction)
    by_cv = np.searchsorted(limits, table["cv"].to_numpy())
    ranks = np.where(_is_credible(table), by_cv, len(limits))
    ranks[marked(table, NOT_ADDING_UP) & (ranks == 0)] = min(1, len(limits))
    flags = pd.Categorical.from_codes(ranks, list(labels), ordered=True)
    return pd.Series(flags, table.index, name="flag")


def flags_of(
    prediction: Prediction,
    table: pd.DataFrame,
    thresholds: Sequence[float] = THRESHOLDS,
    labels: Sequence[str] = LABELS,
) -> pd.Series:
    """Return the `release_flags` of a prediction's table, as plots and reports use them.

    A difference has no use for a CV. It gets the best flag, or the worst if it is not credible.
    """
    flags = release_flags(table, thresholds=thresholds, labels=labels)
    if not prediction.description.is_difference:
        return flags
    ranks = np.where(prediction.credible, 0, len(labels) - 1)
    return pd.Series(pd.Categorical.from_codes(ranks, dtype=flags.dtype), table.index)


def has_worst_flag(flags: pd.Series) -> Array:
    """Mark the estimates whose flag is the last of its categories."""
    return (flags == flags.cat.categories[-1]).to_numpy(bool)
