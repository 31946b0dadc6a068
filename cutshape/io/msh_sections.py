"""The counts in a ``.msh`` file, which Gmsh trusts, and the binary layouts that it refuses.

Gmsh reads binary format 4 only as version 4.1 with 64-bit counts. Others are rewritten as that.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cutshape import limits
from cutshape.errors import InputError
from cutshape.io.contents import numbers

type Sections = list[tuple[bytes, bytes]]
"""The title of each section, and what lies between it and its end."""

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

    def walked(width: int, copy: bool) -> Sections:
        kinds = {"int": f"{order}i4", "size": f"{order}u{width}", "real": f"{order}f8"}
        return [
            (title, _walk(title, _Stream(body, kinds if binary else None, copy), old))
            for title, body in sections
        ]

    if binary and width not in (4, 8):
        raise InputError(f"It is damaged: its counts have {width} bytes. Save it again from Gmsh.")
    if not binary or (width == 8 and not old):
        walked(8, copy=False)
        return [(b"MeshFormat", start), *sections]
    native = (b"MeshFormat", b"4.1 1 8\n" + np.int32(1).tobytes() + b"\n")
    if old:
        with suppress(InputError):  # format 4.0 does not say that its counts are short on Windows
            return [native, *walked(4, copy=True)]
    return [native, *walked(width, copy=True)]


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
    elif count != rest.count(b"\n") and count != sum(
        map(bool, map(bytes.split, rest.split(b"\n")))
    ):
        raise _miscounted(count, what)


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

    def records(self, count: int, *fields: tuple[str, int]) -> list[NDArray[Any]]:
        """Each field of the next records, which are only skipped unless a copy is wanted."""
        start = self._position
        for kind, width in fields:
            self._advance(kind, count * width)
        if not (self._kinds and self._copy):
            return [np.empty((0, width)) for _, width in fields]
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


def _walk(title: bytes, stream: _Stream, old: bool) -> bytes:
    if title.endswith(b"Entities"):
        _entities(stream, old, partitioned=title != b"Entities")
    else:
        _blocks(stream, old, "elements" if title == b"Elements" else "nodes")
    return stream.finish()


def _entities(stream: _Stream, old: bool, partitioned: bool) -> None:
    def counts(number: int, what: str) -> list[int]:
        found = stream.keep("size", number)
        stream.claim = sum(found), what
        limits.check(sum(found), limits.GROUPS, what, "It claims")
        return found

    if partitioned:
        counts(1, "partitions")
        stream.keep("int", 2 * counts(1, "ghost entities")[0])
    for dim, count in enumerate(counts(4, "geometric entities")):
        for _ in range(count):
            stream.keep("int", 3 if partitioned else 1)
            if partitioned:
                stream.keep("int", *stream.keep("size"))
            stream.put("real", stream.take("real", 6 if dim or old else 3)[: 6 if dim else 3])
            for _ in range(2 if dim else 1):  # its groups, and its boundary
                stream.keep("int", *stream.keep("size"))


def _blocks(stream: _Stream, old: bool, what: str) -> None:
    blocks, total = stream.keep("size", 2)
    limits.check_mesh(total, what)
    limits.check(blocks, 10 * limits.GROUPS, f"blocks of {what}", "It claims")
    stream.put("size", [1, 2**31] if old else stream.take("size", 2))  # the range of the numbers
    label, held = "int" if old else "size", 0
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
            labels, points = stream.records(count, *fields)
        else:
            labels, points = (stream.records(count, field)[0] for field in fields)
        stream.put("size", labels)
        stream.put("real", points[:, :3])
    stream.claim = total, what
    if held != total:
        raise _miscounted(total, what)
