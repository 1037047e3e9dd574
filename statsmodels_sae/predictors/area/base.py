"""The targets of an area-level model, and what all their predictors share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.terms import Mapped, Term, selection
from statsmodels_sae.fits.area import AreaFit
from statsmodels_sae.predictors.area.balance import area_balance
from statsmodels_sae.predictors.balances import Balance
from statsmodels_sae.predictors.base import (
    Draw,
    Estimates,
    Predictor,
    Targets,
    TransformedEstimates,
)
from statsmodels_sae.predictors.indicators.records import Direct


@dataclass(frozen=True, eq=False)
class SiteTargets(Targets[AreaFit]):
    """The true values ``x' beta + (the effect of a site)``, on the model's scale.

    Attributes
    ----------
    x : ndarray
        Their covariates on the basis, one row for each basis vector.
    site : ndarray of int
        The site whose effect each one has.
    observation : ndarray of int
        Its direct estimate among the observations, or -1.
    exposure : ndarray or float
        What turns a rate into the count that is wanted in its place.
    """

    x: Array
    site: Array
    observation: Array
    exposure: Array | float = 1.0

    @classmethod
    def of(cls, fit: AreaFit, exog: Array, site: Array) -> SiteTargets:
        """Return the targets with the given design rows and sites."""
        problem = fit.problem
        return cls(problem.basis.project(exog), site, problem.layout.observation[site])

    @property
    def size(self) -> int:
        return len(self.site)

    def expected(self, fit: AreaFit) -> Array:
        """Return their values at a fit's coefficients and effects."""
        return fit.beta @ self.x + fit.site_effects[self.site]

    def direct(self, fit: AreaFit) -> list[Direct]:
        data = fit.problem.data
        layout = fit.problem.layout
        estimate, var = np.full((2, len(layout.observation)), np.nan)
        estimate[layout.site] = data.direct
        var[layout.site] = np.where(np.isnan(data.direct), np.nan, data.direct_var)
        size = np.zeros(len(layout.observation))
        size[layout.site] = np.where(np.isnan(data.direct), 0.0, data.sample_size)
        site = self.site
        estimate = self.exposure * estimate[site]
        se = self.exposure * np.sqrt(var[site])
        covariance = None if data.sampling_corr is None else self._direct_covariance(fit, se)
        return [Direct(estimate, se, self.observation >= 0, size[site], None, covariance)]

    def _direct_covariance(self, fit: AreaFit, se: Array) -> Term:
        """Give the model's sampling errors the direct estimates' standard errors."""
        own = self.observation.clip(0)
        scale = np.where(self.observation >= 0, se / np.sqrt(fit.cov.error_var[own]), 0.0)
        return Mapped(fit.cov.sampling_errors(), selection(own, len(fit.y), scale))

    def draw(self, generator: AreaFit, rng: np.random.Generator) -> Draw:
        cov = generator.cov
        realization = cov.realize(self.innovations(generator, rng))
        y = generator.responses(realization, rng)
        truth = self._truth(generator, realization.effects)
        if generator.pool is None:
            return Draw(y, truth)
        departures = generator.pool.departures(cov, y - generator.beta @ generator.x, rng)
        if generator.options.real_outliers:
            truth += departures[self.site]
        return Draw(y + departures[cov.structure.observed], truth)

    @staticmethod
    def innovations(generator: AreaFit, rng: np.random.Generator) -> Array:
        """Draw a standard normal variable for each effect and each sampling error."""
        structure = generator.problem.structure
        return rng.standard_normal(structure.n_effects + structure.nobs)

    def realize(self, generator: AreaFit, innovations: Array) -> Draw:
        """Turn a stack of innovations into draws with normal errors (Warnholz 3.5.1)."""
        effects, resid = generator.cov.realize(innovations)
        return Draw(generator.beta @ generator.x + resid, self._truth(generator, effects))

    def _truth(self, generator: AreaFit, effects: Array) -> Array:
        return generator.beta @ self.x + generator.cov.site_effects(effects)[..., self.site]


@dataclass(frozen=True, eq=False)
class SitePredictor(Predictor[AreaFit]):
    """A predictor of an area-level model. It works on the model's scale."""

    #: Whether it can predict for a stack of replicates at once.
    takes_stacks: ClassVar[bool] = False

    targets: SiteTargets

    def unknown_var(self, fit: AreaFit) -> Array:
        """Return the variance of each site's effect, given the data that this predictor uses."""
        return fit.unknown_var()

    def estimates(self, fit: AreaFit, seed: int) -> list[Estimates]:
        [on_model_scale] = super().estimates(fit, seed)
        scale = fit.problem.data.scale
        if scale is None:
            return [on_model_scale]
        # The mean of the inverse, over what the data leave unknown of the effect.
        centre = on_model_scale.values
        values, _ = scale.moments(centre, self.unknown_var(fit)[self.targets.site])
        exposure = self.targets.exposure
        low, high = scale.limits
        limits = (exposure * low, exposure * high)
        return [TransformedEstimates(exposure * values, limits, centre, scale, exposure)]

    def balances(self, fit: AreaFit, estimates: list[Estimates]) -> list[list[Balance]]:
        [direct] = self.targets.direct(fit)
        observation = self.targets.observation
        return [area_balance(fit, direct, observation, own.values) for own in estimates]
