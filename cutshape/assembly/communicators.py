"""The communicators of PETSc's objects, and its errors on a part of them."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

_PATIENCE = 10.0
"""The seconds that a rank on which PETSc has failed waits for the others."""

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
    _lasting.append(comm.Dup())
    return _lasting[-1]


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
