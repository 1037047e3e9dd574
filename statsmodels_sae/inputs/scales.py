"""Check direct estimates against their transformation, and apply it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.inputs.columns import check_rows
from statsmodels_sae.transforms import SCALES
from statsmodels_sae.wording import listing


def to_model_scale(
    name: str, y: Array, var: Array, sizes: Array | None, labels: pd.Index, notes: list[str]
) -> tuple[Array, Array]:
    """Transform direct estimates, and their variances by the delta method."""
    scale = SCALES[name]
    low, high = scale.limits
    problem = f"The {name} transform needs a response in ({low:g}, {high:g}), which fails"
    check_rows((y < low) | (y > high), labels, problem, "Give rates as shares, not percentages.")
    edge = (y == low) | (y == high)
    if name != "arcsine":
        remedy = "Set those to missing; for rates, transform='arcsine' allows 0 and 1."
        check_rows(edge, labels, problem, remedy)
    elif sizes is not None:
        return scale.forward(y), np.where(np.isnan(y), np.nan, 1 / (4 * sizes))
    elif edge[~np.isnan(y)].all():
        raise ValueError("Every rate is 0 or 1, so the arcsine transform needs sample_size.")
    elif (edge & (var > 0)).any():
        notes.append(
            f"{listing(labels[edge & (var > 0)].tolist())}: at a rate of 0 or 1 the delta method "
            "fails, so the variance is converted at the mean rate. sample_size= avoids this."
        )
    return scale.forward(y), var * scale.slope(np.where(edge, np.nanmean(y), y)) ** 2
