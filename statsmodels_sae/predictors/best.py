"""Empirical best prediction of any indicator, from a nested-error fit and a census."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.units import NestedFit
from statsmodels_sae.indicators import Indicator, checked_line
from statsmodels_sae.predictors import gridded
from statsmodels_sae.predictors.base import Estimates, Predictor
from statsmodels_sae.predictors.census import ClusterEffects, Conditional
from statsmodels_sae.predictors.census_targets import CensusTargets
from statsmodels_sae.predictors.simulated import Simulator

#: A line that is a function of the whole population is averaged over about this many responses.
_LINE_RESPONSES = 500_000


@dataclass(frozen=True, eq=False)
class CensusPredictor(Predictor[NestedFit]):
    """The conditional expectation of an indicator.

    Attributes
    ----------
    draws : int
        The number of simulated populations, where there is no closed form.
    progress : bool or None
        Whether `estimates` shows a progress bar for those.
    empirical : bool
        Whether the errors are drawn from the fit's residuals, and not from the normal.
    offset : ndarray, optional
        With it, the estimates come from `gridded`, and this is what those lack at the fit itself.
    """

    targets: CensusTargets
    draws: int
    progress: bool | None
    empirical: bool = False
    offset: Array | None = None

    @abstractmethod
    def conditional(self, fit: NestedFit) -> Conditional:
        """Return what this predictor conditions on."""

    def shift(self, fit: NestedFit, given: Conditional, line: float | Array) -> float:
        """Return how far all units move for a poverty measure, given the observations' line."""
        return 0.0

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
            by_observation = targets.sample_numbers[line] if isinstance(line, str) else line
            return self.shift(fit, given, by_observation)

        def settle(indicator: Indicator) -> tuple[Indicator, float]:
            if indicator.power is None:
                return indicator, 0.0
            if callable(indicator.line_source):
                indicator = indicator.with_line(line_of(indicator.line_source))
            shift = shift_at(indicator.line_source or float(indicator.line))
            return targets.for_cells(indicator), shift

        return settle

    def expectations(
        self,
        fit: NestedFit,
        indicators: Sequence[Indicator],
        rng: np.random.Generator,
        progress: bool | None = False,
    ) -> Array:
        """Return the estimates of several indicators, a row each, from one set of draws.

        They come from a grid, without `offset`, if this is a predictor for replicates.
        """
        cells = self.targets.cells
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

    def corrected(self, values: Array) -> Array:
        """Add any `offset` to this predictor's row of `expectations`."""
        return values if self.offset is None else values + self.offset

    def predict(self, fit: NestedFit, rng: np.random.Generator) -> Array:
        return self.corrected(self.expectations(fit, [self.targets.indicator], rng)[0])

    def estimates(self, fit: NestedFit, seed: int) -> Estimates:
        rng = np.random.default_rng(seed)
        [values] = self.expectations(fit, [self.targets.indicator], rng, self.progress)
        return Estimates(values, self.targets.limits)

    def for_replicates(self, fit: NestedFit, estimates: Array) -> CensusPredictor:
        cells = self.targets.cells
        indicator = self.targets.indicator
        if not (gridded.suits(cells) and gridded.covers(indicator)):
            return self
        offset = np.zeros(cells.n_domains)
        if indicator.is_ranked:
            offset = estimates - gridded.Gridded(cells, fit, self.distribution(fit)).ranked(
                indicator
            )
            offset[gridded.small_domains(cells)] = 0.0
        return replace(self, offset=offset)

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

    def conditional(self, fit: NestedFit) -> Conditional:
        effect_var = self.targets.place(fit.cov.area_var, fit.area_var)
        effect = np.zeros(self.targets.n_areas)
        clusters = ClusterEffects(fit.cov.cluster_var)
        return Conditional(None, fit.location().params, effect, effect_var, clusters)
