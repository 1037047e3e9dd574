"""What an area-level MSPE estimator is asked about, and the covariances that they all need."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import AreaCovariance, Structure
from statsmodels_sae.covariance.layered import LayeredStructure
from statsmodels_sae.replicates import progress_bar

_REPEATS = 3


@dataclass(frozen=True)
class CellTargets:
    """The quantities to be predicted by an area-level model, and the predictor.

    Attributes
    ----------
    x : ndarray
        Their covariates on the basis, a basis vector a row.
    cell : ndarray of int
        The cell whose effect each one has.
    observation : ndarray of int
        Its direct estimate among the observations, or -1.
    synthetic : bool
        Whether the predictor leaves the effects out.
    correction : float, optional
        How many standard errors the estimate may lie from the direct one.
    """

    x: Array
    cell: Array
    observation: Array
    synthetic: bool = False
    correction: float | None = None

    def raw(self, cov: AreaCovariance, beta: Array, effects: Array) -> Array:
        """Return the estimates before any bias correction."""
        fixed = beta @ self.x
        return fixed if self.synthetic else fixed + cov.cell_effects(effects)[..., self.cell]

    def corrected(self, estimate: Array, y: Array, sampling_var: Array) -> Array:
        """Apply the limited translation of Warnholz (3.11)."""
        if self.correction is None:
            return estimate
        direct, half = y[..., self.observation], np.sqrt(sampling_var)[self.observation]
        half = np.where(self.observation >= 0, self.correction * half, np.inf)
        return estimate.clip(direct - half, direct + half)


@dataclass(frozen=True)
class AreaFit:
    """A fitted area-level model as arrays, with its observations in the structure's order."""

    cov: AreaCovariance
    x: Array
    y: Array
    beta: Array
    effects: Array

    @property
    def resid(self) -> Array:
        """The marginal residuals."""
        return self.y - self.beta @ self.x

    def predict(self, targets: CellTargets) -> Array:
        """Return the estimates."""
        raw = targets.raw(self.cov, self.beta, self.effects)
        return targets.corrected(raw, self.y, self.cov.error_var)


def probed_variance(
    structure: Structure, squares: Callable[[Array], Array], exact_rows: int, progress: bool = False
) -> tuple[Array, Array | None]:
    """Return a variance by cell, given the sum of squares over a block of innovation vectors.

    A map with more than `exact_rows` rows is probed with random signs, several areas far apart
    at a time. The second array is then the standard error of the first.
    """
    mapped = isinstance(structure, LayeredStructure) and structure.map is not None
    exact = not mapped or max(structure.nobs, structure.n_areas) <= exact_rows
    generators = [None] if exact else [np.random.default_rng(0)] * _REPEATS
    total = len(generators) * len(np.unique(structure.colours(exact))) if progress else None
    runs = [np.zeros(1) for _ in generators]
    with progress_bar(progress, total, "probe") as bar:
        for i, rng in enumerate(generators):
            for innovations in structure.probes(rng):
                runs[i] = runs[i] + squares(innovations)
                if bar is not None:
                    bar.update(len(innovations))
    return np.mean(runs, axis=0), None if exact else np.std(runs, axis=0, ddof=1) / np.sqrt(
        _REPEATS
    )
