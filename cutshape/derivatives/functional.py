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

from cutshape.assembly.assemble import assemble_scalar, new_vector
from cutshape.assembly.forms import unique
from cutshape.assembly.submeshes import EntityMaps, keep_maps
from cutshape.derivatives.formula import Branch, Evaluation, Formula
from cutshape.derivatives.hessian import assemble_hessian
from cutshape.derivatives.lagrangian import Lagrangian, integral_of
from cutshape.errors import InputError, OperandError, SolveError
from cutshape.parallel import anywhere, total
from cutshape.quadrature.rules import Array
from cutshape.solve.inputs import undisturbed
from cutshape.solve.problem import Problem

_TINY = 1e-300
"""Below this, an integral may have lost its digits."""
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


class Functional:
    """A number that depends on the design, with exact derivatives. Every method is collective.

    Functionals combine with each other and with numbers by ``+ - * / **``, ``abs``, `maximum`,
    `log` and `exp`. Only the result need be within the range of floating point.

    Args:
        form: A UFL form with no test or trial function.
        problems: The problems whose solutions the form needs, in solving order. They are
            solved when their inputs have changed, and differentiated by their adjoints.
        entity_maps: Those of any submeshes that the form reads, as in DOLFINx.
    """

    def __init__(
        self, form: ufl.Form, problems: Sequence[Problem] = (), *, entity_maps: EntityMaps = None
    ) -> None:
        keep_maps(form, entity_maps)
        listed = problems if isinstance(problems, Sequence) else [problems]
        integral = integral_of(form, listed)
        self._integrals = [integral]
        self._formula = Formula("variable", leaf=integral)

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
        """The value for the current level set."""
        if self._plain:
            return self._integrals[0].value()
        evaluation, values = self._evaluate()
        return float(_finite(evaluation.value, values, "value"))

    def gradient(self, wrt: fem.Function) -> la.Vector:
        """The derivative with respect to each dof of ``wrt``, with ghosts updated.

        Args:
            wrt: The level set, or any other function in the forms that is not solved for.
        """
        if self._plain:
            self._depending_on(wrt)
            return self._integrals[0].gradient(wrt)
        (values,) = self._branch_gradients(wrt, [({}, 1)])
        result = new_vector(wrt.function_space)
        result.array[:] = values
        return result

    def hessian_action(self, wrt: fem.Function, direction: Any) -> la.Vector:
        """The derivative of the gradient along a direction, with ghosts updated.

        Args:
            wrt: As for `gradient`.
            direction: A function, vector or array of dofs in the space of ``wrt``.
        """
        used = self._depending_on(wrt)
        along = dof_values(direction, wrt)
        first, second, units = self._derivatives(used)
        integrals, result = [self._integrals[i] for i in used], new_vector(wrt.function_space)
        for factor, integral in zip(first, integrals, strict=True):
            if factor:
                result.array[:] += factor * integral.hessian_action(wrt, along).array
        if second.any():
            gradients = [integral.gradient(wrt) for integral in integrals]
            rates = second @ ([dot(gradient, along) for gradient in gradients] / units)
            result.array[:] += rates @ ([gradient.array for gradient in gradients] / units[:, None])
        return result

    def hessian(self, wrt: fem.Function) -> PETSc.Mat:
        """The sparse matrix of second derivatives, for a functional with no problems."""
        used = self._depending_on(wrt)
        for integral in (i for i in self._integrals if i.sweep is not None or not i.has_hessian):
            integral.partial(wrt)  # it refuses, and says why
        if self._problems:
            raise InputError("The Hessian through a problem is dense. Use hessian_action instead.")
        first, second, units = self._derivatives(used)
        with np.errstate(all="ignore"):
            bends = second / units / units[:, None]
        if not np.isfinite(bends).all() or (np.abs(bends[second != 0]) < _TINY).any():
            raise SolveError(
                "The integrals of this Functional are too far from 1 for an assembled Hessian. "
                "Scale their integrands, or use hessian_action instead."
            )
        return assemble_hessian([self._integrals[i].partial(wrt) for i in used], first, bends, wrt)

    @staticmethod
    def _of(integral: Lagrangian) -> Functional:
        """The functional that is one integral, or what stands in for one."""
        result = object.__new__(Functional)
        result._integrals, result._formula = [integral], Formula("variable", leaf=integral)
        return result

    def _with_integrals(self, integrals: Sequence[Lagrangian]) -> Functional:
        """The same formula of other integrals."""
        result = object.__new__(Functional)
        result._integrals = list(integrals)
        result._formula = self._formula.renamed(dict(zip(self._integrals, integrals, strict=True)))
        return result

    def _branch_values(self, branches: Sequence[tuple[Branch, int]]) -> tuple[float, Array]:
        """The value, and that of each of some `Formula.branches` with its sign."""
        evaluation, values = self._evaluate()
        found = np.array([evaluation.value, *(evaluation.branch(*b)[0] for b in branches)])
        return float(_finite(found, values, "value")[0]), found[1:]

    @undisturbed
    def _branch_gradients(self, wrt: fem.Function, branches: Sequence[tuple[Branch, int]]) -> Array:
        """The gradient of each of some `Formula.branches`, shape (branches, dofs)."""
        used = self._depending_on(wrt)
        if self._plain:
            return np.outer([sign for _, sign in branches], self._integrals[0].gradient(wrt).array)
        evaluation, values = self._evaluate()
        rates = np.array([evaluation.branch(*branch)[1] for branch in branches])[:, used]
        result = np.zeros((len(branches), len(wrt.x.array)))
        groups: dict[object, dict[Lagrangian, Array]] = {}
        for i, factors in zip(used, _finite(rates, values, "derivative").T, strict=True):
            if factors.any():  # a lesser term of a maximum needs no adjoint
                integral = self._integrals[i]
                groups.setdefault(integral.sweep or integral, {})[integral] = factors
        for group in groups.values():
            rows = np.flatnonzero(np.any(list(group.values()), axis=0))
            if len(rows) < len(group):
                for row in rows:
                    terms = [(factors[row], integral) for integral, factors in group.items()]
                    result[row] += terms[0][1].joint_gradient(wrt, terms)
                continue
            for integral, factors in group.items():
                result += np.outer(factors, integral.gradient(wrt).array)
        return result

    @property
    def _problems(self) -> list[Problem]:
        return unique(problem for integral in self._integrals for problem in integral.problems)

    @property
    def _plain(self) -> bool:
        return self._formula.operation == "variable"

    @undisturbed
    def _values(self) -> Array:
        return np.array([integral.value() for integral in self._integrals])

    def _combine(self, values: Any) -> Any:
        return Evaluation(self._formula, self._integrals, values).value

    def _evaluate(self) -> tuple[Evaluation, Array]:
        """The formula for the current level set, and the values of its integrals."""
        values = self._values()
        evaluation = Evaluation(self._formula, self._integrals, values)
        if (lost := np.abs(values) < _TINY).any():
            doubt = abs(
                float(self._combine(np.where(lost, _TINY, values))) - float(evaluation.value)
            )
            if not doubt < 1e-12 * abs(float(evaluation.value)) + _TINY**0.5:
                for i in np.flatnonzero(lost):
                    _check_underflow(self._integrals[i].form)
        return evaluation, values

    def _derivatives(self, used: list[int]) -> tuple[Array, Array, Array]:
        """The gradient and the Hessian of the formula with respect to some of its integrals.

        To stay within range, the Hessian takes each in its own unit, which comes third.
        """
        if self._plain:
            return np.ones(1), np.zeros((1, 1)), np.ones(1)
        evaluation, values = self._evaluate()
        units = np.ldexp(0.5, np.frexp(values)[1])
        first, second = evaluation.gradient()[used], evaluation.hessian(units)[np.ix_(used, used)]
        _finite(np.append(first, second), values, "derivative")
        return first, second, units[used]

    def _reading(self, wrt: fem.Function) -> list[int]:
        """Which of the integrals depend on a function."""
        return [
            i
            for i, integral in enumerate(self._integrals)
            if any(f.x._cpp_object is wrt.x._cpp_object for f in integral.functions)
        ]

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
            given = [
                g for _, bc in problem._unknowns.bcs for g in (bc.g, *getattr(bc, "reads", ()))
            ]
            values = [_unwrapped(getattr(g, "x", None)) for g in given]
            for function in (wrt, *states):
                if any(value is _unwrapped(function.x) for value in values):
                    raise InputError(
                        f"{function.name!r} is a Dirichlet value of {problem._name}, and those "
                        "are not differentiated. Impose that condition weakly, by Nitsche's method."
                    )
        used = self._reading(wrt)
        if not used:
            raise InputError(
                f"The functional does not depend on {wrt.name!r}. Pass the very function that its "
                "forms or its Cut were made with, not a copy. Check also that it lists its "
                "problems, and that the forms use the measures of the cut, such as phase.dx."
            )
        return used


def maximum(*functionals: Functional | float) -> Functional:
    """The greatest of some functionals and numbers, given one by one or as a list.

    An `Optimiser` that minimises or bounds it treats its terms as separate constraints. Its
    derivatives are those of the greatest term, or of the first of several that tie.
    """
    terms: Sequence[Any] = functionals
    if len(terms) == 1 and isinstance(terms[0], Iterable):
        terms = list(terms[0])
    return _applied("maximum", *terms)


def log(functional: Functional) -> Functional:
    """The natural logarithm of a functional."""
    return _applied("log", functional)


def exp(functional: Functional) -> Functional:
    """The exponential of a functional."""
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
        o._formula if isinstance(o, Functional) else Formula("number", leaf=float(o))
        for o in operands
    )
    result = object.__new__(Functional)
    result._integrals = unique(integral for f in functionals for integral in f._integrals)
    result._formula = Formula(operation, tuple(parts))
    return result


def _unwrapped(value: Any) -> Any:
    """The C++ object of DOLFINx, which some versions hand out in a Python wrapper."""
    return getattr(value, "_cpp_object", value)


def _finite(result: Any, values: Array, what: str) -> Any:
    if not np.isfinite(result).all():
        raise SolveError(
            f"The {what} of a combination of functionals is not finite where they equal "
            f"{values.tolist()}. Look for a division by zero, a logarithm or a root of zero or "
            "less, or a result beyond 1e308."
        )
    return result


def _check_underflow(form: ufl.Form) -> None:
    """Refuse an integral that is next to zero only because a power in it has underflowed."""
    flags = {
        power: ufl.conditional(ufl.And(ufl.ne(base, 0), ufl.lt(abs(power), _TINY**0.5)), 1.0, 0.0)
        for power in ufl.algorithms.extract_type(form, ufl.classes.Power)
        for base, exponent in [power.ufl_operands]
        if not (isinstance(exponent, ufl.classes.RealValue) and float(exponent) <= 2)
    }
    if flags and assemble_scalar(ufl.replace(form, flags)) != 0:
        raise SolveError(
            "A power in the form of a Functional underflows, so its integral is lost. Divide the "
            "base by its typical size s, as in s * Functional((f / s) ** p * dx) ** (1 / p)."
        )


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
