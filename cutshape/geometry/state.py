"""Where one set of level-set values cuts the grid."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cutshape.geometry.grid import Grid
from cutshape.quadrature.rules import Clipped


class State:
    """Cells and facets by phase.

    Attributes:
        negative: The vertices that lie inside.
        is_cut: The cut cells, ghosts included.
        cut: The indices of the owned ones.
    """

    grid: Grid
    negative: NDArray[np.bool_]
    is_cut: NDArray[np.bool_]
    cut: NDArray[np.int32]

    def owned(self, cells: NDArray[np.bool_]) -> NDArray[np.int32]:
        """The indices of the owned cells in a mask."""
        return np.flatnonzero(cells[: self.grid.num_cells]).astype(np.int32)

    def whole(self, inside: bool) -> NDArray[np.bool_]:
        """The cells that lie in a phase and are not cut."""
        raise NotImplementedError

    def active(self, inside: bool) -> NDArray[np.bool_]:
        """The cells with a part in a phase."""
        return self.whole(inside) | self.is_cut

    def active_facets(self, inside: bool, ghost: bool) -> NDArray[np.bool_]:
        """Which interior facets lie between two active cells; for ``ghost``, one must be cut."""
        facets = self.grid.interior
        status = self.active(inside).astype(np.int8) + self.is_cut
        return np.asarray(status[facets[:, 0]] * status[facets[:, 2]] > ghost)

    def cut_facets(self, kind: str) -> NDArray[np.bool_]:
        """Which of the grid's facets of one integral type are cut."""
        raise NotImplementedError

    def whole_facets(self, kind: str, inside: bool) -> NDArray[np.bool_]:
        """Which of them lie in a phase and are not cut."""
        raise NotImplementedError


class CutState(State):
    """The state of one level set. A vertex where phi is zero counts as outside."""

    def __init__(self, grid: Grid, values: NDArray[np.float64]) -> None:
        self.grid = grid
        self.values = values.copy()
        self.negative = values < 0
        self._count = self._negatives(grid.cells)
        self.is_cut = (self._count > 0) & (self._count <= grid.dim)
        self.cut = self.owned(self.is_cut)
        self._clipped: dict[bool, Clipped] = {}
        self._facet_counts: dict[str, NDArray[np.int8]] = {}

    def _negatives(self, simplices: NDArray[Any]) -> NDArray[np.int8]:
        count = np.zeros(len(simplices), dtype=np.int8)
        for column in self.negative.take(simplices).T:
            count += column
        return count

    def whole(self, inside: bool) -> NDArray[np.bool_]:
        return np.asarray(self._count == (self.grid.dim + 1 if inside else 0))

    def clipped(self, inside: bool) -> Clipped:
        """The owned cut cells, ready for the clipping kernel."""
        if inside not in self._clipped:
            self._clipped[inside] = Clipped.of(
                self.values.take(self.grid.cells.take(self.cut, axis=0)), inside
            )
        return self._clipped[inside]

    def _facet_count(self, kind: str) -> NDArray[np.int8]:
        if kind not in self._facet_counts:
            self._facet_counts[kind] = self._negatives(self.grid.facet_corners(kind))
        return self._facet_counts[kind]

    def cut_facets(self, kind: str) -> NDArray[np.bool_]:
        return (self._facet_count(kind) > 0) & (self._facet_count(kind) < self.grid.dim)

    def whole_facets(self, kind: str, inside: bool) -> NDArray[np.bool_]:
        return np.asarray(self._facet_count(kind) == (self.grid.dim if inside else 0))
