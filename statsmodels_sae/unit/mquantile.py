"""The M-quantile predictor of area means."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import pandas as pd

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import strict
from statsmodels_sae.base.linear import read_options
from statsmodels_sae.base.model import SmallAreaModel
from statsmodels_sae.base.saved import Effects
from statsmodels_sae.fits.adaptive import AdaptableNestedProblem
from statsmodels_sae.fits.mquantile import MQuantileFit, MQuantileProblem
from statsmodels_sae.inputs.units import LinearRows, read_units
from statsmodels_sae.predictors.registry import MQUANTILE_PREDICTORS, UnitPredictors
from statsmodels_sae.solvers.influence import DEFAULT_K
from statsmodels_sae.summary.content import Fact
from statsmodels_sae.unit.models import unit_data
from statsmodels_sae.unit.results import MeanResults


class MQuantileResults(MeanResults[MQuantileFit]):
    """The results of `MQuantile`.

    `params` are the coefficients of order one half, which is Huber's regression, and the one
    variance parameter, ``resid_var``, is its squared MAD scale. `random_effects` are each
    area's surface less the middle one, at its sample's mean covariates. The bootstrap draws from
    the robust nested-error fit of the same data, since M-quantiles define no distribution.
    `fittedvalues` lie on each area's own surface; `resid_marginal` and `weights` are those of
    order one half.
    """

    @property
    def _predictors(self) -> UnitPredictors:
        return MQUANTILE_PREDICTORS

    @property
    def _changes(self) -> Array:
        """Each area's coefficients less those of order one half, one row for each coefficient."""
        return self._solution.effects.reshape(len(self.rows.names), -1)

    def _labelled_effects(self) -> Effects:
        effects = (self._sums.x * self._changes).sum(axis=0) / self._sums.count
        return Effects(pd.Series(effects, self.rows.areas, name="random_effects"))

    def _facts(self) -> list[Fact]:
        return [("No. Areas:", len(self.rows.areas)), ("Norm:", self.options.influence().name)]

    @property
    def area_quantiles(self) -> pd.Series:
        """Each sampled area's order: the mean of the orders of the surfaces through its units."""
        return pd.Series(self._solution.orders, self.rows.areas, name="order", copy=True)

    @property
    def area_params(self) -> pd.DataFrame:
        """The coefficients at each sampled area's order."""
        return pd.DataFrame(
            self._solution.params + self._changes.T, self.rows.areas, self.rows.names
        )


class MQuantile(SmallAreaModel[LinearRows, MQuantileProblem]):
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

    Notes
    -----
    The surface of order ``q`` is Huber's regression with the weight ``2 q`` on the positive
    residuals and ``2 (1 - q)`` on the others. Each is scaled by its own median absolute residual.

    References
    ----------
    Chambers, R. and Tzavidis, N. (2006). M-quantile models for small area estimation.
    *Biometrika* 93, 255-268.
    """

    _title = "M-Quantile Regression"
    _results_class: ClassVar[type[MQuantileResults]] = MQuantileResults

    def _build_problem(self, rows: LinearRows) -> MQuantileProblem:
        return MQuantileProblem(AdaptableNestedProblem.of(unit_data(rows)))

    @strict
    def __init__(self, endog: Any, exog: Any, *, area: Any = None, missing: str = "drop") -> None:
        self._accept(read_units(endog, exog, area=area, missing=missing))

    @strict
    def fit(
        self,
        method: str = "huber",
        *,
        k: float = DEFAULT_K,
        maxiter: int = 200,
        tol: float = 1e-8,
        progress: bool | None = None,
    ) -> MQuantileResults:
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
        progress : bool, optional
            By default a bar appears after two seconds, in a terminal or a notebook.
            True always shows one, and False never.

        Returns
        -------
        MQuantileResults
        """
        options = read_options(method, ("huber",), k=k, maxiter=maxiter, tol=tol)
        options = replace(options, method="mquantile")
        return self._results_class(self, self._solve(options, progress=progress))
