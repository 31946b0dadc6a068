"""This rank's part of a phase, or of its surface, as oriented simplices."""

from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.cut import Phase
from cutshape.geometry.grid import determinants, facet_vertices
from cutshape.geometry.overlap import Overlap
from cutshape.geometry.overlap_state import OverlapState
from cutshape.geometry.state import CutState
from cutshape.io.fragments import Fragments, filling, hull
from cutshape.quadrature.subdivision import subdivide

_NEAR = 1e-6
"""Within this fraction of an edge, a crossing counts as on the vertex."""
_CHUNK = 8192
"""How many cells are clipped at a time. The work on each takes ten times the room of its result."""


class Patch(NamedTuple):
    """Simplices whose corners lie on the edges of background cells.

    A corner is a pair of vertices, of which the first is in the phase. It lies where the level
    set vanishes between them, or on the vertex if both are the same.
    """

    cells: NDArray[np.int32]
    """The background cell of each simplex, shape (n,)."""
    local: NDArray[np.int8]
    """The pairs, by position in that cell, shape (n, corners, 2)."""
    ends: NDArray[np.int32]
    """The pairs, as vertices of the grid, shape (n, corners, 2)."""
    fractions: NDArray[np.float64]
    """How far each corner lies from the first vertex towards the second, shape (n, corners)."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of simplices and of their corners."""
        return self.fractions.shape

    def at(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """The corners' coordinates, shape (n, corners, dim), the same to the bit on every rank."""
        start = points[self.ends[..., 0]]
        return start + self.fractions[..., None] * (points[self.ends[..., 1]] - start)

    def merged(self, by_cell: bool = False) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Number the distinct corners, overall or within each cell.

        Returns:
            A flat index of one corner for each number, and the numbers, shape (n, corners).
        """
        if by_cell:
            keys = self.cells[:, None].astype(np.int64) * 16 + self.local @ np.array([4, 1])
        else:
            keys = self.ends[..., 0] * (self.ends.max(initial=0) + np.int64(1)) + self.ends[..., 1]
        keys = keys.ravel()
        order = np.argsort(keys)
        keys.sort()
        new = np.append(np.ones(min(len(keys), 1), dtype=bool), keys[1:] != keys[:-1])
        keys[order] = np.cumsum(new) - 1  # as numpy.unique, in half the room
        return order[new], keys.reshape(self.shape)


def listed_phases(given: Any) -> list[Phase]:
    """A user's phase, or list of phases of one mesh, as a list. Collective."""
    phases = list(given) if isinstance(given, list | tuple) and given else [given]
    if len({id(current_state(phase).grid.mesh) for phase in phases}) > 1:
        raise InputError("The phases of a list must be of one mesh.")
    return phases


def current_state(phase: Phase) -> CutState | OverlapState:
    """The up-to-date cut of a user's argument. Collective."""
    if not isinstance(phase, Phase):
        raise InputError(
            f"Expected a phase, not {type(phase).__name__}. Pass cutshape.Cut(phi).inside or "
            "cutshape.Cut(phi).outside."
        )
    source = core(phase).source
    source.follow()
    return source.state if isinstance(source, Overlap) else source.cuts[0].state


def body(state: CutState, inside: bool) -> Patch:
    """The phase as conforming simplices of positive orientation."""
    cells = state.owned(state.active(inside))
    numbers = state.grid.index_map.local_to_global(np.arange(len(state.values), dtype=np.int32))
    return _clipped(state, inside, cells, np.argsort(numbers[state.grid.cells[cells]], axis=1))


def surface(state: CutState, inside: bool) -> Patch:
    """The interface and the phase's part of the outer boundary, facing out. Collective."""
    dim = state.grid.dim
    every = np.broadcast_to(np.arange(dim + 1), (len(state.cut), dim + 1))
    interface = _clipped(state, inside, state.cut, every, interface=True)
    cells, facets = state.grid.boundary.T
    outer = _clipped(state, inside, cells, facet_vertices(dim)[facets])
    both: Any = zip(interface, outer, strict=True)
    return Patch(*(np.concatenate(pair) for pair in both))


def skin(state: CutState | OverlapState, inside: bool) -> Patch | Fragments:
    """The triangles that can be seen: the surface in 3D, the phase in 2D. Collective."""
    if isinstance(state, OverlapState):
        whole = filling(state, _NEAR)
        return hull(state, whole) if state.grid.dim == 3 else whole
    return surface(state, inside) if state.grid.dim == 3 else body(state, inside)


def cleanly_cut(state: CutState | OverlapState, inside: bool, seen: bool) -> Patch | Fragments:
    """The `body`, or what is ``seen`` of it, with no flat simplex. Collective."""
    if isinstance(state, OverlapState):
        return skin(state, inside) if seen else filling(state, _NEAR)
    outer = seen and state.grid.dim == 3
    return collapsed(state, surface(state, inside) if outer else body(state, inside))


def collapsed(state: CutState, patch: Patch) -> Patch:
    """Put the crossings that lie on a vertex there, and drop what that flattens. Collective."""
    cells = state.grid.cells.take(state.cut, axis=0).T.copy()
    sizes = np.abs(state.values.take(cells))
    # A value that is negligible in all its cut cells becomes zero, which keeps faces matched.
    matters = state.grid.summed(cells, sizes > _NEAR * sizes.max(axis=0)) > 0
    fractions = _fractions(np.where(matters, state.values, 0), patch.ends)
    local, ends = patch.local.copy(), patch.ends.copy()
    at_first, at_second = fractions <= _NEAR, fractions >= 1 - _NEAR
    for pairs in (local, ends):
        np.copyto(pairs[..., 1], pairs[..., 0], where=at_first)
        np.copyto(pairs[..., 0], pairs[..., 1], where=at_second)
    fractions[at_first | at_second] = 0

    # A simplex is flat if some k of its corners lie among fewer than k vertices of the cell.
    spans = (1 << local[..., 0]) | (1 << local[..., 1])
    retained, corners = np.ones(len(spans), dtype=bool), range(spans.shape[1])
    for k in range(2, len(corners) + 1):
        for some in combinations(corners, k):
            retained &= np.bitwise_count(reduce(np.bitwise_or, (spans[:, c] for c in some))) >= k
    return Patch(*(a.compress(retained, axis=0) for a in (patch.cells, local, ends, fractions)))


def normals(triangles: NDArray[np.float64]) -> NDArray[np.float64]:
    """Unit normals of triangles, shape (n, 3, 3); zero for those without area."""
    return unit(np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]))


def unit(vectors: NDArray[Any]) -> NDArray[Any]:
    """Scale along the last axis to length one, leaving zeros."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.asarray(vectors / np.where(length > 0, length, 1))


def _clipped(
    state: CutState,
    inside: bool,
    cells: NDArray[np.int32],
    positions: NDArray[Any],
    interface: bool = False,
) -> Patch:
    """Clip the simplices that the vertices at ``positions`` span in each of ``cells``."""
    points = np.ascontiguousarray(state.grid.points.T)
    chunks = (slice(start, start + _CHUNK) for start in range(0, max(len(cells), 1), _CHUNK))
    parts = [_chunk(state, points, inside, cells[c], positions[c], interface) for c in chunks]
    return Patch(*map(np.concatenate, zip(*parts, strict=True)))


def _chunk(
    state: CutState,
    points: NDArray[np.float64],
    inside: bool,
    cells: NDArray[np.int32],
    positions: NDArray[Any],
    interface: bool,
) -> Patch:
    grid, count = state.grid, positions.shape[1]
    vertices = np.take_along_axis(grid.cells.take(cells, axis=0), positions, axis=1)
    retained = state.negative.take(vertices) == inside
    parents, corners = subdivide(retained, interface)
    places = corners + count * parents[:, None, None]
    cells, local, ends = (
        cells[parents],
        positions.astype(np.int8).take(places),
        vertices.take(places),
    )

    # Orientation is that of the same simplex with its corners at the midpoints of the edges,
    # which has a size however small the cut is. A vertex behind it completes a surface simplex.
    middle = (points.take(ends[..., 0].T, axis=1) + points.take(ends[..., 1].T, axis=1)) / 2
    if local.shape[1] < grid.dim + 1:
        opposite = 0 if interface else sum(range(grid.dim + 1)) - positions.sum(axis=1)[parents]
        behind = ends[:, 0, 0] if interface else grid.cells[cells, opposite]
        spans = middle - points.take(behind, axis=1)[:, None]
    else:
        spans = middle[:, 1:] - middle[:, :1]
    flipped = (determinants(spans) < 0)[:, None, None]
    for pairs in (local, ends):
        pairs[:, :2] = np.where(flipped, pairs[:, 1::-1], pairs[:, :2])

    return Patch(cells, local, ends, _fractions(state.values, ends))


def _fractions(values: NDArray[np.float64], ends: NDArray[np.int32]) -> NDArray[np.float64]:
    near, far = values.take(ends[..., 0]), values.take(ends[..., 1])
    return np.asarray(np.divide(near, near - far, out=np.zeros_like(near), where=near != far))
