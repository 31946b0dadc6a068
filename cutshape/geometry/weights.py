"""Fitted weights, which integrate polynomials over the cut cells and facets."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from cutshape.geometry.fields import CutField, cell_space
from cutshape.geometry.grid import facet_vertices
from cutshape.geometry.source import Source
from cutshape.quadrature.reference import CELLS, barycentric, gauss_rule, lagrange, nodes
from cutshape.quadrature.rules import Array, Clipped, Rule, fitted_rule

type Expr = ufl.core.expr.Expr


class Weights(CutField):
    """The weights of a fitted rule on the cut cells, as a quadrature-element function.

    Subclasses hold the numbers of other rules, also on facets. A cell may have several cut
    facets, so it then has one group of components for each local facet.

    Attributes:
        settings: The arguments that follow the cut.
        neutral: The value with which `weigh` would leave an integrand as it is.
    """

    rule: Rule
    settings: tuple[Any, ...]
    neutral: Any = 1
    kind = "cell"
    maps: list[Array] | None = None
    """For each group, the map from the rule's numbers to the cell's values, if they differ."""

    def __init__(self, cut: Source, inside: bool, degree: int, interface: bool) -> None:
        self.settings = (inside, degree, interface)
        self.rule = fitted_rule(cut.grid.dim, degree, interface)
        points = nodes(cut.grid.dim, degree)
        element = basix.ufl.quadrature_element(
            cut.mesh.basix_cell(), points=points, weights=np.ones(len(points))
        )
        self.create(cut, inside, element)

    def create(self, cut: Source, inside: bool, element: Any) -> None:
        grid, self.inside = cut.grid, inside
        self._slots = np.arange(len(grid.cells), dtype=np.int32)
        if self.kind == "exterior_facet":
            touching = np.unique(grid.boundary[:, 0])
            self._slots[:] = 0
            self._slots[touching] = 1 + np.arange(len(touching))
        CutField.__init__(self, cut, cell_space(cut.mesh, element, self._slots), "weights")

    def weigh(self, integrand: Expr, degree: int) -> tuple[Expr, Expr, dict[str, Any]]:
        """Two factors and the metadata with which a whole entity integrates like its cut part."""
        return integrand, self, {"quadrature_degree": degree}

    def groups(self) -> list[Any]:
        """For each group, 1 if it is that of the entity being integrated over, and else 0."""
        if self.kind == "cell":
            return [1]
        normal = ufl.classes.ReferenceNormal(self.cut.mesh)
        facets = [normal[0] > 0.25, *(component < -0.5 for component in normal)]
        # FFCx fails on a conditional between two test functions, so each is multiplied instead.
        return [ufl.conditional(here, 1.0, 0.0) for here in facets]

    def sided(self, value: Expr) -> Expr:
        """An interior facet keeps its numbers in its first cell."""
        return value("+") if self.kind == "interior_facet" else value

    def entities(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The cell and the group of each cut simplex."""
        state = self.source.state
        if self.kind == "cell":
            return state.cut, np.zeros_like(state.cut)
        cell, facet = state.grid.facets(self.kind)[state.cut_facets(self.kind)].T[:2]
        return cell, facet

    def support(self) -> tuple[NDArray[Any], NDArray[Any], Clipped]:
        """For each cut simplex: its cell, which of that cell's vertices it has, and its values."""
        state, dim, (cells, groups) = self.cut.state, self.cut.grid.dim, self.entities()
        if self.kind == "cell":
            local = np.broadcast_to(np.arange(dim + 1), (len(cells), dim + 1))
            return cells, local, state.clipped(self.inside)
        local = facet_vertices(dim)[groups]
        values = state.values[state.grid.cells[cells[:, None], local]]
        return cells, local, Clipped.of(values, self.inside)

    def vertices(self) -> NDArray[np.int32]:
        """The vertices of each cut simplex."""
        cells, local, _ = self.support()
        return self.cut.grid.cells[cells[:, None], local]

    def follows(self, phi: fem.Function) -> bool:
        """Whether a function is one of its level sets."""
        return any(cut.phi is phi for cut in self.source.cuts)

    def pulled(self, back: Array, phi: fem.Function) -> Iterator[tuple[NDArray[Any], Array]]:
        """The gradient of ``sum(back * numbers)`` by a level set: vertices, and their terms."""
        rows = np.flatnonzero(back.any(axis=1))  # a term on isolated pieces is zero in most cells
        if len(rows):
            cells, local, clipped = self.support()
            if len(rows) < len(back):
                cells, local, clipped, back = cells[rows], local[rows], clipped[rows], back[rows]
            yield self.cut.grid.cells[cells[:, None], local], self.rule.pull(clipped, back)

    def store(self, array: Array, weights: Array) -> None:
        """Write the rule's numbers, shape (simplices, size), into an array of this space."""
        if self.maps is None:
            array.reshape(-1, self.rule.size)[self.source.state.cut] = weights
        for rows, view, slots, matrix in self.by_group(array, self.maps or []):
            view[slots] = np.tensordot(weights[rows], matrix, (1, 2))

    def load(self, array: Array) -> Array:
        """The transpose of `store`."""
        if self.maps is None:
            return array.reshape(-1, self.rule.size)[self.source.state.cut]
        result = np.empty((len(self.entities()[0]), self.rule.size))
        for rows, view, slots, matrix in self.by_group(array, self.maps):
            result[rows] = np.tensordot(view[slots], matrix)
        return result

    def by_group(
        self, array: Array, tables: list[Array]
    ) -> list[tuple[NDArray[Any], Array, NDArray[Any], Array]]:
        """Each group's simplices, its values by (slot, dof, component), its slots and its table."""
        cells, groups = self.entities()
        return [
            (
                groups == g,
                array.reshape(-1, table.shape[0], len(tables), table.shape[1])[:, :, g],
                self._slots[cells[groups == g]],
                table,
            )
            for g, table in enumerate(tables)
        ]

    def numbers(self) -> Array:
        return self.rule.weights(self.support()[2])

    def compute(self) -> None:
        self.store(self.x.array, self.numbers())


class FacetWeights(Weights):
    """A polynomial density on each cut facet that integrates like the clipped facet."""

    def __init__(self, cut: Source, inside: bool, degree: int, kind: str) -> None:
        dim, legendre = cut.grid.dim, basix.LagrangeVariant.legendre
        self.settings, self.kind = (inside, degree, kind), kind
        self.rule = fitted_rule(dim - 1, degree, False)
        element = basix.ufl.element("DG", cut.mesh.basix_cell(), degree, legendre, shape=(dim + 1,))
        self.maps = [table[:, None] for table in _densities(element.basix_element, dim, degree)]
        self.create(cut, inside, element)

    def weigh(self, integrand: Expr, degree: int) -> tuple[Expr, Expr, dict[str, Any]]:
        density = sum(here * self[f] for f, here in enumerate(self.groups()))
        return integrand, self.sided(density), {"quadrature_degree": 2 * degree}


def _densities(element: basix.finite_element.FiniteElement, dim: int, degree: int) -> list[Array]:
    """For each local facet, the map from its fitted weights to the cell's coefficients."""
    at_nodes = np.linalg.inv(_facet_mass(dim - 1, degree))
    corners = np.asarray(basix.geometry(CELLS[dim]))
    on_facet = barycentric(nodes(dim - 1, degree))
    return [
        np.linalg.pinv(element.tabulate(0, on_facet @ corners[vertices])[0, :, :, 0]) @ at_nodes
        for vertices in facet_vertices(dim)
    ]


@cache
def _facet_mass(dim: int, degree: int) -> Array:
    points, weights = gauss_rule(dim, 2 * degree)
    table = lagrange(dim, degree).tabulate(0, np.ascontiguousarray(points[:, 1:]))[0, :, :, 0]
    return np.asarray(table.T @ (weights[:, None] * table), dtype=float)
