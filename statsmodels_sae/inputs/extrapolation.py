"""Compare the new rows of an area-level model with those that it was fitted to."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.codes import code_note, is_code, numbers_in
from statsmodels_sae.inputs.columns import as_frame
from statsmodels_sae.inputs.extremes import Outline
from statsmodels_sae.inputs.notes import note
from statsmodels_sae.inputs.table import Rows
from statsmodels_sae.wording import listing

#: Means that differ by more than this factor are in different units.
_OTHER_UNITS = 10
#: Fewer rows may all be small by chance.
_FEWEST_ROWS = 3


def _covariates(rows: Rows, data: Any, exog: Array) -> dict[str, Array]:
    """Return the design columns of new rows, and the numbers that a formula made them from."""
    columns = dict(zip(rows.design.columns, exog.T, strict=False))
    if rows.design.terms:
        frame = as_frame(data, "exog")
        for name in rows.numeric_inputs():
            if name in frame and (values := numbers_in(frame[name])) is not None:
                columns.setdefault(name, values)
    return columns


def _note_codes(rows: Rows, covariates: dict[str, Array], labels: pd.Index) -> Array:
    fitted = {} if rows.exog is None else dict(zip(rows.names, rows.exog.T, strict=True))
    marked = np.zeros(len(labels), dtype=bool)
    for name, values in covariates.items():
        coded = is_code(np.append(values, fitted.get(name, [])))[: len(values)]
        if coded.any():
            where = f"in exog for {listing(labels[coded].tolist())}"
            note(code_note(name, values[coded], where))
        marked |= coded
    return marked


def _in_other_units(values: Array, fitted: Outline) -> bool:
    if len(values) < _FEWEST_ROWS or fitted.low < 0 or not fitted.excludes(values).all():
        return False
    return not 1 / _OTHER_UNITS < values.mean() / fitted.mean < _OTHER_UNITS


def note_extrapolation(rows: Rows, data: Any, exog: Array, labels: pd.Index) -> Array:
    """Say so if new rows have codes, or covariates far from the fitted ones, and mark them."""
    coded = _note_codes(rows, _covariates(rows, data, exog), labels)
    marked = coded.copy()
    for name, values, fitted in zip(rows.design.columns, exog.T, rows.outlines(), strict=False):
        far = (fitted.is_far(values) | _in_other_units(values, fitted)) & ~coded
        if far.any():
            note(
                f"{name!r} is {listing(values[far].tolist())} in exog for "
                f"{listing(labels[far].tolist())}, but from {fitted.low:.6g} to {fitted.high:.6g} "
                "in the fitted data. Check its units: the errors trust the regression out there."
            )
        marked |= far
    return marked
