"""Collective helpers: agreeing, exchanging, and failing together."""

import atexit
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import CodeType, TracebackType
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from cutshape.errors import CutShapeError


def anywhere(comm: MPI.Comm, condition: Any) -> bool:
    """Whether any entry of ``condition`` holds on any rank."""
    return bool(comm.allreduce(bool(np.any(condition)), op=MPI.LOR))


def total(comm: MPI.Comm, values: Any) -> float:
    """The sum of all entries on all ranks."""
    return float(comm.allreduce(float(np.sum(values)), op=MPI.SUM))


def largest(comm: MPI.Comm, values: Any) -> float:
    """The largest magnitude on any rank, or 0 if there is no entry."""
    return float(comm.allreduce(float(np.max(np.abs(values), initial=0.0)), op=MPI.MAX))


@contextmanager
def together(
    comm: MPI.Comm, doing: str, kind: type[CutShapeError] = CutShapeError
) -> Iterator[None]:
    """Run local work; if it fails on any rank, raise the same error on all of them.

    The block itself must not communicate. A foreign exception becomes a ``kind``
    whose message starts with ``doing``.
    """
    cause: Exception | None = None
    report: tuple[type[CutShapeError], str] | None = None
    try:
        yield
    except CutShapeError as error:
        cause, report = error, (type(error), str(error))
    except Exception as error:
        cause, report = error, (kind, f"{doing} failed: {type(error).__name__}: {error}")
    if anywhere(comm, report is not None):
        first, message = next(found for found in comm.allgather(report) if found is not None)
        raise first(message) from (cause.__cause__ if isinstance(cause, CutShapeError) else cause)


def on_root[T](
    comm: MPI.Comm, doing: str, work: Callable[[], T], kind: type[CutShapeError] = CutShapeError
) -> T:
    """Run ``work`` on rank 0 and give its small result, or its failure, to every rank."""
    result = None
    with together(comm, doing, kind):
        if comm.rank == 0:
            result = work()
    shared: T = comm.bcast(result)
    return shared


def exchange(comm: MPI.Comm, rows: NDArray[Any], counts: NDArray[Any]) -> NDArray[Any]:
    """Send the next ``counts[r]`` rows to each rank r; return those received, by sender."""
    width = int(np.prod(rows.shape[1:]))
    incoming = np.array(comm.alltoall([int(count) for count in counts]))
    received = np.empty((incoming.sum(), *rows.shape[1:]), dtype=rows.dtype)
    comm.Alltoallv(
        [np.ascontiguousarray(rows), np.asarray(counts) * width], [received, incoming * width]
    )
    return received


class Fetch:
    """Gets rows of arrays that are spread over the ranks, by their global numbers. Collective.

    Args:
        comm: The ranks, whose rows are numbered one after another.
        owned: How many rows this rank holds.
        numbers: The rows that it wants, in any order.

    Attributes:
        asked: The local rows that the ranks want of this one.
    """

    def __init__(self, comm: MPI.Comm, owned: int, numbers: NDArray[Any]) -> None:
        ends = np.cumsum(comm.allgather(owned))
        ranks = np.searchsorted(ends, numbers, side="right")
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._out = np.bincount(ranks, minlength=comm.size)
        self._back = np.array(comm.alltoall(self._out.tolist()))
        self.asked = self.ask(numbers) - (ends[comm.rank] - owned)

    def __call__(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The wanted rows of an array."""
        return self.answer(rows[self.asked])

    def ask(self, questions: NDArray[Any]) -> NDArray[Any]:
        """Send a row to the owner of each wanted one. Returns a row for each of `asked`."""
        return exchange(self._comm, questions[self._order], self._out)

    def answer(self, answers: NDArray[Any]) -> NDArray[Any]:
        """The other way."""
        received = exchange(self._comm, answers, self._back)
        result = np.empty_like(received)
        result[self._order] = received
        return result


def has_peers() -> bool:
    """Whether this process is one rank of several in a running job."""
    return MPI.Is_initialized() and not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1


@cache
def abort_on_uncaught_exception() -> None:
    """Make a rank that fails end the whole job, which would otherwise wait for it for ever."""
    if not has_peers():
        return
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        try:
            report(kind, error, trace)
        finally:
            _abort(error)

    sys.excepthook = hook
    _watch_the_program()


def _watch_the_program() -> None:
    """Abort at exit if an exception has left the program's outermost frame.

    Python shows a `SystemExit` to no hook, and another library may replace `sys.excepthook`.
    """
    monitoring = sys.monitoring
    tool = next((tool for tool in (4, 3) if monitoring.get_tool(tool) is None), None)
    frame = sys._current_frames().get(threading.main_thread().ident or 0)  # noqa: SLF001
    if tool is None or frame is None:
        return
    while frame.f_back is not None:
        frame = frame.f_back
    program = frame.f_code

    def unwinding(code: CodeType, offset: int, error: BaseException) -> None:
        if code is program:
            atexit.register(_abort, error)  # the last one runs first, before any that is collective

    monitoring.use_tool_id(tool, "cutshape")
    monitoring.register_callback(tool, monitoring.events.PY_UNWIND, unwinding)
    monitoring.set_events(tool, monitoring.events.PY_UNWIND)


def _abort(error: BaseException) -> None:
    """End the job with the status that Python would give, unless that is success."""
    status = 130 if isinstance(error, KeyboardInterrupt) else 1
    if isinstance(error, SystemExit) and isinstance(error.code, int | None):
        status = (error.code or 0) % 256
    if status == 0 or not has_peers():
        return
    try:
        reason = f"{type(error).__name__}: {error}".splitlines()[0].removesuffix(": ")
        print(f"Rank {MPI.COMM_WORLD.rank} ends the job, after {reason}", file=sys.stderr)
        sys.stderr.flush()
        sys.stdout.flush()
        time.sleep(0.5)  # the launcher drops output that it has not forwarded yet
    finally:
        MPI.COMM_WORLD.Abort(status)
        os._exit(status)  # MPICH returns once it has told the launcher
