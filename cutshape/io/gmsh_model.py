"""The nodes, elements and groups of a Gmsh model, as plain arrays."""

import resource
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.io.gmsh_process import reason

UNTAGGED = np.iinfo(np.int32).min

type Block = tuple[str, NDArray[Any], Any]
"""A cell name, rows of node numbers with the vertices first, and a tag for all or for each."""

type Group = tuple[str, int, int]
"""A name, a dimension and a tag."""

type Model = tuple[NDArray[np.float64], list[Block], list[Group], int]
"""Points, blocks, groups, and the dimension of the geometry (0 if unknown)."""


def from_model(model: Any) -> Model:
    """Read the current model. An entity in several groups gives one block for each."""
    numbers, coordinates, _ = model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(numbers)
    numbers = numbers[order]
    consecutive = len(numbers) == numbers.max(initial=0)
    blocks: list[Block] = []
    for dim, entity in model.getEntities():
        tags = {abs(int(tag)) for tag in model.getPhysicalGroupsForEntity(dim, entity)}
        kinds, _, connectivity = model.mesh.getElements(dim, entity)
        for kind, nodes in zip(kinds, connectivity, strict=True):
            name, _, _, width, _, _ = model.mesh.getElementProperties(kind)
            rows = nodes.astype(np.int64) - 1 if consecutive else np.searchsorted(numbers, nodes)
            blocks += [(name, rows.reshape(-1, width), tag) for tag in tags or [UNTAGGED]]
    groups = [(model.getPhysicalName(*group), *group) for group in model.getPhysicalGroups()]
    return coordinates.reshape(-1, 3)[order], blocks, groups, model.getDimension()


def _from_meshio(path: str) -> Model:
    import meshio

    mesh = meshio.gmsh.read(path)
    tags = [np.where(part == 0, UNTAGGED, abs(part)) for part in mesh.cell_data["gmsh:physical"]]
    blocks = [(cells.type, cells.data, tag) for cells, tag in zip(mesh.cells, tags, strict=True)]
    return mesh.points, blocks, [], 0


def _cap_memory(path: str) -> None:
    """Let no wrong number in a file ask for more memory than the file could fill."""
    with suppress(OSError, ValueError):  # no /proc, or a lower cap already
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        cap = used + 2**29 + 200 * Path(path).stat().st_size
        soft, hard = resource.getrlimit(resource.RLIMIT_AS)
        if soft == resource.RLIM_INFINITY or cap < soft:
            resource.setrlimit(resource.RLIMIT_AS, (cap, hard))


def from_file(gmsh: Any, path: str, tagging: str) -> Model:
    """Read a ``.msh`` file. Runs in Gmsh's process."""
    _cap_memory(path)
    try:
        gmsh.merge(path)
        model = gmsh.model
        most = max(
            (len(model.getPhysicalGroupsForEntity(*e)) for e in model.getEntities()), default=0
        )
        # Binary format 2 tags single elements, and Gmsh spreads each tag over its entity.
        spread = {"by entity": False, "by element": most > 1, "by element, or not at all": most > 0}
        return _from_meshio(path) if spread[tagging] else from_model(model)
    except Exception as error:
        raise InputError(
            f"The file is damaged ({reason(error)}). Save it again from Gmsh, in format 4.1."
        ) from None
