"""Read direct estimates with their sampling variances, and put both on the model's scale."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.columns import as_numbers, check_rows
from statsmodels_sae.inputs.table import Rows, Table
from statsmodels_sae.transforms import SCALES
from statsmodels_sae.wording import listing

#: A response varies at least as much as its sampling error. A median sampling variance this many
#: times the response's is no accident, and points to a transform written into the formula.
_WRONG_SCALE_RATIO = 20
_VARIANCE_KEYWORDS = ("sampling_var", "sampling_se", "sample_size")
_SMOOTH = "`statsmodels_sae.survey.smooth_variances` can supply one."


@dataclass(frozen=True)
class Response:
    """The response of an area-level model.

    Attributes
    ----------
    y, sampling_var : ndarray
        On the model's scale; NaN for an unsampled row.
    direct_var : ndarray
        The sampling variances on the user's scale.
    notes : list of str
        What the user is to be warned of.
    """

    y: Array
    sampling_var: Array
    direct_var: Array
    notes: list[str]


class _Precision(NamedTuple):
    """What the user said of the direct estimates' precision."""

    var: Array
    sample_size: Array | None  #: the effective sizes, if the variances derive from them


def read_response(table: Table, targets: pd.Index, transform: str | None) -> Response:
    """Check the direct estimates and their variances; `targets` names the rows."""
    direct = table.rows.endog
    direct_var, sample_size = _read_precision(table, targets, transform)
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
    notes += _note_wrong_scale(table.rows, y, var)
    return Response(y, var, direct_var, notes)


def _read_precision(table: Table, targets: pd.Index, transform: str | None) -> _Precision:
    given = [keyword for keyword in _VARIANCE_KEYWORDS if keyword in table.columns]
    if len(given) != 1:
        raise ValueError(
            "Give exactly one of sampling_var and sampling_se (or, for rates under the logit or "
            "arcsine transform, sample_size)."
        )
    keyword = given[0]
    column = table.columns[keyword]
    values = as_numbers(column)
    direct = table.rows.endog
    bad = (values < 0) | (np.isinf(values) & ~np.isnan(direct))
    check_rows(bad, targets, f"{column.name!r} is negative or infinite", "Correct it.")

    if keyword == "sampling_var":
        return _Precision(values, None)
    if keyword == "sampling_se":
        return _Precision(values**2, None)
    if transform not in ("logit", "arcsine"):
        raise ValueError("sample_size is for rates: pass transform='arcsine' or 'logit' with it.")
    sample_size = np.where(values > 0, values, np.nan)
    return _Precision(direct * (1 - direct) / sample_size, sample_size)


def _at_limits(transform: str, y: Array) -> Array:
    low, high = SCALES[transform].limits
    return (y == low) | (y == high)


def _check_range(transform: str, y: Array, targets: pd.Index) -> None:
    low, high = SCALES[transform].limits
    problem = f"The {transform} transform needs a response in ({low:g}, {high:g}), which fails"
    check_rows((y < low) | (y > high), targets, problem, "Give rates as shares, not percentages.")
    if transform != "arcsine":
        remedy = "Set those to missing; for rates, transform='arcsine' allows 0 and 1."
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


def _note_wrong_scale(rows: Rows, y: Array, var: Array) -> list[str]:
    formula_transforms = rows.formula is not None and "(" in rows.response
    if formula_transforms and np.nanmedian(var) > _WRONG_SCALE_RATIO * np.nanvar(y):
        return [
            f"The sampling variances are far larger than the variance of {rows.response!r}. They "
            "must be on its scale; or leave the response as it is, and pass `transform=`."
        ]
    return []
