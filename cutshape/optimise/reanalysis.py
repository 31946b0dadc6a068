"""The value of a design on a finer mesh."""

from collections.abc import Callable, Sequence
from numbers import Integral

import numpy as np
from dolfinx import fem, mesh

from cutshape.derivatives.functional import Functional
from cutshape.errors import InputError
from cutshape.geometry.grid import Grid
from cutshape.geometry.level_set import level_set
from cutshape.levelset.part import grid_of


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
    if not isinstance(refinements, Integral) or refinements < 0:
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
    option = mesh.RefinementOption.parent_cell_and_facet
    fine_mesh, parents, facets = mesh.refine(coarse.mesh, option=option)
    fine_phi = level_set(fine_mesh, lambda x: 0.0)
    fine = Grid.of(fine_phi.function_space)
    fine_mesh.topology.create_connectivity(fine.dim - 1, fine.dim)

    # Each new vertex is an old one or the middle of an edge, so its weights are exact halves.
    first = np.array(fine_mesh.topology.original_cell_index[: fine.num_cells])
    first -= fine.comm.scan(len(parents)) - len(parents)
    old, new = coarse.cells[parents[first]], fine.cells[: fine.num_cells]
    vertices, where = np.unique(new, return_index=True)
    old = old[where // new.shape[1]]
    corners = coarse.points[old]
    edges = np.swapaxes(corners[:, 1:] - corners[:, :1], 1, 2)
    local = np.linalg.solve(edges, (fine.points[vertices] - corners[:, 0])[..., None])[..., 0]
    weights = np.round(2 * np.column_stack([1 - local.sum(axis=1), local])) / 2
    values = (weights * phi.x.array[old]).sum(axis=1)
    fine_phi.x.array[:] = fine.summed(vertices, values) / fine.summed(vertices)
    return fine_phi, [mesh.transfer_meshtag(t, fine_mesh, parents, facets) for t in tags]
