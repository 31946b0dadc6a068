"""Where a phase is too narrow for a ball of a given size.

A ball is laid against the interface from within. If it fits, the phase is wide enough there. If
it meets an opposite face, that is a neck, a bar or a wall. Otherwise it is a corner or a tip.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cutshape.levelset.cloud import Cloud
from cutshape.levelset.samples import Samples, Surface
from cutshape.quadrature.rules import Array

type Mask = NDArray[np.bool_]

_FACING = 0.5
"""A chord joins opposite faces if its cosine with both normals is above this."""
_CAPPED = 0.25
"""Around a tip, the mean of the unit normals is longer than this. Along a member they cancel."""
_FITS, _FACETS = 0.9, 0.25
"""A ball fits if this share of its radius is clear, and all but so many cells: a cut has facets."""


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

    surface: Surface
    member: Mask
    width: Array
    middle: Array
    room: Array
    excess: Array


def narrows(
    surface: Surface,
    size: Array,
    walls: Samples | None = None,
    at_wall: Array | None = None,
    bends: bool = False,
) -> Narrows:
    """Measure the phase that a surface bounds. Collective.

    Args:
        surface: The interface.
        size: The least width, at each of its samples.
        walls: The boundary of the mesh, if members are measured against it.
        at_wall: The least width of such a member.
        bends: Whether a tight bend, or the wall around a bore, counts as a member.
    """
    grid, faces, h, radius = surface.grid, surface.samples, surface.h, size / 2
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

    opposite = _opposite(cloud, p, n, radius + h / 2, h / 4)
    rows = np.flatnonzero(opposite >= 0)
    other = cloud.data[opposite[rows]]
    wall, across = other[:, -1] > 0, other[:, : grid.dim]
    width, room = np.zeros(len(p)), np.zeros(len(p))
    # The ball that touches both tangent planes spans a plate or a rod, whichever chord was found.
    height = ((cloud.points[opposite[rows]] - p[rows]) * across).sum(axis=1)
    width[rows] = 2 * height / (1 - (n[rows] * across).sum(axis=1))
    middle = p - width[:, None] / 2 * n
    least = size[rows] if at_wall is None else np.where(wall, at_wall[rows], size[rows])
    room[rows] = (width[rows] - least) / np.where(wall, 1, 2)
    member, axes = np.zeros(len(p), dtype=bool), np.where(wall[:, None], across, n[rows])
    lean = _imbalance(cloud, middle[rows], axes, width[rows] / 2 + h[rows])
    if bends:  # their outer face is the larger one, which is no sign of a tip
        chords = np.where(wall[:, None], across, n[rows] - across)
        chords /= np.linalg.norm(chords, axis=1, keepdims=True)
        lean -= (lean * chords).sum(axis=1, keepdims=True) * chords
    member[rows] = np.linalg.norm(lean, axis=1) < _CAPPED

    centres = p - radius[:, None] * n
    own = cloud if walls is None else Cloud(grid, p, reach)
    fits = np.isinf(own.nearest(centres, np.maximum(_FITS * radius, radius - _FACETS * h))[0])
    balls = Cloud(grid, np.where(member[:, None], middle, centres)[fits | member], reach)
    rows, excess = np.flatnonzero(~fits & ~member), np.zeros(len(p))
    excess[rows] = np.clip(balls.nearest(p[rows], reach[rows])[0] - radius[rows], 0, h[rows])
    return Narrows(surface, member, width, middle, room, excess)


def _opposite(cloud: Cloud, p: Array, n: Array, ball: Array, smallest: Array) -> NDArray[np.intp]:
    """The row of the nearest point that faces each sample across the phase, or -1.

    The balls shrink, since a large one may reach past the opposite face to another.
    """
    dim, todo = p.shape[1], np.arange(len(p))
    opposite, shortest = np.full(len(p), -1), np.full(len(p), np.inf)
    points, normals = cloud.points.T.copy(), cloud.data[:, :dim].T.copy()
    while len(todo):
        centres = p[todo] - ball[todo, None] * n[todo]
        distances, rows = cloud.nearest(centres, 0.98 * ball[todo], 6)
        touched = np.isfinite(distances[:, 0])
        todo, found = todo[touched], np.isfinite(distances[touched])
        rows = np.where(found, rows[touched], 0)
        chords = p[todo].T[..., None] - points.take(rows, axis=1)
        own, theirs = n[todo].T[..., None], normals.take(rows, axis=1)
        lengths = np.sqrt((chords * chords).sum(axis=0))
        found &= (chords * own).sum(axis=0) > _FACING * lengths
        found &= (chords * theirs).sum(axis=0) < -_FACING * lengths
        found &= (theirs * own).sum(axis=0) < 0
        lengths = np.where(found, lengths + 1e-6 * distances[touched], np.inf)
        best = np.arange(len(todo)), lengths.argmin(axis=1)
        closer = lengths[best] < shortest[todo]
        opposite[todo[closer]], shortest[todo[closer]] = rows[best][closer], lengths[best][closer]
        ball = ball / 2
        todo = todo[ball[todo] > smallest[todo]]
    return opposite


def _imbalance(cloud: Cloud, centres: Array, axes: Array, radii: Array) -> Array:
    """The mean normal of the surface that encloses the middle of each member."""
    result, dim = np.zeros(centres.shape), centres.shape[1]
    for pairs in cloud.pairs(centres, radii):
        normals, (areas, wall) = pairs.data[:dim], pairs.data[dim:]
        # The face of a body that the member joins looks towards the centre, and caps nothing.
        away = np.clip((pairs.offsets * normals).sum(axis=0) / (pairs.distances + 1e-300), 0, 1)
        # Nor does a wall that it ends on.
        along = (normals * axes[pairs.rows].T.take(pairs.ball, axis=1)).sum(axis=0)
        shares = pairs.shares(areas * away * (1 - wall * (1 - along**2)))
        result[pairs.rows] = np.transpose([pairs.summed(shares * axis) for axis in normals])
    return result
