"""Tell quickly that a pattern's Cholesky factor will be far from sparse.

The minimum degree ordering takes minutes on a large map whose links ignore distance. A rough
version of it, which eliminates many variables in each round, shows early where that leads: the
variables around a connected set of eliminated ones form a dense block of the factor (George and
Liu's quotient graph).
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from statsmodels_sae._typing import Array

#: A pattern that fills up shows it within so many rounds. Any other is left to the real ordering.
_ROUNDS = 80
#: The share of the variables, by lowest degree, that a round may eliminate. A larger one is faster,
#: and strays further from minimum degree.
_CANDIDATE_SHARE = 0.1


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
