"""Refuse data that cannot identify a model, or that would spoil it unseen."""

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.linalg import triangular_factor
from statsmodels_sae.wording import listing


def check_rank(exog: Array, names: list[str], spare: int, unit: str) -> None:
    """Refuse a design with too few rows, or with a column that the others determine."""
    n, p = exog.shape
    if n < p + spare:
        raise ValueError(
            f"Too few {unit} to identify the model: {n} for {p} coefficients and {spare} "
            f"variance parameters. It needs at least {p + spare}; drop terms or add data."
        )
    factor = triangular_factor(exog)
    lengths = np.linalg.norm(factor, axis=0)
    for j in np.flatnonzero(np.abs(factor.diagonal()) <= 1e-11 * lengths)[:1]:
        if lengths[j] == 0:
            raise ValueError(
                f"The column {names[j]!r} is zero in all {unit}, so its coefficient cannot be "
                "estimated. Drop it, or merge that level with another."
            )
        shares = np.abs(np.linalg.solve(factor[:j, :j], factor[:j, j])) * lengths[:j] / lengths[j]
        others = [names[i] for i in np.flatnonzero(shares > 1e-7)]
        raise ValueError(
            f"The column {names[j]!r} is collinear with {listing(others)} among the {unit}. "
            "Drop one of them."
        )


def check_area_variation(exog: Array, area: Array, spare: int = 1) -> None:
    """Refuse a design whose area-level columns leave nothing for the area effects to explain."""
    n, p = exog.shape
    counts = np.bincount(area)
    n_areas = np.count_nonzero(counts)
    if n_areas >= p + spare:
        return
    basis = np.linalg.qr(exog)[0]
    sums = np.array([np.bincount(area, column) for column in basis.T])
    between = np.linalg.eigvalsh((sums / np.maximum(counts, 1)) @ sums.T)
    constant = int((between > 1 - 1e-12 * np.sqrt(n)).sum())
    if n_areas < max(constant, 1) + spare:
        raise ValueError(
            f"Too few areas to identify the model: {n_areas}, with {constant} columns that are "
            "constant within areas. The area effects need more areas than such columns; in "
            "particular, the area itself cannot be a term of the formula."
        )


def check_total_row(y: Array, labels: pd.Index) -> None:
    """Refuse a last row that is a spreadsheet's total: no weight could undo its leverage."""
    last, others = labels[-1], y[:-1][~np.isnan(y[:-1])]
    called_total = str(last).strip().casefold() in ("total", "totals", "grand total", "sum")
    one_sign = len(others) > 5 and np.count_nonzero(others) > 5 and (others >= 0).all()
    if called_total or (one_sign and abs(y[-1] - others.sum()) <= 1e-9 * y[-1]):
        raise ValueError(
            f"The last row, {listing([last])}, seems to be the total of the others. Drop it."
        )
