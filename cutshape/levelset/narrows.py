"""Where a phase is too narrow for a ball of a given size.

A ball is laid against the interface from within. If it fits, the phase is wide enough there. If
it meets an opposite face, that is a neck, a bar or a wall. Otherwise it is a corner or a tip.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cutshape.geometry.grid import Grid
from cutshape.levelset.samples import Cloud, Samples
from cutshape.quadrature.rules import Array

type Mask = NDArray[np.bool_]

_FACING = 0.7
"""Two faces are opposite if the cosine between their normals is below minus this."""
_CAPPED = 0.25
"""Around a tip, the mean of the unit normals is longer than this. Along a member they cancel."""
_FITS = 0.9
"""A ball fits if this share of its radius is clear. The rest allows for the facets of a cut."""
_CHUNK = 2000


@dataclass(frozen=True)
class Narrows:
    """Each array has a row for each sample of the interface.

    Attributes:
        member: Whether the sample is on a member that is near or below the least size.
        width: The member's width there.
        middle: The point halfway across it.
        room: How far the sample may recede. It is negative if the member is too narrow.
        excess: How far a corner juts out beyond the balls that fit.
    """

    member: Mask
    width: Array
    middle: Array
    room: Array
    excess: Array


def narrows(
    grid: Grid,
    faces: Samples,
    size: Array,
    walls: Samples | None = None,
    at_wall: Array | None = None,
) -> Narrows:
    """Measure the phase that the normals of ``faces`` point out of. Collective.

    Args:
        grid: The mesh.
        faces: The interface.
        size: The least width, at each of its samples.
        walls: The boundary of the mesh, if members are measured against it.
        at_wall: The least width of such a member.
    """
    h, radius = grid.spacing[faces.vertices].mean(axis=1), size / 2
    p, n, reach = faces.points, faces.normals, size + 2 * h
    parts = [faces] if walls is None else [faces, walls]
    cloud = Cloud(
        grid,
        np.concatenate([part.points for part in parts]),
        reach,
        np.concatenate([part.normals for part in parts]),
        np.concatenate([part.areas for part in parts]),
        np.concatenate([np.full(len(part.areas), part is walls) for part in parts]),
    )

    # Ever smaller balls, since a large one may reach past the opposite face to another.
    opposite, ball, todo = np.full(len(p), -1), radius + h / 2, np.arange(len(p))
    while len(todo):
        distance, row = cloud.nearest(p[todo] - ball[todo, None] * n[todo], 0.98 * ball[todo])
        todo, row = todo[np.isfinite(distance)], row[np.isfinite(distance)]
        facing = (n[todo] * cloud.data[row, : grid.dim]).sum(axis=1) < -_FACING
        opposite[todo[facing]] = row[facing]
        ball = ball / 2
        todo = todo[ball[todo] > h[todo] / 4]

    rows = np.flatnonzero(opposite >= 0)
    other, wall = cloud.data[opposite[rows], : grid.dim], cloud.data[opposite[rows], -1] > 0
    axis = np.where(wall[:, None], -other, n[rows] - other)
    axis /= np.linalg.norm(axis, axis=1, keepdims=True)
    width, middle, room = np.zeros(len(p)), p.copy(), np.zeros(len(p))
    width[rows] = ((p[rows] - cloud.points[opposite[rows]]) * axis).sum(axis=1)
    middle[rows] -= axis * width[rows, None] / 2
    least = size[rows] if at_wall is None else np.where(wall, at_wall[rows], size[rows])
    room[rows] = (width[rows] - least) / np.where(wall, 1, 2)
    rows = rows[width[rows] > 0]
    member = np.zeros(len(p), dtype=bool)
    member[rows] = _imbalance(cloud, middle[rows], width[rows] / 2 + h[rows]) < _CAPPED

    centres = p - radius[:, None] * n
    own = cloud if walls is None else Cloud(grid, p, reach)
    fits = np.isinf(own.nearest(centres, _FITS * radius)[0])
    balls = Cloud(grid, np.where(member[:, None], middle, centres)[fits | member], reach)
    rows, excess = np.flatnonzero(~fits & ~member), np.zeros(len(p))
    excess[rows] = np.clip(balls.nearest(p[rows], reach[rows])[0] - radius[rows], 0, h[rows])
    return Narrows(member, width, middle, room, excess)


def _imbalance(cloud: Cloud, centres: Array, radii: Array) -> Array:
    """The length of the mean normal of the surface within each ball."""
    result, dim = np.zeros(len(centres)), centres.shape[1]
    for start in range(0, len(centres), _CHUNK):
        rows = slice(start, start + _CHUNK)
        pairs = KDTree(centres[rows]).sparse_distance_matrix(
            cloud.tree, radii[rows].max(), output_type="ndarray"
        )
        ball, data, count = pairs["i"], cloud.data[pairs["j"]], len(radii[rows])
        weights = data[:, dim] * np.maximum(1 - (pairs["v"] / radii[rows][ball]) ** 4, 0)
        sums = [np.bincount(ball, weights * data[:, axis], count) for axis in range(dim)]
        result[rows] = np.linalg.norm(sums, axis=0) / (np.bincount(ball, weights, count) + 1e-300)
    return result
