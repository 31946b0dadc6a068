"""Matrices by way of DOLFINx's block CSR format, which fills several times faster than PETSc's."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx import fem, la
from dolfinx.common import IndexMap
from numpy.typing import NDArray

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
    del pattern
    fem.assemble_matrix(matrix, bound)
    matrix.scatter_reverse()

    height, width = matrix.block_size
    columns = matrix.index_map(1)
    offsets = matrix.indptr[: owned + 1].astype(np.int32)
    blocks = matrix.data.reshape(-1, height, width)[: offsets[-1]]
    shape = (owned * height, (columns.size_local + columns.num_ghosts) * width)
    return scipy.sparse.bsr_array((blocks, matrix.indices[: offsets[-1]], offsets), shape), columns


@timed("assemble")
def to_petsc(
    comm: MPI.Comm, rows: scipy.sparse.bsr_array, numbers: NDArray[Any], width: int
) -> PETSc.Mat:
    """An AIJ matrix from each rank's rows. Collective.

    Args:
        comm: The ranks.
        rows: This rank's rows, with local columns.
        numbers: The global number of each local block column.
        width: How many columns this rank owns.
    """
    columns = numbers.astype(PETSc.IntType)[rows.indices]
    shape = (rows.shape[0], comm.allreduce(width))
    expanded = scipy.sparse.bsr_array((rows.data, columns, rows.indptr), shape).tocsr()
    if comm.size > 1:
        expanded.sort_indices()
    csr = (expanded.indptr.astype(PETSc.IntType), expanded.indices.astype(PETSc.IntType, copy=False), expanded.data)
    sizes = ((shape[0], PETSc.DECIDE), (width, PETSc.DECIDE))
    matrix = PETSc.Mat().createAIJ(sizes, rows.blocksize, csr=csr, comm=comm)
    matrix.assemble()
    return matrix
