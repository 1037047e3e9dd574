"""Sparse Cholesky factorisation and selected inversion on dense fronts.

Write a front as ``[[A, B'], [B, C]]`` with the pivots first, and let ``E = B A^-1``. Its
parent receives ``C - E B'``. On the way back down, with ``S`` the inverse on the border, the
inverse is ``-S E`` beside the pivots and ``A^-1 + E' S E`` on them (Takahashi's recursion).
That yields the inverse wherever the matrix itself is not zero, which is all that a trace needs.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from statsmodels_sae._util.arrays import Array
from statsmodels_sae.covariance.sparse.symbolic import Plan


class SelectedInverse(NamedTuple):
    """An inverse's diagonal, and the entries that its field's `derivative_rows` needs."""

    diagonal: Array
    entries: Array


class MultifrontalFactor:
    """The factorisation of a positive definite matrix, given its values on a `Plan`.

    Attributes
    ----------
    blocks : list of ndarray
        ``[A^-1, -E']`` for each front, stored by columns.
    """

    def __init__(self, plan: Plan, values: Array) -> None:
        self.plan = plan
        self.blocks: list[Array] = []
        self._root_diagonal = np.empty(len(plan.order))
        values = values.take(plan.entry_order)
        updates: dict[int, Array] = {}
        for f, front in enumerate(plan.fronts):
            b = len(front.border)
            p = len(front.variables) - b
            parts = [values[front.entries], *[updates.pop(child) for child, _ in front.children]]
            flat = np.bincount(front.places, np.concatenate(parts), p * p + b * p + b * b)
            pivot_block = flat[: p * p].reshape(p, p).T
            root, failure = lapack.dpotrf(pivot_block, lower=True, overwrite_a=True)
            if failure:
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            self._root_diagonal[front.pivots] = root.diagonal()
            inverse_root, _ = lapack.dtrtri(root, lower=True, overwrite_c=True)
            # With A = L L', the block is L^-T times [L^-1, -L^-1 B'].
            halfway = np.empty((p, p + b), order="F")
            halfway[:, :p] = inverse_root
            if b:
                # B has been added to B', which is therefore halved.
                twice_side = flat[p * p : -b * b].reshape(b, p).T
                side = blas.dgemm(
                    -0.5, inverse_root, twice_side, 0.0, halfway[:, p:], overwrite_c=1
                )
                corner = flat[-b * b :].reshape(b, b).T
                update = blas.dgemm(-1.0, side.T.copy("F"), side, 1.0, corner, overwrite_c=1)
                updates[f] = update.ravel("F")
            self.blocks.append(blas.dgemm(1.0, inverse_root.T.copy("F"), halfway))

    def logdet(self) -> float:
        return 2 * float(np.log(self._root_diagonal).sum())

    @cached_property
    def _forward_steps(self) -> list[tuple[slice, Array, Array]]:
        """The pivots, the border and ``-E`` of each front that has a border."""
        return [
            (front.pivots, front.border, block[:, len(block) :].T)
            for front, block in zip(self.plan.fronts, self.blocks, strict=True)
            if len(front.border)
        ]

    def solve(self, x: Array) -> Array:
        plan = self.plan
        if plan.dense:
            (inverse,) = self.blocks
            return x @ inverse
        # A single vector stays one, since rows of a matrix are slower to pick.
        columns = x if x.ndim == 1 else x.reshape(-1, x.shape[-1]).T
        work = columns.take(plan.order, 0)
        for pivots, border, minus_ratio in self._forward_steps:
            work[border] = work.take(border, 0) + minus_ratio.dot(work[pivots])
        for front, block in zip(plan.fronts[::-1], self.blocks[::-1], strict=True):
            work[front.pivots] = block.dot(work.take(front.variables, 0))
        return np.ascontiguousarray(work.take(plan.rank, 0).T).reshape(x.shape)

    def selected_inverse(self) -> SelectedInverse:
        plan = self.plan
        by_front = np.empty(plan.nnz)
        borders: dict[int, Array] = {}
        for f in reversed(range(len(plan.fronts))):
            front = plan.fronts[f]
            block = self.blocks[f]
            p = len(block)
            if b := len(front.border):
                corner = borders.pop(f)
                side = blas.dgemm(1.0, block[:, p:], corner.reshape(b, b).T)
                on_pivots = blas.dgemm(1.0, side, block[:, p:], 1.0, block[:, :p], trans_b=True)
                flat = np.concatenate([on_pivots.ravel("F"), side.ravel("F"), corner])
            else:
                flat = block.ravel("F")
            taken = flat.take(front.places)
            by_front[front.entries] = taken[: front.entries.stop - front.entries.start]
            for child, part in front.children:
                borders[child] = taken[part]
        entries = by_front.take(plan.entry_rank)
        return SelectedInverse(entries[plan.diagonal], entries)
