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

from cutshape import timing
from cutshape.derivatives.functional import Functional
from cutshape.errors import InputError
from cutshape.io.files import PathLike
from cutshape.levelset.part import grid_of
from cutshape.optimise import check as checks
from cutshape.optimise import checkpoint
from cutshape.optimise.constraint import Constraint
from cutshape.optimise.history import (
    COLUMNS,
    Iteration,
    Result,
    changes,
    progress,
    restored,
    stored,
    verdict,
)
from cutshape.optimise.kept import Kept
from cutshape.optimise.layout import Layout
from cutshape.optimise.method import Method, Outcome
from cutshape.optimise.model import Effort, Model, Point
from cutshape.optimise.null_space import NullSpace
from cutshape.optimise.output import Output
from cutshape.optimise.refusals import check_dependence
from cutshape.optimise.sizes import Rule, Sizes
from cutshape.optimise.stages import Stage, Stages
from cutshape.parallel import one_thread
from cutshape.solve.solver import tolerance_of

_TOLERANCE = 1e-7
_ADRIFT = 0.25
"""The share of a load that a design may leave unsupported without complaint."""


class Optimiser:
    """Minimise a functional over the level set ``phi``, which holds the design. Collective.

    From a solid block, a layout stage first optimises a density. A sharp stage then moves the
    interface, and the result is checked on a finer mesh.

    Call `run`, or iterate to get an `Iteration` for the start and for each step. At each of
    those, ``phi`` and the states hold that design; in the layout stage, ``phi`` holds the contour
    of the density. If an error or an interrupt ends a run, ``phi`` holds the last accepted design.

    Args:
        objective: What to minimise.
        phi: The start, and then the design. The solid is where it is negative.
        constraints: Any number of `Constraint`.
        keep_solid: A region that stays solid: a marker ``f(x)``, a shape, or local cell indices.
        keep_void: Likewise, one that stays void.
        rules: Rules from `cutshape.manufacturing`.
        method: That of the sharp stage: `NullSpace` (the default) or `AugmentedLagrangian`.
        layout: Whether to begin with the layout stage, which ignores the start. By default it
            runs if the start fills the mesh, kept void aside, and the problem allows it.
        check: Whether to check the result. By default, if that is cheap beside the run.
        max_iterations: The most steps of both stages, counting those before a resume.
        output: A folder for the history, checkpoints, ParaView files and pictures. An earlier
            run's results there are moved into a sub-folder.
        resume: Go on from the checkpoint in ``output``, if there is one.
        verbose: Whether to print progress lines. Warnings do not depend on it.
    """

    def __init__(
        self,
        objective: Functional,
        phi: fem.Function,
        *,
        constraints: Sequence[Constraint] = (),
        keep_solid: Any = None,
        keep_void: Any = None,
        rules: Sequence[Rule] = (),
        method: Method | None = None,
        layout: bool | None = None,
        check: bool | None = None,
        max_iterations: int = 500,
        output: PathLike | None = None,
        resume: bool = False,
        verbose: bool = True,
    ) -> None:
        listed = list(constraints) if isinstance(constraints, Sequence) else [constraints]
        self._method = NullSpace() if method is None else method
        if not isinstance(objective, Functional):
            raise InputError(f"The objective must be a Functional, not {type(objective).__name__}.")
        if not all(isinstance(constraint, Constraint) for constraint in listed):
            raise InputError("constraints must be a list of cutshape.Constraint.")
        if not isinstance(self._method, Method):
            raise InputError(f"method is NullSpace() or AugmentedLagrangian(), not {method!r}.")
        if not isinstance(max_iterations, int | np.integer) or max_iterations < 0:
            raise InputError(f"max_iterations is a whole number from 0, not {max_iterations!r}.")
        if resume and output is None:
            raise InputError("resume=True needs the output folder that holds the checkpoint.")
        for name, value in (("layout", layout), ("check", check)):
            if not isinstance(value, bool | np.bool_ | None):
                raise InputError(f"{name} is True, False or None, not {value!r}.")
        kept = Kept(grid_of(phi), keep_solid, keep_void)
        self._model = model = Model(objective, phi, listed, kept, Effort())
        for name, functional in zip(
            ["The objective", *model.names], model.functionals, strict=True
        ):
            check_dependence(name, functional, phi)
        self._sizes = Sizes(model, list(rules) if isinstance(rules, Sequence) else [rules])
        if any(self._sizes.asked) and not self._method._keeps_sizes:
            raise InputError("The paper's recipe keeps no least size. Use NullSpace with rules.")
        if len({*COLUMNS, *model.names}) < len(COLUMNS) + len(model.names):
            raise InputError(f"The names of constraints must differ, and be none of {COLUMNS}.")
        self._max_iterations, self._resume = max_iterations, resume
        self._check, self._verbose = check, verbose
        self._stages = Stages(model, self._sizes, self._method, layout)
        self._output = None if output is None else Output(output, model)
        self._history: list[Iteration] = []
        self._stage: Stage = self._stages.sharp()
        self._stop = Outcome(None)
        self._point: Point | None = None
        self._timings: Counter[str] = Counter()
        self._unbilled = 0.0
        self._result: Result | None = None

    def run(self) -> Result:
        """Iterate to the end, from wherever a loop over this optimiser has got to."""
        for _ in self:
            pass
        assert self._result is not None
        return self._result

    def __iter__(self) -> Iterator[Iteration]:
        if self._result is not None and not self._changed():
            return
        self._result = None
        if self._point is None:
            with self._working():
                fresh = self._begin()
            if fresh:
                yield self._history[0]
        while True:
            with self._working():
                self._catch_up()
                if self._stop.reason or len(self._history) > self._max_iterations:
                    break
                moved = self._advance()
            if moved:
                yield self._history[-1]
        self._finish()

    def _begin(self) -> bool:
        """Evaluate the start, or load a checkpoint. Returns whether this is a new run."""
        output = self._output
        resuming = output is not None and output.resumable() and self._resume
        self._stages.check()
        self._tractions = checks.tractions(self._model)
        if output is not None and resuming:
            self._load(output)
            return False
        stage, point = self._stages.first()
        if (adrift := point.stranded.max(initial=0)) > _ADRIFT:
            warnings.warn(
                f"In the start, {adrift:.0%} of a load is not joined to any support, and no "
                "gradient will join it. Choose a start whose solid links the two.",
                RuntimeWarning,
                stacklevel=4,
            )
        if output is not None and (moved := output.set_aside()):
            self._say(f"Moved the results of an earlier run to {moved}")
        if self._resume:
            self._say("There is no checkpoint to resume from, so this is a new run.")
        self._record(stage, point, 0.0)
        return True

    def _changed(self) -> bool:
        return self._stage.model.changed()

    def _catch_up(self) -> None:
        """Go on from whatever the user has changed since the last solve, even after a stop."""
        if not self._changed():
            return
        last, self._point = self._point, self._stage.evaluate()
        assert last is not None
        self._design = self._stage.design(self._point)
        history = [*self._history, replace(self._history[-1], objective=last.objective)]
        history[-1] = replace(history[-1], constraints=last.values.tolist())
        values = self._point.objective, self._point.values.tolist()
        if changes(history, *values, self._model.names):
            self._stop, self._tractions = Outcome(None), checks.tractions(self._model)
            self._stage.forget()

    def _advance(self) -> bool:
        stage, point = self._stage, self._point
        assert point is not None
        outcome = stage.advance(point)
        if isinstance(stage, Layout) and outcome.point is None:
            stage, first = self._stages.sharpened(stage, point)
            outcome = Outcome(first)
        self._stop = replace(outcome, point=None)
        if outcome.point is None:
            stage.model.restore(point)
            stage.evaluate()
            self._save()
        else:
            self._record(stage, outcome.point, outcome.step)
        return outcome.point is not None

    def _record(self, stage: Stage, point: Point, step: float) -> None:
        model, number, effort = self._model, len(self._history), self._model.effort
        krylov, effort.krylov = effort.krylov, 0
        values = point.objective, point.values.tolist()
        record = Iteration(number, *values, step, 0.0, effort.evaluations, krylov, stage.name)
        self._design = stage.design(point)
        model.set(self._design)
        # Before any writing, so that a full disk cannot part the design from its record.
        self._stage, self._point = stage, point
        self._history.append(record)
        if self._output is not None and (number < 10 or number % 5 == 0):
            with timing.timed("output", nested=False):
                self._output.frame(number)
        # A record is part of its checkpoint, so the time of writing one goes into the next.
        now = time.perf_counter()
        seconds = model.comm.bcast(now - self._started + self._unbilled)
        self._history[-1] = record = replace(record, seconds=seconds)
        self._save()
        self._unbilled = time.perf_counter() - now
        self._say(progress(record, model.names, sum(past.seconds for past in self._history)))

    @timing.timed("output", nested=False)
    def _save(self) -> None:
        if self._output is None or self._point is None:
            return
        numbers, fields = self._stage.state.stored()
        header = {
            "method": type(self._method).__name__,
            "rows": self._model.rows(),
            "evaluations": self._model.effort.evaluations,
            "state": numbers,
            "stop": {"reason": self._stop.reason, "converged": self._stop.converged},
            "frames": list(self._output.frames.items()),
        } | stored(self._history)
        fields = {"phi": self._model.phi.x.array} | fields
        checkpoint.save(self._output.checkpoint, self._model.grid, header, fields)
        self._output.table(self._history)

    def _load(self, output: Output) -> None:
        model = self._model
        header, fields = checkpoint.load(output.checkpoint, model.grid)
        history = restored(header)
        instead = "To start a new problem from its design, use cutshape.load_design."
        other = f"The checkpoint '{output.checkpoint}' is from a run with"
        if header["method"] != type(self._method).__name__:
            raise InputError(f"{other} the method {header['method']}. {instead}")
        theirs, ours = np.array(header["rows"]), np.array(model.rows())
        if theirs.shape != ours.shape or not np.allclose(theirs, ours, rtol=1e-9, atol=0):
            raise InputError(f"{other} other constraints or bounds. {instead}")
        model.set(fields.pop("phi"))
        stage = self._stages.layout() if history[-1].stage == "layout" else self._stages.sharp()
        stage.state = stage.state.restored(header["state"] | fields)
        news = self._stages.resume(stage)
        point = stage.evaluate()
        news += changes(history, point.objective, point.values.tolist(), model.names)
        for line in news:
            self._say(line)
        model.effort.evaluations, model.effort.krylov = header["evaluations"], 0
        self._stage, self._point, self._history = stage, point, history
        self._design = model.phi.x.array.copy()
        if news:
            stage.forget()
        elif header["stop"]["converged"]:
            self._stop = Outcome(None, **header["stop"])
        output.frames = dict(header["frames"])
        output.table(self._history)
        self._say(f"Resuming after iteration {history[-1].iteration}.")

    def _finish(self) -> None:
        model, stop = self._model, self._stop
        with self._working():
            point, reason = self._final()
            adrift, lost = point.stranded.max(initial=0), checks.lost_load(model, self._tractions)
            if stop.converged and adrift > _ADRIFT:
                stop = Outcome(None, reason=f"{adrift:.0%} of a load is joined to no support")
            if lost:
                stop = Outcome(None, reason=lost)
            if self._output is not None:
                with timing.timed("output", nested=False):
                    self._output.finish(self._history)
            unmet = [] if stop.converged or np.isnan(point.objective) else model.unmet(point)
            check = None if np.isnan(point.objective) else self._checked(point, stop.converged)
            self._stage.model.remember()
        timings = sum(model.comm.allgather(self._timings), Counter[str]())
        self._result = Result(
            objective=point.objective,
            constraints=point.values.tolist(),
            iterations=len(self._history) - 1,
            evaluations=model.effort.evaluations,
            converged=stop.converged,
            reason=stop.reason or reason,
            history=list(self._history),
            timings={name: seconds / model.comm.size for name, seconds in timings.most_common()},
            check=check,
        )
        self._say(verdict(self._result, unmet))
        if check is not None:
            self._say(check.message)
        if lost:
            warnings.warn(f"The result is void, since {lost}.", RuntimeWarning, stacklevel=4)
        if check is not None and not check.agrees:
            warnings.warn(check.message, RuntimeWarning, stacklevel=4)

    def _final(self) -> tuple[Point, str]:
        """The values of the shape in phi, which a layout stage has not solved for."""
        assert self._point is not None
        reason = f"reached max_iterations ({self._max_iterations})"
        if not isinstance(self._stage, Layout):
            return self._point, reason
        return self._stages.contoured(self._point), f"{reason} in the layout stage"

    def _checked(self, point: Point, converged: bool) -> checks.Check | None:
        cheap = checks.affordable(self._model, converged)
        if self._check is None and isinstance(self._stage, Layout):
            return None
        if not (cheap if self._check is None else self._check):
            return None
        try:
            return checks.check(self._model, self._sizes, point, cheap or 1)
        except InputError as error:
            warnings.warn(f"The design was not checked. {error}", RuntimeWarning, stacklevel=5)
            return None

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Time a piece of work, and leave the last accepted design in phi if it fails."""
        self._started, before = time.perf_counter(), Counter(timing.seconds)
        start = self._model.phi.x.array.copy()
        try:
            with one_thread(self._model.comm), tolerance_of(_TOLERANCE), timing.timed("other"):
                yield
        except BaseException:
            self._model.set(start if self._point is None else self._design)
            raise
        finally:
            self._timings += Counter(timing.seconds) - before

    def _say(self, line: str) -> None:
        if self._verbose and self._model.comm.rank == 0:
            print(line, flush=True)
