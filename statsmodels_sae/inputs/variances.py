"""Judge sampling variances: which are zero but for rounding, and whether they suit the response."""

from __future__ import annotations

import numpy as np
from scipy import stats

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.table import Rows

#: A variance below this share of a column's large ones is rounding residue. A mean square less
#: a squared mean leaves about 1e-16 of the latter, which is some 1e-13 of a usual variance.
_RESIDUE = 1e-12
#: That same residue, as a standard error over its estimate. Anything larger may be real.
_CANCELLATION = 1e-7
#: A standard error below this share of its estimate is rounding, whatever the other variances.
_LAST_DIGITS = 1e-14
#: The quantile that stands for a column's large values, unmoved by a few wild ones.
_LARGE = 0.9

#: A response varies at least as much as its sampling error. A median sampling variance this many
#: times the response's is no accident.
_TOO_LARGE = 20
#: Percentages beside the variances of shares make the squared residuals 10,000 times too large.
#: At this multiple of the variances, an estimate moves by under a thousandth of its residual.
_TOO_SMALL = 1_000
#: The spread of fewer estimates says too little.
_FEWEST_ROWS = 10

#: The arcsine is reported if it misses the rate, or one less the rate, by more than this share.
#: The back-transformation recovers a little, so the estimates are then off by about a tenth.
_ARCSINE_BIAS = 0.13
#: With so many expected cases, that bias is about 1%.
_AMPLE_CASES = 20
#: Below `_AMPLE_CASES` expected ones, more cases than this have no chance to speak of.
_MOST_CASES = 80
#: The sample sizes that stand for all, at even steps of their weighted distribution.
_SIZES = 20


def _large(values: Array) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.quantile(sizes, _LARGE, method="lower")) if len(sizes) else 0.0


def without_residue(var: Array, estimate: Array | None = None) -> Array:
    """Return variances with zero in place of rounding residue, of either sign."""
    residue = np.abs(var) <= _RESIDUE * _large(var)
    if estimate is not None:
        se = np.sqrt(np.abs(var))
        size = np.abs(estimate)
        if residue.any():
            # A tiny estimate may rightly have a tiny variance, unless it is residue itself.
            residue &= ~(se > _CANCELLATION * size) | (size <= _RESIDUE * _large(estimate))
        residue |= se <= _LAST_DIGITS * size
    return np.where(residue, 0.0, var)


def _are_too_large(rows: Rows, y: Array, var: Array) -> bool:
    formula_transforms = rows.formula is not None and "(" in rows.response
    can_tell = formula_transforms or (len(y) >= _FEWEST_ROWS and np.ptp(y) > 0)
    return can_tell and bool(np.median(var) > _TOO_LARGE * y.var())


def _are_too_small(exog: Array, y: Array, var: Array) -> bool:
    def dwarfed_by(resid: Array) -> bool:
        return bool(np.median((resid - np.median(resid)) ** 2 / var) > _TOO_SMALL)

    # The first test is proof against outliers, and the second against strong covariates.
    if len(y) < _FEWEST_ROWS or not dwarfed_by(y):
        return False
    basis = np.linalg.qr(exog)[0]
    return dwarfed_by(y - basis @ (basis.T @ y))


def scale_mismatch(rows: Rows, y: Array, var: Array) -> str | None:
    """Say so if the variances cannot be those of `y`; both are on the model's scale."""
    sampled = ~np.isnan(y)
    positive = var > 0
    if not positive.any():
        return None
    if _are_too_large(rows, y[sampled], var[sampled]):
        return (
            f"The sampling variances are far larger than the variance of {rows.response!r}. They "
            "must be on its scale, both from shares or both from percentages. To fit on another "
            "scale, leave the response as it is, and pass `transform=`."
        )
    if _are_too_small(rows.exog[positive], y[positive], var[positive]):
        return (
            f"The sampling variances are under 1/{_TOO_SMALL:,} of the spread of "
            f"{rows.response!r} about its regression, so the estimates will be the direct ones, "
            "with tiny errors. The variances must be on its scale: for percentages, 10,000 times "
            "those of shares."
        )
    return None


def _rate_behind_mean_angle(rate: float, sizes: Array) -> float:
    """Return ``sin^2 E arcsin sqrt(X / n)`` for binomial X, over sizes weighted by themselves."""
    ordered = np.sort(sizes)
    steps = (np.arange(_SIZES) + 0.5) / _SIZES
    n = ordered[np.searchsorted(np.cumsum(ordered), steps * ordered.sum())].round().clip(1)
    angles = np.full(_SIZES, np.arcsin(np.sqrt(rate)))
    few = n * rate < _AMPLE_CASES
    if few.any():
        cases = np.arange(_MOST_CASES)[:, None]
        angle = np.arcsin(np.sqrt(np.minimum(cases / n[few], 1.0)))
        angles[few] = (stats.binom.pmf(cases, n[few], rate) * angle).sum(axis=0)
    return float(np.sin(angles.mean()) ** 2)


def arcsine_bias(rates: Array, var: Array) -> str | None:
    """Say so if the samples have too few cases for the arcsine; `var` is on its scale."""
    usable = var > 0
    rates = rates[usable]
    if not ((rates == 0) | (rates == 1)).any():
        return None
    sizes = 1 / (4 * var[usable])
    pooled = float(np.average(rates, weights=sizes))
    rarer = min(pooled, 1 - pooled)
    recovered = _rate_behind_mean_angle(rarer, sizes)
    if recovered > (1 - _ARCSINE_BIAS) * rarer:
        return None
    end, expected = (0, recovered) if pooled == rarer else (1, 1 - recovered)
    return (
        f"The samples are too small for the arcsine at a rate so near {end}: it pulls the overall "
        f"{100 * pooled:.3g}% towards {100 * expected:.3g}%, and the errors leave that out. "
        "Model the counts with `logit_bhf('cases ~ ...', data, area=, trials=)`."
    )
