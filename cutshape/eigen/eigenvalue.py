"""Eigenvalues in a `Functional`."""

from __future__ import annotations

from typing import NoReturn

from dolfinx import fem, la

from cutshape.assembly.assemble import new_vector
from cutshape.derivatives.lagrangian import Lagrangian
from cutshape.eigen.modal import Modal
from cutshape.errors import InputError
from cutshape.quadrature.rules import Array
from cutshape.solve.blocks import applied

NO_HESSIAN = "The Hessian of an eigenvalue is not offered. Take differences of its gradient."


class Eigenvalue(Lagrangian):
    """One eigenvalue, in the place of an integral. Its form is the energy of a mode."""

    has_hessian = False

    def __init__(self, problem: Modal, index: int) -> None:
        mode = problem.modes[0]
        super().__init__(applied(applied(problem.a, mode), mode), [*problem.problems, problem])
        self.problem, self.index = problem, index

    def value(self) -> float:
        """Solve what is out of date."""
        self.solve()
        return float(self.problem.values[self.index])

    def gradient(self, wrt: fem.Function) -> la.Vector:
        """The derivative along the mode that the solve has chosen."""
        self.solve()
        result = new_vector(wrt.function_space)
        result.array[:] = self.problem.changes.entry(self.index, self.index, wrt)
        return result

    def partial(self, wrt: fem.Function) -> NoReturn:
        """Refuse the assembled Hessian."""
        raise InputError(NO_HESSIAN)

    def hessian_action(self, wrt: fem.Function, direction: Array) -> NoReturn:
        """Refuse."""
        raise InputError(NO_HESSIAN)
