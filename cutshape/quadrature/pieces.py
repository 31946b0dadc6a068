"""The sub-simplices of cut simplices, for Gauss rules whose points move with the cut."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from cutshape.quadrature.clipping import clip
from cutshape.quadrature.rules import Clipped, Rule, by_vertex

_TIER = 4.0
"""Vertex values count as alike while their logarithms differ by less than this."""
_LEAST = 1e-75
"""The smallest magnitude whose second derivatives cannot overflow."""


class PieceRule(Rule):
    """For each piece, the barycentric coordinates of its corners and then its size.

    A piece that a cut does not need has size zero and lies on the first.

    Attributes:
        pieces: How many pieces a simplex has at most.
        corners: How many corners each has.
    """

    def __init__(self, dim: int, interface: bool) -> None:
        self.pieces, self.corners = dim - interface, dim + 1 - interface
        super().__init__(dim, interface, self.pieces * (self.corners * (dim + 1) + 1), 1024)

    def arranged(self, cells: Clipped) -> Clipped:
        """Order the vertices, which decides how a simplex is split.

        A Gauss rule's error depends on the split, so an order by value would put a jump wherever
        two values are equal. They keep the cell's order instead. Only those that all but lie on
        the interface move: the crossing between two of them races, and if they come first on the
        inner side and last on the other, it is a corner of thin pieces alone.
        """
        sizes = np.maximum(np.abs(cells.values), _LEAST)
        tier = np.floor(np.log(sizes.max(axis=1, keepdims=True) / sizes) / _TIER)
        off = np.arange(self.dim + 1) >= cells.inner[:, None]
        new = np.lexsort((cells.order, np.where(self.interface & ~off, tier, -tier), off))
        values, order = (np.take_along_axis(a, new, axis=1) for a in (sizes, cells.order))
        return Clipped(np.where(off, values, -values), order, cells.inner, cells.factor)

    def kernel(self, values: jax.Array, order: jax.Array, inner: jax.Array) -> jax.Array:
        corners, sizes = clip(values, inner, self.interface)
        used = corners[:, :1].sum(axis=2, keepdims=True) > 0.5
        corners = by_vertex(jnp.where(used, corners, corners[:1]), order).transpose(1, 2, 0, 3)
        table = jnp.concatenate([corners.reshape(self.pieces, -1, len(inner)), sizes[:, None]], 1)
        return table.reshape(self.size, -1)


piece_rule = cache(PieceRule)
