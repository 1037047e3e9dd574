"""Neighbours of areas on a line or a grid. The areas are numbered from 1, row by row."""

from __future__ import annotations

from statsmodels_sae._util.keywords import check_count

#: The moves to a neighbour, as (rows down, columns right), in the order of the areas' numbers.
_ROOK_MOVES = ((-1, 0), (0, -1), (0, 1), (1, 0))
_QUEEN_MOVES = ((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1))


def _grid(rows: int, columns: int, moves: tuple[tuple[int, int], ...]) -> dict[int, list[int]]:
    rows = check_count("rows", rows)
    columns = check_count("columns", columns)
    neighbors = {}
    for row in range(rows):
        for column in range(columns):
            area = row * columns + column + 1
            neighbors[area] = [
                area + down * columns + right
                for down, right in moves
                if 0 <= row + down < rows and 0 <= column + right < columns
            ]
    return neighbors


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
    return _grid(rows, columns, _ROOK_MOVES)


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
    return _grid(rows, columns, _QUEEN_MOVES)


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
