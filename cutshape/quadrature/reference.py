"""Points, weights and an orthogonal basis on the reference simplex."""

from functools import cache
from itertools import product
from typing import Any

import basix
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

CELLS = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


def namespace(array: Any) -> Any:
    """NumPy for its own arrays, which then need no compiling, and JAX for the rest."""
    return np if isinstance(array, np.ndarray) else jnp


def barycentric(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Reference coordinates, shape (n, dim), as barycentric ones, shape (n, dim + 1)."""
    return np.column_stack([1 - points.sum(axis=1), points])


@cache
def gauss_rule(dim: int, degree: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Barycentric points, and positive weights that add up to the reference volume."""
    few_points = dim > 1 and degree <= 15
    kind = basix.QuadratureType.xiao_gimbutas if few_points else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(CELLS[dim], max(degree, 1), kind)
    return barycentric(np.asarray(points, dtype=float)), np.asarray(weights, dtype=float)


@cache
def lagrange(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """The Lagrange element whose nodes, all strictly inside, carry the fitted weights."""
    return basix.create_element(
        basix.ElementFamily.P,
        CELLS[dim],
        degree,
        basix.LagrangeVariant.gl_centroid,
        discontinuous=True,
    )


def nodes(dim: int, degree: int) -> NDArray[np.float64]:
    """The fixed points of the fitted rule, shape (nodes, dim)."""
    return np.array(lagrange(dim, degree).points, dtype=float)


def orders(dim: int, degree: int) -> NDArray[np.int_]:
    """The orders of each of Dubiner's polynomials, which add up to its degree."""
    return np.array([o for o in product(range(degree + 1), repeat=dim) if sum(o) <= degree])


def orthogonal_basis(degree: int, coordinates: Any) -> Any:
    """Dubiner's polynomials, which Basix tabulates but JAX could not differentiate there.

    Args:
        degree: The highest total degree.
        coordinates: Barycentric coordinates, shape (dim + 1, ...).

    Returns:
        Shape (polynomials, ...).
    """
    dim = len(coordinates) - 1
    rows = orders(dim, degree)
    result: Any = 1.0
    for level in range(dim):
        below = coordinates[: level + 1].sum(axis=0)
        x, scale = coordinates[level + 1] - below, coordinates[level + 1] + below
        alpha = 2 * np.arange(degree + 1 if level else 1) + level
        table = _scaled_jacobi(degree, alpha.reshape(-1, *[1] * x.ndim), x, scale)
        result = result * table[rows[:, level] * len(alpha) + rows[:, :level].sum(axis=1)]
    return result


def _scaled_jacobi(degree: int, a: NDArray[np.int_], x: Any, s: Any) -> Any:
    """s^n P_n^(a,0)(x / s) for n up to ``degree``, stacked by n and then by a."""
    xp = namespace(x)
    rows = [xp.ones((len(a), *x.shape)), ((a + 2) * x + a * s) / 2]
    for n in range(2, degree + 1):
        c = 2 * n + a
        lead = 2 * n * (n + a) * (c - 2)
        linear = (c - 1) * c * (c - 2) / lead * x + (c - 1) * a**2 / lead * s
        rows.append(linear * rows[-1] - 2 * (n + a - 1) * (n - 1) * c / lead * s**2 * rows[-2])
    return xp.concatenate(rows[: degree + 1])
