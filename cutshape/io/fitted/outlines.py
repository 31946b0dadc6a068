"""Finding the facets, edges and corners of a mesh that remeshing must keep."""

import numpy as np

from cutshape.io.fitted.strata import (
    INNER,
    KIND,
    OUTER,
    VOID,
    Indices,
    Mask,
    Part,
    Reals,
    components,
    lookup,
    sides_of,
    twins,
)
from cutshape.io.incidence import keys

_SHARP, _FLAT = np.cos(np.radians([35, 0.01]))
_PLANE = 5
"""So many facets in one plane, or edges in one line, are a face or an edge of a CAD model."""


def outlined(points: Reals, cells: Part, given: list[Part], creases: bool) -> list[Part]:
    """The parts of a mesh, by dimension.

    Args:
        points: The coordinates.
        cells: Its positively oriented cells.
        given: For each lower dimension, simplices that are hard, with their kinds.
        creases: Whether all that is found is hard, and sharp bends are kept too.
    """
    parts = [cells]
    for known in reversed(given):
        above = parts[0]
        sides = sides_of(above.rows)
        codes = keys(sides)
        counts, other = twins(codes)
        own, width = np.arange(len(sides)), above.rows.shape[1]
        retained = counts != 2
        retained |= (above.labels[own // width] != above.labels[other // width]).any(axis=1)
        if creases and above is not cells:
            retained |= _creases(points, above.rows, sides, other, retained)
        retained |= retained[other]
        at = lookup(codes, keys(known.rows))
        chosen = np.flatnonzero((retained | (at >= 0)) & (other <= own))
        kinds = np.append(known.labels[:, KIND], 0)[at[chosen]]
        part = Part.of(sides[chosen], kinds, creases | (at[chosen] >= 0))
        if above is cells:
            part.labels[:, INNER] = cells.labels[chosen // width, KIND]
            beyond = cells.labels[other[chosen] // width, KIND]
            part.labels[:, OUTER] = np.where(counts[chosen] == 1, VOID, beyond)
            turned = (part.labels[:, OUTER] > part.labels[:, INNER]).nonzero()[0]
            part.rows[turned, :2] = part.rows[turned, 1::-1]
            part.labels[turned[:, None], [INNER, OUTER]] = part.labels[
                turned[:, None], [OUTER, INNER]
            ]
        parts.insert(0, part.plus(known.only(lookup(keys(known.rows), codes[chosen]) < 0)))
    return parts


def pieces_of(cells: Indices) -> Indices:
    """Number the bodies that the cells make, joined by their facets."""
    other, width = twins(keys(sides_of(cells)))[1], cells.shape[1]
    return components(len(cells), np.arange(len(other)) // width, other // width)


def _creases(points: Reals, rows: Indices, sides: Indices, other: Indices, retained: Mask) -> Mask:
    """The sides at which a surface or a curve bends sharply, or leaves a plane or a line."""
    inward = points[rows.ravel()] - points[sides[:, 0]]
    if sides.shape[1] == 2:
        along = points[sides[:, 1]] - points[sides[:, 0]]
        inward -= along * ((inward * along).sum(axis=1) / (along * along).sum(axis=1))[:, None]
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    cosine = -(inward * inward[other]).sum(axis=1)
    simplex, flat = np.arange(len(sides)) // rows.shape[1], (cosine > _FLAT) & ~retained
    plane = components(len(rows), simplex[flat], simplex[other[flat]])
    wide = np.bincount(plane)[plane] >= _PLANE
    return np.asarray(
        (cosine < _SHARP) | (wide[simplex] & (plane[simplex] != plane[simplex[other]]))
    )
