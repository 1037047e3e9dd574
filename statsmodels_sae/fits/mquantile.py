"""The fit of Chambers and Tzavidis' M-quantile model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.parameters import Parameter, variance
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.fits.base import EquationValues, Fit, Problem, Start
from statsmodels_sae.fits.units import NestedProblem
from statsmodels_sae.solvers.deletion import NormalEquations, deletion_shifts
from statsmodels_sae.solvers.linear.coefficients import mad_scale
from statsmodels_sae.solvers.linear.collapse import check_scale
from statsmodels_sae.solvers.linear.quantiles import fit_mquantile
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.roots.broyden import Report
from statsmodels_sae.solvers.solution import Solution


@dataclass(frozen=True, eq=False)
class MQuantileProblem(Problem[Options]):
    """The M-quantile model, on the sorted units of the nested-error model of the same data."""

    nested: NestedProblem

    @property
    def variance_parameters(self) -> tuple[Parameter, ...]:
        return (variance("resid_var"),)

    def solve(
        self, options: Options, start: Start | None = None, report: Report | None = None
    ) -> MQuantileFit:
        nested = self.nested
        solution = fit_mquantile(nested.structure.groups, nested.basis, nested.y, options, report)
        return self.solved(options, solution)

    def solved(self, options: Options, solution: Solution) -> MQuantileFit:
        return MQuantileFit(self, options, solution)

    @property
    def has_reference(self) -> bool:
        return self.nested.has_reference

    def reference_for(self, fit: Fit) -> Fit:
        return self.nested.reference_for(fit)


@dataclass(frozen=True, eq=False)
class MQuantileFit(Fit):
    """A solved M-quantile model.

    Its coefficients are those of order one half, and its effects each area's changes to them.
    """

    effects_are_coefficients: ClassVar[bool] = True
    options_choose_bootstrap: ClassVar[bool] = True

    problem: MQuantileProblem
    options: Options

    @property
    def units(self) -> NestedProblem:
        """The sorted units."""
        return self.problem.nested

    @property
    def groups(self) -> Groups:
        """The observations by area."""
        return self.units.structure.groups

    @property
    def scale(self) -> float:
        """The MAD scale of the residuals at order one half."""
        return np.sqrt(self.solution.theta[0])

    @cached_property
    def resid(self) -> Array:
        """The residuals at order one half, by observation."""
        basis = self.units.basis
        return self.units.y - basis.from_params @ self.solution.params @ basis.rows

    @cached_property
    def errors(self) -> Array:
        """The residuals from each area's own surface, by observation."""
        basis = self.units.basis
        changes = basis.from_params @ self.solution.effects.reshape(-1, self.groups.size)
        return self.resid - (basis.rows * self.groups.expand(changes)).sum(axis=0)

    def split_effects(self) -> tuple[Array, Array]:
        """Return the changes by coefficient and area; there are no clusters."""
        return self.solution.effects.reshape(-1, self.groups.size), np.zeros(0)

    def true_y(self) -> Array:
        """Return the responses, none of which is taken for a fault of the record."""
        return self.units.y

    def _area_equations(self) -> Array:
        """Return each area's part of ``X' psi(r)``, one row for each coefficient."""
        basis = self.units.basis
        clipped = self.scale * self.options.influence().psi(self.resid / self.scale)
        return basis.from_params.T @ self.groups.sum(basis.rows * clipped)

    def coefficient_cov(self) -> Array:
        to_params = self.units.basis.to_params
        if self.solution.collapsed:
            return np.full(to_params.shape, np.nan)
        # Huber's sandwich, with the areas for clusters.
        n_inside = self.options.influence().slope(self.resid / self.scale).sum()
        bread = to_params @ to_params.T / n_inside
        influence = bread @ self._area_equations()
        n_areas = self.groups.size
        return influence @ influence.T * n_areas / (n_areas - 1)

    def equation_values(self) -> EquationValues:
        by_area = self._area_equations()
        # The scale is a median, and has no equation.
        value = np.append(by_area.sum(axis=1), 0.0)
        sd = np.append(np.sqrt((by_area**2).sum(axis=1)), 0.0)
        return EquationValues(value, sd)

    @property
    def area(self) -> Array:
        return self.units.data.area

    def fitted_values(self) -> Array:
        return self.units.by_row(self.units.y - self.errors)

    def residuals(self) -> Array:
        return self.units.by_row(self.errors)

    def marginal_residuals(self) -> Array:
        return self.units.by_row(self.resid)

    def residual_scores(self) -> Array:
        return self.residuals() / self.scale

    def weights(self) -> Array:
        return self.options.influence().weight(self.marginal_residuals() / self.scale)

    def domain_scores(self) -> Array:
        means = self.groups.mean(self.resid)
        return means / mad_scale(means)

    def deletion_shifts(self) -> Array:
        basis = self.units.basis
        weights = self.options.influence().weight(self.resid / self.scale)
        equations = NormalEquations(basis.rows * weights, basis.rows, self.resid)
        return deletion_shifts(equations, self.groups.codes) @ basis.to_params.T

    def refit(self, y: Array, start: Start, rng: np.random.Generator) -> MQuantileFit:
        return MQuantileProblem(replace(self.units, y=y)).solve(self.options)

    def generator(self, generate: str) -> Fit:
        check_scale(self.solution)
        # M-quantiles define no distribution, so the nested-error model stands in.
        options = Options("ml") if generate == "classical" else Options("huber", self.options.k)
        return self.units.solve(options).generator(generate)

    def estimates_under(self, generator: Fit) -> Array:
        total_variance = generator.variances.sum()
        return np.append(generator.solution.params, total_variance)
