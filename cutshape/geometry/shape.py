"""The class of shapes, which `cutshape.shapes` and regions both make."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cutshape.errors import InputError
from cutshape.facade import Facade, core

type _Array = NDArray[np.float64]
type _Level = Callable[[_Array], Any]


class _Formula(NamedTuple):
    level: _Level
    size: float
    """A length that sets the scale of rounding errors."""


class Shape(Facade[_Formula]):
    r"""A part of space :math:`\{f < 0\}`, as `cutshape.shapes` makes them. Call it for f.

    Example:
        >>> shapes.ball([0, 0], 1)([[3], [4], [0]])
        array([4.])
    """

    def __init__(self, level: _Level, size: float = 0.0) -> None:
        super().__init__(_Formula(level, size))

    def __call__(self, x: ArrayLike) -> _Array:
        """The level set at points of shape (3, points)."""
        points = np.asarray(x, dtype=float)
        if points.ndim == 0 or len(points) != 3:
            raise InputError(f"A shape takes points of shape (3, n), not {points.shape}.")
        values = np.asarray(core(self).level(points))
        if values.dtype.kind not in "fiu":
            raise InputError(
                f"A shape has real values that are negative inside, not {values.dtype} ones. "
                "Write x[0] - 1 in place of x[0] < 1."
            )
        return np.broadcast_to(values, points.shape[1:]).astype(float)

    def contains(self, x: ArrayLike) -> NDArray[np.bool_]:
        """A marker of the points inside the shape or, to within rounding, on its surface.

        Example:
            >>> edge = shapes.box([0, 0], [0.5, 1])
            >>> edge.contains([[0.5, 0.6], [0, 0], [0, 0]])
            array([ True, False])
        """
        return np.asarray(self(x) <= 1e-12 * (core(self).size + np.abs(x).max(axis=0)))
