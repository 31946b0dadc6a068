"""VTK's XML formats for unstructured grids.

meshio writes no ``.pvtu`` or ``.pvd``, gives broken XML for a field whose name has ``<``, ``&`` or
a double quote, and takes 2.8 times as long to compress. VTK is no faster, and would add over 500 MB
to an installation (benchmarks/libraries.py).
"""

import base64
import zlib
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
from numpy.typing import NDArray

type Sections = dict[str, dict[str, NDArray[Any]]]
"""Named arrays under "Points", "PointData" and "CellData", each of shape (n,) or (n, k)."""

_CELL_TYPES = {3: 5, 4: 10}
_NUMBER_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}
_BLOCK = 1 << 20


def piece(cells: NDArray[Any], sections: Sections) -> bytes:
    """A ``.vtu`` file of triangles or tetrahedra, given as rows of point numbers."""
    count, width = cells.shape
    index = np.int32 if cells.size < 2**31 else np.int64
    topology: dict[str, NDArray[Any]] = {
        "connectivity": cells.ravel().astype(index),
        "offsets": width * np.arange(1, count + 1, dtype=index),
        "types": np.full(count, _CELL_TYPES[width], dtype=np.uint8),
    }
    root, grid = _document("UnstructuredGrid")
    root.attrib.update(header_type="UInt64", compressor="vtkZLibDataCompressor")
    points = len(sections["Points"]["Points"])
    node = SubElement(grid, "Piece", NumberOfPoints=str(points), NumberOfCells=str(count))
    for title, arrays in {**sections, "Cells": topology}.items():
        section = SubElement(node, title)
        for name, array in arrays.items():
            item = SubElement(section, "DataArray", _described(name, array), format="binary")
            item.text = _encoded(array)
    return _serialised(root)


def pieces(names: list[str], sections: Sections) -> bytes:
    """A ``.pvtu`` file that joins the named files, whose arrays are like ``sections``."""
    root, grid = _document("PUnstructuredGrid")
    grid.set("GhostLevel", "0")
    for title, arrays in sections.items():
        section = SubElement(grid, f"P{title}")
        for name, array in arrays.items():
            SubElement(section, "PDataArray", _described(name, array))
    for name in names:
        SubElement(grid, "Piece", Source=name)
    return _serialised(root)


def collection(frames: list[tuple[float, str]]) -> bytes:
    """A ``.pvd`` file that gives the named files a time each."""
    root, node = _document("Collection")
    for time, name in frames:
        SubElement(node, "DataSet", timestep=repr(float(time)), part="0", file=name)
    return _serialised(root)


def _document(kind: str) -> tuple[Element, Element]:
    root = Element("VTKFile", type=kind, version="1.0", byte_order="LittleEndian")
    return root, SubElement(root, kind)


def _serialised(root: Element) -> bytes:
    indent(root)
    return b'<?xml version="1.0"?>\n' + tostring(root, encoding="unicode").encode() + b"\n"


def _described(name: str, array: NDArray[Any]) -> dict[str, str]:
    described = {"type": f"{_NUMBER_TYPES[array.dtype.kind]}{8 * array.itemsize}", "Name": name}
    return described | ({"NumberOfComponents": str(array.shape[1])} if array.ndim > 1 else {})


def _encoded(array: NDArray[Any]) -> str:
    data = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
    blocks = [zlib.compress(data[i : i + _BLOCK], 1) for i in range(0, len(data), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, len(data) % _BLOCK, *map(len, blocks)], dtype="<u8")
    return (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))).decode()
