"""The M-quantile predictor of area means."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._threads import single_thread
from statsmodels_sae._typing import Array
from statsmodels_sae.base.linear import make_options
from statsmodels_sae.base.results import SmallAreaResults, kept
from statsmodels_sae.checks import strict
from statsmodels_sae.inputs.units import read_units
from statsmodels_sae.solvers.influence import DEFAULT_K, Huber
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.solution import Solution
from statsmodels_sae.unit.models import UnitModel
from statsmodels_sae.unit.results import MeanMethods


class MQuantileResults(MeanMethods, SmallAreaResults):
    """The results of `MQuantile`.

    `params` are the coefficients of order one half, which is Huber's regression, and the one
    variance parameter, ``resid_var``, is its squared MAD scale. `random_effects` are each
    area's surface less the middle one, at its sample's mean covariates. The bootstrap draws from
    the robust nested-error fit of the same data, since M-quantiles define no distribution.
    """

    @cached_property
    def _clipped(self) -> tuple[Array, Array]:
        """The clipped residuals, and where they are not clipped."""
        scale, huber = np.sqrt(self._solution.theta[0]), Huber(self._options.k[0])
        return scale * huber.psi(self.resid_marginal / scale), huber.slope(
            self.resid_marginal / scale
        )

    def _area_scores(self) -> Array:
        rows = self.model._data()
        return np.array(
            [np.bincount(rows.area, column * self._clipped[0]) for column in rows.exog.T]
        )

    @kept
    def _coefficient_cov(self) -> Array:
        basis = self.model._basis
        bread = basis.to_params @ basis.to_params.T / self._clipped[1].sum()
        influence = bread @ self._area_scores()
        return influence @ influence.T * influence.shape[1] / (influence.shape[1] - 1)

    def _variances(self) -> tuple[list[str], Array]:
        return ["resid_var"], self._solution.theta

    def _variance_cov(self) -> Array:
        return np.zeros((1, 1))

    @kept
    def _equations(self) -> Array:
        scores = self._area_scores()
        return np.pad([scores.sum(axis=1), np.sqrt((scores**2).sum(axis=1))], ((0, 0), (0, 1)))

    def _loglike(self) -> float | None:
        return None

    def _facts(self) -> list[tuple[str, Any]]:
        return [
            ("No. Areas:", len(self.model._rows.areas)),
            ("Norm:", self._options.influence().name),
        ]

    def _generator(self, classical: bool) -> tuple[Solution, Array]:
        options = Options("ml") if classical else Options("huber", self._options.k)
        fit = self.model._solve(options, (None, None), None)
        return fit, np.append(fit.params, fit.theta.sum())

    def _standardized_resid(self) -> Array:
        return self.resid / np.sqrt(self._solution.theta[0])

    @property
    def area_quantiles(self) -> pd.Series:
        """Each sampled area's order: the mean of the orders of the surfaces through its units."""
        return pd.Series(self._solution.orders, self.model._rows.areas, name="order", copy=True)

    @property
    def area_params(self) -> pd.DataFrame:
        """The coefficients at each sampled area's order."""
        rows = self.model._rows
        return pd.DataFrame(
            self._solution.effects.reshape(len(self.params), -1).T + self.params,
            rows.areas,
            rows.names,
        )

    def _effects(self) -> dict[str, pd.Series]:
        sums, changes = self._sums(), self._solution.effects.reshape(len(self.params), -1)
        effects = (sums["x"] * changes).sum(axis=0) / sums["count"]
        return {"random_effects": pd.Series(effects, self.model._rows.areas, name="random_effects")}

    @property
    def fittedvalues(self) -> Array:
        """Each unit's value on its area's surface."""
        rows = self.model._data()
        return (rows.exog * self.area_params.to_numpy()[rows.area]).sum(axis=1)

    @property
    def resid(self) -> Array:
        """The response less `fittedvalues`."""
        return self.model._data().endog - self.fittedvalues

    @property
    def resid_marginal(self) -> Array:
        """The response less the surface of order one half."""
        rows = self.model._data()
        return rows.endog - rows.exog @ self._solution.params

    @property
    def weights(self) -> Array:
        """The robustness weight of each unit at order one half."""
        return self._options.influence().weight(
            self.resid_marginal / np.sqrt(self._solution.theta[0])
        )


class MQuantile(UnitModel):
    """Chambers and Tzavidis' M-quantile model, which describes areas without random effects.

    Each unit lies on the regression surface of some order between 0 and 1. An area is predicted
    by the surface of its units' mean order, and an unsampled one by that of one half.

    Parameters
    ----------
    endog : array_like
    exog : array_like
        The covariates. No constant is added.
    area : str or array_like
        Each unit's area.
    missing : {"drop", "raise"}
        What a row with a missing value gets: a warning, or an error.
    """

    _title = "M-Quantile Regression"
    _results_class = MQuantileResults

    @strict
    def __init__(self, endog: Any, exog: Any, *, area: Any = None, missing: str = "drop") -> None:
        self._accept(read_units(endog, exog, area=area, missing=missing))

    @strict
    def fit(
        self, method: str = "huber", *, k: float = DEFAULT_K, maxiter: int = 200, tol: float = 1e-8
    ) -> Any:
        """Fit the surfaces, and find each area's order.

        Parameters
        ----------
        method : {"huber"}
        k : float
            Huber's tuning constant; ``np.inf`` gives expectiles.
        maxiter : int
            For each surface.
        tol : float
            The largest standardised equation that counts as solved.

        Returns
        -------
        MQuantileResults
        """
        options = make_options(
            method, ("huber",), k, None, maxiter=maxiter, tol=tol, effects="fellner", effects_k=None
        )
        options = replace(options, method="mquantile")
        with single_thread():
            return MQuantileResults(
                self, options, self._solve(options, (None, None), None)
            )._announce()
