"""The optimisation loop."""

import time
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from dolfinx import fem

from cutshape import timing
from cutshape.derivatives.functional import Functional
from cutshape.errors import InputError
from cutshape.io.files import PathLike
from cutshape.optimise import checkpoint
from cutshape.optimise.constraint import Constraint
from cutshape.optimise.history import COLUMNS, Iteration, Result, changes, progress, verdict
from cutshape.optimise.method import Method, Outcome, State
from cutshape.optimise.model import Model, Point
from cutshape.optimise.null_space import NullSpace
from cutshape.optimise.output import Output
from cutshape.parallel import anywhere, one_thread
from cutshape.solve.solver import tolerance_of

_TOLERANCE = 1e-7
_ADRIFT = 0.25
"""The share of a load that a design may leave unsupported without complaint."""


class Optimiser:
    """Minimise a functional over the level set ``phi``, which holds the design. Collective.

    Call `run`, or iterate to get an `Iteration` for the start and for each step. At each of
    those, ``phi`` and the states hold that design. If an error or an interrupt ends a run,
    ``phi`` holds the last accepted design.

    Args:
        objective: What to minimise.
        phi: The start, and then the design. The solid is where it is negative.
        constraints: Any number of `Constraint`.
        keep_solid: A region that stays solid: a marker ``f(x)``, a shape, or local cell indices.
        keep_void: Likewise, one that stays void.
        method: `NullSpace` (the default) or `AugmentedLagrangian`.
        max_iterations: The most steps, counting those before a resumed checkpoint.
        output: A folder for the history, checkpoints, ParaView files and pictures. An earlier
            run's results there are moved into a sub-folder.
        resume: Go on from the checkpoint in ``output``, if there is one.
    """

    def __init__(
        self,
        objective: Functional,
        phi: fem.Function,
        *,
        constraints: Sequence[Constraint] = (),
        keep_solid: Any = None,
        keep_void: Any = None,
        method: Method | None = None,
        max_iterations: int = 300,
        output: PathLike | None = None,
        resume: bool = False,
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
        self._model = model = Model(objective, phi, listed, keep_solid, keep_void)
        if len({*COLUMNS, *model.names}) < len(COLUMNS) + len(model.names):
            raise InputError(f"The names of constraints must differ, and be none of {COLUMNS}.")
        self._max_iterations, self._resume = max_iterations, resume
        self._output = None if output is None else Output(output, model)
        self._history: list[Iteration] = []
        self._state, self._stop = State(), Outcome(None)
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
        if self._result is not None:
            return
        if self._point is None:
            with self._working():
                fresh = self._begin()
            if fresh:
                yield self._history[0]
        while not self._stop.reason and len(self._history) <= self._max_iterations:
            with self._working():
                moved = self._advance()
            if moved:
                yield self._history[-1]
        self._finish()

    def _begin(self) -> bool:
        """Evaluate the start, or load a checkpoint. Returns whether this is a new run."""
        model, output = self._model, self._output
        if output is not None and output.resumable() and self._resume:
            self._load(output)
            return False
        model.check_start()
        self._method._prepare(model)
        point = model.evaluate()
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
        self._record(point, 0.0)
        return True

    def _advance(self) -> bool:
        assert self._point is not None
        if self._model.changed():  # by the body of the user's loop
            self._point = self._model.evaluate()
        outcome = self._method._advance(self._model, self._point, self._state)
        self._stop = replace(outcome, point=None)
        adrift = (outcome.point or self._point).stranded.max(initial=0)
        if outcome.converged and adrift > _ADRIFT:
            self._stop = Outcome(None, reason=f"{adrift:.0%} of a load is joined to no support")
        if outcome.point is None:
            self._model.evaluate()
            self._save()
        else:
            self._record(outcome.point, outcome.step)
        return outcome.point is not None

    def _record(self, point: Point, step: float) -> None:
        model, number = self._model, len(self._history)
        krylov, model.krylov = model.krylov, 0
        values = point.values.tolist()
        record = Iteration(number, point.objective, values, step, 0.0, model.evaluations, krylov)
        # Before any writing, so that a full disk cannot part the design from its record.
        self._point = point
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
        header = {
            "method": type(self._method).__name__,
            "rows": self._model.rows(),
            "evaluations": self._model.evaluations,
            "state": self._state.numbers,
            "stop": {"reason": self._stop.reason, "converged": self._stop.converged},
            "frames": list(self._output.frames.items()),
            "history": [asdict(record) for record in self._history],
        }
        fields = {"phi": self._point.phi} | self._state.fields
        checkpoint.save(self._output.checkpoint, self._model.grid, header, fields)
        self._output.table(self._history)

    def _load(self, output: Output) -> None:
        model = self._model
        header, fields = checkpoint.load(output.checkpoint, model.grid)
        history = [Iteration(**record) for record in header["history"]]
        instead = "To start a new problem from its design, use cutshape.load_design."
        other = f"The checkpoint '{output.checkpoint}' is from a run with"
        if header["method"] != type(self._method).__name__:
            raise InputError(f"{other} the method {header['method']}. {instead}")
        theirs, ours = np.array(header["rows"]), np.array(model.rows())
        if theirs.shape != ours.shape or not np.allclose(theirs, ours, rtol=1e-9, atol=0):
            raise InputError(f"{other} other constraints or bounds. {instead}")
        model.set(fields.pop("phi"))
        news = []
        if anywhere(model.comm, model.kept.broken(model.phi.x.array)):
            news.append("The kept regions have changed, and the design now follows them.")
            self._method._prepare(model)
        point = model.evaluate()
        news += changes(history, point.objective, point.values.tolist(), model.names)
        for line in news:
            self._say(line)
        model.evaluations, model.krylov = header["evaluations"], 0
        self._point, self._state, self._history = point, State(header["state"], fields), history
        if header["stop"]["converged"] and news:  # it converged for another problem
            self._state = State()
        elif header["stop"]["converged"]:
            self._stop = Outcome(None, **header["stop"])
        output.frames = dict(header["frames"])
        output.table(self._history)
        self._say(f"Resuming after iteration {history[-1].iteration}.")

    def _finish(self) -> None:
        assert self._point is not None
        if self._output is not None:
            with self._working(), timing.timed("output", nested=False):
                self._output.finish(self._history)
        comm = self._model.comm
        timings = sum(comm.allgather(self._timings), Counter[str]())
        self._result = Result(
            objective=self._point.objective,
            constraints=self._point.values.tolist(),
            iterations=len(self._history) - 1,
            evaluations=self._model.evaluations,
            converged=self._stop.converged,
            reason=self._stop.reason or f"reached max_iterations ({self._max_iterations})",
            history=list(self._history),
            timings={name: seconds / comm.size for name, seconds in timings.most_common()},
        )
        self._say(verdict(self._result, self._model.unmet(self._point)))

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Time a piece of work, and leave the last accepted design in phi if it fails."""
        self._started, before = time.perf_counter(), Counter(timing.seconds)
        start = self._model.phi.x.array.copy()
        try:
            with one_thread(self._model.comm), tolerance_of(_TOLERANCE), timing.timed("other"):
                yield
        except BaseException:
            self._model.set(start if self._point is None else self._point.phi)
            raise
        finally:
            self._timings += Counter(timing.seconds) - before

    def _say(self, line: str) -> None:
        if self._model.comm.rank == 0:
            print(line, flush=True)
