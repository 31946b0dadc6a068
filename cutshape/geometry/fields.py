"""Coefficients that follow the cut. They carry the geometry into plain UFL forms."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import common, cpp, fem, graph
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from cutshape.geometry.grid import facet_vertices
from cutshape.quadrature.reference import CELLS, barycentric, gauss_rule, lagrange, nodes
from cutshape.quadrature.rules import Array, Clipped, fitted_rule
from cutshape.timing import timed

if TYPE_CHECKING:
    from cutshape.geometry.cut import Cut


def cell_space(mesh: Mesh, element: Any, slots: NDArray[Any]) -> fem.FunctionSpace:
    """A discontinuous space in which cell c keeps its values in row ``slots[c]``.

    Every rank fills its own ghost cells, so the space needs no communication, and building it
    skips the dof reordering that takes seconds on a large mesh.
    """
    compiled = fem.finiteelement(mesh.topology.cell_type, element, np.float64)._cpp_object
    block = element.block_size
    size = element.dim // block
    dofs = slots.astype(np.int32)[:, None] * size + np.arange(size, dtype=np.int32)
    dofmap = cpp.fem.DofMap(
        cpp.fem.create_element_dof_layout(compiled, []),
        common.IndexMap(MPI.COMM_SELF, int(dofs.max(initial=-1)) + 1),
        block,
        graph.adjacencylist(dofs)._cpp_object,
        block,
    )
    space = cpp.fem.FunctionSpace_float64(mesh._cpp_object, compiled, dofmap)
    return fem.FunctionSpace(mesh, element, space)


class CutField(fem.Function):
    """A function of the level set, recomputed when a form that holds it is used."""

    def __init__(self, cut: Cut, space: fem.FunctionSpace, name: str) -> None:
        super().__init__(space, name=name)
        self.cut = cut
        self._version = -1

    def refresh(self) -> None:
        """Catch up with the cut. Collective."""
        if self._version != self.cut._version:
            with timed("cut"):
                self._compute()
            self._version = self.cut._version

    def _compute(self) -> None:
        raise NotImplementedError


class Scale(CutField):
    """The power of two that brings phi near 1 on each cut cell, so that no square underflows.

    Integrals do not depend on it, so derivatives may treat it as a constant.
    """

    def __init__(self, cut: Cut) -> None:
        super().__init__(cut, fem.functionspace(cut.mesh, ("DG", 0)), "scale")

    def _compute(self) -> None:
        state = self.cut._state
        self.x.array[:] = 1
        self.x.array[self.function_space.dofmap.list[state.cut, 0]] = state.clipped(True).factor
        self.x.scatter_forward()


class Weights(CutField):
    """The weights of a fitted rule on the cut cells, as a quadrature-element function."""

    def __init__(self, cut: Cut, inside: bool, degree: int, interface: bool = False) -> None:
        self.inside = inside
        self.rule = fitted_rule(cut._grid.dim, degree, interface)
        points = nodes(cut._grid.dim, degree)
        element = basix.ufl.quadrature_element(
            cut.mesh.basix_cell(), points=points, weights=np.ones(len(points))
        )
        slots = np.arange(len(cut._grid.cells))
        super().__init__(cut, cell_space(cut.mesh, element, slots), "weights")

    def support(self) -> tuple[NDArray[Any], NDArray[Any], Clipped]:
        """For each cut simplex: its cell, which of that cell's vertices it has, and its values."""
        state, corners = self.cut._state, self.cut._grid.dim + 1
        local = np.broadcast_to(np.arange(corners), (len(state.cut), corners))
        return state.cut, local, state.clipped(self.inside)

    def vertices(self) -> NDArray[np.int32]:
        """The vertices of each cut simplex."""
        cells, local, _ = self.support()
        return self.cut._grid.cells[cells[:, None], local]

    def store(self, array: Array, weights: Array) -> None:
        """Write weights, shape (simplices, nodes), into an array of this space."""
        array.reshape(-1, self.rule.size)[self.cut._state.cut] = weights

    def load(self, array: Array) -> Array:
        """The transpose of `store`."""
        return array.reshape(-1, self.rule.size)[self.cut._state.cut]

    def _compute(self) -> None:
        self.store(self.x.array, self.rule.weights(self.support()[2]))


class BoundaryWeights(Weights):
    """A polynomial density on each cut boundary facet that integrates like the clipped facet.

    A cell may have several boundary facets, so it holds one component per local facet.
    """

    def __init__(self, cut: Cut, inside: bool, degree: int) -> None:
        grid = cut._grid
        self.inside = inside
        self.rule = fitted_rule(grid.dim - 1, degree, False)
        element = basix.ufl.element(
            "DG",
            cut.mesh.basix_cell(),
            degree,
            basix.LagrangeVariant.legendre,
            shape=(grid.dim + 1,),
        )
        self._densities = _densities(element.basix_element, grid.dim, degree)
        touching = np.unique(grid.boundary[:, 0])
        self._slots = np.zeros(len(grid.cells), dtype=np.int32)
        self._slots[touching] = 1 + np.arange(len(touching))
        CutField.__init__(self, cut, cell_space(cut.mesh, element, self._slots), "density")

    def density(self) -> ufl.core.expr.Expr:
        """The component that belongs to the facet being integrated over."""
        normal = ufl.classes.ReferenceNormal(self.cut.mesh)
        facets = [normal[0] > 0.25, *(component < -0.5 for component in normal)]
        # FFCx fails on a conditional between two test functions, so each is multiplied instead.
        return sum(ufl.conditional(here, 1.0, 0.0) * self[f] for f, here in enumerate(facets))

    def support(self) -> tuple[NDArray[Any], NDArray[Any], Clipped]:
        grid, state = self.cut._grid, self.cut._state
        cell, facet = grid.boundary[state.cut_boundary].T
        values = state.values[grid.boundary_vertices[state.cut_boundary]]
        return cell, facet_vertices(grid.dim)[facet], Clipped.of(values, self.inside)

    def store(self, array: Array, weights: Array) -> None:
        for rows, view, slots, matrix in self._by_facet(array):
            view[slots] = weights[rows] @ matrix.T

    def load(self, array: Array) -> Array:
        result = np.empty((np.count_nonzero(self.cut._state.cut_boundary), self.rule.size))
        for rows, view, slots, matrix in self._by_facet(array):
            result[rows] = view[slots] @ matrix
        return result

    def _by_facet(self, array: Array) -> list[tuple[NDArray[Any], Array, NDArray[Any], Array]]:
        cell, facet = self.cut._grid.boundary[self.cut._state.cut_boundary].T
        table = array.reshape(-1, len(self._densities[0]), len(self._densities))
        return [
            (facet == f, table[:, :, f], self._slots[cell[facet == f]], matrix)
            for f, matrix in enumerate(self._densities)
        ]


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
