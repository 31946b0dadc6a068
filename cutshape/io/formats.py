"""The contents of ``.msh`` and ``.xdmf`` files, read on one rank."""

import codecs
import os
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.io import gmsh_model
from cutshape.io.gmsh_model import UNTAGGED, Block, Contents, from_meshio

_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_")


def read_msh(path: Path) -> Contents:
    """Have Gmsh read a file in a process of its own.

    Gmsh has one global state, which belongs to the user, and a damaged file can crash it.
    """
    with tempfile.TemporaryDirectory() as folder:
        plain, result = Path(folder, "mesh.msh"), Path(folder, "contents")
        version = _copy_checked(path, plain)
        environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
        environment["PYTHONPATH"] = os.pathsep.join(map(str, sys.path))
        run = subprocess.run(
            [sys.executable, "-P", gmsh_model.__file__, str(plain), version, str(result)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=environment,
        )
        if run.returncode:
            lines = run.stderr.decode(errors="replace").strip().splitlines()
            if run.returncode < 0 or not lines:
                raise InputError("Gmsh crashed on it, so it is probably damaged. Save it again.")
            raise InputError(lines[-1].replace(str(plain), str(path)))
        contents: Contents = pickle.loads(result.read_bytes())
    return contents


def _copy_checked(path: Path, copy: Path) -> str:
    """Copy a whole MSH file without the marks of a text editor, and return its version.

    Gmsh would run any other file as a script, and reads a truncated one without complaint.
    """
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    header = re.search(rb"\$MeshFormat\s+([\d.]+)\s+([01])", data[:65536])
    if header is None or not data.startswith(b"$"):
        raise InputError(
            "It is not a Gmsh mesh: it does not start with $MeshFormat. "
            "Save it from Gmsh in format 4.1 or 2.2."
        )
    if b"$EndElements" not in data or not re.search(rb"\$End\w+\s*$", data[-4096:]):
        raise InputError(
            "It is truncated, or was saved before meshing: its elements are missing or "
            "incomplete. Save or copy it again."
        )
    try:
        data[: max(data.find(b"$EndPhysicalNames"), 0)].decode()
    except UnicodeDecodeError:
        raise InputError("Its group names are not in UTF-8. Save it with that encoding.") from None
    data = data[header.start() :]
    if header[2] == b"0" and b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    copy.write_bytes(data)
    return header[1].decode()


def read_xdmf(path: Path) -> Contents:
    """Read the first mesh in a file, and the first set of tags of each cell type.

    DOLFINx's own reader has to be told the names of the grids, and can fail on some ranks only.
    """
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"It is truncated or not XDMF ({error}). Save or copy it again.") from None
    points, blocks, tagged = None, list[Block](), set[str]()
    for grid in root.iterfind("Domain/Grid[Topology]"):
        topology = grid.findall("Topology")[0]
        name = topology.get("TopologyType") or topology.get("Type") or "unnamed"
        if name.lower() == "mixed":
            import meshio

            return from_meshio(meshio.xdmf.read(path))
        geometry = grid.find("Geometry")
        if geometry is not None:
            if points is not None:
                break
            points = _array(geometry, path).astype(float)
        rows = _array(topology, path).astype(np.int64)
        tags = None if name in tagged else _tags(grid, path)
        if tags is not None:
            tagged.add(name)
        blocks.append(
            (name, rows[:, None] if rows.ndim == 1 else rows, UNTAGGED if tags is None else tags)
        )
    if points is None:
        raise InputError("It holds no grid with a topology and a geometry. Save the mesh in it.")
    return points, blocks, {}, 0


def _tags(grid: ElementTree.Element, path: Path) -> NDArray[np.int32] | None:
    attributes = grid.findall("Attribute[@Center='Cell']")
    for attribute in sorted(attributes, key=lambda found: found.get("Name") != "gmsh:physical"):
        values = _array(attribute, path)
        if values.size == len(values) and np.all(values == np.round(values)):
            return values.ravel().astype(np.int32)
    return None


def _array(parent: ElementTree.Element, path: Path) -> NDArray[Any]:
    item = parent.findall("DataItem")[0]
    shape = [int(size) for size in item.get("Dimensions", "-1").split()]
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage == "XML":
        return np.array(text.split(), dtype=float).reshape(shape)
    if storage != "HDF":
        raise InputError(f"Its arrays are stored as {storage}. Save them as HDF5 or XML.")
    import h5py

    name, _, dataset = text.rpartition(":")
    try:
        with h5py.File(path.parent / name, "r") as file:
            return np.asarray(file[dataset]).reshape(shape)
    except (OSError, KeyError) as error:
        raise InputError(
            f"Its data file '{path.parent / name}' is missing or damaged. "
            "Copy it together with the .xdmf file."
        ) from error
