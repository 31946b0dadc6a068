"""What a reinitialisation must keep of a level set: its signs, and where edges cross it."""

import numpy as np

from cutshape.geometry.grid import Grid
from cutshape.geometry.state import CutState
from cutshape.levelset.paths import least, shortest
from cutshape.parallel import anywhere, largest
from cutshape.quadrature.rules import Array

_PLAY = 0.01
"""The share of an edge by which its crossing may move. With none, no slope could be changed."""
_TINY = 1e-30
"""The least ratio of the values at the ends of a cut edge that is told from zero."""


class Outline:
    """The interface of some nodal values, and rough distances from it. Every method is collective.

    Attributes:
        near: The vertices of cut cells.
        reached: The vertices of those bodies of the mesh that have an interface.
        rough: A signed distance with no dip or flat. At ``near`` it is that from the nearest plane
            of a cut cell, and from there it grows along edges. It is 0 where not ``reached``.
    """

    def __init__(self, grid: Grid, values: Array) -> None:
        self._grid, self._values, self._sign = grid, values.copy(), np.where(values < 0, -1, 1)
        points, self._arcs = grid.points, np.hstack([grid.edges, grid.edges[::-1]])
        lengths = np.linalg.norm(points[self._arcs[0]] - points[self._arcs[1]], axis=1)
        crossed = self._sign[self._arcs[0]] != self._sign[self._arcs[1]]
        self._crossed = self._arcs[:, crossed]
        ends = np.abs(values[self._crossed])
        ends = np.maximum(ends / ends.max(axis=0), _TINY)
        self._shares = ends / ends.sum(axis=0)
        self._far = least(grid, self._crossed[0], self._shares[0] * lengths[crossed])
        self.near = np.isfinite(self._far)

        cells = grid.cells[CutState(grid, values).cut]
        scaled = values[cells] / np.abs(values[cells]).max(axis=1, keepdims=True)
        sides, rises = points[cells[:, 1:]] - points[cells[:, :1]], scaled[:, 1:] - scaled[:, :1]
        slopes = np.linalg.norm(np.linalg.solve(sides, rises[..., None]), axis=1)
        self._close = least(grid, cells, np.maximum(np.abs(scaled), _TINY) / slopes)
        along = shortest(grid, self._close, self._arcs, lengths)
        self.reached = np.isfinite(along)
        self.rough = self._sign * np.select([self.near, self.reached], [self._close, along], 0.0)

    def has_dips(self, values: Array) -> bool:
        """Whether some vertex beyond the cut cells has no way down to them, or the wrong sign."""
        heights, (tails, heads) = self._sign * values, self._arcs
        drop = 1e-9 * np.abs(heights[tails])
        down = (heights[heads] < heights[tails] - drop) | self.near[heads]
        sound = (self._grid.summed(tails[down]) > 0) & (heights > 0)
        return anywhere(self._grid.comm, self.reached & ~self.near & ~sound)

    def overshoots(self, values: Array) -> bool:
        """Whether some value is far more than a distance can be."""
        comm = self._grid.comm
        most = 2 * (largest(comm, self.rough) + largest(comm, self._far[self.near]))
        return anywhere(comm, self.reached & (np.abs(values) > most))

    def imposed(self, values: Array) -> Array:
        """Values near to the given ones that have this interface. They must have no dips."""
        grid, near = self._grid, self.near
        heights = np.clip(self._sign * values, self._close, self._far)[near]
        # Each crossing bounds the ratio of the factors by which the ends of its edge are scaled.
        given = np.log(np.maximum(np.abs(self._values[near]), np.finfo(float).smallest_subnormal))
        logs = np.zeros(len(values))
        logs[near] = given
        tail, head = self._shares
        bounded = tail > _PLAY
        arcs = self._crossed[:, bounded]
        room = np.log((head[bounded] + _PLAY) / (tail[bounded] - _PLAY))
        lengths = np.maximum(room - (logs[arcs[1]] - logs[arcs[0]]), 0)
        factors = np.full((2, len(values)), np.inf)
        factors[:, near] = np.outer([1, -1], np.log(heights) - given)
        low = shortest(grid, factors[0], arcs, lengths)[near]
        high = -shortest(grid, factors[1], arcs[::-1], lengths)[near]
        result = np.where(self.reached, values, self._values)
        scaled = np.maximum(np.exp(given + (low + high) / 2), np.finfo(float).tiny)
        result[near] = np.where(self._values[near] == 0, 0.0, self._sign[near] * scaled)
        return result
