"""The phase as a conforming mesh, with the outlines of the background. Its cells may be thin."""

from dataclasses import replace

import numpy as np

from cutshape.io.fitted.outlines import outlined, pieces_of
from cutshape.io.fitted.quality import gradients, measures
from cutshape.io.fitted.strata import (
    KIND,
    OUTER,
    VOID,
    Indices,
    Part,
    Reals,
    Strata,
    edges_of,
    faces_of,
    lookup,
    norms,
)
from cutshape.io.incidence import are_entities, keys
from cutshape.quadrature.shards import Shards
from cutshape.quadrature.subdivision import at_corners, subdivide

_CLEAR = 1e-3
"""The share of an edge that lies between a crossing and either end."""
_ANYWHERE, _FILM, _STRIP = 0.004, 0.05, 0.1
"""Within these distances, in units of the reach, the interface goes through a vertex: any vertex,
one that a film of solid covers, and one on an edge or a corner that is kept."""
_SPECK, _NEGLIGIBLE = 0.5, 0.002
"""A speck is smaller than this share of a cube or a square of the background's spacing, and all
that are dropped make up less than this share of the phase."""


def exact_measures(points: Reals, rows: Indices, values: Reals, inside: list[bool]) -> Reals:
    """How much of each simplex lies in the phases of all level sets, the columns of ``values``."""
    inner = (values[rows] < 0) == inside
    if rows.shape[1] == 1:
        return inner[:, 0].all(axis=1).astype(float)
    if len(inside) > 1:
        shards = Shards(np.moveaxis(values[rows], 2, 0), inside)
        parents, corners = shards.parents, shards.corners @ points[rows[shards.parents]]
    else:
        parents, local = subdivide(inner[..., 0])
        corners = at_corners(values[:, 0], points, rows[parents[:, None, None], local])
    numbers = np.arange(corners[..., 0].size).reshape(corners.shape[:2])
    sizes = np.abs(measures(corners.reshape(-1, points.shape[1]), numbers))
    return np.bincount(parents, sizes, len(rows)).astype(float)


def clipped(whole: Strata, values: Reals, sides: list[bool]) -> Strata:
    """Cut the background along the first interface, and what is left along the others."""
    inside = sides[0]
    signed = values[:, 0] if inside else -values[:, 0]
    level = _snapped(whole, signed)
    cells = whole.parts[-1]
    rows = np.sort(cells.rows, axis=1)
    mean = signed[rows].mean(axis=1)
    level_with = (level[rows] == 0).all(axis=1) & ((mean < 0) if inside else (mean <= 0))
    parents, local = subdivide((level[rows] < 0) | level_with[:, None])
    ends = rows[parents[:, None, None], local]
    ends = np.where(level[ends[..., 1:]] == 0, ends[..., 1:], ends)
    codes = ends[..., 0] << 32 | ends[..., 1]
    solid = (np.diff(np.sort(codes, axis=1), axis=1) != 0).all(axis=1)
    codes, numbers = np.unique(codes[solid], return_inverse=True)
    ends = np.column_stack([codes >> 32, codes & 0xFFFFFFFF])
    rows = numbers.reshape(-1, whole.dim + 1)

    near, far = level[ends].T
    share = np.clip(near / np.where(near == far, 1, near - far), _CLEAR, 1 - _CLEAR)
    start, end = whole.points[ends[:, 0]], whole.points[ends[:, 1]]
    points = start + share[:, None] * (end - start)
    # With its corners at the midpoints a cell has the same orientation, and is never thin.
    turned = measures((start + end) / 2, rows) < 0
    rows[turned, :2] = rows[turned, 1::-1]

    given = [_inherited(part, rows, ends, whole) for part in whole.parts[:-1]]
    parts = outlined(points, Part.of(rows, cells.labels[parents[solid], KIND]), given, False)
    sizes, reach = whole.sizes[ends].mean(axis=1), whole.reach[ends].mean(axis=1)
    debt, drift = np.zeros((2, len(points)))
    left = Strata(points, parts, sizes, reach, debt, drift, whole.box)
    if len(sides) == 1 or not len(rows):
        return left
    start, end = values[ends[:, 0], 1:], values[ends[:, 1], 1:]
    return clipped(left, start + share[:, None] * (end - start), sides[1:])


def without_specks(mesh: Strata) -> tuple[Strata, int]:
    """Drop and count the isolated pieces of negligible size, which would make a solver fail."""
    piece, volumes = pieces_of(mesh.top), measures(mesh.points, mesh.top)
    in_cells = np.bincount(piece, volumes / (2 * mesh.reach[mesh.top[:, 0]]) ** mesh.dim)
    volumes = np.bincount(piece, volumes)
    small = np.flatnonzero(in_cells < _SPECK)
    small = small[np.argsort(volumes[small], kind="stable")]
    specks = small[np.cumsum(volumes[small]) < _NEGLIGIBLE * volumes.sum()]
    if not len(specks):
        return mesh, 0
    cells = mesh.parts[-1].only(~np.isin(piece, specks))
    given = [p.only(p.hard & are_entities(p.rows, cells.rows)) for p in mesh.parts[:-1]]
    return replace(mesh, parts=outlined(mesh.points, cells, given, False)).copy(), len(specks)


def _inherited(part: Part, cells: Indices, ends: Indices, whole: Strata) -> Part:
    """The faces of the new cells that lie in the simplices of a part of the background."""
    k = part.rows.shape[1] - 1
    on = whole.marked(part.rows)[ends].all(axis=1)
    faces = faces_of(cells[on[cells].sum(axis=1) > k], k).reshape(-1, k + 1)
    faces = faces[on[faces].all(axis=1)]
    faces = faces[np.unique(keys(faces), return_index=True)[1]]
    support = np.sort(ends[faces].reshape(-1, 2 * k + 2), axis=1)
    first = np.diff(support, axis=1, prepend=-1) != 0
    within = first.sum(axis=1) == k + 1
    at = lookup(keys(support[within][first[within]].reshape(-1, k + 1)), keys(part.rows))
    return Part.of(faces[within][at >= 0], part.labels[at[at >= 0], KIND], True)


def _snapped(whole: Strata, values: Reals) -> Reals:
    """Zero the values that would leave a film or a strip too thin to mesh."""
    cells, count, dim = whole.top, len(values), whole.dim
    around = np.zeros(count)
    np.maximum.at(around, cells, np.abs(values[cells]).max(axis=1, keepdims=True))
    values = np.where(np.abs(values) < 1e-9 * around, 0, values)
    cut = cells[(values[cells].min(axis=1) < 0) & (values[cells].max(axis=1) > 0)]
    slope = norms(gradients(whole.points, cut, values))
    distance = np.zeros(count)
    np.maximum.at(distance, cut, np.abs(values[cut]) / slope[:, None])
    distance[~whole.marked(cut)] = np.inf

    # Where the interface crosses a part squarely beside a vertex, a collapse does better.
    ranks, crossing = whole.ranks(), np.full(count, np.inf)
    for k in range(1, dim):
        edges = edges_of(whole.parts[k].rows)
        edges = np.vstack([edges, edges[:, ::-1]])
        edges = edges[(ranks[edges[:, 0]] == k) & (np.sign(values[edges]).prod(axis=1) < 0)]
        near, far = values[edges].T
        np.minimum.at(crossing, edges[:, 0], whole.lengths(edges) * near / (near - far))
    facets = whole.parts[dim - 1]
    covered = (values < 0) | whole.marked(facets.rows[facets.labels[:, OUTER] != VOID])
    limit = np.select([ranks < dim - 1, (ranks < dim) & covered], [_STRIP, _FILM], 0)
    limit = np.maximum(limit * (crossing > 2 * distance), _ANYWHERE)
    return np.where(distance < limit * whole.reach, 0, values)
