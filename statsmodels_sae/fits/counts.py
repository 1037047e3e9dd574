"""An area-level model with a family. Its fit is that of a linear model of working responses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, cast

import numpy as np

from statsmodels_sae._util.arrays import Array, principal_steps, scaled_inverse
from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.adaptive.areas import SitePosterior
from statsmodels_sae.counts.equations import RowHuber, count_equations
from statsmodels_sae.counts.fitting import Borrowed, CountSolution, borrowed, fit_counts
from statsmodels_sae.counts.posterior import count_posterior
from statsmodels_sae.covariance.area.base import AreaStructure
from statsmodels_sae.covariance.base import Realization
from statsmodels_sae.families.counts import Counts, Normal, Update, Working
from statsmodels_sae.fits.area import AreaData, AreaFit, AreaProblem, RowKeys, StructureBuilder
from statsmodels_sae.fits.base import Fit, Start
from statsmodels_sae.fits.linear import System, in_order
from statsmodels_sae.solvers.options import Options
from statsmodels_sae.solvers.roots.broyden import Report
from statsmodels_sae.solvers.solution import Solution

#: The step of a forward difference in the variance parameters, in their standard errors.
_DIFFERENCE_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class CountProblem(AreaProblem):
    """An area-level model whose responses and sampling variances are the working ones.

    Attributes
    ----------
    counts : Counts
        By observation.
    """

    counts: Counts

    @classmethod
    def of_counts(
        cls, data: AreaData, counts: Counts, build_structure: StructureBuilder
    ) -> CountProblem:
        """Arrange the data, given the counts of the fitted rows. Until a fit, any `y` will do."""
        linear = AreaProblem.of(data, build_structure)
        rows = in_order(np.arange(len(linear.y)), linear.order)
        return cls(**vars(linear), counts=counts.part(rows))

    @property
    def has_reference(self) -> bool:
        return True

    def reference_for(self, fit: Fit) -> Fit:
        return fit

    def _structure_with(self, working_var: Array) -> AreaStructure:
        sites = self.structure.sites
        by_site = sites.sampling_var.copy()
        by_site[self.structure.observed] = working_var
        return self.build_structure(replace(sites, sampling_var=by_site))

    def _with_working(self, working: Working) -> CountProblem:
        def in_all_rows(values: Array) -> Array:
            placed = np.full(len(self.data.y), np.nan)
            placed[self.data.sampled] = self.by_row(values)
            return placed

        data = replace(
            self.data,
            y=in_all_rows(working.y),
            sampling_var=in_all_rows(working.var),
            # This is the variance of a rate at its expected value, which is never zero.
            direct_var=in_all_rows(1 / (self.counts.size**2 * working.var)),
        )
        structure = self._structure_with(working.var)
        layout = replace(self.layout, sites=structure.sites)
        return replace(self, y=working.y, data=data, structure=structure, layout=layout)

    def solve(
        self, options: Options, start: Start | None = None, report: Report | None = None
    ) -> CountFit:
        params, variances = start or (None, None)
        solution = fit_counts(
            self._structure_with, self.basis, self.counts, options, variances, params, report
        )
        return self.solved(options, solution)

    def solved(self, options: Options, solution: Solution) -> CountFit:
        solution = cast(CountSolution, solution)
        problem = self._with_working(Working(solution.working_y, solution.working_var))
        return CountFit(problem, options, solution)


@dataclass(frozen=True, eq=False)
class CountFit(AreaFit):
    """A solved model with a family. Its fitted values and residuals are in the response's form."""

    normal_errors: ClassVar[bool] = False
    safest_generator: ClassVar[str] = "fit"
    has_pseudolinear_form: ClassVar[bool] = False

    problem: CountProblem

    # The effects.

    @cached_property
    def _regression(self) -> Array:
        return self.beta @ self.x

    @cached_property
    def _borrowed(self) -> Borrowed:
        with single_thread():
            return borrowed(self.cov, self.resid, self.options)

    @cached_property
    def _prior(self) -> Normal:
        return self._borrowed.prior(self._regression, self.problem.structure.observed)

    @cached_property
    def _update(self) -> Update:
        return self.problem.counts.update(self._prior)

    @cached_property
    def posterior(self) -> SitePosterior:
        """The posterior of each site's effect, over the variances and tails that the data allow."""
        counts = self.problem.counts
        with single_thread():
            return count_posterior(
                counts, self.cov, self.x, self._regression, self._borrowed, self.options
            )

    @cached_property
    def site_effects(self) -> Array:
        if self.options.traits.adaptive:
            return self.posterior.mean
        effects = self._borrowed.mean.copy()
        is_random = self._prior.var > 0
        own = np.where(is_random, self._update.mean - self._regression, 0.0)
        effects[self.problem.structure.observed] = own
        return effects

    def unknown_var(self) -> Array:
        return self.posterior.var if self.options.traits.adaptive else self.cov.prediction_var()

    def extended(self, new: RowKeys) -> CountFit:
        return CountFit(self.problem.extended(new), self.options, self.solution)

    # The parameters.

    @property
    def gives_eblup(self) -> bool:
        return False

    @cached_property
    def system(self) -> System:
        equations = count_equations(self.problem.structure, self.x, self.resid, self.options)
        with single_thread():
            return System(equations, equations.evaluate(self.solution.theta, np.zeros(len(self.x))))

    def coefficient_cov(self) -> Array:
        """Add what the variances' errors pass on: a larger variance needs a lower intercept.

        A change ``dV`` acts on the coefficients as if the working responses fell by ``dV a``, with
        ``a = V^-1 (y - X beta)``. To first order they also do fall, by ``skew / 2`` times any rise
        in their posterior variance.
        """
        cov = self.cov
        structure = cov.structure
        free = ~self.solution.at_boundary
        skew = self.problem.counts.family.skew(self._rates)
        moved = []
        with single_thread():
            dv_a = cov.derivatives(cov.solve(self._borrowed.cleaned))
            left = cov.solve(self.x)
            to_params = self.problem.basis.to_params @ np.linalg.solve(left @ self.x.T, left)
            for step in principal_steps(scaled_inverse(cov.for_small_terms().information, free)):
                beside = structure.at(cov.theta + _DIFFERENCE_STEP * step).prediction_var()
                rise = (beside - cov.prediction_var())[structure.observed] / _DIFFERENCE_STEP
                moved.append(to_params @ (step @ dv_a + skew * rise / 2))
        return super().coefficient_cov() + sum(np.outer(own, own) for own in moved)

    def loglike(self) -> float | None:
        """Return the working responses' likelihood, with each one's term exchanged."""
        if not self.options.likelihood or self.problem.data.sampling_corr is not None:
            return None
        counts = self.problem.counts
        constant = counts.family.log_constant(counts.events, counts.size)
        prior = self._prior
        of_working = Normal(prior.mean, prior.var + self.cov.error_var).log_density(self.y)
        exchange = self._update.log_evidence + constant - of_working
        return self.gaussian_loglike() + float(exchange.sum())

    # The rows.

    @cached_property
    def _rates(self) -> Array:
        observed = self.problem.structure.observed
        centre = self._regression + self.site_effects[observed]
        rates, _ = self.problem.counts.family.scale.moments(centre, self.unknown_var()[observed])
        return rates

    def _as_response(self, rates: Array) -> Array:
        counts = self.problem.counts
        return self.problem.by_row(counts.family.response(rates, counts.size))

    def fitted_values(self) -> Array:
        return self._as_response(self._rates)

    def residuals(self) -> Array:
        return self._as_response(self.problem.counts.rates - self._rates)

    def marginal_residuals(self) -> Array:
        counts = self.problem.counts
        return self._as_response(counts.rates - counts.family.scale.inverse(self._regression))

    def residual_scores(self) -> Array:
        counts = self.problem.counts
        sd = np.sqrt(counts.family.variance(self._rates) / counts.size)
        return self.problem.by_row((counts.rates - self._rates) / sd)

    def weights(self) -> Array:
        equations, point = self.system
        if isinstance(equations.influence, RowHuber):
            return self.problem.by_row(
                equations.influence.share_kept(equations.standardized(point))
            )
        return super().weights()

    # Fitting again.

    def responses(self, drawn: Realization, rng: np.random.Generator) -> Array:
        """Return events in the ranks of the normal errors, which pass on any correlations."""
        counts = self.problem.counts
        effects = self.cov.spread(drawn.effects)
        rates = counts.family.scale.inverse(self._regression + effects)
        scores = (drawn.resid - effects) / np.sqrt(self.cov.error_var)
        return counts.family.draw(rates, counts.size, scores, rng)

    def refit(self, y: Array, start: Start, rng: np.random.Generator) -> CountFit:
        counts = replace(self.problem.counts, events=y)
        return replace(self.problem, counts=counts).solve(self.options, start)

    def resampling(self) -> AreaFit:
        raise ValueError(
            "generate='residuals' is for normal sampling errors. With a family, the counts are "
            "drawn from it: pass 'fit' or 'classical'."
        )
