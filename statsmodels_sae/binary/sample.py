"""From the checked rows of a binary sample to its arrays."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.wording import listing
from statsmodels_sae.fits.binary import BinaryData
from statsmodels_sae.inputs.binary import BinaryRows
from statsmodels_sae.inputs.units import unequal
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.binary.logit import SeparationError, logistic_regression

#: A column is blamed for a separation if its part in it is this share of the largest one's.
_BLAMED_SHARE = 0.01


def binary_data(rows: BinaryRows) -> BinaryData:
    """Return the arrays of checked rows."""
    return BinaryData(
        y=rows.endog,
        trials=np.ones(1) if rows.trials is None else rows.trials,
        exog=rows.exog,
        area=rows.area,
        n_areas=len(rows.areas),
        period=np.zeros(rows.nobs, dtype=np.intp) if rows.period is None else rows.period,
        n_periods=1 if rows.periods is None else len(rows.periods),
        survey_weights=unequal(rows.survey_weights),
    )


def check_separation(rows: BinaryRows) -> None:
    """Refuse covariates that tell some successes from the failures without error."""
    data = binary_data(rows)
    basis = Basis(data.exog)
    try:
        logistic_regression(basis.rows, data.y, data.trials)
    except SeparationError as error:
        column_sizes = np.linalg.norm(basis.from_params, axis=0)
        parts = np.abs(basis.to_params @ error.direction) * column_sizes
        blamed = [j for j in np.argsort(-parts) if parts[j] > _BLAMED_SHARE * parts.max()]
        raise ValueError(
            f"Separation: {listing(rows.names[j] for j in blamed)} predict {rows.response!r} "
            "perfectly for some units, so those coefficients are infinite. Drop such a column, "
            "or merge its level with another."
        ) from None
