"""Faster bootstrap replicates of area-level models: many at a time, or from a table of a map."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import cast

import numpy as np

from statsmodels_sae._util.threads import single_thread
from statsmodels_sae.covariance.area.diagonal import DiagonalStructure
from statsmodels_sae.covariance.area.layered import LayeredCovariance
from statsmodels_sae.covariance.area.tabulated import tabulated
from statsmodels_sae.fits.area import AreaFit
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.fits.counts import CountFit
from statsmodels_sae.mspe.resampling import Outcome, Replicate, Resampler
from statsmodels_sae.predictors.area.base import SitePredictor
from statsmodels_sae.predictors.area.reblup import SiteValues, WeightedPredictor
from statsmodels_sae.predictors.base import Draw, Predictor
from statsmodels_sae.solvers.effects.fellner import independent_effects
from statsmodels_sae.solvers.linear.batch import fit_batch

#: With fewer observations, the parameters vary too widely for a table, and exact fits are quick.
LEAST_ROWS = 1_000
#: A replicate's equations are solved to this share of their standard deviations.
_TOLERANCE = 1e-3


#: The direct estimates in one batch, which then fits the cache; and its fewest replicates.
_BATCH_ENTRIES = 40_000
_SMALLEST_BATCH = 4
#: The most entries of the table of products of two covariates.
_MOST_PRODUCTS = 10_000_000
#: The steps that the batch solver takes. A smaller `maxiter` must be able to bind.
_BATCH_STEPS = 20


def for_replicates(fit: AreaFit, generator: AreaFit) -> AreaFit:
    """Return a fit whose refits to the generator's samples are fast; `fit` if it is small."""
    structure = fit.problem.structure
    if structure.nobs < LEAST_ROWS or not structure.coupled.any():
        return fit
    with single_thread():
        cov = generator.cov
        # A derived class may have other formulas than those that the table stands for.
        table = tabulated(cov) if type(cov) is LayeredCovariance else None
    problem = fit.problem if table is None else replace(fit.problem, structure=table)
    options = replace(fit.options, tol=max(fit.options.tol, _TOLERANCE))
    return replace(fit, problem=problem, options=options)


@dataclass(frozen=True, eq=False)
class BatchedResampler(Resampler):
    """The replicates of `Resampler`, solved together; any that stays unsolved goes on alone."""

    fit: AreaFit
    generator: AreaFit
    predictor: WeightedPredictor

    @property
    def batch_size(self) -> int:
        return max(_BATCH_ENTRIES // len(self.fit.y), _SMALLEST_BATCH)

    def batch(self, rngs: list[np.random.Generator]) -> Iterable[Outcome]:
        generator = self.generator
        options = self.fit.options
        targets = self.predictor.targets
        structure = generator.problem.structure
        x = generator.x

        innovations = np.array([targets.innovations(generator, rng) for rng in rngs])
        y, truth, _ = targets.realize(generator, innovations)
        resid = y - generator.beta @ x
        k = options.k[0]
        [start] = generator.solution.theta
        change, area_var, solved = fit_batch(
            x, resid, structure.sampling_var, k, options.traits.restricted, start, options.tol
        )
        beta = generator.beta + change

        effects_k = k if options.effects_k is None else options.effects_k
        effects = np.zeros((len(rngs), structure.n_effects))
        effects[:, structure.observed] = independent_effects(
            resid - change @ x, area_var[:, None], structure.sampling_var, effects_k
        )
        predicted = self.predictor.combine(SiteValues(y, beta, effects, structure.sampling_var))
        errors = predicted - truth
        estimates = np.column_stack([beta @ generator.problem.basis.to_params.T, area_var])
        return [
            Replicate(errors[b], estimates[b])
            if solved[b]
            else self.refit(Draw(y[b], truth[b]), rng)
            for b, rng in enumerate(rngs)
        ]


def _can_batch(fit: AreaFit) -> bool:
    structure = fit.problem.structure
    options = fit.options
    traits = options.traits
    one_variance = len(structure.parameters) == 1 and len(fit.problem.data.fixed) == 0
    return (
        type(structure) is DiagonalStructure
        and one_variance
        and not (traits.adaptive or traits.adjusted or traits.by_moments)
        and options.norm is None
        and options.effects == "fellner"
        and options.maxiter >= _BATCH_STEPS
        and len(fit.x) ** 2 * structure.nobs < _MOST_PRODUCTS
    )


@singledispatch
def fastest_resampler(fit: Fit, generator: Fit, predictor: Predictor) -> Resampler:
    """Return the general resampler, unless a family of models has registered a faster one."""
    return Resampler(fit, generator, predictor)


def _area_resampler(fit: AreaFit, generator: AreaFit, predictor: SitePredictor) -> Resampler:
    if predictor.takes_stacks and generator.pool is None and _can_batch(fit):
        return BatchedResampler(fit, generator, cast(WeightedPredictor, predictor))
    return Resampler(for_replicates(fit, generator), generator, predictor)


fastest_resampler.register(AreaFit, _area_resampler)
# Those shortcuts hold the sampling variances fixed, and working ones change with the draw.
fastest_resampler.register(CountFit, Resampler)
