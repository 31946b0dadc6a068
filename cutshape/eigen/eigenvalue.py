"""Eigenvalues in a `Functional`, and their derivatives.

For modes of unit mass, the pencil changes by D_ij = a'(u_i, u_j) - lambda m'(u_i, u_j), with the
modes held fixed. D_ii is the derivative of a simple eigenvalue, and the eigenvalues of D are
those of a repeated one. States that the forms read pass their share on through their adjoints.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NoReturn

import numpy as np
import ufl
from dolfinx import fem, la

from cutshape.assembly.assemble import assemble_scalar, new_vector
from cutshape.assembly.forms import joined
from cutshape.derivatives.lagrangian import Lagrangian, integral_of
from cutshape.errors import InputError
from cutshape.quadrature.rules import Array
from cutshape.solve.blocks import applied
from cutshape.solve.origins import frozen_copy

if TYPE_CHECKING:
    from cutshape.eigen.problem import EigenProblem

NO_HESSIAN = "The Hessian of an eigenvalue is not offered. Take differences of its gradient."


class Eigenvalue(Lagrangian):
    """One eigenvalue, in the place of an integral. Its form is the energy of a mode."""

    has_hessian = False

    def __init__(self, problem: EigenProblem, index: int) -> None:
        mode = problem.modes[0]
        super().__init__(applied(applied(problem._a, mode), mode), [*problem._problems, problem])
        self.problem, self.index = problem, index

    def value(self) -> float:
        """Solve what is out of date."""
        self._solve()
        return float(self.problem._values[self.index])

    def gradient(self, wrt: fem.Function) -> la.Vector:
        """The derivative along the mode that the solve has chosen."""
        self._solve()
        result = new_vector(wrt.function_space)
        result.array[:] = self.problem._changes.entry(self.index, self.index, wrt)
        return result

    def partial(self, wrt: fem.Function) -> NoReturn:
        """Refuse the assembled Hessian."""
        raise InputError(NO_HESSIAN)

    def hessian_action(self, wrt: fem.Function, direction: Array) -> NoReturn:
        """Refuse."""
        raise InputError(NO_HESSIAN)


class Changes:
    """The entries of D, each computed once for a solution. Collective."""

    def __init__(self, problem: EigenProblem, a: ufl.Form, m: ufl.Form) -> None:
        self._problem, mode = problem, problem.modes[0]
        self._pair = left, right = frozen_copy(mode), frozen_copy(mode)
        self._value = fem.Constant(mode.function_space.mesh, 0.0)
        form = joined(applied(applied(f, left), right) for f in (a, -self._value * m))
        self._lagrangian = integral_of(form, problem._problems)
        self._known: dict[tuple[int, int, fem.Function], Array] = {}

    def forget(self) -> None:
        """There is a new solution."""
        self._known = {}

    def polished(self, value: float, mode: Array) -> float:
        """The Rayleigh quotient by the forms. The matrices lose digits in slender parts."""
        if value == 0:
            return 0.0
        self._hold(value, [mode, mode])
        return value + assemble_scalar(self._lagrangian.form)

    def _hold(self, value: float, modes: list[Array]) -> None:
        self._value.value = value
        for function, mode in zip(self._pair, modes, strict=True):
            self._problem._unknowns.write(mode, [function])

    def entry(self, i: int, j: int, wrt: fem.Function) -> Array:
        """D_ij for each dof of ``wrt``."""
        problem, key = self._problem, (min(i, j), max(i, j), wrt)
        if key not in self._known:
            if problem._values[[i, j]].min() == 0:  # a rigid motion stays one
                return np.zeros_like(wrt.x.array)
            self._hold(problem._values[[i, j]].mean(), [problem._vectors[k] for k in (i, j)])
            self._known[key] = np.array(self._lagrangian.gradient(wrt).array)
        return self._known[key]
