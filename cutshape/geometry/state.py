"""Where one set of level-set values cuts the grid."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cutshape.geometry.grid import Grid
from cutshape.quadrature.rules import Clipped


class CutState:
    """Cells and facets by phase. A vertex where phi is zero counts as outside."""

    def __init__(self, grid: Grid, values: NDArray[np.float64]) -> None:
        self.grid = grid
        self.values = values.copy()
        self.negative = values < 0
        self._count = self._negatives(grid.cells)
        self.is_cut = (self._count > 0) & (self._count <= grid.dim)
        self.cut = self.owned(self.is_cut)
        self._clipped: dict[bool, Clipped] = {}

    def _negatives(self, simplices: NDArray[Any]) -> NDArray[np.int8]:
        count = np.zeros(len(simplices), dtype=np.int8)
        for column in self.negative[simplices].T:
            count += column
        return count

    def owned(self, cells: NDArray[np.bool_]) -> NDArray[np.int32]:
        """The indices of the owned cells in a mask."""
        return np.flatnonzero(cells[: self.grid.num_cells]).astype(np.int32)

    def whole(self, inside: bool) -> NDArray[np.bool_]:
        """The cells that lie in a phase and are not cut."""
        return np.asarray(self._count == (self.grid.dim + 1 if inside else 0))

    def active(self, inside: bool) -> NDArray[np.bool_]:
        """The cells with a vertex in a phase."""
        return self.whole(inside) | self.is_cut

    def clipped(self, inside: bool) -> Clipped:
        """The owned cut cells, ready for the clipping kernel."""
        if inside not in self._clipped:
            self._clipped[inside] = Clipped.of(self.values[self.grid.cells[self.cut]], inside)
        return self._clipped[inside]

    def facets(self, inside: bool, ghost: bool) -> NDArray[np.int32]:
        """Owned facets between two active cells; for ``ghost``, one of them must be cut."""
        facets = self.grid.interior
        status = self.active(inside).astype(np.int8) + self.is_cut
        chosen = status[facets[:, 0]] * status[facets[:, 2]] > ghost
        return np.compress(chosen, facets, axis=0)

    @cached_property
    def _boundary_count(self) -> NDArray[np.int8]:
        return self._negatives(self.grid.boundary_vertices)

    @cached_property
    def cut_boundary(self) -> NDArray[np.bool_]:
        """Which boundary facets are cut."""
        return (self._boundary_count > 0) & (self._boundary_count < self.grid.dim)

    def whole_boundary(self, inside: bool) -> NDArray[np.bool_]:
        """Which boundary facets lie in a phase and are not cut."""
        return np.asarray(self._boundary_count == (self.grid.dim if inside else 0))
