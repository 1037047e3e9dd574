"""From the keywords of an area-level model's `predict` to a request."""

from __future__ import annotations

from typing import Any

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.fits.area import AreaFit, RowKeys
from statsmodels_sae.inputs.areas import AreaRows
from statsmodels_sae.inputs.new_rows import NewRows, note_extrapolation, read_new_rows
from statsmodels_sae.prediction.description import (
    Relations,
    describe_estimates,
    of_direct_estimates,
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


def area_request(
    rows: AreaRows, fit: AreaFit, exog: Any, kind: str, bias_correction: Any
) -> tuple[AreaFit, Request]:
    """Return the request, after the fit that answers it: new rows need one that has their sites."""
    check_choice("kind", kind, AREA_PREDICTORS)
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
    predictor = with_correction(AREA_PREDICTORS[kind](targets), bias_correction)
    quantity = of_direct_estimates(rows.response, rows.transform in _SCALES_OF_SHARES)
    description = describe_estimates(quantity, kind, predictor.correction)
    options = name_options(predictor, kind)
    relations = Relations(periods=periods)
    output = Output(None, index, options, relations, description, doubted, is_held_at_zero(rows))
    return fit, Request([Plan(predictor, [output])])
