"""The evidence of a linear unit-level model's sample."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.transforms import ResponseTransform
from statsmodels_sae.fits.units import NestedFit, UnitFit
from statsmodels_sae.misfit.base import Evidence, Misfit
from statsmodels_sae.misfit.covariates import CensusShift
from statsmodels_sae.misfit.gaps import Gaps, measured_misfit
from statsmodels_sae.misfit.signs import faults_of_errors
from statsmodels_sae.misfit.twins import N_TWINS, Layout, share_scale
from statsmodels_sae.misfit.whole import whole_balance
from statsmodels_sae.predictors.balances import Balance, remedy_for
from statsmodels_sae.predictors.base import Estimates
from statsmodels_sae.predictors.census.best import CensusPredictor
from statsmodels_sae.predictors.census.blocks import Pass
from statsmodels_sae.predictors.census.calibration import census_remedy
from statsmodels_sae.predictors.census.cells import CensusCells
from statsmodels_sae.predictors.census.targets import CensusTargets
from statsmodels_sae.predictors.indicators.definitions import Indicator
from statsmodels_sae.predictors.means.domains import DomainTargets
from statsmodels_sae.predictors.means.linear import MeanPredictor
from statsmodels_sae.predictors.means.targets import MeanFit
from statsmodels_sae.predictors.population import SampledDomains

#: The figure of a whole census is simulated so often. Its areas' draws average out.
_WHOLE_DRAWS = 4
#: Twins are drawn and evaluated in blocks of about this many responses.
_RESPONSES_AT_A_TIME = 500_000
_MEAN = Indicator("mean")


def _layout(fit: UnitFit, cells: CensusCells, domains: SampledDomains) -> Layout:
    structure = fit.problem.structure
    group = structure.area
    if structure.clusters is not None and cells.lie_within_clusters:
        group = structure.clusters.codes
    return Layout(domains.records(fit).weights, group, domains.of_sample, domains.count)


def _twin_gaps(
    fit: UnitFit,
    targets: CensusTargets | DomainTargets,
    indicators: Sequence[Indicator],
    shifts: Sequence[float],
    scales: Sequence[Callable[[Array], Array]],
) -> list[Gaps]:
    """Return each indicator's gaps on its own scale, with its twins moved by its own shift."""
    layout = _layout(fit, targets.cells, targets.domains)
    observed, generator = fit.typical_sample()
    rng = np.random.default_rng(0)

    def twin() -> Array:
        drawn = targets.draw_on_model_scale(generator, rng).true_y
        return layout.centred_on(observed, drawn)

    def direct(indicator: Indicator, responses: Array) -> Array:
        return layout.direct(indicator, generator.on_original_scale(responses))

    found = [[direct(indicator, observed[None])] for indicator in indicators]
    n_blocks = min(math.ceil(N_TWINS * len(observed) / _RESPONSES_AT_A_TIME), N_TWINS)
    for block in np.array_split(np.arange(N_TWINS), n_blocks):
        twins = np.array([twin() for _ in block])
        for own, indicator, shift in zip(found, indicators, shifts, strict=True):
            own.append(direct(indicator, twins + shift))
    return [
        layout.gaps(indicator, on_scale(np.vstack(own)))
        for own, indicator, on_scale in zip(found, indicators, scales, strict=True)
    ]


def _unknown_share(indicator: Indicator, cells: CensusCells, uses_sample: bool) -> Array:
    """Return the share of each domain that the model stands in for; for a spread, of its pairs."""
    if not uses_sample:
        return np.ones(cells.n_domains)
    of_units = np.bincount(cells.domain, cells.unknown_persons, cells.n_domains) / cells.sizes
    return 1 - (1 - of_units) ** 2 if indicator.is_spread else of_units


@dataclass(frozen=True, eq=False)
class MeanEvidence(Evidence):
    """For plain means and totals.

    An area's effect takes up whatever the regression misses of its mean, and the default errors
    count that. What remains is the census, and the domains within an area.

    Attributes
    ----------
    of_areas : MeanPredictor
    matrix : sparse matrix, optional
        The map from the areas to the published regions.
    parts : DomainTargets, optional
        Or the published domains, if they cut through areas.
    """

    fit: MeanFit
    shift: CensusShift
    of_areas: MeanPredictor
    matrix: sparse.csr_array | None = None
    parts: DomainTargets | None = None

    def misfits(self, estimates: list[Estimates]) -> list[Misfit]:
        if self.parts is not None:
            return [self._of_parts(self.parts)]
        targets = self.of_areas.targets
        slope = targets.factor * ~np.isclose(targets.fraction, 1)
        return [self.shift.misfit(slope if self.matrix is None else self.matrix @ slope)]

    def _of_parts(self, parts: DomainTargets) -> Misfit:
        # M-quantiles define no distribution, so the model of their bootstrap stands in.
        mixed = cast(UnitFit, self.fit.generator("residuals"))
        [gaps] = _twin_gaps(mixed, parts, [_MEAN], [-self.shift.size], [np.asarray])
        unknown = _unknown_share(_MEAN, parts.cells, self.of_areas.uses_sample)
        scale = parts.from_totals(unknown * parts.cells.sizes)
        return measured_misfit(gaps, scale, self.shift.causes)

    def balances(self, estimates: list[Estimates]) -> list[list[Balance]]:
        targets = self.of_areas.targets
        by_area = estimates[0].values
        if self.parts is not None:
            by_area = self.of_areas.predict(self.fit, np.random.default_rng(0))
        n_sampled = targets.place(self.fit.groups.counts)
        sizes = n_sampled if targets.population_size is None else targets.population_size
        sampled = n_sampled > 0
        if not sampled.any():
            return [[]]
        model = by_area[sampled].sum()
        if not targets.indicator.is_total:
            model = np.average(by_area[sampled], weights=sizes[sampled])
        records = targets.areas(self.fit).records(self.fit)
        remedy = self.shift.remedy(remedy_for(self.fit.options))
        return [whole_balance(model, targets.indicator, records, sizes, remedy)]


@dataclass(frozen=True, eq=False)
class CensusEvidence(Evidence):
    """For the indicators that depend on the whole distribution of the responses."""

    fit: NestedFit
    shift: CensusShift
    predictor: CensusPredictor

    @cached_property
    def _indicators(self) -> list[Indicator]:
        targets = self.predictor.targets
        return [targets.for_sample(self.fit, one) for one in targets.indicators]

    def _is_amount(self, indicator: Indicator) -> bool:
        """Whether it is in the response's unit, under a transform. Its misfit is then relative."""
        if self.fit.solution.transform is None:
            return False
        if not callable(indicator.name):
            return indicator.is_linear or indicator.is_quantile
        y = self.fit.problem.y
        single, double = indicator.of_area(np.array([y, 2 * y]))
        return bool(single > 0 and np.isclose(double / single, 2))

    def _scale(
        self, indicator: Indicator, estimates: Array
    ) -> tuple[Callable[[Array], Array], Array]:
        """Return the map of direct estimates to the scale of the gaps, and its inverse's slope."""
        targets = self.predictor.targets
        times = targets.cells.sizes if indicator.is_total else 1.0
        if indicator.power is not None:
            slope = share_scale(estimates / times)
            sampled = np.unique(targets.domains.of_sample)
            return lambda direct: direct / np.append(slope, 1.0)[sampled], times * slope
        if not self._is_amount(indicator):
            return np.asarray, np.ones(len(estimates))
        origin = cast(ResponseTransform, self.fit.solution.transform).shift
        return lambda direct: np.log(direct + origin), np.abs(estimates + times * origin)

    def misfits(self, estimates: list[Estimates]) -> list[Misfit]:
        fit = self.fit
        predictor = self.predictor
        targets = predictor.targets
        shifts = [own - self.shift.size for own in predictor.calibrating_shifts(fit)]
        with np.errstate(all="ignore"):  # a domain with a gap that is no number is left out
            pairs = zip(self._indicators, estimates, strict=True)
            scales, slopes = zip(*(self._scale(one, own.values) for one, own in pairs), strict=True)
            gaps = _twin_gaps(fit, targets, self._indicators, shifts, scales)

        causes = self.shift.causes + faults_of_errors(fit, targets.sample_weights(fit))
        found = []
        for indicator, own, slope in zip(self._indicators, gaps, slopes, strict=True):
            unknown = _unknown_share(indicator, targets.cells, predictor.uses_sample)
            found.append(measured_misfit(own, unknown * slope, causes))
        return found

    def balances(self, estimates: list[Estimates]) -> list[list[Balance]]:
        fit = self.fit
        targets = self.predictor.targets
        cells = targets.cells

        # The sampled areas make one domain, and any others a second.
        unsampled = (targets.place(fit.groups.counts) == 0).astype(np.intp)
        if unsampled.all():
            return [[] for _ in estimates]
        pooled = targets.blocks.in_domains(unsampled[targets.blocks.groups.area])
        of_whole = replace(self.predictor, draws=_WHOLE_DRAWS)
        with np.errstate(all="ignore"):
            figures = of_whole.expectations(fit, 0, pooled, Pass(rough=True))[:, 0]

        area = np.minimum(targets.sampled, targets.n_areas)[fit.groups.codes]
        areas = replace(targets.domains, count=targets.n_areas, of_sample=area)
        records = areas.records(fit)
        remedy = self.shift.remedy(census_remedy(fit, self.predictor.empirical))
        return [
            whole_balance(figure, indicator, records, cells.by_area.sizes, remedy)
            for figure, indicator in zip(figures, self._indicators, strict=True)
        ]
