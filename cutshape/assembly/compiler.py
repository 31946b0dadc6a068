"""Compiling forms once per process."""

import re
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import jit

from cutshape.errors import InputError
from cutshape.parallel import anywhere, together
from cutshape.timing import counts, timed

_LARGE_MESH = 20_000
_kernels: dict[tuple[str, bool], tuple[Any, Any]] = {}


@timed("compile")
def compile_form(form: ufl.Form, comm: MPI.Comm, cells: int) -> tuple[Any, Any]:
    """The UFCx form and its module. Rank 0 compiles, and the others load it. Collective.

    The C compiler works hard only if the mesh has enough ``cells`` to repay it.
    """
    large = cells >= _LARGE_MESH
    key = (form.signature(), large)
    if anywhere(comm, key not in _kernels):
        counts["compiled forms"] += 1
        for turn in (comm.rank == 0, comm.rank != 0):
            with together(comm, "Compiling a form", InputError):
                if turn:
                    _kernels[key] = _compile(form, large)
    return _kernels[key]


def _compile(form: ufl.Form, large: bool) -> tuple[Any, Any]:
    options = {"cffi_extra_compile_args": ["-O3" if large else "-O1", "-g0"], "timeout": 60}

    def attempt() -> tuple[Any, Any]:
        try:
            kernel, module, _ = jit.ffcx_jit(
                MPI.COMM_SELF, form, {"scalar_type": np.float64}, options
            )
        except ufl.algorithms.check_arities.ArityMismatch as error:  # not an Exception
            raise InputError(
                f"A form is not linear in its test or trial function: {error}"
            ) from None
        return kernel, module

    try:
        return attempt()
    except TimeoutError as error:
        # A job that was killed while compiling leaves FFCx's lock file behind.
        lock = re.search(r"remove (.*\.c)\)", str(error))
        if lock is None:
            raise
        Path(lock[1]).unlink(missing_ok=True)
        return attempt()
