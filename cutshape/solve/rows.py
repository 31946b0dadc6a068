"""One block of a matrix, as this rank's rows."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse
import ufl
from dolfinx import la
from numpy.typing import NDArray

from cutshape.assembly.assemble import check_finite, prepared
from cutshape.assembly.matrices import assemble_rows, magnitudes, to_petsc
from cutshape.geometry.grid import accumulate
from cutshape.parallel import anywhere, largest, total
from cutshape.quadrature.rules import Array
from cutshape.solve.unknowns import Field

_ROUNDING = 1e-13
_FAINT = 0.01
"""The share of its rounding from which a row may feel a mode that others cancel in a mix."""


class Block:
    """The owned rows of one field against the columns of another. Collective.

    Attributes:
        rows: The entries, with local columns.
        sizes: The sum of the magnitudes in each row.
        typical: Their geometric mean.
        rounding: How far rounding may take each row's product with a vector of size 1.
    """

    def __init__(self, form: ufl.Form, field: Field, diagonal: bool) -> None:
        if form.empty():  # room for the diagonal, which Dirichlet rows and PETSc need
            columns, (count, size) = field.space.dofmap.index_map, field.owned.shape
            arrays = np.zeros((count, size, size)), np.arange(count), np.arange(count + 1)
            self.rows = scipy.sparse.bsr_array(arrays, (field.owned.size, field.positions.size))
        else:
            self.rows, columns = assemble_rows(prepared(form), diagonal)
        self._vector, self._comm = la.vector(columns), field.space.mesh.comm
        self._diagonal = diagonal
        self.sizes = magnitudes(self.rows)
        check_finite(self._comm, self.sizes, "A matrix")
        self.typical, self.rounding = self._judged(self.sizes)

    def _judged(self, sizes: Array) -> tuple[float, Array]:
        # Off the diagonal, a whole row may be rounding.
        least = 0.0 if self._diagonal else _ROUNDING * largest(self._comm, sizes)
        logarithms = np.log(sizes[sizes > least])
        count = total(self._comm, len(logarithms))
        typical = np.exp(total(self._comm, logarithms) / count) if count else 0.0
        # The entries of a small cut are what is left of larger terms.
        rounding = _ROUNDING * np.maximum(sizes, typical)
        return typical, np.minimum(rounding, 1e-6 * sizes) if self._diagonal else rounding

    def felt(self, modes: Array, factor: float, transpose: bool) -> tuple[Array, Array]:
        """The product with some modes, less its rounding, and the size of each of its rows.

        Args:
            modes: Shape (owned nodes, block size, modes), with entries up to 1.
            factor: How much more than usual their rounding is.
            transpose: Multiply by the transpose of the block.
        """
        sizes, typical, rounding = self.sizes, self.typical, self.rounding
        if transpose:
            sizes = self._owned(abs(self.rows).T @ np.ones((self.rows.shape[0], 1)))[:, 0]
            typical, rounding = self._judged(sizes)
            force = self._owned(self.rows.T @ modes.reshape(-1, modes.shape[2]))
        else:
            force = self._times(self.columns(modes).reshape(-1, modes.shape[2]), factor * rounding)
        return force * (np.abs(force) > factor * rounding[:, None]), np.maximum(sizes, typical)

    def reached(self, marked: NDArray[np.bool_], transpose: bool) -> NDArray[np.bool_]:
        """The owned columns with an entry in some rows, or the reverse. Collective."""
        if transpose:
            nodes = self.columns(1.0 * marked.reshape(-1, self.rows.blocksize[1]))
            return np.asarray(abs(self.rows) @ nodes.ravel() > 0)
        return np.asarray(self._owned(abs(self.rows).T @ (1.0 * marked[:, None]))[:, 0] > 0)

    def _times(self, modes: Array, rounding: Array) -> Array:
        """The product in the rows that feel a mix of the modes. Most rows feel none of them."""
        rows, count, tall = self.rows, modes.shape[1], self.rows.blocksize[0]
        if count == 1:
            return np.asarray(rows @ modes)
        mix = np.random.default_rng(0).uniform(0.5, 1, count)
        feels = np.abs(rows @ (modes @ mix)) > _FAINT * rounding
        lengths = np.diff(rows.indptr) * feels.reshape(-1, tall).any(axis=1)
        offsets = np.append(0, np.cumsum(lengths))
        chosen = np.repeat(rows.indptr[:-1] - offsets[:-1], lengths) + np.arange(offsets[-1])
        some = scipy.sparse.bsr_array(
            (rows.data[chosen], rows.indices[chosen], offsets), rows.shape
        )
        return np.asarray(some @ modes)

    def _owned(self, table: Array) -> Array:
        """Add the rows of the ghost columns to their owners. Collective."""
        nodes = table.reshape(len(self._vector.array), self.rows.blocksize[1] * table.shape[1])
        owned = self._vector.index_map.size_local
        for column in nodes.T:
            self._vector.array[:] = column
            column[:] = accumulate(self._vector).array
        return nodes[:owned].reshape(-1, table.shape[1])

    def columns(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values at the owned nodes, continued to the ghost columns. Collective."""
        if self._comm.size == 1:
            return values
        if values.ndim > 1:
            return np.stack([self.columns(values[:, k]) for k in range(values.shape[1])], axis=1)
        owned = self._vector.index_map.size_local
        self._vector.array[:owned] = values[:owned]
        self._vector.scatter_forward()
        return np.array(self._vector.array, dtype=values.dtype)

    def reduced(
        self, row_free: NDArray[np.bool_], column_free: NDArray[np.bool_], diagonal: bool
    ) -> PETSc.Mat:
        """The nodes with a free dof. Their other dofs get a row and a column of the identity.

        It overwrites `rows`, so this is the last use of a block.
        """
        rows, comm, data = self.rows, self._comm, self.rows.data
        active, owned = row_free.any(axis=1), column_free.any(axis=1)
        width = np.count_nonzero(owned)
        numbers = self.columns(np.where(owned, np.cumsum(owned) - 1 + comm.scan(width) - width, -1))
        column_free = self.columns(column_free)
        in_part = active & ~row_free.all(axis=1), (numbers >= 0) & ~column_free.all(axis=1)
        if any(map(np.any, in_part)):
            partial = np.repeat(in_part[0], np.diff(rows.indptr)) | in_part[1][rows.indices]
            partial = np.flatnonzero(partial)
            row, column = np.searchsorted(rows.indptr, partial, "right") - 1, rows.indices[partial]
            data[partial] *= row_free[row, :, None] & column_free[column, None, :]
            if diagonal:
                own, fixed = partial[row == column], ~row_free[row[row == column]]
                typical = np.abs(data[own]).max(axis=(1, 2), initial=0.0)
                typical[typical == 0] = 1
                data[own] += (typical[:, None] * fixed)[:, None] * np.eye(fixed.shape[1])
        # Components that do not couple, as in a vector Laplacian, leave most of a block empty.
        apart = diagonal and data.shape[2] > 1
        apart = apart and not anywhere(comm, data[::100, 0, 1:].any() or data[:, 0, 1:].any())
        return to_petsc(comm, rows, active, numbers, len(owned), drop_zeros=apart)
