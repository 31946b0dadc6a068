"""The sparsity pattern of a bilinear form on the current cut."""

from typing import Any

import basix.ufl
import numpy as np
from dolfinx import cpp, fem, graph
from numpy.typing import NDArray

from cutshape.parallel import anywhere

_CELL, _INNER = fem.IntegralType.cell, fem.IntegralType.interior_facet
_MOVING = {_CELL, _INNER, fem.IntegralType.exterior_facet}
"""The integrals whose entities a cut can change."""
_WORTH_KEEPING = 20_000
"""From how many cells a pattern is worth the communicators that it holds, which MPI has few of."""


class Pattern:
    """Makes a form's pattern again only if its integrals run over other entities. Collective."""

    def __init__(self) -> None:
        self._inputs: list[Any] = []
        self._pattern: Any = None

    def of(self, form: fem.Form, diagonal: bool) -> Any:
        """The finalised pattern, with room for the whole diagonal if asked."""
        entities = _entities(form)
        inputs: list[Any] = [diagonal, *(each for listed in entities.values() for each in listed)]
        same = bool(self._inputs) and all(map(np.array_equal, inputs, self._inputs))
        if not anywhere(form.mesh.comm, not same):
            return self._pattern
        self._inputs, self._pattern, topology = [], None, form.mesh.topology
        pattern = _unfinished(form, entities)
        if diagonal:
            pattern.insert_diagonal(np.arange(pattern.index_map(0).size_local, dtype=np.int32))
        pattern.finalize()
        if topology.index_map(topology.dim).size_global >= _WORTH_KEEPING:
            self._inputs, self._pattern = [*map(np.array, inputs)], pattern
        return pattern


def _entities(form: fem.Form) -> dict[Any, list[NDArray[np.int32]]]:
    compiled = form._cpp_object
    return {
        kind: [compiled.domains(kind, i) for i in range(compiled.num_integrals(kind, 0))]
        for kind in sorted(compiled.integral_types & _MOVING, key=str)
    }


def _unfinished(form: fem.Form, entities: dict[Any, list[NDArray[np.int32]]]) -> Any:
    """DOLFINx's pattern, told of each cell once, and of a facet only what its cells lack.

    Left to itself, it sorts all the pairs of both cells of each facet, which is most of its time.
    """
    mesh, spaces = form.mesh, form.function_spaces
    plain = form.integral_types <= _MOVING and all(space.mesh is mesh for space in spaces)
    if _INNER not in entities or not plain:
        return fem.create_sparsity_pattern(form)
    used = np.zeros(len(spaces[0].dofmap.map()), dtype=bool)
    for kind, listed in entities.items():
        for each in listed:
            used[each.ravel()[:: 1 if kind == _CELL else 2]] = True
    pattern = cpp.fem.create_sparsity_pattern(_on_cells(spaces, np.flatnonzero(used)))
    facets = np.concatenate([each.reshape(-1, 2, 2) for each in entities[_INNER]])
    rows, columns = np.broadcast_arrays(
        _off_facet(spaces[0], facets)[:, :, :, None], _off_facet(spaces[1], facets)[:, ::-1, None]
    )
    if rows.size:
        pairs = [*map(_listing, spaces, (rows, columns))]
        cpp.fem.build_sparsity_pattern(pattern, _on_cells(pairs, np.arange(rows.size)))
    return pattern


def _off_facet(space: Any, facets: NDArray[np.int32]) -> NDArray[np.int32]:
    """The nodes of both cells of each facet that they do not share, shape (facets, 2, nodes)."""
    layout, cells, dim = space.dofmap.dof_layout, space.dofmap.map(), space.mesh.topology.dim
    count = cpp.mesh.cell_num_entities(space.mesh.topology.cell_type, dim - 1)
    shared = (layout.entity_closure_dofs(dim - 1, facet) for facet in range(count))
    others = np.array([np.delete(np.arange(cells.shape[1]), dofs) for dofs in shared])
    return np.asarray(cells[facets[:, :, :1], others[facets[:, :, 1]]])


def _listing(space: Any, nodes: NDArray[np.int32]) -> Any:
    """A space whose "cell" k holds the k-th of some nodes, so that a form on it names entries."""
    kind = space.mesh.topology.cell_type
    element = fem.finiteelement(kind, basix.ufl.element("DG", kind.name, 0), np.float64)._cpp_object
    listed = graph.adjacencylist(np.ascontiguousarray(nodes).reshape(-1, 1))._cpp_object
    layout = cpp.fem.create_element_dof_layout(element, [])
    dofmap = cpp.fem.DofMap(layout, space.dofmap.index_map, 1, listed, 1)
    return cpp.fem.FunctionSpace_float64(space.mesh, element, dofmap)


def _on_cells(spaces: list[Any], cells: NDArray[Any]) -> Any:
    """A form with one integral and no kernel."""
    integral = (0, 0, cells.astype(np.int32), np.zeros(0, dtype=np.int8))
    return cpp.fem.Form_float64(spaces, {_CELL: [integral]}, [], [], False, [], spaces[0].mesh)
