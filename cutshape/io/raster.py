"""A z-buffer in NumPy. Each rank draws its own triangles, and only images are exchanged.

Matplotlib's Agg takes 0.7 to 1.1 times as long, but gives only 8-bit colours and no depths, which
join the ranks' images and hide lines. VTK is no faster, and crashes where there is no display, EGL
or OSMesa (benchmarks/libraries.py).
"""

from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

_PIXELS_AT_ONCE = 100_000


def rasterise(
    comm: MPI.Comm, shape: tuple[int, int], corners: NDArray[np.float64], data: NDArray[Any]
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Draw the anticlockwise triangles of all ranks. Collective.

    Args:
        comm: The ranks that hold triangles.
        shape: Rows and columns. The centre of pixel (i, j) is at x = j, y = i.
        corners: x, y and height towards the viewer, shape (n, 3, 3).
        data: Values at the corners, shape (n, 3, channels).

    Returns:
        The height of the nearest triangle at each pixel, or minus infinity; and, on rank 0
        only, its interpolated values, shape (channels, rows, columns).
    """
    sides = corners[:, 1:] - corners[:, :1]
    area = sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]
    low, high = np.ceil(corners[..., :2].min(axis=1)), np.floor(corners[..., :2].max(axis=1))
    work = (high - low + 1).prod(axis=1)
    drawn = np.flatnonzero((area > 1e-9) & (work > 0))
    batches = np.flatnonzero(np.diff(np.cumsum(work[drawn]) // _PIXELS_AT_ONCE)) + 1

    height = np.full(shape[0] * shape[1], -np.inf, dtype=np.float32)
    values = np.full((data.shape[2], len(height)), -np.inf, dtype=np.float32)
    for batch in np.split(drawn, batches):
        which, x, y = _covered(corners[batch], shape)
        which, pixels = batch[which], y * shape[1] + x
        dx, dy = x - corners[which, 0, 0], y - corners[which, 0, 1]
        one, two = sides[which, 0], sides[which, 1]
        s = (dx * two[:, 1] - dy * two[:, 0]) / area[which]
        t = (dy * one[:, 0] - dx * one[:, 1]) / area[which]
        z = (corners[which, 0, 2] + s * one[:, 2] + t * two[:, 2]).astype(np.float32)
        np.maximum.at(height, pixels, z)
        top = z == height[pixels]
        weights = np.column_stack([1 - s - t, s, t])[top]
        values[:, pixels[top]] = np.einsum("nk,nkc->cn", weights, data[which[top]])

    if comm.size > 1:
        own = height.copy()
        comm.Allreduce(own, height, op=MPI.MAX)
        values[(own < height) | np.isnan(values)] = -np.inf
        comm.Reduce(values.copy(), values, op=MPI.MAX)
    return height.reshape(shape), values.reshape(-1, *shape)


def runs(counts: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """All pairs (i, k) with k < counts[i]."""
    counts = np.maximum(counts, 0).astype(np.intp)
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def _covered(
    corners: NDArray[np.float64], shape: tuple[int, int]
) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
    """Triangle, column and row of each pixel centre that a triangle covers, scan line by line."""
    order = np.argsort(corners[..., 1], axis=1)
    ordered = np.take_along_axis(corners[..., :2], order[..., None], axis=1)
    first = np.maximum(np.ceil(ordered[:, 0, 1]), 0)
    triangles, steps = runs(np.minimum(np.ceil(ordered[:, 2, 1]), shape[0]) - first)
    y = first[triangles] + steps
    bottom, middle, top = ordered[triangles].transpose(1, 0, 2)

    def crossing(start: NDArray[np.float64], end: NDArray[np.float64]) -> NDArray[np.float64]:
        return start[:, 0] + (y - start[:, 1]) / (end[:, 1] - start[:, 1]) * (
            end[:, 0] - start[:, 0]
        )

    below = (y < middle[:, 1])[:, None]
    long = crossing(bottom, top)
    short = crossing(np.where(below, bottom, middle), np.where(below, middle, top))
    left = np.maximum(np.ceil(np.minimum(long, short)), 0)
    lines, steps = runs(np.minimum(np.ceil(np.maximum(long, short)), shape[1]) - left)
    return triangles[lines], left[lines].astype(np.intp) + steps, y[lines].astype(np.intp)
