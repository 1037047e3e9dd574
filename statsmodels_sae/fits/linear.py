"""The fit of any linear mixed model, ``y = X beta + Z u + e``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar, cast

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.parameters import Parameter
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.covariance.base import Covariance, Structure
from statsmodels_sae.fits.base import EquationValues, Fit, Problem, Start
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.deletion import deletion_shifts
from statsmodels_sae.solvers.linear import inference
from statsmodels_sae.solvers.linear.collapse import check_scale
from statsmodels_sae.solvers.linear.equations import Equations, Point
from statsmodels_sae.solvers.linear.fit import make_equations
from statsmodels_sae.solvers.options import Options

LinearFitT = TypeVar("LinearFitT", bound="LinearFit")


class System(NamedTuple):
    """A fit's equations, with the marginal residuals for their response, and their solution."""

    equations: Equations
    point: Point


@dataclass(frozen=True, eq=False)
class LinearProblem(Problem[Options]):
    """A linear mixed model, with its observations in the order that its structure needs.

    Attributes
    ----------
    structure : Structure
    basis : Basis
    y : ndarray
        The response, by observation.
    order : ndarray of int, optional
        The row that each observation is; None if the two orders are the same.
    """

    structure: Structure
    basis: Basis
    y: Array
    order: Array | None

    @property
    def variance_parameters(self) -> tuple[Parameter, ...]:
        return self.structure.parameters

    def by_row(self, values: Array) -> Array:
        """Return a copy of values by observation, in the data's order."""
        if self.order is None:
            return values.copy()
        out = np.empty_like(values)
        out[..., self.order] = values
        return out


def in_order(values: Array, order: Array | None) -> Array:
    """Put values of the rows in the order of the observations."""
    return values if order is None else values[order]


@dataclass(frozen=True, eq=False)
class LinearFit(Fit):
    """A solved linear mixed model. Its attributes are by observation, and its methods by row."""

    problem: LinearProblem
    options: Options

    @property
    def x(self) -> Array:
        """The basis of the covariates, one row for each vector."""
        return self.problem.basis.rows

    @property
    def y(self) -> Array:
        """The response on the model's scale."""
        return self.problem.y

    @cached_property
    def beta(self) -> Array:
        """The coefficients on the basis."""
        return self.problem.basis.from_params @ self.solution.params

    @cached_property
    def resid(self) -> Array:
        """The marginal residuals, ``y - X beta``."""
        return self.y - self.beta @ self.x

    @cached_property
    def cov(self) -> Covariance:
        """``V`` at the estimates."""
        return self.problem.structure.at(self.solution.theta)

    @cached_property
    def errors(self) -> Array:
        """The predicted errors, ``y - X beta - Z u``."""
        return self.resid - self.cov.spread(self.solution.effects)

    @cached_property
    def system(self) -> System:
        """The estimating equations about the estimated coefficients."""
        equations = make_equations(
            self.problem.structure, self.x, self.resid, self.options, self.solution.divergence
        )
        with single_thread():
            point = equations.evaluate(self.solution.theta, np.zeros(len(self.x)))
        return System(equations, point)

    @cached_property
    def beta_cov(self) -> Array:
        """The covariance matrix of `beta`; missing if there is no scale to measure it by."""
        if self.solution.collapsed:
            return np.full((len(self.x), len(self.x)), np.nan)
        return inference.coefficient_cov(*self.system)

    @property
    def gives_eblup(self) -> bool:
        """Whether nothing is clipped, neither in the equations nor in the effects."""
        return self.options.likelihood and self.options.effects_influence().linear

    @property
    def variances(self) -> Array:
        return self.problem.structure.report(self.solution.theta)[0]

    def coefficient_cov(self) -> Array:
        to_params = self.problem.basis.to_params
        return to_params @ self.beta_cov @ to_params.T

    def variance_cov(self) -> Array:
        if self.solution.collapsed:
            return super().variance_cov()
        free = ~self.solution.at_boundary
        theta_cov = inference.variance_cov(*self.system, free, self.options.likelihood)
        _, jacobian = self.problem.structure.report(self.solution.theta)
        return jacobian @ theta_cov @ jacobian.T

    def equation_values(self) -> EquationValues:
        equations, point = self.system
        consistency = equations.influence.moments.square

        # Warnholz (3.1), carried from the basis to the user's columns.
        from_params = self.problem.basis.from_params
        coefficient_value = point.beta_value @ from_params
        precision = from_params.T @ point.precision @ from_params
        coefficient_sd = np.sqrt(consistency * precision.diagonal())

        # Warnholz (3.2), which is 2 K times the solver's score.
        score_sd = equations.spread * np.sqrt(np.abs(equations.information(point).diagonal()))
        return EquationValues(
            value=np.append(coefficient_value, 2 * consistency * point.score),
            sd=np.append(coefficient_sd, 2 * consistency * score_sd),
        )

    def loglike(self) -> float | None:
        return self.gaussian_loglike() if self.options.likelihood else None

    def gaussian_loglike(self) -> float:
        """Return the normal log-likelihood of `y`; after REML, the restricted one."""
        point = self.system.point
        deviance = len(self.resid) * np.log(2 * np.pi)
        deviance += point.cov.logdet()
        deviance += self.resid @ point.cov.solve(self.resid)
        if self.options.traits.restricted:
            # log |X' V^-1 X| on the basis, and the Jacobian from there to the user's columns.
            lengths = np.abs(self.problem.basis.from_params.diagonal())
            deviance += np.linalg.slogdet(point.precision)[1]
            deviance += np.log(lengths**2 / (2 * np.pi)).sum()
        return -float(deviance) / 2

    def history(self) -> Array:
        history = self.solution.history.copy()
        thetas = history[:, len(self.x) : -1]
        thetas[:] = [self.problem.structure.report(theta)[0] for theta in thetas]
        return history

    def fitted_values(self) -> Array:
        return self.problem.by_row(self.y - self.errors)

    def residuals(self) -> Array:
        return self.problem.by_row(self.errors)

    def marginal_residuals(self) -> Array:
        return self.problem.by_row(self.resid)

    def residual_scores(self) -> Array:
        # Warnholz (4.3).
        return self.problem.by_row(self.errors / np.sqrt(self.cov.error_var))

    def weights(self) -> Array:
        equations, point = self.system
        return self.problem.by_row(equations.weights(point))

    def deletion_shifts(self) -> Array:
        equations, point = self.system
        _, area = np.unique(in_order(self.area, self.problem.order), return_inverse=True)
        shifts = deletion_shifts(equations.normal_equations(point), area)
        return shifts @ self.problem.basis.to_params.T

    def refit(self: LinearFitT, y: Array, start: Start, rng: np.random.Generator) -> LinearFitT:
        return cast(LinearFitT, replace(self.problem, y=y).solve(self.options, start))

    def resampling(self) -> LinearFit:
        """Return this fit as a generator that draws from its own residuals."""
        raise NotImplementedError

    def generator(self, generate: str) -> Fit:
        check_scale(self.solution)
        if generate == "classical" and not self.options.likelihood:
            return self.problem.solve(Options("ml"))
        return self.resampling() if generate == "residuals" else self


def realized_share(effects: Array, distance: Array) -> Array:
    """Return the share of each distance from the regression that its predicted effect keeps."""
    return np.divide(effects, distance, out=np.full(len(effects), np.nan), where=distance != 0)
