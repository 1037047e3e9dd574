"""Area estimates with their errors: the table that gets published."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.checks import check_number, strict
from statsmodels_sae.predictors.base import Direct, normal_interval

#: From a significance level to the lower and the upper limits.
Interval = Callable[[float], tuple[Array, Array]]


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


class Prediction:
    """Area estimates with their mean squared prediction errors, from ``get_prediction``.

    Attributes
    ----------
    estimate, mspe : Series
    direct, direct_se : Series
        The direct estimates and their standard errors; missing where there is none.
    in_sample : Series of bool
    method : str
        The estimator of the MSPE.
    limits : tuple of float
        The range in which estimates and intervals must lie.
    """

    def __init__(
        self,
        estimate: pd.Series,
        mspe: Array,
        direct: Direct,
        *,
        method: str,
        limits: tuple[float, float],
        origin: Origin,
        interval: Interval | None = None,
    ) -> None:
        index = estimate.index
        self.estimate = estimate
        self.mspe = pd.Series(mspe, index, name="mspe")
        self.direct = pd.Series(direct.estimate, index, name="direct")
        self.direct_se = pd.Series(direct.se, index, name="direct_se")
        self.in_sample = pd.Series(direct.in_sample, index, name="in_sample")
        self.method = method
        self.limits = limits
        self.origin = origin
        self._interval = interval

    @property
    def predicted_mean(self) -> pd.Series:
        """The estimates, under statsmodels' name for them."""
        return self.estimate

    @property
    def se_mean(self) -> pd.Series:
        """The root mean squared prediction errors, under statsmodels' name for them."""
        return np.sqrt(self.mspe).rename("rmspe")

    @strict
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return prediction intervals.

        They are normal intervals, cut at 0 and 1 for rates. An area-level model with a transform
        forms them on its own scale, unless it was handed the MSPE as a Series.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``.
        """
        alpha = check_number("alpha", alpha, 0, 1)
        if self._interval is None:
            ends = normal_interval(self.estimate.to_numpy(), self.mspe.to_numpy(), alpha)
        else:
            ends = self._interval(alpha)
        return pd.DataFrame(np.clip(ends, *self.limits).T, self.estimate.index, ["lower", "upper"])

    @strict
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of estimates.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``rmspe``, ``cv`` (a share, not a percentage), ``lower``,
            ``upper``, ``direct``, ``direct_se`` and ``in_sample``.
        """
        estimate = self.estimate.to_numpy()
        rmspe = self.se_mean.to_numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            cv = rmspe / np.abs(estimate)
        lower, upper = self.conf_int(alpha).to_numpy().T
        columns = {
            "estimate": estimate,
            "rmspe": rmspe,
            "cv": cv,
            "lower": lower,
            "upper": upper,
            "direct": self.direct.to_numpy(),
            "direct_se": self.direct_se.to_numpy(),
            "in_sample": self.in_sample.to_numpy(),
        }
        return pd.DataFrame(columns, self.estimate.index)

    def __repr__(self) -> str:
        return f"<Prediction of {len(self.estimate):,} estimates, MSPE by {self.method!r}>"


def as_prediction(source: Any) -> Prediction:
    """Return a prediction as it is, or the default one of area-level results."""
    if isinstance(source, Prediction):
        return source
    if not hasattr(source, "get_prediction"):
        raise ValueError(f"This needs the result of get_prediction(), not {type(source).__name__}.")
    return source.get_prediction()


def as_table(source: Any, alpha: float = 0.05) -> pd.DataFrame:
    """Return the table of a prediction or of area-level results, or such a table as it is."""
    if isinstance(source, pd.DataFrame):
        return source
    return as_prediction(source).summary_frame(alpha)
