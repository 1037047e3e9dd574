"""What the targets of the linear unit-level models share: areas, and draws of their effects."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.pools import UnitPool
from statsmodels_sae.fits.units import UnitFit
from statsmodels_sae.indicators import Indicator
from statsmodels_sae.predictors.base import Draw, Targets


class DrawnSample(NamedTuple):
    """A simulated sample, with the effects of its whole population.

    Attributes
    ----------
    y, true_y : ndarray
        The responses as recorded, and without any fault of the record.
    area_effects : ndarray
        By term and area of the population.
    cluster_effects : ndarray
        Of the sampled clusters.
    """

    y: Array
    true_y: Array
    area_effects: Array
    cluster_effects: Array


def _on_original_scale(fit: UnitFit, y: Array) -> Array:
    transform = fit.solution.transform
    return y if transform is None else transform.inverse(y)


@dataclass(frozen=True, eq=False)
class Placement:
    """Where a sample's areas are among a population's.

    Attributes
    ----------
    n_areas : int
        The population's.
    sampled : ndarray of int
        The position of each of the sample's areas. Those that the population lacks come after
        its own.
    """

    n_areas: int
    sampled: Array

    @property
    def n_places(self) -> int:
        """The number of areas that the population or the sample has."""
        return max(self.n_areas, int(self.sampled.max()) + 1)

    def place(self, values: Array, fill: float = 0.0) -> Array:
        """Move values of the sample's areas to the population's, with `fill` for the others."""
        placed = np.full((*values.shape[:-1], self.n_places), fill)
        placed[..., self.sampled] = values
        return placed[..., : self.n_areas]

    def at_sample(self, values: Array) -> Array:
        """Invert `place`, with zero for an area that the population lacks."""
        present = self.sampled < self.n_areas
        return np.where(present, values.take(self.sampled, axis=-1, mode="clip"), 0.0)

    def draw_sample(self, generator: UnitFit, rng: np.random.Generator) -> DrawnSample:
        """Draw the effects and the sample from a fitted model."""
        if generator.pool is not None:
            return self._resampled(generator, generator.pool, rng)
        structure = generator.problem.structure
        innovations = rng.standard_normal(structure.n_effects + structure.nobs)
        sampled_effects, resid = generator.cov.realize(innovations)
        by_area, by_cluster = structure.split(sampled_effects)
        y = _on_original_scale(generator, generator.beta @ generator.x + resid)

        # Effects for all areas, by term; the sampled areas then take those behind `y`.
        values, vectors = np.linalg.eigh(generator.effect_cov())
        root = vectors * np.sqrt(values.clip(0))
        effects = root @ rng.standard_normal((len(root), self.n_places))
        effects[:, self.sampled] = by_area
        return DrawnSample(y, y, effects[:, : self.n_areas], by_cluster)

    def _resampled(
        self, generator: UnitFit, pool: UnitPool, rng: np.random.Generator
    ) -> DrawnSample:
        """Draw the effects and the units' errors from the fit's own."""
        structure = generator.problem.structure
        effects = rng.choice(pool.effects, self.n_places, axis=1)
        effects[:, self.sampled[generator.problem.data.fixed]] = 0.0
        by_cluster = generator.draw_cluster_effects(len(pool.cluster_effects), rng)

        donor = pool.donors(structure.nobs, rng)
        scale = structure.weights**-0.5
        true_y = generator.beta @ generator.x + scale * pool.errors[donor]
        true_y += generator.cov.spread(np.append(effects[:, self.sampled], by_cluster))
        recorded_y = true_y + scale * pool.gross_errors[donor]
        return DrawnSample(
            _on_original_scale(generator, recorded_y),
            _on_original_scale(generator, true_y),
            effects[:, : self.n_areas],
            by_cluster,
        )


@dataclass(frozen=True, eq=False)
class PopulationTargets(Placement, Targets[UnitFit]):
    """An indicator of the parts of a finite population.

    Attributes
    ----------
    indicator : Indicator
    persons : ndarray, optional
        Of each observation, if the population has weights.
    """

    indicator: Indicator
    persons: Array | None

    @property
    def limits(self) -> tuple[float, float]:
        return self.indicator.limits

    def draw(self, generator: UnitFit, rng: np.random.Generator) -> Draw:
        sample = self.draw_sample(generator, rng)
        return Draw(sample.y, self.truth(generator, sample, rng))

    @abstractmethod
    def truth(self, generator: UnitFit, sample: DrawnSample, rng: np.random.Generator) -> Array:
        """Complete the population at random, given its sample and its effects."""
