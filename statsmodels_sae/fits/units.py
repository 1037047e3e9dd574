"""The fits of the linear unit-level models: nested errors, and random slopes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.groups import Groups, sort_order
from statsmodels_sae.covariance.nested import (
    UNIT_VAR,
    NestedCovariance,
    NestedStructure,
    UnitStructure,
)
from statsmodels_sae.covariance.slopes import SlopesStructure
from statsmodels_sae.fits.base import HeldOut, Shrinkage, Start
from statsmodels_sae.fits.linear import LinearFit, LinearProblem, in_order, realized_share
from statsmodels_sae.fits.pools import UnitPool, reflated
from statsmodels_sae.indicators import Indicator
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.broyden import Report
from statsmodels_sae.solvers.inference import covariance_score_test
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.solution import Solution
from statsmodels_sae.solvers.unit import fit_units
from statsmodels_sae.transforms import TransformChoice

UnitProblemT = TypeVar("UnitProblemT", bound="UnitProblem")


@dataclass(frozen=True)
class Slopes:
    """The covariates with random coefficients, a unit a row."""

    design: Array
    terms: list[str]
    correlated: bool


@dataclass(frozen=True)
class UnitData:
    """The units of a sample, in the data's order. Every area has at least one.

    Attributes
    ----------
    y : ndarray
        On the original scale.
    fixed : ndarray of int
        The areas whose effects are coefficients.
    """

    y: Array
    exog: Array
    area: Array
    n_areas: int
    fixed: Array
    precision_weights: Array | None = None
    transform: TransformChoice | None = None
    slopes: Slopes | None = None

    def without(self, left_out: Array) -> UnitData:
        """Return the units of the other areas, with those areas numbered anew."""
        units = ~left_out[self.area]
        new_code = np.cumsum(~left_out) - 1
        weights = self.precision_weights
        slopes = self.slopes
        return UnitData(
            y=self.y[units],
            exog=self.exog[units],
            area=new_code[self.area[units]],
            n_areas=int((~left_out).sum()),
            fixed=new_code[self.fixed],
            precision_weights=None if weights is None else weights[units],
            transform=self.transform,
            slopes=None if slopes is None else replace(slopes, design=slopes.design[units]),
        )


@dataclass(frozen=True)
class SampleSums:
    """The sample's sums by area, which are all that a plain prediction of means needs.

    Attributes
    ----------
    x, z : ndarray
        Of the covariates and of those with random coefficients, a column a row.
    error_scale : ndarray
        Of one over the precision weights.
    """

    count: Array
    y: Array
    x: Array
    z: Array
    error_scale: Array


@dataclass(frozen=True, eq=False)
class UnitProblem(LinearProblem):
    """A linear unit-level model, with its units sorted by area and `y` on the original scale."""

    structure: UnitStructure
    data: UnitData
    #: The sums of the data's own response. A replicate shares all the others.
    data_sums: SampleSums

    @classmethod
    def of(cls: type[UnitProblemT], data: UnitData) -> UnitProblemT:
        """Sort the units, and build their covariance structure."""
        order = sort_order(data.area)
        groups = Groups(in_order(data.area, order), data.n_areas)
        structure = cls.build_structure(data, groups, order)
        basis = Basis(data.exog, order)
        y = in_order(data.y, order)
        count = groups.counts.astype(float)
        sums = SampleSums(
            count=count,
            y=groups.sum(y),
            x=basis.from_params.T @ groups.sum(basis.rows),
            z=groups.sum(structure.loadings()),
            error_scale=groups.sum(1 / structure.weights) if structure.weighted else count,
        )
        return cls(structure, basis, y, order, data, sums)

    @staticmethod
    def build_structure(data: UnitData, groups: Groups, order: Array | None) -> UnitStructure:
        """Return the structure of the units in the given order: by default, nested errors."""
        random = ~np.isin(np.arange(data.n_areas), data.fixed) if len(data.fixed) else None
        return NestedStructure(groups, _sorted_weights(data, order), random)

    @property
    def sums(self) -> SampleSums:
        """The sums by area."""
        return replace(self.data_sums, y=self.structure.groups.sum(self.y))

    def solve(
        self, options: Options, start: Start | None = None, report: Report | None = None
    ) -> UnitFit:
        params, variances = start or (None, None)
        solution = fit_units(
            self.structure,
            self.basis,
            self.y,
            options,
            self.data.transform,
            (variances, params),
            report,
        )
        return self.solved(options, solution)

    def solved(self, options: Options, solution: Solution) -> UnitFit:
        return UnitFit(self, options, solution)

    def held_out(self, options: Options, left_out: Array) -> HeldOut:
        """Fit without some areas, and compare the regression with every area's sample mean."""
        data = self.data
        again = self.of(data.without(left_out)).solve(options).solution
        predicted = data.exog @ again.params
        if again.transform is not None:
            area_var, unit_var = again.theta
            weights = np.ones(1) if data.precision_weights is None else data.precision_weights
            sd = np.sqrt(area_var + unit_var / weights)
            predicted = Indicator("mean").expected(predicted, sd, again.transform)
        errors = np.bincount(data.area, predicted - data.y) / self.data_sums.count
        return HeldOut(errors, again.converged, again.failure)


def _sorted_weights(data: UnitData, order: Array | None) -> Array | None:
    return None if data.precision_weights is None else in_order(data.precision_weights, order)


@dataclass(frozen=True, eq=False)
class UnitFit(LinearFit):
    """A solved linear unit-level model."""

    problem: UnitProblem
    #: What a generator draws effects and errors from, if not from the normal distribution.
    pool: UnitPool | None = None

    @cached_property
    def y(self) -> Array:
        """The response on the model's scale."""
        transform = self.solution.transform
        return self.problem.y if transform is None else transform.forward(self.problem.y)

    @property
    def units(self) -> UnitProblem:
        """The sorted units."""
        return self.problem

    @property
    def groups(self) -> Groups:
        """The observations by area."""
        return self.problem.structure.groups

    @property
    def unit_var(self) -> float:
        """The error variance of a unit whose precision weight is one."""
        return self.solution.theta[-1]

    def effect_cov(self) -> Array:
        """Return the covariance matrix of one area's effects."""
        return self.problem.structure.effect_covariance(self.solution.theta).matrix

    def location(self) -> Solution:
        """Return the coefficients and the effects about which the units' errors are alike."""
        return self.solution

    def gross_errors(self) -> Array:
        """Return the part of each response that is taken for a fault of the record."""
        return np.zeros(1)

    def true_y(self) -> Array:
        """Return the responses without their `gross_errors`, on the original scale."""
        gross = self.gross_errors()
        if not gross.any():
            return self.problem.y
        transform = self.solution.transform
        corrected = self.y - gross if transform is None else transform.inverse(self.y - gross)
        return np.where(gross == 0, self.problem.y, corrected)

    def true_errors(self, about: Solution) -> Array:
        """Return the units' true errors about a solution, at a precision weight of one.

        They are spread out about their mean to make up for what was fitted to them.
        """
        fitted = self.problem.basis.from_params @ about.params @ self.x
        fitted += self.cov.spread(about.effects)
        errors = (self.y - self.gross_errors() - fitted) * np.sqrt(self.problem.structure.weights)
        # The trace of the map from the true errors to the predicted ones.
        df = self.unit_var * self.cov.traces()[UNIT_VAR] - len(self.x)
        return errors.mean() + (errors - errors.mean()) * np.sqrt(len(errors) / max(df, 1.0))

    def resampling(self) -> UnitFit:
        n_areas = self.groups.size
        random = ~np.isin(np.arange(n_areas), self.problem.data.fixed)
        effects = self.solution.effects.reshape(-1, n_areas)[:, random]
        errors = self.true_errors(self.solution)
        gross = self.gross_errors() * np.sqrt(self.problem.structure.weights)
        pool = UnitPool(
            reflated(effects, self.effect_cov()), errors, np.broadcast_to(gross, len(errors))
        )
        return replace(self, pool=pool)

    def loglike(self) -> float | None:
        loglike = super().loglike()
        if loglike is None or self.solution.transform is None:
            return loglike
        return loglike + self.solution.transform.log_jacobian(self.problem.y)

    @property
    def area(self) -> Array:
        return self.problem.data.area

    def domain_scores(self) -> Array:
        # 1' V^-1 r over its standard deviation, in each area.
        total = self.groups.sum(self.cov.solve(self.resid))
        variance = self.groups.sum(self.cov.solve(np.ones(len(self.resid))))
        return total / np.sqrt(variance)

    def held_out(self, left_out: Array) -> HeldOut:
        return self.problem.held_out(self.options, left_out)


@dataclass(frozen=True, eq=False)
class NestedProblem(UnitProblem):
    """The nested-error model: one random intercept an area."""

    structure: NestedStructure

    def solved(self, options: Options, solution: Solution) -> NestedFit:
        return NestedFit(self, options, solution)


@dataclass(frozen=True, eq=False)
class NestedFit(UnitFit):
    """A solved nested-error model."""

    problem: NestedProblem

    @cached_property
    def cov(self) -> NestedCovariance:
        """``V`` at the estimates."""
        return self.problem.structure.at(self.solution.theta)

    @property
    def area_var(self) -> float:
        """The variance of an area's effect."""
        return self.solution.theta[0]

    def predicted_effect_var(self) -> Array:
        return self.cov.area_var * (1 - self.cov.one_minus_gamma)

    def shrinkage(self) -> Shrinkage:
        gamma = 1 - self.cov.one_minus_gamma
        distance = self.problem.structure.weighted_mean(self.resid)
        realized = realized_share(self.solution.effects, distance)
        fixed = np.isin(self.domain_area, self.problem.data.fixed)
        return Shrinkage(np.where(fixed, 1.0, gamma), np.where(fixed, 1.0, realized))


@dataclass(frozen=True, eq=False)
class SlopesProblem(UnitProblem):
    """The model with several random coefficients an area."""

    structure: SlopesStructure

    @staticmethod
    def build_structure(data: UnitData, groups: Groups, order: Array | None) -> SlopesStructure:
        slopes = data.slopes
        assert slopes is not None
        design = in_order(slopes.design, order).T
        weights = _sorted_weights(data, order)
        return SlopesStructure(groups, design, slopes.terms, slopes.correlated, weights)

    def solved(self, options: Options, solution: Solution) -> SlopesFit:
        return SlopesFit(self, options, solution)


@dataclass(frozen=True, eq=False)
class SlopesFit(UnitFit):
    """A solved random-slopes model."""

    problem: SlopesProblem

    def correlation_statistic(self) -> tuple[float, int]:
        """Return the chi-square statistic against uncorrelated coefficients, and its df."""
        data = self.problem.data
        n_pairs = len(self.problem.structure.pairs)
        if data.slopes is None or n_pairs == 0:
            raise ValueError("The test needs a fit with correlated=True and two random terms.")
        independent = replace(data, slopes=replace(data.slopes, correlated=False))
        null = SlopesProblem.of(independent).solve(self.options).solution
        if not null.converged:
            raise RuntimeError(
                "The fit without correlations did not converge, so there is no test."
            )
        # The null fit as a point of this model, whose covariances follow its variances.
        theta = np.insert(null.theta, len(data.slopes.terms), np.zeros(n_pairs))
        at_null = replace(self, solution=replace(null, theta=theta))
        if self.options.likelihood:
            return max(2 * (self.gaussian_loglike() - at_null.gaussian_loglike()), 0.0), n_pairs
        return covariance_score_test(*at_null.system), n_pairs
