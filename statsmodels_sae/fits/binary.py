"""What the fits of a binary or binomial response share."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import TINY, Array
from statsmodels_sae._util.coded import CodedMatrix
from statsmodels_sae.fits.base import Fit, Problem, Start
from statsmodels_sae.solvers.options import BinaryOptions
from statsmodels_sae.solvers.roots.broyden import Report


@dataclass(frozen=True)
class BinaryData:
    """The rows of a binary or binomial sample, in the data's order.

    Attributes
    ----------
    y : ndarray
        The successes.
    trials : ndarray
        A single one where every row is one trial.
    period : ndarray of int
        All zero in a model without time.
    survey_weights : ndarray, optional
        Of each of a row's trials; None if they are all equal.
    """

    y: Array
    trials: Array
    exog: Array
    area: Array
    n_areas: int
    period: Array
    n_periods: int
    survey_weights: Array | None = None

    @property
    def row_weights(self) -> Array:
        """The survey weights, or a single one."""
        return np.ones(1) if self.survey_weights is None else self.survey_weights

    def trials_of(self, rows: Array) -> Array:
        """Return the trials of some rows."""
        return self.trials if len(self.trials) == 1 else self.trials[rows]


@dataclass(frozen=True)
class Grid:
    """A population's areas by the model's periods; its targets are numbered period within area.

    Attributes
    ----------
    sample_target : ndarray of int
        The target of each row of the sample; empty if the sample has no areas.
    """

    n_areas: int
    n_periods: int
    sample_target: Array

    @property
    def size(self) -> int:
        """The number of targets."""
        return self.n_areas * self.n_periods


class EffectNodes(NamedTuple):
    """A discrete distribution of each target's total effect, one row for each node."""

    values: Array
    probabilities: Array

    @classmethod
    def zero(cls, grid: Grid) -> EffectNodes:
        """Return the distribution of effects that are surely zero."""
        return cls(np.zeros((1, grid.size)), np.ones((1, grid.size)))


@dataclass(frozen=True, eq=False)
class BinaryProblem(Problem[BinaryOptions]):
    """A model for a binary response."""

    data: BinaryData

    @abstractmethod
    def probability(self, eta: Array) -> Array:
        """Return the inverse link."""

    @abstractmethod
    def solve(
        self, options: BinaryOptions, start: Start | None = None, report: Report | None = None
    ) -> BinaryFit:
        """Estimate the parameters and predict the effects."""


@dataclass(frozen=True, eq=False)
class BinaryFit(Fit):
    """A solved model for a binary response. The defaults are those of a model without effects."""

    normal_errors: ClassVar[bool] = False
    safest_generator: ClassVar[str] = "fit"
    options_choose_bootstrap: ClassVar[bool] = True

    problem: BinaryProblem
    options: BinaryOptions

    @property
    def area_var(self) -> float:
        """The variance of an area's effect."""
        return 0.0

    def row_effects(self) -> Array | float:
        """Return the total predicted effect of each row."""
        return 0.0

    def posterior_effects(self, grid: Grid) -> EffectNodes:
        """Return the distribution of the targets' effects given the sample."""
        return EffectNodes.zero(grid)

    def modal_effects(self, grid: Grid) -> EffectNodes:
        """Return the mode of `posterior_effects`, as a single node."""
        return EffectNodes.zero(grid)

    def prior_effects(self, grid: Grid) -> EffectNodes:
        """Return the distribution of the targets' effects before any sample."""
        return EffectNodes.zero(grid)

    def draw_effects(self, grid: Grid, rng: np.random.Generator) -> Array:
        """Draw each target's total effect."""
        return np.zeros(grid.size)

    def chance(self, exog: Array | CodedMatrix, effects: Array | float) -> Array:
        """Return the probability of a success, for given covariates and effects."""
        return self.problem.probability(exog @ self.solution.params + effects)

    def _expected(self, effects: Array | float) -> Array:
        data = self.problem.data
        return data.trials * self.chance(data.exog, effects)

    def _binomial_var(self, mean: Array) -> Array:
        return mean * (1 - mean / self.problem.data.trials)

    @property
    def area(self) -> Array:
        return self.problem.data.area

    def fitted_values(self) -> Array:
        return self._expected(self.row_effects())

    def expected_successes(self) -> Array:
        """Return each row's expectation over what the sample leaves unknown of its effect."""
        return self.fitted_values()

    def residuals(self) -> Array:
        return self.problem.data.y - self.fitted_values()

    def marginal_residuals(self) -> Array:
        return self.problem.data.y - self._expected(0.0)

    def residual_scores(self) -> Array:
        variance = self._binomial_var(self.fitted_values())
        return self.residuals() / np.sqrt(np.maximum(variance, TINY))

    def domain_scores(self) -> Array:
        # An area's total residual has the binomial variance, plus that of its linearised effect.
        w = self.problem.data.row_weights
        binomial = self._binomial_var(self._expected(0.0))
        slope = np.bincount(self.area, w * binomial)
        variance = np.bincount(self.area, w**2 * binomial) + slope**2 * self.area_var
        return np.bincount(self.area, w * self.marginal_residuals()) / np.sqrt(variance)
