"""Copies of a grid side by side, on which several level sets are one."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cutshape.geometry.grid import Grid

_APART = 4.0
"""From one copy to the next, in diagonals of the mesh. No search for neighbours reaches so far."""


class Stack(Grid):
    """Offers a grid's arrays and sums, but is no mesh to integrate over.

    As in any grid, the owned vertices and cells come first.

    Attributes:
        base: The grid that is copied.
        places: The number of each vertex of each copy, shape (copies, vertices).
    """

    def __init__(self, base: Grid, copies: int) -> None:
        self.base, self.comm, self.dim = base, base.comm, base.dim
        self.periodic = base.periodic
        self.places = _places(copies, base.num_vertices, len(base.points))
        self._cell_places = _places(copies, base.num_cells, len(base.cells))
        self.num_vertices, self.num_cells = copies * base.num_vertices, copies * base.num_cells
        self.cells = np.empty((self._cell_places.size, base.dim + 1), dtype=np.int32)
        self.cells[self._cell_places] = self.places[:, base.cells]

    def joined(self, parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """From an array for each copy, one for all. Vertices run along the last axis."""
        result = np.empty((*parts[0].shape[:-1], self.places.size), dtype=parts[0].dtype)
        for place, part in zip(self.places, parts, strict=True):
            result[..., place] = part
        return result

    def shared(self, values: NDArray[Any]) -> NDArray[np.float64]:
        owned = np.split(values[: self.num_vertices], len(self.places))
        ghosts = (0, self.places.shape[1] - self.base.num_vertices)
        return self.joined([self.base.shared(np.pad(part, ghosts)) for part in owned])

    def summed(
        self, vertices: NDArray[Any], values: NDArray[Any] | None = None
    ) -> NDArray[np.float64]:
        weights = None if values is None else np.broadcast_to(values, vertices.shape).ravel()
        sums = np.bincount(vertices.ravel(), weights, self.places.size)
        each = np.arange(self.places.shape[1])
        return self.joined([self.base.summed(each, sums[place]) for place in self.places])

    def split(self, amounts: NDArray[np.float64]) -> NDArray[np.float64]:
        return self.joined([self.base.split(amounts[..., place]) for place in self.places])

    def tiled(
        self, points: NDArray[np.float64], margin: float
    ) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
        copies = np.round((points[:, :1] - self.base.box[:, 0].mean()) / self._step[0])
        moved, rows = self.base.tiled(points - copies * self._step, margin)
        return moved + copies[rows] * self._step, rows

    def simplices(self, dim: int) -> NDArray[np.int32]:
        return self._once(dim, lambda: np.vstack([*self.places[:, self.base.simplices(dim)]]))

    def original(self, point: Sequence[float]) -> NDArray[np.float64]:
        """A point of any copy, as a point of the mesh."""
        middle, step = self.base.box.mean(axis=0), self._step
        return np.asarray(point - np.round((point[0] - middle[0]) / step[0]) * step)

    @property
    def points(self) -> NDArray[np.float64]:
        def make() -> NDArray[np.float64]:
            copies = [(self.base.points + k * self._step).T for k in range(len(self.places))]
            return np.ascontiguousarray(self.joined(copies).T)

        return self._once("points", make)

    @property
    def edges(self) -> NDArray[np.int32]:
        return self._once("edges", lambda: np.hstack([*self.places[:, self.base.edges]]))

    @property
    def spacing(self) -> NDArray[np.float64]:
        return self._repeated("spacing")

    @property
    def volumes(self) -> NDArray[np.float64]:
        return self._repeated("volumes")

    @property
    def on_boundary(self) -> NDArray[np.bool_]:
        return self._repeated("on_boundary")

    @property
    def boundary(self) -> NDArray[np.int32]:
        cells, facets = self.base.boundary.T
        return np.vstack([np.column_stack([place[cells], facets]) for place in self._cell_places])

    @property
    def boundary_vertices(self) -> NDArray[np.int32]:
        return np.vstack([*self.places[:, self.base.boundary_vertices]])

    @property
    def _step(self) -> NDArray[np.float64]:
        diagonal = np.linalg.norm(np.ptp(self.base.box, axis=0))
        return np.asarray(_APART * diagonal * np.eye(self.dim)[0])

    def _repeated(self, name: str) -> NDArray[Any]:
        return self._once(name, lambda: self.joined([getattr(self.base, name)] * len(self.places)))

    def _once(self, name: str | int, make: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        """The base keeps the result, and forgets it if the mesh moves."""
        return self.base.cache.once(("stack", len(self.places), name), make)


def _places(copies: int, owned: int, size: int) -> NDArray[np.int32]:
    numbers = np.split(np.arange(copies * size, dtype=np.int32), [copies * owned])
    return np.hstack([numbers[0].reshape(copies, owned), numbers[1].reshape(copies, size - owned)])
