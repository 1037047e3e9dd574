"""What the results of the binary models share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from statsmodels_sae.base.linking import sample_persons
from statsmodels_sae.base.population import PopulationResults
from statsmodels_sae.base.prediction import Keywords, Request, describe
from statsmodels_sae.binary.targets import rate_targets
from statsmodels_sae.checks import check_choice, strict
from statsmodels_sae.fits.binary import BinaryFit
from statsmodels_sae.inputs.agreement import Linking, read_checked_population
from statsmodels_sae.inputs.binary import BinaryRows
from statsmodels_sae.predictors.rates import RatePredictor

BinaryFitT = TypeVar("BinaryFitT", bound=BinaryFit)


class BinaryResults(PopulationResults[BinaryRows, BinaryFitT]):
    """The results of a model for a binary or binomial response.

    `fittedvalues` and both kinds of residuals count successes.
    """

    _predict_keywords = ("indicator", "kind", "change", "census_eb", "absent_areas")
    _predictors: ClassVar[Mapping[str, type[RatePredictor]]]

    def _request(self, population: Any, options: Keywords) -> Request:
        indicator = options.get("indicator", "mean")
        change = options.get("change")
        kind = options.get("kind")
        if kind is None:
            kind = next(iter(self._predictors))
        check_choice("indicator", indicator, ("mean", "total"))
        check_choice("kind", kind, self._predictors)
        data = self._fit.problem.data
        totals = indicator == "total"
        linking = Linking.of(options.get("census_eb", False), options.get("absent_areas", "raise"))
        census, doubted = read_checked_population(
            population, self.rows, np.bincount(data.area), linking, means=False, totals=totals
        )
        persons = None
        if census.persons is not None and len(census.sampled):
            persons = sample_persons(self.model, self._solution.params, population, census)
        targets, labels = rate_targets(
            census,
            data,
            self.rows.periods,
            totals=totals,
            change=change,
            linked=linking.linked,
            persons=persons,
        )
        predictor = self._predictors[kind](targets)
        description = describe(
            predictor,
            kind,
            indicator=indicator,
            change=change,
            census_eb=not linking.linked or None,
        )
        request = self._request_for(self._fit, predictor, labels, description)
        in_doubted_area = labels.get_level_values(0).isin(census.areas[doubted])
        return replace(request, doubted=np.flatnonzero(in_doubted_area))

    @strict
    def predict(
        self,
        population: Any = None,
        *,
        indicator: str = "mean",
        kind: str | None = None,
        change: Any = None,
        census_eb: bool = False,
        absent_areas: str = "raise",
    ) -> pd.Series:
        """Return the rate of each area of a population, sampled or not.

        Parameters
        ----------
        population : Population
            A census or its cells, counted in trials. For a model with periods, one without
            the time column stands for every period.
        indicator : {"mean", "total"}
            The rate, or the number of successes.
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
        Series
            By area, or by area and period.
        """
        options = {
            "indicator": indicator,
            "kind": kind,
            "change": change,
            "census_eb": census_eb,
            "absent_areas": absent_areas,
        }
        return self._checked_request(population, options).estimate()
