"""From checked rows to what a learner is trained on, and back to rows with its column."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.transforms import ResponseTransform
from statsmodels_sae._util.wording import listing
from statsmodels_sae.inputs.areas import AreaRows
from statsmodels_sae.inputs.columns import as_frame
from statsmodels_sae.inputs.formula.variables import FormulaSource
from statsmodels_sae.inputs.learner import Learner, beyond_note, levels_by_frequency
from statsmodels_sae.inputs.table import Rows
from statsmodels_sae.inputs.units import LinearRows
from statsmodels_sae.learning.base import Learned, Training
from statsmodels_sae.learning.training import learn

RowsT = TypeVar("RowsT", AreaRows, LinearRows)


def _ranks(labels: pd.Index) -> Array:
    return np.argsort(np.argsort([str(label) for label in labels.tolist()], kind="stable"))


def training_of(rows: AreaRows | LinearRows, transform: ResponseTransform | None) -> Training:
    """Return the fitted rows; a unit-level response on the scale of `transform`."""
    fitted = rows.fitted_rows()
    y = rows.endog[fitted]
    common = Training(
        x=rows.design_matrix[fitted],
        y=y if transform is None else transform.forward(y),
        weights=np.ones(len(y)),
        area=rows.area[fitted],
        rank=_ranks(rows.areas),
    )
    if isinstance(rows, AreaRows) and (counts := rows.counts()) is not None:
        working = counts.first_working()
        return replace(common, y=working.y, sampling_var=working.var)
    if isinstance(rows, AreaRows):
        return replace(common, sampling_var=rows.sampling_var[fitted])
    weights = rows.row_weights()
    if rows.precision_weights is not None:
        weights = weights * rows.precision_weights
    log_link = transform is None and bool(y.min() >= 0)
    return replace(common, weights=weights / weights.mean(), log_link=log_link)


def varying_terms(rows: Rows) -> dict[str, slice]:
    """Return the columns of each term that is no constant."""
    varies = np.ptp(rows.design_matrix, axis=0) > 0
    return {name: own for name, own in rows.design.term_slices().items() if varies[own].any()}


def _note_unsampled_beyond(rows: AreaRows, learner: Learner) -> list[str]:
    beyond = learner.is_beyond(rows.design_matrix)
    if not beyond.any():
        return []
    names = np.array(rows.design.columns)[beyond.any(axis=0)].tolist()
    return [beyond_note(names, f"in {listing(rows.targets[beyond.any(axis=1)].tolist())}")]


def trained(
    rows: RowsT, learner: Any, source: Any, transform: ResponseTransform | None = None
) -> RowsT:
    """Train a learner on the rows from `with_regression`; `source` is the user's `endog`."""
    training = training_of(rows, transform)
    learned: Learned = replace(learn(training, learner, rows.design.columns), transform=transform)
    levels = {}
    if isinstance(source, FormulaSource):
        levels = levels_by_frequency(rows.design, as_frame(source.data))
    own = Learner(
        learned=learned,
        areas=rows.areas,
        lowest=training.x.min(axis=0),
        highest=training.x.max(axis=0),
        levels=levels,
        never_negative=rows.transform is None and bool(training.y.min() >= 0),
    )

    notes: list[str] = _note_unsampled_beyond(rows, own) if isinstance(rows, AreaRows) else []
    # The constant gives way to the learned columns, and the indicators of fixed areas stay.
    columns = learned.columns(rows.design_matrix, rows.area)
    return replace(
        rows,
        learner=own,
        exog=np.hstack([columns, rows.exog[:, 1:]]),
        names=[*learned.names, *rows.names[1:]],
        notes=[*rows.notes, *notes],
    )
