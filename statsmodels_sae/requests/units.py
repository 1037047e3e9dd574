"""From the keywords of a linear unit-level model's `predict` to a request."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.keywords import check_choice, check_count
from statsmodels_sae._util.wording import listing
from statsmodels_sae.exceptions import note, warn
from statsmodels_sae.fits.samples import ReducedFit
from statsmodels_sae.fits.units import NestedFit
from statsmodels_sae.inputs.population.agreement import Linking, read_checked_population
from statsmodels_sae.inputs.population.regions import PopulationColumns
from statsmodels_sae.inputs.population.source import Population
from statsmodels_sae.inputs.units import LinearRows
from statsmodels_sae.misfit.covariates import CensusShift, Covariates
from statsmodels_sae.misfit.units import CensusEvidence, MeanEvidence
from statsmodels_sae.parallel.replicates import root_seed, seed_or_default
from statsmodels_sae.prediction import Relations
from statsmodels_sae.prediction.description import describe_estimates, of_indicator
from statsmodels_sae.predictors.base import Predictor
from statsmodels_sae.predictors.census.best import CensusPredictor
from statsmodels_sae.predictors.census.targets import CensusTargets, Whole
from statsmodels_sae.predictors.indicators.definitions import ENTROPIES, Indicator
from statsmodels_sae.predictors.means.domains import DomainMeans, DomainTargets
from statsmodels_sae.predictors.means.linear import MeanPredictor
from statsmodels_sae.predictors.means.targets import MeanFit
from statsmodels_sae.predictors.population import SampledDomains
from statsmodels_sae.predictors.registry import UnitPredictors
from statsmodels_sae.protocols import DATA_REMOVED
from statsmodels_sae.requests.linked_census import LinkedCensus, link_census
from statsmodels_sae.requests.request import (
    Aggregation,
    Output,
    Plan,
    Request,
    are_several,
    is_held_at_zero,
    name_options,
    read_indicator,
    read_indicators,
    with_correction,
)
from statsmodels_sae.requests.sample_columns import (
    SampleColumns,
    Survey,
    doubted_domains,
    note_domains_of_clusters,
    read_sample_columns,
)
from statsmodels_sae.requests.unit_targets import (
    aggregation_matrix,
    check_sample_fits,
    check_whole_counts,
    domains_of,
    mean_targets,
    note_unknown_spreads,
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


class UnitSource(NamedTuple):
    """What some results give a planner.

    Attributes
    ----------
    survey : Survey
    reduced : ReducedFit
        All that plain means need, which therefore outlive the data.
    fit : fit, optional
        None once the data have been removed.
    predictors : UnitPredictors
    """

    survey: Survey
    reduced: ReducedFit
    fit: MeanFit | None
    predictors: UnitPredictors


def _spelled_alike(indicator: Indicator) -> dict[str, object]:
    """Return the keywords of an indicator, the same for all ways to write them."""
    if indicator.power is not None:
        line = indicator.line_source or indicator.line
        name = indicator.name if indicator.is_total else f"fgt{indicator.power}"
        return {"indicator": name, "poverty_line": line}
    if indicator.is_quantile:
        return {"indicator": "quantile", "q": indicator.q}
    return {"indicator": indicator.name}


class Planner:
    """Reads a population once, and builds the predictors of all indicators on it."""

    def __init__(self, source: UnitSource, population: Any, options: PredictOptions) -> None:
        self.source = source
        self.rows = rows = cast(LinearRows, source.survey.rows)
        self.sums = sums = source.reduced.sums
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
            rows,
            sums.count,
            self.linking,
            means=all(map(self._is_linear, indicators)) and not self._needs_cells(),
            totals=any(indicator.name == "total" for indicator in indicators),
            params=source.reduced.solution.params,
            progress=options.progress,
        )
        check_sample_fits(self.census, rows, sums, self.linking.linked)
        self.doubted: Array = doubted_domains(self.census, doubted)
        self.doubted |= note_domains_of_clusters(source.survey, self.census)

    @property
    def _fit(self) -> MeanFit:
        if self.source.fit is None:
            raise ValueError(DATA_REMOVED)
        return self.source.fit

    def _is_linear(self, indicator: Indicator) -> bool:
        return indicator.is_linear and self.source.reduced.solution.transform is None

    def _needs_cells(self) -> bool:
        """Whether even means need more of a census than its averages by area."""
        population = self.population
        if not isinstance(population, Population) or not population.is_census:
            return False
        has_clusters = self.rows.clusters is not None
        return self.options.by is not None or population.has_details(has_clusters)

    def _check_options(self, indicators: Sequence[Indicator]) -> None:
        response = self.rows.response
        if any(one.name != "mean" for one in indicators) and re.search(
            r"\b(log\w*|sqrt)\(", response
        ):
            warn(
                f"This indicator is of {response!r}. To have it on the original scale, "
                "leave the response as it is, and pass `transform=` to the model."
            )
        self._check_lines(indicators)
        self._check_logarithms(indicators)
        if self.options.distribution is None:
            return
        check_choice("distribution", self.options.distribution, ("normal", "empirical"))
        if all(map(self._is_linear, indicators)):
            raise ValueError(
                "distribution is for poverty and inequality measures, and for means under a "
                "transform. To keep a skewed tail in a plain mean, use fit('adaptive')."
            )

    def _check_logarithms(self, indicators: Sequence[Indicator]) -> None:
        transform = self.source.reduced.solution.transform
        names = [one.name for one in indicators if one.name in ENTROPIES]
        if names and (transform is None or transform.shift > 0):
            warn(
                f"{listing(names)}: logarithms leave out the responses that are not positive, and "
                "this model gives some. With transform='log' there are none, and the Gini "
                "coefficient counts them."
            )

    def _check_lines(self, indicators: Sequence[Indicator]) -> None:
        y = self.rows.endog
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
    def _own_columns(self) -> SampleColumns:
        census = self.census
        if census.persons is None and census.domain is None and not census.numbers:
            return SampleColumns()
        order = self._fit.units.order
        return read_sample_columns(self.source.survey, self.population, census).in_order(order)

    @cached_property
    def _linked(self) -> LinkedCensus:
        return link_census(self.census, self._fit, self.linking.linked, self._own_columns)

    @cached_property
    def _domains(self) -> SampledDomains:
        return domains_of(self.census, self._fit, self.linking.linked, self._own_columns)

    def _placed(self) -> dict[str, Any]:
        """Return the fields that all targets of a census' domains have."""
        return {
            "n_areas": len(self.census.areas),
            "sampled": self.census.sampled,
            "persons": self._own_columns.persons,
            "rank": self.census.area_rank,
            "cells": self._linked.outline,
            "domains": self._domains,
        }

    @cached_property
    def _shift(self) -> CensusShift:
        covariates = Covariates(self.rows, self.census, self._own_columns.counts_persons)
        return CensusShift(covariates, self.source.reduced.solution.params)

    def _of_means(self, name: Hashable, indicator: Indicator) -> Plan:
        census = self.census
        options = self.options
        check_choice("kind", options.kind, self.source.predictors.means)
        persons = self._own_columns.persons
        sums = self.sums
        if persons is not None:
            sums = self._fit.units.sums(self._fit.true_y(), persons)
        fixed = self.rows.fixed
        targets = mean_targets(
            census, indicator, sums, fixed, self.linking.linked, self._own_columns
        )
        of_areas = with_correction(
            self.source.predictors.means[options.kind](targets), options.bias_correction
        )
        return self._plan_of_means(name, cast(MeanPredictor, of_areas))

    def _plan_of_means(self, name: Hashable, of_areas: MeanPredictor) -> Plan:
        """Carry the areas' means to the domains, which may join areas or cut through them."""
        census = self.census
        indicator = self.indicators[name]
        outputs = [self._output(name, of_areas)]
        if census.domain is None:
            fit = self.source.fit
            evidence = None if fit is None else MeanEvidence(fit, self._shift, of_areas)
            return Plan(of_areas, outputs, evidence=evidence)

        matrix = aggregation_matrix(census, indicator.is_total)
        evidence = MeanEvidence(self._fit, self._shift, of_areas, matrix)
        if matrix is not None:
            direct = partial(self._domains.direct, indicators=[indicator])
            return Plan(of_areas, outputs, Aggregation(matrix, direct), evidence)
        linked = self._linked
        parts = DomainTargets(
            **self._placed(), indicator=indicator, slopes=linked.slopes, squares=linked.squares
        )
        return Plan(DomainMeans(parts, of_areas), outputs, evidence=replace(evidence, parts=parts))

    def _of_census(self, indicators: list[Indicator]) -> CensusPredictor:
        options = self.options
        kinds = self.source.predictors.census
        if not kinds:
            raise ValueError(
                "This model predicts means and totals; other indicators need RobustBHF."
            )
        check_choice("kind", options.kind, kinds)
        draws = check_count("draws", options.draws)
        check_whole_counts(self.census)
        note_unknown_spreads(self.census, self.rows)
        empirical = self.source.predictors.empirical
        if options.distribution is not None:
            empirical = options.distribution == "empirical"
        blocks = self._linked.blocks
        needs_whole = any(callable(one.line_source) for one in indicators)
        targets = CensusTargets(
            **self._placed(),
            indicators=indicators,
            blocks=blocks,
            whole=Whole.of(blocks) if needs_whole else None,
            sample_numbers=dict(self._own_columns.numbers),
        )
        predictor = kinds[options.kind](targets, draws, options.progress, empirical)
        if not any(map(self._is_linear, self.indicators.values())):
            with_correction(predictor, options.bias_correction)  # which refuses one
        return predictor

    def _output(self, name: Hashable, predictor: Predictor, empirical: bool = False) -> Output:
        options = self.options
        indicator = self.indicators[name]
        named_options = name_options(
            predictor,
            options.kind,
            **_spelled_alike(indicator),
            distribution="empirical" if empirical else None,
            census_eb=options.census_eb or None,
            by=list(self.linking.extra.by) or None,
        )
        relations = Relations(None)
        if indicator.additive:
            relations = Relations("sum" if indicator.is_total else "mean", self.census.sizes())
        columns = PopulationColumns(self.population, self.census.areas.name)
        relations = replace(relations, columns=columns)
        description = describe_estimates(
            of_indicator(indicator, self.rows.response),
            options.kind,
            predictor.correction,
            empirical=empirical,
            draws=None if indicator.additive else options.draws,
            census_eb=options.census_eb,
            counted_by=self.population.counted_by,
            aggregated=options.by is not None,
        )
        doubted = np.flatnonzero(self.doubted)
        return Output(
            name,
            self.census.labels,
            named_options,
            relations,
            description,
            doubted,
            is_held_at_zero(self.rows),
        )

    def request(self) -> Request:
        """Return a plan for each plain mean or total, and one for all other indicators."""
        plans = []
        others = {}
        for name, indicator in self.indicators.items():
            if self._is_linear(indicator):
                plans.append(self._of_means(name, indicator))
            else:
                others[name] = indicator
        if others:
            of_census = self._of_census(list(others.values()))
            outputs = [self._output(name, of_census, of_census.empirical) for name in others]
            evidence = CensusEvidence(cast(NestedFit, self._fit), self._shift, of_census)
            plans.append(Plan(of_census, outputs, evidence=evidence))
        names = list(self.indicators) if self.options.several else None
        return Request(plans, names, root_seed(seed_or_default(self.options.rng)))
