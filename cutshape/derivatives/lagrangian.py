"""One integral under a chain of problems: its value, adjoints and second-order adjoints.

With states u_k and residuals R_k, the Lagrangian is L = J + sum R_k(u_1..u_k; lambda_k). The
adjoints make it stationary in every state, last problem first, and its partial derivative is
then the gradient of J. Doing the same to the directional derivative of L gives a Hessian action.
"""

from collections.abc import Sequence
from functools import cached_property

import ufl
from dolfinx import fem, la

from cutshape.assembly.assemble import assemble_scalar
from cutshape.assembly.forms import check_form, joined, pinned, unique
from cutshape.derivatives.partial import Partial, along, slope
from cutshape.errors import InputError
from cutshape.quadrature.rules import Array
from cutshape.solve.blocks import applied, without_views
from cutshape.solve.inputs import Inputs, functions_of
from cutshape.solve.problem import Problem


class Lagrangian:
    """A scalar form and the problems, in solving order, that its states come from."""

    def __init__(self, form: ufl.Form, problems: Sequence[Problem]) -> None:
        check_form(form, 0, "The form of a Functional")
        if form.empty():
            raise InputError("The form of a Functional is zero: it has no integral.")
        if not all(isinstance(problem, Problem) for problem in problems):
            raise InputError(
                "problems must be a list of cutshape.LinearProblem or NonlinearProblem."
            )
        self.problems = unique(problems)
        self.comm = form.ufl_domains()[0].ufl_cargo().comm
        self.states = [f for problem in self.problems for f in problem._unknowns.functions]
        if len(unique(self.states)) != len(self.states):
            raise InputError("Two problems solve for the same function. Give each its own u.")
        forms = [form, *(row for problem in self.problems for row in problem._residual)]
        wholes = [f for f in functions_of(forms) if not len(f.function_space.component())]
        self.form = without_views(pinned(form), wholes)
        self._residuals = [
            [without_views(row, wholes) for row in p._residual] for p in self.problems
        ]
        self.forms = [self.form, *(row for rows in self._residuals for row in rows)]
        self.functions = functions_of(self.forms)
        self._check_order()
        self._inputs = Inputs(self.comm, self.forms)
        self._partials: dict[fem.Function, Partial] = {}
        self._second: dict[fem.Function, _SecondOrder] = {}

    def _check_order(self) -> None:
        for k, rows in enumerate(self._residuals):
            read = functions_of(rows)
            for later in self.problems[k + 1 :]:
                if any(function in read for function in later._unknowns.functions):
                    raise InputError(
                        f"List the problems in solving order: {self.problems[k]._name} needs the "
                        f"solution of {later._name}. If each needs the other, make them one "
                        "problem with mixed elements or blocks."
                    )

    def value(self) -> float:
        """Solve what is out of date, and integrate."""
        for problem in self.problems:
            problem.solve()
        return assemble_scalar(self.form)

    @cached_property
    def _adjoints(self) -> list[list[fem.Function]]:
        return [problem._unknowns.like("adjoint") for problem in self.problems]

    @cached_property
    def _terms(self) -> list[ufl.Form]:
        """The term R_k(lambda_k) of each problem."""
        pairs = zip(self._residuals, self._adjoints, strict=True)
        return [joined(map(applied, rows, adjoints)) for rows, adjoints in pairs]

    @cached_property
    def _adjoint_loads(self) -> list[list[ufl.Form]]:
        return [
            [slope(joined([self.form, *self._terms[k + 1 :]]), f) for f in p._unknowns.functions]
            for k, p in enumerate(self.problems)
        ]

    def _solve_adjoints(self) -> None:
        for problem in self.problems:
            problem.solve()
        if self.problems and self._inputs.changed():
            self._inputs.forget()
            steps = zip(self.problems, self._adjoint_loads, self._adjoints, strict=True)
            for problem, loads, adjoints in reversed(list(steps)):
                _balance(problem, loads, adjoints, transpose=True)
            self._inputs.remember()

    def partial(self, wrt: fem.Function) -> Partial:
        """The partial derivative of the Lagrangian."""
        if wrt not in self._partials:
            self._partials[wrt] = Partial(
                without_views(joined([self.form, *self._terms]), [wrt]), wrt
            )
        return self._partials[wrt]

    def gradient(self, wrt: fem.Function) -> la.Vector:
        """The total derivative."""
        self._solve_adjoints()
        return self.partial(wrt).gradient()

    def hessian_action(self, wrt: fem.Function, direction: Array) -> la.Vector:
        """The derivative of the gradient along a direction."""
        self._solve_adjoints()
        if wrt not in self._second:
            self._second[wrt] = _SecondOrder(self, wrt)
        return self._second[wrt].action(direction)


class _SecondOrder:
    """The forms of the tangent and second-order adjoint sweeps for one variable."""

    def __init__(self, first: Lagrangian, wrt: fem.Function) -> None:
        self._problems, self._first = first.problems, first.partial(wrt)
        self._tangents = [problem._unknowns.like("tangent") for problem in first.problems]
        self._adjoints = [problem._unknowns.like("second_adjoint") for problem in first.problems]
        residuals = [[without_views(row, [wrt]) for row in rows] for rows in first._residuals]

        moves, self._tangent_loads = dict(self._first.moves), []
        for problem, rows, tangents in zip(first.problems, residuals, self._tangents, strict=True):
            self._tangent_loads.append([along(row, moves) for row in rows])
            moves |= dict(zip(problem._unknowns.functions, tangents, strict=True))

        moved = along(without_views(joined([first.form, *first._terms]), [wrt]), moves)
        self._adjoint_loads: list[list[ufl.Form]] = []
        for k in reversed(range(len(residuals))):
            functions = first.problems[k]._unknowns.functions
            self._adjoint_loads.insert(0, [slope(moved, function) for function in functions])
            moved = joined([moved, *map(applied, residuals[k], self._adjoints[k])])
        self._partial = Partial(moved, wrt)

    def action(self, direction: Array) -> la.Vector:
        self._first.move(direction)
        for step in zip(self._problems, self._tangent_loads, self._tangents, strict=True):
            _balance(*step, transpose=False)
        adjoints = zip(self._problems, self._adjoint_loads, self._adjoints, strict=True)
        for problem, loads, functions in reversed(list(adjoints)):
            _balance(problem, loads, functions, transpose=True)
        result = self._partial.gradient()
        result.array[:] += self._first.curvature(direction).array
        return result


def _balance(
    problem: Problem, loads: list[ufl.Form], functions: list[fem.Function], transpose: bool
) -> None:
    """Set the functions so that the problem's Jacobian, applied to them, cancels the loads."""
    unknowns = problem._unknowns
    response = problem._respond(-unknowns.assemble(loads), transpose, unknowns.read(functions))
    unknowns.write(response, functions)
