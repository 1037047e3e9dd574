"""Predict fixed linear combinations of another predictor's targets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.fits.base import Fit
from statsmodels_sae.predictors.base import Draw, Estimates, Predictor, Targets


@dataclass(frozen=True, eq=False)
class PooledTargets(Targets[Fit]):
    """Weighted means or sums of some targets, a row of `matrix` each."""

    parts: Targets
    matrix: sparse.csr_array

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    def draw(self, generator: Fit, rng: np.random.Generator) -> Draw:
        y, truth = self.parts.draw(generator, rng)
        return Draw(y, self.matrix @ truth)


@dataclass(frozen=True, eq=False)
class Pooled(Predictor[Fit]):
    """The same combinations of the estimates, which must be on the original scale."""

    targets: PooledTargets
    of_parts: Predictor

    def predict(self, fit: Fit, rng: np.random.Generator) -> Array:
        return self.targets.matrix @ self.of_parts.predict(fit, rng)

    def estimates(self, fit: Fit, seed: int) -> Estimates:
        parts = self.of_parts.estimates(fit, seed)
        return Estimates(self.targets.matrix @ parts.values, parts.limits)


def pooled(predictor: Predictor, matrix: sparse.csr_array | None) -> Predictor:
    """Return the predictor of some combinations; without any, the predictor itself."""
    if matrix is None:
        return predictor
    return Pooled(PooledTargets(predictor.targets, matrix), predictor)
