"""Tags under which an entity may be in several groups."""

from typing import Any

import numpy as np
from dolfinx import mesh
from numpy.typing import NDArray


def tags_of(msh: mesh.Mesh, dim: int, indices: NDArray[Any], values: NDArray[Any]) -> mesh.MeshTags:
    """Tags with each of some memberships, given in any order."""
    order = np.lexsort([values, indices])
    return mesh.meshtags(msh, dim, indices[order].astype(np.int32), values[order])


def memberships(tags: mesh.MeshTags) -> tuple[NDArray[np.int32], NDArray[Any]]:
    """An entity and a tag for each membership."""
    return tags.indices, tags.values
