"""The two halves of every model: a problem to solve, and the fit that solves it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.parameters import Parameter
from statsmodels_sae.solvers.linear.transform import Profile
from statsmodels_sae.solvers.options import BinaryOptions, Options
from statsmodels_sae.solvers.roots.broyden import Report
from statsmodels_sae.solvers.solution import Solution

OptionsT = TypeVar("OptionsT", Options, BinaryOptions)
FitT = TypeVar("FitT", bound="Fit")


class Start(NamedTuple):
    """Starting values as users see them. NaN leaves one to the default."""

    params: Array
    variances: Array


class EquationValues(NamedTuple):
    """Each parameter's equation at the solution, and its standard deviation under the model."""

    value: Array
    sd: Array


class Shrinkage(NamedTuple):
    """The weight of each domain's own data: in the best linear predictor, and in this fit."""

    gamma: Array
    realized: Array


class Problem(ABC, Generic[OptionsT]):
    """A model and its data as arrays, before anything is estimated."""

    @property
    @abstractmethod
    def variance_parameters(self) -> tuple[Parameter, ...]:
        """The parameters beside the coefficients."""

    @abstractmethod
    def solve(
        self, options: OptionsT, start: Start | None = None, report: Report | None = None
    ) -> Fit:
        """Estimate the parameters and predict the effects."""

    @abstractmethod
    def solved(self, options: OptionsT, solution: Solution) -> Fit:
        """Return the fit that has a known solution."""

    @property
    def has_reference(self) -> bool:
        """Whether `reference_for` has an answer."""
        return False

    def reference_for(self, fit: Fit) -> Fit:
        """Return the fit under whose posterior the errors of another, of these data, are judged."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Fit(ABC):
    """A solved model: all that predictors, error estimators and diagnostics may ask for.

    A *row* is a fitted row, in the data's order. A *domain* is what has a direct estimate: a
    row of an area-level model, and a sampled area of a unit-level one.
    """

    #: Whether every row is a domain of its own.
    rows_are_domains: ClassVar[bool] = False
    #: Whether the rows' errors are meant to be normal.
    normal_errors: ClassVar[bool] = True
    #: What a bootstrap draws from when it gives the default errors.
    safest_generator: ClassVar[str] = "residuals"
    #: Whether a bootstrap's options, given without a method, ask for the bootstrap. So they do for
    #: the fits that had no closed form in the first release.
    options_choose_bootstrap: ClassVar[bool] = False
    #: Whether its estimates are weighted sums of the responses, given its robustness weights.
    has_pseudolinear_form: ClassVar[bool] = False

    problem: Problem
    options: Options | BinaryOptions
    solution: Solution

    def __getstate__(self) -> dict[str, object]:
        # A worker gets the fields alone: what is cached beside them can be large.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    # The parameters.

    @property
    def variances(self) -> Array:
        """The variance parameters as users see them."""
        return self.solution.theta

    @property
    def estimates(self) -> Array:
        """The coefficients, followed by `variances`."""
        return np.append(self.solution.params, self.variances)

    @abstractmethod
    def coefficient_cov(self) -> Array:
        """Return the covariance matrix of the coefficients."""

    def variance_cov(self) -> Array:
        """Return the covariance matrix of `variances`; zero where there is no standard error."""
        count = len(self.solution.theta)
        return np.zeros((count, count))

    @abstractmethod
    def equation_values(self) -> EquationValues:
        """Return the estimating equations of `estimates`."""

    def loglike(self) -> float | None:
        """Return the log-likelihood, if the estimator has one."""
        return None

    def history(self) -> Array:
        """Return `estimates` and the largest standardised equation, a row an iteration."""
        return self.solution.history

    # The rows.

    @property
    @abstractmethod
    def area(self) -> Array:
        """Each row's area."""

    @abstractmethod
    def fitted_values(self) -> Array:
        """Return each row's expectation, given the predicted effects."""

    @abstractmethod
    def residuals(self) -> Array:
        """Return the response less `fitted_values`."""

    @abstractmethod
    def marginal_residuals(self) -> Array:
        """Return the response less its expectation with the effects at zero."""

    @abstractmethod
    def residual_scores(self) -> Array:
        """Return `residuals` over the standard deviations of the errors that they predict."""

    @abstractmethod
    def weights(self) -> Array:
        """Return each row's robustness weight."""

    # The domains.

    @property
    def domain_area(self) -> Array:
        """Each domain's area."""
        return np.arange(self.area.max() + 1)

    def domain_means(self, values: Array) -> Array:
        """Average values of the rows by domain."""
        return np.bincount(self.area, values) / np.bincount(self.area)

    @abstractmethod
    def domain_scores(self) -> Array:
        """Return how many standard deviations each domain lies from the regression."""

    def predicted_effect_var(self) -> Array | None:
        """Return the variance of each predicted effect, if the model gives one."""
        return None

    def shrinkage(self) -> Shrinkage | None:
        """Return how much each domain relies on its own data, if one number can say so."""
        return None

    def map_weights(self) -> sparse.csr_array | None:
        """Return the model's own map, if it has one."""
        return None

    def deletion_shifts(self) -> Array | None:
        """Return how far each sampled area moves the coefficients, if the model has areas."""
        return None

    # Fitting again.

    def reference(self) -> Fit:
        """Return the fit under whose posterior this one's errors are judged."""
        return self.problem.reference_for(self)

    def transform_profile(self, values: Array | None) -> Profile | None:
        """Return the likelihood of other transforms, if the model takes any."""
        return None

    @abstractmethod
    def refit(self: FitT, y: Array, start: Start, rng: np.random.Generator) -> FitT:
        """Fit another response, in the problem's order, with the same options."""

    def generator(self, generate: str) -> Fit:
        """Return the fit that a bootstrap draws from, given its keyword `generate`."""
        if generate != "fit":
            raise ValueError(f"generate={generate!r} is for the robust linear mixed models.")
        return self

    def estimates_under(self, generator: Fit) -> Array:
        """Return the true values of `estimates` for data that are drawn from `generator`."""
        return generator.estimates
