"""Chains that mix linear and nonlinear problems, and combinations of their functionals."""

import pytest
import ufl
from dolfinx import fem
from pde_models import (
    COMM,
    Drift,
    Heat,
    assert_nodal,
    assert_order,
    counted,
    cut_box,
    fixed,
    holed,
    lagrange,
    owned,
    side,
)

import cutshape
from cutshape import physics

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("wrt", ["level set", "source"])
def test_a_nonlinear_problem_between_two_linear_ones(wrt):
    cut = cut_box(2, 10, holed(2))
    phase, V = cut.inside, lagrange(cut.mesh)
    source, middle, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    source.interpolate(lambda x: 5 + x[1])
    first = Drift(cut, source)
    F = physics.heat_conduction(middle, v, phase)
    F += (middle * middle.dx(0) - 4 * first.u) * v * phase.dx
    burgers = cutshape.NonlinearProblem(F, middle, bcs=[fixed(V, side(cut.mesh, 1, 0), 0.3)])
    last = Drift(cut, middle)
    problems = [first.problem, burgers, last.problem]
    functional = cutshape.Functional(last.u**2 * phase.dx, problems)
    for hessian in (False, True):
        assert_order(functional, cut.phi if wrt == "level set" else source, hessian)


def test_a_change_reaches_only_the_problems_that_follow_it():
    cut = cut_box(2, 8, holed(2))
    heat = Heat(cut)
    drift = Drift(cut, heat.u)
    square = cutshape.Functional(drift.u**2 * heat.phase.dx, [heat.problem, drift.problem])
    unit = square.value()
    heat.source.value = 3
    with counted() as events:
        assert square.value() == pytest.approx(9 * unit, rel=1e-11)
    assert (events["state solves"], events["solver set-ups"]) == (2, 0)
    drift.wind.value = [1.0, 0.0]
    with counted() as events:
        square.value()
    assert (events["state solves"], events["solver set-ups"]) == (1, 1)


def test_a_combination_of_functionals_has_both_derivatives():
    drift = Drift(cut_box(2, 8, holed(2)))
    area = cutshape.Functional(1 * drift.phase.dx)
    for hessian in (False, True):
        assert_order((drift.square / area) ** 0.5 - 2 * area, drift.phi, hessian)


@pytest.mark.mpi
def test_nonlinear_blocks_on_different_phases():
    """The flux s' = t'/2 = (t - s)^3 crosses x = 0.3. It is 8 if t(1) = 15.6 and s(0) = 0."""
    cut = cut_box(2, 8, lambda x: x[0] - 0.3)
    msh = cut.mesh
    spaces = lagrange(msh), lagrange(msh)
    (s, t), (v, w) = map(fem.Function, spaces), map(ufl.TestFunction, spaces)
    t.x.array[:] = 1
    contact = (t - s) ** 3
    F = [
        physics.heat_conduction(s, v, cut.inside) - contact * v * cut.dGamma,
        physics.heat_conduction(t, w, cut.outside, 0.5) + contact * w * cut.dGamma,
    ]
    bcs = [fixed(spaces[0], side(msh, 0, 0)), fixed(spaces[1], side(msh, 0, 1), 15.6)]
    cutshape.NonlinearProblem(F, [s, t], bcs=bcs).solve()
    assert_nodal(s, lambda x: 8 * x[0], cut.inside)
    assert_nodal(t, lambda x: 15.6 - 16 * (1 - x[0]), cut.outside)


def test_an_earlier_state_is_a_value_on_the_interface():
    """The second field is harmonic and equals the first, x, on x = c. So it is c: J = c^2."""
    cut = cut_box(2, 8, lambda x: x[0] - 0.7)
    heat = Heat(cut)
    first = cutshape.LinearProblem(heat.a, heat.v * cut.dGamma, u=heat.u, bcs=heat.bcs)
    u, v = fem.Function(heat.V), heat.v
    a, L = physics.nitsche(u, v, heat.phase, heat.u)
    second = cutshape.NonlinearProblem(physics.heat_conduction(u, v, heat.phase) + a - L, u)
    functional = cutshape.Functional(u * heat.phase.dx, [first, second])
    assert functional.value() == pytest.approx(0.7**2, rel=1e-11)
    assert COMM.allreduce(owned(functional.gradient(cut.phi)).sum()) == pytest.approx(
        -2 * 0.7, rel=1e-9
    )
