"""The triangles of a binary or ASCII STL file.

meshio's reader fails on a count that was not filled in and on decimal commas. It also joins the
corners, and takes over 20 times as long on a binary file (benchmarks/libraries.py).
"""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cutshape import limits
from cutshape.errors import InputError
from cutshape.io.contents import as_text, numbers, raw_bytes

_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_VERTEX = re.compile(rb"\bvertex((?:\s+\S+){3})")
_TITLE = re.compile(rb"^[ \t]*(?:end ?)?solid\b(?:(?!facet\s+normal).)*", re.M)


def read_corners(path: Path) -> tuple[NDArray[np.float64], float]:
    """The corners, of shape (triangles, 3, 3), and how far rounding may have moved them."""
    data = raw_bytes(path)
    count = int.from_bytes(data[80:84], "little")
    spare = len(data) - 84 - _RECORD.itemsize * count
    # The title of a binary file may start with "solid" too.
    text = b"" if spare == 0 else as_text(data).lower().replace(b"\r", b"\n").strip(b"\x1a\0 \t\n")
    if b"\0" not in text and re.match(rb"solid|facet", text):
        corners = _from_text(text)
    elif not count and spare % _RECORD.itemsize == 0 and spare >= 0:  # the count was not filled in
        corners = np.frombuffer(data, _RECORD, offset=84)["corners"]
    elif 0 <= spare < _RECORD.itemsize:
        corners = np.frombuffer(data, _RECORD, count, 84)["corners"]
    else:
        raise InputError(
            "It is truncated, or is not an STL file: it is not text that starts with 'solid', and "
            "its length does not fit its count of triangles. Export or copy it again."
        )
    limits.check_mesh(len(corners), "elements", "It has")
    if not np.isfinite(corners).all():
        raise InputError("It has NaN or infinite coordinates. Export it again.")
    return corners.astype(float) + 0.0, 1e-6 * float(np.abs(corners).max(initial=0))


def _from_text(text: bytes) -> NDArray[np.float64]:
    text = _TITLE.sub(b"", text).rstrip()
    vertices, facets = _VERTEX.findall(text), len(re.findall(rb"end ?facet", text))
    if len(vertices) != 3 * facets or (text and not text.endswith(b"facet")):
        raise InputError(
            "It is truncated or damaged: each facet needs three vertices and an end. Export or "
            "copy it again."
        )
    listed = b" ".join(vertices).replace(b"d", b"e")
    # Programs that follow the computer's language write a decimal comma.
    values = numbers(listed if b"." in listed else listed.replace(b",", b"."))
    if len(values) != 9 * facets:
        raise InputError("It is damaged: each vertex needs three numbers. Export it again.")
    return values.reshape(-1, 3, 3)
