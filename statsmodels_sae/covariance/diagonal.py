"""Independent area effects on top of known sampling variances: the Fay-Herriot model."""

from __future__ import annotations

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import (
    AreaCovariance,
    Structure,
    WeightedSolver,
    excess_variance,
)


class DiagonalStructure(Structure):
    """``V = diag(sampling_var + area_var[group])``.

    Parameters
    ----------
    sampling_var : ndarray
        By cell; infinite for a cell without a direct estimate.
    group : ndarray of int
        Each cell's variance parameter; -1 for a cell without a random effect.
    names : list of str
        The parameters' names.
    """

    def __init__(self, sampling_var: Array, group: Array, names: list[str]) -> None:
        sampled = np.isfinite(sampling_var)
        self.rows: Array | slice = slice(None) if sampled.all() else np.flatnonzero(sampled)
        self.sampling_var = sampling_var[self.rows]
        self.cell_group = group
        self.group = group[self.rows]
        n = len(self.group)
        super().__init__(names, np.arange(n), n, len(group))

    def at(self, theta: Array) -> DiagonalCovariance:
        return DiagonalCovariance(self, theta)

    def start(self, resid: Array) -> Array:
        members = (self.group == g for g in range(len(self.names)))
        return np.array([excess_variance(resid[m], self.sampling_var[m]) for m in members])

    def colours(self, exact: bool = True) -> Array:
        return np.repeat([0, 1], [self.n_effects, self.nobs])

    def by_group(self, x: Array) -> Array:
        """Add up a vector by variance parameter."""
        return np.bincount(self.group + 1, x, len(self.names) + 1)[1:]


class DiagonalCovariance(AreaCovariance):
    """A `DiagonalStructure` at given variances."""

    structure: DiagonalStructure

    def __init__(self, structure: DiagonalStructure, theta: Array) -> None:
        self.structure, self.theta = structure, theta
        self.cell_var = np.append(theta, 0.0)[structure.cell_group]
        self.area_var = self.cell_var[structure.rows]
        self.error_var = structure.sampling_var
        self.diagonal = self.area_var + self.error_var

    def _on_cells(self, x: Array, fill: Array | float = 0.0) -> Array:
        out = np.empty((*x.shape[:-1], self.structure.n_effects))
        out[...] = fill
        out[..., self.structure.rows] = x
        return out

    def solve(self, x: Array) -> Array:
        return x / self.diagonal

    def quadratic(self, a: Array) -> Array:
        return self.structure.by_group(a * a if a.ndim == 1 else (a * a).sum(axis=0))

    def traces(self) -> Array:
        return self.structure.by_group(1 / self.diagonal)

    def area_traces(self) -> Array:
        return self.derivatives(1 / self.diagonal)

    def _information(self) -> Array:
        return np.diag(self.structure.by_group(self.diagonal**-2.0) / 2)

    def logdet(self) -> float:
        return float(np.log(self.diagonal).sum())

    def effect_var(self) -> Array:
        return self._on_cells(self.area_var)

    def effects(self, a: Array) -> Array:
        return self._on_cells(self.area_var * a)

    def effect_derivatives(self, a: Array) -> Array:
        group = self.structure.group
        return np.stack([self._on_cells(a * (group == g)) for g in range(len(self.theta))])

    def spread(self, effects: Array) -> Array:
        return effects[..., self.structure.rows]

    def cell_effects(self, effects: Array) -> Array:
        return effects

    def correlate(self, innovations: Array) -> Array:
        return np.sqrt(self.cell_var) * innovations

    def weighted(self, precision: Array, slopes: Array) -> WeightedSolver:
        pivot = self.effects(precision) + slopes
        return lambda f, h: (self.effects(f) + h) / pivot

    def marginal_var(self) -> Array:
        return self.cell_var

    def prediction_var(self) -> Array:
        return self._on_cells(self.area_var * self.error_var / self.diagonal, self.cell_var)
