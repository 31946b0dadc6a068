"""Periodic unknowns.

Matrices are assembled in a space whose cells name the head of each family of images. The other
members then have empty rows, and drop out like any unknown that no integral touches.
"""

from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import common, cpp, fem, graph

from cutshape.caches import beside
from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.domains import selection_of
from cutshape.geometry.images import Images
from cutshape.geometry.periodic import Periodic
from cutshape.parallel import anywhere

_TAG = 1301
"""Of the messages by which a new index map finds its neighbours."""


def check_periodic(periodic: Any, spaces: Sequence[fem.FunctionSpace]) -> None:
    """Refuse anything but a `Periodic` of the mesh of the unknowns."""
    if not isinstance(periodic, Periodic):
        raise InputError(
            f"periodic must be a cutshape.Periodic(mesh, shifts), not {periodic!r:.60}. One "
            "holds all the shifts."
        )
    if any(space.mesh.ufl_domain() != periodic.mesh.ufl_domain() for space in spaces):
        raise InputError("periodic is of another mesh than an unknown. Make it with that mesh.")


def images_of(space: fem.FunctionSpace, periodic: Periodic) -> Images | None:
    """Those of a space that is not mixed, or None if it has no dof on a facet. Collective."""
    layout, element = space.dofmap.dof_layout, space.ufl_element()
    dim = space.mesh.topology.dim
    if not len(layout.entity_closure_dofs(dim - 1, 0)):
        return None
    single = all(len(layout.entity_dofs(d, 0)) <= 1 for d in range(dim))
    plain = element.map_type == basix.MapType.identity
    if not plain or not (space.element.interpolation_ident or single):
        raise InputError(
            f"Periodic cannot tie the element {element}, whose dofs are not values at points. Use "
            "Lagrange or Crouzeix-Raviart elements."
        )
    return core(periodic).images(space)


def tied_space(space: fem.FunctionSpace, periodic: Periodic) -> fem.FunctionSpace:
    """The space with each node replaced by its head. It owns the same nodes. Collective."""
    images = core(periodic).images(space)

    def make() -> fem.FunctionSpace:
        dofmap, comm = space.dofmap, space.mesh.comm
        index_map = dofmap.index_map
        local = index_map.global_to_local(images.heads)
        if anywhere(comm, local < 0):
            extra, first = np.unique(images.heads[local < 0], return_index=True)
            ghosts = np.append(index_map.ghosts, extra)
            owners = np.append(index_map.owners, images.owners[local < 0][first])
            index_map = common.IndexMap(comm, index_map.size_local, ghosts, owners, _TAG)
            local = index_map.global_to_local(images.heads)
        heads = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        heads[images.nodes] = local
        cells = graph.adjacencylist(heads[dofmap.list])._cpp_object
        tied = cpp.fem.DofMap(dofmap.dof_layout, index_map, dofmap.index_map_bs, cells, dofmap.bs)
        made = cpp.fem.FunctionSpace_float64(
            space.mesh._cpp_object, space.element._cpp_object, tied
        )
        return fem.FunctionSpace(space.mesh, space.ufl_element(), made)

    return beside(space).once(("tied", images), make)


def check_fluxes(row: Sequence[ufl.Form], space: fem.FunctionSpace, alone: bool) -> None:
    """Refuse a discontinuous field whose equation needs terms on the periodic faces.

    Args:
        row: Its blocks.
        space: Its space.
        alone: Whether no field of the problem is continuous.
    """
    terms = (term for form in row for term in form.integrals_by_type("interior_facet"))
    roles = {getattr(selection_of(term), "role", None) for term in terms}
    if roles - {"ghost", "active"} or (alone and roles):
        raise InputError(
            f"Periodic cannot tie the discontinuous element {space.ufl_element()}, since no facet "
            "integral crosses the periodic faces. Use continuous elements."
        )
