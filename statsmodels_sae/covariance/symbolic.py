"""Plan a sparse Cholesky factorisation: the ordering, and the dense fronts that follow.

The plan depends on the sparsity pattern alone, so it is made once for a map.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from statsmodels_sae._typing import Array

#: Matrices up to this order are factorised as one dense front.
DENSE_ORDER = 100
#: The most entries that the Cholesky factor may have.
MAX_FILL = 60_000_000


@dataclass
class Front:
    """Variables that are eliminated together, and the later ones that they touch.

    Attributes
    ----------
    pivots : slice
        The eliminated variables, in the new order.
    border : ndarray
        The later variables.
    entries, places : ndarray
        The matrix entries that are assembled here, and their flat positions in the front.
    children : list of (int, ndarray)
        Earlier fronts, each with the flat positions of its border block in this one.
    """

    pivots: slice
    border: Array
    entries: Array
    places: Array
    children: list[tuple[int, Array]] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of pivots, and the order of the front."""
        p = self.pivots.stop - self.pivots.start
        return p, p + len(self.border)


class Plan:
    """The elimination order and the fronts, children first, of a symmetric pattern.

    Parameters
    ----------
    pattern : csr_array
        Symmetric, with a full diagonal and sorted indices.
    """

    def __init__(self, pattern: sparse.csr_array) -> None:
        n = pattern.shape[0]
        rows = np.repeat(np.arange(n), np.diff(pattern.indptr))
        self.diagonal = np.flatnonzero(rows == pattern.indices)
        self.nnz = pattern.nnz
        self.dense = n <= DENSE_ORDER or pattern.nnz > n * n / 4
        if self.dense:
            members, parents = [np.arange(n)], [-1]
        else:
            members, parents = _supernodes(pattern)
        self.order = np.concatenate(members)
        self.rank = np.argsort(self.order)
        sizes = np.array([len(m) for m in members])
        self.fronts = _fronts(self.rank[rows], self.rank[pattern.indices], sizes, parents)


def _minimum_degree(pattern: sparse.csr_array) -> Array:
    """Return each variable's place in SuperLU's minimum degree ordering."""
    n = pattern.shape[0]
    ones = sparse.csc_matrix((np.ones(pattern.nnz), pattern.indices, pattern.indptr), (n, n))
    # Only the ordering is wanted; the incomplete factorisation drops everything.
    dominant = ones + 100.0 * n * sparse.identity(n, format="csc")
    options = {"SymmetricMode": True}
    return spilu(dominant, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", options=options).perm_c


def _cost(pivots: int, border: int) -> float:
    """Estimate the nanoseconds that a front takes: calls, copies and arithmetic."""
    size = pivots + border
    return 45_000 + 3 * size * size + 7 * border * border + 0.13 * pivots * size * size


def _supernodes(pattern: sparse.csr_array) -> tuple[list[Array], list[int]]:
    """Merge the elimination tree's nodes wherever one dense front is cheaper than two."""
    n = pattern.shape[0]
    order = np.argsort(_minimum_degree(pattern))
    upper = sparse.triu(pattern[order][:, order], k=1, format="csr")
    pointers, columns = upper.indptr.tolist(), upper.indices.tolist()
    below: list[list[tuple[int, set[int]]]] = [[] for _ in range(n)]
    merged = [[j] for j in range(n)]
    kept: list[list[int]] = [[] for _ in range(n)]
    width = [0] * n
    fill = 0
    for j in range(n):
        children = sorted(below[j], key=lambda child: -len(child[1]))
        below[j] = []
        reach = children[0][1] if children else set()
        reach.update(columns[pointers[j] : pointers[j + 1]], *(c[1] for c in children[1:]))
        reach.discard(j)
        width[j] = border = len(reach)
        fill += border
        if fill > MAX_FILL:
            raise ValueError(
                f"The map is too densely connected: its factorisation needs over {MAX_FILL:,} "
                "entries. Keep only adjacent areas, or each area's few nearest, as neighbors."
            )
        for child, _ in children:
            own, other = len(merged[j]), len(merged[child])
            if _cost(own + other, border) <= _cost(own, border) + _cost(other, width[child]):
                merged[j] = merged[child] + merged[j]
                kept[j] += kept[child]
                merged[child] = []
            else:
                kept[j].append(child)
        if j < n - 1:
            # Hanging each island under the last variable lets small islands share a front.
            below[min(reach, default=n - 1)].append((j, reach))

    visit, parent_of, stack = [], {n - 1: -1}, [n - 1]
    while stack:
        visit.append(node := stack.pop())
        parent_of.update(dict.fromkeys(kept[node], node))
        stack += kept[node]
    visit.reverse()
    position = {node: i for i, node in enumerate(visit)} | {-1: -1}
    return [order[merged[node]] for node in visit], [position[parent_of[node]] for node in visit]


def _fronts(rows: Array, columns: Array, sizes: Array, parents: list[int]) -> list[Front]:
    ends = np.cumsum(sizes)
    home = np.repeat(np.arange(len(sizes)), sizes)[np.minimum(rows, columns)]
    entries = np.split(np.argsort(home, kind="stable"), np.cumsum(np.bincount(home))[:-1])
    children: list[list[int]] = [[] for _ in sizes]
    local = np.empty(ends[-1], dtype=np.intp)
    fronts: list[Front] = []
    for f, (own, end) in enumerate(zip(entries, ends.tolist(), strict=True)):
        first = end - int(sizes[f])
        touched = np.concatenate([rows[own], *(fronts[c].border for c in children[f])])
        border = np.unique(touched[touched >= end])
        size = end - first + len(border)
        local[first:end] = np.arange(end - first)
        local[border] = np.arange(end - first, size)
        front = Front(slice(first, end), border, own, local[rows[own]] * size + local[columns[own]])
        for c in children[f]:
            if len(at := local[fronts[c].border]):
                front.children.append((c, (at[:, None] * size + at).ravel()))
        fronts.append(front)
        if parents[f] >= 0:
            children[parents[f]].append(f)
    return fronts
