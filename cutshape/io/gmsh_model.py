"""The nodes, elements and groups of a Gmsh model, as plain arrays.

Run as a script, this converts a ``.msh`` file in a process of its own. It imports nothing from
cutshape, so that the process starts without MPI or DOLFINx.
"""

import pickle
import resource
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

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


def _from_file(path: str, tagging: str) -> Model:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        sys.exit(
            f"Gmsh could not be loaded ({error}). Run `pip install gmsh`. It needs these system "
            "libraries (Debian and Ubuntu names): libgl1 libglu1-mesa libxcursor1 libxft2 "
            "libxinerama1 libgomp1."
        )
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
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
        reason = " ".join(str(error).split()) or type(error).__name__
        sys.exit(f"The file is damaged ({reason}). Save it again from Gmsh.")


if __name__ == "__main__":
    with open(sys.argv[3], "wb") as result:
        pickle.dump(_from_file(sys.argv[1], sys.argv[2]), result, pickle.HIGHEST_PROTOCOL)
