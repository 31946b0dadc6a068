"""Connected pieces of an overlap, across ranks.

Its part of a cell is convex, but may hold no vertex. So cells are joined through the vertices that
lie in it, and through the facets that it crosses.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import la
from numpy.typing import NDArray

from cutshape.facade import core
from cutshape.geometry.grid import facet_vertices
from cutshape.geometry.images import Images
from cutshape.geometry.overlap import Overlap
from cutshape.geometry.pieces import FAINT, Isolated, Mask, Pieces
from cutshape.geometry.wrapped import Wrapped
from cutshape.parallel import anywhere


class OverlapIsolated(Isolated):
    """A piece is anchored by an anchored vertex, or by a facet whose vertices are all anchored."""

    source: Overlap

    @cached_property
    def _facets(self) -> tuple[NDArray[np.int32], la.Vector]:
        """The facets of each cell, and a vector with an entry for each facet. Collective."""
        dim, topology = self.source.grid.dim, self.source.mesh.topology
        topology.create_entities(dim - 1)
        topology.create_connectivity(dim, dim - 1)
        table = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
        return np.array(table), la.vector(topology.index_map(dim - 1))

    @cached_property
    def _images(self) -> Images | None:
        """Those of the facets on periodic faces, if pieces are joined across them. Collective."""
        grid = self.grid
        if not isinstance(grid, Wrapped):
            return None
        facets = grid.entities_on_faces(grid.dim - 1)
        middles = grid.points[grid.corners(grid.dim - 1)[facets]].mean(axis=1)
        return Images(
            grid.comm, core(grid.periodic).faces, self._facets[1].index_map, facets, middles
        )

    def _crossed(self) -> Mask:
        """For each cell, the facets that have a part of the overlap but none of its vertices."""
        grid, state = self.source.grid, self.source.state
        cells = np.flatnonzero(state.is_cut)
        corners = grid.cells[cells][:, facet_vertices(grid.dim)]
        rows, facets = np.nonzero(~state.negative[corners].any(axis=2))
        crossed = np.zeros(grid.cells.shape, dtype=bool)
        crossed[cells[rows], facets] = state.shards(corners[rows, facets]).occupied
        return crossed

    def _reached(self, vertices: Mask, facets: Mask, seeds: Mask) -> Mask:
        """Which vertices, facets and cells reach a seed. Collective.

        Args:
            vertices: For each cell, which of its vertices it is joined to.
            facets: Likewise, which of its facets.
            seeds: One entry for each vertex, then each facet, then each cell.
        """
        grid, (table, vector) = self.grid, self._facets
        first, second = len(self.anchors), len(self.anchors) + len(vector.array)

        def from_owners(values: NDArray[Any]) -> NDArray[Any]:
            vector.array[:] = values[first:second]
            vector.scatter_forward()
            if self._images is not None:
                self._images.copy(vector.array)
            return np.concatenate([grid.shared(values[:first]), vector.array, values[second:]])

        joined = np.hstack([vertices, facets])
        ends = second + np.nonzero(joined)[0], np.hstack([grid.cells, first + table])[joined]
        graph = scipy.sparse.csr_array((np.ones(len(ends[0])), ends), (len(seeds),) * 2)
        return Pieces(grid.comm, graph, from_owners).reaching(seeds)

    def compute(self) -> None:
        grid, state, (table, vector) = self.grid, self.source.state, self._facets
        members, active, crossed = state.negative, state.active(True), self._crossed()
        held = np.zeros(len(vector.array))
        held[table[crossed & self.anchors[grid.cells][:, facet_vertices(grid.dim)].all(axis=2)]] = 1
        if self._images is not None:
            self._images.add(held)
        pinned = grid.lowest(-(self.anchors & members).astype(float)) < 0
        seeds = np.concatenate([pinned, held > 0, np.zeros_like(active)])
        cells = slice(len(seeds) - len(active), None)
        reached = self._reached(members[grid.cells], crossed, seeds)
        self.unanchored = members & ~reached[: len(members)]
        values = (active & ~reached[cells]) * (FAINT if self.role == "level" else 1.0)
        if self.role in ("spring", "rigid") and anywhere(grid.comm, values > 0):
            every = np.broadcast_to(active[:, None], crossed.shape)
            links = (every, crossed) if self.role == "spring" else (members[grid.cells], every)
            values[self._reached(*links, seeds)[cells]] *= FAINT
        self.x.array[self.function_space.dofmap.list[:, 0]] = values
