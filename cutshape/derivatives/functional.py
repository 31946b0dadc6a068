"""Functionals, and arithmetic on them."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, NoReturn

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la

from cutshape.assembly.forms import unique
from cutshape.assembly.submeshes import EntityMaps, keep_maps
from cutshape.derivatives.combination import Combination
from cutshape.derivatives.formula import Formula
from cutshape.derivatives.lagrangian import Lagrangian, integral_of
from cutshape.errors import OperandError
from cutshape.facade import Facade, around, core
from cutshape.solve.problem import Problem, equations_of

_UFUNCS = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.equal: operator.is_,
    np.not_equal: operator.is_not,
}


def _arithmetic(operation: str, reflected: bool = False) -> Any:
    def method(self: Functional, other: Functional | float) -> Functional:
        if not isinstance(other, Functional | Real):
            return NotImplemented
        return _applied(operation, *((other, self) if reflected else (self, other)))

    return method


def _refuse(what: str) -> NoReturn:
    raise OperandError(
        f"A Functional changes with the design, so {what}. To make another Functional, use "
        "cutshape.maximum, cutshape.log, cutshape.exp, abs, or + - * / **. To bound it, use "
        "cutshape.Constraint. For its present value, call .value()."
    )


class Functional(Facade[Combination]):
    r"""A number that depends on the design, with exact derivatives. Every method is collective.

    It is :math:`J(\phi) = j(\phi, u(\phi))`, where the states solve :math:`R(\phi, u) = 0`.

    Functionals combine with each other and with numbers by ``+ - * / **``, ``abs``, `maximum`,
    `log` and `exp`. Only the result need be within the range of floating point.

    Args:
        form: A UFL form with no test or trial function.
        problems: The problems whose solutions the form needs, in solving order. They are
            solved when their inputs have changed, and differentiated by their adjoints.
        entity_maps: Those of any submeshes that the form reads, as in DOLFINx.

    Example:
        >>> a, bcs = physics.heat_conduction(u, v, solid), [cutshape.fixed(V, wall)]
        >>> state = cutshape.LinearProblem(a, v * solid.dx, u=uh, bcs=bcs)
        >>> heat = cutshape.Functional(uh * solid.dx, problems=[state])
        >>> round((heat / cutshape.Functional(1 * solid.dx)).value(), 6)  # 0.6**2 / 3
        0.12
    """

    def __init__(
        self, form: ufl.Form, problems: Sequence[Problem] = (), *, entity_maps: EntityMaps = None
    ) -> None:
        keep_maps(form, entity_maps)
        super().__init__(Combination.of(integral_of(form, equations_of(problems))))

    __add__, __radd__ = _arithmetic("+"), _arithmetic("+", True)
    __sub__, __rsub__ = _arithmetic("-"), _arithmetic("-", True)
    __mul__, __rmul__ = _arithmetic("*"), _arithmetic("*", True)
    __pow__, __rpow__ = _arithmetic("**"), _arithmetic("**", True)
    __truediv__, __rtruediv__ = _arithmetic("/"), _arithmetic("/", True)

    def __neg__(self) -> Functional:
        result: Functional = -1 * self
        return result

    def __pos__(self) -> Functional:
        return self

    def __abs__(self) -> Functional:
        return maximum(self, -self)

    def __lt__(self, other: Any) -> NoReturn:
        _refuse("it cannot be compared, as max, min and sorted would do")

    __le__ = __gt__ = __ge__ = __lt__

    def __float__(self) -> NoReturn:
        _refuse("it is not a number, as float and the math module need")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """Let a NumPy scalar be an operand."""
        if ufunc not in _UFUNCS or method != "__call__" or options or any(map(np.ndim, inputs)):
            _refuse(f"numpy.{ufunc.__name__} does not apply to it")
        return _UFUNCS[ufunc](*(np.asarray(operand).item() for operand in inputs))

    def value(self) -> float:
        r""":math:`J(\phi)` for the current level set. Problems that are out of date are solved.

        Example:
            >>> area = cutshape.Functional(1 * solid.dx)
            >>> phi.x.array[:] -= 0.1
            >>> round(area.value(), 6)
            0.7
        """
        return core(self).value()

    def gradient(self, wrt: fem.Function) -> la.Vector:
        r"""The derivative with respect to each dof of ``wrt``, with ghosts updated.

        .. math:: J' = \partial_\phi j + \lambda^T \partial_\phi R, \qquad
            (\partial_u R)^T \lambda = -\partial_u j.

        Args:
            wrt: The level set, or any other function in the forms that is not solved for.

        Example:
            >>> g = cutshape.Functional(x[0] * solid.dx).gradient(phi)
            >>> owned = g.array[: g.index_map.size_local]
            >>> round(msh.comm.allreduce(float(owned.sum())), 6)  # as phi rises, x = 0.6 recedes
            -0.6
        """
        return core(self).gradient(wrt)

    def hessian_action(self, wrt: fem.Function, direction: Any) -> la.Vector:
        r"""The derivative of the gradient along a direction, with ghosts updated.

        :math:`J''(\phi) \, d`, by one tangent and one more adjoint solve for each problem.

        Args:
            wrt: As for `gradient`.
            direction: A function, vector or array of dofs in the space of ``wrt``.

        Example:
            >>> J, ones = cutshape.Functional(x[0] * solid.dx), np.ones_like(phi.x.array)
            >>> h = J.hessian_action(phi, ones)  # J = (0.6 - t)**2 / 2 for phi + t
            >>> round(msh.comm.allreduce(float(h.array[: h.index_map.size_local].sum())), 6)
            1.0
        """
        return core(self).hessian_action(wrt, direction)

    def hessian(self, wrt: fem.Function) -> PETSc.Mat:
        r"""The sparse matrix of second derivatives, for a functional with no problems.

        :math:`H_{ij} = \partial^2 J / \partial\phi_i \partial\phi_j`.

        Example:
            >>> H = cutshape.Functional(x[0] * solid.dx).hessian(phi)
            >>> round(H.getRowSum().sum(), 6)  # J = (0.6 - t)**2 / 2 for phi + t
            1.0
        """
        return core(self).hessian(wrt)


def functional_of(integral: Lagrangian) -> Functional:
    """The functional that is one integral, or what stands in for one."""
    return around(Functional, Combination.of(integral))


def maximum(*functionals: Functional | float) -> Functional:
    r""":math:`\max_i J_i`, of some functionals and numbers, given one by one or as a list.

    An `Optimiser` that minimises or bounds it treats its terms as separate constraints. Its
    derivatives are those of the greatest term, or of the first of several that tie.

    Example:
        >>> area = cutshape.Functional(1 * solid.dx)
        >>> round(cutshape.maximum(area, 2 - 2 * area, 0.5).value(), 6)
        0.8
    """
    terms: Sequence[Any] = functionals
    if len(terms) == 1 and isinstance(terms[0], Iterable):
        terms = list(terms[0])
    return _applied("maximum", *terms)


def log(functional: Functional) -> Functional:
    r"""The functional :math:`\ln J`.

    Example:
        >>> bool(np.isclose(cutshape.log(cutshape.Functional(1 * solid.dx)).value(), np.log(0.6)))
        True
    """
    return _applied("log", functional)


def exp(functional: Functional) -> Functional:
    """The functional :math:`e^J`.

    Example:
        >>> bool(np.isclose(cutshape.exp(cutshape.Functional(1 * solid.dx)).value(), np.exp(0.6)))
        True
    """
    return _applied("exp", functional)


def _applied(operation: str, *operands: Any) -> Functional:
    functionals = [operand for operand in operands if isinstance(operand, Functional)]
    if not functionals or not all(isinstance(o, Functional | Real) for o in operands):
        given = ", ".join(type(operand).__name__ for operand in operands) or "nothing"
        raise OperandError(
            f"cutshape.{operation} acts on a cutshape.Functional, but was given {given}. Within a "
            "form, use ufl.max_value, ufl.ln or ufl.exp."
        )
    parts = (
        core(o).formula if isinstance(o, Functional) else Formula("number", leaf=float(o))
        for o in operands
    )
    integrals = unique(integral for f in functionals for integral in core(f).integrals)
    return around(Functional, Combination(integrals, Formula(operation, tuple(parts))))
