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
from cutshape.timing import timed


@timed("assemble")
def assemble_rows(form: CutForm, diagonal: bool = False) -> tuple[scipy.sparse.bsr_array, IndexMap]:
    """This rank's rows of a bilinear form, and the map of their columns. Collective.

    Args:
        form: The form.
        diagonal: Make room for the diagonal in every row, touched or not.
    """
    bound = form.bind()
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
        return _through_petsc(bound, pattern, columns, shape).tobsr((height, width)), columns
    del pattern
    fem.assemble_matrix(matrix, bound)
    matrix.scatter_reverse()
    offsets = matrix.indptr[: owned + 1].astype(np.int32)
    blocks = matrix.data.reshape(-1, height, width)[: offsets[-1]]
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
    numbers: NDArray[Any],
    width: int,
    drop_zeros: bool = False,
) -> PETSc.Mat:
    """An AIJ matrix from each rank's rows. Collective.

    Args:
        comm: The ranks.
        rows: This rank's rows, with local columns.
        numbers: The global number of each local block column.
        width: How many columns this rank owns.
        drop_zeros: Store no zeros, and so no blocks.
    """
    comm = lasting(comm)
    PETSc.garbage_cleanup(comm)
    columns = numbers.astype(PETSc.IntType)[rows.indices]
    shape = (rows.shape[0], comm.allreduce(width))
    expanded = scipy.sparse.bsr_array((rows.data, columns, rows.indptr), shape).tocsr()
    if drop_zeros:
        expanded.eliminate_zeros()
    if comm.size > 1:
        expanded.sort_indices()
    csr = (
        expanded.indptr.astype(PETSc.IntType),
        expanded.indices.astype(PETSc.IntType, copy=False),
        expanded.data,
    )
    sizes = ((shape[0], PETSc.DECIDE), (width, PETSc.DECIDE))
    matrix = PETSc.Mat().createAIJ(sizes, 1 if drop_zeros else rows.blocksize, csr=csr, comm=comm)
    matrix.assemble()
    return matrix
