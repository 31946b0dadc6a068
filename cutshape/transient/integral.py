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
from cutshape.solve.equations import Equations
from cutshape.solve.origins import PACKAGE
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

    def __init__(self, form: ufl.Form, problems: Sequence[Equations], summed: bool = False) -> None:
        super().__init__(form, problems)
        self.summed, chain = summed, Chain(self.problems)
        self.states = chain.outputs
        self._check_previous()
        self.sweep = chain.runs[-1].chains.setdefault(tuple(self.problems), chain)
        bcs = [bc for problem in self.problems for _, bc in problem.unknowns.bcs]
        for run in chain.runs:
            run.schedule.watch(read_by(self.forms, bcs))
        self.slopes = Slopes(self.form, self.states)
        self._versions: list[int] = []
        self.stamp = object()
        """It is new whenever an input has changed."""
        self._value: float | None = None
        self.gradients: dict[fem.Function, tuple[Hashable, Array]] = {}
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
            read = read_by(problem.residual)
            for later in self.problems[k + 1 :]:
                if any(setting_of(function) in read for function in later.states):
                    raise InputError(
                        f"List the problems in solving order: {problem.name} reads the previous "
                        f"state of {later.name}."
                    )

    def like(self, form: ufl.Form, problems: Sequence[Equations]) -> Lagrangian:
        return TransientIntegral(form, problems, self.summed)

    def solve(self) -> None:
        self.sweep.solve()
        self.doubts.of_value()
        versions = [n for run in self.sweep.runs for n in (run.version, run.schedule.version)]
        if self.inputs.changed() or versions != self._versions:
            self._check_settings()
            self.stamp, self._value, self.gradients = object(), None, {}
            self._versions = versions
            self.inputs.remember()

    def _check_settings(self) -> None:
        for run in self.sweep.runs:
            for function in (f for f in self.states if run.schedule.sets(setting_of(f))):
                raise InputError(
                    f"before_step of {run.name} changes {function.name!r}, which a listed problem "
                    "solves for. To solve for it at every step, make it an unknown of the step."
                )

    def value(self) -> float:
        self.solve()
        if self._value is None:
            self._value = self._sum() if self.summed else assemble_scalar(self.form)
        return self._value

    @timed("assemble")
    def _sum(self) -> float:
        run, result, bound = self.sweep.runs[-1], 0.0, None
        moved = moves(run, [self.form])
        with run.at_start():
            for k in range(run.steps):
                run.show(k)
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
            integral.solve()
        key = [(factor, integral.stamp) for factor, integral in integrals]
        known = integrals[0][1].gradients
        if wrt not in known or known[wrt][0] != tuple(key):
            self._check_variable(wrt)
            for _, integral in integrals:
                integral.doubts.of_gradient(wrt)
            final, summed = (
                [(factor, i.slopes) for factor, i in integrals if i.summed == kind]
                for kind in (False, True)
            )
            known[wrt] = tuple(key), self.sweep.gradient(wrt, final, summed)
        return known[wrt][1]

    def _check_variable(self, wrt: fem.Function) -> None:
        """Refuse what a run itself sets, and point out what no adjoint follows."""
        for run in self.sweep.runs:
            if setting_of(wrt) in map(setting_of, run.states):
                raise InputError(
                    f"wrt is written by {run.name}, which starts from the values that previous "
                    "had on construction, so it cannot be varied. To vary the initial state, read "
                    "first * initial + (1 - first) * old in the step, and let before_step set the "
                    "Constant first to 1 for k = 0 and to 0 afterwards."
                )
            if run.schedule.sets(setting_of(wrt)):
                raise InputError(
                    f"before_step of {run.name} sets {wrt.name!r}, so it cannot be varied. "
                    "Multiply it by another function, which stays as it is, and vary that."
                )
            if self._probed.get((run, wrt)) == run.schedule.version:
                continue
            self._probed[run, wrt] = run.schedule.version
            if run.reads_states([wrt, *(f for f in self.states if f not in run.states)]):
                warnings.warn(
                    f"What before_step of {run.name} sets depends on a state or on {wrt.name!r}, "
                    "and the gradient holds it fixed. Write that dependence in the forms, which "
                    "may read previous. For older states, pass previous=[[old], [older]].",
                    skip_file_prefixes=(PACKAGE,),
                )

    def partial(self, wrt: fem.Function) -> NoReturn:
        raise InputError(self.no_hessian)

    def hessian_action(self, wrt: fem.Function, direction: Array) -> NoReturn:
        raise InputError(self.no_hessian)

    no_hessian = "No Hessian is offered through a TransientProblem, only values and gradients."


class Steps(Run):
    """The core of a `TransientProblem`: a run that names the integral which differentiates it."""

    integral = TransientIntegral


def runs_in(problems: Sequence[Equations]) -> list[Run]:
    """Those that are runs of steps."""
    return [problem for problem in problems if isinstance(problem, Run)]
