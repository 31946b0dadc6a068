"""The matrix of a problem, reduced to the unknowns that its integrals touch."""

from collections.abc import Container
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl

from cutshape.parallel import anywhere, largest, total
from cutshape.quadrature.rules import Array
from cutshape.solve.balance import stiffness
from cutshape.solve.kernel import Kernel
from cutshape.solve.mean import Mean
from cutshape.solve.modes import Blocks, conserves, free_modes
from cutshape.solve.pockets import with_pockets
from cutshape.solve.rows import Block
from cutshape.solve.unknowns import Unknowns
from cutshape.timing import timed


class System:
    """The assembled matrix over the free unknowns. Collective; call `destroy` when done.

    A dof is free if its row is not zero and it has no Dirichlet value. Floating specks are left
    out too. If ``mean`` is given, null modes are looked for, and springs make the matrix regular.

    Attributes:
        free: A stacked mask of the free dofs that this rank owns.
        specks: Likewise, of the dofs of floating specks.
        kernel: The null space, if there is one.
        penalised: Whether some rows are far larger than the rest.
        stiffness: The size of a typical diagonal entry of each field.
        scale: The factor of each row, and of its column, in `blocks` and `matrix`. With
            ``balance`` it brings the diagonal near 1.
        blocks: A matrix, or None, for each pair of fields.
        matrix: The whole matrix, nested if there are several fields.
    """

    @timed("assemble")
    def __init__(
        self, unknowns: Unknowns, forms: list[list[ufl.Form]], mean: Mean | None, balance: bool
    ) -> None:
        self.unknowns, self.comm, fields = unknowns, unknowns.comm, unknowns.fields
        blocks = {
            (i, j): Block(form, fields[i], i == j)
            for i, row in enumerate(forms)
            for j, form in enumerate(row)
            if i == j or not form.empty()
        }
        self._sizes = {key: (block.sizes, block.rounding) for key, block in blocks.items()}
        most = [largest(self.comm, blocks[i, i].sizes) for i in range(len(fields))]
        self.penalised = any(size > 1e6 * blocks[i, i].typical for i, size in enumerate(most))
        self._mirrors: dict[tuple[int, int], int] = {}
        touched = self.magnitudes(np.ones(len(unknowns.fixed)))
        self.empty = not anywhere(self.comm, touched)
        self.free = (touched > 0) & ~unknowns.fixed
        kernel = None if mean is None else self._null_space(blocks, mean)
        self.specks = np.zeros_like(self.free) if kernel is None else kernel.specks
        self.free &= ~self.specks
        self.kernel = kernel or None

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
        self._springs = [np.zeros(len(part)) for part in parts]
        self.pin(range(len(fields)))
        self.nested = len(fields) > 1
        self.matrix = (
            PETSc.Mat().createNest(self.blocks, comm=self.comm)
            if self.nested
            else self.blocks[0][0]
        )

    def _null_space(self, blocks: Blocks, mean: Mean) -> Kernel | None:
        transpose = conserves(self.unknowns, blocks)
        found = free_modes(self.unknowns, blocks, self.free, transpose)
        found = with_pockets(found, self.unknowns, blocks, self.free, transpose)
        if found is None:
            return None
        strength = self.unknowns.zeros()
        for (i, _), block in blocks.items():
            strength[self.unknowns.fields[i].owned.ravel()] += block.sizes / (block.typical or 1)
        return Kernel(self.comm, *found, strength, mean, transpose)

    def pin(self, fields: Container[int]) -> None:
        """Give the kernel's springs to some fields, and take them from the others. Collective.

        Each has the size and the sign of its field's diagonal, or of its Schur complement.
        """
        if self.kernel is None:
            return
        for i, field in enumerate(self.unknowns.fields):
            coupled = (j for j, block in enumerate(self.blocks[i]) if j != i and block is not None)
            sign = np.sign(total(self.comm, self.diagonal(i)))
            sign = sign or -next(filter(None, (self.mirror(i, j) for j in coupled)), 1)
            dofs = field.owned[self.nodes[i]]
            sizes = self._sizes[i, i][0].reshape(field.owned.shape)[self.nodes[i]]
            springs = self.stiffness[i] * self.kernel.pins[dofs] * (i in fields)
            springs = sign * (springs + 1e-14 * sizes * self.kernel.small[dofs]).ravel()
            vector = self.blocks[i][i].createVecLeft()
            vector.array[:] = (springs - self._springs[i]) * self.scale_of(i).ravel() ** 2
            self.blocks[i][i].setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
            vector.destroy()
            self._springs[i] = springs
        if self.symmetric or self.signs is not None:
            self.kernel.symmetric(1.0 if self.signs is None else self.expand(self.signs))

    def magnitudes(self, stacked: Array) -> Array:
        """A bound on the terms in each row's product with a stacked array. Collective."""
        fields, result = self.unknowns.fields, self.unknowns.zeros()
        most = [largest(self.comm, stacked[field.owned]) for field in fields]
        for (i, j), (sizes, _) in self._sizes.items():
            result[fields[i].owned.ravel()] += sizes * most[j]
        return result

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
        """The product of the matrix, without its `scale` and springs, and a vector. Collective."""
        scaled = product(self.matrix, values / self.scale, transpose)
        return scaled / self.scale - np.concatenate(self._springs) * values

    def mirror(self, i: int, j: int) -> int:
        """1 if block (j, i) is the transpose of (i, j), -1 if it is minus that, else 0.

        Every row of both blocks must agree to its own rounding, so a large entry hides nothing.
        """
        key = min(i, j), max(i, j)
        if self.blocks[i][j] is None or self.blocks[j][i] is None:
            return int(self.blocks[i][j] is self.blocks[j][i])
        if key not in self._mirrors:
            signs = self._agreeing(*key)
            signs = signs if i == j else signs & self._agreeing(*key[::-1])
            self._mirrors[key] = max(signs, default=0)
        return self._mirrors[key]

    def _agreeing(self, i: int, j: int) -> set[int]:
        rows, columns = self.scale_of(i).ravel(), self.scale_of(j).ravel()
        probes = np.random.default_rng(self.comm.rank).uniform(-1, 1, (2, len(columns))) / columns
        shape = self.unknowns.fields[i].owned.shape
        rounding = self._sizes[i, j][1].reshape(shape)[self.nodes[i]].ravel() * rows
        signs = {1, -1}
        for probe in probes:
            one, other = product(self.blocks[i][j], probe), product(self.blocks[j][i], probe, True)
            apart = {s: np.abs(one - s * other) > rounding for s in (1, -1)}
            signs -= {s for s in (1, -1) if anywhere(self.comm, apart[s])}
        return signs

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
