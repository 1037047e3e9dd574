"""The targets of an area-level model, and what all their predictors share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.area import AreaFit
from statsmodels_sae.predictors.base import (
    Direct,
    Draw,
    Estimates,
    Predictor,
    Targets,
    TransformedEstimates,
)


@dataclass(frozen=True, eq=False)
class CellTargets(Targets[AreaFit]):
    """The true values ``x' beta + (the effect of a cell)``, on the model's scale.

    Attributes
    ----------
    x : ndarray
        Their covariates on the basis, one row for each basis vector.
    cell : ndarray of int
        The cell whose effect each one has.
    observation : ndarray of int
        Its direct estimate among the observations, or -1.
    """

    x: Array
    cell: Array
    observation: Array

    @classmethod
    def of(cls, fit: AreaFit, exog: Array, cell: Array) -> CellTargets:
        """Return the targets with the given design rows and cells."""
        problem = fit.problem
        return cls(problem.basis.project(exog), cell, problem.layout.observation[cell])

    @property
    def size(self) -> int:
        return len(self.cell)

    def direct(self, fit: AreaFit) -> Direct:
        data = fit.problem.data
        layout = fit.problem.layout
        estimate, var = np.full((2, len(layout.observation)), np.nan)
        estimate[layout.cell] = data.direct
        var[layout.cell] = np.where(np.isnan(data.direct), np.nan, data.direct_var)
        size = np.zeros(len(layout.observation))
        size[layout.cell] = np.where(np.isnan(data.direct), 0.0, data.sample_size)
        cell = self.cell
        return Direct(estimate[cell], np.sqrt(var[cell]), self.observation >= 0, size[cell])

    def draw(self, generator: AreaFit, rng: np.random.Generator) -> Draw:
        y, truth = self.realize(generator, self.innovations(generator, rng))
        if generator.pool is None:
            return Draw(y, truth)
        cov = generator.cov
        departures = generator.pool.departures(cov, y - generator.beta @ generator.x, rng)
        if generator.options.real_outliers:
            truth += departures[self.cell]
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
        truth = generator.beta @ self.x + generator.cov.cell_effects(effects)[..., self.cell]
        return Draw(y, truth)


@dataclass(frozen=True, eq=False)
class CellPredictor(Predictor[AreaFit]):
    """A predictor of an area-level model. It works on the model's scale."""

    targets: CellTargets

    def unknown_var(self, fit: AreaFit) -> Array:
        """Return the variance of each cell's effect, given the data that this predictor uses."""
        return fit.unknown_var()

    def estimates(self, fit: AreaFit, seed: int) -> Estimates:
        on_model_scale = super().estimates(fit, seed)
        scale = fit.problem.data.scale
        if scale is None:
            return on_model_scale
        # The mean of the inverse, over what the data leave unknown of the effect.
        centre = on_model_scale.values
        values, _ = scale.moments(centre, self.unknown_var(fit)[self.targets.cell])
        return TransformedEstimates(values, scale.limits, centre, scale)
