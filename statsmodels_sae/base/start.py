"""Read the `start_params` of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.fits.base import Start
from statsmodels_sae.parameters import Parameter
from statsmodels_sae.wording import listing


def _picked(given: Mapping[str, float], names: list[str]) -> Array:
    """Return the given values in the order of `names`, with NaN for the others."""
    if not np.isfinite([given[name] for name in names if name in given]).all():
        raise ValueError("start_params must be finite.")
    return np.array([given.get(name, np.nan) for name in names], dtype=float)


def _from_results(results: Any, coefficients: list[str], variances: list[str]) -> Start:
    params = dict(zip(results.model.exog_names, np.asarray(results.params), strict=True))
    if set(params) != set(coefficients):
        params = {}  # the coefficients of another design mean something else
    return Start(_picked(params, coefficients), _picked(dict(results.variance_params), variances))


def _from_names(given: dict[str, float], coefficients: list[str], variances: list[str]) -> Start:
    known = [*coefficients, *variances]
    if unknown := [name for name in given if name not in known]:
        raise ValueError(f"start_params has {listing(unknown)}. Valid: {listing(known, 50)}.")
    if both := [name for name in given if name in coefficients and name in variances]:
        raise ValueError(
            f"start_params has {listing(both)}, which is both a coefficient and a variance "
            "parameter. Pass an array of all the values, or an earlier result."
        )
    return Start(_picked(given, coefficients), _picked(given, variances))


def _from_values(values: Array, coefficients: list[str], variances: list[str]) -> Start:
    p = len(coefficients)
    q = len(variances)
    if not np.isfinite(values).all():
        raise ValueError("start_params must be finite.")
    if values.shape == (p + q,):
        return Start(values[:p], values[p:])
    if values.shape == (p,) and p != q:
        return Start(values, np.full(q, np.nan))
    if values.shape == (q,) and p != q:
        return Start(np.full(p, np.nan), values)
    known = listing([*coefficients, *variances], 50)
    raise ValueError(f"start_params needs values for {known}, or a dict of some.")


def read_start(
    start_params: Any, coefficients: list[str], variance_parameters: Sequence[Parameter]
) -> Start | None:
    """Return the starting values in an earlier result, a dict of some, or an array."""
    if start_params is None:
        return None
    variances = [parameter.name for parameter in variance_parameters]
    if hasattr(start_params, "variance_params"):
        start = _from_results(start_params, coefficients, variances)
    elif isinstance(start_params, Mapping | pd.Series):
        start = _from_names(dict(start_params.items()), coefficients, variances)
    else:
        values = np.array(start_params, dtype=float, ndmin=1)
        start = _from_values(values, coefficients, variances)
    for parameter, value in zip(variance_parameters, start.variances, strict=True):
        lowest, highest = parameter.reported_range
        if value < lowest or value > highest:
            raise ValueError(f"start_params has {parameter.name} = {value:g}, outside its range.")
    return start
