"""The optimisation loop."""

import time
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from cutshape import heap, timing
from cutshape.derivatives.functional import Functional
from cutshape.errors import InputError
from cutshape.geometry.periodic import Periodic
from cutshape.io.files import PathLike
from cutshape.manufacturing import Rule
from cutshape.optimise import check as checks
from cutshape.optimise.cells import periodic_of
from cutshape.optimise.constraint import Constraint
from cutshape.optimise.design import listed_level_sets
from cutshape.optimise.history import Iteration, Live, Result, attach, verdict
from cutshape.optimise.layout import Layout
from cutshape.optimise.level import MeshLevel, Task
from cutshape.optimise.method import Method
from cutshape.optimise.model import Model, Progress
from cutshape.optimise.mover import check_parts
from cutshape.optimise.null_space import NullSpace
from cutshape.optimise.output import Output
from cutshape.optimise.position import Position
from cutshape.optimise.records import COLUMNS, progress, refined
from cutshape.optimise.refusals import check_dependence, listed_rules
from cutshape.optimise.summary import Portrait, labels_of
from cutshape.solve.solver import tolerance_of
from cutshape.threads import one_thread

_TOLERANCE = 1e-7
"""Of iterative solves within a run."""


class Optimiser:
    r"""Minimise a functional over the level set ``phi``, which holds the design. Collective.

    .. math:: \min_\phi J(\phi) \quad \text{subject to} \quad l_i \le C_i(\phi) \le u_i.

    From a solid block, a layout stage first optimises a density. A sharp stage then moves the
    interface, on this mesh and on any ``refinements`` of it, and the result is checked on a finer
    one.

    Call `run`, or iterate to get an `Iteration` for the start and for each step. At each of
    those, ``phi`` and the states hold that design; in the layout stage, ``phi`` holds the contour
    of the density. If an error or an interrupt ends a run, ``phi`` holds the last accepted design.
    Once the mesh is refined, ``phi`` keeps its last design, and `Result.phi` has the final one.

    Args:
        objective: What to minimise.
        phi: The start, and then the design. The solid is where it is negative. A list of level
            sets is optimised together.
        constraints: Any number of `Constraint`.
        keep_solid: What stays solid: a shape, a region, a marker ``f(x)``, a list of those, or
            local cell indices. Every level set stays negative there, unless a dictionary gives
            each its own region.
        keep_void: Likewise, what stays void.
        rules: Rules from `cutshape.manufacturing`, or a `Periodic`.
        method: That of the sharp stage: `NullSpace` (the default), `AugmentedLagrangian`, or
            a `Method` of your own.
        layout: Whether to begin with the layout stage, which ignores the start. By default it
            runs if the start fills the mesh, kept void aside, and the problem allows it.
        refinements: On how many finer meshes to go on, each from the final design of the
            last. The edges are halved where the problems are solved, and in a band around that.
        check: Whether to check the result. By default, if it has converged or that is cheap
            beside the run, unless the finer mesh would have over a million cells.
        max_iterations: The most steps of all stages and meshes, counting those before a resume.
        output: A folder for the history, checkpoints, ParaView files and pictures. An earlier
            run's results there are moved into a sub-folder.
        resume: Go on from the checkpoint in ``output``, if there is one.
        verbose: Whether to print progress lines. Warnings do not depend on it.

    Example:
        >>> J = cutshape.Functional((x[0] - 0.3) * solid.dx)  # least for the solid x < 0.3
        >>> values = [step.objective for step in cutshape.Optimiser(J, phi, verbose=False)]
        >>> round(values[-1], 3), round(integral(1 * solid.dx), 2)
        (-0.045, 0.3)
    """

    def __init__(
        self,
        objective: Functional,
        phi: fem.Function | Sequence[fem.Function],
        *,
        constraints: Sequence[Constraint] = (),
        keep_solid: Any = None,
        keep_void: Any = None,
        rules: Sequence[Rule | Periodic] = (),
        method: Method | None = None,
        layout: bool | None = None,
        refinements: int = 0,
        check: bool | None = None,
        max_iterations: int = 500,
        output: PathLike | None = None,
        resume: bool = False,
        verbose: bool = True,
    ) -> None:
        listed = list(constraints) if isinstance(constraints, Sequence) else [constraints]
        method = NullSpace() if method is None else method
        if not isinstance(objective, Functional):
            raise InputError(f"The objective must be a Functional, not {type(objective).__name__}.")
        if not all(isinstance(constraint, Constraint) for constraint in listed):
            raise InputError("constraints must be a list of cutshape.Constraint.")
        if not isinstance(method, Method):
            raise InputError(
                f"method is NullSpace() or AugmentedLagrangian(), or a Method, not {method!r}."
            )
        check_parts(method)
        if not isinstance(max_iterations, int | np.integer) or max_iterations < 0:
            raise InputError(f"max_iterations is a whole number from 0, not {max_iterations!r}.")
        if resume and output is None:
            raise InputError("resume=True needs the output folder that holds the checkpoint.")
        for name, value in (("layout", layout), ("check", check)):
            if not isinstance(value, bool | np.bool_ | None):
                raise InputError(f"{name} is True, False or None, not {value!r}.")
        level_sets, given = listed_level_sets(phi), listed_rules(rules)
        functionals = [objective, *(constraint.functional for constraint in listed)]
        periodic = periodic_of(level_sets[0].function_space.mesh, given, functionals)
        rules = [rule for rule in given if not isinstance(rule, Periodic)]
        task = Task(objective, level_sets, listed, keep_solid, keep_void, periodic)
        self._first = MeshLevel(task, rules, method, layout, refinements)
        model = self._first.model
        check_dependence(model)
        if any(self._first.stages.sizes.asked) and not isinstance(method, NullSpace):
            raise InputError(
                f"{type(method).__name__} keeps no least size. Use NullSpace for that."
            )
        if len({*COLUMNS, *model.names}) < len(COLUMNS) + len(model.names):
            raise InputError(f"The names of constraints must differ, and be none of {COLUMNS}.")
        self._max_iterations, self._resume = max_iterations, resume
        self._check, self._verbose, self._phi = check, verbose, phi
        self._output = None if output is None else Output(output, model.comm, model.names)
        self._position: Position | None = None
        self._timings: Counter[str] = Counter()
        self._unbilled = 0.0
        self._result: Result | None = None

    @property
    def _model(self) -> Model:
        """The problem on the mesh that the run has got to."""
        return (self._first if self._position is None else self._position.level).model

    def run(self) -> Result:
        """Iterate to the end, from wherever a loop over this optimiser has got to.

        Example:
            >>> J = cutshape.Functional((x[0] - 0.3) * solid.dx)
            >>> result = cutshape.Optimiser(J, phi, verbose=False).run()
            >>> result.converged, result.check.agrees, round(result.objective, 3)
            (True, True, -0.045)
        """
        for _ in self:
            pass
        assert self._result is not None
        return self._result

    def __iter__(self) -> Iterator[Iteration]:
        if self._position is None:
            with self._working():
                position, fresh = self._begin()
            if fresh:
                yield position.history[0]
        assert self._position is not None
        position = self._position
        if self._result is not None:
            position.level.check_left_alone()
            if not position.changed():
                return
        self._result = None
        while True:
            with self._working():
                position.level.check_left_alone()
                if position.changed() and position.solve_again(self._model.names):
                    self._tractions = checks.tractions(self._model)
                if len(position.history) > self._max_iterations or self._ended(position):
                    break
                moved = self._advance(position)
            if moved:
                yield position.history[-1]
        self._finish(position)
        heap.release()

    def _ended(self, position: Position) -> bool:
        """Whether a stage has stopped, and no finer mesh is left that could help."""
        if not position.stop.reason or not position.level.left:
            return bool(position.stop.reason)
        lost = checks.lost_load(self._model, self._tractions)
        return bool(lost or checks.unsupported(position.point))

    def _begin(self) -> tuple[Position, bool]:
        """Evaluate the start, or load a checkpoint. Also returns whether this is a new run."""
        output, stages = self._output, self._first.stages
        resuming = output is not None and output.resumable() and self._resume
        stages.check()
        self._tractions = checks.tractions(self._model)
        if output is not None and resuming:
            self._position, news = Position.load(self._first, output)
            self._say(*news, f"Resuming after iteration {len(self._position.history) - 1}.")
            return self._position, False
        stage, point = stages.first()
        if (share := point.unsupported.max(initial=0)) > checks.UNSUPPORTED:
            warnings.warn(
                f"In the start, {share:.0%} of a load is not joined to any support, and no "
                "gradient will join it. Choose a start whose solid links the two.",
                RuntimeWarning,
                stacklevel=4,
            )
        if output is not None and (moved := output.set_aside()):
            self._say(f"Moved the results of an earlier run to {moved}")
        if self._resume:
            self._say("There is no checkpoint to resume from, so this is a new run.")
        self._position = Position(
            self._first, stage, point, stage.design(point), [], Progress(None)
        )
        self._record(self._position, 0.0)
        return self._position, True

    def _advance(self, position: Position) -> bool:
        """Take a step, or go on to the next stage or mesh. Returns whether the design is new."""
        level, stage, point = position.level, position.stage, position.point
        if position.stop.reason:
            level = level.finer()
            stage, first = level.stages.continued()
            self._say(f"Refined the mesh to {level.cells:,} cells.")
            outcome = Progress(first)
        else:
            outcome = stage.advance(point)
        if isinstance(stage, Layout) and outcome.point is None:
            stage, first = level.stages.sharpened(stage, point)
            outcome = Progress(first)
        position.stop = replace(outcome, point=None)
        if outcome.point is None:
            stage.model.restore(point)
            stage.evaluate()
            if self._output is not None:
                position.save(self._output)
            return False
        position.design = stage.design(outcome.point)
        position.level, position.stage, position.point = level, stage, outcome.point
        self._record(position, outcome.step)
        return True

    def _record(self, position: Position, step: float) -> None:
        model, history, effort = self._model, position.history, self._model.effort
        number, krylov, effort.krylov = len(history), effort.krylov, 0
        values = position.point.objective, position.point.values.tolist()
        # Before any writing, so that a full disk cannot part the design from its record.
        where = position.stage.name, position.level.refinements
        history.append(Iteration(number, *values, step, 0.0, effort.evaluations, krylov, *where))
        model.set(position.design)
        if self._output is not None and (
            number < 10 or number % 5 == 0 or number in refined(history)
        ):
            with timing.timed("output", nested=False):
                self._output.frame(model, number)
        # A record is part of its checkpoint, so the time of writing one goes into the next.
        now = time.perf_counter()
        seconds = model.comm.bcast(now - self._started + self._unbilled)
        history[-1] = replace(history[-1], seconds=seconds)
        if self._output is not None:
            position.save(self._output)
        self._unbilled = time.perf_counter() - now
        self._say(progress(history[-1], model.names, sum(past.seconds for past in history)))

    def _finish(self, position: Position) -> None:
        model, point, early = self._model, position.point, isinstance(position.stage, Layout)
        level, history = position.level, position.history
        limit = f"reached max_iterations ({self._max_iterations})" + early * " in the layout stage"
        limit += bool(level.left and not early) * " before the last refinement"
        with self._working():
            stop = position.stop if self._ended(position) else Progress(None)
            model.set(position.design)
            point = level.stages.contoured(point) if early else point
            solved = not np.isnan(point.objective)
            lost = checks.lost_load(model, self._tractions) if solved else ""
            flaw = lost
            if stop.converged and not lost:
                flaw = checks.unsupported(point) or model.shaping.broken(model.values)
            converged = stop.converged and not flaw
            if self._output is not None:
                with timing.timed("output", nested=False):
                    self._output.finish(model, history)
            unmet, check = model.unmet(point) if solved and not converged else [], None
            wanted = not (early or lost) if self._check is None else self._check
            spent = _spent(history, model)
            refinements = checks.affordable(model, spent, converged, bool(self._check))
            if solved and wanted and refinements:
                self._say(*checks.notice(model, refinements))
                check = checks.check(model, level.stages.sizes, point, refinements)
            position.stage.model.remember()
        timings = sum(model.comm.allgather(self._timings), Counter[str]())
        self._result = Result(
            objective=point.objective,
            constraints=point.values.tolist(),
            iterations=len(position.history) - 1,
            evaluations=model.effort.evaluations,
            converged=converged,
            reason=flaw or stop.reason or limit,
            history=list(position.history),
            timings={name: seconds / model.comm.size for name, seconds in timings.most_common()},
            check=check,
        )
        labels = labels_of(model)
        portrait = Portrait(model, None if self._output is None else self._output.picture)
        attach(self._result, Live(level.level_sets(self._phi), level.final, labels, portrait))
        self._say(verdict(self._result, unmet), *([check.message] if check else []))
        if level.refinements:
            self._say("The design is result.phi, on the last mesh. phi holds that of the first.")
        if lost:
            warnings.warn(f"The result is void, since {lost}.", RuntimeWarning, stacklevel=4)
        if check is not None and not check.agrees:
            warnings.warn(check.message, RuntimeWarning, stacklevel=4)

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Time a piece of work, and leave the last accepted design in phi if it fails."""
        self._started, before = time.perf_counter(), Counter(timing.seconds)
        self._model.design.read()
        start = self._model.values.copy()
        try:
            with one_thread(), heap.retained(), tolerance_of(_TOLERANCE), timing.timed("other"):
                yield
        except BaseException:
            self._model.set(start if self._position is None else self._position.design)
            heap.release()
            raise
        finally:
            self._timings += Counter(timing.seconds) - before

    def _say(self, *lines: str) -> None:
        if lines and self._verbose and self._model.comm.rank == 0:
            print(*lines, sep="\n", flush=True)


def _spent(history: Sequence[Iteration], model: Model) -> float:
    """The cost of a run, in solves on its last mesh."""
    cost, counted = 0.0, 0
    for first in refined(history):
        solves = history[first - 1].evaluations
        cost, counted = (cost + solves - counted) / 2**model.grid.dim, solves
    return cost + model.effort.evaluations - counted
