"""The results of the area-level models."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from statsmodels_sae._threads import single_thread
from statsmodels_sae.area.request import AreaRequest
from statsmodels_sae.base.linear import LinearResults
from statsmodels_sae.base.prediction import Prediction
from statsmodels_sae.base.request import BOOTSTRAP_KEYWORDS
from statsmodels_sae.base.results import kept
from statsmodels_sae.checks import check_keywords, strict
from statsmodels_sae.mspe.bootstrap import BootstrapResults

_PREDICT_KEYWORDS = ("exog", "kind", "bias_correction")


class AreaResults(LinearResults):
    """The results of an area-level model.

    Estimates are indexed by the areas' labels, or by area and time, in the data's order.
    Parameters, effects and residuals are on the model's scale, and estimates on the original one.
    """

    def _request(self, exog: Any, kind: str, bias_correction: Any) -> AreaRequest:
        with single_thread():
            return AreaRequest(self, exog, kind, bias_correction)

    @kept
    def _estimates(self) -> pd.Series:
        return self._request(None, "reblup", False).estimate

    @kept
    def _effects(self) -> dict[str, pd.Series]:
        rows, effects, cell = self.model._data(), self._solution.effects, self.model._layout.cell
        total = self._cov.cell_effects(effects)[cell]  # type: ignore[attr-defined]
        parts = {"random_effects": pd.Series(total, rows.targets)}
        if rows.grid is not None:
            parts["area_effects"] = pd.Series(effects[: rows.n_areas], rows.areas[: rows.n_areas])
            parts["time_effects"] = pd.Series(effects[len(rows.areas) :][cell], rows.targets)
        return {name: series.rename(name) for name, series in parts.items()}

    @kept
    def _least_weights(self) -> pd.Series:
        rows = self.model._data()
        weights = pd.Series(self.weights, rows.targets[rows.fitted_rows()], name="weight")
        return weights[weights.to_numpy() < 1].nsmallest(5)

    @kept
    def _counts(self) -> list[tuple[str, Any]]:
        rows = self.model._data()
        counts = [("No. Areas:", rows.n_areas)]
        if rows.time is not None:
            counts.append(("No. Periods:", len(np.unique(rows.time))))
        return [*counts, ("Unsampled:", len(rows.endog) - rows.nobs)]

    def _facts(self) -> list[tuple[str, Any]]:
        transform = self.model._rows.transform
        return [*self._counts(), *super()._facts(), *[("Transform:", transform)] * bool(transform)]

    def _advice(self) -> list[str]:
        values, bse = self.variance_params, self.variance_params_bse
        small = values.index[~values.index.str.endswith("rho") & ~(values > bse)]
        reasons = ["some areas are strongly down-weighted"] * bool(
            (self._least_weights() < 0.5).any()
        )
        reasons += [f"{name} is near zero" for name in small[:1]]
        if not reasons:
            return []
        return [
            f"Because {' and '.join(reasons)}, the default MSPE may be too small. "
            "mspe='mixture' allows for outlying areas and for the uncertainty of the variance."
        ]

    @strict
    def predict(
        self, exog: Any = None, *, kind: str = "reblup", bias_correction: bool | float = False
    ) -> pd.Series:
        """Return the area estimates.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows, with the covariates and the model's area and time columns. They may be
            new areas, or missing or future periods; each borrows from its neighbours and its
            own past. Without `area=`, the index tells a fitted area from a new one. The default
            is every row of the data, sampled or not.
        kind : {"reblup", "synthetic"}
            With the predicted effects, or the regression alone.
        bias_correction : bool or float
            Keep each estimate within this many standard errors of its direct estimate;
            True means one.

        Returns
        -------
        Series
        """
        rows = self.model._rows
        if rows.endog is None and bias_correction is False:
            if exog is None and kind == "reblup":
                return self._estimates().copy()
            if exog is not None and kind == "synthetic" and not (rows.transform or len(rows.fixed)):
                index = None
                if isinstance(exog, pd.DataFrame):
                    keys = [rows.sources.get(key) for key in ("area", "time")]
                    keys = [key for key in keys if key in exog]
                    index = exog.set_index(keys).index if keys else exog.index
                return pd.Series(rows.design.build(exog) @ self.params, index, name="estimate")
        return self._request(exog, kind, bias_correction).estimate

    def mspe(
        self,
        method: str | None = None,
        *,
        exog: Any = None,
        kind: str = "reblup",
        bias_correction: bool | float = False,
        **options: Any,
    ) -> pd.Series:
        """Estimate the mean squared prediction error of each estimate.

        Parameters
        ----------
        method : {"pseudolinear", "analytic", "mixture", "bootstrap"}, optional
            The default is "analytic" for the EBLUP of a classical fit, else "pseudolinear".
            "mixture" stays honest for outlying areas and for a variance near zero; it is the
            default where a direct estimate near zero breaks the pseudolinear MSPE of a
            bias-corrected estimate.
        exog, kind, bias_correction
            As in `predict`.
        **options
            For "bootstrap": `reps`, `rng`, `n_jobs`, `progress` and `generate`, as in
            `bootstrap`. The other methods take `progress`.

        Returns
        -------
        Series
            Its ``attrs`` hold the ``method`` and the largest ``relative_error`` of the
            computation, which is zero if that is exact; after a bootstrap also ``reps`` and
            ``n_failed``.
        """
        check_keywords(options, ("method", *_PREDICT_KEYWORDS, *BOOTSTRAP_KEYWORDS))
        return self._request(exog, kind, bias_correction).errors(method, options)[0]

    def get_prediction(
        self,
        exog: Any = None,
        *,
        kind: str = "reblup",
        bias_correction: bool | float = False,
        mspe: Any = None,
        **options: Any,
    ) -> Prediction:
        """Return the estimates with their errors and intervals.

        Parameters
        ----------
        exog, kind, bias_correction
            As in `predict`.
        mspe : str, Series or BootstrapResults, optional
            A method of `mspe`, its result, or the result of `bootstrap`, whose percentile
            intervals are then used.
        **options
            For ``mspe="bootstrap"``, as in `bootstrap`.

        Returns
        -------
        Prediction
            Its ``summary_frame()`` is the table to publish.
        """
        check_keywords(options, ("mspe", *_PREDICT_KEYWORDS, *BOOTSTRAP_KEYWORDS))
        return self._request(exog, kind, bias_correction).prediction(mspe, options)

    @strict
    def bootstrap(
        self,
        exog: Any = None,
        *,
        kind: str = "reblup",
        bias_correction: bool | float = False,
        reps: int = 200,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
        generate: str = "fit",
    ) -> BootstrapResults:
        """Run a parametric bootstrap that refits every parameter with this fit's options.

        Parameters
        ----------
        exog, kind, bias_correction
            As in `predict`.
        reps : int
        rng : int or numpy.random.Generator, optional
        n_jobs : int, optional
            The number of joblib workers; -1 for all cores. The result does not depend on it.
        progress : bool
        generate : {"fit", "classical"}
            Draw from this fit, or from the maximum likelihood fit, whose variances include
            the outliers (Jiongo, Haziza and Duchesne).

        Returns
        -------
        BootstrapResults
            The MSPE with its Monte Carlo error, and intervals for areas and parameters.
        """
        request = self._request(exog, kind, bias_correction)
        return request.bootstrap(
            True, generate, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress
        )

    @strict
    def prediction_weights(
        self, exog: Any = None, *, kind: str = "reblup", bias_correction: bool | float = False
    ) -> pd.DataFrame:
        """Return the weights that turn the direct estimates into the model's.

        Parameters
        ----------
        exog, kind, bias_correction
            As in `predict`.

        Returns
        -------
        DataFrame
            A row an estimate, a column a direct estimate. A bias-corrected estimate whose
            direct one is zero is no multiple of it, and gets the weight one.
        """
        with single_thread():
            return self._request(exog, kind, bias_correction).weights()
