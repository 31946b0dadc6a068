"""How a plane splits a simplex into smaller simplices.

With k vertices a_i inside and m vertices b_j cut off, the inner part is a product of two
simplices whose corners form a grid: row i holds a_i, then the crossings on the edges
a_i b_0, a_i b_1, ... Each monotone path through the grid is one sub-simplex (the staircase
triangulation). Without its first column, the grid triangulates the interface.
"""

from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Corner = tuple[int, int]


@cache
def staircases(dim: int, inner: int, interface: bool) -> tuple[tuple[Corner, ...], ...]:
    """The sub-simplices of a simplex whose first ``inner`` vertices lie in the phase.

    A corner (i, j) is the crossing on the edge from inner vertex i to vertex j, and (i, i) is
    vertex i itself. The vertices that are cut off are visited from the last one down.
    """
    columns: list[int | None] = [*([] if interface else [None]), *range(dim, inner - 1, -1)]
    if inner == 0 or not columns:
        return ()
    steps = inner + len(columns) - 2
    paths = []
    for down in combinations(range(steps), inner - 1):
        rows = [sum(step < n for step in down) for n in range(steps + 1)]
        paths.append(tuple((i, columns[n - i] or i) for n, i in enumerate(rows)))
    return tuple(paths)


def subdivide(
    inner: NDArray[np.bool_], interface: bool = False
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Split many simplices at once.

    The result is conforming if each simplex lists its vertices in one global order.
    Sub-simplices have no particular orientation.

    Args:
        inner: Which vertices lie in the phase, shape (simplices, dim + 1).
        interface: Triangulate the interface instead of the inner part.

    Returns:
        The parent of each sub-simplex, shape (n,), and its corners, shape (n, corners, 2),
        as pairs of the parent's vertex positions in the sense of `staircases`.
    """
    dim = inner.shape[1] - 1
    patterns = sum(column * np.uint8(1 << v) for v, column in enumerate(inner.T))
    count = np.bitwise_count(patterns)
    every = np.arange(2 << dim)[:, None] >> np.arange(dim + 1) & 1
    orders = np.argsort(1 - every, axis=1, kind="stable")
    parents = [np.empty(0, dtype=np.intp)]
    corners = [np.empty((0, dim + 1 - interface, 2), dtype=np.intp)]
    for k in range(1, dim + 2):
        found = np.flatnonzero(count == k)
        for path in staircases(dim, k, interface):
            parents.append(found)
            corners.append(orders[:, np.array(path)].take(np.take(patterns, found), axis=0))
    return np.concatenate(parents), np.concatenate(corners)


def at_corners(
    values: NDArray[np.float64], data: NDArray[Any], ends: NDArray[Any]
) -> NDArray[np.float64]:
    """Interpolate vertex data to where the level set vanishes on edges.

    Args:
        values: The level set, shape (vertices,).
        data: What to interpolate, shape (vertices, components).
        ends: Pairs of vertices, shape (..., 2). An equal pair gives that vertex's data.

    Returns:
        Shape (..., components).
    """
    first, second = ends[..., 0].astype(np.intp), ends[..., 1].astype(np.intp)
    same = first == second
    a, b = np.where(same, 0.0, values.take(first)), np.where(same, 1.0, values.take(second))
    result: NDArray[np.float64] = (b / (b - a))[..., None] * data.take(first, axis=0)
    result += (a / (a - b))[..., None] * data.take(second, axis=0)
    return result
