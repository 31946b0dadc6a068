"""The boundary of a design as a cloud of oriented points."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array

from cutshape.geometry.grid import Grid
from cutshape.geometry.state import CutState
from cutshape.geometry.subcells import interface_of
from cutshape.levelset.cloud import Cloud
from cutshape.quadrature.rules import Array
from cutshape.quadrature.subdivision import at_corners


@dataclass(frozen=True)
class Samples:
    """Points of a surface, each with its unit normal and the area that it stands for."""

    points: Array
    normals: Array
    areas: Array


class Surface:
    """The boundary of one phase, sampled at its centroid in each owned cut cell. Collective.

    In 3D those would be many, so they are pooled at the vertices just outside the phase. However
    thin the phase is, such a vertex sees one face of it only.

    Attributes:
        samples: With normals that point out of the phase.
        h: The size of the cells at each sample.
    """

    def __init__(self, grid: Grid, values: Array, inside: bool) -> None:
        state, points = CutState(grid, values), grid.points
        self.grid, self._cells = grid, grid.cells.take(state.cut, axis=0).astype(np.intp)
        cells, count = self._cells, len(state.cut)
        self._negative, self.inside = state.negative.take(cells), inside
        rows, ends = interface_of(state)
        corners = np.ascontiguousarray(
            at_corners(values, points, ends.swapaxes(0, 1)).transpose(2, 0, 1)
        )
        least = (1e-9 * grid.spacing.take(cells[:, 0])) ** (grid.dim - 1)
        pieces = _length(_across(corners)) / (grid.dim - 1) + least.take(rows)
        self._areas = areas = np.bincount(rows, pieces, count)
        self._touching = self._matrix(np.ones(cells.shape)).T
        self._around = np.maximum(self._summed(self._touching @ areas), 1e-300)
        moments = [np.bincount(rows, pieces * axis, count) for axis in corners.mean(axis=1)]
        at = values.take(cells.T)
        normals = _normals(_by_axis(points, cells), at / np.abs(at).max(axis=0))
        self._sums = np.array([areas, *moments, *(areas * normals)]).T
        self.sample()

    def turned(self) -> "Surface":
        """The boundary of the other phase."""
        result = copy(self)
        result.inside = not self.inside
        result.sample()
        return result

    def sample(self) -> None:
        grid, sums = self.grid, self._sums.T
        self._pools: NDArray[np.intp] | None = None
        if grid.dim == 3:
            outside = self._negative != self.inside
            self._shares = self._matrix(outside / (outside @ np.ones(4))[:, None])
            sums = (self._shares.T @ self._sums).T
            if grid.periodic is not None:  # a pool lies by the head of its images
                for k, x in enumerate(grid.points.T):
                    sums[1 + k] += sums[0] * (grid.shared(x) - x)
            sums = np.array([*map(self._summed, sums)])
            # A vertex in a sliver of the other phase sees both its faces, whose normals cancel.
            coherent = _length(sums[4:]) > sums[0] / 2
            for x in grid.points.T if grid.periodic is not None else ():
                coherent &= grid.shared(x) == x
            self._pools = np.flatnonzero(coherent[: grid.num_vertices])
            sums = sums[:, self._pools]
        points, normals = np.split(sums[1:] / sums[0], 2)
        normals *= (1 if self.inside else -1) / _length(normals)
        self.samples = Samples(points.T.copy(), normals.T.copy(), sums[0])
        self.h = self.sampled(grid.spacing)

    def sampled(self, values: NDArray[Any]) -> Array:
        """Values at the vertices, as values at the samples."""
        found = self._means(values) if self._pools is None else values[self._pools]
        return np.asarray(found, dtype=float)

    def nodal(self, values: NDArray[Any]) -> Array:
        """Values at the samples, as means at all the vertices of the cut cells."""
        if self._pools is None:
            return self._spread(values)
        pooled = np.zeros(len(self._around))
        pooled[self._pools] = values
        return self._spread(self._shares @ self.grid.shared(pooled))

    def smoothed(self, values: Array) -> Array:
        """Amounts at the vertices, averaged over the cut cells around each."""
        if self.grid.periodic is not None:  # each image has only its share
            owned = np.arange(self.grid.num_vertices)
            values = self.grid.summed(owned, values[owned])
        return self._spread(self._means(values))

    def _means(self, values: NDArray[Any]) -> Array:
        return np.asarray(self._touching.T @ values / (self.grid.dim + 1))

    def _spread(self, values: NDArray[Any]) -> Array:
        return self._summed(self._touching @ (self._areas * values)) / self._around

    def _summed(self, amounts: Array) -> Array:
        return self.grid.summed(np.arange(len(amounts)), amounts)

    def _matrix(self, entries: Array) -> Any:
        """With a row for each cut cell, and an entry for each of its vertices."""
        count, width = self._cells.shape
        table = entries.ravel(), self._cells.ravel(), width * np.arange(count + 1)
        return csr_array(table, (count, len(self.grid.spacing)))


def walls(grid: Grid, values: Array) -> Samples:
    """The centroids of the owned boundary facets that lie inside, with outward normals."""
    vertices, points = grid.boundary_vertices, grid.points
    inside = values.take(vertices.T).mean(axis=0) < 0
    corners = _by_axis(points, vertices.compress(inside, axis=0))
    behind = points.take(grid.cells[*grid.boundary.compress(inside, axis=0).T], axis=0).T
    across = _across(corners)
    sizes = _length(across)
    normals = across / np.copysign(sizes, (across * (corners[:, 0] - behind)).sum(axis=0))
    return Samples(corners.mean(axis=1).T, normals.T, sizes / (grid.dim - 1))


def _by_axis(points: Array, simplices: NDArray[Any]) -> Array:
    """The corners of simplices, shape (dim, corners, simplices). Short rows are slow in NumPy."""
    return np.ascontiguousarray(points.T).take(simplices.T, axis=1)


def _length(vectors: Array) -> Array:
    return np.asarray(np.sqrt((vectors * vectors).sum(axis=0)))


def _across(corners: Array) -> Array:
    """Normals of segments or triangles, as long as a segment or twice the area."""
    sides = corners[:, 1:] - corners[:, :1]
    if len(sides) == 2:
        return np.array([sides[1, 0], -sides[0, 0]])
    a, b = sides[:, 0], sides[:, 1]
    return np.array([a[d - 2] * b[d - 1] - a[d - 1] * b[d - 2] for d in range(3)])


def _normals(corners: Array, values: Array) -> Array:
    """The direction in which values, shape (corners, cells), rise in each cell."""
    slopes = np.zeros_like(corners[:, 0])
    for k in range(1, len(values)):
        across = _across(np.delete(corners, k, axis=1))
        height = (across * (corners[:, k] - corners[:, 0])).sum(axis=0)
        slopes += across * ((values[k] - values[0]) / height)
    return slopes / _length(slopes)


def ripples(surface: Surface, radius: Array) -> Array:
    """The outward shift of each sample that flattens ripples, and leaves an even curve. Collective.

    It is the height of the same face nearby, less the mean of that height (Taubin 1995).
    """
    grid, faces, values = surface.grid, surface.samples, np.zeros(len(radius))
    cloud, means = Cloud(grid, faces.points, radius, faces.normals, faces.areas), []
    for pairs in cloud.pairs(faces.points, radius):
        own = faces.normals[pairs.rows].T.take(pairs.ball, axis=1)
        alike = np.maximum((own * pairs.data[: grid.dim]).sum(axis=0), 0)
        weights = pairs.shares(pairs.data[grid.dim] * alike * pairs.weights)
        values[pairs.rows] = pairs.summed(weights * (pairs.offsets * own).sum(axis=0))
        shape = (pairs.rows.stop - pairs.rows.start, len(cloud.points))
        means.append((pairs.rows, coo_array((weights, (pairs.ball, pairs.point)), shape)))
    heights = Cloud(grid, faces.points, radius, values).data[:, 0]
    for rows, mean in means:
        values[rows] -= mean @ heights
    return values
