"""Area estimates with their errors: the table that gets published."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.balance import Balance
from statsmodels_sae.checks import check_alpha, strict
from statsmodels_sae.exceptions import DataWarning, warn
from statsmodels_sae.predictors.base import Direct, normal_interval

#: From a significance level to the lower and the upper limits.
Interval = Callable[[float], tuple[Array, Array]]
#: The key under which a table's ``attrs`` list the labels of estimates that are not credible.
NOT_CREDIBLE = "not_credible"
#: Coefficients that agree to this share of the largest are of one fit, whatever its tolerance.
_SAME_FIT = 1e-6
#: Estimates whose typical sizes differ by this share are others, and no rerun of a simulation.
_OTHER_ESTIMATES = 0.1
#: An error below this share of its estimate is rounding.
_LAST_DIGITS = 1e-13
#: A row that is fitted as exact keeps an error of some 1e-5 of the usual one, well under this.
_EXACT = 1e-4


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


def has_error(estimate: Array, rmspe: Array, direct_se: Array) -> Array:
    """Mark the estimates whose error is more than rounding residue."""
    spread = np.nanmax(estimate, initial=-np.inf) - np.nanmin(estimate, initial=np.inf)
    scale = max(np.nanmax(rmspe, initial=0.0), spread)
    fitted_as_exact = (direct_se == 0) & (rmspe <= _EXACT * scale)
    return (rmspe > _LAST_DIGITS * np.abs(estimate)) & ~fitted_as_exact


class Prediction:
    """Area estimates with their mean squared prediction errors, from ``get_prediction``.

    Attributes
    ----------
    estimate, mspe : Series
    direct, direct_se : Series
        The direct estimates and their standard errors; missing where there is none.
    in_sample : Series of bool
    credible : Series of bool
        False where the error is zero, the fit did not converge, or the estimate rests on input
        that was warned of as unlikely to be meant. `release_flags` gives those its worst flag.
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
        doubted: Array | None = None,
        balances: Sequence[Balance] = (),
    ) -> None:
        index = estimate.index
        self.estimate = estimate
        self.mspe = pd.Series(mspe, index, name="mspe")
        self.direct = pd.Series(direct.estimate, index, name="direct")
        self.direct_se = pd.Series(direct.se, index, name="direct_se")
        self.in_sample = pd.Series(direct.in_sample, index, name="in_sample")
        self.mspe.attrs = origin.stamp(estimate.to_numpy())
        credible = has_error(estimate.to_numpy(), np.sqrt(np.maximum(mspe, 0.0)), direct.se)
        if doubted is not None:
            credible[doubted] = False
        self.credible = pd.Series(credible, index, name="credible")
        self.method = method
        self.limits = limits
        self.origin = origin
        self.balances = list(balances)
        self._interval = interval

    @property
    def notes(self) -> list[str]:
        """Where the estimates disagree with the sample's totals: by how much, and the remedy."""
        return [balance.note() for balance in self.balances if not balance.adds_up]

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
        alpha = check_alpha(alpha)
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
        table = pd.DataFrame(columns, self.estimate.index)
        if not self.credible.all():
            table.attrs[NOT_CREDIBLE] = table.index[~self.credible.to_numpy()].tolist()
        return table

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
