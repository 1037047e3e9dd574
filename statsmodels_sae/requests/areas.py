"""From the keywords of an area-level model's `predict` to a request."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice, check_number
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.fits.area import AreaFit, RowKeys
from statsmodels_sae.inputs.areas import AreaRows
from statsmodels_sae.inputs.checks.codes import note_codes
from statsmodels_sae.inputs.columns import as_frame, as_numbers, check_rows, per_row
from statsmodels_sae.inputs.new_rows import NewRows, note_extrapolation, read_new_rows
from statsmodels_sae.prediction.combining import by_estimate
from statsmodels_sae.prediction.description import (
    Quantity,
    Relations,
    describe_estimates,
    of_counts,
    of_direct_estimates,
    of_exposed_rates,
)
from statsmodels_sae.predictors.area.base import SiteTargets
from statsmodels_sae.predictors.registry import AREA_PREDICTORS
from statsmodels_sae.requests.request import (
    Output,
    Plan,
    Request,
    is_held_at_zero,
    name_options,
    with_correction,
)

_SCALES_OF_SHARES = ("logit", "arcsine")


def _doubted_new_rows(rows: AreaRows, exog: Any, new: NewRows) -> Array:
    """Return the new rows that are odd themselves, or that rest on doubted data."""
    marked = note_extrapolation(rows, exog, new.design_matrix, new.labels)
    if rows.doubted is not None:
        all_doubted = len(rows.doubted) == len(rows.area)
        marked |= all_doubted or np.isin(new.area, rows.area[rows.doubted])
    return np.flatnonzero(marked)


def _exposure_column(rows: AreaRows, exog: Any, frame: pd.DataFrame | None, name: str) -> Any:
    """Look a name up in the new rows, or else in the model's data."""
    if exog is not None:
        return per_row(as_frame(exog, "exog"), name, "exposure").to_numpy()
    if name == rows.sources.get("exposure"):
        return rows.exposure
    if frame is not None and len(frame) > len(rows.index) and frame.index.is_unique:
        frame = frame.loc[rows.index]
    if frame is None or len(frame) != len(rows.index):
        return name  # which is refused, with the remedy
    return per_row(frame, name, "exposure").to_numpy()


def _read_exposure(index: pd.Index, exposure: Any) -> Array:
    if isinstance(exposure, int | float | np.number):
        return np.full(len(index), check_number("exposure", exposure, 0, np.inf))
    values = as_numbers(by_estimate(index, exposure, "exposure"))
    remedy = "Correct it, or leave those rows out of `exog`."
    check_rows(
        ~(values > 0) | np.isinf(values), index, "exposure is missing or not positive", remedy
    )
    note_codes(values, "exposure", index)
    return values


def _quantity(rows: AreaRows, as_counts: bool) -> Quantity:
    if as_counts:
        return of_counts(rows.response)
    if rows.family == "poisson":
        return of_exposed_rates(rows.response, rows.sources.get("exposure"))
    is_share = rows.family == "binomial" or rows.transform in _SCALES_OF_SHARES
    return of_direct_estimates(rows.response, is_share)


def area_request(
    rows: AreaRows,
    fit: AreaFit,
    exog: Any,
    kind: str,
    bias_correction: Any,
    exposure: Any = None,
    frame: pd.DataFrame | None = None,
) -> tuple[AreaFit, Request]:
    """Return the request, after the fit that answers it: new rows need one that has their sites.

    `frame` is the model's data, in which `exposure` may name a column.
    """
    check_choice("kind", kind, AREA_PREDICTORS)
    if exposure is not None and rows.family is None:
        raise ValueError("exposure turns rates into counts, and is for a model with `family=`.")
    with single_thread():
        if exog is None:
            index = rows.targets
            doubted = rows.doubted
            periods = rows.time
            targets = SiteTargets.of(fit, rows.exog, fit.problem.layout.site)
        else:
            new = read_new_rows(rows, exog)
            index = new.labels
            periods = new.time
            doubted = _doubted_new_rows(rows, exog, new)
            fit = fit.extended(RowKeys(new.area, new.time, new.group))
            targets = SiteTargets.of(fit, new.exog, fit.problem.layout.new_site)
    if isinstance(exposure, str):
        exposure = _exposure_column(rows, exog, frame, exposure)
    as_counts = exposure is not None
    if as_counts:
        targets = replace(targets, exposure=_read_exposure(index, exposure))
    predictor = with_correction(AREA_PREDICTORS[kind](targets), bias_correction)
    description = describe_estimates(_quantity(rows, as_counts), kind, predictor.correction)
    options = name_options(predictor, kind, counts=as_counts or None)
    relations = Relations("sum" if as_counts else "mean", periods=periods)
    output = Output(None, index, options, relations, description, doubted, is_held_at_zero(rows))
    return fit, Request([Plan(predictor, [output])])
