"""Multigrid for solids in 3D, whose coarse levels are rigid bodies.

Strongly linked nodes are joined into aggregates, each of which can only shift and turn. Smoothing
those six modes would cost more than the iterations that it saves, so a W-cycle makes up for it.
The cycle is positive definite whenever the matrix is, and rests on no estimate of a spectrum.
"""

from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray

from cutshape.assembly.communicators import PetscFailure
from cutshape.parallel import total
from cutshape.quadrature.rules import Array
from cutshape.solve.halves import Half, half_of
from cutshape.solve.system import System, product

_STRONG = 0.03
"""The least size of a strong link, against the diagonal blocks of its two nodes."""
_COARSEST = 150
"""Up to this many nodes are factorised."""
_SHARED, _PER_RANK = 500, 20
"""A level with fewer nodes than these, in all or for each rank, is given whole to every rank."""
_OVERSHOOT = 1.6
"""The factor of a coarse correction, since rigid bodies are too stiff. It must be under 2."""
_ROUNDING, _PIVOT = 1e-14, 1e-9
"""The shares by which diagonals grow in coarse matrices, and in the smoother's inverses. The nodes
of a body may lie on a line, and then nothing resists one of its turns."""


class Multigrid:
    """The context of both a PETSc matrix and its preconditioner. Collective.

    Args:
        comm: The ranks.
        matrix: A symmetric matrix with blocks of 3 by 3.
        points: Where its owned nodes are.
        weights: The value of each of their dofs in a unit shift, shape (nodes, 3).
    """

    def __init__(self, comm: Any, matrix: PETSc.Mat, points: Array, weights: Array) -> None:
        self._halves = [half_of(comm, matrix)]
        try:
            self._cycle = _Smoothed(self._halves, points, weights)
        except BaseException:
            self.destroy()
            raise

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The product with the matrix."""
        self._halves[0].times(x.array_r, y.array_w)

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """One cycle."""
        y.array_w[:] = self._cycle.solve(x.array_r)

    def destroy(self, _: Any = None) -> None:
        """Free the PETSc objects. PETSc calls this as it destroys the matrix."""
        while self._halves:
            self._halves.pop().destroy()


def misled(system: System, ksp: PETSc.KSP, load: Array, solution: Array) -> bool:
    """Whether a solve met its tolerance only in the norm of the cycle. Collective.

    Sweeps over an indefinite matrix can grow without bound, and then that norm means nothing.
    For a definite one, it bounds the norm that the diagonal gives, and is the work for the load.
    """
    if ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.CONVERGED_RTOL:
        return False
    residual, diagonal = load - product(system.matrix, solution), system.diagonal(0)
    left, work, size = (
        total(system.comm, terms)
        for terms in (residual**2 / diagonal, load * solution, diagonal * solution**2)
    )
    return bool(left > (100 * ksp.rtol) ** 2 * abs(work) + 1e-26 * size)


class _Smoothed:
    """A level between two Gauss-Seidel sweeps. It is the last of ``halves``, and adds the rest."""

    def __init__(self, halves: list[Half], points: Array, weights: Array) -> None:
        self._half = half = halves[-1]
        self._inverses = np.empty((half.count, half.size, half.size))
        half.run("invert", _PIVOT, self._inverses)
        self._damping = _damping(half, self._inverses)
        self._work = np.empty(half.count * half.size)

        shifts = half.blocks[:, :3, :3]
        sizes = np.sqrt(np.einsum("kij,kij->k", shifts, shifts))
        labels, count = _aggregates(half, sizes)
        masses = sizes[half.diagonals] * np.einsum("ki,ki->k", weights[:, :3], weights[:, :3])
        sums = [np.bincount(labels, masses * column, count) for column in (*points.T, 1)]
        centres = np.column_stack([moment / sums[3] for moment in sums[:3]])
        first = half.before(count)
        numbers = half.with_ghosts(first + labels[:, None].astype(float))[half.count :, 0]
        ghosts, places = np.unique(numbers, return_inverse=True)
        labels = np.append(labels, count + places).astype(np.int32)
        arms = points - centres[labels[: half.count]]
        self._arrays = labels, *(np.ascontiguousarray(half.with_ghosts(t)) for t in (arms, weights))
        self._bodies = half.sweeps.struct("Bodies", *self._arrays)

        self._coarse = coarse = _coarse_pattern(half, labels, count, ghosts)
        halves.append(coarse)
        half.run("project", self._bodies, _ROUNDING, coarse.struct)
        for k in range(6):  # a motion may move no free dof
            coarse.blocks[coarse.diagonals[coarse.blocks[coarse.diagonals, k, k] == 0], k, k] = (
                1e-99
            )
        self._next = _level(halves, centres, half.comm.allreduce(half.count))

    def solve(self, load: Array) -> Array:
        """An approximate solution, which holds until this level is next used. Collective."""
        half, work, smoother = self._half, self._work, (self._inverses, self._damping)
        half.run("forward", *smoother, load, half.x, work)
        if half.comm.size > 1:
            half.update()
            half.run("subtract_ghosts", half.x, work)
        resultants = np.zeros(6 * self._coarse.count)
        half.run("gather", self._bodies, work, resultants)
        half.run("spread", self._bodies, _OVERSHOOT * self._next.closely(resultants), half.x)
        half.update()
        work[:] = load
        half.run("backward", *smoother, work, half.x)
        return half.x[: half.count].ravel()

    def closely(self, load: Array) -> Array:
        """Two cycles. Collective."""
        first, force = self.solve(load).copy(), np.empty_like(load)
        self._half.times(first, force)
        return first + self.solve(load - force)


class _Gathered:
    """A level that is too small to share, so that each rank solves all of it."""

    def __init__(self, halves: list[Half], points: Array, finer: int) -> None:
        self._comm = comm = halves[-1].comm
        self._counts = 6 * np.array(comm.allgather(len(points)))
        halves.append(halves[-1].gathered())
        self._whole = _level(halves, np.concatenate(comm.allgather(points)), finer)

    def closely(self, load: Array) -> Array:
        """This rank's part of the solution. Collective."""
        whole, first = np.empty(self._counts.sum()), self._counts[: self._comm.rank].sum()
        self._comm.Allgatherv(load, (whole, self._counts))
        return self._whole.closely(whole)[first : first + len(load)]


class _Factorised:
    """The coarsest level."""

    def __init__(self, half: Half) -> None:
        matrix = half.whole()
        matrix.setdiag(matrix.diagonal() * (1 + _ROUNDING))
        try:
            self._factors = scipy.sparse.linalg.splu(
                matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
        except RuntimeError as error:  # all ranks have the same matrix
            raise PetscFailure(f"Multigrid's coarsest level: {error}") from None

    def closely(self, load: Array) -> Array:
        """The solution."""
        return np.asarray(self._factors.solve(load))


def _level(halves: list[Half], points: Array, finer: int) -> _Smoothed | _Gathered | _Factorised:
    """The solver of the last matrix, which was made from ``finer`` nodes. Collective."""
    half = halves[-1]
    ranks, count = half.comm.size, half.comm.allreduce(half.count)
    last = count <= _COARSEST or count > 0.75 * finer  # as with many separate pieces
    if ranks > 1 and (last or count < max(_SHARED, _PER_RANK * ranks)):
        return _Gathered(halves, points, 2 * count)
    return _Factorised(half) if last else _Smoothed(halves, points, np.ones((half.count, 6)))


def _aggregates(half: Half, sizes: Array) -> tuple[NDArray[np.int32], int]:
    """The aggregate of each owned node, from the sizes of the blocks, and how many there are."""
    factors = np.append(sizes[half.diagonals] ** -0.5, np.zeros(len(half.ghosts)))
    strengths = sizes * factors[half.rows] * factors[half.indices]
    strengths[half.diagonals] = 0
    arrays = strengths, np.minimum(half.indices, half.count - 1), half.offsets
    lower = scipy.sparse.csr_array(arrays, (half.count, half.count), copy=True)
    lower.eliminate_zeros()
    graph, labels = lower + lower.T, np.empty(half.count, np.int32)
    links = graph.indptr.astype(np.int64), np.asarray(graph.indices, np.int32), graph.data
    return labels, half.sweeps("aggregate", half.count, *links, _STRONG, half.size == 3, labels)


def _coarse_pattern(half: Half, labels: NDArray[Any], count: int, ghosts: NDArray[Any]) -> Half:
    """A matrix of zeros, with room for the links between aggregates. Collective."""
    width, nodes = count + len(ghosts), np.arange(half.count + 1)
    arrays = np.ones(len(half.indices), bool), labels[half.indices], half.offsets
    members = np.ones(half.count, bool), labels[: half.count], nodes
    links = scipy.sparse.csc_array(members, (width, half.count)).tocsr()
    links = links @ scipy.sparse.csr_array(arrays, (half.count, width))
    links = (links + links.T).tocoo()
    kept = (links.row < count) & ((links.col <= links.row) | (links.col >= count))
    links = scipy.sparse.csr_array((kept[kept], (links.row[kept], links.col[kept])), (count, width))
    links.sort_indices()
    arrays = np.zeros((links.nnz, 6, 6)), links.indices, links.indptr
    return Half(half.comm, half.sweeps, arrays, ghosts)


def _damping(half: Half, inverses: Array) -> Array:
    """The factors that keep a sweep convergent, although ranks sweep at the same time. Collective.

    With the links to other ranks summing to s against the diagonal blocks, 2 / (1 + s) will do.
    """
    theirs = half.with_ghosts(inverses.reshape(-1, half.size**2)).reshape(-1, *inverses.shape[1:])
    outer = np.flatnonzero(half.indices >= half.count)
    rows, blocks = half.rows[outer], half.blocks[outer]
    squares = np.einsum("kij,kij->k", inverses[rows] @ blocks, blocks @ theirs[half.indices[outer]])
    return np.minimum(1, 2 / (1 + np.bincount(rows, np.sqrt(np.abs(squares)), half.count)))
