"""Which solver runs: the automatic choice, its fallback, and the user's options."""

from mpi4py import MPI
from petsc4py import PETSc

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
    assert_nodal,
    ball,
    counted,
    cut_box,
    fixed,
    holed,
    lagrange,
    layered,
    owned,
    side,
)

import cutshape
from cutshape import physics
from cutshape.errors import SolveError
from cutshape.solve import recipes
from cutshape.timing import counts

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FIELDSPLIT = {
    "ksp_type": "fgmres",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "lu",
    "fieldsplit_1_ksp_rtol": 1e-12,
    "fieldsplit_1_pc_type": "lu",
}


def objective(model):
    return next(getattr(model, n) for n in ("square", "energy", "drag") if hasattr(model, n))


def compare(model, reference, tolerance=1e-7):
    """Check a value and a gradient against those of a direct solve, and count the work."""
    with counted() as events:
        value, gradient = objective(model).value(), objective(model).gradient(model.phi)
    assert value == pytest.approx(reference[0], rel=tolerance)
    assert_close(gradient.array, reference[1], tolerance)
    return events


def directly(model):
    with counted() as events:
        result = objective(model).value(), objective(model).gradient(model.phi).array
    assert events["linear solves"] > 0 == events["Krylov iterations"]
    return result


def make_large(monkeypatch):
    monkeypatch.setattr(recipes, "DIRECT_BELOW", {2: 0, 3: 0})


class SkewChannel(Channel):
    """Stokes flow with the continuity equation negated, as many users write it."""

    def __init__(self, cut):
        super().__init__(cut)
        test = self.a.arguments()[0]
        a = ufl.replace(self.a, {test: ufl.as_vector([test[0], test[1], -test[2]])})
        problem = cutshape.LinearProblem(a, None, u=self.w, bcs=self.bcs)
        form = ufl.inner(ufl.grad(self.u), ufl.grad(self.u)) * self.phase.dx
        self.drag = cutshape.Functional(form, [problem])


@pytest.mark.parametrize(
    ("kind", "dim", "n", "shape", "limit"),
    [
        (Heat, 2, 64, holed, 40),
        (Drift, 2, 64, holed, 40),
        (Solid, 2, 48, holed, 80),
        pytest.param(Solid, 3, 9, holed, 80, marks=pytest.mark.mpi),
        pytest.param(Channel, 2, 40, ball, 250, marks=pytest.mark.mpi),
        (SkewChannel, 2, 40, ball, 250),
        (Channel, 3, 8, ball, 250),
    ],
)
def test_large_problems_and_their_adjoints_use_multigrid(kind, dim, n, shape, limit, monkeypatch):
    cut = cut_box(dim, n, shape(dim))
    reference = directly(kind(cut))
    make_large(monkeypatch)
    events = compare(kind(cut), reference)
    assert events["solver set-ups"] == 1
    assert 2 < events["Krylov iterations"] < limit * events["linear solves"]


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("kind", [pytest.param(Solid, marks=pytest.mark.mpi3), Drift, Channel])
@pytest.mark.mpi
def test_ranks_may_own_none_of_the_phase(kind, large, monkeypatch):
    def strip(x):
        return (x[1] - 0.13) * (-1 if kind is Channel else 1)

    def results(model):
        gradient = owned(objective(model).gradient(model.phi))
        return objective(model).value(), model.phi.function_space.mesh.comm.allreduce(
            gradient.sum()
        )

    expected = results(kind(cut_box(2, 24, strip, comm=MPI.COMM_SELF)))
    if large:
        make_large(monkeypatch)
    model = kind(cutshape.Cut(cutshape.level_set(layered(24), strip)))
    assert COMM.allreduce(len(model.phase.active_cells) > 0) == 1
    assert results(model) == pytest.approx(expected, rel=1e-6)


@pytest.mark.mpi
def test_a_failed_iterative_solve_is_reported_and_done_directly(monkeypatch):
    """A Helmholtz matrix looks elliptic, and is indefinite. Its solution here is 1."""
    make_large(monkeypatch)
    phase = cut_box(2, 48, holed(2)).inside
    u, v = arguments(lagrange(phase.cut.mesh))
    a = physics.heat_conduction(u, v, phase) - 2000 * u * v * phase.dx
    problem = cutshape.LinearProblem(a, -2000 * v * phase.dx)
    with counted() as events, pytest.warns(RuntimeWarning, match="DIVERGED.*directly"):
        solution = problem.solve()
    assert events["fallbacks"] == 1
    assert_close(solution.x.array[phase.cut.phi.x.array < 0], 1.0, 1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize(("kind", "dim", "n"), [(Heat, 2, 48), (Solid, 3, 8)])
def test_an_indefinite_multigrid_cycle_costs_no_direct_solve(kind, dim, n, monkeypatch):
    """The smoother is told to take half of its estimate of the largest eigenvalue."""
    cut = cut_box(dim, n, holed(dim))
    reference = directly(kind(cut))
    make_large(monkeypatch)
    options = {"mg_levels_ksp_chebyshev_esteig": "0,0.05,0,0.5", "pc_gamg_use_sa_esteig": False}
    options["pc_gamg_coarse_eq_limit"] = 100
    with pytest.raises(SolveError, match="INDEFINITE_PC"):
        objective(kind(cut, petsc_options=options | {"ksp_type": "cg"})).value()
    assert compare(kind(cut, petsc_options=options), reference)["fallbacks"] == 0


def test_a_large_problem_of_unknown_structure_is_solved_directly(monkeypatch):
    make_large(monkeypatch)
    phase = cut_box(2, 8, holed(2)).inside
    u, v = arguments(fem.functionspace(phase.cut.mesh, ("DG", 0)))
    with counted() as events:
        cutshape.LinearProblem(u * v * phase.dx, v * phase.dx).solve()
    assert (events["linear solves"], events["Krylov iterations"]) == (1, 0)


@pytest.mark.parametrize(
    ("kind", "options", "iterations"),
    [
        (Heat, {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}, (0, 0)),
        (Heat, {"pc_factor_mat_solver_type": "superlu_dist"}, (0, 0)),
        (Drift, {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}, (0, 0)),
        (Channel, {"ksp_type": "preonly"}, (0, 0)),
        (Heat, {"ksp_type": "cg", "pc_type": "jacobi"}, (60, 400)),
        (Drift, {"ksp_type": "bcgs", "pc_type": "jacobi", "ksp_rtol": 1e-12}, (40, 400)),
        (Drift, {"pc_type": "bjacobi"}, (10, 200)),
        (Drift, {"pc_type": "sor", "pc_sor_local_forward": None}, (40, 400)),
        (Channel, FIELDSPLIT, (2, 6)),
    ],
)
def test_the_users_options_win_and_leave_no_trace(kind, options, iterations, monkeypatch):
    cut = cut_box(2, 12, ball(2) if kind is Channel else holed(2))
    reference, database = directly(kind(cut)), PETSc.Options().getAll()
    if iterations == (0, 0):
        make_large(monkeypatch)
    events = compare(kind(cut, petsc_options=options), reference)
    assert iterations[0] <= events["Krylov iterations"] <= iterations[1]
    assert PETSc.Options().getAll() == database


def test_options_from_the_command_line_count_as_the_users():
    cut = cut_box(2, 12, holed(2))
    reference, database = directly(Heat(cut)), PETSc.Options()
    database["mine_pc_type"] = "jacobi"
    try:
        events = compare(Heat(cut, petsc_options_prefix="mine_"), reference)
        assert database["mine_pc_type"] == "jacobi"
    finally:
        del database["mine_pc_type"]
    assert events["Krylov iterations"] > 60


@pytest.mark.parametrize("options", [{}, {"ksp_type": "cg", "pc_type": "jacobi"}])
@pytest.mark.mpi
def test_a_solve_limited_to_one_iteration_names_the_problem_and_the_reason(options, monkeypatch):
    make_large(monkeypatch)
    heat = Heat(cut_box(2, 48, holed(2)), petsc_options=options | {"ksp_max_it": 1})
    heat.u.x.array[:] = 7
    design, database = heat.phi.x.array.copy(), PETSc.Options().getAll()
    with pytest.raises(SolveError, match=r"LinearProblem of 'T'.*DIVERGED_ITS"):
        heat.compliance.gradient(heat.phi)
    assert_close(heat.u.x.array, 7.0, 0)
    assert_close(heat.phi.x.array, design, 0)
    assert PETSc.Options().getAll() == database


@pytest.mark.parametrize("option", ["ksp_type", "pc_type", "pc_factor_mat_solver_type"])
def test_a_misspelt_solver_is_named(option):
    heat = Heat(cut_box(2, 4, holed(2)), petsc_options={option: "misspelt"})
    with pytest.raises(SolveError, match=r"misspelt.*petsc_options"):
        heat.problem.solve()


@pytest.mark.mpi
def test_coupled_elliptic_fields_get_multigrid_each(monkeypatch):
    """One field feeds another, whose equation is in very different units. Both equal x."""
    make_large(monkeypatch)
    phase = cut_box(2, 48, lambda x: x[1] - 0.73).inside
    msh = phase.cut.mesh
    spaces = [lagrange(msh), lagrange(msh)]
    (s, t), (v, w) = zip(*map(arguments, spaces), strict=True)
    one, two = (fem.Constant(msh, k) for k in (1.0, 1e9))
    a = [
        [physics.heat_conduction(s, v, phase, one), None],
        [-physics.heat_conduction(s, w, phase, two), physics.heat_conduction(t, w, phase, two)],
    ]
    bcs = [
        fixed(spaces[0], side(msh, 0, 0, 1), lambda x: x[0]),
        fixed(spaces[1], side(msh, 0, 0, 1), lambda x: x[0]),
    ]
    with counted() as events:
        first, second = cutshape.LinearProblem(a, None, bcs=bcs).solve()
    assert events["Krylov iterations"] > 2
    assert_nodal(first, lambda x: x[0], phase, 1e-7)
    assert_nodal(second, lambda x: x[0], phase, 1e-7)


def test_a_quadratic_solid_with_slivers_needs_no_fallback():
    cut = cut_box(3, 9, lambda x: abs(x[1] + 0.3 * x[0] - 0.6) - 0.3)
    V = fem.functionspace(cut.mesh, ("Lagrange", 2, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = physics.elasticity(u, v, cut.inside, 1.0, 1.0)
    a += ufl.dot(u, v) * cut.inside.dx
    before = counts["Krylov iterations"]
    uh = cutshape.LinearProblem(a, v[0] * cut.inside.dx).solve()
    assert (uh.x.array != 0).sum() > recipes.DIRECT_BELOW[3]
    assert counts["Krylov iterations"] == before
    assert cutshape.assemble_scalar((uh[0] - 1) ** 2 * cut.inside.dx) < 1e-12
