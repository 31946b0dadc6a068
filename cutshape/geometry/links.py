"""Whether the marked neighbours of a vertex lie on one side of it, or on several.

They lie on several if the marked part of the vertex's link has an Euler characteristic above 1.
That is a sum over the simplices at the vertex, of a term that depends only on how many of their
other vertices are marked. In 3D each cell counts half of each of its facets, so those need no list.
"""

from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cutshape.geometry.grid import Grid

type Mask = NDArray[np.bool_]

_TERMS = {2: ([0, 1], [0, 0, -1]), 3: ([0, 1], [0, 0, -0.5, -0.5], [0, 0, -0.5])}
"""By dimension: those of an edge, of a cell, and of a facet on the boundary."""


class Links:
    """The links of all vertices, or parts of them. Collective."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self.simplices = grid, [grid.simplices(1), grid.cells[: grid.num_cells]]
        if grid.dim == 3:
            self.simplices.append(grid.boundary_vertices)

    def touching(self, vertices: Mask) -> "Links":
        """The parts in the simplices that touch some vertices."""
        result = copy(self)
        result.simplices = [s.compress(_counts(vertices, s) > 0, 0) for s in self.simplices]
        return result

    def euler(self, members: Mask, marked: bool) -> NDArray[np.float64]:
        """The characteristic at the marked, or the unmarked, vertices, and 0 at the others."""
        sums = np.zeros(len(members))
        for simplices, terms in zip(self.simplices, _TERMS[self._grid.dim], strict=True):
            table, counts = (
                np.array([0, *terms] if marked else [*terms, 0]),
                _counts(members, simplices),
            )
            rows = np.flatnonzero((table != 0).take(counts))
            weights = table.take(counts.take(rows))
            for column in simplices.take(rows, axis=0).T:
                sums += np.bincount(column, weights, len(members))
        return self._grid.summed(np.arange(len(sums)), sums) * (members == marked)


def joining(grid: Grid, members: Mask, marked: bool) -> Mask:
    """The marked, or the unmarked, vertices whose marked neighbours lie on separate sides."""
    return Links(grid).euler(members, marked) > 1.5


def _counts(members: Mask, simplices: NDArray[Any]) -> NDArray[np.uint8]:
    first, *others = members.view(np.uint8).take(simplices).T
    return np.asarray(sum(others, first))
