"""Connected pieces of a phase, across ranks.

A P1 level set splits a cell into two convex parts, so the pieces of a phase are the components
of the graph of its vertices joined by mesh edges.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal

from mpi4py import MPI

import networkx as nx
import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from cutshape.errors import InputError
from cutshape.geometry.fields import CutField, scale_of
from cutshape.geometry.grid import Grid
from cutshape.geometry.periodic import Periodic
from cutshape.geometry.source import Source
from cutshape.geometry.state import State
from cutshape.geometry.wrapped import Wrapped
from cutshape.parallel import anywhere

type Mask = NDArray[np.bool_]
type Role = Literal["mark", "spring", "rigid", "level"]

FAINT = 1e-8


class Pieces:
    """The components of a distributed graph. Only labels that meet another rank are exchanged.

    Args:
        comm: The ranks that hold the graph.
        graph: The local edges, as a square sparse matrix over owned and ghost nodes.
        from_owners: Returns node values with each ghost taken from its owner.

    Attributes:
        labels: The component of each node in this rank's part of the graph.
    """

    def __init__(
        self, comm: MPI.Comm, graph: Any, from_owners: Callable[[NDArray[Any]], NDArray[Any]]
    ) -> None:
        self._comm = comm
        self._count, self.labels = connected_components(graph, directed=False)
        self._start = sum(comm.allgather(self._count)[: comm.rank])
        mine = self.labels + self._start
        theirs = from_owners(mine).astype(np.int64)
        # A ghost with no local edge joins nothing.
        joined = (mine != theirs) & (np.bincount(self.labels)[self.labels] > 1)
        links = np.unique(np.column_stack([mine, theirs])[joined], axis=0)
        self._links = nx.Graph([pair for part in comm.allgather(links.tolist()) for pair in part])
        self._from_owners = from_owners

    def reaching(self, seeds: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Mark each node whose component holds a seed. Owners must know their seeds. Collective."""
        reached = np.zeros(self._count, dtype=bool)
        reached[self.labels[seeds]] = True
        stop = self._start + self._count
        linked = [label for label in self._links if self._start <= label < stop]
        hits = set().union(*self._comm.allgather([n for n in linked if reached[n - self._start]]))
        groups = [group for group in nx.connected_components(self._links) if group & hits]
        found = np.array([label for group in groups for label in group], dtype=int)
        reached[found[(self._start <= found) & (found < stop)] - self._start] = True
        return self._from_owners(reached[self.labels]) > 0

    def names(self) -> NDArray[np.int64]:
        """For each node, a number that tells its component on all ranks. Collective."""
        names = self._start + np.arange(self._count)
        for group in nx.connected_components(self._links):
            local = np.array(list(group)) - self._start
            names[local[(local >= 0) & (local < self._count)]] = min(group)
        return self._from_owners(names[self.labels]).astype(np.int64)

    def numbered(self, marked: NDArray[np.bool_]) -> tuple[NDArray[np.intp], int]:
        """Number the marked components alike on all ranks, with -1 elsewhere, and count them."""
        named = self.names()
        found = np.unique(np.concatenate(self._comm.allgather(np.unique(named[marked]))))
        return np.where(marked, np.searchsorted(found, named), -1), len(found)


def vertex_pieces(grid: Grid, members: NDArray[np.bool_]) -> Pieces:
    """The pieces that the marked vertices form. Collective."""
    first, second = grid.edges.compress(members.take(grid.edges).all(axis=0), axis=1)
    graph = scipy.sparse.csr_array((np.ones(len(first)), (first, second)), (len(members),) * 2)
    return Pieces(grid.comm, graph, grid.shared)


class Isolated(CutField):
    """1 on the cells where a phase belongs to a piece that touches no anchor, 0 elsewhere.

    Attributes:
        anchors: The anchored vertices.
        vertices: The vertices that the user's indices name, if they may be meant as such.
        role: A ``"mark"`` is as above. A ``"spring"`` all but vanishes on a piece that shares
            unknowns with an anchored one, which it would drain: it is `FAINT` there. A
            ``"rigid"`` one is that only if they share a facet, and so holds a hinge. A ``"level"``
            is that on every isolated piece.
        unanchored: The vertices of the pieces that touch no anchor.
        sides: Those of the phase.
        grid: That on which pieces are joined.
    """

    def __init__(
        self, cut: Source, inside: bool, anchors: Mask, role: Role, vertices: Mask | None
    ) -> None:
        super().__init__(cut, scale_of(cut.cuts[0]).function_space, "isolated")
        self.inside, self.anchors, self.role, self.vertices = inside, anchors, role, vertices
        self.sides = cut.sides(inside)
        self.unanchored, self.grid = np.zeros_like(anchors), cut.grid

    def wrapped(self, periodic: Periodic) -> Isolated:
        """The same for pieces that are joined across periodic faces. Collective."""
        grid = Wrapped.of_cell(self.sides[0][0].phi.function_space, periodic)
        if self.grid is not self.cut.grid:
            return self

        def make() -> Isolated:
            twin = type(self)(self.cut, self.inside, self.anchors, self.role, self.vertices)
            twin.grid = grid
            return twin

        found = self.source.followers.once((id(self), grid), make)
        found.refresh()
        return found

    def among(self, cells: NDArray[np.int32]) -> NDArray[np.int32]:
        """Those of some cells on which it is not zero."""
        if not self.x.array.any():
            return cells[:0]
        return cells[self.x.array[self.function_space.dofmap.list[cells, 0]] != 0]

    def anchor_at_vertices(self) -> None:
        """Take the user's indices as those of vertices."""
        assert self.vertices is not None
        self.anchors, self.vertices, self.version = self.vertices, None, -1

    def _links(self, state: State, inside: bool) -> tuple[NDArray[Any], NDArray[Any]]:
        """Pairs of vertices that the unknowns of a solve tie together."""
        grid, members = state.grid, state.negative == inside
        if self.role == "spring":
            cells = grid.cells[state.active(inside)]
            return np.repeat(cells[:, 0], grid.dim), cells[:, 1:].ravel()
        ends = grid.edges[:, members[grid.edges].all(axis=0)]
        with suppress(InputError):  # a mesh without ghost cells has no term on its facets
            pairs = grid.cells[grid.interior[state.active_facets(inside, True)][:, ::2].T]
            first = members[pairs].argmax(axis=2)[..., None]
            ends = np.hstack([ends, np.take_along_axis(pairs, first, axis=2)[..., 0]])
        return ends[0], ends[1]

    def compute(self) -> None:
        self.mark(self.cut.state, self.inside)

    def mark(self, state: State, inside: bool) -> None:
        grid, members = self.grid, state.negative == inside
        seeds = grid.lowest(-1.0 * (self.anchors & members)) < 0
        self.unanchored = members & ~vertex_pieces(grid, members).reaching(seeds)
        self.x.array[:] = 0
        if not anywhere(grid.comm, self.unanchored):
            return
        values = self.unanchored * (FAINT if self.role == "level" else 1.0)
        if self.role in ("spring", "rigid"):
            ends = self._links(state, inside)
            graph = scipy.sparse.csr_array((np.ones(len(ends[0])), ends), (len(members),) * 2)
            values[Pieces(grid.comm, graph, grid.shared).reaching(seeds)] *= FAINT
        self.x.array[self.function_space.dofmap.list[:, 0]] = values[grid.cells].max(axis=1)
