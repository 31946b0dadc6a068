"""The contents of an Abaqus ``.inp`` file.

meshio reads only the last block of nodes, leaves instances where their parts were drawn, and can
give a set the elements of another block.
"""

import re
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cutshape import limits
from cutshape.errors import InputError
from cutshape.io.abaqus_cards import Card, cards, fields
from cutshape.io.contents import SHAPES, Contents, check_nodes, numbers
from cutshape.io.gmsh_model import UNTAGGED, Block, Group
from cutshape.io.incidence import free_faces, keys, spanned

_PLANE = r"(CP[SE]G?|CG?AX|DC2D|DCAX|AC2D|ACAX|S?F?M3D|R3D|D?S|STRI)"
_TYPES = {
    r"[AD]?C3D4\D*": (3, 4),
    r"[AD]?C3D10\D*": (3, 10),
    _PLANE + r"3\D*": (2, 3),
    _PLANE + r"6\D*|STRI65": (2, 6),
    r"(T[23]D|B[23]|R2D|RB[23]D|DC1D|PIPE[23]|RAX|SAX)\d\D*": (1, 0),
}
"""The dimension and the nodes of the types of element. With 0, the first line gives the nodes."""
_NOT_CELLS = r"MASS|ROTARYI|HEATCAP|(SPRING|DASHPOT|DCOUP|CONN|GAP|JOINT).*"
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT")
_FACES = {2: [[0, 1], [1, 2], [2, 0]], 3: [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]}

type Indices = NDArray[np.int64]


@dataclass
class _Scope:
    """A part, an instance or the whole model: labels, and what they stand for.

    A set lists positions among the nodes or the elements of the whole model. A surface lists
    8 times the position of each element, plus the number of its face, or 0 for the element itself.
    """

    prefix: str = ""
    labels: dict[str, list[tuple[Indices, int]]] = field(default_factory=dict)
    """For "NSET" and "ELSET": blocks of labels, each with the position of its first."""
    sets: dict[tuple[str, str], list[Indices]] = field(default_factory=dict)
    _sorted: dict[str, tuple[int, Indices, Indices]] = field(default_factory=dict)

    def table(self, kind: str) -> tuple[Indices, Indices]:
        """The labels in order, and their positions."""
        blocks = self.labels.get(kind, [])
        if kind not in self._sorted or self._sorted[kind][0] != len(blocks):
            labels = _joined([some for some, _ in blocks])
            order = np.argsort(labels, kind="stable")
            positions = _joined([start + np.arange(len(some)) for some, start in blocks])
            self._sorted[kind] = len(blocks), labels[order], positions[order]
        return self._sorted[kind][1:]

    def find(self, kind: str, wanted: Indices) -> Indices:
        """The position of each label, or -1."""
        labels, positions = self.table(kind)
        if not len(labels):
            return np.full(wanted.shape, -1)
        at = np.minimum(np.searchsorted(labels, wanted), len(labels) - 1)
        return np.where(labels[at] == wanted, positions[at], -1)


def _joined(parts: list[Indices]) -> Indices:
    return np.concatenate([np.empty(0, np.int64), *parts])


def read_inp(path: Path) -> Contents:
    """Read the nodes, the elements, the sets and the surfaces of a model."""
    model, deck, parts = _Model(), cards(path), dict[str, list[Card]]()

    def until(end: str) -> list[Card]:
        found: list[Card] = []
        for card in deck:
            if card.keyword == end:
                return found
            found.append(card)
        raise InputError(f"It is truncated: it lacks *END {end[3:]}. Save or copy it again.")

    loose, instances = [], []
    for card in deck:
        if card.keyword == "PART":
            parts[card.option("NAME").upper()] = until("ENDPART")
        elif card.keyword == "INSTANCE":
            instances.append((card, until("ENDINSTANCE")))
        else:
            loose.append(card)
    if len(parts) == 1 and not instances:
        loose = [*parts.popitem()[1], *loose]
    for card, own in instances:
        if card.option("PART").upper() not in parts:
            raise InputError(f"It lacks the part {card.option('PART')!r} of an instance.")
        own[:0] = parts[card.option("PART").upper()]
    lines = {id(c): c.data.count(b"\n") for _, own in instances for c in own if c.keyword == "NODE"}
    limits.check_mesh(
        sum(lines.get(id(c), 0) for _, own in instances for c in own), "nodes", "It has"
    )
    for card, own in instances:
        name, first = card.option("NAME"), len(model.points)
        scope = model.instances[name.upper()] = _Scope(f"{name}." * (len(instances) > 1))
        model.read(own, scope)
        model.points[first:] = [_placed(points, card) for points in model.points[first:]]
    model.read(loose, _Scope())
    return model.contents()


def _placed(points: NDArray[np.float64], instance: Card) -> NDArray[np.float64]:
    """Shift an instance, and then turn it about an axis."""
    lines = [numbers(line) for line in instance.data.split(b"\n") if line.strip()]
    for line in lines:
        if len(line) <= 3:
            points = points + np.pad(line, (0, 3 - len(line)))
        elif len(line) == 7 and np.any(axis := line[3:6] - line[:3]):
            turn = Rotation.from_rotvec(line[6] * axis / np.linalg.norm(axis), degrees=True)
            points = line[:3] + turn.apply(points - line[:3])
        else:
            raise InputError(
                f"The position of its instance {instance.option('NAME')!r} is damaged."
            )
    return points


class _Model:
    def __init__(self) -> None:
        self.points: list[NDArray[np.float64]] = []
        self.instances: dict[str, _Scope] = {}
        self._elements: list[tuple[int, Indices]] = []
        self._counts = {"NSET": 0, "ELSET": 0}
        self._named: list[tuple[str, str, list[Indices], bool]] = []
        self._notes: list[str] = []

    def read(self, deck: list[Card], scope: _Scope) -> None:
        """Add the cards of one scope. Elements and sets may come before what they list."""
        for card in deck:
            system = card.options.get("SYSTEM", "R").upper() != "R" and card.keyword == "NODE"
            moves = card.keyword == "SYSTEM" and card.data.strip()
            if card.keyword in _GENERATORS or system or moves:
                raise InputError(
                    f"It uses *{card.keyword}{', SYSTEM=' * system}, which is not read. Write "
                    "every node and element out, in Cartesian coordinates."
                )
        for keyword, add in (("NODE", self._add_nodes), ("ELEMENT", self._add_elements)):
            for card in deck:
                if card.keyword == keyword:
                    add(card, scope)
        for kind, what in (("NSET", "node"), ("ELSET", "element")):
            labels = scope.table(kind)[0]
            if len(twice := labels[1:][np.diff(labels) == 0]):
                raise InputError(f"It has the {what} {twice[0]} twice. Give each its own label.")
        for card in sorted(deck, key=lambda card: card.keyword == "SURFACE"):
            if card.keyword in ("NSET", "ELSET"):
                self._add_set(card, scope)
            elif card.keyword == "SURFACE":
                self._add_surface(card, scope)

    def _label(self, kind: str, labels: Indices, card: Card, scope: _Scope) -> None:
        start = self._counts[kind]
        self._counts[kind] += len(labels)
        limits.check_mesh(self._counts[kind], "nodes" if kind == "NSET" else "elements", "It has")
        scope.labels.setdefault(kind, []).append((labels, start))
        if card.options.get(kind):
            self._set(kind, card.options[kind], card, scope).append(start + np.arange(len(labels)))

    def _set(self, kind: str, name: str, card: Card, scope: _Scope) -> list[Indices]:
        if (kind, name.upper()) not in scope.sets:
            members = scope.sets[kind, name.upper()] = []
            helper = "INTERNAL" in card.options and kind == "ELSET" and re.match(r"_.*_S\w+$", name)
            self._named.append((kind, scope.prefix + name, members, not helper))
            limits.check(len(self._named), limits.GROUPS, "sets or more")
        return scope.sets[kind, name.upper()]

    def _add_nodes(self, card: Card, scope: _Scope) -> None:
        labels, points = card.nodes()
        self.points.append(points)
        self._label("NSET", labels, card, scope)

    def _add_elements(self, card: Card, scope: _Scope) -> None:
        kind = card.option("TYPE").upper()
        known = [shape for pattern, shape in _TYPES.items() if re.fullmatch(pattern, kind)]
        if not known and not re.fullmatch(_NOT_CELLS, kind):
            raise InputError(
                f"It has elements of the type {kind}, and cutshape cuts only triangles and "
                "tetrahedra, such as CPS3, C3D4 and C3D10. Mesh it again with those."
            )
        dim, width = known[0] if known else (-1, 0)
        if dim < 0:
            self._notes.append(f"Its elements of the type {kind} are not cells, and were left out.")
            table = numbers(b" ".join(re.findall(rb"\n[ \t]*(\d+)", card.data)), int)[:, None]
        else:
            width = width or max(len(numbers(card.data.lstrip().partition(b"\n")[0])) - 1, 2)
            table = numbers(card.data, int)
            if len(table) % (1 + width):
                raise InputError(f"It is truncated or damaged: each {kind} needs {width} nodes.")
            table = table.reshape(-1, 1 + width)
        rows = scope.find("NSET", table[:, 1:])
        check_nodes(rows, self._counts["NSET"])
        self._elements.append((dim, rows))
        self._label("ELSET", table[:, 0], card, scope)

    def _add_set(self, card: Card, scope: _Scope) -> None:
        kind, within = card.keyword, scope
        name = card.option(kind)
        if "INSTANCE" in card.options:
            within = self._instance(card.options["INSTANCE"])
        if kind == "NSET" and "ELSET" in card.options:
            chosen = self._members("ELSET", fields(card.data) or [card.options["ELSET"]], within)
            found = _joined([rows.ravel() for _, rows in self._chosen(chosen)])
        elif "GENERATE" in card.options:
            labels, positions = within.table(kind)
            found = _joined([positions[_in_range(labels, line)] for line in card.data.splitlines()])
        elif re.search(rb"[^\d\s,]", card.data):
            found = self._members(kind, fields(card.data), within)
        else:
            found = within.find(kind, numbers(card.data, int))
        if (found < 0).any():
            self._notes.append(f"Its set {name!r} lists labels that the file does not have.")
        self._set(kind, name, card, scope).append(np.unique(found[found >= 0]))

    def _add_surface(self, card: Card, scope: _Scope) -> None:
        name, kind = card.option("NAME"), card.options.get("TYPE", "ELEMENT").upper()
        lines = [line for line in map(fields, card.data.splitlines()) if line]
        by_face: dict[str, list[str]] = {}
        for member, face, *_ in ([*line, ""] for line in lines):
            by_face.setdefault(face.upper(), []).append(member)
        faces = {"S1": 1, "S2": 2, "S3": 3, "S4": 4, "SPOS": 0, "SNEG": 0, "": 7}
        if kind == "NODE":
            found = self._members("NSET", [line[0] for line in lines], scope)
        elif kind == "ELEMENT" and by_face.keys() <= faces.keys() and "COMBINE" not in card.options:
            each = (8 * self._members("ELSET", m, scope) + faces[f] for f, m in by_face.items())
            found = _joined(list(each))
        else:
            self._notes.append(f"Its surface {name!r} is not made of faces, and was left out.")
            return
        if (found < 0).any():
            self._notes.append(f"Its surface {name!r} lists labels that the file does not have.")
        members = self._set("NSET" if kind == "NODE" else "SURFACE", name, card, scope)
        members.append(found[found >= 0])

    def _instance(self, name: str) -> _Scope:
        if name.upper() not in self.instances:
            raise InputError(
                f"It refers to {name!r}, which is no set or instance before that line."
            )
        return self.instances[name.upper()]

    def _members(self, kind: str, entries: list[str], scope: _Scope) -> Indices:
        """What labels and the names of sets stand for, each perhaps behind its instance."""
        found = [scope.find(kind, np.array([int(e) for e in entries if e.isdecimal()], np.int64))]
        for entry in dict.fromkeys(e for e in entries if not e.isdecimal()):
            if (kind, entry.upper()) in scope.sets:
                found += scope.sets[kind, entry.upper()]
            else:
                instance, _, rest = entry.partition(".")
                found.append(
                    self._members(kind, [rest], self._instance(instance if rest else entry))
                )
        return _joined(found)

    def _chosen(self, positions: Indices) -> list[tuple[int, Indices]]:
        """The dimension and the nodes of some elements, block by block."""
        positions, found = np.unique(positions), []
        starts = np.cumsum([0, *(len(rows) for _, rows in self._elements)])
        bounds = np.searchsorted(positions, starts)
        for i in np.flatnonzero(np.diff(bounds)):
            dim, rows = self._elements[i]
            if dim >= 0:
                found.append((dim, rows[positions[bounds[i] : bounds[i + 1]] - starts[i]]))
        return found

    def contents(self) -> Contents:
        """The model, with its sets numbered from 1: those of elements, then the others."""
        points = np.vstack([np.empty((0, 3)), *self.points])
        self._elements = [(d, _ends_first(r, points) if d == 1 else r) for d, r in self._elements]
        top = max((dim for dim, rows in self._elements if len(rows)), default=0)
        blocks: list[Block] = [(SHAPES[d], r, UNTAGGED) for d, r in self._elements if d == top]
        if top < 2:
            return Contents(points, blocks)
        cells = np.vstack([rows[:, : top + 1] for _, rows, _ in blocks])
        used, vertex = np.zeros((2, len(points)), dtype=bool)
        for _, rows, _ in blocks:
            used[rows] = True
        vertex[cells] = True
        groups: list[Group] = []
        corners: dict[str, Indices] = {}
        tags: dict[bytes, int] = {}  # sets with the same members share a tag
        memberships = 0
        named = sorted((n for n in self._named if n[3]), key=lambda n: n[0] != "ELSET")
        for kind, name, members, _ in named:
            chosen = np.unique(_joined(members))
            if kind == "ELSET":
                found = self._chosen(chosen)
                corners[name.upper()] = _joined([rows[:, : d + 1].ravel() for d, rows in found])
            elif kind == "SURFACE":
                found = self._faces(chosen, cells)
            elif name.upper() in corners and np.isin(corners[name.upper()], chosen).all():
                continue  # the nodes of the element set of that name
            else:
                found = [spanned(cells, chosen[vertex[chosen]])]
                if loose := np.count_nonzero(~used[chosen]):
                    self._notes.append(
                        f"Its set {name!r} has lost {loose} of {len(chosen)} nodes, which are in "
                        "no cell."
                    )
            each = [keys(rows[:, : dim + 1]) for dim, rows in found]
            distinct = np.unique(np.concatenate([np.empty(0, np.uint64), *each]))
            tag = tags.setdefault(sha256(distinct).digest(), len(tags) + 1)
            blocks += [(SHAPES[dim], rows, tag) for dim, rows in found]
            groups += [(name, dim, tag) for dim in sorted({dim for dim, _ in found}) or [top]]
            memberships += sum(len(rows) for _, rows in found)
            limits.check(memberships, limits.ELEMENTS, "members of sets or more")
        return Contents(points, blocks, groups, notes=self._notes)

    def _faces(self, codes: Indices, cells: Indices) -> list[tuple[int, Indices]]:
        found = []
        for face in np.unique(codes % 8):
            for dim, rows in self._chosen(codes[codes % 8 == face] // 8):
                if face == 0 or dim + 1 < cells.shape[1]:
                    found.append((dim, rows))
                elif face == 7:  # no face is named, which means the free ones
                    found.append((dim - 1, free_faces(rows[:, : dim + 1], cells)))
                elif face <= dim + 1:
                    found.append((dim - 1, rows[:, _FACES[dim][face - 1]]))
                else:
                    raise InputError("It is damaged: a surface lists the face S4 of a triangle.")
        return found


def _in_range(labels: Indices, line: bytes) -> Indices:
    """Which sorted labels a line of GENERATE covers, however wide its range."""
    values = numbers(line, int).tolist()
    if not values:
        return np.empty(0, np.int64)
    first, last, step = [*values, 1][:3] if len(values) > 1 else (0, 0, 0)
    if step < 1 or last < first or len(values) > 3:
        raise InputError(f"It is damaged: GENERATE takes a first, a last and a step, not {values}.")
    within = np.arange(np.searchsorted(labels, first), np.searchsorted(labels, last, "right"))
    return np.asarray(within[(labels[within] - first) % step == 0])


def _ends_first(rows: Indices, points: NDArray[np.float64]) -> Indices:
    """Abaqus puts the middle node of a line second, and meshio puts it last."""
    if rows.shape[1] < 3:
        return rows
    second, third = (
        np.linalg.norm(points[rows[:, i]] - points[rows[:, 0]], axis=1) for i in (1, 2)
    )
    return np.where((second < third)[:, None], rows[:, [0, 2, 1]], rows[:, :3])
