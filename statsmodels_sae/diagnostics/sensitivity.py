"""How much a fit depends on single areas, and on its transform."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array, scaled_inverse
from statsmodels_sae._util.keywords import strict
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.protocols import Results, as_results, fit_of
from statsmodels_sae.solvers.linear.transform import Profile


def cooks_distance(results: Any) -> pd.Series:
    """Measure how far each sampled area moves the coefficients.

    Parameters
    ----------
    results : results
        Of any model but `MedianLogit`, whose fit has no areas.

    Returns
    -------
    Series
        By area. At one, leaving the area out moves the coefficients by about a standard error
        each.

    Notes
    -----
    It is ``d' C^-1 d / p``, where ``C`` is the covariance of the ``p`` coefficients, and ``d``
    their change when all the area's rows get a weight of zero. The variances and the other
    robustness weights are held, so nothing is fitted again. A robust fit would move somewhat
    farther if its weights could follow.

    For a classical fit of independent areas, ``d`` is exactly the change from deleting the area
    at those variances. On a map, the area's rows still shape the covariance of the others. An
    adaptive fit is measured by its core, without the far-out parts of its responses, and a logit
    model by its linearisation at the predicted effects.
    """
    results = as_results(results)
    fit = fit_of(results)
    with single_thread():
        cov = fit.coefficient_cov()
        if not np.isfinite(cov).all():
            raise ValueError("This fit has no standard errors, by which influence is measured.")
        shifts = fit.deletion_shifts()
    if shifts is None:
        raise ValueError("This model's fit has no areas, so none has an influence on it.")
    precision = scaled_inverse(cov, free=np.ones(len(cov), dtype=bool))
    distance = ((shifts @ precision) * shifts).mean(axis=1)
    areas = results.rows.areas[np.unique(fit.area)]
    return pd.Series(distance, areas, name="cooks_distance")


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
