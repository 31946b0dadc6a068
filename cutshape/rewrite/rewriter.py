"""Walking from a functional through its problems to their forms, and building them all again."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem

from cutshape.assembly.forms import unique
from cutshape.derivatives.functional import Functional
from cutshape.derivatives.lagrangian import Lagrangian
from cutshape.eigen.eigenvalue import Eigenvalue
from cutshape.eigen.problem import EigenProblem
from cutshape.errors import InputError
from cutshape.geometry.periodic import Periodic
from cutshape.solve.blocks import without_views
from cutshape.solve.linear import LinearProblem
from cutshape.solve.nonlinear import NonlinearProblem
from cutshape.solve.problem import Problem
from cutshape.transient.problem import TransientProblem
from cutshape.transient.run import Run


class Rewriter:
    """Subclasses say what becomes of forms, unknowns and Dirichlet conditions. Collective.

    What the functionals share, their rewritten versions share too.
    """

    def functionals(self, functionals: Sequence[Functional]) -> list[Functional]:
        """The rewritten functionals."""
        integrals = unique(integral for f in functionals for integral in f._integrals)
        problems = unique(problem for integral in integrals for problem in integral.problems)
        states = [state for problem in problems for state in problem._states]
        solved = self.problems()
        for problem in (problem for problem in problems if problem not in solved):
            if isinstance(problem, EigenProblem):
                solved[problem] = self._eigenproblem(problem, states, solved)
            elif isinstance(problem, Run):
                solved[problem] = self.run(problem, self._problem(problem, states))
            else:
                solved[problem] = self._problem(problem, states)
        for problem in problems:  # a rewritten one may have the same unknowns
            problem._origin.claim(problem._unknowns)
        new = {
            integral: Eigenvalue(solved[integral.problem], integral.index)
            if isinstance(integral, Eigenvalue)
            else integral.like(self.scalar(integral), [solved[p] for p in integral.problems])
            for integral in integrals
        }
        return [f._with_integrals([new[i] for i in f._integrals]) for f in functionals]

    def problems(self) -> dict[Problem, Any]:
        """Where to keep the rewritten problems. Those that are there are used again."""
        return {}

    def _problem(self, problem: Problem, states: list[fem.Function]) -> Problem:
        def rewritten(forms: list[ufl.Form]) -> list[ufl.Form]:
            return [self.equation(without_views(form, states), problem) for form in forms]

        u = [self.unknown(function) for function in problem._unknowns.functions]
        options = {
            "bcs": self.conditions(problem),
            "periodic": self.periodic(problem._unknowns.periodic),
            "petsc_options": problem._options,
            "petsc_options_prefix": problem._prefix,
        }
        step = problem._step if isinstance(problem, Run) else problem
        if isinstance(step, LinearProblem):
            a = [rewritten(row) for row in step._table]
            return LinearProblem(a, rewritten(step._loads), u=u, **options)  # type: ignore[arg-type]
        return NonlinearProblem(rewritten(problem._residual), u, **options)  # type: ignore[arg-type]

    def _eigenproblem(
        self, problem: EigenProblem, states: list[fem.Function], solved: dict[Problem, Problem]
    ) -> EigenProblem:
        if missing := [earlier for earlier in problem._problems if earlier not in solved]:
            raise InputError(f"List {missing[0]._name} in problems, before {problem._name}.")
        return EigenProblem._into(
            [*map(self.unknown, problem.modes)],
            self.equation(without_views(problem._a, states), problem),
            self.inertia(without_views(problem._m, states), problem),
            problems=[solved[earlier] for earlier in problem._problems],
            bcs=self.conditions(problem),
            periodic=self.periodic(problem._unknowns.periodic),
            petsc_options=problem._options,
        )

    def run(self, old: Run, step: Problem) -> Run:
        """The run of a rewritten step. It reads the same data, so it shares their schedule."""
        new = TransientProblem(step, previous=old._levels.table, steps=old._steps)
        new._levels.initial, new._guess = old._levels.initial, old._guess
        old._schedule.watch(new._schedule.settings)
        new._schedule = old._schedule
        return new

    def scalar(self, integral: Lagrangian) -> ufl.Form:
        """The new form of one integral of a functional."""
        raise NotImplementedError

    def equation(self, form: ufl.Form, problem: Problem) -> ufl.Form:
        """The new form of a block, a load or a residual, which may be empty."""
        raise NotImplementedError

    def inertia(self, form: ufl.Form, problem: Problem) -> ufl.Form:
        """The new mass, or geometric stiffness, of an eigenvalue problem."""
        return self.equation(form, problem)

    def unknown(self, function: fem.Function) -> fem.Function:
        """What the new problem solves for."""
        return function

    def periodic(self, old: Periodic | None) -> Periodic | None:
        """The periodic conditions of the new problem."""
        return old

    def conditions(self, problem: Problem) -> list[fem.DirichletBC]:
        """The Dirichlet conditions of the new problem."""
        return [bc for _, bc in problem._unknowns.bcs]
