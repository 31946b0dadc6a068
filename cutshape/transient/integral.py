"""An integral under a chain that holds a run: of the final state, or added over the steps."""

import warnings
from collections.abc import Hashable, Sequence
from typing import NoReturn

import numpy as np
import ufl
from dolfinx import fem, la

from cutshape.assembly.assemble import assemble_scalar, check_finite, new_vector, prepared
from cutshape.assembly.forms import unique
from cutshape.derivatives.lagrangian import Lagrangian
from cutshape.errors import InputError
from cutshape.parallel import total
from cutshape.quadrature.rules import Array
from cutshape.solve.origins import PACKAGE
from cutshape.solve.problem import Problem
from cutshape.timing import timed
from cutshape.transient.run import Run
from cutshape.transient.settings import read_by, setting_of
from cutshape.transient.sweep import Chain, Slopes, moves


class TransientIntegral(Lagrangian):
    """A scalar form and its problems. Collective.

    Args:
        form: The form.
        problems: In solving order.
        summed: Whether to add the form over the steps of the last problem.
    """

    sweep: Chain

    def __init__(self, form: ufl.Form, problems: Sequence[Problem], summed: bool = False) -> None:
        super().__init__(form, problems)
        self.summed, chain = summed, Chain(self.problems)
        self.states = chain.outputs
        self._check_previous()
        shared = vars(chain.runs[-1]).setdefault("_chains", {})
        self.sweep = shared.setdefault(tuple(self.problems), chain)
        bcs = [bc for problem in self.problems for _, bc in problem._unknowns.bcs]
        for run in chain.runs:
            run._schedule.watch(read_by(self.forms, bcs))
        self._slopes = Slopes(self.form, self.states)
        self._versions: list[int] = []
        self._stamp = object()
        """It is new whenever an input has changed."""
        self._value: float | None = None
        self._gradients: dict[fem.Function, tuple[Hashable, Array]] = {}
        self._probed: dict[Hashable, int] = {}

    def _check_previous(self) -> None:
        if len(unique(self.states)) < len(self.states):
            raise InputError(
                "A function in previous is written by another listed problem too, but a run starts "
                "from the values that previous had on construction. To start from a solution, read "
                "first * solution + (1 - first) * old in the step, and let before_step set the "
                "Constant first to 1 for k = 0 and to 0 afterwards."
            )
        for k, problem in enumerate(self.problems):
            read = read_by(problem._residual)
            for later in self.problems[k + 1 :]:
                if any(setting_of(function) in read for function in later._states):
                    raise InputError(
                        f"List the problems in solving order: {problem._name} reads the previous "
                        f"state of {later._name}."
                    )

    def like(self, form: ufl.Form, problems: Sequence[Problem]) -> Lagrangian:
        return TransientIntegral(form, problems, self.summed)

    def _solve(self) -> None:
        self.sweep.solve()
        self.doubts.of_value()
        versions = [n for run in self.sweep.runs for n in (run._version, run._schedule.version)]
        if self._inputs.changed() or versions != self._versions:
            self._check_settings()
            self._stamp, self._value, self._gradients = object(), None, {}
            self._versions = versions
            self._inputs.remember()

    def _check_settings(self) -> None:
        for run in self.sweep.runs:
            for function in (f for f in self.states if run._schedule.sets(setting_of(f))):
                raise InputError(
                    f"before_step of {run._name} changes {function.name!r}, which a listed problem "
                    "solves for. To solve for it at every step, make it an unknown of the step."
                )

    def value(self) -> float:
        self._solve()
        if self._value is None:
            self._value = self._sum() if self.summed else assemble_scalar(self.form)
        return self._value

    @timed("assemble")
    def _sum(self) -> float:
        run, result, bound = self.sweep.runs[-1], 0.0, None
        moved = moves(run, [self.form])
        with run._at_start():
            for k in range(run._steps):
                run._show(k)
                bound = prepared(self.form).bind() if moved or bound is None else bound
                result += fem.assemble_scalar(bound)
        result = total(self.comm, result)
        check_finite(self.comm, result, "A sum over steps")
        return result

    def gradient(self, wrt: fem.Function) -> la.Vector:
        result = new_vector(wrt.function_space)
        result.array[:] = self.joint_gradient(wrt, [(1.0, self)])
        return result

    def joint_gradient(self, wrt: fem.Function, terms: Sequence[tuple[float, Lagrangian]]) -> Array:
        integrals = [(float(c), i) for c, i in terms if c and isinstance(i, TransientIntegral)]
        if not integrals:
            return np.zeros(len(wrt.x.array))
        for _, integral in integrals:
            integral._solve()
        key = [(factor, integral._stamp) for factor, integral in integrals]
        kept = integrals[0][1]._gradients
        if wrt not in kept or kept[wrt][0] != tuple(key):
            self._check_variable(wrt)
            for _, integral in integrals:
                integral.doubts.of_gradient(wrt)
            final, summed = (
                [(factor, i._slopes) for factor, i in integrals if i.summed == kind]
                for kind in (False, True)
            )
            kept[wrt] = tuple(key), self.sweep.gradient(wrt, final, summed)
        return kept[wrt][1]

    def _check_variable(self, wrt: fem.Function) -> None:
        """Refuse what a run itself sets, and point out what no adjoint follows."""
        for run in self.sweep.runs:
            if setting_of(wrt) in map(setting_of, run._states):
                raise InputError(
                    f"wrt is written by {run._name}, which starts from the values that previous "
                    "had on construction, so it cannot be varied. To vary the initial state, read "
                    "first * initial + (1 - first) * old in the step, and let before_step set the "
                    "Constant first to 1 for k = 0 and to 0 afterwards."
                )
            if run._schedule.sets(setting_of(wrt)):
                raise InputError(
                    f"before_step of {run._name} sets {wrt.name!r}, so it cannot be varied. "
                    "Multiply it by another function, which stays as it is, and vary that."
                )
            if self._probed.get((run, wrt)) == run._schedule.version:
                continue
            self._probed[run, wrt] = run._schedule.version
            if run._reads_states([wrt, *(f for f in self.states if f not in run._states)]):
                warnings.warn(
                    f"What before_step of {run._name} sets depends on a state or on {wrt.name!r}, "
                    "and the gradient holds it fixed. Write that dependence in the forms, which "
                    "may read previous. For older states, pass previous=[[old], [older]].",
                    skip_file_prefixes=(PACKAGE,),
                )

    def partial(self, wrt: fem.Function) -> NoReturn:
        raise InputError(self.no_hessian)

    def hessian_action(self, wrt: fem.Function, direction: Array) -> NoReturn:
        raise InputError(self.no_hessian)

    no_hessian = "No Hessian is offered through a TransientProblem, only values and gradients."


def runs_in(problems: Sequence[Problem]) -> list[Run]:
    """Those that are runs of steps."""
    return [problem for problem in problems if isinstance(problem, Run)]
