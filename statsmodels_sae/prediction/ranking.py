"""The ranks of some estimates, and those that their true values may have."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.arrays import Array


def rank_range(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the least and the greatest rank that values within the given intervals can have.

    With simultaneous intervals, these are Klein, Wright and Wieczorek's.
    """
    surely_below = np.searchsorted(np.sort(upper), lower, side="left")
    perhaps_below = np.searchsorted(np.sort(lower), upper, side="right")
    return surely_below + 1, perhaps_below


def rank_quantiles(truths: Array, alpha: float) -> tuple[Array, Array]:
    """Return the central range of each column's rank in the rows. A tie may have any of its own."""
    least, greatest = np.array([rank_range(row, row) for row in truths]).transpose(1, 0, 2)
    return (
        np.quantile(least, alpha / 2, axis=0, method="lower"),
        np.quantile(greatest, 1 - alpha / 2, axis=0, method="higher"),
    )


def rank_table(estimate: Array, truths: Array, periods: Array, alpha: float | None) -> Array:
    """Return each estimate's rank in its period and the limits of that, a column each.

    `truths` has sets of true values, a row each; or, without `alpha`, the ends of intervals.
    """
    table = np.empty((3, len(estimate)), dtype=np.int64)
    for period in np.unique(periods):
        rows = np.flatnonzero(periods == period)
        own = truths[:, rows]
        lower, upper = rank_range(own[0], own[1]) if alpha is None else rank_quantiles(own, alpha)
        rank, _ = rank_range(estimate[rows], estimate[rows])
        table[:, rows] = rank, np.minimum(lower, rank), np.maximum(upper, rank)
    return table.T
