"""Users' names as plain text, whatever would otherwise interpret them."""

import re
from collections.abc import Container

_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\ud800-\udfff\ufffe\uffff]")
_FORMULA = re.compile(r"['\s]*[=+\-@\t\r\uff1d\uff0b\uff0d\uff20]")


def printable(name: str) -> str:
    """The name, with backslash escapes for the characters that XML or UTF-8 cannot hold."""
    return _UNPRINTABLE.sub(_escaped, name)


def on_one_line(name: str) -> str:
    """Likewise, and with escapes for line breaks and tabs."""
    return re.sub(r"[\t\n\r]", _escaped, printable(name))


def as_label(name: str) -> dict[str, str | bool]:
    """The properties of a Matplotlib text that shows the name as it is, not as mathematics."""
    text = "\n".join(map(on_one_line, name.split("\n")))
    return {"text": text, "parse_math": False, "usetex": False}


def as_cell(name: str) -> str:
    """The name, behind an apostrophe if a spreadsheet would evaluate it."""
    return "'" * bool(_FORMULA.match(name)) + printable(name)


def unused(stem: str, taken: Container[str]) -> str:
    """The name itself, or else the first free one of ``stem_2``, ``stem_3`` and so on."""
    name, count = stem, 1
    while name in taken:
        count += 1
        name = f"{stem}_{count}"
    return name


def _escaped(found: re.Match[str]) -> str:
    return found[0].encode("unicode_escape").decode()
