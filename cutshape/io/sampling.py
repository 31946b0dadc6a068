"""The values of a function or UFL expression at the corners of a patch."""

from itertools import combinations
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from cutshape.assembly.compiler import compile_expression
from cutshape.errors import InputError
from cutshape.geometry.degree import estimate_degree
from cutshape.geometry.fields import CutField
from cutshape.io.fragments import Fragments
from cutshape.io.patches import Patch
from cutshape.parallel import together

_CHUNK = 50_000
_NON_POLYNOMIAL_DEGREE = 4


def sample(field: Any, mesh: Mesh, patch: Patch | Fragments, what: str) -> NDArray[np.float64]:
    """Evaluate a field, from within each simplex's own cell. Collective.

    Corners lie on the edges of cells. The field is evaluated at fixed points of those edges and
    interpolated along them, which is exact for polynomials. For fragments, the points fill a cell.

    Returns:
        Shape (n, corners, *value shape), with 1 for corners if the field is constant on cells.
    """
    with together(mesh.comm, f"Evaluating {what}", InputError):
        _check(field, mesh, what)
        if not ufl.domain.extract_domains(field):  # a literal, which DOLFINx cannot place
            field = field + fem.Constant(mesh, np.zeros(field.ufl_shape))
        degree, polynomial = estimate_degree(field)
    for coefficient in ufl.algorithms.extract_coefficients(field):
        if isinstance(coefficient, CutField):
            coefficient.source.follow()
            coefficient.refresh()
    degree = degree if polynomial else _NON_POLYNOMIAL_DEGREE
    points, on_edge = _edge_points(mesh, degree)
    if isinstance(patch, Fragments) and degree:
        element = basix.create_element(
            basix.ElementFamily.P, mesh.basix_cell(), degree, basix.LagrangeVariant.gll_warped
        )
        points = np.array(element.points, dtype=float)
    compiled = compile_expression(field, points, mesh.comm, f"{what} for points inside cells")

    shape = (len(patch.cells), patch.shape[1] if degree else 1)
    values = np.empty((*shape, int(np.prod(field.ufl_shape))))
    with together(mesh.comm, f"Evaluating {what}", InputError):
        for start in range(0, len(patch.cells), _CHUNK):
            rows = slice(start, start + _CHUNK)
            found = compiled.eval(mesh, patch.cells[rows]).reshape(-1, len(points), values.shape[2])
            if degree and isinstance(patch, Fragments):
                found = _in_cells(found, element, patch.shares[rows], polynomial)
            elif degree and isinstance(patch, Patch):
                found = _at_corners(
                    found, on_edge, patch.local[rows], patch.fractions[rows], polynomial
                )
            values[rows] = found
    return values.reshape(*shape, *field.ufl_shape)


def _check(field: Any, mesh: Mesh, what: str) -> None:
    if not isinstance(field, ufl.core.expr.Expr):
        raise InputError(
            f"Expected a dolfinx.fem.Function or a UFL expression as {what}, "
            f"not {type(field).__name__}."
        )
    if ufl.algorithms.extract_arguments(field):
        raise InputError(f"There is a test or trial function in {what}. Use the solution instead.")
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(field)):
        raise InputError(
            f"The mesh of {what} is not the mesh of the phase. Interpolate it onto that mesh."
        )


def _edge_points(mesh: Mesh, degree: int) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Evenly spaced reference points, vertices first, and their numbers from vertex i to j."""
    vertices = basix.geometry(mesh.basix_cell())
    on_edge = np.zeros((len(vertices), len(vertices), degree + 1), dtype=np.intp)
    if degree == 0:
        return vertices.mean(axis=0, keepdims=True), on_edge
    points = list(vertices)
    for i, j in combinations(range(len(vertices)), 2):
        on_edge[i, j] = [i, *range(len(points), len(points) + degree - 1), j]
        on_edge[j, i] = on_edge[i, j, ::-1]
        points += list(np.linspace(vertices[i], vertices[j], degree + 1)[1:-1])
    return np.array(points), on_edge


def _in_cells(
    found: NDArray[np.float64], element: Any, shares: NDArray[np.float64], polynomial: bool
) -> NDArray[np.float64]:
    at = np.ascontiguousarray(shares[..., 1:].reshape(-1, shares.shape[2] - 1))
    table = element.tabulate(0, at).reshape(*shares.shape[:2], -1)
    table[np.abs(table) < 1e-13] = 0
    # A field may have no value outside the phase, which must not spoil a corner at a node.
    missing = ~np.isfinite(found)
    values = table @ np.where(missing, 0, found)
    if not polynomial:
        values = np.clip(values, *(f.reduce(found, axis=1)[:, None] for f in (np.fmin, np.fmax)))
    return np.where((table != 0) @ missing, np.nan, values)


def _at_corners(
    found: NDArray[np.float64],
    on_edge: NDArray[np.intp],
    local: NDArray[np.int8],
    fractions: NDArray[np.float64],
    polynomial: bool,
) -> NDArray[np.float64]:
    values = found[np.arange(len(found))[:, None], local[..., 0]]
    rows, corners = np.nonzero(fractions)
    first, second = local[rows, corners].T
    along = found[rows[:, None], on_edge[first, second]]
    size = on_edge.shape[2]
    weights = np.vander(fractions[rows, corners], size) @ np.linalg.inv(
        np.vander(np.linspace(0, 1, size))
    )
    between = np.einsum("np,npc->nc", weights, along)
    if not polynomial:  # a kink or a jump would make the interpolant overshoot
        between = np.clip(between, along.min(axis=1), along.max(axis=1))
    values[rows, corners] = between
    return values
