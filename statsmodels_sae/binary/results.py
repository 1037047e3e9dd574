"""What the results of the binary models share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from statsmodels_sae._util.keywords import check_choice, check_keywords, strict
from statsmodels_sae.base.linking import doubted_domains, read_details
from statsmodels_sae.base.population import PopulationResults
from statsmodels_sae.base.prediction import Keywords, Request, describe
from statsmodels_sae.base.several import Requests
from statsmodels_sae.binary.targets import rate_targets
from statsmodels_sae.fits.binary import BinaryFit
from statsmodels_sae.inputs.binary import BinaryRows
from statsmodels_sae.inputs.indicators import are_several, check_names, named_entries
from statsmodels_sae.inputs.population.agreement import Linking, read_checked_population
from statsmodels_sae.prediction.description import about_estimates, of_binary
from statsmodels_sae.predictors.rates import RatePredictor
from statsmodels_sae.predictors.together import InTurn

BinaryFitT = TypeVar("BinaryFitT", bound=BinaryFit)


class BinaryResults(PopulationResults[BinaryRows, BinaryFitT]):
    """The results of a model for a binary or binomial response.

    `fittedvalues` and both kinds of residuals count successes.
    """

    _predict_keywords = ("indicator", "by", "kind", "change", "census_eb", "absent_areas")
    _predictors: ClassVar[Mapping[str, type[RatePredictor]]]

    def _request(self, population: Any, options: Keywords) -> Request | Requests:
        indicator = options.get("indicator", "mean")
        entries = named_entries(indicator)
        for _, entry, own_options in entries:
            check_choice("indicator", entry, ("mean", "total"))
            check_keywords(own_options, ())
        check_names([name for name, *_ in entries])
        change = options.get("change")
        kind = options.get("kind")
        if kind is None:
            kind = next(iter(self._predictors))
        check_choice("kind", kind, self._predictors)

        fit = self._fit
        linking = Linking.of(
            options.get("census_eb", False), options.get("absent_areas", "raise"), options.get("by")
        )
        any_total = any(entry == "total" for _, entry, _ in entries)
        census, doubted = read_checked_population(
            population, self.rows, np.bincount(fit.area), linking, means=False, totals=any_total
        )
        details = read_details(self.model, self._solution.params, population, census)
        doubted = doubted_domains(census, doubted)

        requests = {}
        for name, entry, _ in entries:
            rates = rate_targets(
                census,
                fit,
                self.rows.periods,
                details,
                totals=entry == "total",
                change=change,
                linked=linking.linked,
            )
            predictor = self._predictors[kind](rates.targets)
            description = describe(
                predictor,
                kind,
                indicator=entry,
                change=change,
                census_eb=not linking.linked or None,
                by=list(linking.wanted.by) or None,
            )
            about = about_estimates(
                of_binary(self.rows.response, is_total=entry == "total"),
                kind,
                census_eb=not linking.linked,
                counted_by=population.counted_by,
                pooled=bool(linking.wanted.by),
            )
            if change is not None:
                step = f"Each figure is the change from {change[0]} to {change[1]}."
                about = about.as_difference("change", step)
            request = self._request_for(
                fit, predictor, rates.labels, description, rates.subject, about
            )
            in_doubt = np.flatnonzero(doubted[rates.domain])
            requests[name] = replace(request, doubted=in_doubt, pooling=rates.pooling)
        return Requests(requests, InTurn.of) if are_several(indicator) else requests[indicator]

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
    ) -> Any:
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
            By area or domain, and by any period. Several indicators get a column each.
        """
        options = {
            "indicator": indicator,
            "by": by,
            "kind": kind,
            "change": change,
            "census_eb": census_eb,
            "absent_areas": absent_areas,
        }
        return self._checked_request(population, options).estimate()
