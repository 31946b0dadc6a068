"""Exact distances from points to a set of segments or triangles, on one rank."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from cutshape.assembly.compiler import compile_library
from cutshape.quadrature.rules import Array


class Nearest:
    """A tree of boxes around some faces, which `nearest.c` builds and searches.

    Args:
        comm: The ranks that create one at the same time, each for its own faces.
        faces: Vertices, segments or triangles, shape (faces, corners, dim).
    """

    def __init__(self, comm: MPI.Comm, faces: Array) -> None:
        module = compile_library(Path(__file__).with_suffix(".c"), comm)
        self._lib, self._to, self._count = module.lib, module.ffi.from_buffer, len(faces)
        # A vertex or an edge is a triangle with a corner repeated.
        given = _spatial(faces).take(np.minimum(range(3), faces.shape[1] - 1), axis=1)

        def room(kind: str, count: int) -> Any:
            return self._to(f"{kind}[]", np.empty(count * module.ffi.sizeof(kind) // 8))

        self._tree = room("double", given.size), room("Box", 2 * self._count)
        if self._count:
            items = room("Item", self._count)
            self._lib.build(self._count, self._to("double[]", given), items, *self._tree)

    def distances(self, points: Array, limits: Array) -> Array:
        """The distance from each point to the nearest face, or its limit if that is less."""
        squares = np.square(limits, dtype=float)
        if self._count:
            arrays = (self._to("double[]", array) for array in (_spatial(points), squares))
            self._lib.search(*self._tree, len(points), *arrays)
        return np.sqrt(squares)


def within_reach(points: Array, sources: Array, reach: float) -> NDArray[np.intp]:
    """The rows of the points that may lie within ``reach`` of a source. No other point does.

    The test is by boxes, and costs far less than a search in a tree that finds nothing.
    """
    if not len(sources) or not len(points) or not 0 < reach < np.inf:
        return np.arange(len(points) if len(sources) else 0)
    sources, dim = np.ascontiguousarray(sources.T), points.shape[1]
    low, high = sources.min(axis=1) - reach, sources.max(axis=1) + reach
    sides = np.maximum(reach / 1.99, (high - low) / (8 * len(points)) ** (1 / dim))
    shape = ((high - low) / sides).astype(np.intp) + 1

    def boxes(places: Array) -> NDArray[np.intp]:
        steps = np.clip((places - low[:, None]) / sides[:, None], 0, shape[:, None] - 1)
        return np.ravel_multi_index(tuple(steps.astype(np.intp)), shape)

    held = np.zeros(shape, dtype=bool)
    held.flat[boxes(sources)] = True
    held = maximum_filter(held, 2 * (reach / sides * 1.001).astype(int) + 3, mode="constant")
    return np.flatnonzero(held.take(boxes(np.ascontiguousarray(points.T))))


def _spatial(points: Array) -> Array:
    if points.shape[-1] < 3:
        points = np.pad(points, [*[(0, 0)] * (points.ndim - 1), (0, 3 - points.shape[-1])])
    return np.ascontiguousarray(points, dtype=float)
