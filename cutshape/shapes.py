"""Shapes for starting designs and for marking regions.

A shape is a function of ``x``, of shape (3, points), that is negative inside. Pass it to
`cutshape.level_set`, or pass its `Shape.contains` wherever a marker is wanted. A shape given in
two coordinates ignores z, so in 3D it is extruded.

Example:
    >>> plate = shapes.difference(shapes.box((0, 0), (2, 1)), shapes.ball((1, 0.5), 0.25))
    >>> plate.contains(np.array([[0.0, 1.0], [0.5, 0.5], [0.0, 0.0]]))
    array([ True, False])
"""

from collections.abc import Callable
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.shape import Shape
from cutshape.io.files import PathLike
from cutshape.io.stl_distance import StlDistance

__all__ = [
    "Shape",
    "ball",
    "box",
    "complement",
    "cosine_holes",
    "cylinder",
    "difference",
    "from_stl",
    "intersection",
    "round_holes",
    "union",
]

type _Array = NDArray[np.float64]
type _Level = Callable[[_Array], Any]


def ball(centre: ArrayLike, radius: float) -> Shape:
    """A disc or a ball, as the signed distance :math:`|x - c| - r`.

    Example:
        >>> shapes.ball([0, 0, 0], 1)([[0, 2], [0, 0], [0, 0]])
        array([-1.,  1.])
    """
    middle, radius = _point(centre, "centre"), _positive(radius, "radius")
    return Shape(lambda x: np.linalg.norm(_from(middle, x), axis=-1) - radius, radius)


def box(lower: ArrayLike, upper: ArrayLike) -> Shape:
    r"""The box between two corners, as a signed distance. Sides may lie at infinity.

    With :math:`q_i = \max(a_i - x_i, x_i - b_i)`, it is :math:`|\max(q, 0)| + \min(\max_i q_i, 0)`.

    Example:
        >>> shapes.box([0, 0], [2, 1])([[1, 5], [0.5, 5], [0, 0]])
        array([-0.5,  5. ])
    """
    low, high = _point(lower, "lower", finite=False), _point(upper, "upper", finite=False)
    if len(low) != len(high) or not np.all(low < high):
        raise InputError(f"Each coordinate of lower, {lower!r}, must be below upper's, {upper!r}.")
    sides = np.array([side for side in (*low, *high) if np.isfinite(side)])
    if not len(sides):
        raise InputError("A box needs at least one finite side.")
    return Shape(
        lambda x: _distance(np.maximum(-_from(low, x), _from(high, x))), np.abs(sides).max()
    )


def cylinder(start: ArrayLike, end: ArrayLike, radius: float) -> Shape:
    r"""The cylinder whose axis joins two points, as a signed distance. In 2D, a rectangular bar.

    It is the `box` :math:`0 \le z \le |b - a|`, :math:`\rho \le r` in axial and radial coordinates.

    Example:
        >>> shapes.cylinder([0, 0, 0], [0, 0, 4], 1)([[0, 3], [0, 0], [2, 2]])
        array([-1.,  2.])
    """
    first, last, radius = _point(start, "start"), _point(end, "end"), _positive(radius, "radius")
    if len(first) != len(last) or np.array_equal(first, last):
        raise InputError(f"A cylinder joins two points of one dimension, not {start!r}, {end!r}.")
    length = float(np.linalg.norm(last - first))
    axis = (last - first) / length

    def level(x: _Array) -> _Array:
        offset = _from(first, x)
        along = offset @ axis
        across = np.linalg.norm(offset - along[..., None] * axis, axis=-1)
        return _distance(np.stack([np.maximum(-along, along - length), across - radius], axis=-1))

    return Shape(level, max(length, radius))


def cosine_holes(frequency: float, offset: float) -> Shape:
    r"""Solid with staggered holes: :math:`-\cos(k \pi x) \cos(k \pi y) \cos(k \pi z) / k - b`.

    Args:
        frequency: k. Along an axis, the holes are 2 / k apart.
        offset: A length. The holes shrink as it grows, and close at 1 / k.

    Example:
        >>> shapes.cosine_holes(4, 0.05)([[0, 0.25], [0, 0], [0, 0]])
        array([-0.3,  0.2])
    """
    k = _positive(frequency, "frequency")
    if not isinstance(offset, Real) or not abs(float(offset)) < 1 / k:
        raise InputError(
            f"offset must lie between -{1 / k:g} and {1 / k:g} (1 / frequency), not {offset!r}, "
            "or the pattern has only one phase."
        )
    return Shape(lambda x: -np.cos(k * np.pi * x).prod(axis=0) / k - float(offset), 1 / k)


def round_holes(centre: ArrayLike, radius: float, spacing: ArrayLike) -> Shape:
    r"""Solid with a lattice of round holes. A signed distance, unless the holes overlap.

    It is :math:`r - \min_c |x - c|`, over the centres c of the holes.

    Args:
        centre: The centre of one hole.
        radius: The radius of every hole.
        spacing: The distance between centres: one number, or one for each coordinate.

    Example:
        >>> shapes.round_holes([0, 0], 0.25, 1)([[2, 2.5], [3, 3], [0, 0]])
        array([ 0.25, -0.25])
    """
    middle, radius = _point(centre, "centre"), _positive(radius, "radius")
    given = np.atleast_1d(np.asarray(spacing, dtype=object))
    if len(given) not in (1, len(middle)):
        raise InputError(f"spacing must be one number or {len(middle)}, not {spacing!r}.")
    steps = np.array([_positive(step, "spacing") for step in given])

    def level(x: _Array) -> Any:
        offset = _from(middle, x)
        return radius - np.linalg.norm(offset - steps * np.round(offset / steps), axis=-1)

    return Shape(level, radius)


def from_stl(path: PathLike) -> Shape:
    r"""The solid within the closed surface of an STL file, as a signed distance.

    It is :math:`\pm \min_{y \in S} |x - y|` for the surface S, with the minus sign inside.

    Each rank that calls it reads the file. On a 2D mesh it gives the section at z = 0. If the
    solid has a face there, as from `cutshape.write_stl`, that is the distance to its outline.

    Example:
        >>> plate = shapes.from_stl(cutshape.write_stl("plate.stl", solid, thickness=1.0))
        >>> plate([[0.5, 1], [0.5, 0.5], [0.5, 0.5]]).round(5)
        array([-0.1,  0.4])
    """
    distance = StlDistance(path)
    return Shape(distance, distance.size)


def union(*shapes: _Level) -> Shape:
    r"""What lies in any of the shapes, which may be plain functions of x: :math:`\min_i f_i`.

    Example:
        >>> shapes.union(shapes.ball([0, 0], 1), lambda x: 2 - x[0])([[0, 4], [0, 0], [0, 0]])
        array([-1., -2.])
    """
    return _combined(np.minimum, shapes)


def intersection(*shapes: _Level) -> Shape:
    r"""What lies in all of the shapes, which may be plain functions of x: :math:`\max_i f_i`.

    Example:
        >>> shapes.intersection(shapes.ball([0, 0], 2), lambda x: x[0])([[-1, 1], [0, 0], [0, 0]])
        array([-1.,  1.])
    """
    return _combined(np.maximum, shapes)


def difference(shape: _Level, *removed: _Level) -> Shape:
    r"""What lies in the first shape and in none of the others: :math:`\max(f, -\min_i g_i)`.

    Example:
        >>> ring = shapes.difference(shapes.ball([0, 0], 3), shapes.ball([0, 0], 1))
        >>> ring([[0, 2], [0, 0], [0, 0]])
        array([ 1., -1.])
    """
    return intersection(shape, *map(complement, removed))


def complement(shape: _Level) -> Shape:
    """What lies outside a shape: :math:`-f`.

    Example:
        >>> shapes.complement(shapes.ball([0, 0], 1))([[3], [0], [0]])
        array([-2.])
    """
    inner = _shape(shape)
    return Shape(lambda x: -inner(x), core(inner).size)


def _combined(operation: np.ufunc, shapes: tuple[_Level, ...]) -> Shape:
    if not shapes:
        raise InputError("A union or an intersection needs at least one shape.")
    parts = [_shape(shape) for shape in shapes]
    size = max(core(part).size for part in parts)
    return Shape(lambda x: reduce(operation, (p(x) for p in parts)), size)


def _shape(shape: Any) -> Shape:
    if not callable(shape):
        raise InputError(
            f"Expected a shape or a function of x, not {type(shape).__name__}. "
            "Pass several shapes as separate arguments: union(*shapes)."
        )
    return shape if isinstance(shape, Shape) else Shape(shape)


def _from(point: _Array, x: _Array) -> _Array:
    """The vectors from a point to x, shape (points, len(point))."""
    return np.moveaxis(x[: len(point)], 0, -1) - point


def _distance(excess: _Array) -> _Array:
    """The signed distance to a product of sets, from those to each, along the last axis."""
    beyond = np.linalg.norm(np.maximum(excess, 0), axis=-1)
    return np.asarray(beyond + np.minimum(excess.max(axis=-1), 0))


def _point(given: Any, name: str, finite: bool = True) -> _Array:
    point = np.asarray(given, dtype=object)
    if point.shape in ((2,), (3,)) and all(isinstance(value, Real) for value in point):
        point = point.astype(float)
        if np.all(np.isfinite(point) if finite else ~np.isnan(point)):
            return point
    raise InputError(f"{name} must be a point with 2 or 3 coordinates, not {given!r}.")


def _positive(given: Any, name: str) -> float:
    if not isinstance(given, Real) or not 0 < float(given) < np.inf:
        raise InputError(f"{name} must be a positive number, not {given!r}.")
    return float(given)
