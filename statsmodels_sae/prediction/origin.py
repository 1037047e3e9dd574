"""What some estimates are of."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.exceptions import DataWarning, warn

#: Coefficients that agree to this share of the largest are of one fit, whatever its tolerance.
_SAME_FIT = 1e-6
#: Estimates whose typical sizes differ by this share are others, and no rerun of a simulation.
_OTHER_ESTIMATES = 0.1


@dataclass(frozen=True, eq=False)
class Origin:
    """What some estimates are of, by which others recognise them.

    Attributes
    ----------
    params : ndarray
        The coefficients of the fit.
    options : str
        The options of `predict` that tell these estimates from others of that fit.
    seed : int
        The seed of estimates that are themselves simulated.
    """

    params: Array
    options: str
    seed: int = 0

    def stamp(self, estimates: Array) -> dict[str, object]:
        """Return the ``attrs`` by which a Series of errors is known to be of these estimates."""
        return {
            "estimates": self.options,
            "params": tuple(self.params.tolist()),
            "typical_estimate": _typical(estimates),
        }

    def check_stamp(self, attrs: Mapping[Any, Any], estimates: Array) -> None:
        """Refuse errors whose stamp is of other estimates. Those without one are trusted."""
        if attrs.get("estimates", self.options) != self.options:
            raise ValueError(
                f"This MSPE is of other estimates ({attrs['estimates']}) than these "
                f"({self.options}). Compute it with the same options."
            )
        params = np.asarray(attrs.get("params", self.params))
        slack = _SAME_FIT * np.abs(self.params).max(initial=0.0)
        if params.shape != self.params.shape or (np.abs(params - self.params) > slack).any():
            raise ValueError(
                "This MSPE is of another fit. Compute it from these results; or, to use it all "
                "the same, pass its `.to_numpy()`."
            )
        ours = _typical(estimates)
        theirs = attrs.get("typical_estimate", ours)
        if abs(theirs - ours) > _OTHER_ESTIMATES * ours:
            warn(
                f"This MSPE is of other estimates, of about {theirs:.4g} where these are about "
                f"{ours:.4g}. Compute it for the same population or rows.",
                DataWarning,
            )


def _typical(estimates: Array) -> float:
    return float(np.abs(estimates).mean())


@dataclass(frozen=True, eq=False)
class Subject:
    """How some estimates relate to each other.

    Attributes
    ----------
    combines : {"mean", "sum"}, optional
        How those of several areas make a region's; None if they do not.
    sizes : ndarray, optional
        The population behind each.
    periods : ndarray of int, optional
        Each one's period, if the last level of the index is time.
    df : float
        The degrees of freedom of their errors: the sampled areas, less one.
    """

    combines: Literal["mean", "sum"] | None = "mean"
    sizes: Array | None = None
    periods: Array | None = None
    df: float = np.inf
