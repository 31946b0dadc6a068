"""A regular grid of voxels over the mesh, on which mirror images, lines and layers are plain."""

from math import factorial
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy import ndimage

from cutshape.facade import core
from cutshape.geometry.grid import Grid
from cutshape.quadrature.rules import Array

_PITCH = 0.5
"""The side of a voxel, over that of the mesh's smaller cells."""
_MOST, _PER_VERTEX = 2e6, 30
"""Voxels grow so that there are no more than this many, and this many for each vertex."""
_CHUNK = 500_000


class Voxels:
    """Each rank holds a whole array of voxels, so a rule needs no search over ranks. Collective.

    A voxel outside the mesh takes the value of the nearest one inside.

    Args:
        grid: The mesh.
        direction: The unit vector along which the first index runs.
        slope: The side of a voxel across that direction, over its side along it.

    Attributes:
        inside: Which voxels have their centre in the mesh.
        gap: How far each of the others is from those.
        pitch: The sides of a voxel.
    """

    def __init__(self, grid: Grid, direction: Array, slope: float = 1.0) -> None:
        self.grid, self._axes = grid, _frame(direction)
        turned = grid.points @ self._axes.T
        ends = [turned.min(axis=0, initial=np.inf), -turned.max(axis=0, initial=-np.inf)]
        low, high = np.min(grid.comm.allgather(ends), axis=0) * [[1], [-1]]
        aspect = np.array([1.0] + [slope] * (grid.dim - 1)) / max(slope, 1.0)
        most = max(_MOST, _PER_VERTEX * grid.index_map.size_global)
        side = max(_PITCH * _fine(grid), (np.prod((high - low) / aspect) / most) ** (1 / grid.dim))
        height = high[0] - low[0]
        self.pitch = aspect * height / np.ceil(height / (side * aspect[0]) - 1e-6) / aspect[0]
        self.shape = tuple(np.ceil((high - low) / self.pitch - 1e-6).astype(int).tolist())
        self._first = (low + high - self.pitch * (np.array(self.shape) - 1)) / 2

        voxels, vertices, weights = self._covered()
        count = self._added(np.bincount(voxels, minlength=int(np.prod(self.shape))).astype(float))
        self.inside = count.reshape(self.shape) > 0
        numbers = np.cumsum(count > 0) - 1
        rows = np.repeat(numbers[voxels], grid.dim + 1)
        self._sampler = scipy.sparse.csr_array(
            ((weights / count[voxels, None]).ravel(), (rows, vertices.ravel())),
            (numbers[-1] + 1, len(grid.points)),
        )
        self.gap, nearest = ndimage.distance_transform_edt(
            ~self.inside, self.pitch, return_indices=True
        )
        self._nearest = numbers[np.ravel_multi_index(nearest, self.shape)]

    def sample(self, values: NDArray[Any]) -> Array:
        """A P1 field at the centres of the voxels."""
        return np.asarray(self._added(self._sampler @ values.astype(float))[self._nearest])

    def sample_transposed(self, voxels: Array) -> Array:
        """The transpose of `sample`, for an array that is the same on every rank."""
        inside = np.bincount(self._nearest.ravel(), voxels.ravel(), self._sampler.shape[0])
        sums = self.grid.plain.summed(np.arange(self._sampler.shape[1]), inside @ self._sampler)
        return self.grid.split(sums)

    def reader(self, points: Array) -> Any:
        """The sparse matrix that interpolates a flattened array at points. On this rank."""
        shape, dim = np.array(self.shape), self.grid.dim
        position = np.clip(self._position(points), 0, shape - 1)
        base = position.astype(int)
        strides = np.append(np.cumprod(shape[:0:-1])[::-1], 1)
        columns, weights = np.zeros((len(points), 1), dtype=np.int64), np.ones((len(points), 1))
        for axis in range(dim):
            below, share = base[:, [axis]], position[:, [axis]] - base[:, [axis]]
            above = np.minimum(below + 1, shape[axis] - 1)
            columns = np.hstack([columns + below * strides[axis], columns + above * strides[axis]])
            weights = np.hstack([weights * (1 - share), weights * share])
        starts = np.arange(len(points) + 1) * 2**dim
        return scipy.sparse.csr_array(
            (weights.ravel(), columns.ravel(), starts), (len(points), shape.prod())
        )

    def added(self, flat: Array) -> Array:
        """The sum of a flattened array over the ranks."""
        return self._added(flat).reshape(self.shape)

    def outside(self, points: Array) -> Array:
        """How far points lie outside the mesh, to within a voxel. On this rank."""
        return np.asarray(np.hypot(self.reader(points) @ self.gap.ravel(), self.beyond(points)))

    def within(self, points: Array) -> Array:
        """Points, or if the mesh is a periodic cell, their images in it. On this rank."""
        grid = self.grid
        if grid.periodic is None:
            return points
        vectors = core(grid.periodic).translations(grid.box, 0.0)
        basis, result, gaps = core(grid.periodic).basis(0.0), points.copy(), self.outside(points)
        rows = np.flatnonzero(gaps > 0.501 * self.pitch.max())
        counts = np.round((points[rows] - grid.box.mean(axis=0)) @ np.linalg.pinv(basis))
        images = (points[rows] - counts @ basis)[:, None] + vectors
        gaps = self.outside(images.reshape(-1, grid.dim)).reshape(images.shape[:2])
        result[rows] = images[np.arange(len(rows)), gaps.argmin(axis=1)]
        return result

    def beyond(self, points: Array) -> Array:
        """How far they lie beyond the centres of the outermost voxels."""
        position = self._position(points)
        offsets = (position - np.clip(position, 0, np.array(self.shape) - 1)) * self.pitch
        return np.asarray(np.linalg.norm(offsets, axis=1))

    def distance(self, marked: NDArray[np.bool_]) -> Array:
        """The signed distance from some voxels, which is negative within them."""
        if marked.all() or not marked.any():
            return np.where(marked, -1, 1) * self.pitch.max()
        inner, outer = (ndimage.distance_transform_edt(x, self.pitch) for x in (marked, ~marked))
        half = self.pitch.min() / 2
        return np.where(marked, half - inner, outer - half)

    def _position(self, points: Array) -> Array:
        return np.asarray((points @ self._axes.T - self._first) / self.pitch)

    def _added(self, values: Array) -> Array:
        self.grid.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def _covered(self) -> tuple[NDArray[Any], NDArray[Any], Array]:
        """Each voxel in an owned cell, with that cell's vertices and their weights there."""
        grid, last = self.grid, np.array(self.shape) - 1
        cells, position = grid.cells[: grid.num_cells], self._position(grid.points)
        low = np.maximum(np.ceil(position[cells].min(axis=1) - 1e-9), 0).astype(int)
        high = np.minimum(np.floor(position[cells].max(axis=1) + 1e-9), last).astype(int)
        spans = np.maximum(high - low + 1, 0)
        counts, found = spans.prod(axis=1), []
        cuts = np.searchsorted(np.cumsum(counts), np.arange(_CHUNK, counts.sum(), _CHUNK))
        for some in np.split(np.arange(len(cells)), cuts):
            corners, count = position[cells[some]], counts[some]
            inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
            cell = np.repeat(np.arange(len(some)), count)
            left, index = np.arange(len(cell)) - (np.cumsum(count) - count)[cell], low[some][cell]
            for axis in range(grid.dim):
                left, step = np.divmod(left, spans[some, axis][cell])
                index[:, axis] += step
            weights = np.einsum("nd,nde->ne", index - corners[cell, 0], inverse[cell])
            weights = np.column_stack([1 - weights.sum(axis=1), weights])
            within = weights.min(axis=1) > -1e-9
            voxels = np.ravel_multi_index(index[within].T, self.shape)
            found.append((voxels, cells[some[cell[within]]], weights[within]))
        voxels, vertices, weights = map(np.concatenate, zip(*found, strict=True))
        return voxels, vertices, weights


def _frame(direction: Array) -> Array:
    """Orthonormal rows, of which the first is given and the others are near coordinate axes."""
    others = np.eye(len(direction))[np.argsort(np.abs(direction), kind="stable")[:-1]]
    axes, triangle = np.linalg.qr(np.vstack([direction, others]).T)
    return np.asarray((axes * np.sign(np.diag(triangle))).T)


def _fine(grid: Grid) -> float:
    """The size of cell that a fifth of the mesh's volume is finer than."""
    corners = grid.points[grid.cells[: grid.num_cells]]
    sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    widest = float(np.ptp(grid.box, axis=0).max())
    bins = np.round(-16 * np.log2(sizes ** (1 / grid.dim) / widest) + 0.123).clip(0, 999)
    volumes = grid.comm.allreduce(np.bincount(bins.astype(int), sizes / factorial(grid.dim), 1000))
    finer = np.cumsum(volumes[::-1])[::-1]
    return float(widest * 2 ** (-np.flatnonzero(finer >= 0.2001 * finer[0])[-1] / 16))
