"""Symmetric block matrices, stored by half, for the loops of `sweeps.c`.

A product or a sweep is bound by the speed of memory. These read each pair of blocks once, where
PETSc's symmetric format has no block Gauss-Seidel sweep.
"""

from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from cutshape.assembly.compiler import compile_library
from cutshape.assembly.matrices import arrays_of
from cutshape.quadrature.rules import Array

_TYPES = {np.dtype("f8"): "double[]", np.dtype("i8"): "int64_t[]", np.dtype("i4"): "int32_t[]"}


class Sweeps:
    """The compiled loops. Creating this is collective, and its methods are local."""

    def __init__(self, comm: MPI.Comm) -> None:
        module = compile_library(Path(__file__).with_name("sweeps.c"), comm)
        self._ffi, self._lib = module.ffi, module.lib

    def __call__(self, name: str, *arguments: Any) -> Any:
        """Run a loop. Arrays must be contiguous, and of the types in `sweeps.h`."""
        return getattr(self._lib, name)(*map(self._passed, arguments))

    def struct(self, name: str, *fields: Any) -> Any:
        """A pointer to a new struct. The caller keeps its arrays alive."""
        return self._ffi.new(f"{name} *", [*map(self._passed, fields)])

    def _passed(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return self._ffi.from_buffer(_TYPES[value.dtype], value)
        return self._ffi.NULL if value is None else value


class Half:
    """This rank's block rows, less the upper triangle among its own nodes. Collective.

    Args:
        comm: The ranks.
        sweeps: The loops.
        arrays: The blocks, their columns, and where each row starts: see `sweeps.h`.
        ghosts: The global numbers of the columns that follow the owned ones.

    Attributes:
        count: How many nodes this rank owns.
        size: The dofs of a node.
        rows: The row of each block.
        diagonals: The place of each diagonal block.
        x: Room for a vector with its ghosts, shape (nodes, size).
    """

    def __init__(
        self, comm: MPI.Comm, sweeps: Sweeps, arrays: tuple[Any, Any, Any], ghosts: NDArray[Any]
    ) -> None:
        self.comm, self.sweeps, self.ghosts = comm, sweeps, ghosts.astype(PETSc.IntType)
        self.blocks, self.indices = arrays[0], np.asarray(arrays[1], np.int32)
        self.offsets = np.asarray(arrays[2], np.int64)
        self.count, self.size = len(self.offsets) - 1, self.blocks.shape[1]
        self.rows = np.repeat(np.arange(self.count, dtype=np.int32), np.diff(self.offsets))
        self.diagonals = np.flatnonzero(self.rows == self.indices)
        fields = self.offsets, self.diagonals, self.indices, self.blocks
        self.struct = sweeps.struct("Half", self.count, self.size, *fields)
        self.x = np.zeros((self.count + len(ghosts), self.size))
        self._vector = self._ghosted(self.x)

    def _ghosted(self, table: Array) -> PETSc.Vec:
        sizes, width = (self.count * table.shape[1], PETSc.DECIDE), table.shape[1]
        return PETSc.Vec().createGhostWithArray(self.ghosts, table, sizes, width, self.comm)

    def run(self, name: str, *arguments: Any) -> None:
        """Run one of the loops that take a matrix first."""
        self.sweeps(name, self.struct, *arguments)

    def before(self, count: int) -> int:
        """The sum of a number over the lower ranks. Collective."""
        return sum(self.comm.allgather(count)[: self.comm.rank])

    def update(self) -> None:
        """Fetch the ghosts of `x`. Collective."""
        if self.comm.size > 1:
            self._vector.ghostUpdate()

    def with_ghosts(self, table: Array) -> Array:
        """A table with a row for each owned node, continued to the ghosts. Collective."""
        if self.comm.size == 1:
            return table
        result = np.concatenate([table, np.zeros((len(self.ghosts), table.shape[1]))])
        vector = self._ghosted(result)
        vector.ghostUpdate()
        vector.destroy()
        return result

    def times(self, values: Array, result: Array) -> None:
        """Multiply the owned part of a vector. Collective."""
        self.x[: self.count] = values.reshape(-1, self.size)
        self.update()
        self.run("multiply", self.x, result)

    def gathered(self) -> "Half":
        """The whole matrix, on each rank. Collective."""
        first = self.before(self.count)
        columns = np.append(first + np.arange(self.count), self.ghosts)[self.indices]
        rows = first + self.rows
        lower = np.flatnonzero(columns <= rows)
        lower = lower[np.lexsort((columns[lower], rows[lower]))]
        parts = self.comm.allgather((self.blocks[lower], columns[lower], rows[lower]))
        blocks, columns, rows = map(np.concatenate, zip(*parts, strict=True))
        arrays = blocks, columns, np.append(0, np.cumsum(np.bincount(rows)))
        return Half(MPI.COMM_SELF, self.sweeps, arrays, np.zeros(0))

    def whole(self) -> scipy.sparse.csc_array:
        """Both halves of a matrix that has no ghosts."""
        shape = (self.count * self.size,) * 2
        lower = scipy.sparse.bsr_array((self.blocks, self.indices, self.offsets), shape).tocsr()
        return scipy.sparse.csc_array(scipy.sparse.tril(lower) + scipy.sparse.tril(lower, -1).T)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._vector.destroy()


def half_of(comm: MPI.Comm, matrix: PETSc.Mat) -> Half:
    """Half of a symmetric result of `to_petsc`, with blocks of 3 by 3. Collective."""
    sweeps, count = Sweeps(comm), matrix.getLocalSize()[0] // 3
    parts = [(i.astype(np.int64), np.asarray(j, np.int32), v) for i, j, v in arrays_of(matrix)]
    own, others = [*(sweeps.struct("Rows", *part) for part in parts), None][:2]
    offsets = np.empty(count + 1, np.int64)
    indices = np.empty(sum(len(values) for _, _, values in parts) // 9, np.int32)
    blocks = np.empty((len(indices), 3, 3))  # the half that is never written takes no memory
    sweeps("halve", count, own, others, offsets, indices, blocks)
    blocks, indices = blocks[: offsets[-1]], indices[: offsets[-1]]
    ghosts, places = np.unique(-1 - indices[indices < 0], return_inverse=True)
    indices[indices < 0] = count + places
    return Half(comm, sweeps, (blocks, indices, offsets), ghosts)
