"""The variance of a linear function of a model's innovations, without an n by n matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import AreaCovariance, AreaStructure, Structure
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.covariance.terms import Term, row_sums
from statsmodels_sae.mspe.base import Errors
from statsmodels_sae.progress import may_show, progress_bar

#: Independent sets of random signs; their spread gives the standard error.
_REPEATS = 3


def probed_variance(
    structure: Structure,
    squares: Callable[[Array], Array],
    exact_rows: int,
    progress: bool | None = False,
) -> Errors:
    """Return a variance by cell, given the sum of squares over a block of innovation vectors.

    Where areas are coupled and there are more than `exact_rows` rows, several areas far apart
    are probed at a time, with random signs. The result then has a standard error.
    """
    exact = not structure.coupled.any() or max(structure.nobs, structure.n_areas) <= exact_rows
    generators = [None] if exact else [np.random.default_rng(0)] * _REPEATS
    n_probes = None
    if may_show(progress):
        n_probes = len(generators) * len(np.unique(structure.colours(exact)))
    runs = []
    with progress_bar(progress, n_probes, "probe") as bar:
        for rng in generators:
            total = np.zeros(1)
            for innovations in structure.probes(rng):
                total = total + squares(innovations)
                if bar is not None:
                    bar.update(len(innovations))
            runs.append(total)
    if exact:
        return Errors(runs[0])
    return Errors(np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1) / np.sqrt(_REPEATS))


@dataclass(frozen=True, eq=False)
class Probed(Term):
    """The covariance of errors by cell that are linear functions of the innovations.

    Attributes
    ----------
    errors : callable
        From a block of innovation vectors to rows of errors, whose products add up.
    exact_rows : int
        As in `probed_variance`.
    """

    structure: AreaStructure
    errors: Callable[[Array], Array]
    exact_rows: int

    @property
    def _block(self) -> Array:
        """A code for each cell. Probes reach several blocks at once, but those are independent."""
        area = self.structure.cells.area
        return np.zeros_like(area) if self.structure.coupled.any() else area

    def _averaged(self, sums: Callable[[Array], Array]) -> Array:
        def of_probes(innovations: Array) -> Array:
            return sums(self.errors(innovations))

        return probed_variance(self.structure, of_probes, self.exact_rows).mspe

    def variances(self, combinations: sparse.csr_array) -> Array:
        entries = combinations.tocoo()
        n_blocks = self.structure.n_areas
        keys = entries.row.astype(np.int64) * n_blocks + self._block[entries.col]
        keys, piece = np.unique(keys, return_inverse=True)
        shape = (len(keys), combinations.shape[1])
        pieces = sparse.csr_array((entries.data, (piece, entries.col)), shape)
        by_piece = self._averaged(lambda errors: row_sums((pieces @ errors.T) ** 2))
        return np.bincount(keys // n_blocks, by_piece, combinations.shape[0])

    def product(self, vectors: Array) -> Array:
        if self.structure.coupled.any():
            return self._averaged(lambda errors: vectors @ errors.T @ errors)
        areas = Groups(self._block, self.structure.n_areas)
        return self._averaged(
            lambda errors: np.sum(
                [e * areas.expand(areas.sum(vectors * e)) for e in errors], axis=0
            )
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        size = self.structure.n_effects + self.structure.nobs
        rows = self.errors(rng.standard_normal((count, size)))
        parts = rows.reshape(-1, count, rows.shape[-1])
        return (rng.choice([-1.0, 1.0], (len(parts), count, 1)) * parts).sum(axis=0)


def _blup_errors(cov: AreaCovariance, innovations: Array) -> Array:
    effects, resid = cov.realize(innovations)
    return cov.cell_effects(cov.effects(cov.solve(resid)) - effects)


def prediction_errors(cov: AreaCovariance) -> Term:
    """Return the covariance of the cells' effects about their best linear predictor."""
    known = cov.prediction_errors()
    if known is not None:
        return known
    return Probed(cov.structure, partial(_blup_errors, cov), exact_rows=cov.structure.nobs)
