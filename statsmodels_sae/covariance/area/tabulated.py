"""A spatial covariance for many fits near the same parameters, as those of a bootstrap are.

A fit factorises only for the traces and for ``diag(V)``. Neither depends on the responses, and
both are smooth in `area_var` and rho. They are tabulated once, at Chebyshev's points in a box of a
few standard errors. Inside it, all that is left are solves, which conjugate gradients do.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from statsmodels_sae._util.arrays import Array, scaled_inverse
from statsmodels_sae.covariance.area.field import Factor, Field, Layer
from statsmodels_sae.covariance.area.layered import AREA_VAR, LayeredCovariance, LayeredStructure
from statsmodels_sae.covariance.area.sar import SARField
from statsmodels_sae.covariance.base import WeightedSolver
from statsmodels_sae.covariance.sparse.multifrontal import SelectedInverse

#: A solve ends when its scaled residual is this share of the right side.
_TOLERANCE = 1e-8
#: With more steps or more right sides than these, a factorisation is the faster way.
_MAX_STEPS = 80
_MOST_VECTORS = 8


#: The position of rho among the parameters.
_RHO = 1
#: The points of the table along `area_var`, and along rho, in which the series converge slower.
_POINTS = (6, 7)
#: The box reaches this many standard errors to each side, or failing that fewer.
_REACHES = (4.0, 2.5)
#: It goes at most this share of the way to a bound, where the traces are far from polynomials.
_ROOM_SHARE = 0.5
#: The terms of the highest degree, which exceed the table's error, may move a score by this many
#: of its standard deviations.
_LAST_TERMS = 0.01
#: They may move an effect's variance by this share.
_LAST_VARIANCE_TERM = 5e-4


def conjugate_gradients(matrix: sparse.csr_array, diagonal: Array, x: Array) -> Array | None:
    """Solve for one vector, scaled by the matrix's diagonal; None if that does not come easily."""
    solution = np.zeros(len(x))
    left = x.copy()
    direction = left / diagonal
    size = left @ direction
    small_enough = _TOLERANCE**2 * size
    for _ in range(_MAX_STEPS):
        if size <= small_enough:
            return solution
        image = matrix @ direction
        length = size / (direction @ image)
        solution += length * direction
        left -= length * image
        scaled = left / diagonal
        last_size = size
        size = left @ scaled
        direction = scaled + size / last_size * direction
    return None


class IterativeFactor:
    """``matrix`` as a `Factor`, which calls `factorise` only for what iteration cannot do."""

    def __init__(self, matrix: sparse.csr_array, factorise: Callable[[], Factor]) -> None:
        self._matrix = matrix
        self._diagonal = matrix.diagonal()
        self._factorise = factorise
        self._iterating = True

    @cached_property
    def _direct(self) -> Factor:
        self._iterating = False
        return self._factorise()

    def solve(self, x: Array) -> Array:
        vectors = x.reshape(-1, x.shape[-1])
        if not self._iterating or len(vectors) > _MOST_VECTORS:
            return self._direct.solve(x)
        solutions = []
        for vector in vectors:
            solution = conjugate_gradients(self._matrix, self._diagonal, vector)
            if solution is None:
                return self._direct.solve(x)
            solutions.append(solution)
        return np.reshape(solutions, x.shape)

    def logdet(self) -> float:
        return self._direct.logdet()

    def selected_inverse(self) -> SelectedInverse:
        return self._direct.selected_inverse()


class IterativeSARField(SARField):
    """SAR effects whose systems are solved by iteration where that is quick."""

    def factor(self, shift: Array | float) -> Factor:
        return IterativeFactor(self.matrix(shift), partial(super().factor, shift))


@dataclass(frozen=True, eq=False)
class Table:
    """Chebyshev series on the box ``centre +- reach``.

    Attributes
    ----------
    traces : ndarray
        By the degree in `area_var`, the degree in rho, and the parameter.
    unit_var : ndarray
        Of ``diag(Q^-1)``, by the degree in rho and the area.
    information : ndarray
        At the centre.
    """

    centre: Array
    reach: Array
    traces: Array
    unit_var: Array
    information: Array

    @classmethod
    def of(cls, cov: LayeredCovariance, reach: Array, information: Array) -> Table:
        """Tabulate around the parameters of `cov`."""
        points = [chebyshev.chebpts1(count) for count in _POINTS]
        variances, rhos = (cov.theta[j] + reach[j] * points[j] for j in (AREA_VAR, _RHO))
        traces = np.empty((*_POINTS, len(cov.theta)))
        unit_var = np.empty((len(rhos), cov.structure.n_areas))
        for j, rho in enumerate(rhos):
            field = cov.structure.area_effects.field(rho)
            unit_var[j] = field.prior_inverse.diagonal
            for i, var in enumerate(variances):
                traces[i, j] = np.sum(Layer(field, var, cov.areas.precision).traces(), axis=1)
        by_var, by_rho = (np.linalg.inv(chebyshev.chebvander(x, len(x) - 1)) for x in points)
        trace_series = np.einsum("ai,bj,ijl->abl", by_var, by_rho, traces)
        return cls(cov.theta, reach, trace_series, by_rho @ unit_var, information)

    @property
    def accurate(self) -> bool:
        """Whether the series have died away."""
        last_terms = np.abs(self.traces[-1]).sum(axis=0) + np.abs(self.traces[:, -1]).sum(axis=0)
        of_scores = last_terms / 2 / np.sqrt(self.information.diagonal())
        of_variances = np.abs(self.unit_var[-1]) / self.unit_var[0]
        return bool(of_scores.max() < _LAST_TERMS and of_variances.max() < _LAST_VARIANCE_TERM)

    def covers(self, theta: Array) -> bool:
        """Whether the parameters lie in the box."""
        return bool((np.abs(theta - self.centre) <= self.reach).all())

    def polynomials(self, theta: Array) -> list[Array]:
        """Return the values of Chebyshev's polynomials, for each parameter."""
        position = (theta - self.centre) / self.reach
        return [chebyshev.chebvander(x, n - 1)[0] for x, n in zip(position, _POINTS, strict=True)]


class TabulatedStructure(LayeredStructure):
    """SAR effects in one period, read from a table inside its box and exact outside it."""

    def __init__(self, exact: LayeredStructure, table: Table) -> None:
        super().__init__(exact.sites, exact.area_effects)
        self.table = table

    def at(self, theta: Array) -> LayeredCovariance:
        if self.table.covers(theta):
            return TabulatedCovariance(self, theta)
        return super().at(theta)


class TabulatedCovariance(LayeredCovariance):
    """A `TabulatedStructure` inside its box."""

    structure: TabulatedStructure

    def _field(self) -> Field:
        assert self.structure.map is not None
        return IterativeSARField(self.structure.map, self.theta[_RHO])

    def traces(self) -> Array:
        table = self.structure.table
        of_var, of_rho = table.polynomials(self.theta)
        return np.einsum("a,b,abl->l", of_var, of_rho, table.traces)

    def _area_var(self) -> Array:
        table = self.structure.table
        return self.theta[AREA_VAR] * table.polynomials(self.theta)[_RHO] @ table.unit_var

    def weighted(self, precision: Array, slopes: Array) -> WeightedSolver:
        # Weights span many orders of magnitude, which only a factorisation can bear.
        return LayeredCovariance(self.structure, self.theta).weighted(precision, slopes)

    def rough_information(self) -> Array:
        return self.structure.table.information


def tabulated(cov: LayeredCovariance) -> TabulatedStructure | None:
    """Return the structure with a table around `cov`; None if no table would be of use.

    That is so in a panel, with effects other than SAR, and near a bound of the parameters.
    """
    structure = cov.structure
    theta = cov.theta
    if structure.panel or not structure.is_sar or theta[AREA_VAR] == 0:
        return None
    information = cov.rough_information()
    sd = np.sqrt(np.abs(scaled_inverse(information, np.ones(len(theta), dtype=bool)).diagonal()))
    room = _ROOM_SHARE * np.minimum(theta - structure.lower, structure.upper - theta)
    if not ((sd > 0) & (min(_REACHES) * sd <= room)).all():
        return None
    for reach in _REACHES:
        table = Table.of(cov, np.minimum(reach * sd, room), information)
        if table.accurate:
            return TabulatedStructure(structure, table)
    return None
