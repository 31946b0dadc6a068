"""Checking what the terms are given, and finding the degree and the length that they need."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.cut import Phase
from cutshape.geometry.degree import estimate_degree

type Expr = ufl.core.expr.Expr
type Scalar = float | Expr


def check_phase(phase: Phase) -> int:
    """Refuse anything but a phase, and return its dimension."""
    if not isinstance(phase, Phase):
        raise InputError(f"A phase is cut.inside or cut.outside, not {type(phase).__name__}.")
    return int(core(phase).source.mesh.geometry.dim)


def check_fields(shape: tuple[int, ...] | None = None, **fields: Expr) -> None:
    """Refuse anything but UFL expressions of one shape: ``shape``, or that of the first."""
    for name, field in fields.items():
        if not isinstance(field, ufl.core.expr.Expr):
            raise InputError(
                f"{name} must be a function, or a test or trial function, "
                f"not {type(field).__name__}."
            )
        shape = field.ufl_shape if shape is None else shape
        if field.ufl_shape != shape:
            raise InputError(f"{name} must have shape {shape}, not {field.ufl_shape}.")


def check_scalars(low: float = 0.0, *, strict: bool = False, **values: Scalar) -> None:
    """Refuse anything but scalar expressions, and finite numbers from (or above) ``low``."""
    for name, value in values.items():
        if isinstance(value, Real):
            if not np.isfinite(float(value)):
                raise InputError(f"{name} must be finite, not {value}.")
            if float(value) < low or (strict and value == low):
                bound = "above" if strict else "at least"
                raise InputError(f"{name} must be {bound} {low:g}, not {value}.")
        elif not isinstance(value, ufl.core.expr.Expr) or value.ufl_shape:
            raise InputError(
                f"{name} must be a number, a fem.Constant or a scalar UFL expression, "
                f"not {value!r:.60}."
            )


def is_zero(value: Any) -> bool:
    """Whether a factor is a literal zero, so that its term can be left out."""
    return isinstance(value, ufl.classes.Zero) or (isinstance(value, Real) and value == 0)


def extent(phase: Phase) -> fem.Constant:
    """The longest side of the bounding box of the mesh. Collective."""
    core(phase).source.follow()
    return core(phase).source.grid.extent()


def degree(*factors: Scalar) -> int:
    """The degree of a product. UFL would give each part of a mixed element that of the whole."""
    return sum(_degree(ufl.as_ufl(factor)) for factor in factors)


def _degree(expression: Expr) -> int:
    if isinstance(expression, ufl.classes.ListTensor):
        return max(map(_degree, expression.ufl_operands))
    part = _part(expression)
    return estimate_degree(expression)[0] if part is None else int(part.embedded_superdegree)


def continuous(expression: Expr) -> bool:
    """Whether every finite element function in an expression is continuous."""
    element = _part(expression)
    if isinstance(expression, ufl.classes.FormArgument):
        element = expression.ufl_element()
    if element is None:
        return all(map(continuous, expression.ufl_operands))
    return all(leaf in ufl.H1 for leaf in _leaves(element))


def _part(expression: Expr) -> Any:
    """The element of one component of a mixed function, or None for anything else."""
    if not isinstance(expression, ufl.classes.Indexed):
        return None
    whole, (index, *_) = expression.ufl_operands
    mixed = isinstance(whole, ufl.classes.FormArgument) and whole.ufl_element().is_mixed
    if not mixed or not isinstance(index, ufl.classes.FixedIndex):
        return None
    mesh, leaves = whole.ufl_function_space().ufl_domain(), list(_leaves(whole.ufl_element()))
    ends = np.cumsum([ufl.FunctionSpace(mesh, leaf).value_size for leaf in leaves])
    return leaves[np.searchsorted(ends, int(index), side="right")]


def _leaves(element: Any) -> Iterator[Any]:
    if element.is_mixed:
        for part in element.sub_elements:
            yield from _leaves(part)
    else:
        yield element
