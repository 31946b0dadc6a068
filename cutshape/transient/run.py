"""A run of steps, and the way back to any one of them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import fem

from cutshape.caches import Cache
from cutshape.errors import InputError, SolveError
from cutshape.parallel import largest, together
from cutshape.quadrature.rules import Array
from cutshape.solve.equations import Equations, Functions
from cutshape.solve.inputs import Inputs, first_look
from cutshape.solve.linear import LinearEquations
from cutshape.solve.nonlinear import NonlinearEquations
from cutshape.solve.origins import Origin
from cutshape.timing import counts
from cutshape.transient.levels import Levels
from cutshape.transient.schedule import Action, Schedule
from cutshape.transient.settings import read_by, setting_of
from cutshape.transient.tape import Tape

FADED = 1e-250
"""A state or an adjoint that has decayed below this is zero. Soon it would lose its digits."""


class Run(Equations):
    """The forward half of a `TransientProblem`, with the equations of its step. Collective."""

    kind = "TransientProblem"

    def __init__(self, step: Any, previous: Any, steps: Any, before_step: Any) -> None:
        if not isinstance(step, LinearEquations | NonlinearEquations):
            raise InputError(
                "step must be a cutshape.LinearProblem or NonlinearProblem, not "
                f"{type(step).__name__}. Make coupled fields one problem, with blocks."
            )
        if isinstance(steps, bool) or not isinstance(steps, int | np.integer) or steps < 1:
            raise InputError(f"steps is a whole number from 1, not {steps!r}.")
        if before_step is not None and not callable(before_step):
            raise InputError(f"before_step must be a function of k, not {before_step!r:.60}.")
        self.step, self.steps, self.u = step, int(steps), step.u
        self.options, self.prefix = step.options, step.prefix
        self.unknowns = unknowns = step.unknowns
        self.residual, self.table, self.operator = step.residual, step.table, step.operator
        self.levels = levels = Levels(previous, unknowns)
        read = read_by(self.residual)
        if not any(setting_of(function) in read for function in levels.functions):
            raise InputError(
                f"The forms of {step.name} do not read previous, so no step would depend on the "
                "one before. Pass the very function that they were written with, not a copy."
            )
        states = [*map(setting_of, self.states)]
        if set(states) & set(read_by([], (bc for _, bc in unknowns.bcs))):
            raise InputError(
                f"A Dirichlet value of {step.name} reads its solution or previous, and those are "
                "not differentiated. Impose that condition weakly, by Nitsche's method."
            )
        self.guess = unknowns.read()
        self.schedule = Schedule(unknowns.comm, before_step, self.steps, step, states)
        self.inputs = Inputs(unknowns.comm, self.residual, unknowns.prescribed)
        self.origin = Origin(self.name, unknowns, self.residual, levels.functions)
        self.unsupported, self.floated = 0.0, False
        self._tape: Tape | None = None
        self._places = np.zeros(0, dtype=np.int64)
        self.version = 0
        """It rises with each run."""
        self.chains = Cache()
        """The `Chain` of each list of problems in which it is the last run."""
        self._played = -1
        """The version of the schedule in the last run."""

    @property
    def states(self) -> list[fem.Function]:
        return [*self.unknowns.functions, *self.levels.functions]

    def solve(self) -> Functions:
        """Run all the steps, unless no input has changed since the last run. Collective."""
        with self.at_start():
            stale = self.inputs.changed()
            self.review(stale)
            if stale or self._played != self.schedule.version:
                self.inputs.forget()
                self._run()
                self._show_start()
                self.inputs.remember()
        self.leave()
        return self.u

    @contextmanager
    def at_start(self) -> Iterator[None]:
        """Go back to before the first step for a while, and leave no trace."""
        now = [function.x.array.copy() for function in self.states]
        try:
            with self.schedule.rewound():
                self._show_start()
                yield
        finally:
            for function, values in zip(self.states, now, strict=True):
                function.x.array[:] = values

    def review(self, running: bool = False) -> None:
        """Bring the schedule up to date, within `at_start`."""
        if first_look(self.schedule):
            self.schedule.review(self._show_before, running)

    def _run(self) -> None:
        step, unknowns, comm = self.step, self.unknowns, self.unknowns.comm
        if self._tape is not None:
            self._tape.close()
        self._tape, tape, loads = None, Tape(), np.zeros(2)
        self._places = np.zeros(self.steps + 1, dtype=np.int64)
        step.inputs.forget()
        linear = isinstance(step, LinearEquations)

        def advance(k: int) -> None:
            step.supports.check(step.name)
            # Krylov methods start from the last state. So do Newton's, and its increments of load.
            step.solved = linear
            try:
                unknowns.write(step.solution(unknowns.read()))
            except SolveError as error:
                raise type(error)(f"At step {k} of {self.name}: {error}") from None
            counts["state solves"] += 1
            if largest(comm, unknowns.read()) < FADED:
                unknowns.write(unknowns.zeros())
            loads[:] += step.load_size * np.array([step.unsupported, 1])
            with together(comm, "Storing a step"):
                state = unknowns.read(step.augmented()[0])
                self._places[k + 1] = tape.append(state) + state.nbytes
            self.levels.show(k + 1, lambda j: state if j == k else self._state(j, tape))

        try:
            self._show_start()
            self.schedule.play(advance, self._guarded)
        finally:
            step.solved = linear or hasattr(step, "first_guess")
        self._tape, self._played, self.version = tape, self.schedule.version, self.version + 1
        self.unsupported = float(loads[0] / loads[1]) if loads[1] else 0.0

    def _guarded(self, before_step: Action) -> Action:
        points = self.unknowns.spaces[0].mesh.geometry.x
        start = points.copy()

        def call(k: int) -> None:
            functions = self.levels.functions
            before = [function.x.array.copy() for function in functions]
            before_step(k)
            if not np.array_equal(points, start):
                points[:] = start
                raise InputError(f"before_step({k}) moves the mesh, which must stay as it is.")
            for function, values in zip(functions, before, strict=True):
                if not np.array_equal(function.x.array, values):
                    raise InputError(
                        f"before_step({k}) changes {function.name!r}, which is in previous. Set "
                        "the initial values before you create the TransientProblem, and make any "
                        "update, such as that of a velocity, an equation of the step."
                    )

        return call

    def _state(self, k: int, tape: Tape | None = None) -> Array:
        """The solution of a step, stacked, and then its multipliers if it has any."""
        source, (start, end) = tape or self._tape, self._places[k : k + 2]
        assert source is not None
        return source.read(int(start), int(end - start) // 8)

    def _show_start(self) -> None:
        """The first guess is the initial state, unless that is zero."""
        self.levels.show(0, self._state)
        guess, unknowns = self.guess.copy(), self.unknowns
        for copy in (copy for copy in self.levels.copies if not copy.level):
            if largest(unknowns.comm, copy.function.x.array):
                guess[copy.positions] = copy.function.x.array[copy.dofs]
        _write(unknowns.functions, guess)

    def _show_before(self, k: int) -> None:
        """Set the states that ``before_step(k)`` met, or the first if there has been no run."""
        if k == 0:
            self._show_start()
        elif self._tape is not None:
            _write(self.unknowns.functions, self._state(k - 1))
            self.levels.show(k, self._state)

    def show(self, k: int) -> None:
        """Set everything as it was when step ``k`` had just been solved."""
        self.schedule.replay(k)
        self.levels.show(k, self._state)
        _write(self.step.augmented()[0], self._state(k))
        self.step.inputs.forget()
        if isinstance(self.step, LinearEquations):
            self.step.load = None  # it was that of another step

    def leave(self) -> None:
        """Set everything as a loop would leave it."""
        self.show(self.steps - 1)
        self.levels.show(self.steps, self._state)

    def loadings(self) -> Iterator[Equations]:
        with self.at_start():
            self.schedule.prepare()
            assert self.schedule.record is not None
            for function in self.levels.functions:
                function.x.array[:] = 0
            for k in sorted({0}.union(*self.unknowns.comm.allgather(self.schedule.record.steps()))):
                self.schedule.replay(k)
                yield self.step

    def reads_states(self, others: Sequence[fem.Function]) -> bool:
        """Whether what ``before_step`` sets varies with the states, or with other functions."""
        given = [function.x.array.copy() for function in others]
        watched = [*map(setting_of, (*self.states, *others))]

        def nudged(k: int) -> None:
            self._show_before(k)
            for function in self.states:
                _nudge(function)

        with self.at_start():
            try:
                for function in others:
                    _nudge(function)
                found = self.schedule.depends(nudged, watched)
            finally:
                for function, values in zip(others, given, strict=True):
                    function.x.array[:] = values
            self.schedule.amend_notes(self._show_before)
        return found


def _write(functions: Sequence[fem.Function], stacked: Array) -> None:
    """Fill functions, ghosts included, from the start of a stacked array. Beyond it is zero."""
    start = 0
    for function in functions:
        part = stacked[start : (start := start + len(function.x.array))]
        function.x.array[:] = part if len(part) else 0


def _nudge(function: fem.Function) -> None:
    values = function.x.array
    values *= 1 + 1e-7 * (2 + np.sin(np.arange(len(values))))
    function.x.scatter_forward()
