"""The fit of a median estimator of binary regression (Hobza 4.16 to 4.20)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.parameters import Parameter
from statsmodels_sae.fits.base import EquationValues, Fit, Start
from statsmodels_sae.fits.binary import BinaryFit, BinaryProblem
from statsmodels_sae.fits.logit import LogitProblem, likelihood_nodes
from statsmodels_sae.parallel.replicates import root_seed
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.binary.median import MedianObjective, fit_median, inverse_link
from statsmodels_sae.solvers.options import BinaryOptions
from statsmodels_sae.solvers.roots.broyden import Report
from statsmodels_sae.solvers.solution import Solution

#: A logit mixed model needs so many sampled areas.
_FEWEST_AREAS = 3


@dataclass(frozen=True, eq=False)
class MedianProblem(BinaryProblem):
    """A binary regression without effects, for the median estimators."""

    link_name: str
    link_shape: float | None
    basis: Basis

    @property
    def variance_parameters(self) -> tuple[Parameter, ...]:
        return ()

    def link(self, eta: Array) -> tuple[Array, Array]:
        """Return the probabilities, and their derivatives by the linear predictor."""
        return inverse_link(self.link_name, self.link_shape, eta)

    def probability(self, eta: Array) -> Array:
        return self.link(eta)[0]

    def solve(
        self, options: BinaryOptions, start: Start | None = None, report: Report | None = None
    ) -> MedianFit:
        params = None if start is None else start.params
        solution = fit_median(self.basis, self.data.y, self.link, options, params, report)
        return self.solved(options, solution)

    def solved(self, options: BinaryOptions, solution: Solution) -> MedianFit:
        return MedianFit(self, options, solution)

    @property
    def has_reference(self) -> bool:
        return self.data.n_areas >= _FEWEST_AREAS

    def reference_for(self, fit: Fit) -> Fit:
        # A regression without effects is judged under a model whose areas do differ.
        options = BinaryOptions("quadrature", likelihood_nodes(n_periods=1))
        return LogitProblem.of(self.data, period_labels=None).solve(options)


@dataclass(frozen=True, eq=False)
class MedianFit(BinaryFit):
    """A solved median regression."""

    problem: MedianProblem

    def _objective(self) -> MedianObjective:
        problem = self.problem
        return MedianObjective(problem.basis.rows, problem.data.y, problem.link, self.options)

    @property
    def _beta(self) -> Array:
        return self.problem.basis.from_params @ self.solution.params

    def coefficient_cov(self) -> Array:
        slope, meat = self._objective().moments(self._beta)
        bread = self.problem.basis.to_params @ np.linalg.pinv(slope)
        return bread @ meat @ bread.T

    def equation_values(self) -> EquationValues:
        objective = self._objective()
        from_params = self.problem.basis.from_params
        value = -objective.gradient(self._beta, objective.final_loss())
        _, value_cov = objective.moments(self._beta)
        sd = np.sqrt((from_params.T @ value_cov @ from_params).diagonal())
        return EquationValues(value @ from_params, sd)

    def weights(self) -> Array:
        # The modified estimator's equation over the likelihood's, scaled to one at p = 1/2.
        p = self.fitted_values()
        return p * (1 - p) / (2 * np.maximum(p, 1 - p) ** 3)

    def refit(self, y: Array, start: Start, rng: np.random.Generator) -> MedianFit:
        # A replicate smooths with noise of its own.
        options = replace(self.options, seed=root_seed(rng))
        problem = replace(self.problem, data=replace(self.problem.data, y=y))
        return problem.solve(options, start)
