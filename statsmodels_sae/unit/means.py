"""The base of the results that predict a continuous response for a population."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from statsmodels_sae._typing import Array
from statsmodels_sae.base.figures import SavedFigure
from statsmodels_sae.base.linking import sample_persons
from statsmodels_sae.base.population import PopulationResults
from statsmodels_sae.base.prediction import Keywords, Request, describe, with_correction
from statsmodels_sae.checks import check_choice, strict
from statsmodels_sae.exceptions import warn
from statsmodels_sae.fits.linear import in_order
from statsmodels_sae.fits.mquantile import MQuantileFit
from statsmodels_sae.fits.samples import SampleSums
from statsmodels_sae.fits.units import UnitFit
from statsmodels_sae.indicators import Indicator, read_indicator
from statsmodels_sae.inputs.agreement import Linking, read_checked_population
from statsmodels_sae.inputs.census import Census
from statsmodels_sae.inputs.population import Population
from statsmodels_sae.inputs.units import LinearRows
from statsmodels_sae.predictors.base import Predictor
from statsmodels_sae.predictors.best import CensusPredictor
from statsmodels_sae.predictors.means import MeanPredictor
from statsmodels_sae.predictors.registry import MEAN_PREDICTORS
from statsmodels_sae.protocols import DATA_REMOVED
from statsmodels_sae.replicates import root_seed, seed_or_default
from statsmodels_sae.unit.targets import check_sample_fits, mean_targets

MeanFitT = TypeVar("MeanFitT", bound=UnitFit | MQuantileFit)


@dataclass(frozen=True)
class PredictOptions:
    """The keywords of `predict`, as a user gave them."""

    indicator: Any = "mean"
    kind: str = "reblup"
    bias_correction: Any = False
    poverty_line: float | None = None
    q: float | None = None
    distribution: str | None = None
    census_eb: bool = False
    absent_areas: str = "raise"
    draws: int = 200
    rng: Any = None
    progress: bool = False


class _Labelled(NamedTuple):
    predictor: Predictor
    areas: pd.Index
    indicator: Indicator
    doubted: Array  #: marks the areas whose estimates are not credible


def _spelled_alike(indicator: Indicator) -> dict[str, object]:
    """Return the keywords of an indicator, the same for all ways to write them."""
    if indicator.power is not None:
        return {"indicator": f"fgt{indicator.power}", "poverty_line": indicator.line}
    if indicator.name in ("median", "quantile"):
        return {"indicator": "quantile", "q": indicator.q}
    return {"indicator": indicator.name}


class MeanResults(PopulationResults[LinearRows, MeanFitT]):
    """`predict` for the models of a continuous response."""

    _predict_keywords = tuple(field.name for field in fields(PredictOptions))
    _mean_predictors: ClassVar[Mapping[str, type[MeanPredictor]]] = MEAN_PREDICTORS

    @SavedFigure
    def _sums(self) -> SampleSums:
        return self._fit.units.sums(self._fit.true_y())

    def _means_by_kind(self) -> Mapping[str, type[MeanPredictor]]:
        return self._mean_predictors

    def _census_predictor(
        self, census: Census, indicator: Indicator, persons: Array | None, options: PredictOptions
    ) -> Predictor:
        """Return the predictor of an indicator that is not linear in the covariates."""
        raise ValueError("This model predicts means and totals; other indicators need RobustBHF.")

    def _persons(self, population: Any, census: Census) -> Array | None:
        """Return each observation's weight in a population that has weights."""
        if census.persons is None:
            return None
        order = self._fit.units.order
        return in_order(
            sample_persons(self.model, self._solution.params, population, census), order
        )

    def _predictor(self, population: Any, options: PredictOptions) -> _Labelled:
        indicator = read_indicator(options.indicator, options.poverty_line, options.q)
        if options.distribution is not None:
            check_choice("distribution", options.distribution, ("normal", "empirical"))
        if indicator.name != "mean" and re.search(r"\b(log\w*|sqrt)\(", self.rows.response):
            warn(
                f"This indicator is of {self.rows.response!r}. To have it on the original scale, "
                "leave the response as it is, and pass `transform=` to the model."
            )
        linear = indicator.is_linear and self._solution.transform is None
        linking = Linking.of(options.census_eb, options.absent_areas)
        rows = self.rows
        needs_cells = isinstance(population, Population) and population.has_details(
            clusters=rows.clusters is not None
        )
        census, doubted = read_checked_population(
            population,
            rows,
            self._sums.count,
            linking,
            means=linear and not needs_cells,
            totals=indicator.is_total,
        )
        check_sample_fits(census, rows, self._sums, linking.linked)
        persons = self._persons(population, census)
        predictor: Predictor
        if linear:
            if options.distribution is not None:
                raise ValueError(
                    "distribution is for poverty and inequality measures, and for means under a "
                    "transform. To keep a skewed tail in a plain mean, use fit('adaptive')."
                )
            predictors = self._means_by_kind()
            check_choice("kind", options.kind, predictors)
            sums = self._sums
            if persons is not None:
                sums = self._fit.units.sums(self._fit.true_y(), persons)
            targets = mean_targets(census, indicator, sums, rows.fixed, linking.linked, persons)
            predictor = predictors[options.kind](targets)
        else:
            predictor = self._census_predictor(census, indicator, persons, options)
        predictor = with_correction(predictor, options.bias_correction)
        return _Labelled(predictor, census.areas, indicator, doubted)

    def _request(self, population: Any, options: Keywords) -> Request:
        chosen = PredictOptions(**options)
        predictor, areas, indicator, doubted = self._predictor(population, chosen)
        empirical = isinstance(predictor, CensusPredictor) and predictor.empirical
        distribution = "empirical" if empirical else None
        spelled = _spelled_alike(indicator)
        description = describe(
            predictor,
            chosen.kind,
            **spelled,
            distribution=distribution,
            census_eb=chosen.census_eb or None,
        )
        seed = root_seed(seed_or_default(chosen.rng))
        request = self._request_for(self._fit, predictor, areas, description, seed)
        return replace(request, doubted=np.flatnonzero(doubted))

    def _predict_without_data(self, population: Any, options: PredictOptions) -> pd.Series:
        predictor, areas, _, _ = self._predictor(population, options)
        values = predictor.without_data(self._sums, self._solution)
        if values is None:
            raise ValueError(DATA_REMOVED)
        return pd.Series(values, areas, name="estimate")

    @strict
    def predict(
        self,
        population: Any = None,
        *,
        indicator: Any = "mean",
        kind: str = "reblup",
        bias_correction: bool | float = False,
        poverty_line: float | None = None,
        q: float | None = None,
        distribution: str | None = None,
        census_eb: bool = False,
        absent_areas: str = "raise",
        draws: int = 200,
        rng: Any = None,
        progress: bool = False,
    ) -> pd.Series:
        """Return an estimate for each area of a population, sampled or not.

        Parameters
        ----------
        population : Population
        indicator : str or callable
            "mean" or "total". From `RobustBHF` and a census also "poverty_rate", "poverty_gap"
            and "poverty_severity" (or "fgt0", "fgt1" and "fgt2"), which have closed forms, and
            "median", "quantile", "gini", "quintile_share" or any function of an area's
            responses, which are simulated.
        kind : {"reblup", "synthetic"}
            With the area's own sample and predicted effects, or from the regression alone.
        bias_correction : bool or float
            Add back the area's errors, clipped at this many robust standard deviations, as
            Chambers et al. do; True means 3. For means and totals without a transform.
        poverty_line : float, optional
            On the response's original scale.
        q : float, optional
            The level of "quantile".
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
        progress : bool

        Returns
        -------
        Series
            By area, in the population's order.

        Notes
        -----
        An indicator's estimate is its expectation given the sample, at the fitted parameters:
        the empirical best predictor. The manual's page on methods has the formulas.
        """
        options = {
            "indicator": indicator,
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
