"""A refined mesh, and what carries over to it: entities, functions and held dofs."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem, la, mesh
from numpy.typing import NDArray

from cutshape.assembly.assemble import new_vector
from cutshape.caches import beside
from cutshape.geometry.grid import Grid, GridSpace, accumulate
from cutshape.geometry.periodic import Periodic
from cutshape.io.tags import memberships, tags_of
from cutshape.parallel import Fetch, anywhere
from cutshape.quadrature.rules import Array

type Mask = NDArray[np.bool_]

_SHEAR = np.eye(3) + 1e-3 * np.sin(np.arange(1, 10) ** 2).reshape(3, 3)
_CHUNK = 100_000


class Nesting:
    """A mesh with every edge halved, or some. Every method is collective.

    An entity of a cell is coded by a bit for each of its vertices. A fine entity then lies in
    the entity of its parent whose code is the union of those of its vertices.

    Args:
        coarse: The grid to refine.
        split: For a mesh to work on: the vertices between which edges are halved. The mesh is then
            the same on any number of ranks, and is shared out among them anew. By default every
            edge is halved, and each cell stays on the rank of its parent.

    Attributes:
        fine: The refined grid.
        space: Its P1 space.
    """

    def __init__(self, coarse: Grid, split: Mask | None = None) -> None:
        self.coarse, self.split, comm = coarse, split, coarse.comm
        coarse.mesh.topology.create_entities(1)
        coarse.mesh.topology.create_connectivity(coarse.dim - 1, coarse.dim)
        sheared = split is not None or (coarse.dim == 3 and Periodic in beside(coarse.mesh))
        refined, parents = _refined(coarse, split, sheared)
        refined.topology.create_connectivity(coarse.dim - 1, coarse.dim)
        self.space = GridSpace(fem.functionspace(refined, ("Lagrange", 1)))
        self.fine = fine = Grid.of(self.space)
        self._reference = basix.topology(refined.basix_cell())

        # DOLFINx lists the parents in the order that the cells had before it shared them out.
        first = np.array(refined.topology.original_cell_index[: fine.num_cells])
        numbers = np.int64(comm.scan(coarse.num_cells) - coarse.num_cells) + parents
        self._numbers, self._parents = np.unique(
            Fetch(comm, len(parents), first)(numbers), return_inverse=True
        )
        self._of_parents = Fetch(comm, coarse.num_cells, self._numbers)
        cells = fine.cells[: fine.num_cells]
        corners = self._of_parents(coarse.points[coarse.cells])
        self._codes = _codes(corners, self._parents, fine.points, cells)

        places = np.full(fine.index_map.size_local + fine.index_map.num_ghosts, -1)
        places[cells.ravel()] = np.arange(cells.size)
        self._vertices = np.flatnonzero(places >= 0)
        cell, corner = np.divmod(places[self._vertices], fine.dim + 1)
        bits = self._codes[cell, corner, None] >> np.arange(fine.dim + 1) & 1
        ends = np.array([bits.argmax(axis=1), fine.dim - bits[:, ::-1].argmax(axis=1)])
        self._ends = self._parents[cell], ends
        if sheared:  # undo the rounding of the shear
            self.follow()
        if split is not None:
            fine.nesting = self

    def follow(self) -> None:
        """Put each fine vertex where the coarse ones now place it."""
        fine, moved = self.fine, [*map(self.nodal, self.coarse.points.T)]
        fine.mesh.geometry.x[fine.nodes, : fine.dim] = np.transpose(moved)
        fine.follow()

    def nodal(self, values: Array) -> Array:
        """The values at the fine vertices of a P1 function, exactly."""
        means = self._of_parents(values[self.coarse.cells])[self._ends].mean(axis=0)
        return self.fine.summed(self._vertices, means) / self.fine.summed(self._vertices)

    def entities(self, dim: int, indices: NDArray[Any]) -> NDArray[np.int32]:
        """The fine entities that lie in some coarse ones of the same dimension."""
        return np.asarray(self._children(dim, indices, np.ones(len(indices)))[0], dtype=np.int32)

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
        known = self._of_parents(_on_all_ranks(self.coarse, dim, indices, values)[old])
        cells = np.flatnonzero(~np.isnan(known).all(axis=1)[self._parents])
        table = np.full((len(known), 2 ** (self.fine.dim + 1)), np.nan)
        table[:, [_code(vertices) for vertices in self._reference[dim]]] = known
        codes = np.column_stack([self._within(v, cells) for v in self._reference[dim]])
        values = table[self._parents[cells, None], codes].ravel()
        values = _on_all_ranks(self.fine, dim, _entities(self.fine, dim)[cells].ravel(), values)
        tagged = np.flatnonzero(~np.isnan(values))
        return tagged, values[tagged]

    def interpolate(self, source: fem.Function, target: fem.Function) -> None:
        """Fill a function of the fine mesh from the parent of each cell."""
        if not anywhere(self.fine.comm, source.x.array):
            return
        if _is_linear(source.function_space):
            parts = _at_vertices(self.coarse, source.function_space, source.x.array)
            values = np.column_stack([*map(self.nodal, parts.T)])
            target.x.array.reshape(values.shape)[_nodes(self.fine, target.function_space)] = values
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

        comm, shape = self.fine.comm, (self.fine.num_cells, source.function_space.value_size)
        count = len(target.function_space.element.interpolation_points)
        parents = Fetch(comm, self.coarse.num_cells, self._numbers[self._parents])

        def values(x: Array) -> Array:
            points = parents.ask(x.T.reshape(shape[0], count, 3)).reshape(-1, 3)
            found = source.eval(points, np.repeat(parents.asked, count).astype(np.int32))
            found = parents.answer(np.reshape(found, (len(parents.asked), count, shape[1])))
            return found.reshape(-1, shape[1]).T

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
        layout, marked = coarse.dofmap.dof_layout, self._of_parents(mask[coarse.dofmap.list])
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


def _refined(coarse: Grid, split: Mask | None, sheared: bool) -> tuple[mesh.Mesh, NDArray[Any]]:
    """The finer mesh, and the parent of each cell, by the method of Plaza and Carey (2000).

    DOLFINx splits a facet by its longest edge, and settles ties by numbers that differ between
    periodic faces and between partitions. A slight shear settles them alike on all.
    """
    options: dict[str, Any] = {"option": mesh.RefinementOption.parent_cell}
    if split is not None and anywhere(coarse.comm, ~split):
        options["edges"] = np.flatnonzero(split[coarse.simplices(1)].all(axis=1)).astype(np.int32)
    if split is not None and coarse.comm.size > 1:
        options["partitioner"] = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    if not sheared:
        return mesh.refine(coarse.mesh, **options)[:2]
    x, shear = coarse.mesh.geometry.x[:, : coarse.dim], _SHEAR[: coarse.dim, : coarse.dim]
    given = x.copy()
    try:
        x[:] = given @ shear
        refined, parents, _ = mesh.refine(coarse.mesh, **options)
    finally:
        x[:] = given
    x = refined.geometry.x[:, : coarse.dim]
    x[:] = x @ np.linalg.inv(shear)
    if Periodic in beside(coarse.mesh):
        beside(refined)[Periodic] = True
    return refined, parents


def _codes(corners: Array, parents: NDArray[Any], points: Array, cells: NDArray[Any]) -> Any:
    """The code of each vertex of each fine cell, given the corners of the parents."""
    inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    codes = np.empty(cells.shape, dtype=np.uint8)
    for start in range(0, len(cells), _CHUNK):
        part = slice(start, start + _CHUNK)
        local = (points[cells[part]] - corners[parents[part], :1]) @ inverse[parents[part]]
        held = np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2) > 0.25
        codes[part] = np.packbits(held, axis=2, bitorder="little")[:, :, 0]
    return codes


def _is_linear(space: fem.FunctionSpace) -> bool:
    """Whether it is P1, with any number of components."""
    element = space.ufl_element()
    if element.is_mixed or element.is_custom_element:
        return False
    return element.family_name == "P" and element.degree == 1 and not element.discontinuous


def _nodes(grid: Grid, space: fem.FunctionSpace) -> NDArray[np.int32]:
    """The node of a P1 space at each vertex."""
    nodes = np.zeros(grid.index_map.size_local + grid.index_map.num_ghosts, dtype=np.int32)
    nodes[grid.cells] = space.dofmap.list
    return nodes


def _at_vertices(grid: Grid, space: fem.FunctionSpace, values: Array) -> Array:
    return values.reshape(-1, space.dofmap.bs)[_nodes(grid, space)]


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
