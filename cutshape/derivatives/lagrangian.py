"""One integral under a chain of problems: its value, adjoints and second-order adjoints.

With states u_k and residuals R_k, the Lagrangian is L = J + sum R_k(u_1..u_k; lambda_k). The
adjoints make it stationary in every state, last problem first, and its partial derivative is
then the gradient of J. Doing the same to the directional derivative of L gives a Hessian action.
A state may itself be a level set, so every derivative of L is a `Partial`.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, la

from cutshape.assembly.assemble import add_vector, assemble_scalar, new_vector
from cutshape.assembly.forms import check_form, joined, pinned, unique
from cutshape.derivatives.partial import Partial, along, like
from cutshape.errors import InputError
from cutshape.geometry.grid import accumulate
from cutshape.quadrature.rules import Array
from cutshape.solve.anchors import across_faces
from cutshape.solve.blocks import applied, without_views
from cutshape.solve.equations import Equations
from cutshape.solve.inputs import Inputs, functions_of
from cutshape.solve.origins import Doubts


class Lagrangian:
    """A scalar form and the problems, in solving order, that its states come from."""

    sweep: object = None
    """Integrals that have the same one, other than None, offer a `joint_gradient`."""
    has_hessian = True

    def __init__(self, form: ufl.Form, problems: Sequence[Equations]) -> None:
        check_form(form, 0, "The form of a Functional")
        if form.empty():
            raise InputError("The form of a Functional is zero: it has no integral.")
        if not all(isinstance(problem, Equations) for problem in problems):
            raise InputError(
                "problems must be a list of cutshape.LinearProblem, NonlinearProblem or "
                "TransientProblem."
            )
        self.problems = unique(problems)
        self.comm = form.ufl_domains()[0].ufl_cargo().comm
        self.states = [f for problem in self.problems for f in problem.unknowns.functions]
        if len(unique(self.states)) != len(self.states):
            raise InputError("Two problems solve for the same function. Give each its own u.")
        forms = [form, *(row for problem in self.problems for row in problem.residual)]
        self._wholes = [f for f in functions_of(forms) if not len(f.function_space.component())]
        cells = [problem.unknowns.periodic for problem in self.problems]
        form = across_faces(form, cells[-1] if cells else None)
        self.form = without_views(pinned(form), self._wholes)
        self._residuals = [self.whole(problem.residual) for problem in self.problems]
        self.forms = [self.form, *(row for rows in self._residuals for row in rows)]
        self.functions = functions_of(self.forms)
        self._check_order()
        self.inputs = Inputs(self.comm, self.forms)
        self.doubts = Doubts(self.comm, self.functions, [p.origin for p in self.problems])
        self._first: _FirstOrder | None = None

    def like(self, form: ufl.Form, problems: Sequence[Equations]) -> "Lagrangian":
        """The same kind of integral of another form."""
        return Lagrangian(form, problems)

    def whole(self, rows: list[ufl.Form]) -> list[ufl.Form]:
        return [without_views(row, self._wholes) for row in rows]

    def _check_order(self) -> None:
        for k, rows in enumerate(self._residuals):
            read = functions_of(rows)
            for later in self.problems[k + 1 :]:
                if any(function in read for function in later.unknowns.functions):
                    raise InputError(
                        f"List the problems in solving order: {self.problems[k].name} needs the "
                        f"solution of {later.name}. If each needs the other, make them one "
                        "problem with mixed elements or blocks."
                    )

    def solve(self) -> None:
        for problem in self.problems:
            problem.update()
        self.doubts.of_value()

    def value(self) -> float:
        """Solve what is out of date, and integrate."""
        self.solve()
        return assemble_scalar(self.form)

    def _adjoined(self, wrt: fem.Function) -> "_FirstOrder":
        """Solve the states and the adjoints that are out of date."""
        self.solve()
        self.doubts.of_gradient(wrt)
        floated = [problem.floated for problem in self.problems]
        if self._first is None or self._first.floated != floated:
            self._first = _FirstOrder(self, floated)
            self.inputs.forget()
        if self.problems and self.inputs.changed():
            self.inputs.forget()
            self._first.solve()
            self.inputs.remember()
        return self._first

    def partial(self, wrt: fem.Function) -> Partial:
        """The partial derivative of the Lagrangian, at its adjoints."""
        return self._adjoined(wrt).partial(wrt)

    def gradient(self, wrt: fem.Function) -> la.Vector:
        """The total derivative."""
        return self.partial(wrt).gradient()

    def joint_gradient(
        self, wrt: fem.Function, terms: Sequence[tuple[float, "Lagrangian"]]
    ) -> Array:
        """That of a weighted sum of integrals that share this one's `sweep`, by one adjoint."""
        raise NotImplementedError

    def hessian_action(self, wrt: fem.Function, direction: Array) -> la.Vector:
        """The derivative of the gradient along a direction."""
        first = self._adjoined(wrt)
        if wrt not in first.second:
            first.second[wrt] = _SecondOrder(first, wrt)
        return first.second[wrt].action(direction)


def integral_of(form: ufl.Form, problems: Sequence[Equations]) -> Lagrangian:
    """The kind of `Lagrangian` that some problems need."""
    kinds = (problem.integral for problem in problems if isinstance(problem, Equations))
    result: Lagrangian = next(filter(None, kinds), Lagrangian)(form, problems)
    return result


class _FirstOrder:
    """The forms of the adjoint sweep. Lists have one entry for each problem."""

    def __init__(self, integral: Lagrangian, floated: list[bool]) -> None:
        self.problems, self.floated = integral.problems, floated
        equations = [problem.augmented() for problem in self.problems]
        self.states = [functions for functions, _ in equations]
        self.residuals = [integral.whole(rows) for _, rows in equations]
        self._adjoints = [[*map(like, functions)] for functions in self.states]
        self.form, self._loads = _adjoin(integral.form, self, self._adjoints)
        self._partials: dict[fem.Function, Partial] = {}
        self.second: dict[fem.Function, _SecondOrder] = {}

    def solve(self) -> None:
        for k in reversed(range(len(self.problems))):
            loads = [partial.gradient().array for partial in self._loads[k]]
            balance(self.problems[k], loads, self._adjoints[k], transpose=True)

    def partial(self, wrt: fem.Function) -> Partial:
        if wrt not in self._partials:
            self._partials[wrt] = Partial(without_views(self.form, [wrt]), wrt)
        return self._partials[wrt]


class _SecondOrder:
    """The forms of the tangent and second-order adjoint sweeps for one variable."""

    def __init__(self, first: _FirstOrder, wrt: fem.Function) -> None:
        self._problems, self._first = first.problems, first.partial(wrt)
        self._states = [[*map(first.partial, functions)] for functions in first.states]
        self._adjoints = [[*map(like, functions)] for functions in first.states]
        moves, self._tangent_loads = dict(self._first.moves), []
        for rows, states in zip(first.residuals, self._states, strict=True):
            self._tangent_loads.append([along(without_views(row, [wrt]), moves) for row in rows])
            for state in states:
                moves |= state.moves
        moved = along(without_views(first.form, [wrt]), moves)
        moved, self._adjoint_loads = _adjoin(moved, first, self._adjoints)
        self._partial = Partial(without_views(moved, [wrt]), wrt)

    def action(self, direction: Array) -> la.Vector:
        self._first.move(direction)
        for problem, forms, states in zip(
            self._problems, self._tangent_loads, self._states, strict=True
        ):
            tangents = [state.moves[state.wrt] for state in states]
            balance(problem, [*map(_assembled, forms, tangents)], tangents, transpose=False)
            for state, tangent in zip(states, tangents, strict=True):
                state.move(tangent.x.array)
        for k in reversed(range(len(self._problems))):
            loads = [*map(_bent, self._adjoint_loads[k], self._states[k])]
            balance(self._problems[k], [v.array for v in loads], self._adjoints[k], transpose=True)
        return _bent(self._partial, self._first)


def _adjoin(
    form: ufl.Form, first: _FirstOrder, adjoints: list[list[fem.Function]]
) -> tuple[ufl.Form, list[list[Partial]]]:
    """A form plus each residual at its adjoint, and the loads of those adjoints."""
    loads: list[list[Partial]] = []
    for k in reversed(range(len(adjoints))):
        loads.insert(0, [Partial(form, state) for state in first.states[k]])
        form = joined([form, *map(applied, first.residuals[k], adjoints[k])])
    return form, loads


def _assembled(form: ufl.Form, function: fem.Function) -> Array:
    vector = new_vector(function.function_space)
    add_vector(vector.array, form)
    return np.asarray(accumulate(vector).array)


def _bent(moved: Partial, first: Partial) -> la.Vector:
    """The derivative of a gradient along the present `Partial.moves`."""
    result = moved.gradient()
    result.array[:] += first.curvature().array
    return result


def balance(
    problem: Equations, loads: list[Array], functions: list[fem.Function], transpose: bool
) -> None:
    """Set the functions so that the problem's Jacobian, applied to them, cancels the loads."""
    guess = np.concatenate([function.x.array for function in functions])
    response = problem.respond(-np.concatenate(loads), transpose, guess)
    ends = np.cumsum([len(load) for load in loads])
    for function, part in zip(functions, np.split(response, ends[:-1]), strict=True):
        function.x.array[:] = part
        function.x.scatter_forward()
