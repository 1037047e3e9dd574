"""The adaptive fits, and the problems that offer them beside the other methods."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, cast

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.adaptive import areas, units
from statsmodels_sae.adaptive.shared import weights_of
from statsmodels_sae.adaptive.solution import (
    AdaptiveSolution,
    AreaSolution,
    UnitSolution,
    core_options,
    pilot_options,
)
from statsmodels_sae.adaptive.units import regression_map
from statsmodels_sae.fits.area import AreaFit, AreaProblem, RowKeys
from statsmodels_sae.fits.base import Fit, Start
from statsmodels_sae.fits.linear import LinearFit, System
from statsmodels_sae.fits.units import NestedFit, NestedProblem, UnitFit
from statsmodels_sae.solvers.linear.fit import fit_linear
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.roots.broyden import Report
from statsmodels_sae.solvers.solution import Solution


def _reference_options(fit: Fit) -> Options:
    """Return the options of the adaptive fit by which another is judged: outliers are real."""
    return Options("adaptive", constants=cast(Options, fit.options).constants)


@dataclass(frozen=True, eq=False)
class AdaptiveFit(LinearFit):
    """An adaptive fit. Its estimating equations are those of its core."""

    has_pseudolinear_form: ClassVar[bool] = False

    solution: AdaptiveSolution

    @cached_property
    def core(self) -> LinearFit:
        """The REML fit to the responses less their excess."""
        raise NotImplementedError

    @cached_property
    def system(self) -> System:
        return self.core.system

    @cached_property
    def beta_cov(self) -> Array:
        # Huber's factor: only the rows within the cut-offs respond to the coefficients.
        within = max(1 - self.solution.share_beyond, self.options.constants.least_within)
        return self.core.beta_cov / within**2

    def reference(self) -> Fit:
        return self

    def variance_cov(self) -> Array:
        return self.core.variance_cov()

    def generator(self, generate: str) -> Fit:
        # The model of an adaptive fit includes its tails.
        return super().generator("residuals" if generate == "fit" else generate)


@dataclass(frozen=True, eq=False)
class AdaptiveAreaFit(AdaptiveFit, AreaFit):
    """An adaptive fit of an area-level model."""

    problem: AreaProblem
    solution: AreaSolution

    @cached_property
    def core(self) -> AreaFit:
        solution = self.solution
        lasting = solution.lasting[self.problem.structure.area]
        problem = replace(self.problem, y=self.y - solution.excess - lasting)
        core = AreaFit(problem, core_options(self.options), solution.core)
        vars(core)["cov"] = self.cov  # fills the cache: with a map it is costly
        return core

    @cached_property
    def posterior(self) -> areas.SitePosterior:
        """The posterior of each site's effect."""
        core = areas.Core(self.cov, self.x, self.beta, self.core.beta_cov, self.core.resid)
        with single_thread():
            posterior = areas.site_posterior(core, self.solution.excess, self.options)
        # New areas come after the fitted ones, and have no lasting effect.
        lasting = np.append(self.solution.lasting, 0.0)
        by_site = lasting.take(self.problem.structure.sites.area, mode="clip")
        return posterior._replace(mean=posterior.mean + by_site)

    @cached_property
    def site_effects(self) -> Array:
        return self.posterior.mean

    @cached_property
    def errors(self) -> Array:
        return self.resid - self.site_effects[self.problem.structure.observed]

    def unknown_var(self) -> Array:
        return self.posterior.var

    def weights(self) -> Array:
        return self.problem.by_row(self.solution.weights)

    def extended(self, new: RowKeys) -> AdaptiveAreaFit:
        core = self.core.extended(new)
        solution = replace(self.solution, core=core.solution, effects=core.solution.effects)
        fit = AdaptiveAreaFit(replace(core.problem, y=self.y), self.options, solution)
        vars(fit)["cov"] = core.cov
        return fit


def adapt_areas(pilot: AreaFit, options: Options, report: Report | None = None) -> AdaptiveAreaFit:
    """Return the adaptive fit that follows from a Huber fit."""
    problem = pilot.problem
    solution = areas.fit_adaptive(
        problem.structure, problem.basis, problem.y, options, pilot.solution, report
    )
    return AdaptiveAreaFit(problem, options, solution)


@dataclass(frozen=True, eq=False)
class AdaptableAreaProblem(AreaProblem):
    """An area-level model that also takes the method "adaptive"."""

    @property
    def has_reference(self) -> bool:
        return True

    def solve(
        self, options: Options, start: Start | None = None, report: Report | None = None
    ) -> AreaFit:
        if not options.traits.adaptive:
            return super().solve(options, start, report)
        return adapt_areas(super().solve(pilot_options(options), start, report), options, report)

    def solved(self, options: Options, solution: Solution) -> AreaFit:
        if options.traits.adaptive:
            return AdaptiveAreaFit(self, options, cast(AreaSolution, solution))
        return super().solved(options, solution)

    def reference_for(self, fit: Fit) -> AdaptiveAreaFit:
        options = _reference_options(fit)
        is_pilot = fit.options == pilot_options(options)
        pilot = cast(AreaFit, fit) if is_pilot else self.solve(pilot_options(options))
        return adapt_areas(pilot, options)


@dataclass(frozen=True, eq=False)
class AdaptiveNestedFit(AdaptiveFit, NestedFit):
    """An adaptive fit of the nested-error model."""

    problem: NestedProblem
    solution: UnitSolution

    @cached_property
    def _set_aside(self) -> Array:
        """The part of each response that stands for no other unit."""
        return self.solution.lone.by_observation(len(self.y))

    @cached_property
    def _split_errors(self) -> tuple[Array, Array]:
        """The pilot's errors about their centre, and the part that the core keeps."""
        problem = self.problem
        y = self.y - self._set_aside
        errors = units.PilotErrors.of(problem.structure, problem.basis, y, self.solution.pilot)
        centred, kept = errors.split(self.solution.cutoffs, self.options.real_outliers)
        return errors.scale * centred, errors.scale * kept

    @cached_property
    def excess(self) -> Array:
        """What the core leaves out of each response."""
        centred, kept = self._split_errors
        return centred - kept + self._set_aside

    @cached_property
    def core(self) -> NestedFit:
        problem = replace(self.problem, y=self.y - self.excess)
        return NestedFit(problem, core_options(self.options), self.solution.core)

    @cached_property
    def beta_cov(self) -> Array:
        if not self.options.real_outliers:
            return super().beta_cov
        # The tail's regression gives the errors their whole variance back.
        centred, kept = self._split_errors
        to_beta = regression_map(self.problem.structure, self.x)
        return self.core.beta_cov + (to_beta * (centred**2 - kept**2)) @ to_beta.T

    def weights(self) -> Array:
        centred, kept = self._split_errors
        return self.problem.by_row(weights_of(kept, centred + self._set_aside))

    def gross_errors(self) -> Array:
        return super().gross_errors() if self.options.real_outliers else self.excess

    def atypical_errors(self) -> Array:
        return self._set_aside if self.options.real_outliers else self.excess

    def location(self) -> Solution:
        return self.solution.core

    def effect_cov(self) -> Array:
        solution = self.solution
        return solution.gain * super().effect_cov() + solution.tail.area_var

    @property
    def cluster_var(self) -> float:
        return self.solution.gain * self.cov.cluster_var


def adapt_units(
    pilot: UnitFit, options: Options, report: Report | None = None
) -> AdaptiveNestedFit:
    """Return the adaptive fit that follows from a Huber fit, or from REML if that has failed."""
    problem = cast(NestedProblem, pilot.problem)
    lone = units.lone_units(problem.structure, pilot.resid, options.constants)
    y = pilot.y - lone.by_observation(len(pilot.y))
    first = pilot.solution
    resistant = first.converged
    if not resistant:
        classical = fit_linear(
            problem.structure, problem.basis, y, core_options(options), report=report
        )
        first = replace(
            classical, transform=first.transform, transform_at_end=first.transform_at_end
        )
    solution = units.fit_adaptive(
        problem.structure, problem.basis, y, options, first, resistant, report
    )
    return AdaptiveNestedFit(problem, options, replace(solution, lone=lone))


@dataclass(frozen=True, eq=False)
class AdaptableNestedProblem(NestedProblem):
    """The nested-error model that also takes the method "adaptive"."""

    @property
    def has_reference(self) -> bool:
        return True

    def solve(
        self, options: Options, start: Start | None = None, report: Report | None = None
    ) -> UnitFit:
        if not options.traits.adaptive:
            return super().solve(options, start, report)
        return adapt_units(super().solve(pilot_options(options), start, report), options, report)

    def solved(self, options: Options, solution: Solution) -> NestedFit:
        if options.traits.adaptive:
            return AdaptiveNestedFit(self, options, cast(UnitSolution, solution))
        return super().solved(options, solution)

    def reference_for(self, fit: Fit) -> AdaptiveNestedFit:
        options = _reference_options(fit)
        is_pilot = fit.options == pilot_options(options)
        pilot = cast(UnitFit, fit) if is_pilot else self.solve(pilot_options(options))
        return adapt_units(pilot, options)
