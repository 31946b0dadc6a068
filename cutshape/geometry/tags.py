"""Checks on the MeshTags of a measure, whether it is a cut's or UFL's own."""

import warnings
from typing import Any

import numpy as np
from dolfinx.mesh import MeshTags

from cutshape.errors import InputError
from cutshape.parallel import anywhere


def check_tags(tags: Any, topology: Any, dim: int, measure: str) -> None:
    """Refuse anything but tags of one dimension on the given compiled topology."""
    if not isinstance(tags, MeshTags) or tags.dim != dim:
        raise InputError(f"The subdomain_data of {measure} must be MeshTags of dimension {dim}.")
    if tags.topology is not topology:
        raise InputError(
            f"The subdomain_data of {measure} is from another mesh. Tag the mesh of the form, or, "
            "in reanalyse, pass the tags as tags=[...]."
        )


def warn_if_absent(tags: MeshTags, ids: int | list[int]) -> None:
    """Point out an integral over a tag that no rank has. Collective."""
    comm = tags.topology.comm
    if not anywhere(comm, np.isin(tags.values, ids)):
        present = np.unique(np.concatenate(comm.allgather(np.unique(tags.values))))
        warnings.warn(
            f"Nothing has the tag {ids}, so its integral is zero. The tags are {present.tolist()}.",
            stacklevel=3,
        )
