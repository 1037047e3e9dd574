"""Transformations of direct estimates, and the way back to the original scale."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from statsmodels_sae._typing import Array
from statsmodels_sae.exceptions import listing
from statsmodels_sae.inputs.columns import check_rows


@dataclass(frozen=True)
class Scale:
    """A monotone transformation, with its derivative, its inverse and its domain."""

    forward: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    limits: tuple[float, float]

    def moments(self, mean: Array, var: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of the inverse of a normal variable."""
        if self.inverse is np.exp:
            level = np.exp(mean + var / 2)
            return level, level**2 * np.expm1(var)
        nodes, weights = np.polynomial.hermite_e.hermegauss(61)
        centre, sd = self.inverse(mean), np.sqrt(var)
        first, second = np.zeros((2, len(mean)))
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            change = self.inverse(mean + node * sd) - centre
            first += weight * change
            second += weight * change**2
        return (centre + first).clip(*self.limits), np.maximum(second - first**2, 0.0)


SCALES = {
    "log": Scale(np.log, np.reciprocal, np.exp, (0.0, np.inf)),
    "logit": Scale(special.logit, lambda p: 1 / (p * (1 - p)), special.expit, (0.0, 1.0)),
    "arcsine": Scale(
        lambda p: np.arcsin(np.sqrt(p)),
        lambda p: 0.5 / np.sqrt(p * (1 - p)),
        lambda angle: np.sin(angle.clip(0.0, np.pi / 2)) ** 2,
        (0.0, 1.0),
    ),
}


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
