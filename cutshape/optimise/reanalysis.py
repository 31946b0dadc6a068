"""The value of a design on a finer mesh."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem, la, mesh
from numpy.typing import NDArray

from cutshape.derivatives.functional import Functional
from cutshape.errors import InputError
from cutshape.geometry.grid import Grid, accumulate, facet_vertices
from cutshape.geometry.level_set import level_set
from cutshape.levelset.part import grid_of
from cutshape.quadrature.rules import Array


def reanalyse(
    build: Callable[..., Functional],
    phi: fem.Function,
    *,
    refinements: int = 2,
    tags: Sequence[mesh.MeshTags] = (),
) -> float:
    """Evaluate the very same shape on a uniformly refined mesh. Collective.

    A coarse mesh makes a design too stiff, above all where a gap is thinner than a cell.

    Args:
        build: Takes a level set, then the ``tags``, and returns the functional to evaluate. It
            must set up its spaces and problems on that level set's mesh.
        phi: The design.
        refinements: How many times to halve every edge.
        tags: Cell or facet tags to carry over to the refined mesh.
    """
    grid_of(phi)
    if not isinstance(refinements, int | np.integer) or refinements < 0:
        raise InputError(f"refinements is a whole number from 0, not {refinements!r}.")
    dim = phi.function_space.mesh.topology.dim
    carried = [tags] if isinstance(tags, mesh.MeshTags) else list(tags)
    if not all(isinstance(t, mesh.MeshTags) and t.dim >= dim - 1 for t in carried):
        raise InputError("tags must be a list of MeshTags on cells or facets.")
    if any(t.topology is not phi.function_space.mesh.topology._cpp_object for t in carried):
        raise InputError("tags must belong to the mesh of phi.")
    for _ in range(refinements):
        phi, carried = _refined(phi, carried)
    functional = build(phi, *carried)
    if not isinstance(functional, Functional):
        raise InputError(f"build must return a Functional, not {type(functional).__name__}.")
    functional._depending_on(phi)
    return functional.value()


def _refined(
    phi: fem.Function, tags: list[mesh.MeshTags]
) -> tuple[fem.Function, list[mesh.MeshTags]]:
    coarse = Grid.of(phi.function_space)
    coarse.mesh.topology.create_entities(1)
    coarse.mesh.topology.create_connectivity(coarse.dim - 1, coarse.dim)
    fine_mesh, parents, _ = mesh.refine(coarse.mesh, option=mesh.RefinementOption.parent_cell)
    fine_phi = level_set(fine_mesh, lambda x: 0.0)
    fine = Grid.of(fine_phi.function_space)
    fine_mesh.topology.create_connectivity(fine.dim - 1, fine.dim)

    # DOLFINx lists the parents in the order that the cells had before it renumbered them.
    first = np.array(fine_mesh.topology.original_cell_index[: fine.num_cells])
    parents = parents[first - (fine.comm.scan(len(parents)) - len(parents))]
    vertices, where = np.unique(fine.cells[: fine.num_cells], return_index=True)
    old = coarse.cells[parents[where // (fine.dim + 1)]]
    weights = _barycentric(coarse.points[old], fine.points[vertices, None])[:, 0]
    values = (weights * phi.x.array[old]).sum(axis=1)
    fine_phi.x.array[:] = fine.summed(vertices, values) / fine.summed(vertices)
    return fine_phi, [_carried(t, coarse, fine, parents) for t in tags]


def _barycentric(corners: Array, points: Array) -> Array:
    """Of new vertices in old cells, shape (cells, points, dim + 1). They are exact halves."""
    edges = np.swapaxes(corners[:, 1:] - corners[:, :1], 1, 2)
    local = np.linalg.solve(edges, np.swapaxes(points - corners[:, :1], 1, 2))
    weights = np.concatenate([1 - local.sum(axis=1, keepdims=True), local], axis=1)
    return np.asarray(np.round(2 * np.swapaxes(weights, 1, 2)) / 2)


def _carried(tags: mesh.MeshTags, coarse: Grid, fine: Grid, parents: NDArray[Any]) -> mesh.MeshTags:
    """Tags on the refined mesh. DOLFINx's own transfer refuses a mesh with ghost cells."""
    known = _on_all_ranks(coarse, tags.dim, tags.indices, tags.values)
    entities: NDArray[Any]
    if tags.dim == fine.dim:
        entities, values = np.arange(fine.num_cells), known[parents]
    else:
        sides = known[_facets(coarse)[parents]]
        cells = np.flatnonzero(~np.isnan(sides).all(axis=1))
        corners = coarse.points[coarse.cells[parents[cells]]]
        on_side = _barycentric(corners, fine.points[fine.cells[cells]]) == 0
        row, facet, side = np.nonzero(on_side[:, facet_vertices(fine.dim)].all(axis=2))
        entities, values = _facets(fine)[cells[row], facet], sides[cells[row], side]
    values = _on_all_ranks(fine, tags.dim, entities, values)
    tagged = np.flatnonzero(~np.isnan(values)).astype(np.int32)
    return mesh.meshtags(fine.mesh, tags.dim, tagged, values[tagged].astype(tags.values.dtype))


def _facets(grid: Grid) -> NDArray[np.int32]:
    topology = grid.mesh.topology
    topology.create_connectivity(grid.dim, grid.dim - 1)
    return np.asarray(topology.connectivity(grid.dim, grid.dim - 1).array).reshape(-1, grid.dim + 1)


def _on_all_ranks(grid: Grid, dim: int, entities: NDArray[Any], values: NDArray[Any]) -> Array:
    """A value for each local entity, whichever rank gave it one, or else NaN. Collective."""
    vector = la.vector(grid.mesh.topology.index_map(dim), 2)
    given = ~np.isnan(values)
    sums, counts = vector.array.reshape(-1, 2).T
    sums[entities[given]], counts[entities[given]] = values[given], 1
    accumulate(vector)
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))
