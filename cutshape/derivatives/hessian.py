"""The assembled Hessian of forms that hold no state."""

from collections.abc import Iterator, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la

from cutshape import limits
from cutshape.assembly.assemble import assemble_matrix, check_finite
from cutshape.assembly.communicators import lasting
from cutshape.assembly.forms import derivative
from cutshape.derivatives.partial import Partial, cotangent, like
from cutshape.geometry.weights import Weights
from cutshape.quadrature.rules import Array

type Entries = tuple[Any, Any, Any]


def assemble_hessian(
    partials: Sequence[Partial], first: Array, second: Array, wrt: fem.Function
) -> PETSc.Mat:
    """The Hessian of a function of several integrals. Collective.

    Args:
        partials: The derivative of each integral.
        first: The gradient of the function with respect to the integrals.
        second: Its Hessian with respect to them.
        wrt: The variable.
    """
    space = wrt.function_space
    comm, index_map, block = space.mesh.comm, space.dofmap.index_map, space.dofmap.index_map_bs
    nodes = np.arange(len(wrt.x.array) // block, dtype=np.int32)
    numbers = (index_map.local_to_global(nodes)[:, None] * block + np.arange(block)).ravel()
    owned = numbers[: index_map.size_local * block]
    entries: list[Entries] = [(owned, owned, 0.0)]
    for partial, factor in zip(partials, first, strict=True):
        for weights, form in partial.by_weights.items():
            entries += [
                (numbers[rows], numbers[columns], factor * values)
                for rows, columns, values in _through_weights(weights, form)
            ]
    if second.any():
        entries.append(_outer([partial.gradient() for partial in partials], second, owned))
    flat = [[array.ravel() for array in np.broadcast_arrays(*entry)] for entry in entries]
    rows, columns, values = (np.concatenate(part) for part in zip(*flat, strict=True))
    check_finite(comm, values, "A Hessian")

    matrix = PETSc.Mat().create(lasting(comm))
    matrix.setSizes(((len(owned), PETSc.DECIDE),) * 2, block)
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    matrix.setValuesCOO(values)
    for partial, factor in zip(partials, first, strict=True):
        form = derivative(partial.direct, wrt, ufl.TrialFunction(space))
        if not form.empty():
            direct = assemble_matrix(form)
            matrix.axpy(factor, direct, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            direct.destroy()
    return matrix


def _through_weights(weights: Weights, form: ufl.Form) -> Iterator[Entries]:
    """The entries that involve the weights, one vertex at a time."""
    back = cotangent(weights, form)
    cells, _, clipped = weights.support()
    vertices, change = weights.vertices(), like(weights)
    second = derivative(form, weights, change)  # empty unless the points move
    for k, unit in enumerate(np.eye(vertices.shape[1])):
        direction = np.broadcast_to(unit, vertices.shape)
        values = weights.rule.curvature(clipped, back, direction)
        if not second.empty():
            weights.store(change.x.array, weights.rule.push(clipped, direction))
            values += weights.rule.pull(clipped, cotangent(weights, second))
        yield vertices, vertices[:, [k]], values

    # A discontinuous direction moves the same local vertex of every cell at once.
    cut = weights.cut
    if cut.phi in (() if form.empty() else form.coefficients()):
        direction = fem.Function(fem.functionspace(cut.mesh, ("DG", 1)))
        mixed = derivative(form, cut.phi, direction)
        for k, unit in enumerate(np.eye(cut.grid.dim + 1)):
            direction.x.array[direction.function_space.dofmap.list] = unit
            values = weights.rule.pull(clipped, cotangent(weights, mixed))
            moved = cut.grid.cells[cells][:, [k]]
            yield vertices, moved, values
            yield moved, vertices, values


def _outer(gradients: list[la.Vector], second: Array, owned: Any) -> Entries:
    """The sum of second[i, j] g_i g_j^T, which is dense among the dofs that matter."""
    comm = gradients[0].index_map.comm
    table = np.column_stack([gradient.array[: len(owned)] for gradient in gradients])
    used = table.any(axis=1)
    count = comm.allreduce(np.count_nonzero(used))
    claim = "The Hessian of a product, ratio or power of functionals is dense, here among"
    limits.check(count, limits.DENSE_ROWS, "dofs", claim, "Use hessian_action instead.")
    columns = np.concatenate(comm.allgather(owned[used]))
    values = table[used] @ second @ np.concatenate(comm.allgather(table[used])).T
    return owned[used][:, None], columns, values
