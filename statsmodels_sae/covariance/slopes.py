"""Random coefficients: ``V_i = unit_var diag(1 / w) + Z_i G Z_i'`` (Hobza 3.7).

The parameters are those of ``G = L D L'`` with ``L`` unit lower triangular, on columns of ``Z``
scaled to unit mean square. Every positive semi-definite ``G`` then lies within simple bounds,
and a correlation of one is a zero in ``D``. All algebra is on a small matrix for each area.
"""

from __future__ import annotations

import numpy as np

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.base import Covariance, WeightedSolver
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.covariance.nested import UnitStructure
from statsmodels_sae.parameters import Kind, Parameter, variance

_LOADING_LIMIT = 1_000.0


class SlopesStructure(UnitStructure):
    """Several random coefficients an area; the effects are ordered by term, then by area.

    Parameters
    ----------
    groups : Groups
    design : ndarray
        The covariates with random coefficients, a term a row.
    terms : list of str
    correlated : bool
    weights : ndarray, optional
    """

    def __init__(
        self,
        groups: Groups,
        design: Array,
        terms: list[str],
        correlated: bool,
        weights: Array | None = None,
    ) -> None:
        m = len(terms)
        self.pairs = [(i, j) for j in range(m) for i in range(j + 1, m)] if correlated else []
        parameters = [variance(f"var({term})") for term in terms]
        for i, j in self.pairs:
            name = f"cov({terms[j]}, {terms[i]})"
            parameters.append(Parameter(name, Kind.COVARIANCE, -_LOADING_LIMIT, _LOADING_LIMIT, j))
        super().__init__(parameters, groups, weights, m)
        # Contiguous, as after pickling, so that a worker's sums round as this process' do.
        self.design = design = np.ascontiguousarray(design)
        self.scales = np.sqrt(np.mean(design**2, axis=1))
        self.gram = np.ascontiguousarray(self.cross(self.weights))

    def cross(self, precision: Array) -> Array:
        """Return ``Z_i' diag(precision) Z_i``, with the areas along the first axis."""
        return np.array([self.gather(row * precision) for row in self.design]).transpose(2, 0, 1)

    def gather(self, x: Array) -> Array:
        """Return ``Z' x``, with terms and areas along the last two axes."""
        return np.stack([self.groups.sum(row * x) for row in self.design], axis=-2)

    def scatter(self, effects: Array) -> Array:
        """Return ``Z u``, given terms and areas along the last two axes."""
        parts = (row * self.groups.expand(effects[..., k, :]) for k, row in enumerate(self.design))
        return sum(parts, np.zeros(1))

    def loadings(self) -> Array:
        return self.design

    def triangle(self, theta: Array) -> Array:
        """Return ``L`` in the units of the covariates."""
        lower = np.eye(self.width)
        for k, pair in enumerate(self.pairs):
            lower[pair] = theta[self.width + k]
        return lower / self.scales[:, None]

    def effect_covariance(self, theta: Array) -> tuple[Array, Array]:
        m, lower = self.width, self.triangle(theta)
        slopes = np.zeros((len(theta), m, m))
        slopes[:m] = np.einsum("ij,kj->jik", lower, lower)
        for k, (i, j) in enumerate(self.pairs):
            slopes[m + k, i] = theta[j] * lower[:, j] / self.scales[i]
            slopes[m + k] += slopes[m + k].T.copy()
        return (lower * theta[:m]) @ lower.T, slopes

    def report(self, theta: Array) -> tuple[Array, Array]:
        matrix, slopes = self.effect_covariance(theta)
        i, j = np.array([(k, k) for k in range(self.width)] + self.pairs).T
        jacobian = np.vstack([slopes[:, i, j].T, np.eye(len(theta))[-1]])
        return np.append(matrix[i, j], theta[-1]), jacobian

    def from_report(self, values: Array) -> Array:
        m, theta = self.width, values.copy()
        rest = np.diag(values[:m])
        for k, (i, j) in enumerate(self.pairs):
            rest[i, j] = rest[j, i] = values[m + k]
        rest *= np.outer(self.scales, self.scales)
        lower = np.eye(m)
        for j in range(m):
            theta[j] = max(rest[j, j], 0.0)
            if theta[j]:
                lower[j:, j] = rest[j:, j] / theta[j]
                rest -= theta[j] * np.outer(lower[:, j], lower[:, j])
        theta[m:-1] = [lower[pair] for pair in self.pairs]
        return np.clip(theta, self.lower, self.upper)

    def inflation(self, theta: Array) -> tuple[Array, Array]:
        factors, slopes = super().inflation(theta)
        loadings = np.flatnonzero(self.owner >= 0)
        np.add.at(factors, self.owner[loadings], theta[loadings] ** 2)
        slopes[self.owner[loadings], loadings] = 2 * theta[loadings] / factors[self.owner[loadings]]
        return factors, slopes

    def at(self, theta: Array) -> SlopesCovariance:
        return SlopesCovariance(self, theta)

    def start(self, resid: Array) -> Array:
        between, within = self.start_variances(resid)
        theta = np.zeros(len(self.parameters))
        theta[: self.width], theta[-1] = between / self.width, within
        return theta


def _by_area(matrices: Array, vectors: Array) -> Array:
    return np.einsum("ajk,...ka->...ja", matrices, vectors)


class SlopesCovariance(Covariance):
    """A `SlopesStructure` at given parameters."""

    structure: SlopesStructure

    def __init__(self, structure: SlopesStructure, theta: Array) -> None:
        self.structure, self.theta = structure, theta
        self.matrix, self._slopes = structure.effect_covariance(theta)
        self.error_var = theta[-1] / structure.weights
        design = structure.design
        self.diagonal = self.error_var + np.einsum("jn,jn->n", design, self.matrix @ design)
        gram = structure.gram / theta[-1]
        # With F = Z' R^-1 Z: `_kept` is (I + G F)^-1, and `_load` is Z' V^-1 Z.
        self._kept = np.linalg.inv(np.eye(structure.width) + self.matrix @ gram)
        self._posterior = self._kept @ self.matrix
        self._load = gram @ self._kept

    def _stacked(self, effects: Array) -> Array:
        return effects.reshape(*effects.shape[:-1], self.structure.width, -1)

    @staticmethod
    def _flat(effects: Array) -> Array:
        return effects.reshape(*effects.shape[:-2], -1)

    def solve(self, x: Array) -> Array:
        effects = _by_area(self._posterior, self.structure.gather(x / self.error_var))
        return (x - self.structure.scatter(effects)) / self.error_var

    def derivatives(self, x: Array) -> Array:
        sums = self.structure.gather(x)
        parts = [self.structure.scatter(slope @ sums) for slope in self._slopes[:-1]]
        return np.stack([*parts, x / self.structure.weights])

    def quadratic(self, a: Array) -> Array:
        sums = self.structure.gather(a)
        out = np.array([np.vdot(sums, slope @ sums) for slope in self._slopes])
        out[-1] = np.vdot(a, a / self.structure.weights)
        return out

    def area_traces(self) -> Array:
        structure = self.structure
        out = np.einsum("ljk,akj->la", self._slopes, self._load)
        free = structure.groups.counts - structure.width + np.einsum("ajj->a", self._kept)
        out[-1] = free / self.theta[-1]
        return out

    def _information(self) -> Array:
        structure, kept = self.structure, self._kept
        moved = self._slopes[:, None] @ self._load
        q = len(self.theta)
        out = moved.reshape(q, -1) @ moved.swapaxes(2, 3).reshape(q, -1).T
        out[-1] = out[:, -1] = np.einsum("lajk,akj->l", moved, kept) / self.theta[-1]
        free = structure.nobs - structure.n_effects + np.einsum("ajk,akj->", kept, kept)
        out[-1, -1] = free / self.theta[-1] ** 2
        return out / 2

    def logdet(self) -> float:
        errors = np.broadcast_to(np.log(self.error_var), self.structure.nobs).sum()
        return float(errors - np.linalg.slogdet(self._kept)[1].sum())

    def effect_var(self) -> Array:
        return np.repeat(np.diag(self.matrix), self.structure.n_areas)

    def effects(self, a: Array) -> Array:
        return self._flat(self.matrix @ self.structure.gather(a))

    def spread(self, effects: Array) -> Array:
        return self.structure.scatter(self._stacked(effects))

    def correlate(self, innovations: Array) -> Array:
        structure = self.structure
        root = structure.triangle(self.theta) * np.sqrt(self.theta[: structure.width])
        return self._flat(root @ self._stacked(innovations))

    def weighted(self, precision: Array, slopes: Array) -> WeightedSolver:
        system = self.matrix @ self.structure.cross(precision)
        inverse = np.linalg.inv(
            system + self._stacked(slopes).T[:, None] * np.eye(len(self.matrix))
        )
        return lambda f, h: self._flat(_by_area(inverse, self._stacked(self.effects(f) + h)))
