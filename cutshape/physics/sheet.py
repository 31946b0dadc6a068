"""A mark on the first Lamé constant of a thin sheet, which its value alone does not show.

A number keeps the mark when it is scaled by numbers, as by a thickness, and an expression keeps
it within any larger one.
"""

from numbers import Real
from typing import Any
from weakref import WeakValueDictionary

import ufl
from ufl.corealg.traversal import pre_traversal

from cutshape.physics.operands import Expr, Scalar

_expressions: WeakValueDictionary[int, Expr] = WeakValueDictionary()


class _Number(float):
    def __mul__(self, other: Any) -> Any:
        product = float(self) * other
        return product if product is other else marked(product)

    def __truediv__(self, other: Any) -> Any:
        return marked(float(self) / other)

    __rmul__ = __mul__


def marked(value: Any) -> Any:
    """The same number or expression, with the mark."""
    if isinstance(value, Real):
        return _Number(value)
    if isinstance(value, ufl.core.operator.Operator):  # UFL shares its literals between users
        _expressions[id(value)] = value
    return value


def is_marked(value: Scalar) -> bool:
    """Whether a value was made from a marked one."""
    if isinstance(value, ufl.core.expr.Expr):
        return any(id(node) in _expressions for node in pre_traversal(value))
    return isinstance(value, _Number)
