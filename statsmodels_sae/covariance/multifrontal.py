"""Sparse Cholesky factorisation and selected inversion on dense fronts.

Write a front as ``[[A, B'], [B, C]]`` with the pivots first, and let ``E = B A^-1``. Its
parent receives ``C - E B'``. On the way back down, with ``S`` the inverse on the border, the
inverse is ``-S E`` beside the pivots and ``A^-1 + E' S E`` on them (Takahashi's recursion).
That yields the inverse wherever the matrix itself is not zero, which is all that a trace needs.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.field import SelectedInverse
from statsmodels_sae.covariance.symbolic import Plan


class _Block(NamedTuple):
    """``A^-1`` and ``E`` of one front."""

    inverse: Array
    ratio: Array


class MultifrontalFactor:
    """The factorisation of a positive definite matrix, given its values on a `Plan`."""

    def __init__(self, plan: Plan, values: Array) -> None:
        self.plan = plan
        self.blocks: list[_Block] = []
        self._root_diagonal = np.empty(len(plan.order))
        updates: dict[int, Array] = {}
        for f, front in enumerate(plan.fronts):
            p, size = front.shape
            flat = np.zeros(size * size)
            flat[front.places] = values[front.entries]
            for child, places in front.children:
                flat[places] += updates.pop(child).ravel()
            dense = flat.reshape(size, size)
            root, failure = lapack.dpotrf(dense[:p, :p], lower=True)
            if failure:
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            self._root_diagonal[front.pivots] = root.diagonal()
            inverse_root, _ = lapack.dtrtri(root, lower=True, overwrite_c=True)
            below = dense[p:, :p] @ inverse_root.T
            if size > p:
                updates[f] = dense[p:, p:] - below @ below.T
            self.blocks.append(_Block(inverse_root.T @ inverse_root, below @ inverse_root))

    def logdet(self) -> float:
        return 2 * float(np.log(self._root_diagonal).sum())

    def solve(self, x: Array) -> Array:
        plan = self.plan
        if plan.dense:
            (only_block,) = self.blocks
            return x @ only_block.inverse
        work = np.ascontiguousarray(x.reshape(-1, x.shape[-1]).T[plan.order])
        steps = list(zip(plan.fronts, self.blocks, strict=True))
        for front, block in steps:
            work[front.border] -= block.ratio @ work[front.pivots]
        for front, block in reversed(steps):
            from_border = block.ratio.T @ work[front.border]
            work[front.pivots] = block.inverse @ work[front.pivots] - from_border
        return np.ascontiguousarray(work[plan.rank].T).reshape(x.shape)

    def selected_inverse(self) -> SelectedInverse:
        plan = self.plan
        entries = np.empty(plan.nnz)
        borders: dict[int, Array] = {}
        for f in reversed(range(len(plan.fronts))):
            front = plan.fronts[f]
            inverse, ratio = self.blocks[f]
            p, size = front.shape
            dense = inverse
            if size > p:
                border = borders.pop(f).reshape(size - p, size - p)
                side = border @ ratio
                dense = np.empty((size, size))
                dense[:p, :p] = inverse + ratio.T @ side
                dense[:p, p:] = -side.T
                dense[p:, :p] = -side
                dense[p:, p:] = border
            entries[front.entries] = dense.take(front.places)
            for child, places in front.children:
                borders[child] = dense.take(places)
        return SelectedInverse(entries[plan.diagonal], entries)
