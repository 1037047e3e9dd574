"""What the survey says of its units' place in a census, beyond the model's own columns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.base.model import SmallAreaModel
from statsmodels_sae.inputs.census import Census
from statsmodels_sae.inputs.columns import per_row
from statsmodels_sae.inputs.notes import note
from statsmodels_sae.inputs.survey_design import read_weights
from statsmodels_sae.predictors.matching import Keyed, nearest_values


def survey_column(model: SmallAreaModel, name: str | None) -> pd.Series | None:
    """Return a column of the survey for the fitted rows, if its frame is at hand and has it."""
    frame = getattr(model.data, "whole_frame", None)
    if frame is None or name is None or name not in [*frame.columns, *frame.index.names]:
        return None
    column = per_row(frame, name, name)
    selected = model.rows.selected
    return column if selected is None else column[selected]


def sample_persons(model: SmallAreaModel, params: Array, population: Any, census: Census) -> Array:
    """Return the weight that each sampled row has in a population that has weights."""
    assert census.persons is not None
    rows = model.rows
    name = population.weights_name
    column = survey_column(model, name)
    if column is not None:
        return read_weights(column, rows.index).values

    cells = Keyed(census.area, census.exog @ params)
    sample = Keyed(census.sampled[rows.area], rows.exog @ params)
    nearest = nearest_values(cells, np.asarray(census.counts), census.persons, sample)
    if nearest.varies.any():
        note(
            f"The survey has no column {name or 'of weights'!r}, or the results were loaded "
            f"without its frame. So {nearest.varies.sum():,} sampled units get the mean weight of "
            "the census' units with their covariates, and the direct estimates are approximate. "
            "Fit from a frame that has the population's column of weights."
        )
    return nearest.mean
