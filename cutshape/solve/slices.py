"""A matrix whose product takes four rows of like length at a time.

A scalar field has rows that are short and uneven, on which PETSc's loop spends most of its time
waiting for one sum or for the end of a row. With a diagonal preconditioner that is the whole solve.
"""

from pathlib import Path
from typing import Any

from petsc4py import PETSc

import numpy as np

from cutshape.assembly.compiler import compile_library

_WINDOW = 512
"""Rows are sorted by length among so many, which keeps what they read close together."""
_LEAST = 10_000
"""With fewer rows for each rank, the calls through Python cost what the loop saves."""


def suits_slices(matrix: PETSc.Mat) -> bool:
    """Whether a matrix gains by `Slices`. The answer is the same on every rank."""
    return bool(matrix.getBlockSize() == 1 and matrix.getSize()[0] >= _LEAST * matrix.comm.size)


class Slices:
    """The context of a PETSc ``python`` matrix, with a copy of a symmetric one. Collective."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        comm = matrix.comm.tompi4py()
        module = compile_library(Path(__file__).with_suffix(".c"), comm)
        self._add, self._to = module.lib.add_product, module.ffi.from_buffer
        offsets, columns, values = matrix.getValuesCSR()
        (first, last), count = matrix.getOwnershipRange(), len(offsets) - 1
        own = (first <= columns) & (columns < last)
        within = np.append(0, np.cumsum(own))[offsets]
        outer = (offsets - within).astype(offsets.dtype), columns[~own], values[~own]
        self._outer = PETSc.Mat().createAIJ(matrix.getSizes(), csr=outer, comm=matrix.comm)

        lengths = np.diff(within)
        order = np.lexsort((lengths, np.arange(count) // _WINDOW))
        rows = np.pad(order, (0, -count % 4)).astype(np.int32)
        starts = np.append(0, np.cumsum(4 * lengths[rows].reshape(-1, 4).max(axis=1)))
        heads = np.empty(count, dtype=np.int64)
        heads[order] = starts[np.arange(count) // 4] + np.arange(count) % 4
        places = np.repeat(heads - 4 * within[:-1], lengths) + 4 * np.arange(within[-1])
        arrays = np.zeros(starts[-1], dtype=np.int32), np.zeros(starts[-1])
        arrays[0][places], arrays[1][places] = columns[own] - first, values[own]
        kinds = "int64_t[]", "int32_t[]", "int32_t[]", "double[]"
        self._table = len(starts) - 1, *map(self._to, kinds, (starts, rows, *arrays))

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = A x. PETSc takes the columns of other ranks."""
        self._outer.mult(x, y)
        self._add(*self._table, self._to("double[]", x.array_r), self._to("double[]", y.array))

    multTranspose = mult

    def destroy(self, _: Any) -> None:
        """Free the PETSc objects."""
        self._outer.destroy()
