"""Read direct estimates with their sampling variances, and put both on the model's scale."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from statsmodels_sae._typing import Array
from statsmodels_sae.checks import check_number
from statsmodels_sae.inputs.codes import note_codes
from statsmodels_sae.inputs.columns import as_numbers, check_rows
from statsmodels_sae.inputs.notes import note
from statsmodels_sae.inputs.table import Table
from statsmodels_sae.inputs.variances import arcsine_bias, scale_mismatch, without_residue
from statsmodels_sae.transforms import SCALES
from statsmodels_sae.wording import listing

#: The coverage behind the US Census Bureau's margins of error.
USUAL_MOE_LEVEL = 0.9
#: Nobody publishes margins of error with less coverage.
_LEAST_MOE_LEVEL = 0.5
_VARIANCE_KEYWORDS = ("sampling_var", "sampling_se", "sampling_moe", "sample_size")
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
    doubted : ndarray of bool
        The rows whose errors will not be credible.
    """

    y: Array
    sampling_var: Array
    direct_var: Array
    notes: list[str]
    doubted: Array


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
        return Response(y, var, direct_var, notes, coded)
    return Response(y, var, direct_var, [*notes, doubt], np.ones(len(y), dtype=bool))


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
    given = [keyword for keyword in _VARIANCE_KEYWORDS if keyword in table.columns]
    if len(given) != 1:
        raise ValueError(
            "Give exactly one of sampling_var, sampling_se and sampling_moe (or, for rates under "
            "the logit or arcsine transform, sample_size)."
        )
    keyword = given[0]
    column = table.columns[keyword]
    values = as_numbers(column)
    direct = table.rows.endog
    margin = _standard_errors_in_margin(moe_level, keyword)
    if keyword == "sampling_var":
        values = without_residue(values, direct)
    bad = (values < 0) | (np.isinf(values) & ~np.isnan(direct))
    remedy = "Correct it; if it is a code for a missing value, set it to missing."
    check_rows(bad, targets, f"{column.name!r} is negative or infinite", remedy)
    coded = note_codes(np.where(np.isnan(direct), np.nan, values), column.name, targets)

    if keyword == "sampling_var":
        return _Precision(values, None, coded)
    if keyword != "sample_size":
        se = values / margin if keyword == "sampling_moe" else values
        return _Precision(without_residue(se**2, direct), None, coded)
    if transform not in ("logit", "arcsine"):
        raise ValueError("sample_size is for rates: pass transform='arcsine' or 'logit' with it.")
    sample_size = np.where(values > 0, values, np.nan)
    return _Precision(direct * (1 - direct) / sample_size, sample_size, coded)


def _at_limits(transform: str, y: Array) -> Array:
    low, high = SCALES[transform].limits
    return (y == low) | (y == high)


def _check_range(transform: str, y: Array, targets: pd.Index) -> None:
    low, high = SCALES[transform].limits
    problem = f"The {transform} transform needs a response in ({low:g}, {high:g}), which fails"
    check_rows((y < low) | (y > high), targets, problem, "Give rates as shares, not percentages.")
    if transform != "arcsine":
        remedy = (
            "Set those to missing; for rates, transform='arcsine' allows 0 and 1, and "
            "`logit_bhf(trials=)` takes the counts."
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
