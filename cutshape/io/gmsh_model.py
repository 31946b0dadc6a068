"""The nodes, elements and groups of a Gmsh model, as plain arrays.

Run as a script, this converts a ``.msh`` file in a process of its own. It imports nothing from
cutshape, so that the process starts without MPI or DOLFINx.
"""

import pickle
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

UNTAGGED = np.iinfo(np.int32).min

type Block = tuple[str, NDArray[Any], Any]
"""A cell name, rows of node numbers with the vertices first, and a tag for all or for each."""

type Contents = tuple[NDArray[np.float64], list[Block], dict[str, tuple[int, int]], int]
"""Points, blocks, (dimension, tag) by group name, and the model's dimension (0 if unknown)."""


def from_model(model: Any) -> Contents:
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
    groups = {model.getPhysicalName(*group): group for group in model.getPhysicalGroups()}
    return coordinates.reshape(-1, 3)[order], blocks, groups, model.getDimension()


def from_meshio(mesh: Any) -> Contents:
    """Read a `meshio.Mesh`, tagged by its physical groups or else by its first integer field."""
    whole = [name for name, parts in mesh.cell_data.items() if parts[0].dtype.kind in "iu"]
    if "gmsh:physical" in mesh.cell_data:
        tags = [np.where(part == 0, UNTAGGED, part) for part in mesh.cell_data["gmsh:physical"]]
    else:
        tags = mesh.cell_data[whole[0]] if whole else [np.array(UNTAGGED)] * len(mesh.cells)
    blocks = [(cells.type, cells.data, tag) for cells, tag in zip(mesh.cells, tags, strict=True)]
    groups = {name: (int(dim), int(tag)) for name, (tag, dim) in mesh.field_data.items()}
    return mesh.points, blocks, groups, 0


def _from_file(path: str, version: str) -> Contents:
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
    try:
        gmsh.merge(path)
    except Exception as error:
        sys.exit(f"The file is damaged ({error}). Save it again from Gmsh.")
    model = gmsh.model
    shared = any(len(model.getPhysicalGroupsForEntity(*e)) > 1 for e in model.getEntities())
    if not (shared and version.startswith("2")):
        return from_model(model)
    # Format 2 tags single elements, and Gmsh spreads each tag over the element's whole entity.
    import meshio

    return from_meshio(meshio.gmsh.read(path))


if __name__ == "__main__":
    with open(sys.argv[3], "wb") as result:
        pickle.dump(_from_file(sys.argv[1], sys.argv[2]), result, pickle.HIGHEST_PROTOCOL)
