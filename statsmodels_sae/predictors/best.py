"""Empirical best prediction of any indicator, from a nested-error fit and a census."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import compress

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.fits.units import NestedFit
from statsmodels_sae.indicators import Indicator, checked_line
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
    """

    targets: CensusTargets
    draws: int
    progress: bool | None
    empirical: bool = False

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
        return checked_line(simulator.expectations([Indicator(function)], draws).item())

    def _closed_forms(
        self,
        fit: NestedFit,
        given: Conditional,
        indicators: Sequence[Indicator],
        rng: np.random.Generator,
    ) -> Iterator[Array]:
        """Yield the expectations of additive indicators. Those with one line share its work."""
        targets = self.targets
        cells = targets.cells
        units = cells.units(given)
        known = cells.known_given(given)
        unknown = cells.unknown_counts(known)

        @cache
        def line_of(function: Callable[..., float]) -> float:
            return self._expected_line(fit, given, function, rng)

        @cache
        def shift_at(line: str | float) -> float:
            by_observation = targets.sample_numbers[line] if isinstance(line, str) else line
            return self.shift(fit, given, by_observation)

        for indicator in indicators:
            if callable(indicator.line_source):
                indicator = indicator.with_line(line_of(indicator.line_source))
            shift = 0.0
            if indicator.power is not None:
                shift = shift_at(indicator.line_source or float(indicator.line))
            indicator = targets.for_cells(indicator)
            parts = given.expected_parts(fit, indicator, units._replace(mean=units.mean + shift))
            yield cells.added_up(indicator, given, known, unknown * parts)

    def expectations(
        self,
        fit: NestedFit,
        indicators: Sequence[Indicator],
        rng: np.random.Generator,
        progress: bool | None = False,
    ) -> Array:
        """Return the estimates of several indicators, a row each, from one set of draws."""
        given = self.distribution(fit)
        values = np.empty((len(indicators), self.targets.size))
        additive = np.array([indicator.additive for indicator in indicators])
        if additive.any():
            chosen = list(compress(indicators, additive))
            values[additive] = list(self._closed_forms(fit, given, chosen, rng))
        if not additive.all():
            simulator = Simulator(self.targets.cells, fit, given, rng)
            chosen = list(compress(indicators, ~additive))
            values[~additive] = simulator.expectations(chosen, self.draws, progress)
        return values

    def predict(self, fit: NestedFit, rng: np.random.Generator) -> Array:
        return self.expectations(fit, [self.targets.indicator], rng)[0]

    def estimates(self, fit: NestedFit, seed: int) -> Estimates:
        rng = np.random.default_rng(seed)
        [values] = self.expectations(fit, [self.targets.indicator], rng, self.progress)
        return Estimates(values, self.targets.limits)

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
