"""The rules on the cells and facets that an overlap cuts. They fill the fields of a single cut."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from math import ceil
from typing import Any, NoReturn

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.geometry.grid import facet_vertices
from cutshape.geometry.moved import MovedPoints
from cutshape.geometry.overlap import Overlap
from cutshape.geometry.weights import Expr, FacetWeights, Weights
from cutshape.parallel import anywhere
from cutshape.quadrature.pieces import PieceRule, piece_rule
from cutshape.quadrature.reference import gauss_rule
from cutshape.quadrature.rules import Array, Clipped, FittedRule
from cutshape.quadrature.shards import Rows, Shards

_MOST_PIECES = 27
"""The pieces that a kernel with moved points has room for: those of three cuts of a tetrahedron."""


class _Several(Weights):
    """Weights that follow several level sets. On an interface, ``cut`` is the cut that it is of."""

    source: Overlap

    def create(self, cut: Any, inside: bool, element: Any) -> None:
        super().create(cut, inside, element)
        self.cut = cut.interface or cut

    def support(self) -> NoReturn:
        raise InputError(
            "A Hessian by a level set is not offered for an integral over phase_a & phase_b, or "
            "over dGamma(within=). Take differences of its gradient, which is exact."
        )

    def vertices(self) -> NDArray[np.int32]:
        grid, (cells, groups) = self.source.grid, self.entities()
        if self.kind == "cell":
            return np.asarray(grid.cells[cells])
        return grid.cells[cells[:, None], facet_vertices(grid.dim)[groups]]

    def _level(self, phi: fem.Function) -> int:
        """The place of a level set. Catches up, as a form's slope may not hold its weights."""
        self.source.follow()
        self.refresh()
        return [cut.phi is phi for cut in self.source.cuts].index(True)


class _Fitted(_Several):
    """A simplex that one level set cuts has the weights that it would have in that cut alone."""

    rule: FittedRule
    _single: list[tuple[Rows, Clipped]]
    _crossed: tuple[Rows, Shards]

    def numbers(self) -> Array:
        state, vertices = self.source.state, self.vertices()
        values = state.values(vertices)
        cutting = (values < 0).any(axis=2) & (values >= 0).any(axis=2)
        alone, self._single = cutting.sum(axis=0) == 1, []
        numbers = np.empty((len(vertices), self.rule.size))
        for own, cuts, inside in zip(values, cutting, state.inside, strict=True):
            rows = np.flatnonzero(cuts & alone)
            self._single.append((rows, Clipped.of(own[rows], inside)))
            numbers[rows] = self.rule.weights(self._single[-1][1])
        self._crossed = rows, shards = np.flatnonzero(~alone), state.shards(vertices[~alone])
        numbers[rows] = shards.fitted(self.rule.degree)
        return numbers

    def pulled(self, back: Array, phi: fem.Function) -> Iterator[tuple[NDArray[Any], Array]]:
        level, vertices = self._level(phi), self.vertices()
        rows, clipped = self._single[level]
        yield vertices[rows], self.rule.pull(clipped, back[rows])
        rows, shards = self._crossed
        yield vertices[rows], shards.pull_fitted(self.rule.degree, back[rows])[level]


class OverlapWeights(_Fitted):
    """Fitted weights on cells."""


class OverlapFacetWeights(_Fitted, FacetWeights):
    """Fitted weights on facets."""


class _Room(PieceRule):
    """The layout of the numbers of a `PieceRule`, with room for more pieces."""

    def __init__(self, rule: PieceRule, pieces: int) -> None:
        super().__init__(rule.dim, rule.interface)
        self.size, self.pieces = self.size // self.pieces * pieces, pieces


class OverlapPoints(_Several, MovedPoints):
    """Moved points for more pieces than a simplex has corners.

    The fixed copies of the Gauss rule are smaller, and lie in tiers on the way to each corner.
    A piece's last component is within a half of 1 on its own copy alone.
    """

    _placed: tuple[Shards, Rows]

    def __init__(self, cut: Overlap, inside: bool, kind: str, interface: bool) -> None:
        dim = cut.grid.dim
        self.settings, self.kind = (inside, kind, interface), kind
        entities = [np.arange(dim + 1)] if kind == "cell" else list(facet_vertices(dim))
        one = piece_rule(len(entities[0]) - 1, interface)
        most = one.pieces * (one.corners - 1) ** (len(cut.cuts) - 1)
        self.rule = _Room(one, min(most, _MOST_PIECES))
        tables = [_tables(self.rule, dim, vertices) for vertices in entities]
        self.maps, self.shifts = [t[0] for t in tables], [t[1] for t in tables]
        size = len(entities) * self.rule.pieces * (dim + 2)
        self.neutral = ufl.as_vector([int(i in (dim, dim + 1)) for i in range(size)])
        self.create(cut, inside, basix.ufl.element("DG", cut.mesh.basix_cell(), 1, shape=(size,)))

    def here(self, mark: Expr) -> Any:
        return abs(mark - 1) < 0.5

    def points(self, degree: int) -> dict[str, Any]:
        rule = self.rule
        return _rule(rule.corners, rule.pieces, rule.interface, self.kind != "cell", degree)

    def numbers(self) -> Array:
        vertices, rule = self.vertices(), self.rule
        shards = self.source.state.shards(vertices)
        order = np.argsort(shards.parents, kind="stable")
        first = np.searchsorted(shards.parents[order], np.arange(len(vertices)))
        slots = np.argsort(order) - first[shards.parents]
        if anywhere(self.source.grid.comm, slots >= rule.pieces):
            raise InputError(
                f"So many level sets cut one cell that it has over {rule.pieces} pieces, the most "
                "for an integrand that is no polynomial. Refine the mesh, or interpolate the "
                "integrand into a finite element space."
            )
        self._placed = shards, slots
        corners = shards.corners.reshape(len(slots), rule.size // rule.pieces - 1)
        numbers = np.zeros((len(vertices), rule.pieces, corners.shape[1] + 1))
        numbers[:, :, :-1] = corners[order[first], None]  # a spare piece lies on the first
        numbers[shards.parents, slots] = np.column_stack([corners, shards.sizes])
        return numbers.reshape(-1, rule.size)

    def pulled(self, back: Array, phi: fem.Function) -> Iterator[tuple[NDArray[Any], Array]]:
        level, rule = self._level(phi), self.rule
        shards, slots = self._placed
        own = back.reshape(-1, rule.pieces, rule.size // rule.pieces)[shards.parents, slots]
        slopes = shards.pull(own[:, :-1].reshape(shards.corners.shape), own[:, -1])
        yield self.vertices(), slopes[level]


def _copies(corners: int, pieces: int) -> tuple[float, Array]:
    """The scale of the copies of a simplex, and the barycentric shift of each."""
    tiers = ceil(pieces / corners)
    scale = 0.5 / tiers
    tier, corner = np.divmod(np.arange(tiers * corners), corners)
    own = (0.5 + scale * tier)[:, None]
    return scale, np.where(np.eye(corners)[corner] > 0, own, (1 - scale - own) / (corners - 1))


def _tables(rule: PieceRule, dim: int, vertices: Any) -> tuple[Array, Array]:
    """The linear and the constant part of the map from a simplex's pieces to its cell's values."""
    places, host = np.eye(dim + 1)[vertices, 1:], vertices[int(rule.interface) :]
    scale, shifts = _copies(rule.corners, rule.pieces)
    numbers = np.eye(rule.size).reshape(rule.pieces, -1, rule.size)
    linear = np.zeros((dim + 1, rule.pieces, dim + 2, rule.size))
    constant = np.zeros(linear.shape[:3])
    for piece, (own, shift) in enumerate(zip(numbers, shifts, strict=False)):
        corners = np.einsum("cvn,vx->cxn", own[:-1].reshape(rule.corners, -1, rule.size), places)
        linear[host, piece, :dim] = (corners - np.tensordot(shift, corners, 1)) / scale
        constant[vertices, piece, :dim] = -places
        linear[:, piece, dim] = own[-1]
        hat = np.arange(rule.corners) == piece % rule.corners
        constant[host, piece, dim + 1] = (hat - shift[hat]) / scale + 0.5
    return linear.reshape(dim + 1, -1, rule.size), constant.reshape(dim + 1, -1)


@cache
def _rule(corners: int, pieces: int, interface: bool, facet: bool, degree: int) -> dict[str, Any]:
    """The metadata of the fixed points. DOLFINx may turn a facet, so there each tier is full."""
    points, weights = gauss_rule(corners - 1, degree)
    scale, shifts = _copies(corners, pieces)
    placed = np.concatenate([scale * points + at for at in shifts[: None if facet else pieces]])
    return {
        "pieces": pieces,  # UFL tells long arrays apart by their ends alone
        "quadrature_degree": degree,
        "quadrature_rule": "custom",
        "quadrature_points": np.ascontiguousarray(placed[:, int(not interface) :]),
        "quadrature_weights": np.tile(weights, len(placed) // len(points)),
    }
