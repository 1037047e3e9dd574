"""Plan a sparse Cholesky factorisation: the ordering, and the dense fronts that follow.

The plan depends on the sparsity pattern alone, so it is made once for a map.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from statsmodels_sae._typing import Array
from statsmodels_sae.covariance.filling import fills_up

#: Matrices up to this order are factorised as one dense front.
DENSE_ORDER = 100
#: The most entries that the Cholesky factor may have.
MAX_FILL = 60_000_000
#: On a map that fills up, the trial may find a percent or so more entries than the ordering would.
_TRIAL_MARGIN = 1.03
#: If more than one entry in this many is set, the factor fills up anyway, and is taken densely.
_DENSE_ONE_IN = 4
#: A diagonal this many times any row's sum keeps SuperLU from pivoting off it.
_DOMINANCE = 100.0
#: Roughly the nanoseconds that a front takes: for its Python calls, for each of its entries, for
#: each entry passed on to its parent, and for each multiplication. Only their ratios matter.
_CALL_COST = 45_000
_ENTRY_COST = 3
_UPDATE_COST = 7
_MULTIPLY_COST = 0.13
_NO_PARENT = -1
_TOO_FULL = (
    f"The map is too densely connected: its factorisation needs over {MAX_FILL:,} entries, the "
    "limit. Keep only adjacent areas, or each area's few nearest, as neighbors."
)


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

    Attributes
    ----------
    order, rank : ndarray of int
        The variables in the order of elimination, and each one's place in that order.
    diagonal : ndarray of int
        The positions of the diagonal among the pattern's entries.
    dense : bool
        Whether there is one front, in the original order.
    """

    def __init__(self, pattern: sparse.csr_array) -> None:
        n = pattern.shape[0]
        rows = np.repeat(np.arange(n), np.diff(pattern.indptr))
        self.diagonal = np.flatnonzero(rows == pattern.indices)
        self.nnz = pattern.nnz
        self.dense = n <= DENSE_ORDER or pattern.nnz > n * n / _DENSE_ONE_IN
        tree = _Tree([np.arange(n)], [_NO_PARENT]) if self.dense else _assembly_tree(pattern)
        self.order = np.concatenate(tree.pivots)
        self.rank = np.argsort(self.order)
        self.fronts = _fronts(self.rank[rows], self.rank[pattern.indices], tree)


class _Tree(NamedTuple):
    """For each front, children first: the variables that it eliminates, and its parent."""

    pivots: list[Array]
    parents: list[int]


@dataclass(slots=True)
class _Node:
    """A front in the making: its pivots, the fronts below it and the size of its border."""

    pivots: list[int]
    children: list[_Node]
    border_size: int


class _Pending(NamedTuple):
    """A node that awaits its parent, and the later variables that it touches."""

    node: _Node
    border: set[int]


def _minimum_degree(pattern: sparse.csr_array) -> Array:
    """Return each variable's place in SuperLU's minimum degree ordering."""
    n = pattern.shape[0]
    ones = sparse.csc_matrix((np.ones(pattern.nnz), pattern.indices, pattern.indptr), (n, n))
    dominant = ones + _DOMINANCE * n * sparse.identity(n, format="csc")
    # Only the ordering is wanted; the incomplete factorisation drops everything.
    incomplete = spilu(
        dominant,
        drop_tol=1.0,
        fill_factor=1.0,
        permc_spec="MMD_AT_PLUS_A",
        options={"SymmetricMode": True},
    )
    return incomplete.perm_c


def _cost(pivots: int, border: int) -> float:
    """Estimate the time that a front takes: calls, copies and arithmetic."""
    size = pivots + border
    copies = _ENTRY_COST * size * size + _UPDATE_COST * border * border
    return _CALL_COST + copies + _MULTIPLY_COST * pivots * size * size


def _adopt(parent: _Node, child: _Node) -> None:
    """Merge a child into its parent if one dense front is cheaper than two; else hang it below."""
    together = _cost(len(parent.pivots) + len(child.pivots), parent.border_size)
    parent_alone = _cost(len(parent.pivots), parent.border_size)
    child_alone = _cost(len(child.pivots), child.border_size)
    if together <= parent_alone + child_alone:
        parent.pivots = child.pivots + parent.pivots
        parent.children += child.children
    else:
        parent.children.append(child)


def _elimination_tree(upper: sparse.csr_array) -> _Node:
    """Eliminate the variables of a strict upper triangle in turn; return the last one's node."""
    n = upper.shape[0]
    last = n - 1
    pointers = upper.indptr.tolist()
    columns = upper.indices.tolist()
    waiting_for: dict[int, list[_Pending]] = {}
    fill = 0
    for j in range(n):
        # A variable touches its own later neighbours, and all that its children touch. The
        # largest child's set is taken over, which saves copying it.
        children = sorted(waiting_for.pop(j, []), key=lambda child: -len(child.border))
        border = children[0].border if children else set()
        border.update(columns[pointers[j] : pointers[j + 1]])
        for child in children[1:]:
            border.update(child.border)
        border.discard(j)
        fill += len(border)
        # The variables of a border will all touch each other.
        if fill + len(border) * (len(border) - 1) // 2 > MAX_FILL:
            raise ValueError(_TOO_FULL)
        node = _Node([j], [], len(border))
        for child in children:
            _adopt(node, child.node)
        if j < last:
            # Hanging each island under the last variable lets small islands share a front.
            parent = min(border, default=last)
            waiting_for.setdefault(parent, []).append(_Pending(node, border))
    return node


def _assembly_tree(pattern: sparse.csr_array) -> _Tree:
    """Order the variables to keep the factor sparse, and group them into fronts."""
    if fills_up(pattern, _TRIAL_MARGIN * MAX_FILL):
        raise ValueError(_TOO_FULL)
    order = np.argsort(_minimum_degree(pattern))
    root = _elimination_tree(sparse.triu(pattern[order][:, order], k=1, format="csr"))
    nodes = []
    unvisited = [root]
    while unvisited:
        node = unvisited.pop()
        nodes.append(node)
        unvisited += node.children
    nodes.reverse()

    position = {id(node): f for f, node in enumerate(nodes)}
    parents = [_NO_PARENT] * len(nodes)
    for f, node in enumerate(nodes):
        for child in node.children:
            parents[position[id(child)]] = f
    return _Tree([order[node.pivots] for node in nodes], parents)


def _entries_by_front(rows: Array, columns: Array, sizes: list[int]) -> list[Array]:
    """Give each matrix entry to the front that eliminates the earlier of its two variables."""
    front_of_variable = np.repeat(np.arange(len(sizes)), sizes)
    front_of_entry = front_of_variable[np.minimum(rows, columns)]
    ends = np.cumsum(np.bincount(front_of_entry))
    return np.split(np.argsort(front_of_entry, kind="stable"), ends[:-1])


def _fronts(rows: Array, columns: Array, tree: _Tree) -> list[Front]:
    """Lay out the fronts, given each matrix entry's row and column in the order of elimination."""
    sizes = [len(pivots) for pivots in tree.pivots]
    children: list[list[int]] = [[] for _ in sizes]
    # Each variable's row within the front at hand; the others' entries are stale.
    local = np.empty(sum(sizes), dtype=np.intp)
    fronts: list[Front] = []
    first = 0
    for f, entries in enumerate(_entries_by_front(rows, columns, sizes)):
        end = first + sizes[f]
        touched = np.concatenate([rows[entries], *(fronts[c].border for c in children[f])])
        border = np.unique(touched[touched >= end])
        size = sizes[f] + len(border)
        local[first:end] = np.arange(sizes[f])
        local[border] = np.arange(sizes[f], size)
        places = local[rows[entries]] * size + local[columns[entries]]
        front = Front(slice(first, end), border, entries, places)
        for c in children[f]:
            child_rows = local[fronts[c].border]
            if len(child_rows):  # an island has nothing to pass on
                front.children.append((c, (child_rows[:, None] * size + child_rows).ravel()))
        fronts.append(front)
        if tree.parents[f] != _NO_PARENT:
            children[tree.parents[f]].append(f)
        first = end
    return fronts
