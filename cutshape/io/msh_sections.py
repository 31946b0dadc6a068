"""The counts in a ``.msh`` file, which Gmsh trusts, and the binary layouts that it refuses.

Gmsh reads binary format 4 only as version 4.1 with 64-bit counts. Others are rewritten as that,
and so are files that declare no entities for their elements.
"""

import re
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cutshape import limits
from cutshape.errors import InputError
from cutshape.io.contents import numbers

type Sections = list[tuple[bytes, bytes]]
"""The title of each section, and what lies between it and its end."""

Known = set[tuple[int, int]]
"""The dimension and the number of some geometric entities."""

_WIDTHS = (2, 3, 4, 4, 8, 6, 5, 3, 6, 9, 10, 27, 18, 14, 1, 8, 20, 15, 13, 9, 10, 12, 15, 15, 21)
_NODES = dict(enumerate((*_WIDTHS, 4, 5, 6, 20, 35, 56, 22, 28), start=1))
_NODES |= {42 + i: (i + 7) * (i + 8) // 2 for i in range(5)} | {62 + i: 7 + i for i in range(5)}
_NODES |= {71 + i: (i + 7) * (i + 8) * (i + 9) // 6 for i in range(5)} | {137: 16}
"""The nodes of an element, by Gmsh's number for its type."""
_NATIVE = {"int": "i4", "size": "u8", "real": "f8"}


def checked(start: bytes, sections: Sections) -> Sections:
    """The sections for Gmsh to read, if each holds what it claims.

    Args:
        start: The section ``MeshFormat``.
        sections: Those of entities, nodes and elements.
    """
    line, _, one = start.lstrip().partition(b"\n")
    version, binary, width = float(line.split()[0]), line.split()[1] == b"1", int(line.split()[2])
    if version >= 5 or version < 2:
        raise InputError(f"It has Gmsh format {version}. Save it in format 4.1 or 2.2.")
    if version < 4:
        for title, body in sections:
            _check_lines(title, body, binary or version >= 3)
        return [(b"MeshFormat", start), *sections]
    old, order = version < 4.1, ">" if one.startswith(b"\0") else "<"

    if binary and width not in (4, 8):
        raise InputError(f"It is damaged: its counts have {width} bytes. Save it again from Gmsh.")

    def walked(width: int, copy: bool) -> tuple[Sections, Known]:
        kinds = {"int": f"{order}i4", "size": f"{order}u{width}", "real": f"{order}f8"}
        copies, declared, used = [], Known(), Known()
        for title, body in sections:
            stream = _Stream(body, kinds if binary else None, copy)
            if title.endswith(b"Entities"):
                declared |= _entities(stream, old, partitioned=title != b"Entities")
            elif title == b"Elements":
                used |= _blocks(stream, old, "elements")
            else:
                declared |= _blocks(stream, old, "nodes")
            copies.append((title, stream.finish()))
        return copies, Known() if b"Entities" in dict(sections) else used - declared

    def rewritten(width: int) -> Sections:
        copies, unknown = walked(width, copy=True)
        native = b"4.1 1 8\n" + np.int32(1).tobytes() + b"\n"
        added = [(b"Entities", _declaration(unknown))] if unknown else []
        return [(b"MeshFormat", native), *added, *copies]

    if binary and old:
        with suppress(InputError):  # format 4.0 does not say that its counts are short on Windows
            return rewritten(4)
    if (binary and (old or width != 8)) or walked(8, copy=False)[1]:
        return rewritten(width)
    return [(b"MeshFormat", start), *sections]


def _declaration(entities: Known) -> bytes:
    """A native section of entities that have no group and no boundary."""
    counts = np.bincount([dim for dim, _ in entities], minlength=4).astype(_NATIVE["size"])
    each = (np.int32(tag).tobytes() + bytes(64 if dim else 32) for dim, tag in sorted(entities))
    return b"".join([counts.tobytes(), *each, b"\n"])


def _check_labels(labels: NDArray[Any]) -> None:
    labels = np.sort(labels, axis=None)
    if len(twice := labels[1:][labels[1:] == labels[:-1]]):
        raise InputError(f"It is damaged: it has the node {int(twice[0])} twice. Save it again.")


def _check_lines(title: bytes, body: bytes, binary: bool) -> None:
    """Formats 2 and 3 have a count, and then a line or a record for each node or element."""
    first, _, rest = body.lstrip().partition(b"\n")
    if title.endswith(b"Entities"):
        return
    what, count = "elements" if title == b"Elements" else "nodes", int(numbers(first, int).sum())
    limits.check_mesh(count, what)
    if binary:
        if count > len(rest) // 8:
            raise _miscounted(count, what)
        return
    labels = re.findall(rb"^[ \t]*(\S+)", rest, re.M)
    if count != len(labels):
        raise _miscounted(count, what)
    if what == "nodes":
        _check_labels(numbers(b" ".join(labels), int))


def _miscounted(count: int, what: str) -> InputError:
    return InputError(
        f"It is damaged: it claims {count:,} {what}, and holds another number. "
        "Save or copy it again."
    )


class _Stream:
    """The numbers of one section, in text or in binary, and their native copy if one is wanted."""

    def __init__(self, body: bytes, kinds: dict[str, str] | None, copy: bool) -> None:
        self._body, self._kinds, self._copy = body, kinds, copy
        self._position, self._length, self.written = 0, len(body), list[bytes]()
        self.claim = 0, "entries"
        if kinds is None:
            filled = np.frombuffer(b" " + body, np.uint8) > 32
            self._starts = np.append(np.flatnonzero(filled[1:] > filled[:-1]), len(body))
            self._length = len(self._starts) - 1

    def _advance(self, kind: str, count: int) -> int:
        start = self._position
        self._position += count * (np.dtype(self._kinds[kind]).itemsize if self._kinds else 1)
        if count < 0 or self._position > self._length:
            raise _miscounted(*self.claim)
        return start

    def take(self, kind: str, count: int = 1) -> list[Any]:
        """The next few numbers."""
        start = self._advance(kind, count)
        if self._kinds:
            return list(np.frombuffer(self._body, self._kinds[kind], count, start).tolist())
        text = self._body[self._starts[start] : self._starts[self._position]]
        return list(numbers(text, float if kind == "real" else int).tolist())

    def records(
        self, count: int, *fields: tuple[str, int], skip: bool = True
    ) -> list[NDArray[Any]]:
        """Each field of the next records. Those to skip are empty unless a copy is wanted."""
        start = self._position
        for kind, width in fields:
            self._advance(kind, count * width)
        if skip and not self._copy:
            return [np.empty((0, width)) for _, width in fields]
        if self._kinds is None:
            ends = np.cumsum([width for _, width in fields])
            text = self._body[self._starts[start] : self._starts[self._position]]
            return np.split(numbers(text).reshape(count, ends[-1]), ends[:-1], axis=1)
        layout = [(str(i), self._kinds[kind], (width,)) for i, (kind, width) in enumerate(fields)]
        table = np.frombuffer(self._body, layout, count, start)
        return [table[name] for name, _, _ in layout]

    def put(self, kind: str, values: Any) -> None:
        """Add to the copy."""
        if self._copy:
            self.written.append(np.asarray(values).astype(_NATIVE[kind]).tobytes())

    def keep(self, kind: str, count: int = 1) -> list[Any]:
        """Take, and add to the copy."""
        self.put(kind, values := self.take(kind, count))
        return values

    def finish(self) -> bytes:
        """The copy, if nothing is left."""
        left = (
            self._body[self._position :].strip() if self._kinds else self._length - self._position
        )
        if left:
            raise _miscounted(*self.claim)
        return b"".join([*self.written, b"\n"])


def _entities(stream: _Stream, old: bool, partitioned: bool) -> Known:
    def counts(number: int, what: str) -> list[int]:
        found = stream.keep("size", number)
        stream.claim = sum(found), what
        limits.check(sum(found), limits.GROUPS, what, "It claims")
        return found

    if partitioned:
        counts(1, "partitions")
        stream.keep("int", 2 * counts(1, "ghost entities")[0])
    found = Known()
    for dim, count in enumerate(counts(4, "geometric entities")):
        for _ in range(count):
            found.add((dim, stream.keep("int", 3 if partitioned else 1)[0]))
            if partitioned:
                stream.keep("int", *stream.keep("size"))
            stream.put("real", stream.take("real", 6 if dim or old else 3)[: 6 if dim else 3])
            for _ in range(2 if dim else 1):  # its groups, and its boundary
                stream.keep("int", *stream.keep("size"))
    return found


def _blocks(stream: _Stream, old: bool, what: str) -> Known:
    blocks, total = stream.keep("size", 2)
    limits.check_mesh(total, what)
    limits.check(blocks, 10 * limits.GROUPS, f"blocks of {what}", "It claims")
    stream.put("size", [1, 2**31] if old else stream.take("size", 2))  # the range of the numbers
    label, held, found, nodes = "int" if old else "size", 0, Known(), [np.empty((0, 1))]
    for _ in range(blocks):
        stream.claim = blocks, f"blocks of {what}"
        dim, entity, kind = stream.take("int", 3)
        dim, entity = (entity, dim) if old else (dim, entity)
        stream.put("int", [dim, entity, kind if what == "elements" else 0])
        (count,) = stream.keep("size")
        limits.check_mesh(count, what)
        stream.claim, held = (count, f"{what} in one block"), held + count
        if dim not in range(4):
            raise InputError(f"It is damaged: it has {what} of dimension {dim}. Save it again.")
        found.add((dim, entity))
        if what == "elements":
            if kind not in _NODES:
                raise InputError(
                    f"It is damaged, or has cells that are not triangles or tetrahedra: Gmsh's "
                    f"type {kind}. Mesh it again without recombining."
                )
            stream.put("size", *stream.records(count, (label, 1 + _NODES[kind])))
            continue
        fields = [(label, 1), ("real", 3 + dim * bool(kind))]
        if old:
            labels, points = stream.records(count, *fields, skip=False)
        else:
            (labels,) = stream.records(count, fields[0], skip=False)
            (points,) = stream.records(count, fields[1])
        nodes.append(labels)
        stream.put("size", labels)
        stream.put("real", points[:, :3])
    stream.claim = total, what
    if held != total:
        raise _miscounted(total, what)
    _check_labels(np.concatenate(nodes))
    return found
