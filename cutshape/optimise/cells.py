"""The design of a periodic cell: which faces it repeats on, and where its first holes are."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from cutshape.derivatives.functional import Functional
from cutshape.errors import InputError
from cutshape.geometry.grid import Grid
from cutshape.geometry.periodic import Periodic
from cutshape.optimise.design import Design
from cutshape.quadrature.rules import Array

_DENT = 0.25
"""The radius of the dent in a first density, over the period."""
_DEPTH = 1.5
"""What is added to the power of that density, in the middle of the dent."""


def periodic_of(
    mesh: Mesh, rules: Sequence[Any], functionals: Sequence[Functional]
) -> Periodic | None:
    """All the shifts of the rules and of the problems, if there are any. Collective."""
    given = [rule for rule in rules if isinstance(rule, Periodic)]
    if any(rule.mesh.ufl_domain() != mesh.ufl_domain() for rule in given):
        raise InputError("The Periodic in rules is of another mesh than phi.")
    result = None
    for rule in given:
        result = _joined(result, rule)
    for problem in (problem for functional in functionals for problem in functional._problems):
        if (
            own := problem._unknowns.periodic
        ) is not None and own.mesh.ufl_domain() == mesh.ufl_domain():
            before, result = result, _joined(result, own)
            if result is not before:
                warnings.warn(
                    f"rules lacks the {own} of {problem._name}. The design is kept periodic all "
                    "the same, since the solve would glue faces that do not fit. List it in rules.",
                    stacklevel=3,
                )
    return result


def _joined(first: Periodic | None, second: Periodic) -> Periodic:
    if first is None:
        return second
    if first._covers(second):
        return first
    shifts = np.unique(np.vstack([first.shifts, second.shifts]), axis=0)
    return second if second._covers(first) else Periodic(first.mesh, shifts)


def dents(design: Design) -> Array | float:
    """The power to take of a uniform density, at each vertex.

    In a cell, every gradient at a uniform density is uniform, so no step would ever leave it. A
    smooth dent, one in each period, keeps the symmetry of the cell and breaks that of translation.
    """
    if design.base.periodic is None:
        return 1.0
    each = [_dent(design.base, k / len(design)) for k in range(len(design))]
    return design.joined(each)


def _dent(grid: Grid, shift: float) -> Array:
    basis = grid.periodic._basis(float(np.ptp(grid.box, axis=0).max()))
    lengths = np.linalg.norm(basis, axis=1)
    # A period of a few cells has no room for a dent, and is there to make the design a prism.
    roomy = lengths > 4 * grid.comm.allreduce(grid.spacing.max(initial=0), op=max)
    offsets = _offsets(grid, basis, shift) @ np.linalg.pinv(basis[roomy | ~roomy.any()])
    offsets = offsets @ (basis / lengths[:, None])[roomy | ~roomy.any()]
    dent = np.exp(-(offsets**2).sum(axis=2) / _DENT**2).sum(axis=1)
    return grid.shared(1 + _DEPTH * dent)


def hole_distances(grid: Grid, spacing: float, shift: float) -> tuple[Array, float]:
    """The distance to a staggered lattice that repeats with the cell, and its true spacing."""
    basis = grid.periodic._basis(spacing)
    lengths = np.linalg.norm(basis, axis=1)
    counts = np.maximum(np.round(lengths / spacing), 1)
    basis = basis / counts[:, None]
    each = (_offsets(grid, basis, shift, stagger) for stagger in (0, 0.5))
    distances = np.minimum(*(np.linalg.norm(offsets, axis=2).min(axis=1) for offsets in each))
    return grid.shared(distances), min(spacing, float((lengths / counts).max()))


def _offsets(grid: Grid, basis: Array, shift: float, stagger: float = 0.0) -> Array:
    """From the nearest points of a lattice through the middle of the mesh to each vertex."""
    places = (grid.points - grid.box.mean(axis=0)) @ np.linalg.inv(basis) + stagger
    places[:, 0] += shift
    corners = np.array(list(np.ndindex(*[2] * grid.dim)))
    return np.asarray(((places % 1)[:, None] - corners) @ basis)
