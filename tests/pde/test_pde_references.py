"""Values and shape derivatives through PDEs, against an independent CutFEM library.

No reference has an isolated piece, so the terms that hold such pieces add nothing.
"""

import pytest
import references
import ufl
from dolfinx import fem
from pde_models import Channel, Solid, arguments, lagrange

import cutshape
from cutshape import physics

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.parametrize("dim", [2, 3]),
]


def load(case, dim):
    reference = references.load(f"{case}_{dim}d")
    return reference, cutshape.Cut(reference.phi)


@pytest.mark.parametrize("case", ["obstacle", "perforated"])
@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.long)])
def test_poisson(case, degree, dim):
    """The integral of (1 + x) u, where -div grad u = 1 + x and u = 0 on the interface."""
    reference, cut = load(case, dim)
    phase, V = cut.inside, lagrange(cut.mesh, degree)
    (u, v), uh = arguments(V), fem.Function(V)
    a = physics.nitsche(u, v, phase, penalty=40)[0]
    if degree == 1:
        a += physics.heat_conduction(u, v, phase)
    else:  # the reference penalises the first derivative only
        h, n = ufl.avg(ufl.CellDiameter(cut.mesh)), ufl.FacetNormal(cut.mesh)
        a += physics.heat_conduction(u, v, phase, ghost=0)
        a += 0.1 * h * ufl.jump(ufl.grad(u), n) * ufl.jump(ufl.grad(v), n) * phase.dS_ghost
    source = 1 + ufl.SpatialCoordinate(cut.mesh)[0]
    problem = cutshape.LinearProblem(a, source * v * phase.dx, u=uh)
    reference.check(f"poisson_p{degree}", cutshape.Functional(source * uh * phase.dx, [problem]))


def test_elasticity(dim):
    """The work of the stress in a body that is clamped at x = 0, under its weight."""
    reference, cut = load("perforated", dim)
    reference.check("elasticity_p1", Solid(cut, ghost=1e-3).energy)


def test_stokes(dim):
    """The integral of grad u : grad u for P1-P0 flow past an obstacle."""
    reference, cut = load("obstacle", dim)
    reference.check("stokes_p1p0_drag", Channel(cut).drag)


def test_fluid_structure_interaction(dim):
    """The work of the stress in a post that is clamped at y = 0, and loaded by that flow."""
    reference, cut = load("post", dim)
    reference.check("fsi_compliance", Channel(cut).wall_compliance(ghost=1e-3))
