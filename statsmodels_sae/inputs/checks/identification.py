"""Refuse data that cannot identify a model, or that would spoil it unseen."""

from __future__ import annotations

from typing import NoReturn

import numpy as np
import pandas as pd

from statsmodels_sae._util.arrays import Array, triangular_factor
from statsmodels_sae._util.wording import listing

#: A column is collinear if the earlier ones leave only this share of its length: rounding error.
_COLLINEAR = 1e-11
#: An eigenvalue of the columns' cosines above this is far beyond the rounding of their products.
_CLEARLY_INDEPENDENT = 1e-6
#: The products of a shorter column may underflow.
_SHORTEST_COLUMN = 1e-100
#: An earlier column is named as a cause if it makes up more than this share, well over rounding.
_CONTRIBUTES = 1e-7
#: The rounding error in a share of variance, for each root of the number of rows summed.
_SHARE_ROUNDING = 1e-12
#: Among this many nonzero values or fewer, the last may equal the others' sum by chance.
_CHANCE_SUM_ROWS = 5
#: The relative gap between a total and the sum, allowing for the digits that a file keeps.
_TOTAL_TOLERANCE = 1e-9
_TOTAL_LABELS = ("total", "totals", "grand total", "sum")


def check_rank(exog: Array, names: list[str], spare: int, unit: str) -> None:
    """Refuse a design with too few rows, or with a column that the others determine.

    `spare` is the number of variance parameters, and `unit` is what a message calls the rows.
    """
    n, p = exog.shape
    if n < p + spare:
        raise ValueError(
            f"Too few {unit} to identify the model: {n} for {p} coefficients and {spare} "
            f"variance parameters. It needs at least {p + spare}; drop terms or add data."
        )
    if _is_clearly_independent(exog):
        return
    # In X = QR, the diagonal of R is what the earlier columns leave of each column.
    r = triangular_factor(exog)
    lengths = np.linalg.norm(r, axis=0)
    dependent = np.flatnonzero(np.abs(r.diagonal()) <= _COLLINEAR * lengths)
    if len(dependent) == 0:
        return
    j = dependent[0]
    if lengths[j] == 0:
        raise ValueError(
            f"The column {names[j]!r} is zero in all {unit}, so its coefficient cannot be "
            "estimated. Drop it, or merge that level with another."
        )
    on_earlier_columns = np.linalg.solve(r[:j, :j], r[:j, j])
    shares = np.abs(on_earlier_columns) * lengths[:j] / lengths[j]
    causes = [names[i] for i in np.flatnonzero(shares > _CONTRIBUTES)]
    raise ValueError(
        f"The column {names[j]!r} is collinear with {listing(causes)} among the {unit}. "
        "Drop one of them; the robust models drop all such columns with collinear='drop'."
    )


def independent_columns(exog: Array) -> Array:
    """Mark the columns that the marked ones before them do not determine."""
    kept = np.ones(exog.shape[1], dtype=bool)
    if _is_clearly_independent(exog):
        return kept
    r = triangular_factor(exog) if len(exog) >= len(kept) else exog
    basis = np.zeros((len(r), 0))
    for j, column in enumerate(r.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)  # once more, for what rounding has left
        kept[j] = np.linalg.norm(rest) > _COLLINEAR * np.linalg.norm(column)
        if kept[j]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return kept


def _is_clearly_independent(exog: Array) -> bool:
    """Whether the columns' products, which are cheap but inexact, rule out any collinearity."""
    with np.errstate(all="ignore"):
        products = exog.T @ exog
        lengths = np.sqrt(products.diagonal())
        cosines = products / lengths / lengths[:, None]
    if not (np.isfinite(cosines).all() and (lengths > _SHORTEST_COLUMN).all()):
        return False
    return bool((np.linalg.eigvalsh(cosines) > _CLEARLY_INDEPENDENT).all())


def check_area_variation(exog: Array, area: Array, spare: int = 1) -> None:
    """Refuse a design whose area-level columns leave nothing for the area effects to explain."""
    sizes = np.bincount(area)
    n_areas = np.count_nonzero(sizes)
    if n_areas >= exog.shape[1] + spare:
        return
    n_constant = _count_area_level_columns(exog, area, sizes)
    if n_areas < max(n_constant, 1) + spare:
        raise ValueError(
            f"Too few areas to identify the model: {n_areas}, with {n_constant} columns that are "
            "constant within areas. The area effects need more areas than such columns; in "
            "particular, the area itself cannot be a term of the formula."
        )


def _count_area_level_columns(exog: Array, area: Array, sizes: Array) -> int:
    """Count the independent combinations of columns that are constant within areas.

    With Q an orthonormal basis of the design and P the projection on area means, an eigenvalue
    of Q'PQ is the share of a combination's sum of squares that lies between areas.
    """
    q = np.linalg.qr(exog)[0]
    area_sums = np.array([np.bincount(area, column) for column in q.T])
    area_means = area_sums / np.maximum(sizes, 1)
    between_shares = np.linalg.eigvalsh(area_means @ area_sums.T)
    rounding = _SHARE_ROUNDING * np.sqrt(len(exog))
    return int(np.count_nonzero(between_shares > 1 - rounding))


def check_total_label(labels: pd.Index) -> None:
    """Refuse a last row that is labelled as a total."""
    if str(labels[-1]).strip().casefold() in _TOTAL_LABELS:
        _refuse_total(labels)


def ends_in_its_total(y: Array) -> bool:
    """Whether the last value is the sum of the others, as in a spreadsheet."""
    last = y[-1]
    others = y[:-1]
    if ((others < 0) | (others > last * (1 + _TOTAL_TOLERANCE))).any():  # no parts of it
        return False
    others = others[~np.isnan(others)]
    has_many_parts = np.count_nonzero(others) > _CHANCE_SUM_ROWS
    return bool(has_many_parts and abs(last - others.sum()) <= _TOTAL_TOLERANCE * last)


def check_total_row(y: Array, labels: pd.Index) -> None:
    """Refuse a last row that is a spreadsheet's total: no weight could undo its leverage."""
    check_total_label(labels)
    if ends_in_its_total(y):
        _refuse_total(labels)


def _refuse_total(labels: pd.Index) -> NoReturn:
    raise ValueError(
        f"The last row, {listing([labels[-1]])}, seems to be the total of the others. Drop it."
    )
