"""Read the rates or the counts of an area-level model with a family."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice
from statsmodels_sae._util.wording import listing
from statsmodels_sae.families.base import FAMILIES, Family
from statsmodels_sae.inputs.checks.codes import note_codes
from statsmodels_sae.inputs.columns import as_numbers, check_rows
from statsmodels_sae.inputs.sampling_variances import Response
from statsmodels_sae.inputs.table import Table

_PRECISION_KEYWORDS = ("sampling_var", "sampling_se", "sampling_moe", "sample_size", "exposure")
_STATSMODELS_FAMILIES = {
    families.Binomial: ("binomial", families.links.Logit),
    families.Poisson: ("poisson", families.links.Log),
}
_NEEDS = {
    "binomial": (
        "The response is a rate, and `sample_size=` its number of trials. For a survey that is the "
        "effective size, which `survey.direct_estimates` gives as n_smoothed."
    ),
    "poisson": "The response is a count, and `exposure=` what it was counted over.",
}
#: A rate that was computed from weights may pass its limits by this much.
_ROUNDING = 1e-12


def read_family(family: Any, transform: str | None) -> Family | None:
    """Return the family that a name or an object of statsmodels stands for."""
    if family is None:
        return None
    if transform is not None:
        raise ValueError("A family has its own link, so it takes no `transform=`.")
    if isinstance(family, type) and family in _STATSMODELS_FAMILIES:
        family = family()
    if type(family) in _STATSMODELS_FAMILIES:
        name, link = _STATSMODELS_FAMILIES[type(family)]
        # Probit and others derive from Logit, and the older spellings differ only in case.
        if type(family.link).__name__.lower() != link.__name__.lower():
            raise ValueError(f"The {name} family takes only its usual link, {link.__name__}.")
        family = name
    check_choice("family", family, FAMILIES)
    return FAMILIES[family]


def _read_size(table: Table, targets: pd.Index, family: Family) -> tuple[Array, Array]:
    """Return the sizes, and where they seem to be codes."""
    given = [keyword for keyword in _PRECISION_KEYWORDS if keyword in table.columns]
    if unused := [keyword for keyword in given if keyword != family.size_keyword]:
        raise ValueError(f"family={family.name!r} takes no {unused[0]}. {_NEEDS[family.name]}")
    if not given and family.name == "binomial":
        raise ValueError(f"family='binomial' needs sample_size. {_NEEDS[family.name]}")
    if not given:
        return np.ones(len(targets)), np.zeros(len(targets), dtype=bool)
    column = table.columns[family.size_keyword]
    size = as_numbers(column)
    remedy = "Correct it; if it is a code for a missing value, set it to missing."
    problem = f"{column.name!r} is negative or infinite"
    check_rows((size < 0) | np.isinf(size), targets, problem, remedy)
    in_use = np.where(np.isnan(table.rows.endog), np.nan, size)
    return size, note_codes(in_use, column.name, targets)


def _checked_response(table: Table, targets: pd.Index, family: Family, size: Array) -> Array:
    y = table.rows.endog
    name = table.rows.response
    low, high = family.scale.limits
    outside = (y < low - _ROUNDING) | (y > high + _ROUNDING)
    if family.name == "binomial":
        remedy = "Give shares: not percentages, and counts divided by their trials."
        check_rows(outside, targets, f"{name!r} is no rate from 0 to 1", remedy)
    else:
        check_rows(outside, targets, f"The count {name!r} is negative", "Correct it.")
    problem = f"{family.size_keyword} is zero, but {name!r} is not"
    check_rows((size == 0) & (y > 0), targets, problem, "Correct one of them.")
    return y.clip(low, high)


def _check_variation(rates: Array, name: str, family: Family) -> None:
    low, high = family.scale.limits
    if len(rates) and ((rates == low) | (rates == high)).all():
        values = listing(np.unique(rates).tolist())
        raise ValueError(
            f"{name!r} has only the values {values}, so it cannot show how the areas' rates vary. "
            "The model needs a row per area or period, and some with more than one outcome."
        )


def _note_rates_for_counts(y: Array, name: str, family: Family) -> list[str]:
    if family.name != "poisson" or not np.nanmax(y, initial=0.0) < 1:
        return []
    return [
        f"Every value of {name!r} is below one, and family='poisson' reads them as counts. If they "
        "are rates, multiply them by the exposure."
    ]


def read_counts(table: Table, targets: pd.Index, family: Family) -> Response:
    """Check the response and the sizes; `targets` names the rows."""
    name = table.rows.response
    size, doubted = _read_size(table, targets, family)
    y = _checked_response(table, targets, family, size)
    rates = y / family.response(np.ones(len(y)), np.where(size > 0, size, np.nan))
    rates[~(size > 0)] = np.nan
    _check_variation(rates[~np.isnan(rates)], name, family)

    notes = _note_rates_for_counts(y, name, family)
    doubted = doubted | bool(notes)
    if (lost := ~np.isnan(y) & np.isnan(size)).any():
        notes.append(
            f"{listing(targets[lost].tolist())}: a response but no {family.size_keyword}, so "
            "treated as unsampled."
        )
    var = family.variance(rates) / size
    return Response(np.where(np.isnan(rates), np.nan, y), var, rates, var, notes, doubted, size)
