"""Gauss rules on the interface and on its edges, in plain NumPy."""

from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import la

from cutshape.assembly.assemble import check_finite, new_vector
from cutshape.assembly.compiler import compile_expression
from cutshape.facade import core
from cutshape.geometry.cut import Cut
from cutshape.geometry.fields import CutField
from cutshape.geometry.grid import accumulate, facet_vertices
from cutshape.quadrature.reference import CELLS, gauss_rule, nodes
from cutshape.quadrature.rules import Array
from cutshape.quadrature.subdivision import subdivide

_TABLE_ENTRIES = 2**21


class Interface:
    """The interface in this rank's cut cells, with integrands as a polynomial on each cell.

    Attributes:
        normal: Its unit normal, shape (cells, dim).
        facet_normals: The outward unit normals of the cells, shape (cells, dim + 1, dim).
    """

    def __init__(self, cut: Cut, degree: int) -> None:
        self._cut, self._degree, self._dim = cut, degree, cut.mesh.topology.dim
        self._cells = cut.cut_cells
        self._vertices = core(cut).grid.cells[self._cells]
        self._corners = core(cut).grid.points[self._vertices]
        self._values = cut.phi.x.array[self._vertices]
        hats = _hat_gradients(self._corners)
        self.normal = _unit(_gradient(self._values, hats)[0])
        self.facet_normals = -_unit(hats)

    def sample(self, expressions: Sequence[Any]) -> Array:
        """Scalar UFL expressions in an orthogonal basis, shape (expressions, cells, basis)."""
        mesh, points = self._cut.mesh, nodes(self._dim, self._degree)
        vector = ufl.as_vector(list(expressions))
        for function in ufl.algorithms.extract_coefficients(vector):
            if isinstance(function, CutField):
                function.source.catch_up()
        expression = compile_expression(vector, points, mesh.comm, "an integrand")
        shape = (len(self._cells), len(points), len(expressions))
        values = np.moveaxis(expression.eval(mesh, self._cells).reshape(shape), 2, 0)
        # Only the variation within a cell is interpolated, so rounding scales with that alone.
        basis, level = self._basis(points), values[..., 0]
        variation = (values - level[..., None]).reshape(-1, len(points))
        coefficients = np.linalg.solve(basis.T, variation.T).T.reshape(values.shape)
        coefficients[..., 0] += level / basis[0, 0]
        return np.asarray(coefficients)

    def integrate(self, density: Array, on_facets: Array | None = None) -> la.Vector:
        """Integrate against each P1 basis function w. Collective.

        Args:
            density: Multiplies w / |grad phi| on the interface, shape (cells, basis).
            on_facets: Multiplies w / |grad_S phi| where the interface meets each facet S of
                each cell, shape (dim + 1, cells, basis).
        """
        local = self._on_zero_level(np.arange(self._dim + 1), density)
        if on_facets is not None:
            for face, polynomials in zip(facet_vertices(self._dim), on_facets, strict=True):
                local += self._on_zero_level(face, polynomials)
        vector = new_vector(self._cut.phi.function_space)
        np.add.at(vector.array, self._vertices, local)
        check_finite(self._cut.mesh.comm, vector.array, "A derivative")
        return accumulate(vector)

    def _on_zero_level(self, face: Any, polynomials: Array) -> Array:
        """The integrals where phi is zero on one face of each cell, shape (cells, dim + 1)."""
        cells, ends = subdivide(self._values[:, face] < 0, interface=True)
        ends, values, corners = face[ends], self._values[cells], self._corners[cells]
        below, above = (np.take_along_axis(values, ends[..., k], axis=1)[..., None] for k in (0, 1))
        unit = np.eye(self._dim + 1)
        crossings = (above * unit[ends[..., 0]] - below * unit[ends[..., 1]]) / (above - below)

        gradient, scale = _gradient(values[:, face], _hat_gradients(corners[:, face]))
        # Measured from the nearest vertex, a tiny piece keeps its relative accuracy.
        nearest = corners[np.arange(len(cells)), crossings[:, 0].argmax(axis=1), None]
        sides = (crossings[:, 1:] - crossings[:, :1]) @ (corners - nearest)
        sizes = _jacobian(sides) / np.linalg.norm(gradient, axis=1) / scale
        points, weights = np.ones((1, 1)), np.ones(1)
        if len(face) > 2:
            points, weights = gauss_rule(len(face) - 2, self._degree + 1)

        result = np.zeros_like(self._values)
        step = max(_TABLE_ENTRIES // (len(points) * polynomials.shape[1]), 1)
        for start in range(0, len(cells), step):
            rows = slice(start, start + step)
            hats = points @ crossings[rows]
            table = self._basis(hats[..., 1:].reshape(-1, self._dim)).reshape(-1, *hats.shape[:2])
            f = np.einsum("bpq,pb->pq", table, polynomials[cells[rows]])
            np.add.at(
                result, cells[rows], np.einsum("p,pq,pqv->pv", sizes[rows], f * weights, hats)
            )
        return result

    def _basis(self, points: Array) -> Array:
        """Basix's orthonormal polynomials, shape (basis, points)."""
        kind, points = basix.PolynomialType.legendre, np.ascontiguousarray(points)
        return np.asarray(basix.tabulate_polynomials(kind, CELLS[self._dim], self._degree, points))


def _hat_gradients(corners: Array) -> Array:
    """The gradients of the barycentric coordinates within simplices, shaped like ``corners``."""
    rest = np.linalg.pinv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    return np.concatenate([-rest.sum(axis=1, keepdims=True), rest], axis=1)


def _gradient(values: Array, hats: Array) -> tuple[Array, Array]:
    """The gradient of phi over a scale that keeps its square in range, and that scale."""
    scale = np.abs(values).max(axis=1)
    return np.einsum("cv,cvi->ci", values / scale[:, None], hats), scale


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def _jacobian(sides: Array) -> Array:
    """The size of the point, segment or parallelogram that the sides span."""
    if sides.shape[1] == 0:
        return np.ones(len(sides))
    spanned = sides[:, 0] if sides.shape[1] == 1 else np.cross(sides[:, 0], sides[:, 1])
    return np.asarray(np.linalg.norm(spanned, axis=1))
