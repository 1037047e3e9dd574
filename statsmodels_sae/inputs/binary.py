"""Check the rows of a model for a binary or binomial response."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from statsmodels_sae.inputs.columns import as_numbers, check_rows
from statsmodels_sae.inputs.identification import check_area_variation, check_rank
from statsmodels_sae.inputs.periods import infer_grid
from statsmodels_sae.inputs.table import read_table
from statsmodels_sae.inputs.units import UnitRows, check_repeats, unit_rows
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.logit import SeparationError, logistic_regression
from statsmodels_sae.wording import listing


def read_binary(
    endog: Any, exog: Any, keywords: dict[str, Any], missing: str, settings: dict[str, Any]
) -> UnitRows:
    """Check the successes, the trials and the periods; `keywords` holds the per-row keywords."""
    table = read_table(endog, exog, keywords, missing, needed=("trials",))
    rows = unit_rows(table, settings=settings)
    y, trials = rows.endog, np.ones(1)
    if "trials" in table.columns:
        trials = as_numbers(table.columns["trials"])
        problem = f"{table.columns['trials'].name!r} is not a whole number of 1 or more"
        check_rows(
            ~((trials >= 1) & np.isfinite(trials)) | (trials != np.floor(trials)),
            table.named,
            problem,
            "Correct it.",
        )
        rows = replace(rows, weights=trials)
    if (bad := (y % 1 != 0) | (y < 0) | (y > trials)).any():
        raise ValueError(
            f"The response {rows.response!r} must be 0 or 1, or a whole number of successes up to "
            f"`trials`, but has {listing(y[bad].tolist())} for "
            f"{listing(table.named[bad].tolist())}."
        )
    if not y.any() or (y == trials).all():
        raise ValueError(
            f"The response {rows.response!r} never varies: all are failures, or all successes."
        )
    if "time" in table.columns:
        time, labels = infer_grid(table.columns["time"], rows.index).locate(
            table.columns["time"], rows.index
        )
        _, first, period = np.unique(time, return_index=True, return_inverse=True)
        rows = replace(rows, period=period, periods=labels[first])
    check_rank(rows.exog, rows.names, 1, "units")
    basis = Basis(rows.exog)
    try:
        logistic_regression(basis.rows, y, trials)
    except SeparationError as error:
        size = np.abs(basis.to_params @ error.direction) * np.linalg.norm(basis.from_params, axis=0)
        names = [rows.names[j] for j in np.argsort(-size) if size[j] > 0.01 * size.max()]
        raise ValueError(
            f"Separation: {listing(names)} predict {rows.response!r} perfectly for some units, so "
            "those coefficients are infinite. Drop such a column, or merge its level with another."
        ) from None
    return rows


def check_effects(rows: UnitRows) -> None:
    """Refuse a sample that cannot identify the variances of a logit mixed model."""
    trials = np.ones(rows.nobs) if rows.weights is None else rows.weights
    if (trials == 1).all():
        check_repeats(rows)
    check_area_variation(rows.exog, rows.area)
    share = np.bincount(rows.area, rows.endog) / np.bincount(rows.area, trials)
    if ((share == 0) | (share == 1)).all():
        raise ValueError(
            f"Separation by area: each of the {len(share):,} areas is all 0 or all 1, so area_var "
            "is infinite. The model needs some areas with both outcomes."
        )
    if rows.period is not None and rows.periods is not None:
        cell = np.unique(rows.area * len(rows.periods) + rows.period, return_inverse=True)[1]
        sizes = np.bincount(cell, trials)
        if len(sizes) == len(rows.areas) or sizes.max() < 2:
            raise ValueError(
                f"Too few periods or units to identify time_var: {len(sizes):,} cells of area and "
                f"period in {len(rows.areas):,} areas, the largest of {sizes.max():g}. Drop "
                "`time=`."
            )
