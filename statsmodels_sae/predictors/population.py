"""What the targets of the linear unit-level models share: areas, and draws of their effects."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.fits.mquantile import MQuantileFit
from statsmodels_sae.fits.pools import UnitPool
from statsmodels_sae.fits.units import UnitFit
from statsmodels_sae.indicators import Indicator
from statsmodels_sae.predictors.base import Direct, Draw, Targets


def _on_original_scale(fit: UnitFit, y: Array) -> Array:
    transform = fit.solution.transform
    return y if transform is None else transform.inverse(y)


@dataclass(frozen=True, eq=False)
class AreaTargets(Targets[UnitFit]):
    """An indicator of each area of a finite population.

    Attributes
    ----------
    indicator : Indicator
    n_areas : int
    sampled : ndarray of int
        Where each of the sample's areas is among the population's.
    population_size : ndarray, optional
    """

    indicator: Indicator
    n_areas: int
    sampled: Array
    population_size: Array | None

    @property
    def size(self) -> int:
        return self.n_areas

    @property
    def limits(self) -> tuple[float, float]:
        return self.indicator.limits

    @property
    def factor(self) -> Array:
        """What turns an area's mean into its target: one, or for a total its size."""
        if self.indicator.is_total and self.population_size is not None:
            return self.population_size
        return np.ones(1)

    def place(self, values: Array, fill: float = 0.0) -> Array:
        """Move values of the sample's areas to the population's, with `fill` for the others."""
        placed = np.full((*values.shape[:-1], self.n_areas), fill)
        placed[..., self.sampled] = values
        return placed

    def direct(self, fit: UnitFit | MQuantileFit) -> Direct:
        groups = fit.groups
        estimate, se = self.indicator.of_samples(fit.units.y, groups)
        sample_size = self.place(groups.counts)
        se = self.place(se, np.nan)
        if self.population_size is not None:
            se *= np.sqrt(np.maximum(1 - sample_size / self.population_size, 0.0))
        return Direct(self.factor * self.place(estimate, np.nan), self.factor * se, sample_size > 0)

    def draw(self, generator: UnitFit, rng: np.random.Generator) -> Draw:
        if generator.pool is not None:
            return self._resampled(generator, generator.pool, rng)
        structure = generator.problem.structure
        innovations = rng.standard_normal(structure.n_effects + structure.nobs)
        sampled_effects, resid = generator.cov.realize(innovations)
        y = _on_original_scale(generator, generator.beta @ generator.x + resid)

        # Effects for all areas, by term; the sampled areas then take those behind `y`.
        values, vectors = np.linalg.eigh(generator.effect_cov())
        root = vectors * np.sqrt(values.clip(0))
        effects = root @ rng.standard_normal((len(root), self.n_areas))
        effects[:, self.sampled] = sampled_effects.reshape(len(root), -1)
        return Draw(y, self.truth(generator, y, effects, rng))

    def _resampled(self, generator: UnitFit, pool: UnitPool, rng: np.random.Generator) -> Draw:
        """Draw the areas' effects and the units' errors from the fit's own."""
        structure = generator.problem.structure
        effects = rng.choice(pool.effects, self.n_areas, axis=1)
        effects[:, self.sampled[generator.problem.data.fixed]] = 0.0
        donor = rng.integers(len(pool.errors), size=structure.nobs)
        scale = structure.weights**-0.5
        true_y = generator.beta @ generator.x + scale * pool.errors[donor]
        true_y += generator.cov.spread(effects[:, self.sampled].ravel())
        recorded_y = true_y + scale * pool.gross_errors[donor]
        truth = self.truth(generator, _on_original_scale(generator, true_y), effects, rng)
        return Draw(_on_original_scale(generator, recorded_y), truth)

    @abstractmethod
    def truth(
        self, generator: UnitFit, y: Array, effects: Array, rng: np.random.Generator
    ) -> Array:
        """Complete the population at random, given its sample and its effects by term and area."""
