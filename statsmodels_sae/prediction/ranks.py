"""The ranks of estimates, with the range of ranks that the true values may have."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._typing import Array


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
