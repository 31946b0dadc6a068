"""Walking from a functional through its problems to their forms, and building them all again."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem

from cutshape.assembly.forms import unique
from cutshape.derivatives.functional import Functional
from cutshape.derivatives.lagrangian import Lagrangian
from cutshape.eigen.eigenvalue import Eigenvalue
from cutshape.eigen.modal import Modal
from cutshape.errors import InputError
from cutshape.facade import around, core
from cutshape.geometry.periodic import Periodic
from cutshape.solve.blocks import without_views
from cutshape.solve.equations import Equations
from cutshape.solve.linear import LinearEquations
from cutshape.solve.nonlinear import NonlinearEquations
from cutshape.transient.integral import Steps
from cutshape.transient.run import Run


class Rewriter:
    """Subclasses say what becomes of forms, unknowns and Dirichlet conditions. Collective.

    What the functionals share, their rewritten versions share too.
    """

    def functionals(self, functionals: Sequence[Functional]) -> list[Functional]:
        """The rewritten functionals."""
        integrals = unique(integral for f in functionals for integral in core(f).integrals)
        problems = unique(problem for integral in integrals for problem in integral.problems)
        states = [state for problem in problems for state in problem.states]
        solved = self.problems()
        for problem in (problem for problem in problems if problem not in solved):
            if isinstance(problem, Modal):
                solved[problem] = self._eigenproblem(problem, states, solved)
            elif isinstance(problem, Run):
                solved[problem] = self.run(problem, self._problem(problem, states))
            else:
                solved[problem] = self._problem(problem, states)
        for problem in problems:  # a rewritten one may have the same unknowns
            problem.origin.claim(problem.unknowns)
        new = {
            integral: Eigenvalue(solved[integral.problem], integral.index)
            if isinstance(integral, Eigenvalue)
            else integral.like(self.scalar(integral), [solved[p] for p in integral.problems])
            for integral in integrals
        }
        return [around(Functional, core(f).renamed(new)) for f in functionals]

    def problems(self) -> dict[Equations, Any]:
        """Where to keep the rewritten problems. Those that are there are used again."""
        return {}

    def _problem(self, problem: Equations, states: list[fem.Function]) -> Equations:
        def rewritten(forms: list[ufl.Form]) -> list[ufl.Form]:
            return [self.equation(without_views(form, states), problem) for form in forms]

        u = [self.unknown(function) for function in problem.unknowns.functions]
        options: dict[str, Any] = {
            "bcs": self.conditions(problem),
            "periodic": self.periodic(problem.unknowns.periodic),
            "petsc_options": problem.options,
            "petsc_options_prefix": problem.prefix,
        }
        step = problem.step if isinstance(problem, Run) else problem
        if isinstance(step, LinearEquations):
            a = [rewritten(row) for row in step.table]
            return LinearEquations(a, rewritten(step.loads), u=u, **options)
        return NonlinearEquations(rewritten(problem.residual), u, **options)

    def _eigenproblem(
        self, problem: Modal, states: list[fem.Function], solved: dict[Equations, Equations]
    ) -> Modal:
        if missing := [earlier for earlier in problem.problems if earlier not in solved]:
            raise InputError(f"List {missing[0].name} in problems, before {problem.name}.")
        modes = [*map(self.unknown, problem.modes)]
        return Modal(
            self.equation(without_views(problem.a, states), problem),
            self.inertia(without_views(problem.m, states), problem),
            modes=modes,
            problems=[solved[earlier] for earlier in problem.problems],
            bcs=self.conditions(problem),
            periodic=self.periodic(problem.unknowns.periodic),
            petsc_options=problem.options,
        )

    def run(self, old: Run, step: Equations) -> Run:
        """The run of a rewritten step. It reads the same data, so it shares their schedule."""
        new = Steps(step, old.levels.table, old.steps, None)
        new.levels.initial, new.guess = old.levels.initial, old.guess
        old.schedule.watch(new.schedule.settings)
        new.schedule = old.schedule
        return new

    def scalar(self, integral: Lagrangian) -> ufl.Form:
        """The new form of one integral of a functional."""
        raise NotImplementedError

    def equation(self, form: ufl.Form, problem: Equations) -> ufl.Form:
        """The new form of a block, a load or a residual, which may be empty."""
        raise NotImplementedError

    def inertia(self, form: ufl.Form, problem: Equations) -> ufl.Form:
        """The new mass, or geometric stiffness, of an eigenvalue problem."""
        return self.equation(form, problem)

    def unknown(self, function: fem.Function) -> fem.Function:
        """What the new problem solves for."""
        return function

    def periodic(self, old: Periodic | None) -> Periodic | None:
        """The periodic conditions of the new problem."""
        return old

    def conditions(self, problem: Equations) -> list[fem.DirichletBC]:
        """The Dirichlet conditions of the new problem."""
        return [bc for _, bc in problem.unknowns.bcs]
