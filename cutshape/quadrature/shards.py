"""Simplices that several level sets clip in turn: each clips the pieces that the last one left.

One kernel, that of `PieceRule`, serves every turn, so nothing more is compiled for more level
sets. JAX differentiates each turn, and the chain rule joins them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cutshape.quadrature.pieces import PieceRule, piece_rule
from cutshape.quadrature.reference import gauss_rule, lagrange
from cutshape.quadrature.rules import Array, Clipped
from cutshape.quadrature.subdivision import staircases

type Rows = NDArray[np.intp]

_TIE = 1e-12
"""A sum that cancels to this share of its terms is zero: two interfaces meet there."""
_LEAST = 1e-20
"""The smallest share of a simplex's largest value that a vertex has, unless it has zero."""
_ZEROS = 10.0 ** np.arange(-42, -69, -3)
"""What a zero counts as in each turn. Where several vanish at a vertex, the first moves most."""
_NO_SHARE = 1e-21
"""A barycentric coordinate below this comes from such a zero."""
_TABLE = 2**21
"""How many values of polynomials to hold at once."""


class _Turn(NamedTuple):
    """The pieces that one level set met, and what it made of them: first the whole ones."""

    rule: PieceRule
    parents: Rows
    corners: Array
    sizes: Array
    whole: Rows
    cut: Rows
    clipped: Clipped
    used: NDArray[np.bool_]
    """For each cut piece, which of the rule's pieces it has."""
    parts: Array
    """The corners of those, in the barycentric coordinates of the cut piece."""
    shares: Array
    """Their sizes, over that of the cut piece."""


class Shards:
    """The common part of several phases in each of some simplices, as smaller simplices.

    Zero counts as outside, so a piece may have no size and yet a derivative.

    Args:
        values: The level sets at the vertices, shape (level sets, simplices, dim + 1).
        inside: The phase of each.
        interface: Take the interface of the first level set, in place of its phase.
        later: For each level set, whether that interface counts as inside it where the two
            coincide and have their insides on the same side.

    Attributes:
        parents: The simplex of each piece.
        corners: Their barycentric coordinates, shape (pieces, corners, dim + 1).
        sizes: Their Jacobian determinants, as `clip` gives them.
        occupied: Which simplices have more than a point or an edge at which interfaces touch.
    """

    def __init__(
        self,
        values: Array,
        inside: Sequence[bool],
        interface: bool = False,
        later: Sequence[bool] = (),
    ) -> None:
        largest = np.abs(values).max(axis=2, keepdims=True)
        self._factors = np.ldexp(1.0, -np.clip(np.frexp(largest)[1], -1022, 1022))
        values = np.sign(values) * np.maximum(np.abs(values) * self._factors, _LEAST)
        zeros = _ZEROS.take(np.arange(len(values)), mode="clip")
        self._values = np.where(values == 0, zeros[:, None, None], values)
        _, count, width = values.shape
        self.parents: Rows = np.arange(count)
        self.corners: Array = np.tile(np.eye(width), (count, 1, 1))
        self.sizes: Array = np.ones(count)
        self._turns: list[_Turn] = []
        sound = np.ones(count, dtype=bool)
        for level, side in enumerate(inside):
            shares = np.where(self.corners > _NO_SHARE, self.corners, 0)
            found = _at(self.corners, self._values[level, self.parents])
            plain = _at(shares, values[level, self.parents])
            for earlier in range(level):
                factor = _multiples(values[earlier], values[level])[self.parents]
                # Where they coincide, what is left lies all on one side of this level set.
                if interface and not earlier:
                    within = (factor > 0) & later[level]
                else:
                    within = (factor > 0) == inside[earlier]
                found[factor != 0] = plain[factor != 0] = 1 - 2 * within[factor != 0, None]
            zero = ~((self.corners > 0) & (values[level, self.parents, None] != 0)).any(2)
            sound &= (plain < 0 if side else (plain > 0) | zero).any(axis=1)
            sound = sound[self._clip(found, side, interface and not level)]
        self.occupied = np.bincount(self.parents[sound], minlength=count) > 0

    def _clip(self, found: Array, inside: bool, interface: bool) -> Rows:
        """Replace the pieces by their parts in a phase, and return the piece of each part."""
        width = found.shape[1]
        rule, inner = piece_rule(width - 1, interface), ((found < 0) == inside).sum(axis=1)
        whole = np.flatnonzero((inner == width) & (not interface))
        cut = np.flatnonzero((inner > 0) & (inner < width))
        clipped = Clipped.of(found[cut], inside)
        counts = np.array([len(staircases(width - 1, k, interface)) for k in range(width)])
        used = np.arange(rule.pieces) < counts[inner[cut], None]
        table = rule.weights(clipped).reshape(*used.shape, rule.size // rule.pieces)[used]
        parts, shares = table[:, :-1].reshape(-1, rule.corners, width), table[:, -1]
        before = (self.parents, self.corners, self.sizes)
        self._turns.append(_Turn(rule, *before, whole, cut, clipped, used, parts, shares))
        split = cut[np.nonzero(used)[0]]
        same = self.corners[whole, : rule.corners]
        self.corners = np.concatenate([same, parts @ self.corners[split]])
        self.sizes = np.concatenate([self.sizes[whole], shares * self.sizes[split]])
        origins = np.concatenate([whole, split])
        self.parents = self.parents[origins]
        return origins

    def pull(self, by_corners: Array, by_sizes: Array) -> Array:
        """The gradient by the vertex values, from those by `corners` and by `sizes`."""
        result = np.zeros_like(self._values)
        for level, turn in reversed(list(enumerate(self._turns))):
            rule, cut, count = turn.rule, turn.cut, len(turn.whole)
            split = cut[np.nonzero(turn.used)[0]]
            by_parts = by_corners[count:] @ turn.corners[split].swapaxes(1, 2)
            back = np.zeros((*turn.used.shape, rule.size // rule.pieces))
            back[turn.used, :-1] = by_parts.reshape(-1, back.shape[2] - 1)
            back[turn.used, -1] = by_sizes[count:] * turn.sizes[split]
            slopes = rule.pull(turn.clipped, back.reshape(-1, rule.size))
            parents = turn.parents[cut]
            np.add.at(result[level], parents, np.einsum("pc,pcv->pv", slopes, turn.corners[cut]))

            corners, sizes = np.zeros_like(turn.corners), np.zeros_like(turn.sizes)
            corners[turn.whole, : rule.corners] = by_corners[:count]
            corners[cut] = slopes[:, :, None] * self._values[level, parents, None]
            np.add.at(corners, split, turn.parts.swapaxes(1, 2) @ by_corners[count:])
            sizes[turn.whole] = by_sizes[:count]
            np.add.at(sizes, split, turn.shares * by_sizes[count:])
            by_corners, by_sizes = corners, sizes
        return np.asarray(result * self._factors)

    def fitted(self, degree: int) -> Array:
        """The weights of a `FittedRule`, shape (simplices, nodes)."""
        _, count, width = self._values.shape
        weights = gauss_rule(self.corners.shape[1] - 1, degree)[1]
        result = np.zeros((count, lagrange(width - 1, degree).dim))
        for rows, table in self._polynomials(degree, 0):
            np.add.at(result, self.parents[rows], self.sizes[rows, None] * (weights @ table[0]))
        return result

    def pull_fitted(self, degree: int, cotangent: Array) -> Array:
        """The gradient of ``sum(cotangent * fitted(degree))`` by the vertex values."""
        points, weights = gauss_rule(self.corners.shape[1] - 1, degree)
        by_corners, by_sizes = np.zeros_like(self.corners), np.zeros_like(self.sizes)
        for rows, table in self._polynomials(degree, 1):
            terms = np.einsum("dpqn,pn->dpq", table, cotangent[self.parents[rows]]) * weights
            by_sizes[rows] = terms[0].sum(axis=1)
            by_corners[rows, :, 1:] = np.einsum("dpq,qc->pcd", terms[1:], points)
        return self.pull(by_corners * self.sizes[:, None, None], by_sizes)

    def _polynomials(self, degree: int, order: int) -> Iterator[tuple[slice, Array]]:
        """Lagrange polynomials at Gauss points: shape (derivatives, pieces, points, nodes)."""
        dim = self.corners.shape[2] - 1
        element, points = lagrange(dim, degree), gauss_rule(self.corners.shape[1] - 1, degree)[0]
        step = max(_TABLE // (len(points) * element.dim), 1)
        for start in range(0, len(self.sizes), step):
            rows = slice(start, start + step)
            at = np.ascontiguousarray((points @ self.corners[rows, :, 1:]).reshape(-1, dim))
            table = np.asarray(element.tabulate(order, at), dtype=float)
            yield rows, table.reshape(len(table), -1, len(points), element.dim)


def _at(corners: Array, values: Array) -> Array:
    """A level set at the corners of pieces, from its values at the vertices of their simplices."""
    terms = corners * values[:, None]
    found = terms.sum(axis=2)
    return np.where(np.abs(found) > _TIE * np.abs(terms).sum(axis=2), found, 0)


def _multiples(first: Array, second: Array) -> Array:
    """The sign of the factor where two level sets cut a simplex and are multiples, and else 0."""
    both = np.array([first, second])
    cut = ((both < 0).any(axis=2) & (both >= 0).any(axis=2)).all(axis=0)
    one, other = both / np.where(cut[:, None], np.abs(both).max(axis=2, keepdims=True), np.inf)
    sign = np.sign((one * other).sum(axis=1, keepdims=True))
    return np.asarray(sign[:, 0] * (np.abs(one - sign * other) <= _TIE * np.abs(one)).all(axis=1))
