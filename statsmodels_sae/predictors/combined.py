"""Predictors that are made of others, so that one bootstrap serves all that a user has asked."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.predictors.base import Draw, DrawErrors, Predictor, Targets


@dataclass(frozen=True, eq=False)
class AggregatedTargets(Targets[Fit]):
    """Weighted means or sums of some targets, a row of `matrix` each."""

    parts: Targets
    matrix: sparse.csr_array

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    def draw(self, generator: Fit, rng: np.random.Generator) -> Draw:
        draw = self.parts.draw(generator, rng)
        return Draw(draw.y, self.matrix @ draw.truth)


@dataclass(frozen=True, eq=False)
class Aggregated(Predictor[Fit]):
    """The same combinations of the estimates, which must be on the original scale."""

    targets: AggregatedTargets
    of_parts: Predictor

    def predict(self, fit: Fit, rng: np.random.Generator) -> Array:
        return self.targets.matrix @ self.of_parts.predict(fit, rng)


@dataclass(frozen=True, eq=False)
class StackedTargets(Targets[Fit]):
    """Targets that follow each other, and draw the same sample from the same random numbers."""

    parts: Sequence[Targets]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def draw(self, generator: Fit, rng: np.random.Generator) -> Draw:
        # With copies of `rng`, each part gets the draws that it would get alone.
        rngs = [*(copy.deepcopy(rng) for _ in self.parts[1:]), rng]
        draws = [part.draw(generator, own) for part, own in zip(self.parts, rngs, strict=True)]
        truth = np.concatenate([draw.truth for draw in draws])
        return Draw(draws[0].y, truth, draws[-1].pending)


@dataclass(frozen=True, eq=False)
class Stacked(Predictor[Fit]):
    """Predictors that share samples and fits. Only the last may simulate, or need a census."""

    parts: Sequence[Predictor]

    def predict(self, fit: Fit, rng: np.random.Generator) -> Array:
        return np.concatenate([part.predict(fit, rng) for part in self.parts])

    @property
    def _start_of_last(self) -> int:
        return self.targets.size - self.parts[-1].targets.size

    def errors(self, fit: Fit, draw: Draw, rng: np.random.Generator) -> DrawErrors:
        *others, last = self.parts
        true_others, true_last = np.split(draw.truth, [self._start_of_last])
        of_others = np.concatenate([part.predict(fit, rng) for part in others]) - true_others
        of_last = last.errors(fit, draw._replace(truth=true_last), rng)
        return of_last._replace(values=np.append(of_others, of_last.values))

    @property
    def needs_census(self) -> bool:
        return self.parts[-1].needs_census

    def finished(
        self, waiting: Sequence[DrawErrors], n_jobs: int | None, progress: bool | None
    ) -> list[Array | str]:
        start = self._start_of_last
        of_last = [errors._replace(values=errors.values[start:]) for errors in waiting]
        found = self.parts[-1].finished(of_last, n_jobs, progress)
        return [
            own if isinstance(own, str) else np.append(errors.values[:start], own)
            for errors, own in zip(waiting, found, strict=True)
        ]


def stacked(parts: Sequence[Predictor]) -> Predictor:
    """Return the one predictor of all their targets."""
    if len(parts) == 1:
        return parts[0]
    return Stacked(StackedTargets([part.targets for part in parts]), parts)
