"""Which boundary facets of a cell touch when it is tiled. On one rank, which holds them all."""

from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cutshape.errors import InputError
from cutshape.geometry.level_set import place
from cutshape.quadrature.rules import Array

type Mask = NDArray[np.bool_]

_TOLERANCE = 1e-6
"""Points are the same if they differ by this share of the mesh's size, as in a file of 7 digits."""


class Faces:
    """The facets that lie on each other in the tiling. Refuses faces that do not match.

    Args:
        corners: Of each boundary facet, shape (facets, dim, dim).
        normals: Their outward unit normals.
        shifts: The translations that make the tiling.

    Attributes:
        tolerance: The distance within which points are the same.
        paired: Which facets have a partner.
        steps: The translations that take some facet to its partner, in both senses.
        lattice: The translations to all the copies of the cell that may touch it.
    """

    def __init__(self, corners: Array, normals: Array, shifts: Array) -> None:
        self._corners, self._normals, self._centres = corners, normals, corners.mean(axis=1)
        points = corners.reshape(-1, corners.shape[2])
        self._vertices, self._facets = KDTree(points), KDTree(self._centres)
        edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
        self._sizes, self._extent = edges.max(axis=1), np.ptp(points, axis=0).max()
        self.tolerance = float(min(_TOLERANCE * self._extent, 0.01 * edges.min()))

        counts = np.array(list(product((0, 1, -1), repeat=len(shifts))))
        counts = counts[np.argsort(np.abs(counts).sum(axis=1), kind="stable")]
        vectors = counts @ shifts
        alike = KDTree(vectors).query_ball_point(vectors, self.tolerance)
        first = np.array([min(group) for group in alike])
        distinct = np.unique(first)[1:]
        found = {k: self._matched(vectors[k]) for k in distinct}
        found = {k: matched for k, matched in found.items() if matched.any()}
        self.lattice, self.steps = vectors[distinct], vectors[list(found)]
        self.paired: Mask = np.any([np.zeros(len(corners), dtype=bool), *found.values()], axis=0)
        for k, matched in found.items():
            self._refuse(vectors[k], ~self.paired & self._beside(matched))
        for shift, used in zip(shifts, counts[np.isin(first, list(found))].any(0), strict=True):
            if not used:
                self._refuse(shift, self._beside(self._rearmost(shift)))
        for vector in self.lattice:
            self._refuse(vector, ~self.paired & self._facing(vector))

    def _matched(self, vector: Array) -> Mask:
        """The facets that a translation takes onto one that faces them."""
        gaps, other = self._facets.query(
            self._centres + vector, distance_upper_bound=self.tolerance
        )
        rows = np.flatnonzero(np.isfinite(gaps))
        rows = rows[(self._normals[rows] * self._normals[other[rows]]).sum(axis=1) < -0.99]
        apart = (self._corners[rows] + vector)[:, :, None] - self._corners[other[rows], None]
        rows = rows[np.linalg.norm(apart, axis=3).min(axis=2).max(axis=1) <= self.tolerance]
        return np.isin(np.arange(len(gaps)), rows)

    def _facing(self, vector: Array) -> Mask:
        """Those that it takes nearly flat against the boundary."""
        moved = self._centres + vector
        gaps, other = self._facets.query(moved, distance_upper_bound=self._sizes.max())
        other[np.isinf(gaps)] = 0
        heights = np.abs(((self._centres[other] - moved) * self._normals).sum(axis=1))
        opposed = (self._normals * self._normals[other]).sum(axis=1) < -0.99
        return np.asarray(opposed & (gaps < self._sizes / 2) & (heights < 0.02 * self._sizes))

    def _beside(self, some: Mask) -> Mask:
        """The facets in the planes of some."""
        heights = ((self._centres - self._centres[0]) * self._normals).sum(axis=1)
        planes = np.column_stack([self._normals, heights / self._extent])
        known = KDTree(np.unique(planes[some].round(6), axis=0))
        return np.asarray(np.isfinite(known.query(planes, distance_upper_bound=1e-4)[0]))

    def _rearmost(self, shift: Array) -> Mask:
        """A facet of the face from which a shift should start."""
        against = self._normals @ shift
        depths = np.where(against < against.min() / 2, self._centres @ shift, np.inf)
        return np.asarray(np.arange(len(depths)) == depths.argmin())

    def _refuse(self, vector: Array, lone: Mask) -> None:
        if not lone.any():
            return
        points = self._corners[lone].reshape(-1, len(vector))
        gaps = self._vertices.query(points + vector)[0]
        what, remedy = "vertex", "Check the shifts, and mesh opposite faces alike"
        if gaps.max() <= self.tolerance:
            points, what = self._centres[lone], "facet"
            gaps = self._facets.query(points + vector)[0]
            remedy = "The vertices do match, but not the facets. Mesh opposite faces alike"
        if gaps.max() <= self.tolerance:
            raise InputError(f"The shift {place(vector)} takes no face of the mesh to another.")
        raise InputError(
            f"The faces of the mesh do not match under the shift {place(vector)}. The worst "
            f"distance is {gaps.max():.4g}, from the image of the {what} at "
            f"{place(points[gaps.argmax()])} to the nearest {what} of the boundary. {remedy}, "
            "as Gmsh does with model.mesh.setPeriodic."
        )
