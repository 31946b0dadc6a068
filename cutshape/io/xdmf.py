"""The contents of an ``.xdmf`` file.

DOLFINx's reader has to be told the names of the grids, and can fail on some ranks only. That of
meshio takes one grid, and no mixed topology of second order.
"""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import breadth_first_order

from cutshape import limits
from cutshape.errors import InputError
from cutshape.io.contents import Contents, check_nodes, dimension, renumbered
from cutshape.io.gmsh_model import UNTAGGED, Block, Group
from cutshape.io.xdmf_arrays import Document, setting, sizes

_MIXED = {
    **{1: ("polyvertex", 0), 2: ("polyline", 0), 3: ("polygon", 0), 4: ("triangle", 3)},
    **{5: ("quadrilateral", 4), 6: ("tetrahedron", 4), 7: ("pyramid", 5), 8: ("wedge", 6)},
    **{9: ("hexahedron", 8), 34: ("edge", 3), 35: ("quadrilateral", 9), 36: ("triangle", 6)},
    **{37: ("quadrilateral", 8), 38: ("tetrahedron", 10), 39: ("pyramid", 13), 40: ("wedge", 15)},
    **{41: ("wedge", 18), 48: ("hexahedron", 20), 49: ("hexahedron", 24), 50: ("hexahedron", 27)},
}
"""The shape and the nodes for each code of a mixed topology. With 0, the file gives the nodes."""
_NOT_TAGS = ("gmsh:geometrical", "gmsh:bounding_entities", "vtk")
_PHYSICAL, _INTEGERS, _DIGITS, _REALS, _BOOKKEEPING = range(5)
"""Kinds of whole-number cell data, from the likeliest to be tags. Digits have no stated type."""

type Part = tuple[str, NDArray[Any], NDArray[np.intp]]
"""A shape, rows of nodes, and the position of each row among the elements of its grid."""


class _Grid(NamedTuple):
    element: Element
    piece_of: Element | None
    """The spatial collection that it is a part of."""
    in_series: bool


def read_xdmf(path: Path) -> Contents:
    """Read the first mesh in a file, and the likeliest set of tags of each dimension.

    A file with tags and no geometry gives no points.
    """
    document = Document(path)
    grids = _grids(document, document.root, None, False, 0)
    grids_found = list(islice(grids, limits.GROUPS + 1))
    limits.check(len(grids_found), limits.GROUPS, "grids or more")
    points, numbers, top, count = np.empty((0, 3)), None, 0, 0
    read: list[tuple[_Grid, list[Part]]] = []
    notes = []
    for grid in grids_found:
        parts = _topology(document, document.children(grid.element, "Topology")[0])
        dim = max((dimension(name) for name, _, _ in parts), default=0)
        for geometry in document.children(grid.element, "Geometry")[:1]:
            own = _geometry(document, geometry)
            if numbers is None:
                points, numbers = own, np.arange(len(own))
                break
            joined, found = renumbered(points, own)
            is_piece = grid.piece_of is not None and grid.piece_of is read[0][0].piece_of
            if dim >= top and not is_piece and not len(joined) == len(own) == len(points):
                notes.append("It holds several meshes, and only the first was read.")
                break
            points, numbers = joined, found
        if notes:
            break
        if numbers is not None:
            for _, rows, _ in parts:
                check_nodes(rows, len(numbers))
            parts = [(name, numbers[rows], where) for name, rows, where in parts]
        read.append((grid, parts))
        top, count = max(top, dim), count + sum(len(rows) for _, rows, _ in parts)
        limits.check_mesh(count, "elements", "It has")
    if not read:
        included = any(e.tag.endswith("include") and e.get("href") for e in document.root.iter())
        raise InputError(
            "It holds no grid with a topology and a geometry. Save the mesh in it."
            + " It includes other files, which are not followed: read one of those." * included
        )
    return Contents(points, _tagged(document, read, notes), _names(document), notes=notes)


def _grids(
    document: Document, parent: Element, piece_of: Element | None, in_series: bool, depth: int
) -> Iterator[_Grid]:
    """The grids that have a topology. Of a time series, only the first step."""
    limits.check(depth, limits.DEPTH, "grids within one another")
    if parent.find("Topology") is not None and parent.tag == "Grid":
        yield _Grid(parent, piece_of, in_series)
    children = document.children(parent, "Grid" if depth else "Domain")
    if setting(parent, "CollectionType") == "temporal":
        children, in_series = children[:1], True
    elif parent.tag == "Grid" and piece_of is None:
        piece_of = parent
    for child in children:
        yield from _grids(document, child, piece_of, in_series, depth + 1)


def _geometry(document: Document, geometry: Element) -> NDArray[np.float64]:
    layout = setting(geometry, "GeometryType", "Type", default="XYZ")
    if layout not in ("xy", "xyz", "x_y", "x_y_z"):
        raise InputError(f"Its GeometryType is {layout.upper()}. Save its points as XYZ or XY.")
    arrays, width = document.arrays(geometry, "nodes"), len(layout.replace("_", ""))
    if "_" in layout:
        fits = len(arrays) == width and len({array.size for array in arrays}) == 1
    else:
        width = arrays[0].shape[-1] if arrays[0].shape[1:] in ((2,), (3,)) else width
        fits = arrays[0].size % width == 0
    if not fits:
        raise InputError(f"It is damaged: its points do not fit the GeometryType {layout.upper()}.")
    points = np.column_stack([array.ravel() for array in arrays]) if "_" in layout else arrays[0]
    return np.asarray(points, dtype=float).reshape(-1, width)


def _topology(document: Document, topology: Element) -> list[Part]:
    name = setting(topology, "TopologyType", "Type", default="unnamed")
    if name.endswith("mesh"):
        raise InputError(f"It is a structured grid, a {name}. Save triangles or tetrahedra.")
    claimed = sizes(topology, "NumberOfElements")
    limits.check_mesh(max(claimed, default=0), "elements")
    if name == "polyvertex" and topology.find("DataItem") is None:
        return []
    stored = document.arrays(topology, "elements")[0]
    if stored.dtype.kind == "f" and not np.all((np.abs(stored) < 2**62) & (stored % 1 == 0)):
        raise InputError("It is damaged: its elements have nodes that are not whole numbers.")
    data = stored.astype(np.int64)
    if name == "mixed":
        parts = _mixed(data.ravel())
    else:
        stated = sizes(topology, "NodesPerElement") or re.findall(r"_(\d+)$", name)
        if data.ndim > 1 and data.shape[-1] > 1:
            width = data.shape[-1]
        else:
            width = int(stated[0]) if stated else dimension(name) + 1
        if width < 1 or data.size % width:
            raise InputError(f"It is damaged: {data.size:,} nodes make no whole {name} cells.")
        rows = data.reshape(-1, width)
        parts = [(name, rows[:, sizes(topology, "Order") or slice(None)], np.arange(len(rows)))]
    held = sum(len(rows) for _, rows, _ in parts)
    if claimed and claimed[0] != held:
        raise InputError(f"It is damaged: it claims {claimed[0]:,} elements, and holds {held:,}.")
    offset = sum(sizes(topology, "BaseOffset", "Offset"))
    return [_plain(shape, rows - offset, where) for shape, rows, where in parts if len(rows)]


def _plain(shape: str, rows: NDArray[Any], where: NDArray[np.intp]) -> Part:
    """Split a chain of segments or of vertices into single ones."""
    width = {"polyvertex": 1, "polyline": 2}.get(shape, int(rows.shape[1]))
    if rows.shape[1] > width:
        links = np.lib.stride_tricks.sliding_window_view(rows, width, axis=1)
        return shape, links.reshape(-1, width), np.repeat(where, links.shape[1])
    return "triangle" if (shape, width) == ("polygon", 3) else shape, rows, where


def _mixed(data: NDArray[np.int64]) -> list[Part]:
    """Each element is a code, for some codes a count, and then its nodes."""
    size, table = len(data), np.full(256, -1)
    table[list(_MIXED)] = [nodes for _, nodes in _MIXED.values()]
    widths = table[np.clip(data, 0, 255)]
    counted = widths == 0
    widths[counted] = np.clip(np.roll(data, -1)[counted], 0, size)
    # Any entry might be a code. Those that are lie on the path of jumps from the first.
    ends = np.where(widths > 0, np.arange(1, size + 1) + counted + widths, size + 1)
    pointers = np.minimum(np.arange(size + 3), size)
    jumps = np.ones(size), np.minimum(ends, size + 1), pointers
    graph = scipy.sparse.csr_array(jumps, shape=(size + 2, size + 2))
    path = breadth_first_order(graph, 0, return_predecessors=False)
    starts = path[:-1]
    if path[-1] != size:
        raise InputError(
            f"Its mixed topology is damaged at element {len(starts):,}, or the code "
            f"{data[starts[-1]]} there is not that of a triangle, a tetrahedron or their parts."
        )
    parts, kinds = [], data[starts] + 256 * widths[starts]
    for kind in np.unique(kinds):
        where = np.flatnonzero(kinds == kind)
        first = starts[where] + 1 + counted[starts[where]]
        parts.append((_MIXED[kind % 256][0], data[first[:, None] + np.arange(kind // 256)], where))
    return parts


def _tagged(
    document: Document, read: list[tuple[_Grid, list[Part]]], notes: list[str]
) -> list[Block]:
    """The blocks, with the best whole-number cell data of each dimension as their tags.

    The pieces of a spatial collection share a set of tags if they give it the same name.
    """
    offers: dict[int, dict[tuple[int, int, str], list[Block]]] = {}
    blocks: list[Block] = []
    for number, (grid, parts) in enumerate(read):
        count = max((int(where.max()) + 1 for _, _, where in parts), default=0)
        for rank, name, tags in _attributes(document, grid, count, notes):
            if name == "gmsh:physical" and len(parts) > 1:
                tags = np.where(tags == 0, UNTAGGED, tags)
            key = rank, number if grid.piece_of is None else 0, name
            for shape, rows, where in parts:
                offered = offers.setdefault(dimension(shape), {})
                offered.setdefault(key, []).append((shape, rows, tags[where]))
    for dim, offered in offers.items():
        best = min(offered, key=lambda key: key[0])
        blocks += offered.pop(best)
        if passed := [repr(name) for rank, _, name in offered if rank <= max(best[0], _INTEGERS)]:
            notes.append(
                f"Its tags of dimension {dim} are the data {best[2]!r}. Those in "
                f"{', '.join(passed)} were not read."
            )
    done = {id(rows) for _, rows, _ in blocks}
    bare = [part for _, parts in read for part in parts if id(part[1]) not in done]
    return blocks + [(shape, rows, UNTAGGED) for shape, rows, _ in bare]


def _attributes(
    document: Document, grid: _Grid, count: int, notes: list[str]
) -> Iterator[tuple[int, str, NDArray[np.int32]]]:
    """The cell data that could be tags, each with its kind and its name."""
    if sets := [found.get("Name", "") for found in grid.element.findall("Set")]:
        notes.append(f"Its sets {sets} were not read. Save them as whole-number cell data.")
    for attribute in document.children(grid.element, "Attribute"):
        name = attribute.get("Name", "")
        scalar = setting(attribute, "AttributeType", "Type", default="scalar") == "scalar"
        if setting(attribute, "Center") != "cell" or not scalar or attribute.get("ItemType"):
            continue
        try:
            values = document.arrays(attribute, "elements")[0].ravel()
        except InputError as error:
            notes.append(f"Its cell data {name!r} was not read. {error}")
            continue
        item, integers = document.children(attribute, "DataItem")[0], values.dtype.kind in "iub"
        stated = setting(item, "NumberType", "DataType") or setting(item, "Format").startswith("h")
        if not (integers and stated) and (grid.in_series or np.any(values != np.round(values))):
            continue
        if integers:  # legacy DOLFIN marks what has no tag with the largest unsigned number
            values = np.where(values >= 2**62, UNTAGGED, values.astype(float))
        if len(values) == count and np.all((values >= UNTAGGED) & (values < 2**31)):
            rank = _REALS if not integers else _INTEGERS if stated else _DIGITS
            rank = _BOOKKEEPING if name.startswith(_NOT_TAGS) else rank
            yield _PHYSICAL if name == "gmsh:physical" else rank, name, values.astype(np.int32)
        elif integers:
            notes.append(
                f"Its data {name!r} was not read as tags, which are one 32-bit number for each "
                "element."
            )


def _names(document: Document) -> list[Group]:
    """The names of the groups, where some versions of meshio keep them."""
    groups = []
    for information in document.root.iter("Information"):
        if (text := (information.text or "").strip()).startswith("<main"):
            entries = ElementTree.fromstring(text).iterfind("map[@key][@dim]")
            groups += [(e.attrib["key"], int(e.attrib["dim"]), int(e.text or 0)) for e in entries]
    return groups
