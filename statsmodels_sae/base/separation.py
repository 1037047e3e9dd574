"""Refuse covariates whose coefficients would be infinite in a model for rates or counts."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.wording import listing
from statsmodels_sae.inputs.table import Rows
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.binary.logit import SeparationError, logistic_regression

#: A column is blamed for a separation if its part in it is this share of the largest one's.
_BLAMED_SHARE = 0.01


def refuse_separation(rows: Rows, successes: Array, trials: Array, what: str) -> None:
    """Refuse covariates that tell some successes from the failures; `what` a row is, in plural."""
    basis = Basis(rows.exog[rows.fitted_rows()])
    try:
        logistic_regression(basis.rows, successes, trials)
    except SeparationError as error:
        column_sizes = np.linalg.norm(basis.from_params, axis=0)
        parts = np.abs(basis.to_params @ error.direction) * column_sizes
        blamed = [j for j in np.argsort(-parts) if parts[j] > _BLAMED_SHARE * parts.max()]
        raise ValueError(
            f"Separation: {listing(rows.names[j] for j in blamed)} predict {rows.response!r} "
            f"perfectly for some {what}, so those coefficients are infinite. Drop such a column, "
            "or merge its level with another."
        ) from None
