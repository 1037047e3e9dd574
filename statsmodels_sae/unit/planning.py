"""From the keywords of a linear unit-level model's `predict` to a predictor for each indicator."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice, check_count
from statsmodels_sae.base.linking import Details, doubted_domains, read_details
from statsmodels_sae.base.model import SmallAreaModel
from statsmodels_sae.base.prediction import Pooling, describe, with_correction
from statsmodels_sae.exceptions import note, warn
from statsmodels_sae.fits.samples import SampleSums
from statsmodels_sae.indicators import Indicator
from statsmodels_sae.inputs.indicators import are_several, read_indicator, read_indicators
from statsmodels_sae.inputs.population.agreement import Linking, read_checked_population
from statsmodels_sae.inputs.population.source import Population
from statsmodels_sae.prediction import About, Subject
from statsmodels_sae.prediction.description import about_estimates, of_indicator
from statsmodels_sae.predictors.base import Predictor
from statsmodels_sae.predictors.best import CensusPredictor
from statsmodels_sae.predictors.census import CensusCells
from statsmodels_sae.predictors.census_targets import CensusTargets
from statsmodels_sae.predictors.direct import Domains
from statsmodels_sae.predictors.domain_means import DomainMeans, DomainTargets
from statsmodels_sae.predictors.mean_targets import MeanFit
from statsmodels_sae.predictors.means import MeanPredictor
from statsmodels_sae.solvers.solution import Solution
from statsmodels_sae.unit.targets import (
    census_cells,
    check_sample_fits,
    check_whole_counts,
    domains_of,
    mean_targets,
    pooling_matrix,
)

#: A poverty line that lies beyond all responses by this factor is likely to be in other units.
_OTHER_UNITS = 10


@dataclass(frozen=True)
class PredictOptions:
    """The keywords of `predict`, as a user gave them."""

    indicator: Any = "mean"
    by: Any = None
    kind: str = "reblup"
    bias_correction: Any = False
    poverty_line: Any = None
    q: Any = None
    distribution: str | None = None
    census_eb: bool = False
    absent_areas: str = "raise"
    draws: int = 200
    rng: Any = None
    progress: bool | None = None

    @property
    def several(self) -> bool:
        """Whether they ask for a table of indicators."""
        return are_several(self.indicator, self.poverty_line, self.q)

    def indicators(self) -> dict[Hashable, Indicator]:
        """Return the indicators by name; a single one has none."""
        if self.several:
            return read_indicators(self.indicator, self.poverty_line, self.q)
        return {None: read_indicator(self.indicator, self.poverty_line, self.q)}


class Family(NamedTuple):
    """The predictors that some results have, by ``kind=``.

    Attributes
    ----------
    census : dict
        Those of the indicators that are not linear in the covariates; empty if there are none.
    empirical : bool
        Whether those take the fit's own residuals by default.
    """

    means: Mapping[str, type[MeanPredictor]]
    census: Mapping[str, type[CensusPredictor]]
    empirical: bool = False


class Planned(NamedTuple):
    """The predictor of one indicator, and what a request says of it."""

    predictor: Predictor
    description: str
    subject: Subject
    about: About
    pooling: Pooling | None = None


def _spelled_alike(indicator: Indicator) -> dict[str, object]:
    """Return the keywords of an indicator, the same for all ways to write them."""
    if indicator.power is not None:
        line = indicator.line_source or indicator.line
        return {"indicator": f"fgt{indicator.power}", "poverty_line": line}
    if indicator.name in ("median", "quantile"):
        return {"indicator": "quantile", "q": indicator.q}
    return {"indicator": indicator.name}


class Planner:
    """Reads a population once, and builds the predictor of each indicator on it.

    Parameters
    ----------
    fit : callable
        Returns the fit. Plain means never call it, and so outlive the data.
    """

    def __init__(
        self,
        model: SmallAreaModel,
        solution: Solution,
        sums: SampleSums,
        fit: Callable[[], MeanFit],
        family: Family,
        population: Any,
        options: PredictOptions,
    ) -> None:
        self.model = model
        self.solution = solution
        self.sums = sums
        self.fit = fit
        self.family = family
        self.population = population
        self.options = options
        self.indicators = options.indicators()

        indicators = list(self.indicators.values())
        self._check_options(indicators)
        lines = [one.line_source for one in indicators if isinstance(one.line_source, str)]
        self.linking = Linking.of(
            options.census_eb, options.absent_areas, options.by, list(dict.fromkeys(lines))
        )
        self.census, doubted = read_checked_population(
            population,
            model.rows,
            sums.count,
            self.linking,
            means=all(map(self._is_linear, indicators)) and not self._needs_cells(),
            totals=any(indicator.is_total for indicator in indicators),
        )
        check_sample_fits(self.census, model.rows, sums, self.linking.linked)
        self.doubted: Array = doubted_domains(self.census, doubted)

    def _is_linear(self, indicator: Indicator) -> bool:
        return indicator.is_linear and self.solution.transform is None

    def _needs_cells(self) -> bool:
        """Whether even means need more of a census than its averages by area."""
        population = self.population
        if not isinstance(population, Population) or not population.is_census:
            return False
        has_clusters = self.model.rows.clusters is not None
        return self.options.by is not None or population.has_details(has_clusters)

    def _check_options(self, indicators: Sequence[Indicator]) -> None:
        response = self.model.rows.response
        if any(one.name != "mean" for one in indicators) and re.search(
            r"\b(log\w*|sqrt)\(", response
        ):
            warn(
                f"This indicator is of {response!r}. To have it on the original scale, "
                "leave the response as it is, and pass `transform=` to the model."
            )
        self._check_lines(indicators)
        if self.options.distribution is None:
            return
        check_choice("distribution", self.options.distribution, ("normal", "empirical"))
        if all(map(self._is_linear, indicators)):
            raise ValueError(
                "distribution is for poverty and inequality measures, and for means under a "
                "transform. To keep a skewed tail in a plain mean, use fit('adaptive')."
            )

    def _check_lines(self, indicators: Sequence[Indicator]) -> None:
        y = self.model.rows.endog
        lines = {
            float(one.line) for one in indicators if one.power is not None and not one.line_source
        }
        for line in sorted(lines) if y is not None else []:
            if not y.min() / _OTHER_UNITS < line < y.max() * _OTHER_UNITS:
                note(
                    f"poverty_line={line:g} is far outside the responses, which run from "
                    f"{y.min():.6g} to {y.max():.6g}. It is on their scale; for a share of the "
                    "median, pass a function such as `lambda y: 0.6 * np.median(y)`."
                )

    @cached_property
    def _details(self) -> Details:
        census = self.census
        if census.persons is None and census.domain is None and not census.numbers:
            return Details()
        order = self.fit().units.order
        return read_details(self.model, self.solution.params, self.population, census).in_order(
            order
        )

    @cached_property
    def _cells(self) -> CensusCells:
        return census_cells(self.census, self.fit(), self.linking.linked, self._details)

    @cached_property
    def _domains(self) -> Domains:
        return domains_of(self.census, self.fit(), self.linking.linked, self._details)

    def _placed(self, indicator: Indicator) -> dict[str, Any]:
        """Return the fields that all targets of a census' domains have."""
        return {
            "n_areas": len(self.census.areas),
            "sampled": self.census.sampled,
            "indicator": indicator,
            "persons": self._details.persons,
            "cells": self._cells,
            "domains": self._domains,
        }

    def _of_means(self, indicator: Indicator) -> tuple[Predictor, Pooling | None]:
        census = self.census
        options = self.options
        check_choice("kind", options.kind, self.family.means)
        persons = self._details.persons
        sums = self.sums
        if persons is not None:
            sums = self.fit().units.sums(self.fit().true_y(), persons)
        fixed = self.model.rows.fixed
        targets = mean_targets(census, indicator, sums, fixed, self.linking.linked, persons)
        of_areas = with_correction(
            self.family.means[options.kind](targets), options.bias_correction
        )
        if census.domain is None:
            return of_areas, None

        matrix = pooling_matrix(census, indicator.is_total)
        if matrix is not None:
            direct = partial(self._domains.direct, self.fit(), indicator, persons)
            return of_areas, Pooling(matrix, direct)
        assert isinstance(of_areas, MeanPredictor)
        parts = DomainTargets(**self._placed(indicator), slopes=census.slopes)
        return DomainMeans(parts, of_areas), None

    def _of_census(self, indicator: Indicator) -> CensusPredictor:
        options = self.options
        if not self.family.census:
            raise ValueError(
                "This model predicts means and totals; other indicators need RobustBHF."
            )
        check_choice("kind", options.kind, self.family.census)
        draws = check_count("draws", options.draws)
        check_whole_counts(self.census)
        empirical = self.family.empirical
        if options.distribution is not None:
            empirical = options.distribution == "empirical"
        targets = CensusTargets(
            **self._placed(indicator), sample_numbers=dict(self._details.numbers)
        )
        predictor = self.family.census[options.kind](targets, draws, options.progress, empirical)
        if not any(map(self._is_linear, self.indicators.values())):
            with_correction(predictor, options.bias_correction)  # which refuses one
        return predictor

    def plan(self, indicator: Indicator) -> Planned:
        """Return the predictor of one of the indicators."""
        options = self.options
        predictor: Predictor
        distribution = pooling = None
        if self._is_linear(indicator):
            predictor, pooling = self._of_means(indicator)
        else:
            predictor = of_census = self._of_census(indicator)
            distribution = "empirical" if of_census.empirical else None
        description = describe(
            predictor,
            options.kind,
            **_spelled_alike(indicator),
            distribution=distribution,
            census_eb=options.census_eb or None,
            by=list(self.linking.wanted.by) or None,
        )
        subject = Subject(None)
        if indicator.additive:
            subject = Subject("sum" if indicator.is_total else "mean", self.census.sizes())
        about = about_estimates(
            of_indicator(indicator, self.model.rows.response),
            options.kind,
            predictor.correction,
            empirical=distribution is not None,
            draws=None if indicator.additive else options.draws,
            census_eb=options.census_eb,
            counted_by=self.population.counted_by,
            pooled=options.by is not None,
        )
        return Planned(predictor, description, subject, about, pooling)
