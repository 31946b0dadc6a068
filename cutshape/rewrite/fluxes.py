"""The relaxed stiffness of a discontinuous Galerkin problem.

An interior penalty is stable only while the fluxes on a facet are bounded by the energy in the
cells beside it, and a density may fall a millionfold across one cell. So each cell gets one
stiffness, and each facet the harmonic mean of its two. The scheme is then that of the weighted
averages for a coefficient that jumps, and needs no larger penalty than it did.
"""

from collections.abc import Sequence

import ufl
from dolfinx import fem

from cutshape.geometry.domains import selection_of
from cutshape.solve.equations import Equations

type Expr = ufl.core.expr.Expr


def has_fluxes(problem: Equations) -> bool:
    """Whether it has a term on ``phase.dS``."""
    terms = (term for row in problem.residual for term in row.integrals_by_type("interior_facet"))
    return any(found.role == "whole" for term in terms if (found := selection_of(term)))


def cellwise(weight: Expr, fields: Sequence[fem.Function], kind: str) -> Expr:
    """A function of P1 fields, at the centre of each cell, for an integral of some type."""
    mesh = fields[0].function_space.mesh
    corners, count = ufl.classes.CellVertices(mesh), mesh.topology.dim + 1
    step = sum(corners[k, :] for k in range(count)) / count - ufl.SpatialCoordinate(mesh)
    weight = ufl.replace(weight, {f: f + ufl.dot(ufl.grad(f), step) for f in fields})
    return 2 / (1 / weight("+") + 1 / weight("-")) if kind == "interior_facet" else weight
