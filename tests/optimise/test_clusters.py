"""Optimising eigenvalues that meet."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from boxes import boxed, unit_box
from dolfinx import fem, mesh

import cutshape
from cutshape import Constraint, Functional, Optimiser, physics, shapes


def square(cells):
    """A clamped sheet with a mass in the middle, whose two lowest modes are alike."""
    msh = unit_box(cells, cells, diagonal=mesh.DiagonalType.crossed)
    phi, seat = cutshape.level_set(msh), shapes.box([0.4, 0.4], [0.6, 0.6])
    solid, V = cutshape.Cut(phi).inside, fem.functionspace(msh, ("Lagrange", 1, (2,)))
    rim = cutshape.region(msh, 1, mesh.locate_entities_boundary(msh, 1, lambda x: x[0] > -1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    tags = mesh.meshtags(msh, 2, boxed(msh, 2, [0.4, 0.4], [0.6, 0.6]).indices, 1)
    a = physics.elasticity(u, v, solid, 0, 0.5, anchors=rim)
    m = 1e-3 * ufl.dot(u, v) * solid.dx + 25 * ufl.dot(u, v) * ufl.dx(1, subdomain_data=tags)
    problem = cutshape.EigenProblem(a, m, bcs=[cutshape.fixed(V, rim)], count=2)
    return SimpleNamespace(phi=phi, seat=seat, problem=problem, area=Functional(1 * solid.dx))


def lopsided(x):
    """A cross whose arms differ, and lean."""
    x, y = x[0] - 0.5, x[1] - 0.5
    return np.minimum(np.abs(x - 0.15 * y) - 0.17, np.abs(y) - 0.11)


@pytest.mark.parametrize(
    "cost",
    [lambda value: 1 / value, pytest.param(lambda value: -(value**0.5), marks=pytest.mark.long)],
)
def test_raising_the_lowest_eigenvalue_evens_out_a_cross(cost):
    s = square(20)
    s.phi.interpolate(lopsided)
    lowest, second = s.problem.eigenvalue(0), s.problem.eigenvalue(1)
    assert second.value() > 1.2 * lowest.value()
    bound = Constraint(s.area, upper=0.4)
    options = {"keep_solid": s.seat, "check": False, "verbose": False}
    result = Optimiser(cost(lowest), s.phi, constraints=[bound], **options).run()
    assert result.converged and result.objective == pytest.approx(cost(lowest.value()))
    assert second.value() == pytest.approx(lowest.value(), rel=5e-3)


@pytest.mark.long
@pytest.mark.mpi
def test_a_bound_holds_both_modes_and_a_run_resumes_from_its_layout(folder):
    def run(**options):
        s = square(20)
        bound = Constraint(s.problem.eigenvalue(0), lower=0.9)
        optimiser = Optimiser(
            s.area, s.phi, constraints=[bound], keep_solid=s.seat, output=folder, **options
        )
        return s, optimiser.run()

    run(max_iterations=3, verbose=False)
    s, result = run(resume=True, verbose=False)
    assert result.converged and result.check.agrees
    assert [s.problem.eigenvalue(i).value() for i in (0, 1)] == pytest.approx([0.9, 0.9], rel=0.01)
    assert b"mode_1" in b"".join(path.read_bytes() for path in folder.glob("design.*vtu"))
