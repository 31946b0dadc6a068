"""What the parts have in common: checked settings, and work that is done once per mesh."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cutshape.errors import InputError
from cutshape.geometry.grid import Grid
from cutshape.geometry.level_set import check_finite, check_level_set


def check_positive(owner: Any, *names: str, whole: bool = False) -> None:
    """Refuse settings that are not positive numbers."""
    for name in names:
        value = getattr(owner, name)
        if not isinstance(value, Integral if whole else Real) or not 0 < float(value) < np.inf:
            kind = "whole number" if whole else "number"
            raise InputError(
                f"{name} of {type(owner).__name__} must be a positive {kind}, not {value!r}."
            )


def grid_of(phi: fem.Function) -> Grid:
    """The grid of a checked level set, whose ghosts are brought up to date. Collective."""
    check_level_set(phi)
    phi.x.scatter_forward()
    check_finite(phi)
    return Grid.of(phi.function_space)


def unit(vector: Any) -> Any:
    """A UFL vector over its length, or zero."""
    return vector / ufl.max_value(ufl.sqrt(ufl.dot(vector, vector)), 1e-150)
