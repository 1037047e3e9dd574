"""Solve a well conditioned sparse system by conjugate gradients, without factorising it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.field import Factor, SelectedInverse

#: A solve ends when its scaled residual is this share of the right side.
_TOLERANCE = 1e-8
#: With more steps or more right sides than these, a factorisation is the faster way.
_MAX_STEPS = 80
_MOST_VECTORS = 8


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
