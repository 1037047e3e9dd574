"""Check the new rows that an area-level model is asked to predict, also against the fitted ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import note
from statsmodels_sae.inputs.areas import AreaRows
from statsmodels_sae.inputs.checks.codes import code_note, is_code, numbers_in
from statsmodels_sae.inputs.checks.extremes import Outline
from statsmodels_sae.inputs.columns import as_frame, check_rows, has_column, per_row
from statsmodels_sae.inputs.labels import encode_labels, locate_labels, match_labels
from statsmodels_sae.inputs.learner import beyond_note
from statsmodels_sae.inputs.table import Rows

#: Covariates that agree to this relative difference are the same.
_ROUNDING = 1e-9
#: A period further than this from the data's is taken for a typing error.
_FARTHEST_PERIOD = 1_000


#: Means that differ by more than this factor are in different units.
_OTHER_UNITS = 10
#: Fewer rows may all be small by chance.
_FEWEST_ROWS = 3


@dataclass(frozen=True)
class NewRows:
    """Rows to be predicted; an area that the model does not know has a code past its own.

    `design_matrix` has the design's columns, and `exog` the model's.
    """

    design_matrix: Array
    exog: Array
    labels: pd.Index
    area: Array
    time: Array | None
    group: Array | None


def _known_rows(rows: AreaRows, frame: pd.DataFrame, exog: Array) -> Array:
    """Return the model's row that each new one is, going by the index, or -1.

    Labels are taken at their word. Row numbers recur in any frame, so they count only if the
    covariates agree as well, and the frame is the whole data or has its variance column.
    """
    none_known = np.full(len(frame), -1)
    if frame.index.equals(rows.index):
        found = np.arange(len(frame))
    elif rows.index.is_unique and rows.index.nlevels == frame.index.nlevels:
        found = rows.index.get_indexer(frame.index)
    else:
        return none_known
    numbered = rows.index.dtype.kind in "iu" and rows.index.name is None
    if "area" not in rows.sources and not numbered:
        return found
    seen = found >= 0
    own_exog = rows.design_matrix[found[seen], : exog.shape[1]]
    agree = np.allclose(exog[seen], own_exog, rtol=_ROUNDING, atol=0)
    from_data = seen.sum() == len(rows.index) or frame.columns.isin(rows.sources.values()).any()
    return found if agree and from_data else none_known


def _column(rows: AreaRows, frame: pd.DataFrame, keyword: str) -> pd.Series:
    """Return the new rows' column that the model's `keyword` named."""
    return per_row(frame, rows.sources[keyword], f"{keyword} in exog")


def _goes_by_label(rows: AreaRows, frame: pd.DataFrame) -> bool:
    """Whether the new rows must name their areas."""
    if rows.neighbors is not None:
        return True
    if "area" not in rows.sources:
        return False
    return (
        has_column(frame, rows.sources["area"]) or bool(rows.design.terms) or rows.grid is not None
    )


def _read_areas(rows: AreaRows, frame: pd.DataFrame, exog: Array) -> tuple[Array, pd.Index]:
    """Return the code and the label of each new row's area."""
    n_known = len(rows.areas)
    if not _goes_by_label(rows, frame):
        known = _known_rows(rows, frame, exog)
        return np.where(known >= 0, rows.area[known], n_known + np.arange(len(exog))), frame.index
    if "area" in rows.sources:
        column = _column(rows, frame, "area")
    else:
        column = frame.index.to_series(name=frame.index.name)
    codes, labels = encode_labels(column, frame.index)
    if rows.neighbors is not None:
        found = locate_labels(
            labels, rows.areas, "the map", "Add them to neighbors, and fit again."
        )
    else:
        found = match_labels(labels, rows.areas, "the fitted areas")
        unknown = found < 0
        found[unknown] = n_known + np.arange(unknown.sum())
    return found[codes], labels[codes]


def read_new_rows(rows: AreaRows, data: Any) -> NewRows:
    """Check the `exog` of a prediction."""
    exog = rows.build(data)
    if rows.design.terms or hasattr(data, "columns"):
        frame = as_frame(data, "exog")
    else:
        frame = pd.DataFrame(index=pd.RangeIndex(len(exog)))
    if len(exog) == 0:
        raise ValueError("exog has no rows.")
    area, labels = _read_areas(rows, frame, exog)

    time = None
    if rows.grid is not None and rows.time is not None:
        time, periods = rows.grid.locate(_column(rows, frame, "time"), frame.index)
        labels = pd.MultiIndex.from_arrays([labels, periods])
        distance = np.abs(time - time.clip(rows.time.min(), rows.time.max()))
        problem = f"The period is over {_FARTHEST_PERIOD:,} from the data's"
        check_rows(distance > _FARTHEST_PERIOD, labels, problem, "Correct it.")

    group = None
    if rows.groups is not None:
        codes, seen = encode_labels(_column(rows, frame, "variance_groups"), frame.index)
        remedy = "The model has no variance for them."
        group = locate_labels(seen, rows.groups, "variance_groups", remedy, "Groups")[codes]
    columns = exog if rows.learner is None else rows.learner.learned.columns(exog, area)
    with_fixed = np.hstack([columns, area[:, None] == rows.fixed])
    return NewRows(exog, with_fixed, labels, area, time, group)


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
    fitted = {}
    if rows.exog is not None:
        fitted = dict(zip(rows.design.columns, rows.design_matrix.T, strict=False))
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
    if rows.learner is not None and (beyond := rows.learner.is_beyond(exog)[~marked]).any():
        names = np.array(rows.design.columns)[beyond.any(axis=0)].tolist()
        note(beyond_note(names, f"in {listing(labels[~marked][beyond.any(axis=1)].tolist())}"))
    return marked
