"""A regression for the log of the errors' variance: the World Bank's "alpha model"."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from statsmodels_sae._util.arrays import Array

#: A squared error counts as at most this many times its variance, which is three deviations.
_LARGEST_SQUARE = 9.0
_MOST_STEPS = 200
#: The steps end when none moves a log variance by more than this.
_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class VarianceFit:
    """The coefficients of the log variance, whose first is the constant.

    Attributes
    ----------
    params, bse : ndarray
    centre : float
        The log variance of a unit whose precision weight is one.
    log_range : ndarray
        The least and the greatest log variance of a sampled unit.
    """

    params: Array
    bse: Array
    centre: float
    log_range: Array

    def error_scale(self, z: Array) -> Array:
        """Return one over the precision weights. No unit's goes beyond those of the sample."""
        return np.exp((z @ self.params).clip(*self.log_range) - self.centre)


def _mean_of_capped_square() -> float:
    """Return the mean of a squared standard normal variable that is capped at `_LARGEST_SQUARE`."""
    return special.chdtr(3, _LARGEST_SQUARE) + _LARGEST_SQUARE * special.chdtrc(1, _LARGEST_SQUARE)


def fit_variances(errors: Array, z: Array, weights: Array, cluster: Array) -> VarianceFit:
    """Solve ``sum w z (min(e^2 / exp(z' alpha), c) - K) = 0`` for the coefficients.

    K makes them unbiased for normal errors. Their standard errors are the sandwich's, between the
    clusters.
    """
    expected = _mean_of_capped_square()
    slope = special.chdtr(3, _LARGEST_SQUARE)
    to_step = np.linalg.solve((z.T * weights) @ z, z.T * weights) / slope
    params = np.zeros(z.shape[1])
    params[0] = np.log(np.median(errors**2) or np.mean(errors**2))
    for _ in range(_MOST_STEPS):
        excess = np.minimum(errors**2 / np.exp(z @ params), _LARGEST_SQUARE) - expected
        step = to_step @ excess
        longest = np.abs(z @ step).max()
        params += step / max(longest, 1.0)
        if longest < _TOLERANCE:
            break
    else:
        raise ValueError(
            "The regression of variance_formula does not settle, as when the errors vanish in "
            "one of its groups. Merge that group with another, or drop the term."
        )

    by_cluster = np.array([np.bincount(cluster, row * excess) for row in to_step])
    log_var = z @ params
    return VarianceFit(
        params=params,
        bse=np.linalg.norm(by_cluster, axis=1),
        centre=float(np.average(log_var, weights=weights)),
        log_range=np.array([log_var.min(), log_var.max()]),
    )
