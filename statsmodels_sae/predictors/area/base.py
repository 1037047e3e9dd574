"""The targets of an area-level model, and what all their predictors share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.area import AreaFit
from statsmodels_sae.predictors.balances import Balance, remedy_for
from statsmodels_sae.predictors.base import (
    Draw,
    Estimates,
    Predictor,
    Targets,
    TransformedEstimates,
)
from statsmodels_sae.predictors.indicators.records import Direct

#: On normal data, clipping moves a mean by less than this share of its standard error.
_AREA_CLIPPING = 0.35
#: Sampling variances follow the estimates if their ranks correlate by this many standard errors.
_FOLLOWS = 2.0
_RAW_VARIANCES = (
    "The sampling variances follow the estimates, so one side gets too much weight. Pass them "
    "through survey.smooth_variances."
)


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
    """

    x: Array
    site: Array
    observation: Array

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
        return [Direct(estimate[site], np.sqrt(var[site]), self.observation >= 0, size[site])]

    def draw(self, generator: AreaFit, rng: np.random.Generator) -> Draw:
        y, truth = self.realize(generator, self.innovations(generator, rng))
        if generator.pool is None:
            return Draw(y, truth)
        cov = generator.cov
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
        """Turn one vector of innovations, or a stack of them, into a draw (Warnholz 3.5.1)."""
        effects, resid = generator.cov.realize(innovations)
        y = generator.beta @ generator.x + resid
        truth = generator.beta @ self.x + generator.cov.site_effects(effects)[..., self.site]
        return Draw(y, truth)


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
        return [TransformedEstimates(values, scale.limits, centre, scale)]

    def balances(self, fit: AreaFit, estimates: list[Estimates]) -> list[list[Balance]]:
        return [_area_balance(fit, self.targets, own.values) for own in estimates]


def _ranks(values: Array) -> Array:
    """Return the ranks, with their mean for ties."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[which]


def _variances_follow(fit: AreaFit, gap: float) -> bool:
    """Whether the rows on the side that the estimates have moved away from get less weight."""
    variance_ranks = _ranks(fit.cov.error_var)
    if np.ptp(variance_ranks) == 0:
        return False
    correlation = np.corrcoef(variance_ranks, _ranks(fit.resid))[0, 1]
    return bool(-np.sign(gap) * correlation * np.sqrt(len(fit.resid)) > _FOLLOWS)


def _area_balance(fit: AreaFit, targets: SiteTargets, estimates: Array) -> list[Balance]:
    """Compare the plain means of the estimates and of the direct ones."""
    [direct] = targets.direct(fit)
    used = direct.in_sample & np.isfinite(direct.estimate + direct.se)
    if not used.any():
        return []
    count = used.sum()
    model = estimates[used].mean()
    sample = direct.estimate[used].mean()
    se = np.linalg.norm(direct.se[used]) / count

    # Under the best linear predictor the gap is a' P y, whose variance is a' P a.
    a = np.bincount(targets.observation[used], direct.se[used], len(fit.y)) / count
    a = a * np.sqrt(fit.cov.error_var)
    left = fit.cov.solve(fit.x)
    linear_var = a @ fit.cov.solve(a) - (left @ a) @ np.linalg.solve(left @ fit.x.T, left @ a)
    chance_sd = np.sqrt(max(linear_var, 0.0) + (_AREA_CLIPPING * se) ** 2)

    remedy = _RAW_VARIANCES if _variances_follow(fit, model - sample) else remedy_for(fit.options)
    return [Balance("the mean of the sampled areas", model, sample, se, chance_sd, remedy)]
