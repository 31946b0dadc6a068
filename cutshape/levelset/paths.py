"""Shortest paths along the edges of the mesh, over all ranks. Every function is collective."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from cutshape.geometry.grid import Grid
from cutshape.parallel import anywhere, exchange
from cutshape.quadrature.rules import Array


def least(grid: Grid, vertices: NDArray[Any], values: Array) -> Array:
    """The least of the values that any rank gives each vertex, or infinity if there is none."""
    result, index_map = np.full(len(grid.spacing), np.inf), grid.index_map
    np.minimum.at(result, vertices, values)
    owners = np.asarray(index_map.owners)
    ghosts = np.column_stack([index_map.ghosts, result[grid.num_vertices :]])
    counts = np.bincount(owners, minlength=grid.comm.size)
    numbers, theirs = exchange(grid.comm, ghosts[np.argsort(owners, kind="stable")], counts).T
    np.minimum.at(result, numbers.astype(np.int64) - index_map.local_range[0], theirs)
    return grid.lowest(result)


def shortest(grid: Grid, start: Array, arcs: NDArray[Any], lengths: Array) -> Array:
    """The greatest values, up to ``start``, that rise by no more than its length along any arc.

    Args:
        grid: The mesh.
        start: At each vertex. It may be infinite.
        arcs: From which vertex to which, shape (2, arcs).
        lengths: Of the arcs. None is negative.
    """
    size, values = len(start), start
    while True:
        sources = np.flatnonzero(np.isfinite(values))
        floor = values[sources].min(initial=0)
        ends = np.hstack([arcs, [np.full_like(sources, size), sources]])
        graph = csr_array((np.append(lengths, values[sources] - floor), ends), (size + 1,) * 2)
        own = np.minimum(dijkstra(graph, indices=size)[:size] + floor, values)
        values = least(grid, np.arange(size), own)
        if not anywhere(grid.comm, values + 1e-12 * (values - floor) < own):
            return values
