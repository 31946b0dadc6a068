"""The keywords of an Abaqus input file, each with its options and its data lines."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cutshape import limits
from cutshape.errors import InputError
from cutshape.io.contents import file_bytes, numbers

_COMMENT = re.compile(rb"\n[ \t]*\*\*[^\n]*")
_KEYWORD = re.compile(rb"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z][^\n,]*=))*[^\n]*)")
_INCLUDE = re.compile(rb"\n[ \t]*\*[ \t]*include[ \t]*,([^\n]*)", re.I)
_FIELD = re.compile(r'(?:"[^"]*"|[^,"\n])+')
_ROW = re.compile(rb"^[ \t]*(?=\S)([^,\n]*)" + 3 * rb"(?:,([^,\n]*))?", re.M)


class Card(NamedTuple):
    """A keyword and the names of its options are in upper case, without blanks."""

    keyword: str
    options: dict[str, str]
    data: bytes

    def option(self, name: str) -> str:
        """An option that the keyword cannot do without."""
        if not self.options.get(name):
            raise InputError(f"A *{self.keyword} in it lacks {name}=.")
        return self.options[name]

    def nodes(self) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """The labels and the coordinates of nodes. A coordinate that is left out is zero."""
        rows = np.array(_ROW.findall(self.data.upper().replace(b"D", b"E")), bytes).reshape(-1, 4)
        rows = np.strings.strip(rows)
        points = numbers(b" ".join(np.where(rows[:, 1:] == b"", b"0", rows[:, 1:]).flat))
        labels = numbers(b" ".join(rows[:, 0]), int)
        if points.size != 3 * len(rows) or len(labels) != len(rows):
            raise InputError("It is damaged: each node needs a label and coordinates, with commas.")
        return labels, points.reshape(-1, 3)


def fields(text: bytes) -> list[str]:
    """What lies between the commas and the line ends, without quotes."""
    try:
        decoded = text.decode()
    except UnicodeDecodeError:
        decoded = text.decode("cp1252", errors="replace")
    return [field.replace('"', "").strip() for field in _FIELD.findall(decoded) if field.strip()]


def cards(path: Path) -> Iterator[Card]:
    """The cards of a file and of those that it includes, up to the first step."""
    files = _Files(path.parent)
    pieces = _KEYWORD.split(files.text(path, 0))
    for line, data in zip(pieces[1::2], pieces[2::2], strict=True):
        keyword, _, options = line.partition(b",")
        card = Card(b"".join(keyword.upper().split()).decode("latin-1"), _options(options), data)
        if card.keyword == "STEP":
            return
        if card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options:
            card = card._replace(data=files.included(card.options, path, 0))
        yield card


def _options(line: bytes) -> dict[str, str]:
    pairs = (field.partition("=") for field in fields(line))
    return {"".join(name.upper().split()): value.strip() for name, _, value in pairs}


class _Files:
    """Reads a file with those that it includes, within the limits for them all."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._bytes, self._count = folder, 0, 0

    def text(self, path: Path, depth: int) -> bytes:
        limits.check(depth, limits.DEPTH, "files that include one another")
        data = file_bytes(path, self._bytes)
        self._bytes, self._count = self._bytes + len(data), self._count + 1
        limits.check(self._count, limits.INCLUDES, "included files or more")
        data = _COMMENT.sub(b"", b"\n" + data.replace(b"\r\n", b"\n").replace(b"\r", b"\n"))
        data = data.rstrip(b"\x1a\0")
        return _INCLUDE.sub(lambda found: self.included(_options(found[1]), path, depth), data)

    def included(self, options: dict[str, str], parent: Path, depth: int) -> bytes:
        name = options.get("INPUT", "").replace("\\", "/")
        for path in (self._folder / name, parent.parent / name):
            if path.is_file():
                return self.text(path, depth + 1)
        raise InputError(f"It includes '{self._folder / name}', which is missing. Copy that too.")
