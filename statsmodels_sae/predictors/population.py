"""What the targets of the linear unit-level models share: areas, and draws of their effects."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.mquantile import MQuantileFit
from statsmodels_sae.fits.pools import UnitPool
from statsmodels_sae.fits.units import UnitFit
from statsmodels_sae.predictors.base import Draw, Targets
from statsmodels_sae.predictors.indicators.definitions import Indicator
from statsmodels_sae.predictors.indicators.records import Direct, DirectRecords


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
    rank : ndarray of int, optional
        Each area's turn in random draws, if that is not its position.
    """

    n_areas: int
    sampled: Array
    rank: Array | None = field(default=None, kw_only=True)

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

    def in_turn(self, draws: Array) -> Array:
        """Deal random numbers out to the areas, along the last axis."""
        if self.rank is not None:
            draws[..., : self.n_areas] = draws[..., self.rank]
        return draws

    def draw_sample(self, generator: UnitFit, rng: np.random.Generator) -> DrawnSample:
        """Draw the effects and the sample from a fitted model."""
        drawn = self.draw_on_model_scale(generator, rng)
        y = generator.on_original_scale(drawn.y)
        true_y = y if drawn.true_y is drawn.y else generator.on_original_scale(drawn.true_y)
        return drawn._replace(y=y, true_y=true_y)

    def draw_on_model_scale(self, generator: UnitFit, rng: np.random.Generator) -> DrawnSample:
        """Return `draw_sample` before any back-transformation."""
        if generator.pool is not None:
            return self._resampled(generator, generator.pool, rng)
        structure = generator.problem.structure
        innovations = rng.standard_normal(structure.n_effects + structure.nobs)
        sampled_effects, resid = generator.cov.realize(innovations)
        by_area, by_cluster = structure.split(sampled_effects)
        y = generator.beta @ generator.x + resid

        # Effects for all areas, by term; the sampled areas then take those behind `y`.
        values, vectors = np.linalg.eigh(generator.effect_cov())
        root = vectors * np.sqrt(values.clip(0))
        effects = root @ self.in_turn(rng.standard_normal((len(root), self.n_places)))
        effects[:, self.sampled] = by_area
        return DrawnSample(y, y, effects[:, : self.n_areas], by_cluster)

    def _resampled(
        self, generator: UnitFit, pool: UnitPool, rng: np.random.Generator
    ) -> DrawnSample:
        """Draw the effects and the units' errors from the fit's own."""
        structure = generator.problem.structure
        effects = self.in_turn(rng.choice(pool.effects, self.n_places, axis=1))
        effects[:, self.sampled[generator.problem.data.fixed]] = 0.0
        by_cluster = generator.draw_cluster_effects(len(pool.cluster_effects), rng)

        donor = pool.donors(structure.nobs, rng)
        scale = structure.weights**-0.5
        true_y = generator.beta @ generator.x + scale * pool.errors[donor]
        true_y += generator.cov.spread(np.append(effects[:, self.sampled], by_cluster))
        recorded_y = true_y + scale * pool.gross_errors[donor]
        return DrawnSample(recorded_y, true_y, effects[:, : self.n_areas], by_cluster)


@dataclass(frozen=True, eq=False)
class PopulationTargets(Placement, Targets[UnitFit]):
    """Indicators of the parts of a finite population.

    Attributes
    ----------
    persons : ndarray, optional
        Of each observation, if the population has weights.
    """

    persons: Array | None

    def draw(self, generator: UnitFit, rng: np.random.Generator) -> Draw:
        sample = self.draw_sample(generator, rng)
        return self.completed(generator, sample, rng)

    @abstractmethod
    def completed(self, generator: UnitFit, sample: DrawnSample, rng: np.random.Generator) -> Draw:
        """Complete the population at random, given its sample and its effects."""


@dataclass(frozen=True, eq=False)
class SampledDomains:
    """The parts of a population that estimates are of, and the sampled units in them.

    Attributes
    ----------
    of_sample : ndarray of int
        Each observation's domain; `count` for none.
    sizes, n_units : ndarray, optional
        In persons, and in units. The latter is None if the sample is no part of the population.
    persons : ndarray, optional
        Of each observation, if the population has weights that the survey does not count already.
    expansion : ndarray, optional
        By sampled area, its units over its sample's. They stand in for survey weights where a
        domain has several areas.
    unknown : ndarray of bool, optional
        The domains of which it is not known which sampled units they have.
    """

    count: int
    of_sample: Array
    sizes: Array | None
    n_units: Array | None
    persons: Array | None
    expansion: Array | None = None
    unknown: Array | None = None

    def records(self, fit: UnitFit | MQuantileFit) -> DirectRecords:
        """Return a fit's observations in these domains."""
        structure = fit.units.structure
        weights = structure.survey_weights
        if weights is None and self.expansion is not None:
            weights = self.expansion[structure.area]
        return DirectRecords(
            y=fit.units.y,
            design_weights=np.ones(structure.nobs) if weights is None else weights,
            persons=1.0 if self.persons is None else self.persons,
            domain=self.of_sample,
            n_domains=self.count,
            n_units=self.n_units,
            cluster=None if structure.clusters is None else structure.clusters.codes,
        )

    def direct(self, fit: UnitFit | MQuantileFit, indicators: Sequence[Indicator]) -> list[Direct]:
        """Return the direct estimates of indicators whose lines are known."""
        found = self.records(fit).direct(indicators, self.sizes)
        return [direct.without(self.unknown) for direct in found]
