"""Tags under which an entity may be in several groups."""

from typing import Any

import numpy as np
from dolfinx import mesh
from numpy.typing import NDArray


class _Overlapping(mesh.MeshTags):
    """Holds each entity once, as DOLFINx requires, with its highest tag.

    `find` knows every membership, and is how forms select their entities.
    """

    def __init__(
        self, distinct: mesh.MeshTags, indices: NDArray[Any], values: NDArray[Any]
    ) -> None:
        super().__init__(distinct._cpp_object)
        self.memberships = indices, values

    def find(self, value: Any) -> NDArray[np.int32]:
        """The entities of a group, whatever other groups they are in."""
        indices, values = self.memberships
        return np.unique(indices[values == value])


def tags_of(msh: mesh.Mesh, dim: int, indices: NDArray[Any], values: NDArray[Any]) -> mesh.MeshTags:
    """Tags with each of some memberships, given in any order."""
    order = np.lexsort([values, indices])
    indices, values = indices[order].astype(np.int32), values[order]
    last = np.diff(indices, append=-1) != 0
    distinct = mesh.meshtags(msh, dim, indices[last], values[last])
    return distinct if last.all() else _Overlapping(distinct, indices, values)


def memberships(tags: mesh.MeshTags) -> tuple[NDArray[np.int32], NDArray[Any]]:
    """An entity and a tag for each membership."""
    return tags.memberships if isinstance(tags, _Overlapping) else (tags.indices, tags.values)
