"""Hold an area-level model's estimates against the direct ones, and say why they differ."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.transforms import SCALES
from statsmodels_sae.fits.area import AreaFit
from statsmodels_sae.predictors.balances import Balance, remedy_for
from statsmodels_sae.predictors.indicators.records import Direct

#: On normal data, clipping moves a mean by less than this share of its standard error.
_AREA_CLIPPING = 0.35
#: Sampling variances follow the estimates if their ranks correlate by this many standard errors.
_FOLLOWS = 2.0
#: A bias of more than this share of the mean is worth a warning as soon as the model is fitted.
_LARGE_BIAS = 0.05
_RAW_VARIANCES = (
    "The sampling variances follow the estimates, so one side gets too much weight. Pass them "
    "through survey.smooth_variances; for a rate, use family='binomial'."
)
_CONVERTED_VARIANCES = (
    "The transform converts each sampling variance at its noisy estimate, so one side gets too "
    "much weight. For a rate or a count, use family='binomial' or 'poisson' in its place. For an "
    "amount, give variances that are a smooth multiple of the squared estimates."
)
_FEW_CASES = (
    "Sizes that follow the rates do that, as a survey's n_effective can: use its n_smoothed. Else "
    "check that the model has an intercept; survey.benchmark forces a total."
)


def _ranks(values: Array) -> Array:
    """Return the ranks, with their mean for ties."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[which]


def _variances_follow(fit: AreaFit, gap: float) -> bool:
    """Whether the rows on the side that the estimates have moved away from get less weight."""
    variance_ranks = _ranks(fit.cov.error_var)
    if np.ptp(variance_ranks) == 0:
        return False
    correlation = np.corrcoef(variance_ranks, _ranks(fit.resid))[0, 1]
    return bool(-np.sign(gap) * correlation * np.sqrt(len(fit.resid)) > _FOLLOWS)


def _remedy(fit: AreaFit, gap: float) -> str:
    if not fit.normal_errors:
        return _FEW_CASES if fit.options.real_outliers else remedy_for(fit.options)
    if not _variances_follow(fit, gap):
        return remedy_for(fit.options)
    is_converted = fit.problem.data.scale in (SCALES["log"], SCALES["logit"])
    return _CONVERTED_VARIANCES if is_converted else _RAW_VARIANCES


def area_balance(
    fit: AreaFit, direct: Direct, observation: Array, estimates: Array
) -> list[Balance]:
    """Compare the plain means of the estimates and of the direct ones, all by target."""
    used = direct.in_sample & np.isfinite(direct.estimate + direct.se)
    if not used.any():
        return []
    count = used.sum()
    model = estimates[used].mean()
    sample = direct.estimate[used].mean()
    [se] = direct.combined(sparse.csr_array(used[None] / count)).se

    # Under the best linear predictor the gap is a' P y, whose variance is a' P a.
    a = np.bincount(observation[used], direct.se[used], len(fit.y)) / count
    [a] = fit.cov.sampling_errors().product(a[None] / np.sqrt(fit.cov.error_var))
    left = fit.cov.solve(fit.x)
    linear_var = a @ fit.cov.solve(a) - (left @ a) @ np.linalg.solve(left @ fit.x.T, left @ a)
    chance_sd = np.sqrt(max(linear_var, 0.0) + (_AREA_CLIPPING * se) ** 2)

    remedy = _remedy(fit, model - sample)
    return [Balance("the mean of the sampled areas", model, sample, se, chance_sd, remedy)]


def shows_conversion_bias(balance: Balance) -> bool:
    """Whether a transform's converted variances have moved the estimates far."""
    is_large = abs(balance.model - balance.sample) > _LARGE_BIAS * abs(balance.sample)
    return is_large and not balance.adds_up and balance.remedy == _CONVERTED_VARIANCES
