"""The grid of a periodic cell, on which opposite faces are one."""

from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray

from cutshape.facade import core
from cutshape.geometry.grid import Grid, GridSpace, accumulate, geometric
from cutshape.geometry.images import Images
from cutshape.geometry.periodic import Periodic
from cutshape.quadrature.rules import Array


class Wrapped(Grid):
    """The same vertices and cells, but the images of a vertex hold one value, as its ghosts do.

    Unlike ghosts they are all owned. So what is added up over the owned vertices, such as a
    gradient or `volumes`, is `split` evenly among them.

    Attributes:
        space: A clone of the given space, whose grid this is.
    """

    periodic: Periodic

    def __init__(self, plain: Grid, space: fem.FunctionSpace, periodic: Periodic) -> None:
        super().__init__(space)
        self.periodic, self.lattice = periodic, core(periodic)
        self._images = self.lattice.images(space)
        self._plain, self.space = plain, GridSpace(space.clone(), self)

    @staticmethod
    def of_cell(space: fem.FunctionSpace, periodic: Periodic) -> "Wrapped":
        """The wrapped grid of a space, made once. Collective."""
        grids, lattice = (plain := Grid.of(space)).wrapped, core(periodic)
        alike = (g for g in grids if g.lattice.covers(lattice) and lattice.covers(g.lattice))
        found: Wrapped | None = next(alike, None)
        if found is None:
            grids.append(found := Wrapped(plain, space, periodic))
        found.follow()
        return found

    @property
    def plain(self) -> Grid:
        return self._plain

    def follow(self) -> None:
        self.plain.follow()
        super().follow()

    def shared(self, values: NDArray[Any]) -> Array:
        self._images.copy(result := super().shared(values))
        return result

    def summed(self, vertices: NDArray[Any], values: NDArray[Any] | None = None) -> Array:
        self._images.add(result := super().summed(vertices, values))
        return result

    def lowest(self, values: Array) -> Array:
        self._images.least(result := super().shared(values))
        return self.shared(result)

    def tiled(self, points: Array, margin: float) -> tuple[Array, NDArray[np.intp]]:
        moved, rows, (low, high) = [points], [np.arange(len(points))], self.box
        for vector in self.lattice.translations(self.box, 2 * margin)[1:]:
            near = (points > low - margin - vector) & (points < high + margin - vector)
            rows.append(np.flatnonzero(near.all(axis=1)))
            moved.append(points[rows[-1]] + vector)
        return np.concatenate(moved), np.concatenate(rows)

    def split(self, amounts: Array) -> Array:
        result = np.array(amounts, dtype=float)
        self._images.add(result.T)
        result[..., self._images.nodes] /= self._images.sizes
        return result

    @geometric
    def volumes(self) -> Array:
        return self.split(self.plain.volumes)

    @geometric
    def longest_edge(self) -> Array:
        return -self.lowest(-self.plain.longest_edge)

    @cached_property
    def boundary_facets(self) -> NDArray[np.int32]:
        """The owned facets on the outer boundary, less the periodic faces."""
        return np.setdiff1d(self.plain.boundary_facets, self.lattice.facets)

    @cached_property
    def interior(self) -> NDArray[np.int32]:
        return self.plain.interior

    def simplices(self, dim: int) -> NDArray[np.int32]:
        """The vertices of each owned entity of a dimension, with one of each set of images."""
        return self.cache.once(("distinct", dim), lambda: self._distinct(dim))

    def _distinct(self, dim: int) -> NDArray[np.int32]:
        corners = super().simplices(dim)
        if dim == self.dim:
            return corners
        nodes, index_map = self.entities_on_faces(dim), self.mesh.topology.index_map(dim)
        middles = self.points[self.corners(dim)[nodes]].mean(axis=1)
        copies = Images(self.comm, self.lattice.faces, index_map, nodes, middles).copies
        return np.delete(corners, copies[copies < len(corners)], axis=0)

    def entities_on_faces(self, dim: int) -> NDArray[Any]:
        """The local entities of a dimension that lie on the periodic faces. Collective."""
        topology, entities = self.mesh.topology, self.lattice.facets
        if dim < self.dim - 1:
            topology.create_connectivity(self.dim - 1, dim)
            entities = topology.connectivity(self.dim - 1, dim).array.reshape(-1, 3)[entities]
        marks = la.vector(topology.index_map(dim))
        marks.array[entities] = 1
        return np.flatnonzero(accumulate(marks).array)
