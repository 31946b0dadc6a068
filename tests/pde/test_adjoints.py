"""Derivatives through problems, by the order of the Taylor remainder and by closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pde_models import (
    COMM,
    Channel,
    Drift,
    Heat,
    Solid,
    arguments,
    assert_close,
    assert_order,
    ball,
    band_and_island,
    cut_box,
    fixed,
    holed,
    lagrange,
    owned,
    side,
)

import cutshape
from cutshape import physics
from cutshape.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def assert_both_orders(functional, wrt):
    assert_order(functional, wrt)
    assert_order(functional, wrt, hessian=True)


def test_elasticity_with_an_isolated_piece():
    solid = Solid(cut_box(2, 16, band_and_island), ghost=1e-3)
    assert_both_orders(solid.energy, solid.phi)


def test_elasticity_in_three_dimensions():
    solid = Solid(cut_box(3, 5, holed(3)))
    assert_order(solid.energy, solid.phi)


def test_fluid_structure_interaction():
    flow = Channel(cut_box(2, 12, ball(2, 0.33, (0.5, 0.1))))
    assert_both_orders(flow.wall_compliance(ghost=1e-3), flow.phi)


@pytest.mark.mpi
def test_a_chain_of_three_non_symmetric_problems():
    """The first state drives the second, and both enter the matrix and the load of the third."""
    cut = cut_box(2, 10, holed(2))
    phase, first = cut.inside, Drift(cut)
    second = Drift(cut, source=10 * first.u)
    V = lagrange(cut.mesh)
    (u, v), last = arguments(V), fem.Function(V)
    a = physics.heat_conduction(u, v, phase) + 5 * first.u * u.dx(1) * v * phase.dx
    bcs = [fixed(V, side(cut.mesh, 1, 0), 0.3)]
    third = cutshape.LinearProblem(a, second.u * v * cut.dGamma, u=last, bcs=bcs)
    problems = [first.problem, second.problem, third]
    assert_both_orders(cutshape.Functional(last * first.u * phase.dx, problems), cut.phi)
    with pytest.raises(InputError, match="solving order"):
        cutshape.Functional(last * phase.dx, problems[::-1])


@pytest.mark.parametrize("dim", [2, 3])
def test_curl_curl(dim):
    cut = cut_box(dim, 10 if dim == 2 else 4, holed(dim))
    phase, V = cut.inside, fem.functionspace(cut.mesh, ("N1curl", 1))
    (u, v), field = arguments(V), fem.Function(V)
    a = (ufl.inner(ufl.curl(u), ufl.curl(v)) + ufl.inner(u, v)) * phase.dx
    a += physics.ghost_penalty(u, v, phase, 1e-3)
    bcs = [fixed(V, side(cut.mesh, 1, 0))]
    problem = cutshape.LinearProblem(a, v[0] * phase.dx, u=field, bcs=bcs)
    functional = cutshape.Functional(ufl.curl(field) ** 2 * phase.dx, [problem])
    assert_order(functional, cut.phi)
    if dim == 2:
        assert_order(functional, cut.phi, hessian=True)


def test_derivatives_with_respect_to_a_material():
    """Compliance is proportional to 1 / k, which fixes both derivatives along k itself."""
    heat = Heat(cut_box(2, 8, holed(2)))
    k = fem.Function(fem.functionspace(heat.V.mesh, ("DG", 0)))
    k.interpolate(lambda x: 1 + x[0] * x[1])
    a = physics.heat_conduction(*arguments(heat.V), heat.phase, k)
    problem = cutshape.LinearProblem(a, heat.L, u=heat.u, bcs=heat.bcs)
    compliance = cutshape.Functional(ufl.action(heat.L, heat.u), [problem])
    gradient = compliance.gradient(k)
    assert COMM.allreduce(owned(gradient) @ owned(k.x)) == pytest.approx(
        -compliance.value(), rel=1e-11
    )
    assert_close(compliance.hessian_action(k, k).array, -2 * gradient.array, 1e-10)
    assert_both_orders(compliance, k)


@pytest.mark.mpi
def test_derivatives_with_respect_to_a_source():
    cut = cut_box(2, 8, holed(2))
    source = fem.Function(lagrange(cut.mesh))
    source.interpolate(lambda x: 1 + x[0])
    square = Drift(cut, source).square
    gradient = square.gradient(source)
    assert COMM.allreduce(owned(gradient) @ owned(source.x)) == pytest.approx(
        2 * square.value(), rel=1e-11
    )
    assert_close(square.hessian_action(source, source).array, gradient.array, 1e-10)


def test_what_cannot_be_differentiated_is_refused():
    heat = Heat(cut_box(2, 8, holed(2)))
    with pytest.raises(InputError, match="unknown of the LinearProblem of 'T'"):
        heat.square.gradient(heat.u)
    with pytest.raises(InputError, match="DG0"):
        heat.square.gradient(heat.conductivity)
    with pytest.raises(InputError, match="does not depend"):
        heat.square.gradient(heat.phi.copy())
    with pytest.raises(InputError, match="hessian_action"):
        heat.square.hessian(heat.phi)


@pytest.mark.parametrize("value", ["level set", "state"])
def test_a_dirichlet_value_that_moves_with_the_design_is_not_ignored(value):
    heat = Heat(cut_box(2, 8, holed(2)))
    g, u = heat.phi if value == "level set" else heat.u, fem.Function(heat.V)
    if value == "level set":
        u = fem.Function(heat.phi.function_space)
    V = u.function_space
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, side(V.mesh, 0, 1)))
    a = physics.heat_conduction(*arguments(V), heat.phase)
    problem = cutshape.LinearProblem(a, None, u=u, bcs=[bc])
    functional = cutshape.Functional(u**2 * heat.phase.dx, [heat.problem, problem])
    assert np.isfinite(functional.value())
    with pytest.raises(InputError, match=r"Dirichlet value.*Nitsche"):
        functional.gradient(heat.phi)
