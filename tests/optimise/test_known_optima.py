"""The default method on problems whose answer is a disc or a ball."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from problems import blob, rectangle, roundest, torsion

from cutshape import Constraint, Functional, Optimiser

CIRCLE = 2 * np.sqrt(np.pi * 0.2)


def solved(optimiser):
    result = optimiser.run()
    assert result.converged, result.reason
    return result


@pytest.mark.mpi
def test_least_perimeter_at_a_given_area():
    result = solved(roundest(blob()))
    assert result.constraints[0] == pytest.approx(0.2, rel=1e-3)
    assert result.objective == pytest.approx(CIRCLE, rel=5e-3)


@pytest.mark.parametrize("least", [0.12, 0.3], ids=["feasible start", "infeasible start"])
def test_the_bound_that_is_in_the_way_is_met_and_the_others_are_idle(least):
    p = blob()
    bounds = [Constraint(p.area, lower=least, upper=0.6), Constraint(p.perimeter, upper=5)]
    result = solved(roundest(p, constraints=bounds))
    assert least <= result.constraints[0] < least * 1.002
    assert result.objective == pytest.approx(2 * np.sqrt(np.pi * least), rel=5e-3)


def test_greatest_area_within_a_perimeter():
    p = blob()
    result = solved(Optimiser(-p.area, p.phi, constraints=[Constraint(p.perimeter, upper=2)]))
    assert result.constraints[0] <= 2
    assert -result.objective == pytest.approx(1 / np.pi, rel=1e-2)


def test_three_equalities_move_the_disc_to_a_given_centre():
    p = blob()
    x = ufl.SpatialCoordinate(p.phi.function_space.mesh)
    offsets = [Functional((x[i] - c) * p.cut.inside.dx) / p.area for i, c in enumerate([0.4, 0.6])]
    constraints = [Constraint(p.area, equals=0.2), *(Constraint(f, equals=0) for f in offsets)]
    result = solved(roundest(p, constraints=constraints))
    np.testing.assert_allclose(result.constraints, [0.2, 0, 0], atol=2e-4)
    assert result.objective == pytest.approx(CIRCLE, rel=5e-3)


def test_a_constraint_may_be_given_twice():
    p = blob()
    twice = [Constraint(p.area, equals=0.2), Constraint(1e6 * p.area, equals=2e5)]
    assert solved(roundest(p, constraints=twice)).objective == pytest.approx(CIRCLE, rel=5e-3)


def test_constraints_that_contradict_each_other_do_not_converge():
    p = blob()
    both = [Constraint(p.area, lower=0.3), Constraint(p.perimeter, upper=1)]
    result = roundest(p, constraints=both, max_iterations=30).run()
    assert not result.converged
    assert np.isfinite(p.phi.x.array).all()


def test_with_no_constraint_the_solid_fills_where_the_integrand_is_negative():
    p = blob()
    x = ufl.SpatialCoordinate(p.phi.function_space.mesh)
    cost = Functional(((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 - 0.09) * p.cut.inside.dx)
    assert solved(Optimiser(cost, p.phi)).objective == pytest.approx(-np.pi * 0.3**4 / 2, rel=1e-3)


@pytest.mark.parametrize("kind", ["lower", "equals"])
def test_least_area_for_a_torsional_rigidity(kind):
    """By Saint-Venant's theorem it is a disc, whose rigidity is pi r^4 / 8."""
    p = blob(rectangle(32, 32))
    rigidity = np.pi * 0.3**4 / 8
    constraint = Constraint(torsion(p), **{kind: rigidity})
    result = solved(Optimiser(p.area, p.phi, constraints=[constraint]))
    assert result.constraints[0] == pytest.approx(rigidity, rel=1e-3)
    assert result.objective == pytest.approx(np.pi * 0.3**2, rel=1e-2)


def test_a_graded_mesh_gives_the_same_disc():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
    msh.geometry.x[:] = np.expm1(2.5 * msh.geometry.x) / np.expm1(2.5)  # widths of 1 to 11
    result = solved(roundest(blob(msh)))
    assert result.constraints[0] == pytest.approx(0.2, rel=1e-3)
    assert result.objective == pytest.approx(CIRCLE, rel=5e-3)


def test_least_surface_at_a_given_volume():
    def brick(x):
        return (abs(x.T - 0.5) - [0.37, 0.27, 0.22]).max(axis=1)

    p = blob(mesh.create_unit_cube(MPI.COMM_WORLD, 12, 12, 12), brick)
    result = solved(roundest(p, area=0.15))
    assert result.objective == pytest.approx(np.cbrt(36 * np.pi * 0.15**2), rel=1e-2)
