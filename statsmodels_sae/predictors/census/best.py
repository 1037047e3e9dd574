"""Empirical best prediction of any indicator, from a nested-error fit and a census."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import ClassVar, cast

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.adaptive.context import ContextModel, Surroundings
from statsmodels_sae.adaptive.outlying import EffectPosterior, with_outlying_areas
from statsmodels_sae.adaptive.solution import UnitSolution
from statsmodels_sae.fits.units import NestedFit
from statsmodels_sae.parallel.replicates import root_seed
from statsmodels_sae.predictors.balances import Balance
from statsmodels_sae.predictors.base import Draw, DrawErrors, Estimates, Predictor, Range
from statsmodels_sae.predictors.census import gridded
from statsmodels_sae.predictors.census.blocks import Blocks, Pass
from statsmodels_sae.predictors.census.calibration import (
    calibrating_shift,
    indicator_balance,
    shape_balances,
)
from statsmodels_sae.predictors.census.cells import ClusterEffects, Conditional
from statsmodels_sae.predictors.census.jobs import Error, Expectation
from statsmodels_sae.predictors.census.simulated import Simulator
from statsmodels_sae.predictors.census.targets import LINE_RESPONSES, CensusTargets
from statsmodels_sae.predictors.indicators.definitions import Indicator, checked_line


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
        With it, a replicate's estimates come from `gridded`, and this is what those lack at the
        fit itself, by indicator and domain.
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
        self, given: Conditional, function: Callable[..., float], seed: int
    ) -> float:
        """Return the expectation of a poverty line that is a function of the whole population."""
        assert self.targets.whole is not None
        whole = self.targets.whole.cells
        pairs = math.ceil(LINE_RESPONSES / (2 * whole.counts.sum()))
        simulator = Simulator(whole, given, np.random.default_rng(seed))
        draws = min(2 * pairs, self.draws)
        return checked_line(simulator.expectations([Indicator(function)], [0], draws).item())

    def _job(self, fit: NestedFit, seed: int) -> Expectation:
        """Return all that the blocks need of a fit. Indicators with one line share the work."""
        targets = self.targets
        given = self.distribution(fit)

        @cache
        def line_of(function: Callable[..., float]) -> float:
            return self._expected_line(given, function, seed)

        @cache
        def shift_at(line: str | float) -> float:
            by_observation = targets.sample_numbers[line] if isinstance(line, str) else line
            sample = targets.sample_units(fit, given)
            weights = targets.sample_weights(fit)
            return calibrating_shift(fit, given, by_observation, sample, weights)

        def shift_for(indicator: Indicator) -> float:
            if indicator.power is None or not self.calibrated:
                return 0.0
            return shift_at(indicator.line_source or float(indicator.line))

        indicators = [
            one.with_line(line_of(one.line_source)) if callable(one.line_source) else one
            for one in targets.indicators
        ]
        shifts = list(map(shift_for, indicators))
        return Expectation(given, indicators, shifts, seed, self.draws, self.offset is not None)

    def calibrating_shifts(self, fit: NestedFit) -> Sequence[float]:
        """Return how far the unknown units are moved for each indicator, on the model's scale."""
        if not self.calibrated:
            return [0.0] * len(self.targets.indicators)
        return self._job(fit, seed=0).shifts

    def expectations(self, fit: NestedFit, seed: int, blocks: Blocks, run: Pass) -> Array:
        """Return the estimates of the domains of some blocks, a row for each indicator."""
        job = self._job(fit, seed)
        if len(blocks.store) == 1:  # then its domains are counted, and not the blocks
            job = replace(job, progress=run.progress)
        [values] = blocks.evaluate([job], job.indicators, run).values
        return values

    def predict(self, fit: NestedFit, rng: np.random.Generator) -> Array:
        values = self.expectations(fit, root_seed(rng), self.targets.blocks, Pass())
        return (values if self.offset is None else values + self.offset).ravel()

    def errors(self, fit: NestedFit, draw: Draw, rng: np.random.Generator) -> DrawErrors:
        so_far = np.zeros(self.targets.size) if self.offset is None else self.offset.ravel()
        return DrawErrors(so_far, Error(self._job(fit, root_seed(rng)), draw.pending))

    @property
    def needs_census(self) -> bool:
        return True

    def finished(
        self, waiting: Sequence[DrawErrors], n_jobs: int | None, progress: bool | None
    ) -> list[Array | str]:
        jobs = [errors.pending for errors in waiting]
        run = Pass(progress, n_jobs, of_replicates=True)
        found, failures = self.targets.blocks.evaluate(jobs, self.targets.indicators, run)
        return [
            failures.get(j, errors.values + found[j].ravel()) for j, errors in enumerate(waiting)
        ]

    def estimates(self, fit: NestedFit, seed: int) -> list[Estimates]:
        values = self.expectations(fit, seed, self.targets.blocks, Pass(self.progress))
        never_negative = bool(fit.problem.y.min() >= 0)

        def limits(indicator: Indicator) -> Range:
            if indicator.name == "number_of_poor":
                return 0.0, self.targets.cells.sizes
            return indicator.limits(never_negative, fit.solution.transform)

        return list(map(Estimates, values, map(limits, self.targets.indicators)))

    def for_replicates(self, fit: NestedFit, estimates: list[Estimates]) -> CensusPredictor:
        targets = self.targets
        cells = targets.cells
        covered = [gridded.covers(one, fit.solution.transform) for one in targets.indicators]
        if not (gridded.suits(cells) and any(covered)):
            return self
        offset = np.zeros((len(covered), cells.n_domains))
        if ranked := [j for j, indicator in enumerate(targets.indicators) if indicator.is_ranked]:
            indicators = [targets.indicators[j] for j in ranked]
            # With its one draw, it spends next to nothing on the domains that have no grid.
            job = Expectation(self.distribution(fit), indicators, [], seed=0, draws=1, on_grid=True)
            [on_grid] = targets.blocks.evaluate([job], indicators, Pass()).values
            offset[ranked] = [estimates[j].values for j in ranked] - on_grid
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
        return Conditional.under(
            fit,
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
        return Conditional.under(
            fit,
            y=None,
            params=fit.location().params,
            effect=np.zeros(self.targets.n_areas),
            effect_var=self.targets.place(fit.cov.area_var, fit.area_var),
            clusters=ClusterEffects(fit.cov.cluster_var),
        )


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
        return Conditional.under(
            fit,
            y=fit.true_y(),
            params=core.params,
            effect=effects.mean,
            effect_var=effects.var,
            clusters=ClusterEffects(fit.cov.cluster_var, by_cluster, fit.cov.cluster_gamma),
        )
