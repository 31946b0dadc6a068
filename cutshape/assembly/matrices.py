"""Matrices by way of block rows, which fill several times faster than PETSc's own."""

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
from cutshape.assembly.loops import Loops
from cutshape.assembly.parts import Part, is_plain, parts_of
from cutshape.errors import InputError
from cutshape.parallel import anywhere, exchange
from cutshape.timing import timed

_TAG = 1302
"""Of the messages by which a new index map finds its neighbours."""


@timed("assemble")
def assemble_rows(form: CutForm, diagonal: bool = False) -> tuple[scipy.sparse.bsr_array, IndexMap]:
    """This rank's rows of a bilinear form, and the map of their columns. Collective.

    Args:
        form: The form.
        diagonal: Make room for the diagonal in every row, touched or not.
    """
    bound, comm = form.bind(), form.mesh.comm
    if not is_plain(form.ufl):
        return _through_dolfinx(bound, diagonal)
    test, trial = (argument.ufl_function_space().dofmap for argument in form.ufl.arguments())
    loops, parts, block = Loops(comm), parts_of(bound), (test.bs, trial.bs)
    rows, columns = test.index_map, trial.index_map
    if comm.size > 1:
        ghostly = [part.reaching(rows.size_local) for part in parts]
        theirs = loops.summed(ghostly, (_count(rows), _count(columns)), block)
        received, columns = _to_owners(comm, theirs, rows, columns)
        parts.append(received)
    if diagonal:
        nodes = np.arange(rows.size_local, dtype=np.int32)[:, None]
        parts.append(Part(nodes, nodes))
    local = loops.summed(parts, (_count(rows), _count(columns)), block)
    offsets = local.indptr[: rows.size_local + 1]
    arrays = local.data[: offsets[-1]], local.indices[: offsets[-1]], offsets
    return scipy.sparse.bsr_array(arrays, (rows.size_local * test.bs, local.shape[1])), columns


def _count(nodes: IndexMap) -> int:
    return int(nodes.size_local + nodes.num_ghosts)


def _to_owners(
    comm: MPI.Comm, local: scipy.sparse.bsr_array, rows: IndexMap, columns: IndexMap
) -> tuple[Part, IndexMap]:
    """Send the ghost rows away. Returns the blocks received, and a map that has their columns."""
    offsets, (height, width) = local.indptr[rows.size_local :], local.blocksize
    ghost = np.repeat(np.arange(rows.num_ghosts), np.diff(offsets))
    order = np.argsort(rows.owners[ghost], kind="stable")
    ghost, sent = ghost[order], offsets[0] + order
    counts = np.bincount(rows.owners[ghost], minlength=comm.size)
    places = np.column_stack([rows.ghosts[ghost], columns.local_to_global(local.indices[sent])])
    row, column = np.array(exchange(comm, places, counts).T, order="C")
    blocks = exchange(comm, local.data[sent].reshape(-1, height, width), counts)
    extra = np.unique(column[columns.global_to_local(column) < 0])
    if anywhere(comm, len(extra)):
        owners = np.searchsorted(comm.allgather(columns.local_range[1]), extra, "right")
        owners = np.append(columns.owners, owners).astype(np.int32)
        columns = IndexMap(comm, columns.size_local, np.append(columns.ghosts, extra), owners, _TAG)
    row = (row - rows.local_range[0]).astype(np.int32)
    return Part(row[:, None], columns.global_to_local(column)[:, None], None, blocks), columns


def _through_dolfinx(bound: fem.Form, diagonal: bool) -> tuple[scipy.sparse.bsr_array, IndexMap]:
    pattern = fem.create_sparsity_pattern(bound)
    owned = pattern.index_map(0).size_local
    if diagonal:
        pattern.insert_diagonal(np.arange(owned, dtype=np.int32))
    pattern.finalize()
    matrix = la.matrix_csr(pattern)
    height, width = matrix.block_size
    columns = matrix.index_map(1)
    shape = (owned * height, (columns.size_local + columns.num_ghosts) * width)
    if height != width or height > 9:  # DOLFINx fills no other blocks from Python
        rows = _through_petsc(bound, pattern, columns, shape).tobsr((height, width))
        return rows.sorted_indices(), columns
    del pattern
    fem.assemble_matrix(matrix, bound)
    matrix.scatter_reverse()
    offsets = matrix.indptr[: owned + 1].astype(np.int32)
    blocks = matrix.data.reshape(-1, height, width)[: offsets[-1]].copy()  # frees its communicator
    return scipy.sparse.bsr_array((blocks, matrix.indices[: offsets[-1]], offsets), shape), columns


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
    kept: NDArray[np.bool_],
    numbers: NDArray[Any],
    owned: int,
    drop_zeros: bool = False,
) -> PETSc.Mat:
    """An AIJ matrix from each rank's rows, whose memory it takes over. Collective.

    It refuses new entries, and must stay so: PETSc 3.25 corrupts memory when such a matrix grows.

    Args:
        comm: The ranks.
        rows: This rank's rows, with local columns in ascending order.
        kept: Which block rows the matrix has.
        numbers: The global number of each local block column, or -1 to leave it out. Those of
            the owned columns count up.
        owned: How many of the block columns, which come first, this rank owns.
        drop_zeros: Store no zeros, and so no blocks.
    """
    comm = lasting(comm)
    PETSc.garbage_cleanup(comm)
    loops, (tall, wide) = Loops(comm), rows.blocksize
    own = (numbers >= 0) & (np.arange(len(numbers)) < owned)
    width = int(np.count_nonzero(own)) * wide
    parts = []
    if comm.size > 1:  # PETSc keeps the columns of other ranks apart, under their global numbers
        others = np.where(own | (numbers < 0), -1, np.arange(len(numbers)))
        local = loops.expanded(rows, kept, others)
        columns = numbers[local.indices // wide] * wide + local.indices % wide
        shape = (local.shape[0], comm.allreduce(width))
        parts.append(scipy.sparse.csr_array((local.data, columns, local.indptr), shape))
        parts[0].sort_indices()
    parts.insert(0, loops.expanded(rows, kept, np.where(own, np.cumsum(own) - 1, -1), True))
    if anywhere(comm, parts[0].nnz > np.iinfo(PETSc.IntType).max):
        raise InputError("A matrix has more entries than PETSc can number. Use more ranks.")
    arrays = []
    for part in parts:
        if drop_zeros:
            part.eliminate_zeros()
        offsets, indices = (np.asarray(a, PETSc.IntType) for a in (part.indptr, part.indices))
        arrays.append((offsets, indices, part.data))
    sizes = ((parts[0].shape[0], PETSc.DECIDE), (width, PETSc.DECIDE))
    csr = arrays[0] if comm.size == 1 else tuple(arrays)
    # PETSc numbers the columns of other ranks anew, in place.
    shared = [
        arrays[0],
        *((starts, places.copy(), values) for starts, places, values in arrays[1:]),
    ]
    matrix = PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm)
    matrix.setAttr("arrays", shared)
    if not drop_zeros:
        matrix.setBlockSizes(tall, wide)
    return matrix


def arrays_of(matrix: PETSc.Mat) -> list[tuple[NDArray[Any], NDArray[Any], NDArray[np.float64]]]:
    """The offsets, columns and values of a result of `to_petsc`. The values are PETSc's own.

    The owned columns come first, by local numbers, and then any of other ranks, by global ones.
    """
    return list(matrix.getAttr("arrays"))
