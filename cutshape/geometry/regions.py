"""Entities of a mesh that know their dimension."""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from math import factorial
from numbers import Integral, Real
from typing import Any

import numpy as np
from dolfinx import la
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags, meshtags
from numpy.typing import ArrayLike, NDArray

from cutshape.caches import beside
from cutshape.errors import InputError
from cutshape.geometry.grid import accumulate
from cutshape.geometry.level_set import check_mesh
from cutshape.geometry.reach import Reach
from cutshape.geometry.shape import Shape
from cutshape.parallel import anywhere

type Regions = Region | Sequence[Region]


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """Cells, facets, edges or vertices of a mesh. Get one from `region` or ``data.region``.

    Attributes:
        mesh: The mesh.
        dim: The dimension of the entities.
        indices: Their local indices, ghosts included, sorted.

    Example:
        >>> wall.dim, integral(1 * solid.ds(wall))
        (1, 1.0)
    """

    mesh: Mesh
    dim: int
    indices: NDArray[np.int32]

    def __repr__(self) -> str:
        return f"<cutshape region of {kind_of(self)}, for a phase's measures such as solid.ds>"

    def grown(self, distance: float) -> Shape:
        r"""What lies within a distance :math:`d` of the region :math:`R`, as a shape. Collective.

        Its value is :math:`\min_{y \in R} |x - y| - d`, exactly. Any rank may call it anywhere.

        Example:
            >>> layer = cutshape.level_set(msh, wall.grown(0.15))
            >>> integral(1 * cutshape.Cut(layer).inside.dx)
            0.15
        """
        if not isinstance(distance, Real) or not 0 <= float(distance) < np.inf:
            raise InputError(f"A region grows by a distance of 0 or more, not {distance!r}.")
        corners = np.concatenate(self.mesh.comm.allgather(owned_corners(self)))
        reach, length = Reach(corners), float(distance)
        return Shape(lambda x: reach(x) - length, length + float(np.abs(corners).max()))


def kind_of(part: Region) -> str:
    """What the entities of a region are called."""
    return entity_name(part.dim, part.mesh.topology.dim)


def owned_by(part: Region) -> NDArray[np.int32]:
    """The entities of a region that this rank owns."""
    return part.indices[part.indices < part.mesh.topology.index_map(part.dim).size_local]


def owned_corners(part: Region) -> NDArray[np.float64]:
    """The `corners_of` those."""
    return corners_of(part.mesh, part.dim, owned_by(part))


def tagged(part: Region) -> tuple[MeshTags, int]:
    """Tags that hold a region, and its tag among them. Collective."""
    tags = beside(part.mesh).once((RegionTags, part.dim), lambda: RegionTags(part.mesh, part.dim))
    return tags, tags.add(part)


class RegionTags(MeshTags):
    """A tag for each region of one dimension that is in a measure.

    DOLFINx takes one MeshTags for a type of integral, and selects with `find`.
    """

    def __init__(self, mesh: Mesh, dim: int) -> None:
        super().__init__(meshtags(mesh, dim, np.zeros(0, dtype=np.int32), 1)._cpp_object)
        self._tags: dict[Hashable, int] = {}
        self._members: dict[int, NDArray[np.int32]] = {}

    def add(self, part: Region) -> int:
        """The tag of a region, which equal regions share. Collective."""
        key = tuple(part.mesh.comm.allgather(hashlib.sha256(part.indices.tobytes()).digest()))
        tag = self._tags.setdefault(key, len(self._tags) + 1)
        if tag not in self._members:
            self._members[tag] = part.indices
            held = np.union1d(self.indices, part.indices).astype(np.int32)
            self._cpp_object = meshtags(part.mesh, self.dim, held, 1)._cpp_object
        return tag

    def find(self, value: Any) -> NDArray[np.int32]:
        """The entities of a region."""
        return self._members[value].copy()


def region(mesh: Mesh, dim: int, indices: ArrayLike) -> Region:
    """The entities of one dimension that any rank names. Collective.

    It stands for their union :math:`R` in measures, conditions, loads, anchors and kept regions.

    Args:
        mesh: A mesh of triangles or tetrahedra.
        dim: 0 for vertices, 1 for edges, and so on up to the cells.
        indices: Local indices, as ``dolfinx.mesh.locate_entities`` and ``tags.find`` give them.

    Example:
        >>> top = cutshape.region(msh, 1, mesh.locate_entities(msh, 1, lambda x: x[1] > 0.999))
        >>> integral(1 * solid.ds(top))
        0.6
    """
    check_mesh(mesh)
    topology, comm = mesh.topology, mesh.comm
    if not isinstance(dim, Integral) or not 0 <= dim <= topology.dim:
        raise InputError(f"A region has a dimension from 0 to {topology.dim}, not {dim!r:.60}.")
    dim, kind = int(dim), entity_name(dim, topology.dim)
    topology.create_entities(dim)
    topology.create_connectivity(dim, topology.dim)
    topology.create_connectivity(topology.dim, dim)
    marks = la.vector(topology.index_map(dim))
    given = _whole_numbers(indices)
    if anywhere(comm, given is None or ((given < 0) | (given >= len(marks.array)))):
        raise InputError(
            f"A region of dimension {dim} takes an array of the local indices of {kind}, as "
            "tags.find and dolfinx.mesh.locate_entities give them. For a group of a mesh that "
            "was read, use data.region(name)."
        )
    marks.array[given] = 1
    if not anywhere(comm, marks.array):
        raise InputError(
            f"The region is empty: no rank names any {kind}. A marker must hold at every vertex "
            "of an entity, so compare coordinates with np.isclose, or widen it."
        )
    found = np.flatnonzero(accumulate(marks).array).astype(np.int32)
    return Region(mesh, dim, found)


def _whole_numbers(given: Any) -> NDArray[np.int64] | None:
    try:
        array = np.asarray(given)
    except ValueError:
        return None
    whole = array.size == 0 or np.issubdtype(array.dtype, np.integer)
    listed = array.ndim == 1 and not isinstance(given, PhysicalGroup)
    return array.astype(np.int64) if whole and listed else None


def regions_in(given: Any, mesh: Mesh, what: str) -> list[Region]:
    """The regions of a mesh that were given, alone or in a list; none if it is something else."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    found = [item for item in items if isinstance(item, Region)]
    if found and len(found) < len(items):
        raise InputError(
            f"{what} cannot mix regions with anything else. Make a region of each, with "
            "data.region(name) or cutshape.region(mesh, dim, indices)."
        )
    if any(part.mesh.topology._cpp_object is not mesh.topology._cpp_object for part in found):
        raise InputError(
            f"A region in {what} is from another mesh. Make it on the mesh where it is used."
        )
    return found


def one_region(given: Any, mesh: Mesh, what: str) -> Region:
    """A region, or the union of a list of regions of one dimension."""
    parts = regions_in(given, mesh, what)
    if not parts:
        raise InputError(
            f"{what} takes a region, not {type(given).__name__}. Make one with "
            "data.region(name) or cutshape.region(mesh, dim, indices)."
        )
    if len({part.dim for part in parts}) > 1:
        kinds = " and ".join(dict.fromkeys(kind_of(part) for part in parts))
        raise InputError(f"{what} takes regions of one dimension, not {kinds}. Use one for each.")
    if len(parts) == 1:
        return parts[0]
    return Region(mesh, parts[0].dim, np.unique(np.concatenate([p.indices for p in parts])))


def entity_name(dim: int, tdim: int) -> str:
    """What entities are called, in the plural."""
    return {tdim: "cells", tdim - 1: "facets", 0: "vertices"}.get(dim, "edges")


def corners_of(mesh: Mesh, dim: int, entities: NDArray[Any]) -> NDArray[np.float64]:
    """The coordinates of the vertices of local entities, shape (entities, dim + 1, mesh's dim)."""
    topology = mesh.topology
    of_cells = topology.connectivity(topology.dim, 0).array
    nodes = np.zeros(of_cells.max(initial=-1) + 1, dtype=np.int32)
    nodes[of_cells] = mesh.geometry.dofmaps[0].ravel()
    vertices = entities[:, None]
    if dim:
        vertices = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)[entities]
    return np.asarray(mesh.geometry.x[nodes[vertices], : topology.dim])


def sizes_of(corners: NDArray[np.float64]) -> NDArray[np.float64]:
    """The length, area or volume of each simplex. A vertex counts 1."""
    sides = corners[:, 1:] - corners[:, :1]
    dim = sides.shape[1]
    if dim == sides.shape[2]:
        return np.asarray(np.abs(np.linalg.det(sides)) / factorial(dim))
    if dim == 0:
        return np.ones(len(corners))
    spans = sides[:, 0] if dim == 1 else np.cross(sides[:, 0], sides[:, 1]) / 2
    return np.asarray(np.linalg.norm(spans, axis=1))
