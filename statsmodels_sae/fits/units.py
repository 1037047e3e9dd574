"""The fits of the linear unit-level models: nested errors, and random slopes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, TypeVar, cast

import numpy as np

from statsmodels_sae._util.arrays import Array, equally_likely
from statsmodels_sae._util.transforms import ResponseTransform
from statsmodels_sae.adaptive.shared import trust_unless_lone
from statsmodels_sae.covariance.groups import Groups, sort_order
from statsmodels_sae.covariance.unit.base import (
    UNIT_VAR,
    InterceptCovariance,
    InterceptStructure,
    UnitStructure,
)
from statsmodels_sae.covariance.unit.nested import NestedStructure
from statsmodels_sae.covariance.unit.slopes import SlopesStructure
from statsmodels_sae.covariance.unit.twofold import TwoFoldStructure
from statsmodels_sae.fits.base import Shrinkage, Start
from statsmodels_sae.fits.linear import LinearFit, LinearProblem, in_order, realized_share
from statsmodels_sae.fits.pools import UnitPool, reflated
from statsmodels_sae.fits.samples import SampleSums, UnitData, known_shares
from statsmodels_sae.solvers.basis import Basis
from statsmodels_sae.solvers.linear.fit import fit_units
from statsmodels_sae.solvers.linear.inference import covariance_score_test
from statsmodels_sae.solvers.linear.transform import Profile, TransformLikelihood, profile_transform
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.roots.broyden import Report
from statsmodels_sae.solvers.solution import Solution

#: A replicate's equations are solved to this share of their standard deviations, so its
#: parameters to about that share of their standard errors.
_REPLICATE_TOLERANCE = 1e-3
#: The Box-Cox transform that changes a response by a constant only.
_UNTRANSFORMED = ResponseTransform(shift=0.0, power=1.0)

UnitFitT = TypeVar("UnitFitT", bound="UnitFit")
UnitProblemT = TypeVar("UnitProblemT", bound="UnitProblem")


@dataclass(frozen=True, eq=False)
class UnitProblem(LinearProblem):
    """A linear unit-level model, with its units sorted by area and `y` on the original scale."""

    structure: UnitStructure
    data: UnitData
    #: Each observation's share of `known_shares`; None without survey weights.
    known_share: Array | None
    #: The sums of the data's own response. A replicate shares all the others.
    data_sums: SampleSums
    #: For a replicate, the variances of the fit that it repeats.
    near: Array | None = None

    @classmethod
    def of(cls: type[UnitProblemT], data: UnitData) -> UnitProblemT:
        """Sort the units, and build their covariance structure."""
        order = sort_order(data.area if data.cluster is None else data.cluster)
        groups = Groups(in_order(data.area, order), data.n_areas)
        structure = cls.build_structure(data, groups, order)
        basis = Basis(data.exog, order)
        y = in_order(data.y, order)
        share = None
        if structure.survey_weights is not None:
            share = known_shares(structure.survey_weights, groups.codes)
        sums = _sample_sums(structure, basis, y, share)
        return cls(structure, basis, y, order, data, share, sums)

    @staticmethod
    def build_structure(data: UnitData, groups: Groups, order: Array | None) -> UnitStructure:
        """Return the structure of the units in the given order: by default, nested errors."""
        random = ~np.isin(np.arange(data.n_areas), data.fixed) if len(data.fixed) else None
        weights = _sorted(data.precision_weights, order)
        if data.cluster is None and data.survey_weights is None:
            return NestedStructure(groups, weights, random)
        cluster = _sorted(data.cluster, order)
        clusters = None if cluster is None else Groups(cluster, int(cluster[-1]) + 1)
        survey_weights = _sorted(data.survey_weights, order)
        return TwoFoldStructure(groups, weights, random, clusters, survey_weights)

    def sums(self, y: Array, persons: Array | None = None) -> SampleSums:
        """Return the sums by area of a response, given each observation's persons."""
        if persons is not None:
            return _sample_sums(self.structure, self.basis, y, self.known_share, persons)
        known_y = y if self.known_share is None else self.known_share * y
        return replace(self.data_sums, y=self.structure.groups.sum(known_y))

    def sample_mean(self, values: Array) -> Array:
        """Average values of the observations by area, with any survey weights."""
        groups = self.structure.groups
        weights = self.structure.survey_weights
        if weights is None:
            return groups.mean(values)
        return groups.sum(weights * values) / groups.sum(weights)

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
            self.near,
        )
        return self.solved(options, solution)

    def solved(self, options: Options, solution: Solution) -> UnitFit:
        return UnitFit(self, options, solution)


def _sorted(values: Array | None, order: Array | None) -> Array | None:
    return None if values is None else in_order(values, order)


def _sample_sums(
    structure: UnitStructure,
    basis: Basis,
    y: Array,
    share: Array | None,
    persons: Array | None = None,
) -> SampleSums:
    """Add up the observations, each counted by its known share and by its persons."""
    groups = structure.groups
    counted = share
    squared = share
    if persons is not None:
        counted = persons if share is None else share * persons
        squared = counted * persons

    def total(values: Array, by: Array | None = counted) -> Array:
        return groups.sum(values if by is None else values * by)

    count = groups.counts.astype(float)
    squares = count if squared is None else groups.sum(squared)
    by_cluster = None
    if (clusters := structure.clusters) is not None:
        by_cluster = clusters.counts.astype(float) if counted is None else clusters.sum(counted)
    return SampleSums(
        count=count,
        y=total(y),
        x=basis.from_params.T @ total(basis.rows),
        z=total(structure.loadings()),
        error_scale=total(1 / structure.weights, squared) if structure.weighted else squares,
        known=None if counted is None else groups.sum(counted),
        squares=None if squared is None else squares,
        by_cluster=by_cluster,
        cluster_area=None if clusters is None else groups.codes[clusters.starts],
    )


@dataclass(frozen=True, eq=False)
class UnitFit(LinearFit):
    """A solved linear unit-level model."""

    #: Whether each area's effects are changes to all the coefficients.
    effects_are_coefficients: ClassVar[bool] = False

    problem: UnitProblem
    #: What a generator draws effects and errors from, if not from the normal distribution.
    pool: UnitPool | None = None

    @cached_property
    def y(self) -> Array:
        """The response on the model's scale."""
        transform = self.solution.transform
        return self.problem.y if transform is None else transform.forward(self.problem.y)

    def on_original_scale(self, y: Array) -> Array:
        """Return responses that are given on the model's scale."""
        transform = self.solution.transform
        return y if transform is None else transform.inverse(y)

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

    @property
    def cluster_var(self) -> float:
        """The variance of a cluster's effect; zero in a model without clusters."""
        return 0.0

    @property
    def effective_nobs(self) -> float:
        """The number of units that the variances' equations count."""
        return len(self.y)

    def split_effects(self) -> tuple[Array, Array]:
        """Return the areas' predicted effects by term and area, and the clusters'."""
        return self.problem.structure.split(self.solution.effects)

    def effect_cov(self) -> Array:
        """Return the covariance matrix of one area's effects."""
        return self.problem.structure.effect_covariance(self.solution.theta).matrix

    def location(self) -> Solution:
        """Return the coefficients and the effects about which the units' errors are alike."""
        return self.solution

    def gross_errors(self) -> Array:
        """Return the part of each response that is taken for a fault of the record."""
        return np.zeros(1)

    def atypical_errors(self) -> Array:
        """Return the part of each response that no other unit is taken to have in truth."""
        return self.gross_errors()

    def true_y(self) -> Array:
        """Return the responses without their `gross_errors`, on the original scale."""
        gross = self.gross_errors()
        if not gross.any():
            return self.problem.y
        return np.where(gross == 0, self.problem.y, self.on_original_scale(self.y - gross))

    def true_errors(self, about: Solution) -> Array:
        """Return the units' true errors about a solution, at a precision weight of one.

        They are spread out about their mean to make up for what was fitted to them.
        """
        fitted = self.problem.basis.from_params @ about.params @ self.x
        fitted += self.cov.spread(about.effects)
        errors = (self.y - self.atypical_errors() - fitted) * np.sqrt(
            self.problem.structure.weights
        )
        # The trace of the map from the true errors to the predicted ones.
        df = self.unit_var * self.cov.traces()[UNIT_VAR] - len(self.x)
        centre = np.average(errors, weights=self.problem.structure.survey_weights)
        return centre + (errors - centre) * np.sqrt(self.effective_nobs / max(df, 1.0))

    def without_lone(self, errors: Array) -> Array:
        """Shrink an error that, on the response's own scale, outweighs all the smaller ones."""
        if self.options.likelihood:
            return errors
        constants = self.options.constants
        transform = self.solution.transform
        centre = np.median(self.y)
        distance = errors
        if transform is not None:
            distance = transform.inverse(centre + errors) - transform.inverse(centre)
        weights = self.problem.structure.survey_weights
        pulls = distance if weights is None else weights * distance
        trust = trust_unless_lone(pulls, constants.lone_error, constants.most_lone)
        kept = trust * distance
        if transform is not None:
            kept = transform.forward(transform.inverse(centre) + kept) - centre
        return np.where(trust < 1, kept, errors)

    def as_population(self, errors: Array) -> Array:
        """Return equally likely values that stand for the sample's errors in the population."""
        errors = self.without_lone(errors)
        weights = self.problem.structure.survey_weights
        return errors if weights is None else equally_likely(errors, weights)

    def resampling(self) -> UnitFit:
        structure = self.problem.structure
        random = ~np.isin(np.arange(structure.n_areas), self.problem.data.fixed)
        by_area, by_cluster = self.split_effects()
        effects = reflated(by_area[:, random], self.effect_cov())
        if len(by_cluster):
            # Unsampled clusters may be drawn as normal, so the areas carry the clusters' mean.
            effects += by_cluster.mean()
            centred = by_cluster - by_cluster.mean()
            [by_cluster] = reflated(centred[None], np.array([[self.cluster_var]]))

        errors = self.true_errors(self.solution)
        gross = np.broadcast_to(self.gross_errors() * np.sqrt(structure.weights), len(errors))
        weights = structure.survey_weights
        chances = None if weights is None else weights / weights.sum()
        pool = UnitPool(effects, by_cluster, errors, gross, chances, self.as_population(errors))
        return replace(self, pool=pool)

    def typical_sample(self) -> tuple[Array, UnitFit]:
        """Return the responses on the model's scale, and `resampling`, without any lone error.

        A robust fit takes no other unit to have such an error, so it shows no misfit either.
        """
        generator = self.resampling()
        pool = cast(UnitPool, generator.pool)
        kept = self.without_lone(pool.errors)
        lone = (pool.errors - kept) / np.sqrt(self.problem.structure.weights)
        typical = self.y - self.atypical_errors() - lone
        return typical, replace(generator, pool=replace(pool, errors=kept))

    def draw_cluster_effects(self, count: int, rng: np.random.Generator) -> Array:
        """Draw the effects of some clusters."""
        if self.pool is None or count == 0:
            return np.sqrt(self.cluster_var) * rng.standard_normal(count)
        return rng.choice(self.pool.cluster_effects, count)

    def loglike(self) -> float | None:
        if self.problem.structure.survey_weights is not None:
            return None  # weighted equations are those of no likelihood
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

    def refit(self: UnitFitT, y: Array, start: Start, rng: np.random.Generator) -> UnitFitT:
        problem = replace(self.problem, y=y, near=self.solution.theta)
        options = replace(self.options, tol=max(self.options.tol, _REPLICATE_TOLERANCE))
        return cast(UnitFitT, problem.solve(options, start))


@dataclass(frozen=True, eq=False)
class NestedProblem(UnitProblem):
    """The nested-error model: one random intercept for each area, and perhaps each cluster."""

    structure: InterceptStructure

    def solved(self, options: Options, solution: Solution) -> NestedFit:
        return NestedFit(self, options, solution)


@dataclass(frozen=True, eq=False)
class NestedFit(UnitFit):
    """A solved nested-error model."""

    has_pseudolinear_form: ClassVar[bool] = True

    problem: NestedProblem

    @cached_property
    def cov(self) -> InterceptCovariance:
        """``V`` at the estimates."""
        return self.problem.structure.at(self.solution.theta)

    @property
    def area_var(self) -> float:
        """The variance of an area's effect."""
        return self.solution.theta[0]

    @property
    def cluster_var(self) -> float:
        return self.cov.cluster_var

    @property
    def effective_nobs(self) -> float:
        return self.cov.effective_nobs

    def domain_scores(self) -> Array:
        mean_var = self.cov.area_var + self.unit_var / self.cov.mean_precision
        return self.cov.area_mean(self.resid) / np.sqrt(mean_var)

    def predicted_effect_var(self) -> Array:
        return self.cov.area_var * (1 - self.cov.one_minus_gamma)

    def shrinkage(self) -> Shrinkage:
        gamma = 1 - self.cov.one_minus_gamma
        distance = self.cov.area_mean(self.resid)
        realized = realized_share(self.solution.effects[: self.groups.size], distance)
        fixed = np.isin(self.domain_area, self.problem.data.fixed)
        return Shrinkage(np.where(fixed, 1.0, gamma), np.where(fixed, 1.0, realized))

    def transform_profile(self, values: Array | None) -> Profile | None:
        problem = self.problem
        fitted = self.solution.transform or _UNTRANSFORMED
        if (problem.y <= -fitted.shift).any():
            return None
        choice = problem.data.transform
        of_shift = choice is not None and choice.shift is None
        likelihood = TransformLikelihood(problem.structure, problem.basis, problem.y)
        return profile_transform(likelihood, fitted, of_shift, values)


@dataclass(frozen=True, eq=False)
class SlopesProblem(UnitProblem):
    """The model with several random coefficients for each area."""

    structure: SlopesStructure

    @staticmethod
    def build_structure(data: UnitData, groups: Groups, order: Array | None) -> SlopesStructure:
        slopes = data.slopes
        assert slopes is not None
        design = in_order(slopes.design, order).T
        weights = _sorted(data.precision_weights, order)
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
