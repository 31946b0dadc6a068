"""Matrices by way of DOLFINx's block CSR format, which fills several times faster than PETSc's."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx import cpp, fem, la
from dolfinx.common import IndexMap
from dolfinx.fem import petsc
from numpy.typing import NDArray

from cutshape.assembly.communicators import lasting
from cutshape.assembly.forms import CutForm
from cutshape.errors import InputError
from cutshape.parallel import anywhere
from cutshape.timing import timed

_CHUNK = 4096
"""How many blocks stay in the cache."""


@timed("assemble")
def assemble_rows(form: CutForm, diagonal: bool = False) -> tuple[scipy.sparse.bsr_array, IndexMap]:
    """This rank's rows of a bilinear form, and the map of their columns. Collective.

    Args:
        form: The form.
        diagonal: Make room for the diagonal in every row, touched or not.
    """
    bound = form.bind()
    pattern = form.pattern.of(bound, diagonal)
    owned = pattern.index_map(0).size_local
    matrix = la.matrix_csr(pattern)
    height, width = matrix.block_size
    columns = matrix.index_map(1)
    shape = (owned * height, (columns.size_local + columns.num_ghosts) * width)
    if height != width or height > 9:  # DOLFINx fills no other blocks from Python
        rows = _through_petsc(bound, pattern, columns, shape).tobsr((height, width))
        return rows.sorted_indices(), columns
    fem.assemble_matrix(matrix, bound)
    matrix.scatter_reverse()
    offsets = matrix.indptr[: owned + 1].astype(np.int32)
    blocks = matrix.data.reshape(-1, height, width)[: offsets[-1]]
    return scipy.sparse.bsr_array((blocks, matrix.indices[: offsets[-1]], offsets), shape), columns


def magnitudes(rows: scipy.sparse.bsr_array) -> NDArray[np.float64]:
    """The sum of the magnitudes in each row."""
    (tall, wide), count = rows.blocksize, len(rows.data)
    sums, ones = np.empty((count, tall)), np.ones(wide)
    for start in range(0, count, _CHUNK):
        part = slice(start, start + _CHUNK)
        np.dot(np.abs(rows.data[part]).reshape(-1, wide), ones, out=sums[part].reshape(-1))
    places = np.ones(count), np.arange(count, dtype=rows.indptr.dtype), rows.indptr
    return np.ravel(scipy.sparse.csr_array(places, (len(rows.indptr) - 1, count)) @ sums)


def _through_petsc(
    form: fem.Form, pattern: Any, columns: IndexMap, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    matrix = cpp.la.petsc.create_matrix(form.mesh.comm, pattern, None)
    petsc.assemble_matrix(matrix, form)
    matrix.assemble()
    offsets, numbers, values = matrix.getValuesCSR()
    nodes, components = np.divmod(numbers, matrix.getBlockSizes()[1])
    local = columns.global_to_local(nodes.astype(np.int64)) * matrix.getBlockSizes()[1] + components
    matrix.destroy()
    return scipy.sparse.csr_array((values, local, offsets), shape)


@timed("assemble")
def to_petsc(
    comm: MPI.Comm,
    rows: scipy.sparse.bsr_array,
    retained: NDArray[np.bool_],
    numbers: NDArray[Any],
    owned: int,
    drop_zeros: bool = False,
) -> PETSc.Mat:
    """An AIJ matrix from each rank's rows, which it overwrites. Collective.

    It stands on NumPy's arrays and refuses new entries. It must stay so: PETSc 3.25 corrupts memory
    when such a matrix grows.

    Args:
        comm: The ranks.
        rows: This rank's rows, with local columns in ascending order.
        retained: Which block rows the matrix has.
        numbers: The global number of each local block column, or -1 to leave it out. Those of
            the owned columns count up.
        owned: How many of the block columns, which come first, this rank owns.
        drop_zeros: Store no zeros, and so no blocks.
    """
    comm = lasting(comm)
    PETSc.garbage_cleanup(comm)
    own = (numbers >= 0) & (np.arange(len(numbers)) < owned)
    width, parts = int(np.count_nonzero(own)), []
    if comm.size > 1:  # PETSc keeps the columns of other ranks apart, under their global numbers
        others = np.where(own, -1, numbers)
        parts.append(
            _selected(rows, retained, others, comm.allreduce(width), False).sorted_indices()
        )
    parts.insert(0, _selected(rows, retained, np.where(own, np.cumsum(own) - 1, -1), width, True))
    if anywhere(comm, parts[0].nnz > np.iinfo(PETSc.IntType).max):
        raise InputError("A matrix has more entries than PETSc can number. Use more ranks.")
    arrays = []
    for part in parts:
        if drop_zeros:
            part.eliminate_zeros()
        offsets, indices = (np.asarray(a, PETSc.IntType) for a in (part.indptr, part.indices))
        arrays.append((offsets, indices, part.data))
    sizes = ((parts[0].shape[0], PETSc.DECIDE), (parts[0].shape[1], PETSc.DECIDE))
    csr = arrays[0] if comm.size == 1 else tuple(arrays)
    # PETSc numbers the columns of other ranks anew, in place.
    outer = [(starts, places.copy(), values) for starts, places, values in arrays[1:]]
    matrix = PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm)
    matrix.setAttr("arrays", [arrays[0], *outer])
    if not drop_zeros:
        matrix.setBlockSizes(*rows.blocksize)
    return matrix


def arrays_of(matrix: PETSc.Mat) -> list[tuple[Any, ...]]:
    """This rank's rows in parts: the column that is numbered 0, and offsets, columns and values.

    For a result of `to_petsc` these are no copy, and so are only to be read.
    """
    if (lent := matrix.getAttr("arrays")) is None:
        return [(0, *matrix.getValuesCSR())]
    firsts = matrix.getOwnershipRangeColumn()[0], 0
    return [(first, *part) for first, part in zip(firsts, lent, strict=False)]


def _selected(
    rows: scipy.sparse.bsr_array,
    retained: NDArray[np.bool_],
    numbers: NDArray[Any],
    width: int,
    overwrite: bool,
) -> scipy.sparse.csr_array:
    """The retained block rows, with block column j at ``numbers[j]`` unless that is negative."""
    columns, (tall, wide) = numbers.astype(PETSc.IntType).take(rows.indices), rows.blocksize
    chosen = np.flatnonzero((columns >= 0) & np.repeat(retained, np.diff(rows.indptr)))
    offsets = np.searchsorted(chosen, rows.indptr[np.append(retained, True)]).astype(columns.dtype)
    blocks = rows.data[: len(chosen)] if overwrite else np.empty((len(chosen), tall, wide))
    if not overwrite or len(chosen) < len(columns):
        for start in range(0, len(chosen), _CHUNK):  # no block moves back, so none is lost
            blocks[start : start + _CHUNK] = rows.data.take(chosen[start : start + _CHUNK], axis=0)
    shape = (len(offsets) - 1) * tall, width * wide
    return scipy.sparse.bsr_array((blocks, columns.take(chosen), offsets), shape).tocsr()
