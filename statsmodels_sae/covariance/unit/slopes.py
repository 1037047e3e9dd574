"""Random coefficients: ``V_i = unit_var diag(1 / w) + Z_i G Z_i'`` (Hobza 3.7).

The parameters are those of ``G = L D L'`` with ``L`` unit lower triangular, on columns of ``Z``
scaled to unit mean square: the diagonal of ``D``, the *loadings* below that of ``L``, and
`unit_var`. Every positive semi-definite ``G`` then lies within simple bounds, and a correlation
of one is a zero in ``D``. All algebra is on a small matrix for each area.
"""

from __future__ import annotations

import numpy as np

from statsmodels_sae._util.arrays import Array
from statsmodels_sae._util.parameters import Kind, Parameter, variance
from statsmodels_sae.covariance.base import Covariance, Inflation, Reported, WeightedSolver
from statsmodels_sae.covariance.groups import Groups
from statsmodels_sae.covariance.unit.base import (
    UNIT_VAR,
    EffectCovariance,
    StartVariances,
    UnitStructure,
)

#: A loading can grow without end as its column's variance vanishes, so it is given a bound.
_LOADING_LIMIT = 1_000.0


class SlopesStructure(UnitStructure):
    """Several random coefficients for each area; the effects are ordered by term, then by area.

    Parameters
    ----------
    groups : Groups
    design : ndarray
        The covariates with random coefficients, one row for each term.
    terms : list of str
    correlated : bool
    weights : ndarray, optional

    Attributes
    ----------
    pairs : list of (int, int)
        The row and the column in ``L`` of each loading.
    scales : ndarray
        The root mean square of each term.
    gram : ndarray
        ``Z_i' diag(w) Z_i``, with the areas along the first axis.
    """

    def __init__(
        self,
        groups: Groups,
        design: Array,
        terms: list[str],
        correlated: bool,
        weights: Array | None = None,
    ) -> None:
        width = len(terms)
        self.pairs: list[tuple[int, int]] = []
        if correlated:
            self.pairs = [(i, j) for j in range(width) for i in range(j + 1, width)]
        parameters = [variance(f"var({term})") for term in terms]
        for i, j in self.pairs:
            name = f"cov({terms[j]}, {terms[i]})"
            parameters.append(
                Parameter(name, Kind.COVARIANCE, -_LOADING_LIMIT, _LOADING_LIMIT, owner=j)
            )
        super().__init__(parameters, groups, weights, width)
        # Contiguous, as after pickling, so that a worker's sums round as this process' do.
        self.design = np.ascontiguousarray(design)
        self.scales = np.sqrt(np.mean(self.design**2, axis=1))
        self.gram = np.ascontiguousarray(self.cross(self.weights))

    def cross(self, precision: Array) -> Array:
        """Return ``Z_i' diag(precision) Z_i``, with the areas along the first axis."""
        return np.array([self.gather(row * precision) for row in self.design]).transpose(2, 0, 1)

    def gather(self, x: Array) -> Array:
        """Return ``Z' x``, with terms and areas along the last two axes."""
        return np.stack([self.groups.sum(row * x) for row in self.design], axis=-2)

    def scatter(self, effects: Array) -> Array:
        """Return ``Z u``, given terms and areas along the last two axes."""
        total = np.zeros(1)
        for term, row in enumerate(self.design):
            total = total + row * self.groups.expand(effects[..., term, :])
        return total

    def loadings(self) -> Array:
        return self.design

    def triangle(self, theta: Array) -> Array:
        """Return ``L`` in the units of the covariates."""
        lower = np.eye(self.width)
        for position, pair in enumerate(self.pairs, start=self.width):
            lower[pair] = theta[position]
        return lower / self.scales[:, None]

    def effect_covariance(self, theta: Array) -> EffectCovariance:
        width = self.width
        pivots = theta[:width]
        lower = self.triangle(theta)
        derivatives = np.zeros((len(theta), width, width))
        # G is the sum of D_j l_j l_j' over the columns l_j of L.
        derivatives[:width] = np.einsum("ij,kj->jik", lower, lower)
        for position, (i, j) in enumerate(self.pairs, start=width):
            one_side = np.zeros((width, width))
            one_side[i] = pivots[j] * lower[:, j] / self.scales[i]
            derivatives[position] = one_side + one_side.T
        return EffectCovariance((lower * pivots) @ lower.T, derivatives)

    def report(self, theta: Array) -> Reported:
        """Return the variances and the covariances in ``G``, and `unit_var`."""
        matrix, derivatives = self.effect_covariance(theta)
        diagonal = [(term, term) for term in range(self.width)]
        rows, columns = np.array(diagonal + self.pairs).T
        values = np.append(matrix[rows, columns], theta[UNIT_VAR])
        jacobian = np.vstack([derivatives[:, rows, columns].T, np.eye(len(theta))[UNIT_VAR]])
        return Reported(values, jacobian)

    def from_report(self, values: Array) -> Array:
        """Factorise the reported ``G``; a pivot that is not positive becomes zero."""
        width = self.width
        remainder = np.diag(values[:width])
        for position, (i, j) in enumerate(self.pairs, start=width):
            remainder[i, j] = remainder[j, i] = values[position]
        remainder *= np.outer(self.scales, self.scales)
        pivots = np.zeros(width)
        lower = np.eye(width)
        for j in range(width):
            pivots[j] = max(remainder[j, j], 0.0)
            if pivots[j] != 0:
                lower[j:, j] = remainder[j:, j] / pivots[j]
                remainder -= pivots[j] * np.outer(lower[:, j], lower[:, j])
        theta = np.array([*pivots, *(lower[pair] for pair in self.pairs), values[UNIT_VAR]])
        return np.clip(theta, self.lower, self.upper)

    def inflation(self, theta: Array) -> Inflation:
        # The search moves D_j |l_j|^2, a column's total variance, which its direction hardly
        # changes.
        inflation = super().inflation(theta)
        loadings = np.flatnonzero(self.has_owner)
        owners = self.owner[loadings]
        np.add.at(inflation.factors, owners, theta[loadings] ** 2)
        inflation.log_slopes[owners, loadings] = 2 * theta[loadings] / inflation.factors[owners]
        return inflation

    def at(self, theta: Array) -> SlopesCovariance:
        return SlopesCovariance(self, theta)

    def start_from(self, variances: StartVariances) -> Array:
        theta = np.zeros(len(self.parameters))
        theta[: self.width] = variances.between / self.width
        theta[UNIT_VAR] = variances.within
        return theta


def _by_area(matrices: Array, vectors: Array) -> Array:
    """Multiply each area's vector, a column of `vectors`, by its matrix."""
    return np.einsum("ajk,...ka->...ja", matrices, vectors)


class SlopesCovariance(Covariance):
    """A `SlopesStructure` at given parameters.

    With ``F_i = Z_i' R_i^-1 Z_i``, everything follows from ``(I + G F_i)^-1``, the matrix
    counterpart of the nested model's ``1 - gamma``.

    Attributes
    ----------
    matrix : ndarray
        One area's ``G``.
    """

    structure: SlopesStructure

    def __init__(self, structure: SlopesStructure, theta: Array) -> None:
        self.structure = structure
        self.theta = theta
        self.unit_var = theta[UNIT_VAR]
        self.matrix, self._matrix_derivatives = structure.effect_covariance(theta)
        self.error_var = self.unit_var / structure.weights
        design = structure.design
        self.diagonal = self.error_var + np.einsum("jn,jn->n", design, self.matrix @ design)
        f = structure.gram / self.unit_var
        self._shrinkage = np.linalg.inv(np.eye(structure.width) + self.matrix @ f)
        self._posterior_cov = self._shrinkage @ self.matrix
        self._z_vinv_z = f @ self._shrinkage

    def _stacked(self, effects: Array) -> Array:
        """Split the last axis into terms and areas."""
        return effects.reshape(*effects.shape[:-1], self.structure.width, -1)

    @staticmethod
    def _flat(effects: Array) -> Array:
        """Invert `_stacked`."""
        return effects.reshape(*effects.shape[:-2], -1)

    def solve(self, x: Array) -> Array:
        effects = _by_area(self._posterior_cov, self.structure.gather(x / self.error_var))
        return (x - self.structure.scatter(effects)) / self.error_var

    def derivatives(self, x: Array) -> Array:
        structure = self.structure
        sums = structure.gather(x)
        by_g = [structure.scatter(dg @ sums) for dg in self._matrix_derivatives[:UNIT_VAR]]
        return np.stack([*by_g, x / structure.weights])

    def quadratic(self, a: Array) -> Array:
        sums = self.structure.gather(a)
        by_g = [np.vdot(sums, dg @ sums) for dg in self._matrix_derivatives[:UNIT_VAR]]
        return np.array([*by_g, np.vdot(a, a / self.structure.weights)])

    def area_traces(self) -> Array:
        structure = self.structure
        traces = np.einsum("ljk,akj->la", self._matrix_derivatives, self._z_vinv_z)
        # V_i^-1 R_i has the eigenvalues of the shrinkage, and otherwise ones.
        ones = structure.groups.counts - structure.width
        traces[UNIT_VAR] = (ones + np.einsum("ajj->a", self._shrinkage)) / self.unit_var
        return traces

    def _information(self) -> Array:
        structure = self.structure
        shrinkage = self._shrinkage
        q = len(self.theta)
        # dG_l Z_i' V_i^-1 Z_i, by parameter and area.
        products = self._matrix_derivatives[:, None] @ self._z_vinv_z
        traces = products.reshape(q, -1) @ products.swapaxes(2, 3).reshape(q, -1).T
        with_unit_var = np.einsum("lajk,akj->l", products, shrinkage) / self.unit_var
        traces[UNIT_VAR] = traces[:, UNIT_VAR] = with_unit_var
        ones = structure.nobs - structure.n_effects
        squared_eigenvalues = ones + np.einsum("ajk,akj->", shrinkage, shrinkage)
        traces[UNIT_VAR, UNIT_VAR] = squared_eigenvalues / self.unit_var**2
        return traces / 2

    def logdet(self) -> float:
        of_errors = np.broadcast_to(np.log(self.error_var), self.structure.nobs).sum()
        _, of_shrinkage = np.linalg.slogdet(self._shrinkage)
        return float(of_errors - of_shrinkage.sum())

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
        slope_matrices = self._stacked(slopes).T[:, None] * np.eye(self.structure.width)
        inverses = np.linalg.inv(self.matrix @ self.structure.cross(precision) + slope_matrices)

        def solve(f: Array, h: Array) -> Array:
            return self._flat(_by_area(inverses, self._stacked(self.effects(f) + h)))

        return solve
