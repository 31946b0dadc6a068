"""The arrays of an XDMF file, wherever they are stored."""

import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from cutshape import limits
from cutshape.errors import InputError
from cutshape.io.contents import file_bytes, numbers

_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def setting(element: Element, *names: str, default: str = "") -> str:
    """The first of some attributes that is given, in lower case."""
    return next(filter(None, map(element.get, names)), default).strip().lower()


def sizes(element: Element, *names: str) -> list[int]:
    """The whole numbers of an attribute."""
    return list(numbers(setting(element, *names).encode(), int).tolist())


class Document:
    """A parsed file."""

    def __init__(self, path: Path) -> None:
        self._folder, self._top = path.parent, Element("top")
        data = file_bytes(path).strip(b" \t\r\n\0")
        # It has been decoded already, and many files use the prefix xi without declaring it.
        data = re.sub(rb"(?i)\A<\?xml[^>]*utf-16[^>]*>", b"", data).replace(b"<xi:", b"<")
        try:
            self.root = ElementTree.fromstring(data.replace(b"</xi:", b"</"))
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise InputError(
                f"It is truncated or not XDMF ({error}). Save or copy it again."
            ) from None
        self._top.append(self.root)

    def children(self, parent: Element, tag: str) -> list[Element]:
        """The children of one kind, each replaced by what it refers to."""
        return [self._target(child) for child in parent.findall(tag)]

    def _target(self, element: Element) -> Element:
        for _ in range(limits.DEPTH):
            link = element.get("Reference")
            if link is None:
                return element
            link = (element.text or "").strip() if link.upper() == "XML" else link
            try:
                found = self._top.find("." + link)
            except (SyntaxError, KeyError, TypeError):
                found = None
            if found is None:
                raise InputError(f"Its Reference to {link!r} leads to nothing within the file.")
            element = found
        raise InputError(f"Its references form a loop, or nest past the limit of {limits.DEPTH}.")

    def arrays(self, parent: Element, what: str, depth: int = 0) -> list[NDArray[Any]]:
        """The arrays of an element. They describe ``what``: "nodes" or "elements"."""
        limits.check(depth, limits.DEPTH, "arrays within one another")
        items = self.children(parent, "DataItem")
        if not 0 < len(items) <= 3:
            raise InputError(f"A {parent.tag} of it has {len(items)} arrays. Save the mesh again.")
        return [self._array(item, what, depth) for item in items]

    def _array(self, item: Element, what: str, depth: int) -> NDArray[Any]:
        shape, layout = sizes(item, "Dimensions"), setting(item, "ItemType", "Type")
        if layout == "hyperslab":
            selection, *_, source = self.arrays(item, what, depth + 1)
            ranges = selection.astype(int).reshape(3, -1).T
            values = source[tuple(slice(a, a + step * n, step) for a, step, n in ranges)]
        elif layout in ("function", "coordinates", "coordinate", "collection", "tree"):
            raise InputError(f"It has a DataItem of the ItemType {layout}. Save plain arrays.")
        else:
            values = self._stored(item, shape, what)
        if shape and (min(shape) < 0 or math.prod(shape) != values.size):
            raise InputError(
                f"It is damaged: an array of {what} claims the shape {tuple(shape)}, and holds "
                f"{values.size:,} numbers. Save or copy it again."
            )
        return values.reshape(shape or values.shape)

    def _stored(self, item: Element, shape: list[int], what: str) -> NDArray[Any]:
        _check_shape(shape, what)
        text, storage = (item.text or "").strip(), setting(item, "Format", default="XML")
        declared = setting(item, "NumberType", "DataType")
        if storage == "xml":
            values = numbers(text.encode())
            integers = declared != "float" and re.search(r"[^-+\d\s,]", text) is None
            return np.clip(values, -(2**62), 2**62).astype(np.int64) if integers else values
        if storage not in ("hdf", "hdf5", "binary"):
            raise InputError(f"Its arrays are stored as {storage}. Save them as HDF5 or XML.")
        name, _, dataset = (text, "", "") if storage == "binary" else text.rpartition(":")
        path = self._folder / name
        if not path.is_file():  # a path from the machine that wrote it
            path = self._folder / re.split(r"[\\/]", name)[-1]
        missing = InputError(
            f"Its data file '{path}' is missing or damaged. Copy it together with the .xdmf file."
        )
        if not path.is_file():
            raise missing
        try:
            if storage == "binary":
                return _binary(path, item, declared or "float", shape)
            import h5py

            with h5py.File(path, "r") as file:
                _check_shape(list(file[dataset].shape), what)
                return np.asarray(file[dataset])
        except (OSError, KeyError, AttributeError) as error:
            raise missing from error


def _check_shape(shape: list[int], what: str) -> None:
    """A flat list has up to 3 numbers for a node, and 5 for a first-order element."""
    size, each = math.prod(shape), 3 if what == "nodes" else 5
    if len(shape) == 1:
        limit = each * (limits.NODES if what == "nodes" else limits.ELEMENTS)
        limits.check(size, limit, f"numbers for its {what}", "It claims")
    else:
        limits.check_mesh(max(shape, default=0), what)
    limits.check(size, 10 * limits.ELEMENTS, "numbers in one array", "It claims")
    limits.check_memory(16 * size, f"It claims {size:,} numbers in one array")


def _binary(path: Path, item: Element, declared: str, shape: list[int]) -> NDArray[Any]:
    if setting(item, "Compression", default="raw") != "raw" or declared not in _KINDS:
        raise InputError("Its binary arrays are compressed, or not numbers. Save them as HDF5.")
    order = {"big": ">", "little": "<"}.get(setting(item, "Endian"), "=")
    width = 1 if declared.endswith("char") else setting(item, "Precision", default="4")
    kind = np.dtype(f"{order}{_KINDS[declared]}{width}")
    return np.fromfile(path, kind, math.prod(shape), offset=sum(sizes(item, "Seek")))
