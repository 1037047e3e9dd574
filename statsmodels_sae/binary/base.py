"""What the binary models and their results share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar, overload

import numpy as np
import pandas as pd

from statsmodels_sae._util.keywords import strict
from statsmodels_sae.base.population import PopulationResults
from statsmodels_sae.base.separation import refuse_separation
from statsmodels_sae.fits.binary import BinaryData, BinaryFit
from statsmodels_sae.inputs.binary import BinaryRows
from statsmodels_sae.inputs.units import unequal
from statsmodels_sae.predictors.rates.best import RatePredictor
from statsmodels_sae.requests.answers import answer_estimates
from statsmodels_sae.requests.rates import rate_request
from statsmodels_sae.requests.request import Keywords, Request

BinaryFitT = TypeVar("BinaryFitT", bound=BinaryFit)


def binary_data(rows: BinaryRows) -> BinaryData:
    """Return the arrays of checked rows."""
    return BinaryData(
        y=rows.endog,
        trials=np.ones(1) if rows.trials is None else rows.trials,
        exog=rows.exog,
        area=rows.area,
        n_areas=len(rows.areas),
        period=np.zeros(rows.nobs, dtype=np.intp) if rows.period is None else rows.period,
        n_periods=1 if rows.periods is None else len(rows.periods),
        survey_weights=unequal(rows.survey_weights),
    )


def check_separation(rows: BinaryRows) -> None:
    """Refuse covariates that tell some successes from the failures without error."""
    data = binary_data(rows)
    refuse_separation(rows, data.y, data.trials, "units")


class BinaryResults(PopulationResults[BinaryRows, BinaryFitT]):
    """The results of a model for a binary or binomial response.

    `fittedvalues` and both kinds of residuals count successes.
    """

    _predict_keywords = ("indicator", "by", "kind", "change", "census_eb", "absent_areas")
    _predictors: ClassVar[Mapping[str, type[RatePredictor]]]

    def _request(self, population: Any, options: Keywords) -> Request:
        return rate_request(self._survey, self._fit, self._predictors, population, **options)

    @overload
    def predict(
        self,
        population: Any = ...,
        *,
        indicator: str = ...,
        by: Any = ...,
        kind: str | None = ...,
        change: Any = ...,
        census_eb: bool = ...,
        absent_areas: str = ...,
    ) -> pd.Series: ...

    @overload
    def predict(
        self,
        population: Any = ...,
        *,
        indicator: Any = ...,
        by: Any = ...,
        kind: str | None = ...,
        change: Any = ...,
        census_eb: bool = ...,
        absent_areas: str = ...,
    ) -> pd.DataFrame: ...

    @strict
    def predict(
        self,
        population: Any = None,
        *,
        indicator: Any = "mean",
        by: Any = None,
        kind: str | None = None,
        change: Any = None,
        census_eb: bool = False,
        absent_areas: str = "raise",
    ) -> pd.Series | pd.DataFrame:
        """Return the rate of each area of a population, sampled or not.

        Parameters
        ----------
        population : Population
            A census or its cells, counted in trials. For a model with periods, one without
            the time column stands for every period.
        indicator : {"mean", "total"}
            The rate, or the number of successes. Both may go in a list, or in a dict by name.
        by : str or list of str, optional
            Columns of the population, whose combinations get the estimates in place of the areas.
        kind : {"ebp", "plugin", "synthetic"}, optional
            "ebp", the default of `LogitBHF`, averages the probabilities over the posterior of
            the effects. "plugin", the default of `MedianLogit`, inserts their modes.
            "synthetic" predicts every area as if it had no sample.
        change : tuple, optional
            Two periods. The estimates are then each area's second less its first.
        census_eb : bool
            Predict every trial of the population, and link none to the sample. The population
            may then be smaller than the sample.
        absent_areas : {"raise", "keep"}
            What a sampled area gets that the population lacks: an error; or a warning, a place
            in the fit and no estimate.

        Returns
        -------
        Series or DataFrame
            Rates or numbers, and not logits. The index has the areas or domains, and any periods,
            and never the sample's rows. Several indicators get a column each.
        """
        options = {
            "indicator": indicator,
            "by": by,
            "kind": kind,
            "change": change,
            "census_eb": census_eb,
            "absent_areas": absent_areas,
        }
        with self._requested(population, options) as request:
            return answer_estimates(self._fit, request)
