"""The exact distance to a set of simplices of any dimension, on one rank.

DOLFINx's closest entity is about as fast where the faces lie along the axes, as its boxes do, but
takes 4 times as long where they are tilted (benchmarks/libraries.py).
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cutshape.geometry.grid import facet_vertices
from cutshape.geometry.nearest import distances

type Array = NDArray[np.float64]

_CHUNK = 20_000


class Reach:
    """Call it with points of shape (3, ...) for their distances, which are zero within a cell.

    Args:
        corners: Shape (simplices, vertices of one, dimension of the space).
    """

    def __init__(self, corners: Array) -> None:
        count, width, self._dim = corners.shape
        points, simplices = np.unique(corners.reshape(-1, self._dim), axis=0, return_inverse=True)
        faces = simplices.reshape(count, width)
        self._cells = _Cells(corners) if width > self._dim else None
        if self._cells is not None:
            facets = np.sort(faces[:, facet_vertices(self._dim)].reshape(-1, self._dim), axis=1)
            facets, uses = np.unique(facets, axis=0, return_counts=True)
            faces = facets[uses == 1]
        # A vertex or an edge is a face with a corner repeated.
        faces = np.pad(faces, ((0, 0), (0, self._dim - faces.shape[1])), mode="edge")
        used, numbers = np.unique(faces, return_inverse=True)
        self._points, self._faces = points[used], numbers.reshape(faces.shape)

    def __call__(self, x: Array) -> Array:
        points = x[: self._dim].reshape(self._dim, -1).T
        result = np.where(np.isfinite(points).all(axis=1), np.inf, np.nan)
        for start in range(0, len(points), _CHUNK):
            rows = start + np.flatnonzero(np.isinf(result[start : start + _CHUNK]))
            if self._cells is not None:
                within = self._cells.hold(points[rows])
                result[rows[within]], rows = 0, rows[~within]
            result[rows] = distances(points[rows], result[rows], self._points, self._faces)
        return result.reshape(x.shape[1:])


class _Cells:
    """Cells in classes of like size, so that a search around their centres is narrow."""

    def __init__(self, corners: Array) -> None:
        self._origins = corners[:, 0]
        self._inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        levels = np.floor(2 * np.log2(radii))
        members = [np.flatnonzero(levels == level) for level in np.unique(levels)]
        self._classes = [(some, KDTree(centres[some]), radii[some].max()) for some in members]

    def hold(self, points: Array) -> NDArray[np.bool_]:
        """Which points lie in a cell."""
        held, tree = np.zeros(len(points), dtype=bool), KDTree(points)
        for members, centres, radius in self._classes:
            pairs = tree.sparse_distance_matrix(centres, 1.001 * radius, output_type="ndarray")
            who, cell = pairs["i"], members[pairs["j"]]
            local = np.einsum("pd,pde->pe", points[who] - self._origins[cell], self._inverses[cell])
            held[who[np.minimum(local.min(axis=1), 1 - local.sum(axis=1)) > -1e-11]] = True
        return held
