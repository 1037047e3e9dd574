"""Plan a sparse Cholesky factorisation: whether it stays sparse, its ordering and its fronts.

The plan depends on the sparsity pattern alone, so it is made once for a map.

The minimum degree ordering takes minutes on a large map whose links ignore distance. A rough
version of it, which eliminates many variables in each round, shows early where that leads: the
variables around a connected set of eliminated ones form a dense block of the factor (George and
Liu's quotient graph).
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from statsmodels_sae._util.arrays import Array

#: A pattern that fills up shows it within so many rounds. Any other is left to the real ordering.
_ROUNDS = 80
#: The share of the variables, by lowest degree, that a round may eliminate. A larger one is faster,
#: and strays further from minimum degree.
_CANDIDATE_SHARE = 0.1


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
_MULTIPLY_COST = 0.3
#: A front of this order takes less time than its calls.
_TINY_FRONT = 50
_NO_PARENT = -1
_TOO_FULL = (
    f"The map is too densely connected: its factorisation needs over {MAX_FILL:,} entries, the "
    "limit. Keep only adjacent areas, or each area's few nearest, as neighbors."
)


def fills_up(pattern: sparse.csr_array, most: float) -> bool:
    """Whether eliminating by least degree soon commits the factor to over `most` entries."""
    n = pattern.shape[0]
    if _triangle(n) <= most or _triangle(_bandwidth(pattern)) <= most:
        return False
    eliminated = np.zeros(n, dtype=bool)
    pivots: list[int] = []
    fill = 0
    for _ in range(_ROUNDS):
        rows = pattern[np.flatnonzero(eliminated)]
        blocks, block_of = _dense_blocks(rows, eliminated)
        sizes = np.diff(blocks.indptr).astype(np.int64)
        fill += int(sizes[block_of[pivots]].sum())
        if fill + _triangle(int(sizes.max(initial=0))) > most:
            return True
        remaining = np.flatnonzero(~eliminated)
        if fill + _triangle(len(remaining)) <= most:
            return False

        # Blocks may overlap, so this is an upper bound, as in approximate minimum degree.
        links_left = np.diff(pattern.indptr) - np.bincount(rows.indices, minlength=n)
        degrees = links_left + blocks.T @ sizes
        by_degree = remaining[np.argsort(degrees[remaining], kind="stable")]
        candidates = by_degree[: int(np.ceil(_CANDIDATE_SHARE * len(remaining)))]
        pivots = _independent(candidates, pattern, blocks)
        eliminated[pivots] = True
    return False


def _triangle(order: int) -> int:
    """Return the entries below the diagonal of a dense block."""
    return order * (order - 1) // 2


def _bandwidth(pattern: sparse.csr_array) -> int:
    """Return the bandwidth in Cuthill and McKee's order, which no dense block need exceed."""
    order = csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    farthest = np.maximum.reduceat(rank[pattern.indices], pattern.indptr[:-1])
    return int((farthest - rank).max())


def _dense_blocks(rows: sparse.csr_array, eliminated: Array) -> tuple[sparse.csr_array, Array]:
    """Mark, in a row for each connected set of eliminated variables, the others that it touches.

    Also return the row of each eliminated variable.
    """
    n_sets, set_of_row = csgraph.connected_components(
        rows[:, np.flatnonzero(eliminated)], directed=False
    )
    n_rows = rows.shape[0]
    members = sparse.csr_array((np.ones(n_rows), (set_of_row, np.arange(n_rows))), (n_sets, n_rows))
    blocks = members @ rows
    blocks.data = (~eliminated[blocks.indices]).astype(float)
    blocks.eliminate_zeros()
    block_of = np.zeros(len(eliminated), dtype=np.intp)
    block_of[eliminated] = set_of_row
    return blocks, block_of


def _independent(
    candidates: Array, pattern: sparse.csr_array, blocks: sparse.csr_array
) -> list[int]:
    """Take the candidates in turn, but none whose degree an earlier one has changed."""
    blocks_of = sparse.csr_array(blocks.T)
    changed = np.zeros(pattern.shape[0], dtype=bool)
    taken = []
    for variable in candidates.tolist():
        if changed[variable]:
            continue
        taken.append(variable)
        changed[_columns(pattern, variable)] = True
        for block in _columns(blocks_of, variable):
            changed[_columns(blocks, block)] = True
    return taken


def _columns(matrix: sparse.csr_array, row: int) -> Array:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]


@dataclass
class Front:
    """Variables that are eliminated together, and the later ones that they touch.

    With the pivots first, a front is ``[[A, B'], [B, C]]``. It is held flat, as ``A``, ``B'`` and
    ``C`` in turn, each by columns, so that BLAS works on them in place. ``B`` shares with ``B'``.

    Attributes
    ----------
    pivots : slice
        The eliminated variables, in the new order.
    variables, border : ndarray
        Those followed by the later variables; and the later ones alone.
    entries : slice
        The matrix entries that are assembled here, as a part of the plan's `entry_order`.
    places : ndarray
        The flat positions of those entries, followed by those of each child's ``C``.
    children : list of (int, slice)
        Earlier fronts, each with its part of `places`.
    """

    pivots: slice
    variables: Array
    border: Array
    entries: slice
    places: Array
    children: list[tuple[int, slice]]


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
    entry_order, entry_rank : ndarray of int
        The pattern's entries front by front, and each one's place in that order.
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
        rows = self.rank[rows]
        columns = self.rank[pattern.indices]
        self.entry_order, counts = _entries_by_front(rows, columns, tree)
        self.entry_rank = np.empty_like(self.entry_order)
        self.entry_rank[self.entry_order] = np.arange(self.nnz)
        self.fronts = _fronts(rows[self.entry_order], columns[self.entry_order], counts, tree)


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
    own = len(parent.pivots)
    theirs = len(child.pivots)
    border = parent.border_size
    # Most fronts are tiny, or add nothing to their child's, and need no reckoning.
    if own + theirs + border <= max(_TINY_FRONT, theirs + child.border_size) or (
        _cost(own + theirs, border) <= _cost(own, border) + _cost(theirs, child.border_size)
    ):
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
        children = waiting_for.pop(j, [])
        if len(children) > 1:
            children.sort(key=lambda child: -len(child.border))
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
            parent = min(border) if border else last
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


def _entries_by_front(rows: Array, columns: Array, tree: _Tree) -> tuple[Array, list[int]]:
    """Sort and count the entries by the front that eliminates the earlier of their variables."""
    n_fronts = len(tree.pivots)
    numbers = np.arange(n_fronts, dtype=np.min_scalar_type(n_fronts))  # short ones sort faster
    front_of_variable = np.repeat(numbers, [len(pivots) for pivots in tree.pivots])
    front_of_entry = front_of_variable[np.minimum(rows, columns)]
    return np.argsort(front_of_entry, kind="stable"), np.bincount(front_of_entry).tolist()


def _slices(lengths: list[int]) -> list[slice]:
    """Return the parts of those lengths, end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]


def _flat_positions(p: int, b: int) -> Array:
    """Return where each entry of a front with `p` pivots and a border of `b` is held."""
    positions = np.empty((p + b, p + b), dtype=np.intp)
    positions[:p, :p] = np.arange(p * p).reshape(p, p)
    positions[:p, p:] = p * p + np.arange(p * b).reshape(b, p).T
    positions[p:, :p] = positions[:p, p:].T
    positions[p:, p:] = p * (p + b) + np.arange(b * b).reshape(b, b)
    return positions


def _fronts(rows: Array, columns: Array, counts: list[int], tree: _Tree) -> list[Front]:
    """Lay out the fronts, given their entries' rows and columns in the order of elimination."""
    sizes = [len(pivots) for pivots in tree.pivots]
    children: list[list[int]] = [[] for _ in sizes]
    # Each variable's row within the front at hand; the others' entries are stale.
    local = np.empty(sum(sizes), dtype=np.intp)
    fronts: list[Front] = []
    for f, (pivots, entries) in enumerate(zip(_slices(sizes), _slices(counts), strict=True)):
        touched = np.concatenate([rows[entries], *(fronts[c].border for c in children[f])])
        border = np.unique(touched[touched >= pivots.stop])
        variables = np.concatenate([np.arange(pivots.start, pivots.stop), border])
        local[variables] = np.arange(len(variables))
        positions = _flat_positions(sizes[f], len(border))
        parts = [positions[local[rows[entries]], local[columns[entries]]]]
        for c in children[f]:
            child_rows = local[fronts[c].border]
            parts.append(positions.take(child_rows, axis=0).take(child_rows, axis=1).ravel())
        _, *of_children = _slices([len(part) for part in parts])
        received = list(zip(children[f], of_children, strict=True))
        fronts.append(Front(pivots, variables, border, entries, np.concatenate(parts), received))
        if len(border):  # an island has nothing to pass on
            children[tree.parents[f]].append(f)
    return fronts
