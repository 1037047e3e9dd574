"""Several indicators of one population as one predictor, so that they share all draws."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.fits.units import NestedFit, UnitFit
from statsmodels_sae.predictors.base import UNLIMITED, Draw, Estimates, Predictor, Targets
from statsmodels_sae.predictors.best import CensusPredictor
from statsmodels_sae.predictors.census_targets import CensusTargets
from statsmodels_sae.predictors.population import PopulationTargets


def _merged(of_census: Sequence[Array], of_others: Sequence[Array], in_census: list[bool]) -> Array:
    """Return two lists of values as one vector, in the order of the indicators."""
    sources = {True: iter(of_census), False: iter(of_others)}
    return np.concatenate([next(sources[kind]) for kind in in_census])


@dataclass(frozen=True, eq=False)
class TargetsTogether(Targets[UnitFit]):
    """The targets of several indicators, one after the other."""

    parts: Sequence[PopulationTargets]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def draw(self, generator: UnitFit, rng: np.random.Generator) -> Draw:
        sample = self.parts[0].draw_sample(generator, rng)
        # With copies of the generator, each indicator gets the draws that it would get alone.
        of_others = [
            part.truth(generator, sample, copy.deepcopy(rng))
            for part in self.parts
            if not isinstance(part, CensusTargets)
        ]
        census = [part for part in self.parts if isinstance(part, CensusTargets)]
        of_census: list[Array] = []
        if census:
            indicators = [part.indicator for part in census]
            of_census = list(census[0].true_values(indicators, generator, sample, rng))
        in_census = [part in census for part in self.parts]
        return Draw(sample.y, _merged(of_census, of_others, in_census))


@dataclass(frozen=True, eq=False)
class Together(Predictor[Fit]):
    """The predictors of several indicators. Those of a census differ in their indicator alone."""

    targets: TargetsTogether
    parts: Sequence[Predictor]

    @classmethod
    def of(cls, parts: Sequence[Predictor]) -> Together:
        """Join the predictors of a linear unit-level model."""
        targets = [part.targets for part in parts if isinstance(part.targets, PopulationTargets)]
        return cls(TargetsTogether(targets), parts)

    def _values(self, fit: Fit, rng: np.random.Generator, published: bool) -> Array:
        census = [part for part in self.parts if isinstance(part, CensusPredictor)]
        of_others = [part.predict(fit, rng) for part in self.parts if part not in census]
        of_census: list[Array] = []
        if census:
            assert isinstance(fit, NestedFit)
            indicators = [part.targets.indicator for part in census]
            # One that has a grid takes it wherever an indicator allows.
            leader = next((part for part in census if part.offset is not None), census[0])
            rows = leader.expectations(fit, indicators, rng, published and leader.progress)
            of_census = [part.corrected(row) for part, row in zip(census, rows, strict=True)]
        return _merged(of_census, of_others, [part in census for part in self.parts])

    def predict(self, fit: Fit, rng: np.random.Generator) -> Array:
        return self._values(fit, rng, published=False)

    def estimates(self, fit: Fit, seed: int) -> Estimates:
        return Estimates(self._values(fit, np.random.default_rng(seed), published=True), UNLIMITED)


@dataclass(frozen=True, eq=False)
class TargetsInTurn(Targets[Fit]):
    """Targets that draw the same sample from the same state of a generator."""

    parts: Sequence[Targets]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def draw(self, generator: Fit, rng: np.random.Generator) -> Draw:
        rngs = [*(copy.deepcopy(rng) for _ in self.parts[1:]), rng]
        draws = [part.draw(generator, own) for part, own in zip(self.parts, rngs, strict=True)]
        return Draw(draws[0].y, np.concatenate([draw.truth for draw in draws]))


@dataclass(frozen=True, eq=False)
class InTurn(Predictor[Fit]):
    """Predictors that share only their samples and fits, as those of rates and totals do."""

    parts: Sequence[Predictor]

    @classmethod
    def of(cls, parts: Sequence[Predictor]) -> InTurn:
        """Join the predictors."""
        return cls(TargetsInTurn([part.targets for part in parts]), parts)

    def predict(self, fit: Fit, rng: np.random.Generator) -> Array:
        return np.concatenate([part.predict(fit, rng) for part in self.parts])
