"""The groups that a user names, and the kinds of simplex that their overlaps make."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from dolfinx import mesh
from dolfinx.io import gmsh
from scipy.sparse import csr_array

from cutshape.errors import InputError
from cutshape.geometry.grid import Grid
from cutshape.geometry.regions import Region, one_region
from cutshape.io.fitted.strata import KIND, OUTER, VOID, Indices, Mask, Part, Strata
from cutshape.io.incidence import keys, mixed
from cutshape.io.mesh_data import TAG_NAMES
from cutshape.io.names import unused
from cutshape.io.tags import memberships


class Group(NamedTuple):
    """A named set of simplices."""

    name: str
    dim: int
    tag: int
    kinds: tuple[int, ...] = ()
    """The kinds of simplex that belong to it."""

    def within(self, parts: list[Part]) -> Mask:
        """Which simplices of its dimension are members."""
        return np.isin(parts[self.dim].labels[:, KIND], self.kinds)


def named(groups: Any, grid: Grid) -> list[tuple[Group, Any]]:
    """Each group with its local entities. Those of a file keep their tags. Collective."""
    if groups is None:
        return []
    msh, nesting = grid.mesh, grid.nesting
    if nesting is not None and not _is_on(groups, msh):
        coarser = named(groups, nesting.coarse)
        return [(group, nesting.entities(group.dim, entities)) for group, entities in coarser]
    if isinstance(groups, gmsh.MeshData):
        if not _is_on(groups, msh):
            raise InputError("groups is from another mesh than the phase. Take both from one mesh.")
        return _of_file(groups)
    if not isinstance(groups, Mapping):
        raise InputError(
            "groups is what read_mesh returned, or a dictionary of regions such as "
            f"{{'clamp': cutshape.region(mesh, dim, indices)}}, not {type(groups).__name__}."
        )
    found = []
    for tag, (name, given) in enumerate(groups.items(), 1):
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"The name of a group is a string that is not blank, not {name!r}.")
        region = one_region(given, msh, f"groups[{name!r}]")
        found.append((Group(name, region.dim, tag), region.indices))
    return found


def _is_on(groups: Any, msh: mesh.Mesh) -> bool:
    """Whether any of some groups belongs to a mesh."""
    if isinstance(groups, gmsh.MeshData | Region):
        return groups.mesh.topology._cpp_object is msh.topology._cpp_object
    items = list(groups.values()) if isinstance(groups, Mapping) else groups
    return isinstance(items, list | tuple) and any(_is_on(item, msh) for item in items)


def _of_file(data: gmsh.MeshData) -> list[tuple[Group, Any]]:
    found: list[tuple[Group, Any]] = []
    top, taken = data.mesh.topology.dim, set(data.physical_groups)
    for dim, title in zip(range(top, -1, -1), TAG_NAMES, strict=False):
        if (tags := getattr(data, title)) is None:
            continue
        present = data.mesh.comm.allgather(np.unique(memberships(tags)[1]))
        numbers = np.unique(np.concatenate(present)).tolist()
        spare = max([0, *numbers])
        for tag in numbers:
            names = [n for n, g in data.physical_groups.items() if (g.dim, g.tag) == (dim, tag)]
            stem = f"{title.removesuffix('_tags')}_{tag}"
            for i, name in enumerate(sorted(names) or [unused(stem, taken)]):
                own = tag > 0 and i == 0  # Gmsh has one name for a tag, and no tag below 1
                spare += not own
                found.append((Group(name, dim, tag if own else spare), tags.find(tag)))
    return found


def impostors(mesh: Strata, groups: list[Group]) -> Indices:
    """The facets of the boundary that are not in a group of facets, though all their nodes are."""
    facets = mesh.parts[mesh.dim - 1]
    members = [np.flatnonzero(g.within(mesh.parts)) for g in groups if g.dim == mesh.dim - 1]
    if not members:
        return facets.rows[:0]
    count, owner = len(facets.rows), np.repeat(np.arange(len(members)), list(map(len, members)))
    within = csr_array(
        (np.ones(len(owner)), (np.concatenate(members), owner)), (count, len(members))
    )
    ends = np.repeat(np.arange(count), mesh.dim), facets.rows.ravel()
    nodes = csr_array((np.ones(facets.rows.size), ends), (count, len(mesh.points)))
    spanned = (nodes @ (nodes.T @ within > 0) == mesh.dim).sum(axis=1)
    return np.asarray(
        facets.rows[(spanned > within.sum(axis=1)) & (facets.labels[:, OUTER] == VOID)]
    )


def sorted_into_kinds(
    groups: list[Group], members: list[Indices], dim: int
) -> tuple[Part, list[Group]]:
    """The simplices of the groups of one dimension, each once, and those groups with their kinds.

    Args:
        groups: Groups of any dimension.
        members: For each, the vertices of its simplices, in order within a simplex.
        dim: The dimension.
    """
    chosen = [i for i, group in enumerate(groups) if group.dim == dim]
    each = [np.unique(members[i], axis=0) for i in chosen]
    rows = np.vstack([np.empty((0, dim + 1), np.int64), *each])
    owner = np.repeat(np.arange(len(each)), [len(some) for some in each])
    _, first, simplex = np.unique(keys(rows), return_index=True, return_inverse=True)
    signature = np.zeros(len(first), dtype=np.uint64)
    np.add.at(signature, simplex, mixed(owner.astype(np.uint64)))
    kinds = np.unique(signature, return_inverse=True)[1] + 1
    theirs = np.split(kinds[simplex], np.cumsum([len(some) for some in each]))
    return Part.of(rows[first], kinds), [
        groups[i]._replace(kinds=tuple(np.unique(some).tolist()))
        for i, some in zip(chosen, theirs, strict=False)
    ]
