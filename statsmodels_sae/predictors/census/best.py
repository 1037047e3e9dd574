"""Empirical best prediction of any indicator, from a nested-error fit and a census."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import ClassVar, cast

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.adaptive.context import ContextModel, Surroundings
from statsmodels_sae.adaptive.outlying import EffectPosterior, with_outlying_areas
from statsmodels_sae.adaptive.solution import UnitSolution
from statsmodels_sae.fits.units import NestedFit
from statsmodels_sae.predictors.balances import Balance
from statsmodels_sae.predictors.base import Estimates, Predictor
from statsmodels_sae.predictors.census import gridded
from statsmodels_sae.predictors.census.calibration import (
    calibrating_shift,
    indicator_balance,
    shape_balances,
)
from statsmodels_sae.predictors.census.cells import ClusterEffects, Conditional
from statsmodels_sae.predictors.census.simulated import Simulator
from statsmodels_sae.predictors.census.targets import CensusTargets
from statsmodels_sae.predictors.indicators.definitions import Indicator, checked_line

#: A line that is a function of the whole population is averaged over about this many responses.
_LINE_RESPONSES = 500_000


@dataclass(frozen=True, eq=False)
class CensusPredictor(Predictor[NestedFit]):
    """The conditional expectations of some indicators.

    Attributes
    ----------
    draws : int
        The number of simulated populations, where there is no closed form.
    progress : bool or None
        Whether `estimates` shows a progress bar for those.
    empirical : bool
        Whether the errors are drawn from the fit's residuals, and not from the normal.
    offset : ndarray, optional
        With it, the estimates come from `gridded`, and this is what those lack at the fit itself,
        by indicator and domain.
    """

    #: Whether poverty measures are calibrated to the sample's share below their line.
    calibrated: ClassVar[bool] = False

    targets: CensusTargets
    draws: int
    progress: bool | None
    empirical: bool = False
    offset: Array | None = None

    @abstractmethod
    def conditional(self, fit: NestedFit) -> Conditional:
        """Return what this predictor conditions on."""

    def distribution(self, fit: NestedFit) -> Conditional:
        """Return `conditional` with the distribution of the errors."""
        given = self.conditional(fit)
        if not self.empirical:
            return given
        return given._replace(errors=fit.as_population(fit.true_errors(fit.location())))

    def _expected_line(
        self,
        fit: NestedFit,
        given: Conditional,
        function: Callable[..., float],
        rng: np.random.Generator,
    ) -> float:
        """Return the expectation of a poverty line that is a function of the whole population."""
        whole = self.targets.cells.as_one
        pairs = math.ceil(_LINE_RESPONSES / (2 * whole.counts.sum()))
        simulator = Simulator(whole, fit, given, copy.deepcopy(rng))
        draws = min(2 * pairs, self.draws)
        return checked_line(simulator.expectations([Indicator(function)], [0], draws).item())

    def _settled(
        self, fit: NestedFit, given: Conditional, rng: np.random.Generator
    ) -> Callable[[Indicator], tuple[Indicator, float]]:
        """Return the map from an additive indicator to itself at a known line, and its shift.

        Indicators with one line share the work.
        """
        targets = self.targets

        @cache
        def line_of(function: Callable[..., float]) -> float:
            return self._expected_line(fit, given, function, rng)

        @cache
        def shift_at(line: str | float) -> float:
            if not self.calibrated:
                return 0.0
            by_observation = targets.sample_numbers[line] if isinstance(line, str) else line
            sample = targets.sample_units(fit, given)
            weights = targets.sample_weights(fit)
            return calibrating_shift(fit, given, by_observation, sample, weights)

        def settle(indicator: Indicator) -> tuple[Indicator, float]:
            if indicator.power is None:
                return indicator, 0.0
            if callable(indicator.line_source):
                indicator = indicator.with_line(line_of(indicator.line_source))
            shift = shift_at(indicator.line_source or float(indicator.line))
            return targets.for_cells(indicator), shift

        return settle

    def calibrating_shifts(self, fit: NestedFit) -> list[float]:
        """Return how far the unknown units are moved for each indicator, on the model's scale."""
        if not self.calibrated:
            return [0.0] * len(self.targets.indicators)
        settle = self._settled(fit, self.distribution(fit), np.random.default_rng(0))
        return [settle(indicator)[1] for indicator in self.targets.indicators]

    def expectations(
        self,
        fit: NestedFit,
        rng: np.random.Generator,
        progress: bool | None = False,
    ) -> Array:
        """Return the estimates, a row for each indicator, from one set of draws.

        They come from a grid, without `offset`, if this is a predictor for replicates.
        """
        cells = self.targets.cells
        indicators = self.targets.indicators
        given = self.distribution(fit)
        settle = self._settled(fit, given, rng)
        on_grid = [self.offset is not None and gridded.covers(one) for one in indicators]
        grid = gridded.Gridded(cells, fit, given) if any(on_grid) else None

        values = np.empty((len(indicators), cells.n_domains))
        for row, indicator, has_grid in zip(values, indicators, on_grid, strict=True):
            if grid is not None and has_grid:
                row[:] = (
                    grid.additive(*settle(indicator))
                    if indicator.additive
                    else grid.ranked(indicator)
                )
            elif indicator.additive:
                row[:] = cells.expectation(fit, given, *settle(indicator))

        # What has no closed form is simulated: in every domain, or in those too small for a grid.
        for has_grid, domains in (
            (False, np.arange(cells.n_domains)),
            (True, gridded.small_domains(cells)),
        ):
            rows = [
                j for j, one in enumerate(indicators) if not one.additive and on_grid[j] == has_grid
            ]
            if rows and len(domains):
                simulator = Simulator(cells, fit, given, rng)
                chosen = [indicators[j] for j in rows]
                values[np.ix_(np.array(rows), domains)] = simulator.expectations(
                    chosen, domains.tolist(), self.draws, progress
                )
        return values

    def predict(self, fit: NestedFit, rng: np.random.Generator) -> Array:
        values = self.expectations(fit, rng)
        return (values if self.offset is None else values + self.offset).ravel()

    def estimates(self, fit: NestedFit, seed: int) -> list[Estimates]:
        values = self.expectations(fit, np.random.default_rng(seed), self.progress)
        pairs = zip(values, self.targets.indicators, strict=True)
        never_negative = bool(fit.problem.y.min() >= 0)
        transform = fit.solution.transform
        return [
            Estimates(row, indicator.limits(never_negative, transform)) for row, indicator in pairs
        ]

    def for_replicates(self, fit: NestedFit, estimates: list[Estimates]) -> CensusPredictor:
        cells = self.targets.cells
        indicators = self.targets.indicators
        if not (gridded.suits(cells) and any(map(gridded.covers, indicators))):
            return self
        offset = np.zeros((len(indicators), cells.n_domains))
        if ranked := [j for j, indicator in enumerate(indicators) if indicator.is_ranked]:
            grid = gridded.Gridded(cells, fit, self.distribution(fit))
            offset[ranked] = [estimates[j].values - grid.ranked(indicators[j]) for j in ranked]
            offset[:, gridded.small_domains(cells)] = 0.0
        return replace(self, offset=offset)

    def balances(self, fit: NestedFit, estimates: list[Estimates]) -> list[list[Balance]]:
        indicators = [self.targets.for_sample(fit, one) for one in self.targets.indicators]
        of_shape = cache(partial(shape_balances, fit, self.empirical, self.calibrated))
        return [
            indicator_balance(fit, one, self.empirical, self.calibrated)
            if one.additive
            else of_shape()
            for one in indicators
        ]

    def bias_corrected(self, constant: float | None) -> Predictor[NestedFit]:
        raise ValueError("bias_correction is for means and totals without a transform.")


class BestPredictor(CensusPredictor):
    """The expectation given the sample."""

    def conditional(self, fit: NestedFit) -> Conditional:
        place = self.targets.place
        unknown = fit.cov.area_var * fit.cov.one_minus_gamma
        [by_area], by_cluster = fit.split_effects()
        return Conditional(
            y=fit.problem.y,
            params=fit.solution.params,
            effect=place(by_area),
            effect_var=place(unknown, fit.area_var),
            clusters=ClusterEffects(fit.cov.cluster_var, by_cluster, fit.cov.cluster_gamma),
        )


class SyntheticIndicator(CensusPredictor):
    """The expectation as if no area had a sample."""

    uses_sample: ClassVar[bool] = False

    def conditional(self, fit: NestedFit) -> Conditional:
        effect_var = self.targets.place(fit.cov.area_var, fit.area_var)
        effect = np.zeros(self.targets.n_areas)
        clusters = ClusterEffects(fit.cov.cluster_var)
        return Conditional(None, fit.location().params, effect, effect_var, clusters)


class AdaptiveIndicator(CensusPredictor):
    """The expectation about the core with its context. The tail is among the units' errors."""

    calibrated: ClassVar[bool] = True

    def conditional(self, fit: NestedFit) -> Conditional:
        solution = cast(UnitSolution, fit.solution)
        constants = fit.options.constants
        moments = solution.moments
        cells = self.targets.cells.by_area
        sampled = self.targets.sampled
        surroundings = Surroundings(cells.design_means, cells.sizes, sampled, cells.further_context)
        model = ContextModel(moments, surroundings, constants)
        core = model.posterior(model.population.x, model.random)
        regular = EffectPosterior(core.effects, core.var)
        effects = with_outlying_areas(solution, core, sampled, regular, model.random, constants)
        by_cluster = moments.cluster_effects(core.params, effects.mean[sampled])
        clusters = ClusterEffects(fit.cov.cluster_var, by_cluster, fit.cov.cluster_gamma)
        return Conditional(fit.true_y(), core.params, effects.mean, effects.var, clusters)
