"""The value and the derivatives of a formula of integrals, by the chain rule."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la

from cutshape.assembly.assemble import assemble_scalar, new_vector
from cutshape.assembly.forms import unique
from cutshape.derivatives.formula import Branch, Evaluation, Formula
from cutshape.derivatives.hessian import assemble_hessian
from cutshape.derivatives.lagrangian import Lagrangian
from cutshape.errors import InputError, SolveError
from cutshape.parallel import anywhere, total
from cutshape.quadrature.rules import Array
from cutshape.solve.equations import Equations
from cutshape.solve.inputs import undisturbed

_TINY = 1e-300
"""Below this, an integral may have lost its digits."""


class Combination:
    """A formula of integrals: the core of a `Functional`. Every method is collective."""

    def __init__(self, integrals: Sequence[Lagrangian], formula: Formula) -> None:
        self.integrals, self.formula = list(integrals), formula

    @classmethod
    def of(cls, integral: Lagrangian) -> Combination:
        """One integral, or what stands in for one."""
        return cls([integral], Formula("variable", leaf=integral))

    def renamed(self, new: dict[Lagrangian, Lagrangian]) -> Combination:
        """The same formula of other integrals."""
        return Combination([new[old] for old in self.integrals], self.formula.renamed(new))

    def value(self) -> float:
        """The value for the current level set."""
        if self._plain:
            return self.integrals[0].value()
        evaluation, values = self.evaluate()
        return float(_finite(evaluation.value, values, "value"))

    def gradient(self, wrt: fem.Function) -> la.Vector:
        """The derivative with respect to each dof of ``wrt``, with ghosts updated."""
        if self._plain:
            self.depending_on(wrt)
            return self.integrals[0].gradient(wrt)
        (values,) = self.branch_gradients(wrt, [({}, 1)])
        result = new_vector(wrt.function_space)
        result.array[:] = values
        return result

    def hessian_action(self, wrt: fem.Function, direction: Any) -> la.Vector:
        """The derivative of the gradient along a direction, with ghosts updated."""
        used = self.depending_on(wrt)
        along = dof_values(direction, wrt)
        first, second, units = self._derivatives(used)
        integrals, result = [self.integrals[i] for i in used], new_vector(wrt.function_space)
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
        used = self.depending_on(wrt)
        for integral in (i for i in self.integrals if i.sweep is not None or not i.has_hessian):
            integral.partial(wrt)  # it refuses, and says why
        if self.problems:
            raise InputError("The Hessian through a problem is dense. Use hessian_action instead.")
        first, second, units = self._derivatives(used)
        with np.errstate(all="ignore"):
            bends = second / units / units[:, None]
        if not np.isfinite(bends).all() or (np.abs(bends[second != 0]) < _TINY).any():
            raise SolveError(
                "The integrals of this Functional are too far from 1 for an assembled Hessian. "
                "Scale their integrands, or use hessian_action instead."
            )
        return assemble_hessian([self.integrals[i].partial(wrt) for i in used], first, bends, wrt)

    def branch_values(self, branches: Sequence[tuple[Branch, int]]) -> tuple[float, Array]:
        """The value, and that of each of some `Formula.branches` with its sign."""
        evaluation, values = self.evaluate()
        found = np.array([evaluation.value, *(evaluation.branch(*b)[0] for b in branches)])
        return float(_finite(found, values, "value")[0]), found[1:]

    @undisturbed
    def branch_gradients(self, wrt: fem.Function, branches: Sequence[tuple[Branch, int]]) -> Array:
        """The gradient of each of some `Formula.branches`, shape (branches, dofs)."""
        used = self.depending_on(wrt)
        if self._plain:
            return np.outer([sign for _, sign in branches], self.integrals[0].gradient(wrt).array)
        evaluation, values = self.evaluate()
        rates = np.array([evaluation.branch(*branch)[1] for branch in branches])[:, used]
        result = np.zeros((len(branches), len(wrt.x.array)))
        groups: dict[object, dict[Lagrangian, Array]] = {}
        for i, factors in zip(used, _finite(rates, values, "derivative").T, strict=True):
            if factors.any():  # a lesser term of a maximum needs no adjoint
                integral = self.integrals[i]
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
    def problems(self) -> list[Equations]:
        return unique(problem for integral in self.integrals for problem in integral.problems)

    @property
    def _plain(self) -> bool:
        return self.formula.operation == "variable"

    @undisturbed
    def values(self) -> Array:
        return np.array([integral.value() for integral in self.integrals])

    def combine(self, values: Any) -> Any:
        return Evaluation(self.formula, self.integrals, values).value

    def evaluate(self) -> tuple[Evaluation, Array]:
        """The formula for the current level set, and the values of its integrals."""
        values = self.values()
        evaluation = Evaluation(self.formula, self.integrals, values)
        if (lost := np.abs(values) < _TINY).any():
            doubt = abs(
                float(self.combine(np.where(lost, _TINY, values))) - float(evaluation.value)
            )
            if not doubt < 1e-12 * abs(float(evaluation.value)) + _TINY**0.5:
                for i in np.flatnonzero(lost):
                    _check_underflow(self.integrals[i].form)
        return evaluation, values

    def _derivatives(self, used: list[int]) -> tuple[Array, Array, Array]:
        """The gradient and the Hessian of the formula with respect to some of its integrals.

        To stay within range, the Hessian takes each in its own unit, which comes third.
        """
        if self._plain:
            return np.ones(1), np.zeros((1, 1)), np.ones(1)
        evaluation, values = self.evaluate()
        units = np.ldexp(0.5, np.frexp(values)[1])
        first, second = evaluation.gradient()[used], evaluation.hessian(units)[np.ix_(used, used)]
        _finite(np.append(first, second), values, "derivative")
        return first, second, units[used]

    def reading(self, wrt: fem.Function) -> list[int]:
        """Which of the integrals depend on a function."""
        return [
            i
            for i, integral in enumerate(self.integrals)
            if any(f.x._cpp_object is wrt.x._cpp_object for f in integral.functions)
        ]

    def depending_on(self, wrt: fem.Function) -> list[int]:
        if not isinstance(wrt, fem.Function):
            raise InputError(
                f"wrt must be a dolfinx.fem.Function, not {type(wrt).__name__}. In place of a "
                "Constant, use a DG0 function and add up its gradient."
            )
        states = [f for problem in self.problems for f in problem.unknowns.functions]
        for problem in self.problems:
            if wrt in problem.unknowns.functions:
                raise InputError(f"wrt is the unknown of {problem.name}, so it cannot be varied.")
            given = [g for _, bc in problem.unknowns.bcs for g in (bc.g, *getattr(bc, "reads", ()))]
            values = [_unwrapped(getattr(g, "x", None)) for g in given]
            for function in (wrt, *states):
                if any(value is _unwrapped(function.x) for value in values):
                    raise InputError(
                        f"{function.name!r} is a Dirichlet value of {problem.name}, and those "
                        "are not differentiated. Impose that condition weakly, by Nitsche's method."
                    )
        used = self.reading(wrt)
        if not used:
            raise InputError(
                f"The functional does not depend on {wrt.name!r}. Pass the very function that its "
                "forms or its Cut were made with, not a copy. Check also that it lists its "
                "problems, and that the forms use the measures of the cut, such as phase.dx."
            )
        return used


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
