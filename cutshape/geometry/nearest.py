"""Exact distances from points to a set of segments or triangles, on one rank.

In a band around 100,000 triangles, DOLFINx's and trimesh's searches take over 50 times as long,
VTK's about twice, and libigl's 1.1 to 2.7 times (benchmarks/libraries.py).
"""

from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter
from scipy.spatial import KDTree

from cutshape.quadrature.rules import Array
from cutshape.quadrature.scope import double_precision

_CHUNK = {2: 2048, 3: 16384}
_SHARES = 0.7 ** np.arange(1, 13)
"""Where groups of squared bounds end, against the largest."""


def distances(points: Array, limits: Array, corners: Array, faces: NDArray[Any]) -> Array:
    """The distance from each point to the nearest face, or its limit if that is less.

    If p is the point of a face nearest to x, then x - p is normal to the part of the face that p
    lies in, so the face has a corner q with |x - q|^2 - r_q^2 <= |x - p|^2. Here r_q bounds how
    far a point of its faces can be from all their corners. An extra coordinate turns the
    left side into a plain distance, and a k-d tree lists the corners in its order.

    Args:
        points: Shape (points, dim).
        limits: Shape (points,).
        corners: Shape (corners, dim).
        faces: The corners of each face, shape (faces, dim).
    """
    best = limits**2
    if not len(faces) or not len(points):
        return limits.copy()
    dim = points.shape[1]
    shapes = corners[faces]
    edges = (shapes[:, i] - shapes[:, j] for i, j in combinations(range(dim), 2))
    longest = np.max([np.einsum("fd,fd->f", edge, edge) for edge in edges], axis=0)
    around = np.argsort(faces.ravel(), kind="stable") // dim
    number = np.bincount(faces.ravel(), minlength=len(corners))
    first = np.cumsum(number) - number
    radii = np.maximum.reduceat(longest[around], first) / (4 if dim == 2 else 3)
    lift = radii.max()
    tree = KDTree(np.column_stack([corners, np.sqrt(lift - radii)]), 32, balanced_tree=False)
    lifted = np.column_stack([points, np.zeros(len(points))])
    shapes = shapes.reshape(len(faces), -1)

    def visit(who: NDArray[Any], corner: NDArray[Any]) -> None:
        count = number[corner]
        starts = np.cumsum(count) - count
        face = around[np.repeat(first[corner] - starts, count) + np.arange(count.sum())]
        if len(face):
            squares = _squared(points, np.repeat(who, count), shapes, face)
            np.minimum.at(best, who, np.minimum.reduceat(squares, starts))

    todo, seen, wanted = np.arange(len(points)), 0, 2 * dim + 2
    while len(todo):
        found, corner = _within(tree, lifted[todo], wanted, best[todo], lift)
        lower = found**2 - lift
        # Ties may change places between queries, so a longer query starts again at its own ties.
        fresh = found >= (found[:, [seen - 1]] if seen else 0)
        for columns in (slice(0, 1), slice(1, None)):
            rows, ranks = np.nonzero((fresh & (lower < best[todo, None]))[:, columns])
            visit(todo[rows], corner[:, columns][rows, ranks])
        todo, seen, wanted = todo[lower[:, -1] < best[todo]], wanted, 3 * wanted
    return np.asarray(np.sqrt(best))


def _within(
    tree: KDTree, points: Array, count: int, squares: Array, lift: float
) -> tuple[Array, NDArray[np.intp]]:
    """A query with a bound for each point. A tree takes only one, so like bounds go together."""
    found, rows = np.empty((len(points), count)), np.empty((len(points), count), dtype=np.intp)
    groups = np.digitize(squares, squares.max() * _SHARES)
    for group in np.flatnonzero(np.bincount(groups)):
        who = np.flatnonzero(groups == group)
        bound = np.sqrt(squares[who].max() + lift)
        found[who], rows[who] = tree.query(points[who], count, distance_upper_bound=bound)
    return found, rows


def within_reach(points: Array, sources: Array, reach: float) -> NDArray[np.intp]:
    """The rows of the points that may lie within ``reach`` of a source. No other point does.

    The test is by boxes, and costs far less than a search in a tree that finds nothing.
    """
    if not len(sources) or not len(points) or not 0 < reach < np.inf:
        return np.arange(len(points) if len(sources) else 0)
    sources, dim = np.ascontiguousarray(sources.T), points.shape[1]
    low, high = sources.min(axis=1) - reach, sources.max(axis=1) + reach
    sides = np.maximum(reach / 1.99, (high - low) / (8 * len(points)) ** (1 / dim))
    shape = ((high - low) / sides).astype(np.intp) + 1

    def boxes(places: Array) -> NDArray[np.intp]:
        steps = np.clip((places - low[:, None]) / sides[:, None], 0, shape[:, None] - 1)
        return np.ravel_multi_index(tuple(steps.astype(np.intp)), shape)

    held = np.zeros(shape, dtype=bool)
    held.flat[boxes(sources)] = True
    held = maximum_filter(held, 2 * (reach / sides * 1.001).astype(int) + 3, mode="constant")
    return np.flatnonzero(held.take(boxes(np.ascontiguousarray(points.T))))


def _squared(points: Array, who: NDArray[Any], shapes: Array, face: NDArray[Any]) -> Array:
    """Squared distances of pairs, in chunks of one size so that JAX compiles once."""
    size, result = _CHUNK[points.shape[1]], np.empty(len(who))
    who, face = (np.pad(indices, (0, -len(indices) % size)) for indices in (who, face))
    with double_precision():
        for start in range(0, len(result), size):
            rows = slice(start, start + size)
            chunk = _kernel(np.take(points, who[rows], axis=0), np.take(shapes, face[rows], axis=0))
            result[rows] = np.asarray(chunk)[: len(result) - start]
    return result


@jax.jit
def _kernel(points: jax.Array, shapes: jax.Array) -> jax.Array:
    dim = points.shape[1]
    q = [[shapes[:, dim * k + d] - points[:, d] for d in range(dim)] for k in range(dim)]

    def dot(a: list[Any], b: list[Any]) -> Any:
        return sum(x * y for x, y in zip(a, b, strict=True))

    def cross(a: list[Any], b: list[Any]) -> list[Any]:
        return [a[d - 2] * b[d - 1] - a[d - 1] * b[d - 2] for d in range(3)]

    sides = [[y - x for x, y in zip(q[k - 1], q[k], strict=True)] for k in range(dim)]
    result: Any = jnp.inf
    for k in range(1 if dim == 2 else 3):
        t = jnp.clip(dot(q[k], sides[k]) / jnp.maximum(dot(sides[k], sides[k]), 1e-300), 0, 1)
        gap = [x - t * y for x, y in zip(q[k], sides[k], strict=True)]
        result = jnp.minimum(result, dot(gap, gap))
    if dim == 3:
        normal = cross(sides[0], sides[1])
        area = dot(normal, normal)
        # A sliver's normal is mostly rounding, and its edges are as near as it is.
        above = area > 1e-16 * sum(dot(side, side) for side in sides) ** 2
        for k in range(3):
            above &= dot(cross(q[k], sides[k]), normal) >= 0
        result = jnp.where(above, jnp.minimum(result, dot(q[0], normal) ** 2 / area), result)
    return jnp.asarray(result)
