"""The boundary of a design as a cloud of oriented points, with a halo from other ranks."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import factorial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cutshape.geometry.grid import Grid
from cutshape.geometry.state import CutState
from cutshape.geometry.subcells import subcells
from cutshape.parallel import exchange, largest
from cutshape.quadrature.rules import Array

_CHUNK = 2000
_ASKEW = 1e-6 * np.array([0.7548776662, 0.5698402910, 0.3247179572])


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
        state = CutState(grid, values)
        parents, corners = subcells(state, state.cut, True, interface=True)
        rows, count = np.searchsorted(state.cut, parents), len(state.cut)
        self.grid, self._cells = grid, grid.cells[state.cut]
        pieces = _sizes(corners) + (1e-9 * grid.spacing[self._cells[rows, 0]]) ** (grid.dim - 1)
        self._areas = areas = np.bincount(rows, pieces, count)
        self._around = np.maximum(grid.summed(self._cells, areas[:, None]), 1e-300)
        moments = [np.bincount(rows, pieces * axis, count) for axis in corners.mean(axis=1).T]
        at = values[self._cells] / np.abs(values[self._cells]).max(axis=1, keepdims=True)
        normals = _normals(grid.points[self._cells], at if inside else -at)
        sums = np.array([areas, *moments, *(areas * normals.T)])
        self._pools: NDArray[np.intp] | None = None
        if grid.dim == 3:
            outside = state.negative[self._cells] != inside
            self._shares = outside / outside.sum(axis=1, keepdims=True)
            amounts = [self._shares * c[:, None] for c in sums]
            if grid.periodic is not None:  # a pool lies by the head of its images
                for k, x in enumerate(grid.points.T):
                    amounts[1 + k] += amounts[0] * (grid.shared(x) - x)[self._cells]
            sums = np.array([grid.summed(self._cells, amount) for amount in amounts])
            # A vertex in a sliver of the other phase sees both its faces, whose normals cancel.
            coherent = np.linalg.norm(sums[4:], axis=0) > sums[0] / 2
            for x in grid.points.T if grid.periodic is not None else ():
                coherent &= grid.shared(x) == x
            self._pools = np.flatnonzero(coherent[: grid.num_vertices])
            sums = sums[:, self._pools]
        points, normals = np.split((sums[1:] / sums[0]).T, 2, axis=1)
        self.samples = Samples(points, normals / np.linalg.norm(normals, axis=1)[:, None], sums[0])
        self.h = self.sampled(grid.spacing)

    def sampled(self, values: NDArray[Any]) -> Array:
        """Values at the vertices, as values at the samples."""
        found = values[self._cells].mean(axis=1) if self._pools is None else values[self._pools]
        return np.asarray(found, dtype=float)

    def nodal(self, values: NDArray[Any]) -> Array:
        """Values at the samples, as means at all the vertices of the cut cells."""
        if self._pools is None:
            return self._spread(values)
        pooled = np.zeros(len(self._around))
        pooled[self._pools] = values
        return self._spread((self.grid.shared(pooled)[self._cells] * self._shares).sum(axis=1))

    def smoothed(self, values: Array) -> Array:
        """Amounts at the vertices, averaged over the cut cells around each."""
        if self.grid.periodic is not None:  # each image has only its share
            owned = np.arange(self.grid.num_vertices)
            values = self.grid.summed(owned, values[owned])
        return self._spread(values[self._cells].mean(axis=1))

    def _spread(self, values: NDArray[Any]) -> Array:
        return self.grid.summed(self._cells, (self._areas * values)[:, None]) / self._around


def walls(grid: Grid, values: Array) -> Samples:
    """The centroids of the owned boundary facets that lie inside, with outward normals."""
    inside = values[grid.boundary_vertices].mean(axis=1) < 0
    (cell, facet), vertices = grid.boundary[inside].T, grid.boundary_vertices[inside]
    points = grid.points
    normals = _normals(points[grid.cells[cell]], -np.eye(grid.dim + 1)[facet])
    return Samples(points[vertices].mean(axis=1), normals, _sizes(points[vertices]))


def _sizes(corners: Array) -> Array:
    edges = corners[:, 1:] - corners[:, :1]
    squares = np.linalg.det(edges @ np.swapaxes(edges, 1, 2))
    return np.asarray(np.sqrt(np.abs(squares)) / factorial(edges.shape[1]))


def _normals(corners: Array, values: Array) -> Array:
    rises = (values[:, 1:] - values[:, :1])[:, :, None]
    slopes = np.linalg.solve(corners[:, 1:] - corners[:, :1], rises)[:, :, 0]
    return np.asarray(slopes / np.linalg.norm(slopes, axis=1, keepdims=True))


@dataclass(frozen=True)
class Pairs:
    """The points of a cloud within each of some balls. Each array has a row for each pair.

    Attributes:
        rows: Which of all the balls these are.
        ball: The number of the pair's ball among these.
        offsets: From the centre to the point.
        weights: A kernel that falls from 1 at the centre to 0 on the sphere.
    """

    rows: slice
    ball: NDArray[Any]
    offsets: Array
    distances: Array
    weights: Array
    data: Array

    def mean(self, values: Array, weights: Array) -> Array:
        """The weighted mean over each ball."""
        count, weights = self.rows.stop - self.rows.start, weights * self.weights
        below = np.bincount(self.ball, weights, count) + 1e-300
        return np.asarray(np.bincount(self.ball, weights * values, count) / below)


class Cloud:
    """The points of all ranks that lie within ``reach`` of this rank's cells. Collective.

    Attributes:
        points: Shape (points, dim).
        data: The columns that were given with them.
    """

    def __init__(self, grid: Grid, points: Array, reach: Any, *data: NDArray[Any]) -> None:
        rows, margin = np.column_stack([points, *data]), largest(grid.comm, reach)
        if grid.periodic is not None:
            margin += largest(grid.comm, 2 * grid.spacing)  # a pool may lie beyond a face
            points, sources = grid.tiled(points, margin)
            rows = np.column_stack([points, rows[sources, grid.dim :]])
        if grid.comm.size > 1:
            own = grid.points
            box = (
                own.min(axis=0, initial=np.inf) - margin,
                own.max(axis=0, initial=-np.inf) + margin,
            )
            offers = [
                rows[((low <= points) & (points <= high)).all(axis=1)]
                for low, high in grid.comm.allgather(box)
            ]
            rows = exchange(grid.comm, np.concatenate(offers), np.array([*map(len, offers)]))
        self.points, self.data = rows[:, : grid.dim], rows[:, grid.dim :]
        self.tree = KDTree(self.points, balanced_tree=False)

    def pairs(self, centres: Array, radii: Array) -> Iterator[Pairs]:
        """The points within balls, a few balls at a time."""
        for start in range(0, len(centres), _CHUNK):
            rows = slice(start, min(start + _CHUNK, len(centres)))
            found = KDTree(centres[rows]).sparse_distance_matrix(
                self.tree, radii[rows].max(), output_type="ndarray"
            )
            ball, point, distances = found["i"], found["j"], found["v"]
            weights = np.maximum(1 - (distances / radii[rows][ball]) ** 4, 0)
            offsets = self.points[point] - centres[rows][ball]
            yield Pairs(rows, ball, offsets, distances, weights, self.data[point])

    def nearest(self, points: Array, within: Array, count: int = 1) -> tuple[Array, NDArray[Any]]:
        """The distance to the nearest point and its row, or infinity if none is ``within``.

        With a ``count`` above 1, each result has a column for each of so many neighbours.
        """
        # A regular mesh has ties, which the order of the points must not decide.
        askew = points + within[:, None] * _ASKEW[: points.shape[1]]
        distances, rows = self.tree.query(askew, count, distance_upper_bound=within.max(initial=0))
        return np.where(within > distances.T, distances.T, np.inf).T, rows


def ripples(surface: Surface, radius: Array) -> Array:
    """The outward shift of each sample that flattens ripples, and leaves an even curve. Collective.

    It is the height of the same face nearby, less the mean of that height (Taubin 1995).
    """
    grid, faces, values = surface.grid, surface.samples, np.zeros(len(radius))
    for second in (False, True):
        cloud = Cloud(grid, faces.points, radius, faces.normals, faces.areas, values)
        for pairs in cloud.pairs(faces.points, radius):
            own, theirs = faces.normals[pairs.rows][pairs.ball], pairs.data[:, : grid.dim]
            alike = np.maximum((own * theirs).sum(axis=1), 0)
            weights = pairs.data[:, grid.dim] * alike * pairs.weights
            if second:
                values[pairs.rows] -= pairs.mean(pairs.data[:, -1], weights)
            else:
                values[pairs.rows] = pairs.mean((pairs.offsets * own).sum(axis=1), weights)
    return values
