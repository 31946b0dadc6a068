"""What a loose grain adds to a functional of a periodic cell.

A homogenised stiffness may be written as an energy, as a mean stress, or as the solid's own
stiffness less the work of the prestrain. A grain adds nothing to the first two, and to each part
of the third it adds in proportion to its volume. So that share of an integral is weighted as a
mass and the rest as a stiffness, and then all the ways give one relaxed problem.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from cutshape.assembly.forms import derivative
from cutshape.parallel import anywhere
from cutshape.quadrature.rules import Array
from cutshape.solve.unknowns import Unknowns

_STEPS = 8
"""The most steps of Newton's method."""


def strained(integrand: ufl.core.expr.Expr, states: Sequence[fem.Function]) -> bool:
    """Whether an integrand reads the gradient of one of some states."""
    return any(
        isinstance(node, ufl.classes.Grad) and any(node.ufl_operands[0] is f for f in states)
        for node in unique_post_traversal(expand_derivatives(integrand))
    )


def loose_grain(unknowns: Unknowns, rows: Sequence[ufl.Form]) -> dict[fem.Function, fem.Function]:
    """For each unknown, the linear field at which the mean flux vanishes. Collective.

    Args:
        unknowns: Those of a problem.
        rows: The terms of its residual that hold a flux, on the whole mesh.
    """
    plain = Unknowns(unknowns.like("grain"), ())
    grains, turns = dict(zip(unknowns.functions, plain.functions, strict=True)), plain.like("turn")
    rows = [row if row.empty() else ufl.replace(row, grains) for row in rows]
    tangents = [
        sum((derivative(row, *pair) for pair in zip(plain.functions, turns, strict=True)), ufl.Form([]))
        for row in rows
    ]
    modes = []
    for field in (field for field in plain.fields if field.nodal):
        for dofs in field.owned.T:
            for x in field.points.T:
                modes.append(plain.zeros())
                modes[-1][dofs] = x
    basis = np.reshape(modes, (len(modes), len(plain.fixed)))

    def means(forms: Sequence[ufl.Form]) -> Array:
        return np.asarray(plain.comm.allreduce(basis @ plain.assemble(forms)))

    slopes, first = np.zeros(len(basis)), np.abs(left := means(rows)).max(initial=0)
    for _ in range(_STEPS):
        if not np.abs(left).max(initial=0) > 1e-9 * first:
            break
        matrix = np.zeros((len(basis), len(basis)))
        for column, mode in zip(matrix.T, basis, strict=True):
            plain.write(mode, turns)
            column[:] = means(tangents)
        if anywhere(plain.comm, ~np.isfinite(matrix)):
            break
        sizes = np.sqrt(np.abs(np.diag(matrix))) + 1e-150  # fields have units of their own
        slopes -= np.linalg.lstsq(matrix / np.outer(sizes, sizes), left / sizes, 1e-9)[0] / sizes
        plain.write(slopes @ basis)
        left = means(rows)
    if not np.abs(left).max(initial=0) <= 1e-3 * first:
        plain.write(plain.zeros())
    return grains
