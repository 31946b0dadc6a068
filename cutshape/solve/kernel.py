"""Solving with a singular matrix: the free modes of each piece are given a mean of zero.

With the modes Z and the mass matrix M, the equations are A u + M m = b and Z^T M u = 0, for a
multiplier m among the modes. They are solved by elimination: a spring on
one dof for each mode makes A regular, and carries nothing once the load is balanced.
"""

from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from cutshape.quadrature.rules import Array
from cutshape.solve.mean import Mean

type Solve = Callable[[Array, bool], Array]
"""Solves with the matrix and its springs, or with their transpose, for a stacked load."""

_SMALL, _SPECK = 1e-3, 1e-12
"""The shares of its cells below which rounding takes a piece's weakest modes, and then all."""


class Kernel:
    """The null space of a matrix. Collective. All vectors are stacked arrays.

    Args:
        comm: The ranks.
        labels: The piece of each entry, or -1, as `free_modes` gives it.
        basis: Likewise, the modes.
        strength: The size of each row against a typical one. Springs go on strong rows.
        mean: The mass matrix.
        transpose: Whether the modes are those of the transposed matrix.

    Attributes:
        rows: The dofs that a mode moves.
        pins: The dofs that need a spring.
        small: The dofs of the singular pieces whose other modes may need holding too.
        specks: The dofs of those that are too small to solve on.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        labels: NDArray[Any],
        basis: Array,
        strength: Array,
        mean: Mean,
        transpose: bool,
    ) -> None:
        self._comm, self._size, self.mean = comm, len(labels), mean
        self._rows = np.flatnonzero(labels >= 0)
        self._labels = labels[self._rows]
        self._count = comm.allreduce(int(labels.max(initial=-1)) + 1, op=MPI.MAX)
        basis, pins = self._pinned(basis[self._rows], np.clip(strength[self._rows], 1e-30, 1))
        used = self._sums(pins) > 0
        columns = used.any(axis=0)
        self._basis, self._pins, self._used = basis[:, columns], pins[:, columns], used[:, columns]
        self._masses, self._transpose = self._weighed(False), transpose
        self._other: Array | None = None
        filled, cells = (
            self._sums(self._basis * masses).sum(axis=1)
            for masses in (self._masses, self._weighed(True))
        )
        specks = self._used.any(axis=1) & (filled < _SPECK * cells)
        self._used[specks] = False
        for table in (self._basis, self._pins, self._masses):
            table[specks[self._labels]] = 0
        self.specks = self._stacked(specks[self._labels]) > 0
        small = self._used.any(axis=1) & (filled < _SMALL * cells)
        self.small = self._stacked(small[self._labels]) > 0
        self.rows = self._stacked(self._basis.any(axis=1)) > 0
        self.pins = self._stacked(self._pins.any(axis=1)) > 0

    def __bool__(self) -> bool:
        return bool(self._used.any())

    def _pinned(self, basis: Array, strength: Array) -> tuple[Array, Array]:
        """Gauss-Jordan elimination on each piece: its modes, and a 1 at the pivot of each."""
        pins, labels = np.zeros_like(basis), self._labels
        numbers = self._comm.rank + 1.0 + self._comm.size * np.arange(len(labels))
        for j in range(basis.shape[1]):
            basis[self._largest(np.abs(basis[:, j]))[labels] < 1e-9, j] = 0
            merit = np.abs(basis[:, j]) * strength
            best = numbers * ((merit > 0) & (merit == self._largest(merit)[labels]))
            pins[:, j] = (best > 0) & (best == self._largest(best)[labels])
            pivots = self._sums(basis * pins[:, [j]])[labels]
            mode = basis[:, j] / np.where(pivots[:, j] == 0, 1, pivots[:, j])
            basis -= mode[:, None] * pivots
            basis[:, j] = mode
        return basis, pins

    def _largest(self, values: Array) -> Array:
        result = np.zeros(self._count)
        np.maximum.at(result, self._labels, values)
        self._comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
        return result

    def _sums(self, table: Array) -> Array:
        """Add up the rows of each piece."""
        result = np.zeros((self._count, table.shape[1]))
        for j, column in enumerate(table.T):
            result[:, j] = np.bincount(self._labels, column, self._count)
        self._comm.Allreduce(MPI.IN_PLACE, result)
        return result

    def _stacked(self, values: NDArray[Any]) -> Array:
        result = np.zeros(self._size)
        result[self._rows] = values
        return result

    def _each(self, operation: Callable[[Array], Array], table: Array) -> Array:
        result = np.zeros_like(table)
        for j, column in enumerate(table.T):
            result[:, j] = operation(self._stacked(column))[self._rows]
        return result

    def _weighed(self, whole: bool) -> Array:
        return self._each(lambda mode: self.mean.times(mode, whole), self._basis)

    def _against(self, tests: Array, stacked: Array) -> Array:
        return self._sums(tests * stacked[self._rows, None])

    def _fit(self, tests: Array, trials: Array, wanted: Array) -> Array:
        """At each row, the factors of the trials whose products with the tests are ``wanted``."""
        matrices = np.stack([self._sums(trials * test[:, None]) for test in tests.T], axis=1)
        matrices += ~self._used[:, :, None] * np.eye(tests.shape[1])
        return np.linalg.solve(matrices, wanted[:, :, None])[self._labels, :, 0]

    def _combined(self, table: Array, factors: Array) -> Array:
        return self._stacked((table * factors).sum(axis=1))

    def _modes(self, solve: Solve, transpose: bool) -> Array:
        """The null space of the matrix or of its transpose."""
        if transpose == self._transpose:
            return self._basis
        if self._other is None:
            other = self._each(lambda load: solve(load, transpose), self._pins)
            at_pins = self._sums(other * self._pins)
            self._other = other / np.where(self._used, at_pins, np.inf)[self._labels]
        return self._other

    def motions(self) -> Iterator[list[Array]]:
        """The modes of each piece that has some."""
        for piece in np.flatnonzero(self._used.any(axis=1)):
            columns = self._basis.T[self._used[piece]]
            yield [self._stacked(column * (self._labels == piece)) for column in columns]

    def symmetric(self, signs: Array | float) -> None:
        """Take note that the transpose of the matrix is D A D, with these signs in D."""
        self._other = self._basis * np.broadcast_to(signs, self._size)[self._rows, None]

    def excess(self, solve: Solve, load: Array, transpose: bool = False) -> tuple[Array, Array]:
        """The multiplier m that balances a load, and M m."""
        tests = self._modes(solve, not transpose)
        factors = self._fit(tests, self._masses, self._against(tests, load))
        return self._combined(self._basis, factors), self._combined(self._masses, factors)

    def solve(
        self, solve: Solve, load: Array, drift: Array, transpose: bool
    ) -> tuple[Array, Array]:
        """The solution u, with Z^T M u = Z^T drift, and its multiplier."""
        multiplier, excess = self.excess(solve, load, transpose)
        state, modes = solve(load - excess, transpose), self._modes(solve, transpose)
        wanted = self._against(self._basis, drift) - self._against(self._masses, state)
        return state + self._combined(modes, self._fit(self._masses, modes, wanted)), multiplier

    def centred(self, state: Array) -> Array:
        """A state less the modes in it."""
        means = self._against(self._basis, self.mean.times(state))
        return state - self._combined(self._basis, self._fit(self._masses, self._basis, means))

    def imbalance(self, solve: Solve, load: Array, sizes: Array) -> tuple[float, Array]:
        """The largest share of ``sizes`` that a load leaves unbalanced, and M m on that piece."""
        tests = self._modes(solve, True)
        shares = np.abs(self._against(tests, load))
        shares /= np.maximum(self._against(np.abs(tests), sizes), 1e-300)
        worst = self._stacked(self._labels == shares.max(axis=1).argmax())
        return float(shares.max()), worst * self.excess(solve, load)[1]
