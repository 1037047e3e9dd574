"""Read direct estimates with their sampling variances, judge those, and transform both."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_number
from statsmodels_sae._util.transforms import SCALES
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.checks.codes import note_codes
from statsmodels_sae.inputs.columns import as_numbers, check_rows
from statsmodels_sae.inputs.table import Rows, Table

#: A variance below this share of a column's large ones is rounding residue. A mean square less
#: a squared mean leaves about 1e-16 of the latter, which is some 1e-13 of a usual variance.
_RESIDUE = 1e-12
#: That same residue, as a standard error over its estimate. Anything larger may be real.
_CANCELLATION = 1e-7
#: A standard error below this share of its estimate is rounding, whatever the other variances.
_LAST_DIGITS = 1e-14
#: The quantile that stands for a column's large values, unmoved by a few wild ones.
_LARGE = 0.9

#: A variance this many times the usual one, and every squared estimate, is no survey's.
_FAR = 1e6
#: What the US Census Bureau gives for the margin of a controlled figure, which has no error.
_CONTROLLED = -555_555_555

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


#: The coverage behind the US Census Bureau's margins of error.
USUAL_MOE_LEVEL = 0.9
#: Nobody publishes margins of error with less coverage.
_LEAST_MOE_LEVEL = 0.5
_VARIANCE_KEYWORDS = ("sampling_var", "sampling_se", "sampling_moe", "sample_size")
_SMOOTH = "`statsmodels_sae.survey.smooth_variances` can supply one."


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


def note_far_variances(
    var: Array, name: object, named: pd.Index, estimate: Array | float = 0.0
) -> Array:
    """Say so if some variances dwarf the others and any estimates, and mark them."""
    positive = var[var > 0]
    if len(positive) == 0:
        return np.zeros(len(var), dtype=bool)
    usual = np.quantile(positive, 0.5, method="lower")
    far = var > _FAR * max(usual, np.nanmax(np.square(estimate), initial=0.0))
    if far.any():
        note(
            f"{name!r} gives {listing(named[far].tolist())} a variance of {var[far].min():.3g} or "
            f"more, where {usual:.3g} is usual. If it was computed from a code, set it to missing, "
            "or to zero for a controlled figure."
        )
    return far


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
        "Pass family='binomial' with `sample_size=`, in place of the transform."
    )


@dataclass(frozen=True)
class Response:
    """The response of an area-level model.

    Attributes
    ----------
    y, sampling_var : ndarray
        On the model's scale; NaN for an unsampled row.
    direct, direct_var : ndarray
        The same on the scale of the estimates.
    notes : list of str
        What the user is to be warned of.
    doubted : ndarray of bool
        The rows whose errors will not be credible.
    exposure : ndarray, optional
        With a family, the trials or the exposure.
    """

    y: Array
    sampling_var: Array
    direct: Array
    direct_var: Array
    notes: list[str]
    doubted: Array
    exposure: Array | None = None


class _Precision(NamedTuple):
    """What the user said of the direct estimates' precision."""

    var: Array
    sample_size: Array | None  #: the effective sizes, if the variances derive from them
    coded: Array  #: where the column seems to have a code for a missing value


def read_response(
    table: Table, targets: pd.Index, transform: str | None, moe_level: float
) -> Response:
    """Check the direct estimates and their variances; `targets` names the rows."""
    direct = table.rows.endog
    direct_var, sample_size, coded = _read_precision(table, targets, transform, moe_level)
    notes = _note_missing_variances(direct, direct_var, targets)

    y = np.where(np.isnan(direct_var), np.nan, direct)
    var = np.where(np.isnan(y), np.nan, direct_var)
    if transform is not None:
        _check_range(transform, y, targets)
        if transform == "arcsine" and sample_size is not None:
            # The arcsine of a binomial rate's root has variance 1 / (4 n), whatever the rate.
            var = np.where(np.isnan(y), np.nan, 1 / (4 * sample_size))
        else:
            notes += _note_rates_at_limits(transform, y, var, targets)
            var = _delta_method(transform, y, var)
        y = SCALES[transform].forward(y)

    notes += _note_zero_variances(var, targets)
    doubt = arcsine_bias(direct, var) if transform == "arcsine" else None
    doubt = doubt or scale_mismatch(table.rows, y, var)
    if doubt is None:
        return Response(y, var, direct, direct_var, notes, coded)
    return Response(y, var, direct, direct_var, [*notes, doubt], np.ones(len(y), dtype=bool))


def _standard_errors_in_margin(moe_level: float, keyword: str) -> float:
    """Return how many standard errors make a margin of error."""
    moe_level = check_number("moe_level", moe_level, 0, 1)
    if keyword != "sampling_moe" and moe_level != USUAL_MOE_LEVEL:
        raise ValueError("moe_level goes with sampling_moe.")
    if moe_level < _LEAST_MOE_LEVEL:
        note(
            f"moe_level is the margins' coverage: for {1 - moe_level:.0%}, pass {1 - moe_level:g}."
        )
    return float(special.ndtri((1 + moe_level) / 2))


def _read_precision(
    table: Table, targets: pd.Index, transform: str | None, moe_level: float
) -> _Precision:
    if "exposure" in table.columns:
        raise ValueError("exposure is for counts: pass family='poisson' with it.")
    given = [keyword for keyword in _VARIANCE_KEYWORDS if keyword in table.columns]
    if len(given) != 1:
        raise ValueError(
            "Give exactly one of sampling_var, sampling_se and sampling_moe; or, for rates, "
            "sample_size with family='binomial'."
        )
    keyword = given[0]
    column = table.columns[keyword]
    direct = table.rows.endog
    margin = _standard_errors_in_margin(moe_level, keyword)
    _refuse_controlled(column, targets)
    values = as_numbers(column)
    if keyword == "sampling_var":
        values = without_residue(values, direct)
    bad = (values < 0) | (np.isinf(values) & ~np.isnan(direct))
    remedy = "Correct it; if it is a code for a missing value, set it to missing."
    check_rows(bad, targets, f"{column.name!r} is negative or infinite", remedy)
    coded = note_codes(np.where(np.isnan(direct), np.nan, values), column.name, targets)

    if keyword == "sample_size":
        if transform not in ("logit", "arcsine"):
            raise ValueError("sample_size is for rates: pass family='binomial' with it.")
        sample_size = np.where(values > 0, values, np.nan)
        return _Precision(direct * (1 - direct) / sample_size, sample_size, coded)
    var = values
    if keyword != "sampling_var":
        se = values / margin if keyword == "sampling_moe" else values
        var = without_residue(se**2, direct)
    unexplained = np.where(coded | np.isnan(direct), np.nan, var)
    far = note_far_variances(unexplained, column.name, targets, direct)
    return _Precision(var, None, coded | far)


def _refuse_controlled(column: pd.Series, targets: pd.Index) -> None:
    """Refuse the marks of a controlled figure in the Census Bureau's files and tables."""
    marks = [_CONTROLLED, str(_CONTROLLED), "*****"]
    problem = f"{column.name!r} has the mark of a controlled figure"
    remedy = "Such a figure has no sampling error: set it to zero, not to missing."
    check_rows(column.astype(object).isin(marks).to_numpy(), targets, problem, remedy)


def _at_limits(transform: str, y: Array) -> Array:
    low, high = SCALES[transform].limits
    return (y == low) | (y == high)


def _check_range(transform: str, y: Array, targets: pd.Index) -> None:
    low, high = SCALES[transform].limits
    problem = f"The {transform} transform needs a response in ({low:g}, {high:g}), which fails"
    check_rows((y < low) | (y > high), targets, problem, "Give rates as shares, not percentages.")
    if transform != "arcsine":
        remedy = (
            "For rates or counts, family='binomial' or 'poisson' takes such values as they are. "
            "Leaving those rows out would bias the estimates."
        )
        check_rows(_at_limits(transform, y), targets, problem, remedy)


def _delta_method(transform: str, y: Array, var: Array) -> Array:
    """Return ``g'(y)^2 var``. The slope is infinite at a limit, so there the mean stands in."""
    at_limits = _at_limits(transform, y)
    if transform == "arcsine" and at_limits[~np.isnan(y)].all():
        raise ValueError("Every rate is 0 or 1, so the arcsine transform needs sample_size.")
    expansion_point = np.where(at_limits, np.nanmean(y), y)
    return var * SCALES[transform].slope(expansion_point) ** 2


def _note_missing_variances(direct: Array, direct_var: Array, targets: pd.Index) -> list[str]:
    affected = ~np.isnan(direct) & np.isnan(direct_var)
    if not affected.any():
        return []
    return [
        f"{listing(targets[affected].tolist())}: a response but no sampling variance, so treated "
        f"as unsampled. Variance smoothing by {_SMOOTH}"
    ]


def _note_rates_at_limits(transform: str, y: Array, var: Array, targets: pd.Index) -> list[str]:
    affected = _at_limits(transform, y) & (var > 0)
    if not affected.any():
        return []
    return [
        f"{listing(targets[affected].tolist())}: at a rate of 0 or 1 the delta method "
        "fails, so the variance is converted at the mean rate. sample_size= avoids this."
    ]


def _note_zero_variances(var: Array, targets: pd.Index) -> list[str]:
    affected = var == 0
    if not affected.any():
        return []
    return [
        f"{listing(targets[affected].tolist())}: a sampling variance of zero, so fitted as "
        f"exact. If that is an accident of a small sample, variance smoothing by {_SMOOTH}"
    ]
