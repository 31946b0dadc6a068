"""The discrete adjoint of a chain of problems of which some are runs of steps.

Step k solves R(u_k, u_{k-1}) = 0. From the last step back to the first, its adjoint solves
(dR/du_k)^T lambda_k = -(dJ/du_k + (dR/du_k of the later steps)^T lambda), and adds the partial
derivatives of R(lambda_k) to the gradient. These are summed as cotangents of the cut's weights,
and pulled back to the level set once. No adjoint is stored and no step is solved again.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from cutshape.assembly.assemble import prepared
from cutshape.assembly.forms import cuts_of, joined
from cutshape.derivatives.lagrangian import balance
from cutshape.derivatives.partial import Partial, like
from cutshape.parallel import largest
from cutshape.quadrature.rules import Array
from cutshape.solve.blocks import applied, without_views
from cutshape.solve.equations import Equations
from cutshape.solve.inputs import functions_of
from cutshape.timing import timed
from cutshape.transient.run import FADED, Run
from cutshape.transient.settings import rewind, setting_of

type Seeds = Sequence[tuple[float, "Slopes"]]
"""Scalar forms, each with its factor."""


class Slopes:
    """A scalar form, and its partial derivatives as they are needed."""

    def __init__(self, form: ufl.Form, wholes: Sequence[fem.Function]) -> None:
        self.form = without_views(form, wholes)
        self._read = [*map(setting_of, functions_of([self.form]))]
        self._partials: dict[fem.Function, Partial] = {}

    def by(self, functions: Sequence[fem.Function]) -> list[Partial]:
        """The derivatives with respect to those functions that the form reads."""
        read = [function for function in functions if setting_of(function) in self._read]
        for function in (f for f in read if f not in self._partials):
            self._partials[function] = Partial(without_views(self.form, [function]), function)
        return [self._partials[function] for function in read]


class _Total:
    """A partial derivative, added up over steps while no level set moves. Collective."""

    def __init__(self, factor: float, partial: Partial) -> None:
        self.factor, self.partial = factor, partial
        forms = {partial.wrt: partial.direct} | partial.by_weights
        self._arrays = {function: np.zeros(len(function.x.array)) for function in forms}
        self._forms = {function: form for function, form in forms.items() if not form.empty()}
        self._bound: list[tuple[Array, fem.Form]] = []

    @timed("assemble")
    def add(self, moved: bool) -> None:
        """Add the present step's part. Binding a form can cost more than assembling it."""
        if moved or not self._bound:
            self._bound = [(self._arrays[f], prepared(L).bind()) for f, L in self._forms.items()]
        for array, form in self._bound:
            fem.assemble_vector(array, form)

    def take(self) -> Array:
        """The sum so far, with ghosts updated. The next starts from zero."""
        result = self.factor * self.partial.gradient(self._arrays).array
        for array in self._arrays.values():
            array[:] = 0
        return np.asarray(result)


class _Link:
    """A problem, or the step of a run, with its residual at its adjoint."""

    def __init__(self, problem: Equations, wholes: Sequence[fem.Function]) -> None:
        self.floated = problem.floated
        self.states, rows = problem.augmented()
        self.adjoints = [*map(like, self.states)]
        self.residual = Slopes(joined(map(applied, rows, self.adjoints)), wholes)
        self._merged: dict[tuple[Slopes, ...], tuple[list[fem.Constant], Slopes]] = {}

    def merged(self, seeds: Seeds) -> Seeds:
        """Several forms as one, which takes one pass over the cells."""
        if len(seeds) < 2:
            return seeds
        key, mesh = tuple(slopes for _, slopes in seeds), self.states[0].function_space.mesh
        if len({domain for slopes in key for domain in slopes.form.ufl_domains()}) > 1:
            return seeds
        if key not in self._merged:
            factors = [fem.Constant(mesh, 0.0) for _ in key]
            form = joined(c * slopes.form for c, slopes in zip(factors, key, strict=True))
            self._merged[key] = factors, Slopes(form, ())
        factors, whole = self._merged[key]
        for constant, (factor, _) in zip(factors, seeds, strict=True):
            constant.value = factor
        return [(1.0, whole)]


class Chain:
    """Problems in solving order. The integrals that list the same ones share this. Collective."""

    def __init__(self, problems: Sequence[Equations]) -> None:
        self.problems = list(problems)
        self.runs = [problem for problem in problems if isinstance(problem, Run)]
        self.outputs = [f for problem in problems for f in problem.states]
        self._links: dict[Equations, _Link] = {}

    def solve(self) -> None:
        """Solve what is out of date. A problem sees what the runs before it have set."""
        self._reach(0)
        for problem in self.problems:
            problem.update()

    def _reach(self, count: int) -> None:
        """Set everything as it is once some of the problems are solved."""
        for run in self.runs:
            rewind(run.unknowns.comm, run.schedule.settings)
        for problem in self.problems[:count]:
            if isinstance(problem, Run):
                problem.leave()

    def gradient(self, wrt: fem.Function, final: Seeds, summed: Seeds) -> Array:
        """The total derivative of some forms, with the problems solved.

        Args:
            wrt: The variable.
            final: Those that are integrated once, at the end.
            summed: Those that are added over the steps of the last problem.
        """
        loads = {function: np.zeros(len(function.x.array)) for function in (wrt, *self.outputs)}
        _add(loads, final)
        try:
            for index, problem in reversed(list(enumerate(self.problems))):
                self._reach(index)
                own = {function: loads.pop(function) for function in problem.states}
                if isinstance(problem, Run):
                    sums = summed if problem is self.problems[-1] else ()
                    with problem.at_start():
                        self._sweep(problem, own, loads, sums)
                else:
                    link = self._link(problem)
                    given = [own.get(f, np.zeros(len(f.x.array))) for f in link.states]
                    balance(problem, given, link.adjoints, transpose=True)
                    _add(loads, [(1.0, link.residual)])
        finally:
            self._reach(len(self.problems))
        return loads[wrt]

    def _link(self, problem: Equations) -> _Link:
        if problem not in self._links or self._links[problem].floated != problem.floated:
            self._links[problem] = _Link(problem, self.outputs)
        return self._links[problem]

    def _sweep(
        self,
        run: Run,
        final: dict[fem.Function, Array],
        loads: dict[fem.Function, Array],
        summed: Seeds,
    ) -> None:
        """Carry the loads on a run's outputs, and those of its sums, to what it reads."""
        step, unknowns, link = run.step, run.unknowns, self._link(run.step)
        seeds, copies = [*summed, (1.0, link.residual)], run.levels.copies
        by_state = _totals(link.merged(summed), unknowns.functions)
        by_previous = _totals(seeds, run.levels.functions)
        # A level set acts in cut cells alone, which would not repay compiling another form.
        cuts = {cut.phi for _, slopes in seeds for cut in cuts_of(slopes.form)}
        by_data = _totals(seeds, [f for f in loads if f in cuts])
        by_data += _totals(link.merged(seeds), [f for f in loads if f not in cuts])
        moved = moves(run, [slopes.form for _, slopes in seeds])
        waiting = {run.steps - 1: np.concatenate([final[f] for f in unknowns.functions])}

        def hand_back(k: int, function: fem.Function, load: Array) -> None:
            copy = next(copy for copy in copies if copy.function is function)
            if k > copy.level:
                earlier = waiting.setdefault(k - 1 - copy.level, unknowns.zeros())
                earlier[copy.positions] += load[copy.dofs]

        for function in run.levels.functions:
            hand_back(run.steps, function, final[function])
        for adjoint in link.adjoints:
            adjoint.x.array[:] = 0
        rest = [np.zeros(len(f.x.array)) for f in link.states[len(unknowns.functions) :]]
        for k in reversed(range(run.steps)):
            run.show(k)
            parts = unknowns.parts(load := waiting.pop(k, unknowns.zeros()))
            for total in by_state:
                total.add(moved)
                parts[unknowns.functions.index(total.partial.wrt)] += total.take()
            load *= largest(unknowns.comm, load) >= FADED
            balance(step, parts + rest, link.adjoints, transpose=True)
            for total in by_previous if k else ():
                total.add(moved)
                hand_back(k, total.partial.wrt, total.take())
            for total in by_data:
                total.add(moved)
                if moved or k == 0:
                    loads[total.partial.wrt] += total.take()


def moves(run: Run, forms: Sequence[ufl.Form]) -> bool:
    """Whether a level set of some forms changes from step to step. Collective."""
    level_sets = [
        setting_of(cut.phi) for form in forms if not form.empty() for cut in cuts_of(form)
    ]
    states = [*map(setting_of, run.states)]
    return any(phi in states or run.schedule.sets(phi) for phi in level_sets)


def _totals(seeds: Seeds, functions: Sequence[fem.Function]) -> list[_Total]:
    return [_Total(factor, partial) for factor, form in seeds for partial in form.by(functions)]


def _add(loads: dict[fem.Function, Array], seeds: Seeds) -> None:
    for factor, slopes in seeds:
        for partial in slopes.by(list(loads)):
            loads[partial.wrt] += factor * partial.gradient().array
