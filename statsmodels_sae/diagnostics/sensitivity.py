"""How much a fit depends on its transform."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import strict
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.protocols import Results, as_results, fit_of
from statsmodels_sae.solvers.linear.transform import Profile


def profile_of(results: Results, values: Any = None) -> Profile:
    """Return `transform_profile` with all that a plot needs."""
    grid: Array | None = None
    if values is not None:
        grid = np.asarray(values)
        are_numbers = grid.dtype.kind in "iuf" and np.isfinite(grid).all()
        if not (are_numbers and grid.ndim == 1 and len(grid) > 0):
            raise ValueError("values must be a list of finite numbers.")
        grid = np.unique(grid.astype(float))
    with single_thread():
        profile = fit_of(results).transform_profile(grid)
    if profile is None:
        raise ValueError(
            "A transform's profile needs a fit of RobustBHF that has a transform, or a positive "
            "response."
        )
    return profile


@strict
def transform_profile(results: Any, *, values: Any = None) -> pd.Series:
    """Return the profile log-likelihood of a transform's parameter.

    The parameter is the shift if that was estimated, and otherwise the Box-Cox power, of which
    zero is the logarithm and one is no transform. So it also checks a fixed transform, or none.

    Parameters
    ----------
    results : results
        Of `RobustBHF`.
    values : array_like, optional
        The parameter's values, each of which costs a fit. By default some 20 to 40 cover the
        maximum and the fit's own value.

    Returns
    -------
    Series
        By ``power`` or ``shift``, in ascending order.

    Notes
    -----
    It is the normal log-likelihood of the response on its original scale, at the coefficients
    and the variances that maximise it, whatever the method of the fit: outliers sway it as they
    do an estimated transform. Under survey weights it is a pseudo-likelihood, whose differences
    are no chi-square statistics.
    """
    profile = profile_of(as_results(results), values)
    index = pd.Index(profile.values, name=profile.parameter)
    return pd.Series(profile.loglike, index, name="loglike")
