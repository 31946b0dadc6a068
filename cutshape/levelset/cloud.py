"""Searches among the points of all ranks, with a halo from the others."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cutshape.geometry.grid import Grid
from cutshape.geometry.nearest import within_reach
from cutshape.parallel import exchange, largest
from cutshape.quadrature.rules import Array

_CHUNK = 2000
_ASKEW = 1e-6 * np.array([0.7548776662, 0.5698402910, 0.3247179572])


@dataclass(frozen=True)
class Pairs:
    """The points of a cloud within each of some balls. Pairs run along the last axis.

    Attributes:
        rows: Which of all the balls these are.
        ball: The number of the pair's ball among these.
        point: The row of its point in the cloud.
        offsets: From the centre to the point.
        weights: A kernel that falls from 1 at the centre to 0 on the sphere.
    """

    rows: slice
    ball: NDArray[Any]
    point: NDArray[Any]
    offsets: Array
    distances: Array
    weights: Array
    data: Array

    def summed(self, values: Array) -> Array:
        """The sum over each ball."""
        return np.asarray(np.bincount(self.ball, values, self.rows.stop - self.rows.start))

    def shares(self, weights: Array) -> Array:
        """The factors of a mean over each ball, by some weights times the kernel."""
        weights = weights * self.weights
        return np.asarray(weights / (self.summed(weights) + 1e-300).take(self.ball))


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

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points, 16, compact_nodes=False, balanced_tree=False)

    def pairs(self, centres: Array, radii: Array) -> Iterator[Pairs]:
        """The points within balls, a few balls at a time."""
        points, data = np.ascontiguousarray(self.points.T), np.ascontiguousarray(self.data.T)
        for start in range(0, len(centres), _CHUNK):
            rows = slice(start, min(start + _CHUNK, len(centres)))
            found = KDTree(centres[rows], balanced_tree=False).sparse_distance_matrix(
                self._tree, radii[rows].max(), output_type="ndarray"
            )
            shares = found["v"] / radii[rows].take(found["i"])
            within = np.flatnonzero(shares < 1)
            ball, point, distances = (found[name][within] for name in "ijv")
            weights = 1 - np.square(np.square(shares[within]))
            offsets = points.take(point, axis=1) - centres[rows].T.take(ball, axis=1)
            yield Pairs(rows, ball, point, offsets, distances, weights, data.take(point, axis=1))

    def nearest(self, points: Array, within: Array, count: int = 1) -> tuple[Array, NDArray[Any]]:
        """The distance to the nearest point and its row, or infinity if none is ``within``.

        With a ``count`` above 1, each result has a column for each of so many neighbours.
        """
        # A regular mesh has ties, which the order of the points must not decide.
        askew, bound = points + within[:, None] * _ASKEW[: points.shape[1]], within.max(initial=0)
        shape = (len(points), count) if count > 1 else (len(points),)
        distances, rows = np.full(shape, np.inf), np.full(shape, len(self.points))
        some = within_reach(askew, self.points, bound)
        distances[some], rows[some] = self._tree.query(
            askew[some], count, distance_upper_bound=bound
        )
        return np.where(within > distances.T, distances.T, np.inf).T, rows
