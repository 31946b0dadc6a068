"""Functionals, and arithmetic on them."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

from petsc4py import PETSc

import jax
import numpy as np
import ufl
from dolfinx import fem, la

from cutshape.assembly.assemble import new_vector
from cutshape.assembly.forms import unique
from cutshape.derivatives.hessian import assemble_hessian
from cutshape.derivatives.lagrangian import Lagrangian
from cutshape.errors import InputError, SolveError
from cutshape.parallel import anywhere, total
from cutshape.quadrature.rules import Array
from cutshape.quadrature.scope import double_precision
from cutshape.solve.problem import Problem

type Formula = Callable[[Mapping[Lagrangian, Any]], Any]


def _arithmetic(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: Functional, other: Functional | float) -> Functional:
        if isinstance(other, Functional):
            integrals, theirs = unique([*self._integrals, *other._integrals]), other._formula
        elif isinstance(other, Real):
            number = int(other) if float(other).is_integer() and abs(other) < 64 else float(other)
            integrals, theirs = self._integrals, lambda values: number
        else:
            return NotImplemented
        left, right = (theirs, self._formula) if reflected else (self._formula, theirs)
        result = object.__new__(Functional)
        result._integrals = integrals
        result._formula = lambda values: operation(left(values), right(values))
        return result

    return method


class Functional:
    """A number that depends on the design, with exact derivatives. Every method is collective.

    Functionals combine with each other and with numbers by ``+ - * / **``.

    Args:
        form: A UFL form with no test or trial function.
        problems: The problems whose solutions the form needs, in solving order. They are
            solved when their inputs have changed, and differentiated by their adjoints.
    """

    __array_ufunc__ = None  # lets a NumPy scalar be a factor

    def __init__(self, form: ufl.Form, problems: Sequence[Problem] = ()) -> None:
        listed = problems if isinstance(problems, Sequence) else [problems]
        integral = Lagrangian(form, listed)
        self._integrals = [integral]
        self._formula: Formula = lambda values: values[integral]

    __add__, __radd__ = _arithmetic(operator.add), _arithmetic(operator.add, True)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, True)
    __mul__, __rmul__ = _arithmetic(operator.mul), _arithmetic(operator.mul, True)
    __pow__, __rpow__ = _arithmetic(operator.pow), _arithmetic(operator.pow, True)
    __truediv__ = _arithmetic(operator.truediv)
    __rtruediv__ = _arithmetic(operator.truediv, True)

    def __neg__(self) -> Functional:
        result: Functional = -1 * self
        return result

    def __pos__(self) -> Functional:
        return self

    def value(self) -> float:
        """The value for the current level set."""
        values = self._values()
        with np.errstate(all="ignore"):
            return float(_finite(self._combine(values), values, "value"))

    def gradient(self, wrt: fem.Function) -> la.Vector:
        """The derivative with respect to each dof of ``wrt``, with ghosts updated.

        Args:
            wrt: The level set, or any other function in the forms that is not solved for.
        """
        used = self._depending_on(wrt)
        if self._plain:
            return self._integrals[0].gradient(wrt)
        first, result = self._derivative(1), new_vector(wrt.function_space)
        for i in used:
            result.array[:] += first[i] * self._integrals[i].gradient(wrt).array
        return result

    def hessian_action(self, wrt: fem.Function, direction: Any) -> la.Vector:
        """The derivative of the gradient along a direction, with ghosts updated.

        Args:
            wrt: As for `gradient`.
            direction: A function, vector or array of dofs in the space of ``wrt``.
        """
        used = self._depending_on(wrt)
        along = dof_values(direction, wrt)
        first, second = self._derivative(1)[used], self._derivative(2)[np.ix_(used, used)]
        integrals, result = [self._integrals[i] for i in used], new_vector(wrt.function_space)
        for factor, integral in zip(first, integrals, strict=True):
            result.array[:] += factor * integral.hessian_action(wrt, along).array
        if second.any():
            gradients = [integral.gradient(wrt) for integral in integrals]
            rates = second @ [dot(gradient, along) for gradient in gradients]
            result.array[:] += rates @ np.array([gradient.array for gradient in gradients])
        return result

    def hessian(self, wrt: fem.Function) -> PETSc.Mat:
        """The sparse matrix of second derivatives, for a functional with no problems."""
        used = self._depending_on(wrt)
        if self._problems:
            raise InputError("The Hessian through a problem is dense. Use hessian_action instead.")
        first, second = self._derivative(1)[used], self._derivative(2)[np.ix_(used, used)]
        return assemble_hessian([self._integrals[i].partial(wrt) for i in used], first, second, wrt)

    def _with_integrals(self, integrals: Sequence[Lagrangian]) -> Functional:
        """The same formula of other integrals."""
        formula, pairs = self._formula, list(zip(self._integrals, integrals, strict=True))
        result = object.__new__(Functional)
        result._integrals = list(integrals)
        result._formula = lambda values: formula({old: values[new] for old, new in pairs})
        return result

    @property
    def _problems(self) -> list[Problem]:
        return unique(problem for integral in self._integrals for problem in integral.problems)

    @cached_property
    def _plain(self) -> bool:
        marker = np.float64(2.0)
        with np.errstate(all="ignore"):
            return self._formula(dict.fromkeys(self._integrals, marker)) is marker

    def _values(self) -> Array:
        return np.array([integral.value() for integral in self._integrals])

    def _combine(self, values: Any) -> Any:
        return self._formula({integral: values[i] for i, integral in enumerate(self._integrals)})

    @cached_property
    def _rates(self) -> dict[int, Callable[[Array], Any]]:
        return {1: jax.jit(jax.grad(self._combine)), 2: jax.jit(jax.hessian(self._combine))}

    def _derivative(self, order: int) -> Array:
        """The gradient or the Hessian of the formula with respect to its integrals."""
        if self._plain:
            return np.ones(1) if order == 1 else np.zeros((1, 1))
        values = self._values()
        with double_precision():
            return _finite(np.array(self._rates[order](values)), values, "derivative")

    def _depending_on(self, wrt: fem.Function) -> list[int]:
        if not isinstance(wrt, fem.Function):
            raise InputError(
                f"wrt must be a dolfinx.fem.Function, not {type(wrt).__name__}. In place of a "
                "Constant, use a DG0 function and add up its gradient."
            )
        states = [f for problem in self._problems for f in problem._unknowns.functions]
        for problem in self._problems:
            if wrt in problem._unknowns.functions:
                raise InputError(f"wrt is the unknown of {problem._name}, so it cannot be varied.")
            values = [getattr(bc.g, "x", None) for _, bc in problem._unknowns.bcs]
            for function in (wrt, *states):
                if any(value is function.x._cpp_object for value in values):
                    raise InputError(
                        f"{function.name!r} is a Dirichlet value of {problem._name}, and those "
                        "are not differentiated. Impose that condition weakly, by Nitsche's method."
                    )
        used = [
            i
            for i, integral in enumerate(self._integrals)
            if any(f.x._cpp_object is wrt.x._cpp_object for f in integral.functions)
        ]
        if not used:
            raise InputError(
                f"The functional does not depend on {wrt.name!r}. Pass the very function that its "
                "forms or its Cut were made with, not a copy. Check also that it lists its "
                "problems, and that the forms use the measures of the cut, such as phase.dx."
            )
        return used


def _finite(result: Any, values: Array, what: str) -> Any:
    if not np.isfinite(result).all():
        raise SolveError(
            f"The {what} of a combination of functionals is not finite where they equal "
            f"{values.tolist()}. Look for a division by zero, or a root of zero or less."
        )
    return result


def dof_values(direction: Any, like: fem.Function) -> Array:
    """A user's direction as the local array of a function, ghosts updated. Collective."""
    vector = new_vector(like.function_space)
    given = direction.x if isinstance(direction, fem.Function) else direction
    values = np.asarray(getattr(given, "array", given))
    owned = vector.index_map.size_local * vector.block_size
    fits = values.shape in ((owned,), vector.array.shape) and values.dtype.kind in "fiu"
    if anywhere(like.function_space.mesh.comm, not (fits and np.isfinite(values).all())):
        raise InputError(
            f"A direction is a Function, a Vector or an array of finite dofs in the space of "
            f"{like.name!r}."
        )
    vector.array[:owned] = values[:owned]
    vector.scatter_forward()
    return np.array(vector.array)


def dot(vector: la.Vector, values: Array) -> float:
    """The inner product over the dofs of all ranks. Collective."""
    owned = vector.index_map.size_local * vector.block_size
    return total(vector.index_map.comm, vector.array[:owned] * values[:owned])
