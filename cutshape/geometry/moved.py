"""Gauss points that lie in the phase, for integrands that are not polynomials.

FFCx compiles the points of a rule into its kernel. So each piece of a cut simplex is given a
fixed copy of a Gauss rule, in the corner at one vertex, and an affine field holds the offset from
there to the piece. Every function in the integrand becomes its Taylor series in that offset,
which on an affine cell is exact and finite.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from cutshape.errors import InputError
from cutshape.geometry.grid import facet_vertices
from cutshape.geometry.source import Source
from cutshape.geometry.weights import Expr, Weights
from cutshape.quadrature.pieces import PieceRule, piece_rule
from cutshape.quadrature.reference import gauss_rule
from cutshape.quadrature.rules import Array

_THIN = 1e-10
"""In a piece of this share of its cell, rounding may put a point on the wrong side."""


class MovedPoints(Weights):
    """For each piece: its offset in reference coordinates, its size, and the hat of its corner."""

    rule: PieceRule

    def __init__(self, cut: Source, inside: bool, kind: str, interface: bool) -> None:
        dim = cut.grid.dim
        self.settings, self.kind = (inside, kind, interface), kind
        entities = [np.arange(dim + 1)] if kind == "cell" else list(facet_vertices(dim))
        self.rule = piece_rule(len(entities[0]) - 1, interface)
        tables = [_tables(self.rule, dim, vertices) for vertices in entities]
        self.maps, self.shifts = [t[0] for t in tables], [t[1] for t in tables]
        size = len(entities) * self.rule.pieces * (dim + 2)
        self.neutral = ufl.as_vector([int(i in (dim, dim + 1)) for i in range(size)])
        self.create(cut, inside, basix.ufl.element("DG", cut.mesh.basix_cell(), 1, shape=(size,)))

    def weigh(self, integrand: Expr, degree: int) -> tuple[Expr, Expr, dict[str, Any]]:
        dim, pieces = self.cut.grid.dim, self.rule.pieces
        parts = [ufl.zero()] * (dim + 1)
        for group, here in enumerate(self.groups()):
            for piece in range(pieces):
                start = (group * pieces + piece) * (dim + 2)
                chosen = here * ufl.conditional(self.here(self[start + dim + 1]), 1.0, 0.0)
                parts = [part + chosen * self[start + k] for k, part in enumerate(parts)]
        offset = self.sided(ufl.dot(ufl.Jacobian(self.cut.mesh), ufl.as_vector(parts[:dim])))
        weight, expanded = self.sided(parts[dim]), expand_derivatives(integrand)
        if self.kind == "interior_facet":
            expanded = apply_restrictions(expanded)
        shift = _Shift(offset, weight < _THIN, self.kind == "interior_facet")
        return map_expr_dag(shift, expanded), weight, self.points(max(degree, 2))

    def here(self, hat: Expr) -> Any:
        """Whether a point belongs to the copy of the piece that has this last component."""
        return hat > 0.5

    def points(self, degree: int) -> dict[str, Any]:
        return _rule(self.rule.dim, self.rule.interface, self.kind != "cell", degree)

    def compute(self) -> None:
        super().compute()
        for _, view, slots, shift in self.by_group(self.x.array, self.shifts):
            view[slots] += shift


def _tables(rule: PieceRule, dim: int, vertices: Any) -> tuple[Array, Array]:
    """The linear and the constant part of the map from a simplex's pieces to its cell's values."""
    places, first = np.eye(dim + 1)[vertices, 1:], int(rule.interface)
    numbers = np.eye(rule.size).reshape(rule.pieces, -1, rule.size)
    linear = np.zeros((dim + 1, rule.pieces, dim + 2, rule.size))
    constant = np.zeros(linear.shape[:3])
    for piece, own in enumerate(numbers):
        corners = np.einsum("cvn,vx->cxn", own[:-1].reshape(rule.corners, -1, rule.size), places)
        # The copy of the rule reaches half-way along the edges from the vertex ``piece + 1``.
        linear[vertices[first:], piece, :dim] = 2 * corners - corners[piece + 1 - first]
        constant[vertices, piece, :dim] = -places
        linear[:, piece, dim] = own[-1]
        constant[vertices[piece + 1], piece, dim + 1] = 1
    return linear.reshape(dim + 1, -1, rule.size), constant.reshape(dim + 1, -1)


@cache
def _rule(dim: int, interface: bool, facet: bool, degree: int) -> dict[str, Any]:
    """The metadata of the fixed points. DOLFINx may turn a facet, so each corner gets a copy."""
    points, weights = gauss_rule(dim - interface, degree)
    points = np.pad(points, ((0, 0), (int(interface), 0)))
    corners = np.eye(dim + 1) if facet else np.eye(dim + 1)[1 : dim + 1 - interface]
    return {
        "copies": len(corners),  # UFL tells long arrays apart by their ends alone
        "quadrature_degree": degree,
        "quadrature_rule": "custom",
        "quadrature_points": np.concatenate([(points + at)[:, 1:] / 2 for at in corners]),
        "quadrature_weights": np.tile(weights, len(corners)),
    }


class _Shift(MultiFunction):
    """Evaluates an expression, with derivatives and restrictions on its terminals, at an offset.

    Where a piece is ``thin``, a root or the like counts as zero past the edge of its domain.
    """

    def __init__(self, offset: Expr, thin: Any, sided: bool) -> None:
        super().__init__()
        self._offset, self._thin, self.sided = offset, thin, sided

    expr = MultiFunction.reuse_if_untouched

    def terminal(self, node: Any) -> Any:
        return node

    def _series(self, node: Any) -> Any:
        restricted = isinstance(node, ufl.classes.Restricted)
        side = node.side() if restricted else "+" if self.sided else None
        terms = [node.ufl_operands[0] if restricted else node]
        base, order = terms[0], 0
        while isinstance(base, ufl.classes.Grad):
            base, order = base.ufl_operands[0], order + 1
        if isinstance(base, ufl.classes.SpatialCoordinate):
            return node + self._offset
        if not isinstance(base, ufl.classes.FormArgument):
            return node
        for _ in range(order, base.ufl_element().embedded_superdegree):
            if base.ufl_function_space().ufl_domain().topological_dimension < len(self._offset):
                raise InputError(  # FFCx gives wrong gradients of such a function
                    "On a cut facet, a function of a submesh of facets can stand only in a "
                    "polynomial. Interpolate it into DG0, or into a function of the whole mesh."
                )
            terms.append(ufl.grad(terms[-1]))
        terms = [node, *(term if side is None else term(side) for term in terms[1:])]
        result = terms[-1]
        for k in range(len(terms) - 1, 0, -1):
            result = terms[k - 1] + ufl.dot(result, self._offset / k)
        return result

    def form_argument(self, node: Any) -> Any:
        return self._series(node)

    grad = restricted = spatial_coordinate = form_argument

    def _guarded(self, node: Any, operands: tuple[Any, ...], outside: Any) -> Any:
        result = self.reuse_if_untouched(node, *operands)
        if operands[0] is node.ufl_operands[0]:
            return result
        return ufl.conditional(ufl.And(self._thin, outside), 0.0, result)

    def sqrt(self, node: Any, value: Any) -> Any:
        return self._guarded(node, (value,), value <= 0)

    ln = sqrt

    def acos(self, node: Any, value: Any) -> Any:
        return self._guarded(node, (value,), abs(value) >= 1)

    asin = acos

    def power(self, node: Any, base: Any, exponent: Any) -> Any:
        if isinstance(exponent, ufl.classes.IntValue) and int(exponent) > 0:
            return self.reuse_if_untouched(node, base, exponent)
        return self._guarded(node, (base, exponent), base <= 0)

    def division(self, node: Any, above: Any, below: Any) -> Any:
        if below is not node.ufl_operands[1]:
            below = ufl.conditional(ufl.And(self._thin, ufl.eq(below, 0)), 1e100, below)
        return self.reuse_if_untouched(node, above, below)
