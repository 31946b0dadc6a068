"""Reading a mesh with its tags, and spreading it over the ranks."""

import os
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph, mesh
from dolfinx.io import distribute_entity_data
from dolfinx.io.gmsh import MeshData, PhysicalGroup

from cutshape.errors import InputError
from cutshape.io.formats import read_msh, read_xdmf
from cutshape.io.gmsh_model import UNTAGGED, Contents, from_model
from cutshape.io.simplices import Entities, Simplices, to_simplices
from cutshape.parallel import together

_TAG_NAMES = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


class _UnknownGroupError(InputError, KeyError):
    __str__ = Exception.__str__  # KeyError would put the message in quotes


class _Groups(dict[str, PhysicalGroup]):
    def __missing__(self, name: str) -> NoReturn:
        known = f"Its groups are {', '.join(map(repr, sorted(self)))}."
        none = (
            "It has no named groups. XDMF keeps only the numbers of tags, and Gmsh format 2.2 "
            "loses groups under Mesh.SaveAll. Name them in Gmsh, and save in format 4.1."
        )
        raise _UnknownGroupError(f"The mesh has no group named {name!r}. {known if self else none}")


def read_mesh(source: Any, comm: MPI.Comm = MPI.COMM_WORLD) -> MeshData:
    """Read a mesh of triangles or tetrahedra, with ghost cells and tags. Collective.

    Triangles in a plane z = constant give a 2D mesh. Higher-order cells are reduced to their
    vertices. An entity in several groups appears in its tags once for each.

    Args:
        source: The path of a ``.msh`` or ``.xdmf`` file, or ``gmsh.model`` after meshing.
            Only rank 0 reads it.
        comm: The ranks to spread the mesh over.

    Returns:
        ``.mesh``; ``.cell_tags``, ``.facet_tags``, ``.ridge_tags`` and ``.peak_tags``, each None
        if nothing is tagged; and ``.physical_groups``, with a ``.dim`` and ``.tag`` for each name.
    """
    is_path = isinstance(source, str | os.PathLike)
    what = f"the mesh '{os.fspath(source)}'" if is_path else "the mesh"
    whole = None
    with together(comm, f"Reading {what}", InputError):
        try:
            if comm.rank == 0:
                whole = to_simplices(_from_file(Path(source)) if is_path else _from_gmsh(source))
        except InputError as error:
            raise InputError(f"Cannot read {what}. {error}") from error.__cause__
    part = comm.bcast(whole and _emptied(whole))
    points, entities, groups = whole or part
    dim = points.shape[1]
    element = basix.ufl.element("Lagrange", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    msh = mesh.create_mesh(
        comm,
        entities[dim].vertices,
        ufl.Mesh(element),
        points,
        partitioner if comm.size > 1 else None,
    )
    msh.topology.create_connectivity(dim - 1, dim)
    tags = dict.fromkeys(_TAG_NAMES)
    for name, found in zip(_TAG_NAMES, reversed(entities), strict=False):
        tags[name] = _meshtags(msh, found, name) if len(found.tags) else None
    named = _Groups({name: PhysicalGroup(*map(int, group)) for name, group in groups.items()})
    return MeshData(msh, physical_groups=named, **tags)


def _from_file(path: Path) -> Contents:
    path = path.expanduser()
    if not path.is_file():
        raise InputError(f"There is no such file. Check the path: '{path.absolute()}'.")
    reader = {".xdmf": read_xdmf, ".xmf": read_xdmf}.get(path.suffix.lower())
    if reader is None and not path.suffix.lower().startswith(".msh"):
        raise InputError("Only .msh and .xdmf files are read. Convert it with Gmsh or meshio.")
    return (reader or read_msh)(path)


def _from_gmsh(source: Any) -> Contents:
    if not hasattr(source, "getPhysicalGroups"):
        raise InputError(f"Pass a file's path or gmsh.model, not {type(source).__name__}.")
    import gmsh

    if not gmsh.isInitialized():
        raise InputError("Gmsh is not running on rank 0. Call read_mesh before gmsh.finalize().")
    return from_model(source)


def _emptied(whole: Simplices) -> Simplices:
    entities = [Entities(found.vertices[:0], found.tags[:, :0]) for found in whole.entities]
    return Simplices(whole.points[:0], entities, whole.groups)


def _meshtags(msh: mesh.Mesh, entities: Entities, name: str) -> mesh.MeshTags:
    """Hand rank 0's tags to the ranks that hold the entities, as owners or as ghosts."""
    dim = entities.vertices.shape[1] - 1
    if dim == msh.topology.dim:
        rows = msh.topology.original_cell_index
        indices = np.arange(len(rows), dtype=np.int32)
    else:
        msh.topology.create_connectivity(dim, msh.topology.dim)
        numbers = np.arange(len(entities.vertices), dtype=np.int32)
        local, numbers = distribute_entity_data(msh, dim, entities.vertices, numbers)
        found = mesh.meshtags_from_entities(msh, dim, graph.adjacencylist(local), numbers)
        indices, rows = found.indices, found.values
    table = msh.comm.bcast(entities.tags)[:, rows].T
    tagged = table != UNTAGGED
    tags = mesh.meshtags(msh, dim, np.repeat(indices, tagged.sum(axis=1)), table[tagged])
    tags.name = name
    return tags
