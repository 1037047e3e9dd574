"""Sparse Cholesky factorisation and selected inversion on dense fronts.

Write a front as ``[[A, B'], [B, C]]`` with the pivots first, and let ``E = B A^-1``. Its
parent receives ``C - E B'``. On the way back down, with ``S`` the inverse on the border, the
inverse is ``-S E`` beside the pivots and ``A^-1 + E' S E`` on them (Takahashi's recursion).
That yields the inverse wherever the matrix itself is not zero, which is all that a trace needs.
"""

import numpy as np
from scipy.linalg import lapack

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.symbolic import Plan


class MultifrontalFactor:
    """The factorisation of a positive definite matrix, given its values on a `Plan`."""

    def __init__(self, plan: Plan, values: Array) -> None:
        self.plan = plan
        self.blocks: list[tuple[Array, Array]] = []
        pivots = np.empty(len(plan.order))
        updates: dict[int, Array] = {}
        for f, front in enumerate(plan.fronts):
            p, size = front.shape
            flat = np.zeros(size * size)
            flat[front.places] = values[front.entries]
            for child, places in front.children:
                flat[places] += updates.pop(child).ravel()
            dense = flat.reshape(size, size)
            root, info = lapack.dpotrf(dense[:p, :p], lower=True)
            if info:
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            pivots[front.pivots] = root.diagonal()
            inverse_root = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
            below = dense[p:, :p] @ inverse_root.T
            if size > p:
                updates[f] = dense[p:, p:] - below @ below.T
            self.blocks.append((inverse_root.T @ inverse_root, below @ inverse_root))
        self._pivots = pivots

    def logdet(self) -> float:
        return 2 * float(np.log(self._pivots).sum())

    def solve(self, x: Array) -> Array:
        plan = self.plan
        if plan.dense:
            return x @ self.blocks[0][0]
        work = np.ascontiguousarray(x.reshape(-1, x.shape[-1]).T[plan.order])
        steps = list(zip(plan.fronts, self.blocks, strict=True))
        for front, (_, ratio) in steps:
            work[front.border] -= ratio @ work[front.pivots]
        for front, (inverse, ratio) in reversed(steps):
            work[front.pivots] = inverse @ work[front.pivots] - ratio.T @ work[front.border]
        return np.ascontiguousarray(work[plan.rank].T).reshape(x.shape)

    def selected_inverse(self) -> tuple[Array, Array]:
        plan = self.plan
        entries = np.empty(plan.nnz)
        borders: dict[int, Array] = {}
        for f in reversed(range(len(plan.fronts))):
            front, (inverse, ratio) = plan.fronts[f], self.blocks[f]
            p, size = front.shape
            dense = inverse
            if size > p:
                dense = np.empty((size, size))
                dense[p:, p:] = border = borders.pop(f).reshape(size - p, size - p)
                side = border @ ratio
                dense[:p, :p] = inverse + ratio.T @ side
                dense[p:, :p] = -side
                dense[:p, p:] = -side.T
            entries[front.entries] = dense.take(front.places)
            for child, places in front.children:
                borders[child] = dense.take(places)
        return entries[plan.diagonal], entries
