"""Work is done once, and done again when an input changes."""

import pytest
import ufl
from dolfinx import fem
from pde_models import (
    COMM,
    Drift,
    Heat,
    Solid,
    assert_close,
    assert_nodal,
    constant,
    counted,
    cut_box,
    fixed,
    holed,
    owned,
    side,
)

import cutshape
from cutshape.errors import SolveError
from cutshape.solve import recipes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def work(events):
    return events["state solves"], events["solver set-ups"], events["linear solves"]


def band(x):
    return x[0] - 0.7


def test_functionals_share_a_state_and_adjoints_share_its_factorisation():
    drift = Drift(cut_box(2, 8, holed(2)))
    other = cutshape.Functional(2 * drift.u**2 * drift.phase.dx, [drift.problem])
    with counted() as events:
        for _ in range(2):
            for functional in (drift.square, other, drift.square / other):
                functional.value()
                functional.gradient(drift.phi)
    assert work(events) == (1, 1, 3)


@pytest.mark.parametrize("large", [False, True])
def test_compliance_costs_no_second_solve(large, monkeypatch):
    """A rod of length c has the compliance c^3 / 3, up to the error of the mesh."""
    if large:
        monkeypatch.setattr(recipes, "DIRECT_BELOW", {2: 0})
    heat = Heat(cut_box(2, 64, band))
    with counted() as events:
        value, gradient = heat.compliance.value(), heat.compliance.gradient(heat.phi)
    assert work(events) == (1, 1, 1)
    assert value == pytest.approx(0.7**3 / 3, rel=1e-3)
    assert COMM.allreduce(owned(gradient).sum()) == pytest.approx(-(0.7**2), rel=1e-3)


@pytest.mark.mpi
def test_load_cases_share_a_matrix():
    heat = Heat(cut_box(2, 8, holed(2)))
    L, u = constant(heat.V.mesh, -3) * heat.v * heat.phase.dx, fem.Function(heat.V)
    second = cutshape.LinearProblem(heat.a, L, u=u, bcs=[fixed(heat.V, heat.left)])
    both = heat.compliance + cutshape.Functional(ufl.action(L, u), [second])
    for radius in (0.27, 0.3):
        heat.phi.interpolate(holed(2, radius))
        with counted() as events:
            gradient = both.gradient(heat.phi)
        assert work(events) == (2, 1, 2)
        assert_close(gradient.array, 10 * heat.compliance.gradient(heat.phi).array, 1e-11)


def test_other_supports_get_a_matrix_of_their_own():
    heat = Heat(cut_box(2, 8, band))
    heat.problem.solve()
    bcs = [fixed(heat.V, side(heat.V.mesh, 1, 0, 1), lambda x: x[1])]
    assert_nodal(cutshape.LinearProblem(heat.a, None, bcs=bcs).solve(), lambda x: x[1], heat.phase)


def test_changed_inputs_are_noticed_and_only_the_matrix_is_factorised_again():
    heat = Heat(cut_box(2, 8, holed(2)))
    solid = heat.phi.x.array < 0
    unit = heat.problem.solve().x.array[solid]
    for changed, value, expected, set_ups in (
        (heat.source, 6, 6 * unit, 0),
        (heat.conductivity, 2, 3 * unit, 1),
        (heat.wall, 5, 3 * unit + 5, 0),
    ):
        heat.square.gradient(heat.phi)
        changed.value = value
        with counted() as events:
            heat.problem.solve()
        assert work(events) == (1, set_ups, 1)
        assert_close(heat.u.x.array[solid], expected, 1e-11)
    fresh = cutshape.Functional(heat.u**2 * heat.phase.dx, [heat.problem])
    assert_close(heat.square.gradient(heat.phi).array, fresh.gradient(heat.phi).array, 1e-11)


@pytest.mark.mpi
def test_a_change_on_one_rank_is_noticed_on_all():
    heat = Heat(cut_box(2, 8, holed(2)))
    g = fem.Function(heat.V)
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(heat.V, 1, side(heat.V.mesh, 0, 0, 1)))
    problem = cutshape.LinearProblem(heat.a, None, u=heat.u, bcs=[bc])
    problem.solve()
    g.x.array[:] = 2
    assert_nodal(problem.solve(), lambda x: 2 + 0 * x[0], heat.phase)
    if COMM.rank == 0:
        heat.u.x.array[:] = -1
    assert_nodal(problem.solve(), lambda x: 2 + 0 * x[0], heat.phase)


def test_a_new_design_compiles_nothing():
    solid = Solid(cut_box(2, 8, holed(2)))
    solid.energy.gradient(solid.phi)
    with counted() as events:
        other = Solid(cut_box(2, 9, holed(2, 0.2), length=5.0), modulus=3.0)
        other.energy.gradient(other.phi)
    assert events["compiled forms"] == 0


@pytest.mark.mpi
def test_the_last_good_design_still_has_its_gradient_after_a_failed_solve():
    """The first design has 17 unknowns, so conjugate gradients finish within the limit."""
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 25}
    heat = Heat(cut_box(2, 16, lambda x: x[0] - 0.05), petsc_options=options)
    heat.compliance.value()
    good = heat.phi.x.array.copy()
    heat.phi.interpolate(holed(2))
    with pytest.raises(SolveError):
        heat.compliance.value()
    heat.phi.x.array[:] = good
    expected = Heat(heat.phase.cut).compliance.gradient(heat.phi)
    assert_close(heat.compliance.gradient(heat.phi).array, expected.array, 1e-7)
