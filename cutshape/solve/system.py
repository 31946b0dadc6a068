"""The matrix of a problem, reduced to the unknowns that its integrals touch."""

from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse
import ufl
from dolfinx import la
from numpy.typing import NDArray

from cutshape.assembly.assemble import check_finite, prepared
from cutshape.assembly.matrices import assemble_rows, to_petsc
from cutshape.geometry.pieces import Pieces
from cutshape.parallel import anywhere, largest, total
from cutshape.quadrature.rules import Array
from cutshape.solve.balance import stiffness
from cutshape.solve.unknowns import Field, Unknowns
from cutshape.timing import timed


class _Block:
    """The owned rows of one field against the columns of another."""

    def __init__(self, form: ufl.Form, field: Field, diagonal: bool) -> None:
        if form.empty():  # room for the diagonal, which Dirichlet rows and PETSc need
            columns, (count, size) = field.space.dofmap.index_map, field.owned.shape
            arrays = np.zeros((count, size, size)), np.arange(count), np.arange(count + 1)
            self.rows = scipy.sparse.bsr_array(arrays, (field.owned.size, field.positions.size))
        else:
            self.rows, columns = assemble_rows(prepared(form), diagonal)
        self._vector, self._comm = la.vector(columns), field.space.mesh.comm

    def columns(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values at the owned nodes, continued to the ghost columns. Collective."""
        if values.ndim > 1:
            return np.column_stack([self.columns(column) for column in values.T])
        owned = self._vector.index_map.size_local
        self._vector.array[:owned] = values[:owned]
        self._vector.scatter_forward()
        return np.array(self._vector.array, dtype=values.dtype)

    def floating(self, free: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The dofs of pieces on which a constant, in one component, costs no energy."""
        rows, comm = self.rows, self._comm
        columns = self.columns(free)
        active, count = columns.any(axis=1), len(columns)
        offsets = np.pad(rows.indptr, (0, count - len(free)), mode="edge")
        linked = active[rows.indices] & np.repeat(active, np.diff(offsets))
        graph = scipy.sparse.csr_array((linked, rows.indices, offsets), (count, count), copy=True)
        graph.eliminate_zeros()
        pieces = Pieces(comm, graph, self.columns)
        diagonal = np.abs(rows.diagonal()).reshape(free.shape)
        rounding = np.minimum(1e-6 * diagonal, 1e-13 * largest(comm, diagonal))
        result = np.zeros_like(free)
        for axis, unit in enumerate(np.eye(free.shape[1])):
            force = (rows @ (columns * unit).ravel()).reshape(free.shape)
            held = np.pad((free & (np.abs(force) > rounding)).any(axis=1), (0, count - len(free)))
            result[:, axis] = free[:, axis] & ~pieces.reaching(held)[: len(free)]
        return result

    def reduced(
        self, row_free: NDArray[np.bool_], column_free: NDArray[np.bool_], diagonal: bool
    ) -> PETSc.Mat:
        """The nodes with a free dof. Their other dofs get a row and a column of the identity."""
        rows, comm = self.rows, self._comm
        active, owned = row_free.any(axis=1), column_free.any(axis=1)
        width = np.count_nonzero(owned)
        numbers = self.columns(np.where(owned, np.cumsum(owned) - 1 + comm.scan(width) - width, -1))
        column_free = self.columns(column_free)
        row = np.repeat(np.arange(len(active), dtype=np.int32), np.diff(rows.indptr))
        kept = np.flatnonzero(active[row] & (numbers >= 0)[rows.indices])
        row, column, data = row[kept], rows.indices[kept], np.take(rows.data, kept, axis=0)
        partial = np.flatnonzero(~(row_free.all(axis=1)[row] & column_free.all(axis=1)[column]))
        data[partial] *= row_free[row[partial], :, None] & column_free[column[partial], None, :]
        if diagonal:
            own = partial[row[partial] == column[partial]]
            typical = np.abs(data[own]).max(axis=(1, 2), initial=0.0)
            typical[typical == 0] = 1
            data[own] += (typical[:, None] * ~row_free[row[own]])[:, None] * np.eye(
                len(column_free.T)
            )
        offsets = np.append(0, np.cumsum(np.bincount(row, minlength=len(active))[active]))
        shape = ((len(offsets) - 1) * rows.blocksize[0], rows.shape[1])
        result = scipy.sparse.bsr_array((data, column, offsets.astype(np.int32)), shape)
        # Components that do not couple, as in a vector Laplacian, leave most of a block empty.
        apart = diagonal and len(column_free.T) > 1 and not anywhere(comm, data[:, 0, 1:])
        return to_petsc(comm, result, numbers, width * rows.blocksize[1], drop_zeros=apart)


class System:
    """The assembled matrix over the free unknowns. Collective; call `destroy` when done.

    A dof is free if its row is not zero and it has no Dirichlet value. Floating pieces, which
    would make the matrix singular, are left out too.

    Attributes:
        free: A stacked mask of the free dofs that this rank owns.
        floating: Likewise, of the dofs of floating pieces.
        stiffness: The size of a typical diagonal entry of each field.
        scale: The factor of each row, and of its column, in `blocks` and `matrix`. With
            ``balance`` it brings the diagonal near 1.
        blocks: A matrix, or None, for each pair of fields.
        matrix: The whole matrix, nested if there are several fields.
    """

    @timed("assemble")
    def __init__(
        self, unknowns: Unknowns, forms: list[list[ufl.Form]], search: bool, balance: bool = True
    ) -> None:
        self.unknowns, self.comm, fields = unknowns, unknowns.comm, unknowns.fields
        blocks = {
            (i, j): _Block(form, fields[i], i == j)
            for i, row in enumerate(forms)
            for j, form in enumerate(row)
            if i == j or not form.empty()
        }
        touched, random = unknowns.zeros(), np.random.default_rng(0)
        for (i, _), block in blocks.items():
            probe = block.rows @ random.uniform(1, 2, block.rows.shape[1])
            touched[fields[i].owned.ravel()] += np.abs(probe)
        check_finite(self.comm, touched, "A matrix")
        self.empty = not anywhere(self.comm, touched)
        self.free = (touched > 0) & ~unknowns.fixed
        self.floating = np.zeros_like(self.free)
        if search and len(fields) == 1 and fields[0].nodal:
            self.floating[fields[0].owned] = blocks[0, 0].floating(self.free[fields[0].owned])
            self.free &= ~self.floating

        masks = [self.free[field.owned] for field in fields]
        self.nodes = [np.flatnonzero(mask.any(axis=1)) for mask in masks]
        parts = [
            field.owned[nodes].ravel() for field, nodes in zip(fields, self.nodes, strict=True)
        ]
        self._positions = np.concatenate(parts)
        self.size = int(total(self.comm, len(self._positions)))
        self.blocks: list[list[Any]] = [[None] * len(fields) for _ in fields]
        for i, j in list(blocks):
            self.blocks[i][j] = blocks.pop((i, j)).reduced(masks[i], masks[j], i == j)
        self.stiffness = stiffness(self.comm, self.blocks, fields)
        factors = self.stiffness ** (-0.5 * balance)
        self.scale = np.repeat(factors, [len(part) for part in parts])
        for i, j in np.ndindex(len(fields), len(fields)):
            if self.blocks[i][j] is not None:
                self.blocks[i][j].scale(factors[i] * factors[j])
        self.nested = len(fields) > 1
        self.matrix = (
            PETSc.Mat().createNest(self.blocks, comm=self.comm)
            if self.nested
            else self.blocks[0][0]
        )

    def scale_nodes(self, fields: list[int]) -> None:
        """Even out the positive diagonals of some fields, node by node. Collective.

        The rows of a tiny cut would otherwise mislead multigrid's estimates of eigenvalues.
        """
        vectors = [row[i].createVecLeft() for i, row in enumerate(self.blocks)]
        for i, vector in enumerate(vectors):
            size = self.unknowns.fields[i].positions.shape[1]
            means = self.diagonal(i).reshape(-1, size).mean(axis=1)
            vector.array[:] = np.repeat(means**-0.5, size) if i in fields else 1.0
        for i, j in np.ndindex(len(vectors), len(vectors)):
            if self.blocks[i][j] is not None:
                self.blocks[i][j].diagonalScale(vectors[i], vectors[j])
        self.scale *= np.concatenate([vector.array_r for vector in vectors])
        for vector in vectors:
            vector.destroy()

    def scale_of(self, field: int) -> Array:
        """One field's part of `scale`, shape (nodes, block size)."""
        widths = [field.positions.shape[1] for field in self.unknowns.fields]
        ends = np.cumsum([len(nodes) for nodes in self.nodes] * np.array(widths))
        return np.split(self.scale, ends)[field].reshape(-1, widths[field])

    def restrict(self, stacked: Array) -> Array:
        """This rank's part of a vector of the matrix."""
        return np.where(self.free[self._positions], stacked[self._positions], 0.0)

    def expand(self, values: Array) -> Array:
        """The transpose of `restrict`. Ghosts are zero."""
        stacked = self.unknowns.zeros()
        stacked[self._positions] = values * self.free[self._positions]
        return stacked

    def times(self, values: Array, transpose: bool = False) -> Array:
        """The product of the matrix, without its `scale`, and a vector. Collective."""
        return product(self.matrix, values / self.scale, transpose) / self.scale

    def mirror(self, i: int, j: int) -> int:
        """1 if block (j, i) is the transpose of (i, j), -1 if it is minus that, else 0."""
        upper, lower = self.blocks[i][j], self.blocks[j][i]
        if upper is None or lower is None:
            return int(upper is lower)
        probe = np.random.default_rng(self.comm.rank).uniform(-1, 1, upper.getLocalSize()[1])
        one, other = product(upper, probe), product(lower, probe, transpose=True)
        rounding = 1e-13 * largest(self.comm, one)
        return next((s for s in (1, -1) if largest(self.comm, one - s * other) <= rounding), 0)

    @cached_property
    def symmetric(self) -> bool:
        """Whether the matrix is symmetric to rounding. Collective."""
        return all(self.mirror(i, j) == 1 for j in range(len(self.blocks)) for i in range(j + 1))

    @cached_property
    def signs(self) -> Array | None:
        """Signs D that make the transpose D A D, as for Stokes with one equation negated."""
        pairs = ((0, 0), (0, 1), (1, 1))
        if len(self.blocks) != 2 or [self.mirror(*pair) for pair in pairs] != [1, -1, 1]:
            return None
        return np.repeat([1.0, -1.0], [self.scale_of(field).size for field in (0, 1)])

    def diagonal(self, field: int) -> Array:
        """This rank's part of the diagonal of one field."""
        vector = self.blocks[field][field].getDiagonal()
        values = np.array(vector.array_r)
        vector.destroy()
        return values

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for matrix in (self.matrix, *(block for row in self.blocks for block in row)):
            if matrix is not None:
                matrix.destroy()


def product(matrix: PETSc.Mat, values: Array, transpose: bool = False) -> Array:
    """A matrix, or its transpose, times this rank's part of a vector. Collective."""
    result = np.zeros(matrix.getLocalSize()[transpose])
    x, y = (PETSc.Vec().createWithArray(array, comm=matrix.comm) for array in (values, result))
    (matrix.multTranspose if transpose else matrix.mult)(x, y)
    x.destroy()
    y.destroy()
    return result
