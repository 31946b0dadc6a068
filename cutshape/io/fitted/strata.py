"""A mesh with the facets, edges and corners that it must keep, on one rank."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

type Indices = NDArray[np.int64]
type Reals = NDArray[np.float64]
type Mask = NDArray[np.bool_]

KIND, HARD, INNER, OUTER, PIECE = range(5)
"""The columns of `Part.labels`.

A kind stands for a set of groups, and 0 for none. Hard simplices come from the background mesh,
and the others from the interface. A facet knows the kinds of the cells behind and before it.
Only a skin has the number of the piece of solid.
"""
VOID = -1
"""The kind of cell before a facet of the boundary."""


class Part(NamedTuple):
    """Simplices of one dimension."""

    rows: Indices
    labels: NDArray[np.int32]

    @staticmethod
    def of(rows: Indices, *columns: Any) -> "Part":
        """A part with the first columns of its labels, and zeros for the others."""
        labels = np.zeros((len(rows), PIECE + 1), dtype=np.int32)
        for i, column in enumerate(columns):
            labels[:, i] = column
        return Part(rows, labels)

    def only(self, chosen: NDArray[Any]) -> "Part":
        return Part(self.rows[chosen], self.labels[chosen])

    def plus(self, other: "Part") -> "Part":
        return Part(np.vstack([self.rows, other.rows]), np.vstack([self.labels, other.labels]))

    @property
    def hard(self) -> Mask:
        return np.asarray(self.labels[:, HARD] > 0)


@dataclass
class Strata:
    """Parts by dimension. Without its cells, it is the skin that Gmsh fills."""

    points: Reals
    parts: list[Part]
    sizes: Reals
    """The length that the edges at each vertex should have."""
    reach: Reals
    """The length that scales how far one edit may move a surface there."""
    debt: Reals
    """The volume that edits have taken from the solid there."""
    drift: Reals
    """How far mending has moved the surface there, over what one edit may."""
    box: Reals
    """The lowest and the highest corner of the background mesh."""
    tight: Mask | None = None
    """Of a skin in space: the vertices near another sheet of it."""

    @property
    def dim(self) -> int:
        return int(self.points.shape[1])

    @property
    def top(self) -> Indices:
        """The simplices of the highest dimension."""
        return self.parts[-1].rows

    def ranks(self, hard: bool = False) -> Indices:
        """For each vertex, the lowest dimension of a part, or of a hard one, that holds it."""
        ranks = np.full(len(self.points), self.dim)
        for k, part in reversed(list(enumerate(self.parts[: self.dim]))):
            ranks[part.rows[part.hard] if hard else part.rows] = k
        return ranks

    def marked(self, vertices: Indices) -> Mask:
        mask = np.zeros(len(self.points), dtype=bool)
        mask[vertices] = True
        return mask

    def lengths(self, edges: Indices) -> Reals:
        return norms((self.points[edges[:, 0]] - self.points[edges[:, 1]]).T)

    def copy(self) -> "Strata":
        """A copy without the vertices that no part uses."""
        used = self.marked(np.concatenate([part.rows.ravel() for part in self.parts]))
        numbers = np.cumsum(used) - 1
        retained = [Part(numbers[part.rows], part.labels) for part in self.parts]
        fields = self.sizes[used], self.reach[used], self.debt[used], self.drift[used]
        return Strata(self.points[used], retained, *fields, self.box)


def norms(vectors: Reals) -> Reals:
    """Lengths along the first axis."""
    return np.asarray(np.sqrt((vectors * vectors).sum(axis=0)))


def faces_of(rows: Indices, dim: int) -> Indices:
    """The faces of one dimension of each simplex, shape (simplices, faces, dim + 1)."""
    return rows[:, list(combinations(range(rows.shape[1]), dim + 1))]


def sides_of(rows: Indices) -> Indices:
    """The side opposite each vertex, simplex by simplex. Those of a positive cell face out."""
    width = rows.shape[1]
    local = np.array([[j for j in range(width) if j != i] for i in range(width)])
    local[1::2, :2] = local[1::2, 1::-1]
    return rows[:, local].reshape(-1, width - 1)


def distinct(values: Indices) -> Indices:
    """The sorted distinct values. Sorting is several times faster than the hashing of NumPy."""
    values = np.sort(values, axis=None)
    return values[np.diff(values, prepend=-1) != 0]


def edge_codes(edges: Indices) -> Indices:
    """One number for each pair of vertices along the last axis, in either order."""
    first, second = edges[..., 0], edges[..., 1]
    return np.asarray(np.minimum(first, second) << 32 | np.maximum(first, second))


def edges_of(rows: Indices) -> Indices:
    """The distinct edges of some simplices."""
    codes = distinct(edge_codes(faces_of(rows, 1)))
    return np.column_stack([codes >> 32, codes & 0xFFFFFFFF])


def lookup(wanted: NDArray[Any], table: NDArray[Any]) -> Indices:
    """The position of each value in a table, or -1."""
    if not len(table):
        return np.full(wanted.shape, -1)
    order = np.argsort(table, kind="stable")
    at = order[np.minimum(np.searchsorted(table[order], wanted), len(table) - 1)]
    return np.where(table[at] == wanted, at, -1)


def twins(codes: NDArray[Any]) -> tuple[Indices, Indices]:
    """For each entry, how many are equal to it, and the next of those, or else itself."""
    order = np.argsort(codes, kind="stable")
    ordered = codes[order]
    starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1])[: len(codes)])
    sizes = np.diff(starts, append=len(codes))
    following = np.arange(1, len(codes) + 1)
    following[starts + sizes - 1] = starts
    counts, others = np.empty((2, len(codes)), dtype=np.int64)
    counts[order], others[order] = np.repeat(sizes, sizes), order[following]
    return counts, others


def components(count: int, first: Indices, second: Indices) -> Indices:
    """Number the sets of items that some pairs join."""
    graph = scipy.sparse.coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)


class Stars(NamedTuple):
    """The simplices around each of some vertices."""

    owner: Indices
    """The position of the vertex in the list."""
    simplex: Indices
    slot: Indices
    """The position of the vertex in the simplex."""

    @staticmethod
    def of(mesh: Strata, rows: Indices, vertices: Indices) -> "Stars":
        flat = rows.ravel()
        entries = np.flatnonzero(mesh.marked(vertices)[flat])
        entries = entries[np.argsort(flat[entries], kind="stable")]
        every = np.bincount(flat[entries], minlength=len(mesh.points))
        counts, ends = every[vertices], np.cumsum(every)[vertices]
        owner = np.repeat(np.arange(len(vertices)), counts)
        found = entries[np.arange(len(owner)) + (ends - np.cumsum(counts))[owner]]
        return Stars(owner, *np.divmod(found, rows.shape[1]))

    def only(self, chosen: Mask) -> "Stars":
        return Stars(self.owner[chosen], self.simplex[chosen], self.slot[chosen])
