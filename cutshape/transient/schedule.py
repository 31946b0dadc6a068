"""Calling ``before_step``, and deciding when its record still stands.

Values and gradients come from a record of what it set. Only a call shows what a Python function
would set now, so each use of a record begins with a rehearsal: all the calls, and no solve.
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

from mpi4py import MPI

from cutshape.assembly.forms import cuts_of, unique
from cutshape.errors import CutShapeError, InputError
from cutshape.parallel import anywhere, together
from cutshape.solve.equations import Equations
from cutshape.solve.origins import PACKAGE
from cutshape.transient.reach import Reach
from cutshape.transient.record import Record
from cutshape.transient.settings import (
    Inheritance,
    Setting,
    read_by,
    rewound,
    setting_of,
    update_ghosts,
)

type Action = Callable[[int], Any]


class Schedule:
    """What is set before each step. Collective.

    The methods that call ``before_step`` need the user's values: call them within `rewound`.

    Args:
        comm: The ranks.
        before_step: The user's function, or None.
        steps: How many there are.
        step: The problem of a step.
        states: What the run itself writes.

    Attributes:
        settings: What is watched.
        record: That of the last whole pass.
        version: It rises when the record changes.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        before_step: Action | None,
        steps: int,
        step: Equations,
        states: Sequence[Setting],
    ) -> None:
        self._comm, self.before_step, self._steps, self._states = comm, before_step, steps, states
        self.settings: list[Setting] = []
        level_sets = [cut.phi for row in step.residual if not row.empty() for cut in cuts_of(row)]
        self._ignored = [*states, *map(setting_of, level_sets)]
        self.watch(read_by(step.residual, (bc for _, bc in step.unknowns.bcs)))
        self._watch_constants()
        self._inherited = Inheritance(comm, self.settings)
        if before_step is None and self._inherited:
            self.before_step = lambda k: None
        self.record: Record | None = Record([]) if self.before_step is None else None
        self.version = 0
        self._reach: Reach | None = None
        """As the last pass left it."""
        self._own: list[str] = []
        """Some of the variables that ``before_step`` itself changes."""
        self._repeats = self._frozen = False
        """Whether a rehearsal has given the record again, and whether none can."""
        self._broken = False
        """Whether a pass that was to make the first record has stopped half way."""

    def watch(self, settings: Iterable[Setting]) -> None:
        """Record these too."""
        self.settings = unique([*self.settings, *(s for s in settings if s not in self._states)])

    def rewound(self) -> AbstractContextManager[None]:
        """Start from the user's values, and afterwards undo whatever has been set."""
        self._watch_constants()
        return rewound(self._comm, self.settings)

    def _look(self) -> Reach:
        return Reach(self.before_step, self._ignored)

    def _watch_constants(self) -> None:
        """One that no form reads may still serve as a clock."""
        self.watch(map(setting_of, self._look().constants))

    def sets(self, setting: Setting) -> bool:
        """Whether the record changes a setting."""
        return anywhere(self._comm, self.record is not None and setting in self.record)

    def replay(self, k: int) -> None:
        """Set the values of step ``k``."""
        assert self.record is not None
        self.record.replay(k)

    def play(self, solve: Action, guard: Callable[[Action], Action]) -> None:
        """Set each step and solve it, calling ``before_step`` unless only its record will do."""
        if self.before_step is None or self._frozen:
            for k in range(self._steps):
                self.replay(k)
                solve(k)
            self._undo()
        else:
            self._adopt(self._first_or_next(guard(self.before_step), solve))

    def dictate(self, before_step: Action) -> None:
        """Record a function once and for all."""
        self._adopt(self._pass(before_step, lambda k: None))

    def prepare(self) -> None:
        """Make sure of a record, with no solve."""
        if self.record is None and self.before_step is not None:
            self._adopt(self._first_or_next(self.before_step, lambda k: None))

    def review(self, show: Action, running: bool) -> None:
        """Follow a change in what ``before_step`` reads.

        Args:
            show: Sets the states that it met before a step.
            running: Whether a run follows in any case.
        """
        if self.before_step is None or self.record is None or self._reach is None:
            return
        if running and self._repeats and not self._own:
            return
        edited = anywhere(self._comm, self._reach.values != self._look().values)
        if self._frozen and not edited:
            return
        try:
            trial = self._rehearsal(show)
        except Exception:
            if edited or not self._own:
                raise
            self._frozen = True  # such as an iterator that has run out
            return
        if not self._differ(trial, self.record):
            self._repeats = not self._frozen
        elif not (edited or self._repeats) and (
            self._own or self._differ(trial, self._rehearsal(show))
        ):
            self._frozen = True
        else:
            self._adopt(trial)
            if self._frozen or (self._own and not (self._repeats and edited)):
                self._frozen = True
                self._doubt("sets other values than last time")

    def depends(self, nudged: Action, states: Sequence[Setting]) -> bool:
        """Whether it sets other values if it meets slightly other states."""
        if self.before_step is None or self.record is None or self._reach is None:
            return False
        if self._frozen:
            return anywhere(self._comm, [setting_of(f) in states for f in self._reach.functions])
        return self._differ(self._rehearsal(nudged), self.record)

    def amend_notes(self, show: Action) -> None:
        """Let it meet the true states again after `depends`, if it may keep notes of them."""
        if self._own and not self._frozen:
            self._rehearsal(show)

    def _doubt(self, what: str) -> None:
        names = f" ({', '.join(self._own)})" if self._own else ""
        warnings.warn(
            f"before_step {what}, and it keeps a state of its own{names}, which may have gone on "
            "from where the last run left it. Compute the time from k, or keep it in a Constant.",
            skip_file_prefixes=(PACKAGE,),
        )

    def _differ(self, one: Record, other: Record) -> bool:
        return anywhere(self._comm, one.differs(other))

    def _adopt(self, record: Record) -> None:
        self.version += self.record is None or self._differ(record, self.record)
        self.record = record

    def _first_or_next(self, before_step: Action, solve: Action) -> Record:
        if self._broken and self._own:
            self._doubt("starts again after a run that has failed")
        self._broken = self.record is None
        record = self._observed(before_step, solve)
        self._broken = False
        return record

    def _rehearsal(self, show: Action) -> Record:
        def call(k: int) -> None:
            assert self.before_step is not None
            show(k)
            self.before_step(k)

        return self._observed(call, lambda k: None)

    def _observed(self, call: Action, solve: Action) -> Record:
        """A pass, noting which variables it changes."""
        before = self._look()
        try:
            return self._pass(call, solve)
        finally:
            self._reach = self._look()
            own = [*dict.fromkeys(self._own + before.changed_in(self._reach) + before.streams)]
            self._own = max(self._comm.allgather(own[:3]), key=len)

    def _pass(self, call: Action, solve: Action) -> Record:
        comm, record = self._comm, Record(self.settings)
        try:
            self._inherited.apply()
            for k in range(self._steps):
                _call(comm, call, k)
                update_ghosts(comm, self.settings)
                with together(comm, "Storing a step"):
                    record.note(k)
                solve(k)
        finally:
            record.close()
            self._undo()
        return record

    def _undo(self) -> None:
        for setting in self.settings:
            setting.rewind(False)


def _call(comm: MPI.Comm, before_step: Action, k: int) -> None:
    """Fail on all ranks. Where the user's function has failed, the error is its own."""
    failure = None
    try:
        with together(comm, f"before_step({k})", InputError):
            try:
                before_step(k)
            except Exception as error:
                failure = error
                raise
    except CutShapeError:
        if failure is None:
            raise
    if failure is not None:
        raise failure
