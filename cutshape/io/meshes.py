"""Reading a mesh with its tags, and spreading it over the ranks."""

import math
import os
import sys
import warnings
from numbers import Real
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph, mesh
from dolfinx.io import distribute_entity_data

from cutshape.errors import InputError
from cutshape.io.abaqus import read_inp
from cutshape.io.cad import KINDS, read_cad
from cutshape.io.contents import Contents, with_facets
from cutshape.io.defects import covered, unjoined
from cutshape.io.files import PathLike
from cutshape.io.gmsh_meshing import span
from cutshape.io.gmsh_model import from_model
from cutshape.io.joining import with_bodies_joined
from cutshape.io.mesh_data import TAG_NAMES, MeshData, mesh_data
from cutshape.io.msh import read_msh
from cutshape.io.nastran import SUFFIXES, read_nastran
from cutshape.io.simplices import Entities, Simplices, to_simplices
from cutshape.io.stl_solid import read_stl
from cutshape.io.tags import tags_of
from cutshape.io.xdmf import read_xdmf
from cutshape.parallel import anywhere, together

_READERS = {".xdmf": read_xdmf, ".xmf": read_xdmf, ".inp": read_inp}
_READERS |= dict.fromkeys(SUFFIXES, read_nastran)
_MESHERS = dict.fromkeys(KINDS, read_cad) | {".stl": read_stl}
_HAS_CELLS = "It is a mesh already, and size= is only for STEP, IGES, BREP and STL. Leave it out."


def read_mesh(
    source: Any,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    size: float | None = None,
    facets: PathLike | None = None,
) -> MeshData:
    """Read a mesh of triangles or tetrahedra, or mesh a solid, with ghost cells and tags.

    Collective. A solid keeps the unit of its file, which is printed, and its bodies are joined
    where they touch. Faces and bodies with no name become ``face_1``, ``body_1`` and so on.

    Triangles in a plane z = constant give a 2D mesh. Higher-order cells are reduced to their
    vertices. An entity in several groups has the highest of their tags in ``.values``, and
    each of them for ``.find`` and for measures. Warns of that, of bodies that are not joined,
    and of groups that are lost or share a name.

    Args:
        source: The path of a STEP, IGES, BREP or closed STL file; of a ``.msh``, ``.xdmf``,
            Abaqus or Nastran mesh; or ``gmsh.model`` after meshing. Only rank 0 reads it.
        comm: The ranks to spread the mesh over.
        size: The length of the cells' edges, in the file's unit. Only for a CAD or STL file.
        facets: A second ``.xdmf`` file, with the tagged facets. They replace those of the source.

    Returns:
        ``.mesh``; ``.cell_tags``, ``.facet_tags``, ``.ridge_tags`` and ``.peak_tags``, each None
        if nothing is tagged; ``.physical_groups``, with a ``.dim`` and ``.tag`` for each name; and
        ``.units``, such as ``"mm"``, or None if the file names none.

    Example:
        >>> path = cutshape.write_mesh("plate.inp", solid, groups={"wall": wall})
        Wrote ...
        >>> plate = cutshape.read_mesh(path)
        Read 'plate.inp': 0.6 x 1, ...
        >>> integral(1 * ufl.dx(plate.mesh)), plate.physical_groups["wall"].dim
        (0.6, 1)
    """
    if not isinstance(comm, MPI.Comm):
        raise InputError(
            f"The second argument of read_mesh is a communicator, not {type(comm).__name__}. "
            "Pass the size of the cells as size=, and a file of facets as facets=."
        )
    is_path = isinstance(source, str | os.PathLike)
    what = f"the mesh '{os.fspath(source)}'" if is_path else "the mesh"
    whole, units = None, None
    with together(comm, f"Reading {what}", InputError):
        try:
            size = _length(size)
            if comm.rank == 0:
                contents = _from_file(Path(source), size) if is_path else _from_gmsh(source, size)
                if facets is not None:
                    contents = with_facets(contents, _facets(facets))
                whole, units = to_simplices(contents), contents.units
                if contents.done is not None:
                    _say(" ".join([_summary(Path(source).name, whole, units), *contents.done]))
                del contents
        except InputError as error:
            raise InputError(f"Cannot read {what}. {error}") from error.__cause__
    part = comm.bcast(whole and _emptied(whole))
    points, entities, groups, notes, twins = whole or part
    dim = points.shape[1]
    element = basix.ufl.element("Lagrange", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    partitioner = mesh.create_cell_partitioner(_partition, mesh.GhostMode.shared_facet, 2)
    msh = mesh.create_mesh(
        comm,
        entities[dim].vertices,
        ufl.Mesh(element),
        points,
        partitioner if comm.size > 1 else None,
    )
    msh.topology.create_connectivity(dim - 1, dim)
    tags = dict.fromkeys(TAG_NAMES)
    for name, found in zip(TAG_NAMES, reversed(entities), strict=False):
        tags[name] = _meshtags(msh, found, name) if comm.bcast(len(found.tags)) else None
    meeting = covered(msh) if twins is None else twins
    for note in notes + ([] if meeting is None else [unjoined(meeting)]):
        warnings.warn(f"Check {what}. {note}", stacklevel=2)
    return mesh_data(msh, tags, groups, comm.bcast(units))


def _partition(comm: MPI.Comm, parts: int, cells: Any, ghosts: bool) -> Any:
    """The ranks of each cell, from DOLFINx's partitioner unless no two cells share a facet.

    ParMETIS fails on such a graph, on one rank alone.
    """
    if anywhere(comm, len(cells.array)):
        return graph.partitioner()(comm, parts, cells, ghosts)
    owners = np.arange(cells.num_nodes, dtype=np.int32) % parts
    return graph.adjacencylist(owners)._cpp_object


def _length(size: Any) -> float | None:
    if size is None:
        return None
    if isinstance(size, bool) or not isinstance(size, Real) or not 0 < float(size) < math.inf:
        raise InputError(
            f"size must be a positive number, the length of the cells' edges, not {size!r}."
        )
    return float(size)


def _say(line: str) -> None:
    """Print, whatever letters the terminal lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _summary(name: str, whole: Simplices, units: str | None) -> str:
    return (
        f"Read '{name}': {span(np.ptp(whole.points, axis=0), units)}, "
        f"{len(whole.entities[-1].vertices):,} cells. "
        + (f"Lengths are in {units}." if units else "It names no unit, so lengths are as written.")
    )


def _from_file(path: Path, size: float | None = None) -> Contents:
    path = path.expanduser()
    if not path.is_file():
        raise InputError(f"There is no such file. Check the path: '{path.absolute()}'.")
    suffix = path.suffix.lower()
    if suffix in _MESHERS:
        return _MESHERS[suffix](path, size)
    reader = read_msh if suffix.startswith(".msh") else _READERS.get(suffix)
    if reader is None:
        raise InputError(
            "Only .msh, .xdmf and .inp meshes, Nastran meshes (.bdf, .nas, .dat), and STEP, IGES, "
            "BREP and STL geometries are read. Export it as one of those, with that suffix."
        )
    if size is not None:
        raise InputError(_HAS_CELLS)
    # These formats keep parts apart, and leave it to ties or contact to join them.
    return with_bodies_joined(reader(path)) if reader in (read_inp, read_nastran) else reader(path)


def _facets(path: Any) -> Contents:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"facets is the path of a second file, not {type(path).__name__}.")
    try:
        return _from_file(Path(path))
    except InputError as error:
        raise InputError(f"Its facets are in '{os.fspath(path)}'. {error}") from error.__cause__


def _from_gmsh(source: Any, size: float | None) -> Contents:
    if not hasattr(source, "getPhysicalGroups"):
        raise InputError(f"Pass a file's path or gmsh.model, not {type(source).__name__}.")
    if size is not None:
        raise InputError(_HAS_CELLS)
    import gmsh

    if not gmsh.isInitialized():
        raise InputError("Gmsh is not running on rank 0. Call read_mesh before gmsh.finalize().")
    return Contents(*from_model(source))


def _emptied(whole: Simplices) -> Simplices:
    entities = [Entities(e.vertices[:0], e.members[:0], e.tags[:0]) for e in whole.entities]
    return whole._replace(points=whole.points[:0], entities=entities)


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

    def answer(asked: Any) -> tuple[Any, Any]:
        """For each membership of some rows: the position of its row among them, and its tag."""
        first, last = (np.searchsorted(entities.members, asked, side) for side in ("left", "right"))
        which = np.repeat(np.arange(len(asked), dtype=np.int32), last - first)
        return which, entities.tags[
            first[which] + np.arange(len(which)) - np.searchsorted(which, which)
        ]

    requests = msh.comm.gather(np.array(rows))
    which, values = msh.comm.scatter(requests and [answer(asked) for asked in requests])
    tags = tags_of(msh, dim, indices[which], values)
    tags.name = name
    return tags
