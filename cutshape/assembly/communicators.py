"""The communicators of PETSc's objects, and its errors on a part of them."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from cutshape.errors import CutShapeError
from cutshape.parallel import anywhere

_PATIENCE = 10.0
"""The seconds that a rank waits for what is due at once, before it gives up."""

_lasting: list[MPI.Comm] = []


class PetscFailure(Exception):
    """An error of PETSc that every rank knows of. Its message is PETSc's reason."""


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """A communicator of the same ranks that outlives every mesh. Collective.

    On several ranks, PETSc frees a dropped object only when asked to on its communicator. That
    of a dead mesh would never be asked again.
    """
    for known in _lasting:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    own = comm.Dup()
    _check_receiving(own)
    _lasting.append(own)
    return own


def _check_receiving(comm: MPI.Comm) -> None:
    """Refuse an MPI in which PETSc would wait for ever.

    Over UCX, MPICH 5.0 never completes a receive from any source if the message has already come
    from another host. In a ring, some rank has such a message.
    """
    if comm.size == 1:
        return
    sent = comm.Isend(np.ones(1), (comm.rank + 1) % comm.size)
    comm.Probe((comm.rank - 1) % comm.size)
    request, start = comm.Irecv(np.zeros(1), MPI.ANY_SOURCE), time.monotonic()
    while not (received := request.Test()) and time.monotonic() - start < _PATIENCE:
        time.sleep(0.01)
    if anywhere(comm, not received):
        raise CutShapeError(
            "This MPI loses messages between hosts, so PETSc would hang. MPICH 5.0 does that over "
            "UCX. Set MPIR_CVAR_CH4_NETMOD=ofi for the job, or use Open MPI."
        )
    sent.Wait()


@contextmanager
def failing_together(comm: MPI.Comm, doing: str) -> Iterator[None]:
    """Run calls of PETSc, and raise `PetscFailure` on all ranks if they fail on any.

    A rank that fails alone may leave the others waiting inside PETSc. The job is then ended.
    """
    reason = ""
    try:
        yield
    except PETSc.Error as error:
        reason = _reason(error)
    failed = np.array([bool(reason)], dtype=np.int32)
    request, start = comm.Iallreduce(MPI.IN_PLACE, failed, op=MPI.MAX), time.monotonic()
    while reason and not request.Test():
        if time.monotonic() - start > _PATIENCE:
            sys.stdout.flush()
            print(
                f"cutshape: {doing} failed on rank {comm.rank}: PETSc reports '{reason}'. The "
                "other ranks are waiting for it inside PETSc, so the job ends here.",
                file=sys.stderr,
                flush=True,
            )
            time.sleep(0.5)  # the launcher drops output that it has not forwarded yet
            MPI.COMM_WORLD.Abort(1)
        time.sleep(0.01)
    request.Wait()
    if failed[0]:
        raise PetscFailure(next(filter(None, comm.allgather(reason))))


def _reason(error: PETSc.Error) -> str:
    if error.ierr == 55:
        return "Out of memory"
    return str(error).splitlines()[-1].split("] ")[-1] or f"error {error.ierr}"
