"""A run ends at the optimum of the problem as it now stands, whatever its offsets."""

import numpy as np
import pytest
import ufl
from bars import bar
from cases import Block, within
from dolfinx import fem, mesh
from problems import blob, rectangle

import cutshape
from cutshape import Constraint, Functional, LinearProblem, Optimiser, physics, shapes


@pytest.mark.parametrize(("sink", "kind"), [(0, "upper"), (1e3, "upper"), (1e3, "equals")])
def test_no_tolerance_depends_on_an_offset(sink, kind):
    """The lightest conductor that keeps the heated pad within a degree of the sink is a bar."""
    b, pad = Block([1, 1], 24), (1, 0.375, 1, 0.625)
    b.phi.interpolate(lambda x: abs(x[1] - 0.5) - 0.3)
    V, cold, ds = b.phi.function_space, b.facets((0, 0, 0, 1)), b.ds(pad)
    u, v, T = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    bc = fem.dirichletbc(float(sink), fem.locate_dofs_topological(V, 1, cold), V)
    a = physics.heat_conduction(u, v, b.solid, anchors=cold)
    mean = Functional(4 * T * ds, problems=[LinearProblem(a, v * ds, u=T, bcs=[bc])])
    limit = Constraint(mean, **{kind: sink + 1})
    result = Optimiser(b.fraction, b.phi, constraints=[limit], keep_solid=within(pad)).run()
    assert result.converged and result.objective == pytest.approx(0.25, rel=5e-3)


@pytest.mark.mpi
@pytest.mark.long
def test_a_feasible_start_stays_feasible():
    p = bar()
    p.phi.interpolate(lambda x: abs(x[1] - 0.5) - 0.37)
    tags = mesh.meshtags(
        p.mesh, 1, mesh.locate_entities_boundary(p.mesh, 1, p.posed["keep_solid"]), 1
    )
    square = ufl.dot(p.uh, p.uh) / 0.4 * ufl.ds(1, subdomain_data=tags)
    bound = Constraint(Functional(square, problems=[p.state]) ** 0.5, upper=p.best)
    result = Optimiser(**p.posed | {"objective": p.fraction, "constraints": [bound]}).run()
    assert result.converged and result.objective == pytest.approx(0.4, rel=0.01)
    assert max(record.constraints[0] for record in result.history) <= p.best


@pytest.mark.mpi
@pytest.mark.parametrize("anew", [False, True])
def test_a_run_goes_on_after_a_change_and_settles(anew):
    """The optimum is a disc of radius R."""
    p = blob(rectangle(16, 16), shapes.ball([0.5, 0.5], 0.15))
    x, R = ufl.SpatialCoordinate(p.cut.mesh), fem.Constant(p.cut.mesh, 0.2)
    J = Functional(((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 - R**2) * p.cut.inside.dx)
    optimiser = Optimiser(J, p.phi)
    assert optimiser.run() is optimiser.run()
    R.value = 0.35
    result = (Optimiser(J, p.phi) if anew else optimiser).run()
    assert result.converged and result.objective == pytest.approx(-np.pi * 0.35**4 / 2, rel=1e-3)


@pytest.mark.long
def test_a_change_at_the_last_iteration_counts():
    def run(last):
        p = blob(start=shapes.ball([0.5, 0.5], 0.2))
        target = fem.Constant(p.cut.mesh, 0.125)
        share = Constraint(Functional(1 / target * p.cut.inside.dx), equals=1)
        optimiser = Optimiser(p.perimeter, p.phi, constraints=[share])
        for record in optimiser:
            if record.iteration == last:
                target.value = 0.3
        return optimiser.run()

    result = run(run(None).iterations)
    assert result.converged
    assert result.objective == pytest.approx(2 * np.sqrt(0.3 * np.pi), rel=2e-3)


def test_constraints_that_are_no_plain_volume_are_not_refused():
    p = blob(start=shapes.ball([0.5, 0.5], 0.26))
    cells = np.arange(800, dtype=np.int32)
    right = mesh.compute_midpoints(p.cut.mesh, 2, cells)[:, 0] > 0.5
    dx = p.cut.inside.dx(subdomain_data=mesh.meshtags(p.cut.mesh, 2, cells, np.int32(1) + right))
    lopsided = Constraint(cutshape.Functional(1 * dx(1) - 1 * dx(2)), equals=0.04)
    near = Constraint((p.area - 0.2) ** 2, upper=1e-3)
    result = Optimiser(p.perimeter, p.phi, constraints=[lopsided, near]).run()
    assert result.converged and result.constraints[0] == pytest.approx(0.04, abs=1e-4)
    assert p.area.value() == pytest.approx(0.2 - 1e-3**0.5, rel=2e-3)
