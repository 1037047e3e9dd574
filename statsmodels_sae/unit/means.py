"""The base of the results that predict a continuous response for a population."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from statsmodels_sae._util.keywords import strict
from statsmodels_sae.base.population import PopulationResults
from statsmodels_sae.base.prediction import Keywords, Request
from statsmodels_sae.base.saved import SavedFigure
from statsmodels_sae.base.several import Requests, side_by_side
from statsmodels_sae.fits.mquantile import MQuantileFit
from statsmodels_sae.fits.samples import SampleSums
from statsmodels_sae.fits.units import UnitFit
from statsmodels_sae.inputs.units import LinearRows
from statsmodels_sae.parallel.replicates import root_seed, seed_or_default
from statsmodels_sae.predictors.means import MeanPredictor
from statsmodels_sae.predictors.registry import MEAN_PREDICTORS
from statsmodels_sae.predictors.together import Together
from statsmodels_sae.protocols import DATA_REMOVED
from statsmodels_sae.unit.planning import Family, Planner, PredictOptions

MeanFitT = TypeVar("MeanFitT", bound=UnitFit | MQuantileFit)


class MeanResults(PopulationResults[LinearRows, MeanFitT]):
    """`predict` for the models of a continuous response."""

    _predict_keywords = tuple(field.name for field in fields(PredictOptions))
    _mean_predictors: ClassVar[Mapping[str, type[MeanPredictor]]] = MEAN_PREDICTORS

    @SavedFigure
    def _sums(self) -> SampleSums:
        return self._fit.units.sums(self._fit.true_y())

    def _family(self) -> Family:
        return Family(self._mean_predictors, census={})

    def _planner(self, population: Any, options: PredictOptions) -> Planner:
        return Planner(
            self.model,
            self._solution,
            self._sums,
            lambda: self._fit,
            self._family(),
            population,
            options,
        )

    def _request(self, population: Any, options: Keywords) -> Request | Requests:
        chosen = PredictOptions(**options)
        planner = self._planner(population, chosen)
        seed = root_seed(seed_or_default(chosen.rng))
        requests = {}
        for name, indicator in planner.indicators.items():
            predictor, description, subject, about, pooling = planner.plan(indicator)
            labels = planner.census.labels
            request = self._request_for(
                self._fit, predictor, labels, description, subject, about, seed
            )
            requests[name] = replace(
                request, doubted=np.flatnonzero(planner.doubted), pooling=pooling
            )
        return Requests(requests, Together.of) if chosen.several else requests[None]

    def _predict_without_data(
        self, population: Any, options: PredictOptions
    ) -> pd.Series | pd.DataFrame:
        planner = self._planner(population, options)
        columns = {}
        for name, indicator in planner.indicators.items():
            values = planner.plan(indicator).predictor.without_data(self._sums, self._solution)
            if values is None:
                raise ValueError(DATA_REMOVED)
            columns[name] = pd.Series(values, planner.census.labels, name="estimate")
        return side_by_side(columns) if options.several else columns[None]

    @strict
    def predict(
        self,
        population: Any = None,
        *,
        indicator: Any = "mean",
        by: Any = None,
        kind: str = "reblup",
        bias_correction: bool | float = False,
        poverty_line: Any = None,
        q: Any = None,
        distribution: str | None = None,
        census_eb: bool = False,
        absent_areas: str = "raise",
        draws: int = 200,
        rng: Any = None,
        progress: bool | None = None,
    ) -> Any:
        """Return an estimate for each area of a population, sampled or not.

        Parameters
        ----------
        population : Population
        indicator : str, callable, list or dict
            "mean" or "total". From `RobustBHF` and a census also "poverty_rate", "poverty_gap"
            and "poverty_severity" (or "fgt0", "fgt1" and "fgt2"), which have closed forms, and
            "median", "quantile", "gini", "quintile_share" or any function of an area's
            responses, which are simulated. Several go in a list, or in a dict from a name to an
            indicator or to a pair such as ``("quantile", {"q": 0.1})``.
        by : str or list of str, optional
            Columns of the population, whose combinations get the estimates in place of the areas.
            They may join areas or cut through them.
        kind : {"reblup", "synthetic"}
            With the area's own sample and predicted effects, or from the regression alone.
        bias_correction : bool or float
            Add back the area's errors, clipped at this many robust standard deviations, as
            Chambers et al. do; True means 3. For means and totals without a transform.
        poverty_line : float, str, callable or list, optional
            On the response's original scale: a number; the census' column of each unit's line; or
            a function of the whole population's responses, such as
            ``lambda y: 0.6 * np.median(y)``. A list gives each poverty measure at each line.
        q : float or list of float, optional
            The level of "quantile", or several.
        distribution : {"normal", "empirical"}, optional
            That of an unsampled unit's error, for all but plain means and totals. "empirical"
            takes the fit's own residuals; it is the default of an adaptive fit only.
        census_eb : bool
            Predict every unit of the population, and link none to the sample, as emdi and the
            World Bank's tools do. The population may then be smaller than the sample.
        absent_areas : {"raise", "keep"}
            What a sampled area gets that the population lacks: an error; or a warning, a place
            in the fit and no estimate.
        draws : int
            The number of populations behind a simulated indicator.
        rng : int or numpy.random.Generator, optional
            The seed of those; zero by default.
        progress : bool, optional
            By default a bar appears after two seconds, in a terminal or a notebook.
            True always shows one, and False never.

        Returns
        -------
        Series or DataFrame
            By area in the population's order, or by the sorted labels of `by`. Several indicators
            get a column each.

        Notes
        -----
        An indicator's estimate is its expectation given the sample, at the fitted parameters:
        the empirical best predictor. The manual's page on methods has the formulas.
        """
        options = {
            "indicator": indicator,
            "by": by,
            "kind": kind,
            "bias_correction": bias_correction,
            "poverty_line": poverty_line,
            "q": q,
            "distribution": distribution,
            "census_eb": census_eb,
            "absent_areas": absent_areas,
            "draws": draws,
            "rng": rng,
            "progress": progress,
        }
        if self.solved is None:
            return self._predict_without_data(population, PredictOptions(**options))
        return self._checked_request(population, options).estimate()
