"""What `read_mesh` returns: a mesh with its named groups."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from dolfinx import mesh
from dolfinx.io import gmsh
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.geometry.level_set import place
from cutshape.geometry.regions import Region, region
from cutshape.io.group_table import Group, groups_of, natural, table

TAG_NAMES = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


class _UnknownGroupError(InputError, KeyError):
    __str__ = Exception.__str__  # KeyError would put the message in quotes


class _Groups(dict[str, gmsh.PhysicalGroup]):
    def __missing__(self, name: str) -> gmsh.PhysicalGroup:
        if isinstance(name, str) and name.strip() in self:
            return self[name.strip()]
        known = f"Its groups are {', '.join(map(repr, sorted(self, key=natural)))}."
        none = (
            "It has no named groups. XDMF keeps only the numbers of tags, and Gmsh format 2.2 "
            "loses groups under Mesh.SaveAll. Name them in Gmsh, and save in format 4.1."
        )
        raise _UnknownGroupError(f"The mesh has no group named {name!r}. {known if self else none}")


class MeshData(gmsh.MeshData):
    """A mesh with its tags and groups, as DOLFINx holds them. Print it, on any rank, for a list.

    Attributes:
        units: The unit of length of the coordinates, or None if the file names none.
    """

    units: str | None = None
    _groups: list[Group]
    _box: NDArray[np.float64]

    def __repr__(self) -> str:
        if not hasattr(self, "_groups"):
            return str(super().__repr__())
        dim = self.mesh.topology.dim
        cells, vertices = (self.mesh.topology.index_map(d).size_global for d in (dim, 0))
        head = (
            f"A mesh of {cells:,} {('triangles', 'tetrahedra')[dim - 2]} and {vertices:,} "
            f"vertices, from {place(self._box[0])} to {place(self._box[1])}, "
            + (f"in {self.units}." if self.units else "in units that its source does not name.")
        )
        if not self._groups:
            return f"{head}\nIt has no groups."
        return f"{head}\n{table(self._groups, np.ptp(self._box, axis=0).max())}"

    def region(self, *names_or_tags: str | int | gmsh.PhysicalGroup) -> Region:
        """The entities of one or more groups of one dimension. Collective.

        Args:
            names_or_tags: Names, the numbers of tags, or values of ``physical_groups``.

        Example:
            >>> path = cutshape.write_mesh("plate.inp", solid, groups={"wall": wall})
            Wrote ...
            >>> plate = cutshape.read_mesh(path)
            Read 'plate.inp': 0.6 x 1, ...
            >>> block = cutshape.Cut(cutshape.level_set(plate.mesh)).inside
            >>> integral(1 * block.ds(plate.region("wall")))
            1.0
        """
        self._surveyed()
        groups = [self._group(one) for given in names_or_tags for one in _listed(given)]
        if not groups:
            raise InputError(f"region takes at least one name or tag. {self._known()}")
        if len({group.dim for group in groups}) > 1:
            each = ", ".join(f"{group.label} has dimension {group.dim}" for group in groups)
            raise InputError(
                f"A region has one dimension, but {each}. Make a region for each dimension: "
                "anchors, keep_solid and keep_void take a list of them."
            )
        dim = groups[0].dim
        tags = getattr(self, TAG_NAMES[self.mesh.topology.dim - dim])
        return region(self.mesh, dim, np.concatenate([tags.find(group.tag) for group in groups]))

    def _group(self, given: Any) -> Group:
        if isinstance(given, str):
            if given not in self.physical_groups and given.strip() not in self.physical_groups:
                raise _UnknownGroupError(f"The mesh has no group named {given!r}. {self._known()}")
            key = self.physical_groups[given]
            found = [group for group in self._groups if (group.dim, group.tag) == key]
            if not found:
                raise InputError(
                    f"The group {given!r} is empty: the mesh has none of its entities."
                )
        elif isinstance(given, gmsh.PhysicalGroup):
            found = [group for group in self._groups if (group.dim, group.tag) == given]
        elif isinstance(given, Integral) and not isinstance(given, bool):
            found = [group for group in self._groups if group.tag == given]
        else:
            raise InputError(f"A group is given by its name or its tag, not by {given!r:.60}.")
        if not found:
            raise _UnknownGroupError(f"Nothing in the mesh has the tag {given}. {self._known()}")
        if len(found) > 1:
            ways = (
                f"{group.names[0]!r} for dimension {group.dim}"
                if group.names
                else f"dolfinx.io.gmsh.PhysicalGroup(dim={group.dim}, tag={group.tag})"
                for group in found
            )
            raise InputError(
                f"The tag {given} is ambiguous: groups of {len(found)} dimensions have it. "
                f"Pass {', or '.join(ways)}."
            )
        return found[0]

    def _known(self) -> str:
        named = sorted(self.physical_groups.items(), key=lambda item: natural(item[0]))
        known = [f"{name!r} (tag {group.tag})" for name, group in named]
        known += [f"{g.label} of dimension {g.dim}" for g in self._groups if not g.names]
        if known:
            return f"Its groups are {', '.join(known)}."
        return "It has no groups. Select entities by place, with cutshape.region."

    def _surveyed(self) -> list[Group]:
        """The groups, gathered once, so that a rank can print alone. Collective."""
        if hasattr(self, "_groups"):
            return self._groups
        tags = (getattr(self, name) for name in TAG_NAMES)
        self._groups = groups_of(self.mesh, tags, self.physical_groups)
        x = self.mesh.geometry.x[:, : self.mesh.topology.dim]
        ends = [x.min(axis=0, initial=np.inf), -x.max(axis=0, initial=-np.inf)]
        self._box = np.min(self.mesh.comm.allgather(ends), axis=0) * [[1], [-1]]
        return self._groups


def groups_in(data: MeshData) -> list[Group]:
    """The groups of a mesh that was read. Collective."""
    return data._surveyed()  # noqa: SLF001


def _listed(given: Any) -> list[Any]:
    if isinstance(given, np.ndarray):
        return list(given.ravel().tolist())
    several = isinstance(given, Iterable) and not isinstance(given, str | gmsh.PhysicalGroup)
    return list(given) if several else [given]


def mesh_data(
    msh: mesh.Mesh, tags: Mapping[str, Any], groups: Mapping[str, Any], units: str | None
) -> MeshData:
    """Join a mesh, its tags by `TAG_NAMES`, and each name's dimension and tag. Collective."""
    named = _Groups({name: gmsh.PhysicalGroup(*map(int, group)) for name, group in groups.items()})
    data = MeshData(msh, physical_groups=named, **tags)
    data.units = units
    groups_in(data)
    return data
