"""A uniformly refined mesh, and what carries over to it: entities, functions and held dofs."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem, la, mesh
from numpy.typing import NDArray

from cutshape.assembly.assemble import new_vector
from cutshape.errors import InputError
from cutshape.geometry.grid import Grid, accumulate
from cutshape.io.tags import memberships, tags_of
from cutshape.quadrature.rules import Array

type Mask = NDArray[np.bool_]

_SHEAR = np.eye(3) + 1e-3 * np.sin(np.arange(1, 10) ** 2).reshape(3, 3)


class Nesting:
    """A mesh with every edge halved. Every method is collective.

    An entity of a cell is coded by a bit for each of its vertices. A fine entity then lies in
    the entity of its parent whose code is the union of those of its vertices.

    Attributes:
        coarse: The grid that was given.
        fine: The refined one.
        space: The P1 space of the refined one.
    """

    def __init__(self, coarse: Grid) -> None:
        coarse.mesh.topology.create_entities(1)
        coarse.mesh.topology.create_connectivity(coarse.dim - 1, coarse.dim)
        refined, parents = _refined(coarse)
        refined.topology.create_connectivity(coarse.dim - 1, coarse.dim)
        self.space = fem.functionspace(refined, ("Lagrange", 1))
        self.coarse, self.fine = coarse, Grid.of(self.space)
        fine = self.fine

        # DOLFINx lists the parents in the order that the cells had before it renumbered them.
        first = np.array(refined.topology.original_cell_index[: fine.num_cells])
        self._parents = parents[first - (fine.comm.scan(len(parents)) - len(parents))]
        corners = coarse.points[coarse.cells]
        inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])[self._parents]
        local = (fine.points[fine.cells[: fine.num_cells]] - corners[self._parents, :1]) @ inverse
        held = np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2) > 0.25
        self._codes = np.packbits(held, axis=2, bitorder="little")[:, :, 0]
        self._reference = basix.topology(refined.basix_cell())
        if hasattr(refined, "_cutshape_cell"):  # undo the rounding of the shear
            refined.geometry.x[fine._nodes] = np.transpose([*map(self.nodal, coarse.points.T)])
            fine.follow()

    def nodal(self, values: Array) -> Array:
        """The values at the fine vertices of a P1 function, exactly."""
        fine, corners = self.fine, self.fine.dim + 1
        vertices, where = np.unique(fine.cells[: fine.num_cells], return_index=True)
        weights = self._codes.ravel()[where, None] >> np.arange(corners) & 1
        old = values[self.coarse.cells[self._parents[where // corners]]]
        means = (weights * old).sum(axis=1) / weights.sum(axis=1)
        return fine.summed(vertices, means) / fine.summed(vertices)

    def tags(self, tags: mesh.MeshTags) -> mesh.MeshTags:
        """Tags on the refined mesh. DOLFINx's own transfer refuses a mesh with ghost cells."""
        dim, (indices, values) = tags.dim, memberships(tags)
        # An entity carries one number at a time, so each tag that shares an entity goes alone.
        merged = _on_all_ranks(self.coarse, dim, indices, values)[indices]
        differs = np.abs(merged - values) > 1e-14 * np.abs(merged)
        disputed = _on_all_ranks(self.coarse, dim, indices[differs], merged[differs])
        clashing = np.unique(values[~np.isnan(disputed[indices])])
        alone = np.unique(np.concatenate(self.fine.comm.allgather(clashing)))
        passes = [~np.isin(values, alone), *(values == tag for tag in alone)]
        found = [self._children(dim, indices[chosen], values[chosen]) for chosen in passes]
        children, theirs = (np.concatenate(each) for each in zip(*found, strict=True))
        return tags_of(self.fine.mesh, dim, children, theirs.astype(values.dtype))

    def _children(self, dim: int, indices: NDArray[Any], values: NDArray[Any]) -> tuple[Any, Array]:
        """The fine entities that lie in some coarse ones, each with the value of its parent."""
        old = _entities(self.coarse, dim)
        known = _on_all_ranks(self.coarse, dim, indices, values)[old]
        cells = np.flatnonzero(~np.isnan(known).all(axis=1)[self._parents])
        table = np.full((len(old), 2 ** (self.fine.dim + 1)), np.nan)
        table[:, [_code(vertices) for vertices in self._reference[dim]]] = known
        codes = np.column_stack([self._within(v, cells) for v in self._reference[dim]])
        values = table[self._parents[cells, None], codes].ravel()
        values = _on_all_ranks(self.fine, dim, _entities(self.fine, dim)[cells].ravel(), values)
        tagged = np.flatnonzero(~np.isnan(values))
        return tagged, values[tagged]

    def interpolate(self, source: fem.Function, target: fem.Function) -> None:
        """Fill a function of the fine mesh from the parent of each cell."""
        if source.ufl_element().is_quadrature:
            raise InputError(
                f"{source.name!r} has values at quadrature points only, so it cannot move to a "
                "finer mesh. Use a DG function, or give reanalyse a function that builds it."
            )
        if not self.fine.comm.allreduce(bool(source.x.array.any())):
            return
        target.x.array[:] = np.nan
        self._interpolate(source, target)
        vector, known = new_vector(target.function_space), ~np.isnan(target.x.array)
        vector.array[:] = known
        target.x.array[~known] = 0
        accumulate(target.x).array[:] /= accumulate(vector).array

    def _interpolate(self, source: fem.Function, target: fem.Function) -> None:
        if source.ufl_element().is_mixed:
            for i in range(source.function_space.num_sub_spaces):
                self._interpolate(source.sub(i).collapse(), target.sub(i))
            return

        def values(x: Array) -> Array:
            cells = np.repeat(self._parents, x.shape[1] // max(len(self._parents), 1))
            found = source.eval(x.T, cells.astype(np.int32))
            return np.reshape(found, (x.shape[1], source.function_space.value_size)).T

        target.interpolate(values, np.arange(self.fine.num_cells, dtype=np.int32))

    def held(self, coarse: fem.FunctionSpace, fine: fem.FunctionSpace, mask: Mask) -> Mask:
        """The fine dofs that lie in an entity whose dofs are all marked.

        An edge may cross the interior from one marked vertex to another. If only the boundary is
        marked, so is only the boundary of the fine mesh.

        Args:
            coarse: A space that is not mixed.
            fine: The same on the fine mesh.
            mask: Shape (nodes, block size), as is the result.
        """
        layout, marked = coarse.dofmap.dof_layout, mask[coarse.dofmap.list]
        entities = [(d, i, v) for d, some in enumerate(self._reference) for i, v in enumerate(some)]
        table = np.zeros((len(marked), 2 ** (self.fine.dim + 1), mask.shape[1]), dtype=bool)
        for d, i, vertices in entities:
            if len(closure := layout.entity_closure_dofs(d, i)):
                table[:, _code(vertices)] = marked[:, closure].all(axis=1)
        cells = np.flatnonzero(table.any(axis=(1, 2))[self._parents])
        vector = new_vector(fine)
        result = vector.array.reshape(-1, mask.shape[1])
        for d, i, vertices in entities:
            for dof in layout.entity_dofs(d, i):
                row, part = np.nonzero(table[self._parents[cells], self._within(vertices, cells)])
                result[fine.dofmap.list[cells[row], dof], part] = 1
        accumulate(vector)
        inner = np.delete(mask, _boundary_nodes(self.coarse, coarse), axis=0).any()
        allowed = np.full(len(result), bool(self.fine.comm.allreduce(bool(inner))))
        allowed[_boundary_nodes(self.fine, fine)] = True
        return np.asarray((result > 0) & allowed[:, None])

    def _within(self, vertices: list[int], cells: NDArray[Any]) -> NDArray[Any]:
        """The code in its parent of one local entity of some fine cells."""
        return np.asarray(np.bitwise_or.reduce(self._codes[cells][:, vertices], axis=1))


def _refined(coarse: Grid) -> tuple[mesh.Mesh, NDArray[Any]]:
    """The finer mesh, and the parent of each cell.

    DOLFINx splits a facet by its longest edge, and settles ties by numbers that differ between
    periodic faces. A slight shear settles them alike on both.
    """
    x, option = coarse.mesh.geometry.x, mesh.RefinementOption.parent_cell
    if coarse.dim == 2 or not hasattr(coarse.mesh, "_cutshape_cell"):
        return mesh.refine(coarse.mesh, option=option)[:2]
    given = x.copy()
    try:
        x[:] = given @ _SHEAR
        refined, parents, _ = mesh.refine(coarse.mesh, option=option)
    finally:
        x[:] = given
    refined.geometry.x[:] = refined.geometry.x @ np.linalg.inv(_SHEAR)
    refined._cutshape_cell = True
    return refined, parents


def _code(vertices: list[int]) -> int:
    return sum(1 << vertex for vertex in vertices)


def _boundary_nodes(grid: Grid, space: fem.FunctionSpace) -> NDArray[np.int32]:
    return np.asarray(fem.locate_dofs_topological(space, grid.dim - 1, grid.boundary_facets))


def _entities(grid: Grid, dim: int) -> NDArray[Any]:
    """The entities of each local cell, shape (cells, entities of a cell)."""
    topology = grid.mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(grid.dim, dim)
    topology.create_connectivity(dim, grid.dim)
    count = len(basix.topology(grid.mesh.basix_cell())[dim])
    return np.asarray(topology.connectivity(grid.dim, dim).array).reshape(-1, count)


def _on_all_ranks(grid: Grid, dim: int, entities: NDArray[Any], values: NDArray[Any]) -> Array:
    """A value for each local entity, whichever rank gave it one, or else NaN."""
    vector = la.vector(grid.mesh.topology.index_map(dim), 2)
    given = ~np.isnan(values)
    sums, counts = vector.array.reshape(-1, 2).T
    sums[entities[given]], counts[entities[given]] = values[given], 1
    accumulate(vector)
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))
