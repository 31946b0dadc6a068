"""This rank's part of an overlap of phases, or of its surface, as conforming oriented simplices.

Each level set clips the mesh that the last one left. A node that all but lies on an interface is
taken to lie on it, so that no simplex is flat.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cutshape.geometry.grid import facet_vertices
from cutshape.geometry.overlap_state import OverlapState
from cutshape.geometry.state import CutState
from cutshape.quadrature.rules import Array
from cutshape.quadrature.subdivision import subdivide

type Indices = NDArray[Any]


class Fragments(NamedTuple):
    """Simplices whose corners lie anywhere in background cells."""

    cells: NDArray[np.int32]
    """The background cell of each simplex, shape (n,)."""
    nodes: Indices
    """The numbers of its corners, shape (n, corners)."""
    shares: Array
    """Their barycentric coordinates in that cell, shape (n, corners, dim + 1)."""
    turns: list[tuple[Indices, Array]]
    """How each set of nodes comes from the last: pairs of those, and how far along each."""
    walls: Indices
    """For each node, one bit for each level set that is zero there."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of simplices and of their corners."""
        return self.nodes.shape

    def at(self, points: Array) -> Array:
        """The corners' coordinates, shape (n, corners, dim), the same to the bit on every rank."""
        for ends, fractions in self.turns:
            points = _between(points, ends, fractions)
        return np.asarray(points[self.nodes])

    def merged(self, by_cell: bool = False) -> tuple[Indices, Indices]:
        """As `Patch.merged`."""
        keys = self.nodes + self.cells[:, None].astype(np.int64) * (len(self.walls) * by_cell)
        _, first, numbers = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        return first, numbers.reshape(keys.shape)

    def on_walls(self) -> Indices:
        """For each simplex, one bit for each interface that it lies in."""
        return np.asarray(np.bitwise_and.reduce(self.walls[self.nodes], axis=1))

    def only(self, rows: Any) -> "Fragments":
        """Some of the simplices."""
        return self._replace(
            cells=self.cells[rows], nodes=self.nodes[rows], shares=self.shares[rows]
        )


def filling(state: OverlapState, near: Any) -> Fragments:
    """The overlap, in simplices of positive orientation. Collective.

    Args:
        state: The overlap.
        near: Within about this share of a cell, a node lies on an interface. Perhaps by vertex.
    """
    grid, count = state.grid, len(state.states)
    # Every rank splits a face alike if it numbers the nodes in one order, which each turn keeps.
    order = np.argsort(grid.index_map.local_to_global(np.arange(len(state.negative), dtype="i4")))
    cells = state.owned(state.active(True))
    nodes, shares = np.argsort(order)[grid.cells[cells]], np.eye(grid.dim + 1)
    shares = np.broadcast_to(shares, (len(cells), *shares.shape))
    turns = [(np.column_stack([order, order]), np.zeros(len(order)))]
    values = [s.values for s in state.states] + [near * _size(s) for s in state.states]
    data, middles = np.column_stack(values)[order], grid.points[order]
    walls = np.zeros(len(order), dtype=np.int64)
    for level, inside in enumerate(state.inside):
        given = data[:, level] * (1 if inside else -1)
        signed = np.where(np.abs(given) <= data[:, count + level], 0, given)
        by_number = np.argsort(nodes, axis=1)
        nodes = np.take_along_axis(nodes, by_number, axis=1)
        mean = given[nodes].mean(axis=1)
        level_with = ~signed[nodes].any(axis=1) & (mean < 0 if inside else mean <= 0)
        parents, local = subdivide((signed[nodes] < 0) | level_with[:, None])
        at_zero = signed[nodes[parents[:, None], local[..., 1]]] == 0
        local = np.where(at_zero[..., None], local[..., 1:], local)
        codes = nodes[parents[:, None, None], local] @ np.array([len(signed), 1])
        solid = np.diff(np.sort(codes, axis=1), axis=1).all(axis=1)
        codes, numbers = np.unique(codes[solid], return_inverse=True)
        parents, nodes = parents[solid], numbers.reshape(-1, grid.dim + 1)

        ends = np.column_stack(np.divmod(codes, max(len(signed), 1)))
        first, second = signed[ends].T
        fractions = np.divide(first, first - second, np.zeros(len(ends)), where=first != second)
        turns.append((ends, fractions))
        local = by_number[parents[:, None, None], local[solid]]
        start, end = (shares[parents[:, None], local[..., k]] for k in (0, 1))
        cells, shares = cells[parents], start + fractions[nodes, None] * (end - start)
        data, middles = _between(data, ends, fractions), middles[ends].mean(axis=1)
        walls = walls[ends[:, 0]] & walls[ends[:, 1]] | (second >= 0).astype(np.int64) << level

    # With its corners at the midpoints a simplex has the same orientation, and is never thin.
    turned = np.linalg.det(middles[nodes[:, 1:]] - middles[nodes[:, :1]]) < 0
    for array in (nodes, shares):
        array[turned, :2] = array[turned, 1::-1]
    return Fragments(cells, nodes, shares, turns, walls)


def hull(state: OverlapState, body: Fragments) -> Fragments:
    """The surface of the `filling`, facing out. Collective."""
    grid, bits = state.grid, 1 << np.arange(state.grid.dim + 1)
    outer = np.zeros(len(grid.cells), dtype=np.int64)
    np.add.at(outer, grid.boundary[:, 0], bits[grid.boundary[:, 1]])
    body = body.only((outer[body.cells] > 0) | body.walls[body.nodes].any(axis=1))
    sides = facet_vertices(grid.dim)
    sides[1::2, :2] = sides[1::2, 1::-1]
    faces = body._replace(
        cells=np.repeat(body.cells, len(sides)),
        nodes=body.nodes[:, sides].reshape(-1, grid.dim),
        shares=body.shares[:, sides].reshape(-1, grid.dim, grid.dim + 1),
    )
    in_facet = ~faces.shares.any(axis=1) @ bits
    chosen = (in_facet & outer[faces.cells] > 0) | (faces.on_walls() > 0)
    faces, in_facet = faces.only(chosen), in_facet[chosen]

    # A level set may be zero between two parts of the phase, which other ranks may hold.
    alone = _once(np.sort(faces.nodes, axis=1))
    seam = alone & (in_facet > 0) & (in_facet & outer[faces.cells] == 0)
    centres = np.sort(faces.only(seam).at(grid.points), axis=1).sum(axis=1)  # rounded alike
    parts = grid.comm.allgather(centres)
    start = sum(map(len, parts[: grid.comm.rank]))
    alone[seam] = _once(np.concatenate(parts))[start : start + np.count_nonzero(seam)]
    return faces.only(alone)


def _once(rows: NDArray[Any]) -> NDArray[np.bool_]:
    """Which rows have no twin."""
    _, which, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    return np.asarray(counts[which.ravel()] == 1)


def _size(state: CutState) -> Array:
    """How large a level set gets in the cut cells around each vertex. Collective."""
    grid, cells = state.grid, state.grid.cells[state.cut]
    sizes = np.abs(state.values[cells]).max(axis=1, keepdims=True)
    return np.asarray(grid.summed(cells, sizes) / np.maximum(grid.summed(cells), 1))


def _between(data: Array, ends: Indices, fractions: Array) -> Array:
    start = data[ends[:, 0]]
    return np.asarray(start + fractions[:, None] * (data[ends[:, 1]] - start))
