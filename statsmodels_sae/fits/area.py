"""The fit of an area-level model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import AreaCovariance, AreaStructure
from statsmodels_sae.fits.base import HeldOut, Shrinkage, Start
from statsmodels_sae.fits.layout import AreaData, Layout, RowKeys, StructureBuilder, lay_out
from statsmodels_sae.fits.linear import LinearFit, LinearProblem, in_order, realized_share
from statsmodels_sae.fits.pools import DeviationPool
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.broyden import Report
from statsmodels_sae.solvers.fellner import one_step_effects
from statsmodels_sae.solvers.linear import fit_linear, predict_effects
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.solution import Solution


@dataclass(frozen=True, eq=False)
class AreaProblem(LinearProblem):
    """An area-level model. Its observations are the cells that have a direct estimate."""

    structure: AreaStructure
    data: AreaData
    layout: Layout
    build_structure: StructureBuilder

    @classmethod
    def of(cls, data: AreaData, build_structure: StructureBuilder) -> AreaProblem:
        """Arrange the data for the structure that `build_structure` makes."""
        layout = lay_out(data)
        sampled = data.sampled
        return cls(
            structure=build_structure(layout.cells),
            basis=Basis(data.exog[sampled], layout.order),
            y=in_order(data.y[sampled], layout.order),
            order=layout.order,
            data=data,
            layout=layout,
            build_structure=build_structure,
        )

    def solve(
        self, options: Options, start: Start | None = None, report: Report | None = None
    ) -> AreaFit:
        params, variances = start or (None, None)
        solution = fit_linear(
            self.structure, self.basis, self.y, options, variances, params, report
        )
        return self.solved(options, solution)

    def solved(self, options: Options, solution: Solution) -> AreaFit:
        return AreaFit(self, options, solution)


@dataclass(frozen=True, eq=False)
class AreaFit(LinearFit):
    """A solved area-level model."""

    rows_are_domains: ClassVar[bool] = True

    problem: AreaProblem
    #: What a generator draws its deviations from, if not from the normal distribution.
    pool: DeviationPool | None = None

    @cached_property
    def cov(self) -> AreaCovariance:
        """``V`` at the estimates."""
        return self.problem.structure.at(self.solution.theta)

    @cached_property
    def cell_effects(self) -> Array:
        """The total predicted effect of every cell."""
        return self.cov.cell_effects(self.solution.effects)

    def unknown_var(self) -> Array:
        """Return the variance of each cell's effect given the data."""
        return self.cov.prediction_var()

    def resampling(self) -> AreaFit:
        return replace(self, pool=DeviationPool.of(self.cov, self.resid, len(self.x)))

    @property
    def _sampled_cells(self) -> Array:
        """The cell of each fitted row."""
        return self.problem.layout.cell[self.problem.data.sampled]

    def extended(self, new: RowKeys) -> AreaFit:
        """Return this fit on further cells, whose effects borrow from the observed ones."""
        layout = lay_out(self.problem.data, new)
        structure = self.problem.build_structure(layout.cells)
        cov = structure.at(self.solution.theta)
        if self.solution.closed_form:
            effects = one_step_effects(cov, self.resid, self.options.effects_influence())
        else:
            effects, _ = predict_effects(cov, self.resid, self.options)
        problem = replace(self.problem, structure=structure, layout=layout)
        fit = AreaFit(problem, self.options, replace(self.solution, effects=effects))
        vars(fit)["cov"] = cov  # fills the cache: with a map it is costly
        return fit

    @property
    def area(self) -> Array:
        return self.problem.data.keys.area[self.problem.data.sampled]

    @property
    def domain_area(self) -> Array:
        return self.area

    def domain_means(self, values: Array) -> Array:
        return values

    def domain_scores(self) -> Array:
        return self.problem.by_row(self.resid / np.sqrt(self.cov.diagonal))

    def predicted_effect_var(self) -> Array:
        explained = self.cov.marginal_var() - self.cov.prediction_var()
        layout = self.problem.layout
        return np.where(layout.observation >= 0, explained, 0.0)[layout.cell]

    def shrinkage(self) -> Shrinkage:
        cell = self._sampled_cells
        gamma = self.cov.prediction_var()[cell] / self.problem.by_row(self.cov.error_var)
        realized = realized_share(self.cell_effects[cell], self.marginal_residuals())
        fixed = np.isin(self.area, self.problem.data.fixed)
        return Shrinkage(np.where(fixed, 1.0, gamma), np.where(fixed, 1.0, realized))

    def map_weights(self) -> sparse.csr_array | None:
        area_map = self.problem.data.area_map
        return None if area_map is None else area_map.weights

    def held_out(self, left_out: Array) -> HeldOut:
        data = self.problem.data
        rest = replace(data, y=np.where(left_out[data.keys.area], np.nan, data.y))
        again = self.problem.of(rest, self.problem.build_structure).solve(self.options)
        cell = self._sampled_cells
        predicted = data.exog[data.sampled] @ again.solution.params + again.cell_effects[cell]
        if data.scale is not None:
            predicted, _ = data.scale.moments(predicted, again.unknown_var()[cell])
        errors = predicted - data.direct[data.sampled]
        return HeldOut(errors, again.solution.converged, again.solution.failure)
