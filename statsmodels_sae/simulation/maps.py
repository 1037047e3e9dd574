"""Neighbours of areas on a line or a grid. The areas are numbered from 1, row by row."""

from __future__ import annotations

from statsmodels_sae.checks import check_count


def _grid(rows: int, columns: int, moves: list[tuple[int, int]]) -> dict[int, list[int]]:
    rows, columns = check_count("rows", rows), check_count("columns", columns)
    return {
        r * columns + c + 1: [
            (r + down) * columns + c + right + 1
            for down, right in moves
            if 0 <= r + down < rows and 0 <= c + right < columns
        ]
        for r in range(rows)
        for c in range(columns)
    }


def rook_neighbors(rows: int, columns: int) -> dict[int, list[int]]:
    """Return the neighbours that share an edge on a grid.

    Parameters
    ----------
    rows, columns : int

    Returns
    -------
    dict
        The neighbours of each area; the areas are numbered from 1, row by row.
    """
    return _grid(rows, columns, [(-1, 0), (0, -1), (0, 1), (1, 0)])


def queen_neighbors(rows: int, columns: int) -> dict[int, list[int]]:
    """Return the neighbours that share an edge or a corner on a grid.

    Parameters
    ----------
    rows, columns : int

    Returns
    -------
    dict
        The neighbours of each area; the areas are numbered from 1, row by row.
    """
    return _grid(rows, columns, [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j])


def chain_neighbors(areas: int) -> dict[int, list[int]]:
    """Return the neighbours of areas on a line.

    Parameters
    ----------
    areas : int

    Returns
    -------
    dict
        The neighbours of each area; the areas are numbered from 1.
    """
    return rook_neighbors(1, areas)
