"""Area estimates with their errors: the table that gets published."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from statsmodels_sae._typing import Array
from statsmodels_sae.checks import check_number, strict

#: From a significance level to the lower and the upper limits.
Interval = Callable[[float], tuple[Array, Array]]


def normal_interval(centre: Array, mspe: Array, alpha: float) -> tuple[Array, Array]:
    """Return the limits of the normal interval."""
    half = special.ndtri(1 - alpha / 2) * np.sqrt(mspe)
    return centre - half, centre + half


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
        direct: tuple[Array, Array, Array],
        method: str,
        limits: tuple[float, float] = (-np.inf, np.inf),
        interval: Interval | None = None,
    ) -> None:
        index = estimate.index
        self.estimate, self.mspe = estimate, pd.Series(mspe, index, name="mspe")
        self.direct = pd.Series(direct[0], index, name="direct")
        self.direct_se = pd.Series(direct[1], index, name="direct_se")
        self.in_sample = pd.Series(direct[2], index, name="in_sample")
        self.method, self.limits, self._interval = method, limits, interval
        #: The coefficients of the fit behind the estimates, by which a report recognises it.
        self._params: Array | None = None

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
        parts = [self.estimate.rename("estimate"), self.se_mean]
        with np.errstate(divide="ignore", invalid="ignore"):
            cv = self.se_mean.to_numpy() / np.abs(self.estimate.to_numpy())
        parts.append(pd.Series(cv, name="cv"))
        parts += [column for _, column in self.conf_int(alpha).items()]
        parts += [self.direct, self.direct_se, self.in_sample]
        return pd.DataFrame({part.name: part.to_numpy() for part in parts}, self.estimate.index)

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
    return (
        source if isinstance(source, pd.DataFrame) else as_prediction(source).summary_frame(alpha)
    )
