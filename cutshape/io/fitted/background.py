"""The whole background mesh on rank 0, in an order that does not depend on the ranks."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cutshape.geometry.state import CutState
from cutshape.io.fitted.groups import Group, sorted_into_kinds
from cutshape.io.fitted.outlines import outlined
from cutshape.io.fitted.quality import REGULAR, measures
from cutshape.io.fitted.strata import KIND, Indices, Part, Reals, Strata, lookup, sides_of
from cutshape.io.incidence import keys
from cutshape.parallel import exchange


class Gathered(NamedTuple):
    """All of a mesh on rank 0, and nothing on the others."""

    points: Reals
    values: Reals
    """The level sets, shape (vertices, level sets)."""
    cells: Indices
    members: list[Indices]
    """The simplices of each group."""


def gather(states: list[CutState], groups: list[tuple[Group, Any]]) -> Gathered:
    """Collective."""
    grid, comm = states[0].grid, states[0].grid.comm

    def whole(rows: NDArray[Any]) -> NDArray[Any]:
        return exchange(comm, rows, np.array([len(rows)] + [0] * (comm.size - 1)))

    own = slice(grid.num_vertices)
    levels = np.column_stack([state.values for state in states])
    points, values = whole(grid.points[own]), whole(levels[own])
    inputs = whole(np.asarray(grid.mesh.geometry.input_global_indices)[grid.nodes[own]])
    order = np.lexsort([inputs, *points.T])
    place = np.argsort(order)
    numbers = grid.index_map.local_to_global(np.arange(len(levels), dtype=np.int32))

    def simplices(rows: NDArray[Any]) -> Indices:
        return np.sort(place[whole(numbers[rows])], axis=1)

    cells = simplices(grid.cells[: grid.num_cells])
    corners = {dim: grid.corners(dim) for dim in sorted({group.dim for group, _ in groups})}
    members = [simplices(corners[group.dim][entities]) for group, entities in groups]
    return Gathered(points[order], values[order], cells[np.lexsort(cells.T)], members)


def thickness(whole: Strata) -> Reals:
    """How thick the mesh is at each vertex where it has one layer of cells, or else infinity."""
    cells, facets = whole.top, whole.parts[-2]
    spanning = whole.marked(facets.rows)[cells].all(axis=1)
    sides = measures(whole.points, sides_of(cells[spanning])).reshape(-1, whole.dim + 1)
    heights = np.full(len(cells), np.inf)
    heights[spanning] = whole.dim * measures(whole.points, cells[spanning]) / sides.max(axis=1)
    found = np.zeros(len(whole.points))
    np.maximum.at(found, cells, heights[:, None])
    return found


def stratified(mesh: Gathered, groups: list[Group]) -> tuple[Strata, list[Group]]:
    """The mesh with its outlines and its own sizes, and the groups with their kinds."""
    points, cells, dim = mesh.points, mesh.cells.copy(), mesh.points.shape[1]
    volumes = measures(points, cells)
    cells[volumes < 0, :2] = cells[volumes < 0, 1::-1]
    *given, tagged = each = [sorted_into_kinds(groups, mesh.members, k) for k in range(dim + 1)]
    kinds = np.append(tagged[0].labels[:, KIND], 0)[lookup(keys(cells), keys(tagged[0].rows))]
    parts = outlined(points, Part.of(cells, kinds), [part for part, _ in given], True)
    edges = np.repeat((np.abs(volumes) / REGULAR[dim]) ** (1 / dim), dim + 1)
    sizes = np.bincount(cells.ravel(), edges) / np.bincount(cells.ravel())
    box = np.array([points.min(axis=0), points.max(axis=0)])
    debt, drift = np.zeros((2, len(points)))
    whole = Strata(points, parts, sizes, sizes, debt, drift, box)
    return whole, [group for _, some in reversed(each) for group in some]
