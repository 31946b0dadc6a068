"""The levels of PETSc's multigrid for a solid in 3D, whose coarse nodes are rigid bodies.

A body is an aggregate of nodes that can only shift and turn. With those six motions as its
unknowns, a row of the interpolation has three entries at most, so the Galerkin product is cheap.
"""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from cutshape.assembly.matrices import arrays_of
from cutshape.quadrature.rules import Array
from cutshape.solve.aggregates import aggregates

type Keep = Callable[[Any], Any]

_COARSEST = 500
"""Up to this many bodies are factorised."""
_OVERSHOOT = 1.6
"""The factor of a coarse correction, since rigid bodies are too stiff. It must be under 2."""
_ROUNDING, _PIVOT = 1e-14, 1e-6
"""The shares by which the diagonal of a coarse matrix grows, and that of its smoother. The nodes
of a body may lie on a line, and then nothing resists one of its turns."""


def set_levels(ksp: PETSc.KSP, points: Array, weights: Array, keep: Keep) -> None:
    """Give the multigrid of a solver its matrices and interpolations. Collective.

    Args:
        ksp: The solver. Its matrix is symmetric, with blocks of 3 by 3.
        points: Where the owned nodes are.
        weights: The value of each of their dofs in a unit shift, shape (nodes, 3).
        keep: Takes each new PETSc object, to destroy it later, and returns it.
    """
    comm = ksp.comm.tompi4py()
    fine = keep(ksp.getOperators()[0])
    levels: list[tuple[PETSc.Mat, PETSc.Mat, PETSc.Mat]] = []
    while True:
        half, links = _upper_half(fine)
        labels, count = aggregates(links, wide=not levels)
        masses = links.diagonal() * (weights[:, :3] ** 2).sum(axis=1) + 1e-200
        moments = np.column_stack([np.bincount(labels, masses * x, count) for x in points.T])
        centres = moments / np.bincount(labels, masses, count)[:, None]
        interpolation = _interpolation(comm, labels, count, points - centres[labels], weights)
        coarse = keep(fine.ptap(keep(interpolation)))
        points, weights = centres, _normalise(coarse, interpolation)
        if levels:
            fine.shift(_PIVOT)
        levels.append((keep(half), fine, interpolation))
        bodies, nodes = (matrix.getSize()[0] // matrix.getBlockSize() for matrix in (coarse, fine))
        if bodies <= _COARSEST or bodies > 0.6 * nodes:  # as with many separate pieces
            break
        fine = coarse
    pc = ksp.getPC()
    pc.setMGLevels(len(levels) + 1)
    coarse.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    pc.getMGCoarseSolve().setOperators(coarse)
    for level, (half, whole, interpolation) in enumerate(reversed(levels), 1):
        pc.getMGSmoother(level).setOperators(half, whole)  # only the latter inverts its blocks
        pc.setMGInterpolation(level, interpolation)
    ksp.setOperators(*levels[0][:2])
    pc.setFromOptions()


def _interpolation(
    comm: Any, labels: NDArray[Any], count: int, arms: Array, weights: Array
) -> PETSc.Mat:
    """The motions of the nodes, from those of the ``count`` bodies of this rank. Collective."""
    size = weights.shape[1]
    # Component i moves by shift i, plus the cross product of the turn and the arm.
    columns = np.array([0, 4, 5, 1, 3, 5, 2, 3, 4, 3, 4, 5])[: 6 + size]
    lengths = np.array([3, 3, 3, 1, 1, 1])[:size]
    values = np.repeat(weights, lengths, axis=1)
    values[:, [1, 2, 4, 5, 7, 8]] *= arms[:, [2, 1, 2, 0, 1, 0]] * [1, -1, -1, 1, 1, -1]
    first = comm.scan(count) - count
    offsets = np.append(0, np.cumsum(np.tile(lengths, len(labels)))).astype(PETSc.IntType)
    indices = (6 * (first + labels)[:, None] + columns).astype(PETSc.IntType)
    sizes = (weights.size, None), (6 * count, None)
    csr = offsets, indices.ravel(), values.ravel()
    return PETSc.Mat().createAIJ(sizes, (size, 6), csr=csr, comm=comm)


def _upper_half(matrix: PETSc.Mat) -> tuple[PETSc.Mat, csr_array]:
    """A symmetric matrix of whole blocks in half the memory, which makes its products faster.

    PETSc's own conversion is slower, since it searches for the place of each entry.

    Returns:
        The SBAIJ matrix, and the norms of the upper blocks that link the shifts of owned nodes.
    """
    size = matrix.getBlockSize()
    first, last = (row // size for row in matrix.getOwnershipRange())
    count, parts = last - first, [_upper_blocks(size, first, *part) for part in arrays_of(matrix)]
    rows, columns = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
    owned = columns < last
    inner, outer = (np.bincount(rows[k], minlength=count) for k in (owned, ~owned))
    inner, outer = inner.astype(rows.dtype), outer.astype(rows.dtype)
    half = PETSc.Mat().createSBAIJ(matrix.getSizes(), size, (inner, outer), comm=matrix.comm)
    for own_rows, own_columns, blocks in parts:
        offsets = np.searchsorted(own_rows, np.arange(count + 1)).astype(rows.dtype)
        half.setValuesBlockedCSR(offsets, own_columns, blocks)
    half.assemble()
    shifts = [blocks[:, :3, :3] for _, _, blocks in parts]
    norms = np.sqrt(np.concatenate([np.einsum("kij,kij->k", each, each) for each in shifts]))
    arrays = norms[owned], columns[owned] - first, np.append(0, np.cumsum(inner)).astype(rows.dtype)
    return half, csr_array(arrays, (count, count))


def _upper_blocks(
    size: int, first: int, origin: int, offsets: NDArray[Any], columns: NDArray[Any], values: Array
) -> tuple[NDArray[Any], NDArray[Any], Array]:
    """The local row, the global column and the entries of each upper block of some rows."""
    lengths, starts = np.diff(offsets)[::size] // size, offsets[:-1:size] // size
    rows = np.repeat(np.arange(len(lengths), dtype=offsets.dtype), lengths)
    # The place of each block's first row, in runs of `size` entries.
    places = np.arange(len(rows), dtype=offsets.dtype) + (starts - starts // size)[rows]
    columns = (origin + columns[size * places]) // size
    upper = columns >= first + rows
    rows, columns, places = rows[upper], columns[upper], places[upper]
    places = places[:, None] + lengths[rows, None] * np.arange(size)
    return rows, columns, values.reshape(-1, size).take(places, axis=0)


def _normalise(coarse: PETSc.Mat, interpolation: PETSc.Mat) -> Array:
    """Scale a level to a diagonal near 1, for the estimate of its spectrum. Collective.

    The interpolation is scaled to match, and by the root of `_OVERSHOOT`, since it acts twice.

    Returns:
        The value of each dof in a unit motion, or 0 if that moves no free dof.
    """
    vector = coarse.getDiagonal()
    diagonal = np.array(vector.array_r).reshape(-1, 3)
    used = diagonal > 0
    sizes = np.sqrt(np.where(used, np.abs(diagonal).mean(axis=1, keepdims=True), 1.0))
    vector.array[:] = 1 / sizes.ravel()
    coarse.diagonalScale(vector, vector)
    vector.scale(_OVERSHOOT**0.5)
    interpolation.diagonalScale(None, vector)
    vector.array[:] = np.where(used, (1 + _ROUNDING) * diagonal / sizes**2, 1.0).ravel()
    coarse.setDiagonal(vector)
    vector.destroy()
    return np.where(used, sizes, 0.0).reshape(-1, 6)
