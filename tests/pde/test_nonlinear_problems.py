"""Newton's method: large loads, warm starts, failures and derivatives."""

from petsc4py import PETSc

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from pde_models import (
    assert_close,
    assert_nodal,
    assert_order,
    constant,
    counted,
    cut_box,
    fixed,
    holed,
    lagrange,
    largest,
    mixed,
    side,
)

import cutshape
from cutshape import physics
from cutshape.errors import SolveError
from cutshape.solve import recipes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def beam(x):
    return np.abs(x[1] - 0.5) - 0.11


class Rubber:
    """A neo-Hookean body under its weight, clamped at x = 0 unless other conditions are given."""

    def __init__(self, cut, weight, bcs=None, **options):
        self.phi, self.phase, V = cut.phi, cut.inside, lagrange(cut.mesh, vector=True)
        self.u, v, self.weight = fem.Function(V), ufl.TestFunction(V), constant(cut.mesh, weight)
        F = ufl.variable(ufl.Identity(len(v)) + ufl.grad(self.u))
        volume = ufl.ln(ufl.det(F))
        piola = ufl.diff(ufl.inner(F, F) / 2 - volume + volume**2 / 2, F)
        self.F = (ufl.inner(piola, ufl.grad(v)) + self.weight * v[1]) * self.phase.dx
        self.F += physics.ghost_penalty(self.u, v, self.phase, 0.01)
        bcs = [fixed(V, side(cut.mesh, 0, 0))] if bcs is None else bcs(V)
        self.problem = cutshape.NonlinearProblem(self.F, self.u, bcs=bcs, **options)
        self.sag = cutshape.Functional(-self.u[1] * self.phase.dx, [self.problem])


def test_taylor_orders():
    rubber = Rubber(cut_box(2, 10, holed(2)), 0.3)
    assert_order(rubber.sag, rubber.phi)
    assert_order(rubber.sag, rubber.phi, hessian=True)


@pytest.mark.parametrize(("dim", "stretch"), [(2, 3.0), (2, 0.8), (3, 3.0)])
def test_a_large_dirichlet_displacement(dim, stretch):
    """On rollers the stretch is uniform, and the lateral one leaves no lateral stress."""
    cut = cut_box(dim, 8 if dim == 2 else 3, lambda x: x[1] - 0.6)

    def rollers(V):
        bcs = [fixed(V.sub(i), side(cut.mesh, i, 0)) for i in range(dim)]
        return [*bcs, fixed(V.sub(0), side(cut.mesh, 0, 1), stretch - 1)]

    lateral = scipy.optimize.brentq(
        lambda s: s**2 - 1 + np.log(stretch * s ** (dim - 1)), 0.1, 2, xtol=1e-14
    )
    strain = np.diag([stretch, lateral, lateral]) - np.eye(3)
    assert_nodal(Rubber(cut, 0, rollers).problem.solve(), lambda x: strain[:dim] @ x, cut.inside)


def test_a_large_load_is_applied_in_increments():
    cut, weight = cut_box(2, 16, beam), 3.0
    with pytest.raises(SolveError, match="Newton"):
        Rubber(cut, weight, petsc_options={"snes_max_it": 30}).problem.solve()
    stepped = Rubber(cut, 0)
    for load in weight * np.linspace(0.1, 1, 10) ** 3:
        stepped.weight.value = load
        stepped.problem.solve()
    assert_close(Rubber(cut, weight).problem.solve().x.array, stepped.u.x.array, 1e-9)


def test_a_slender_beam_bends_in_a_few_steps():
    rubber = Rubber(cut_box(2, 16, beam), 0.03)
    with counted() as events:
        rubber.problem.solve()
    assert largest(rubber.u.x.array) > 0.2
    assert events["Newton steps"] < 10


def test_steps_that_overshoot_are_shortened_unless_the_user_chose_the_search():
    """Newton's full steps for atan(u - r) = 0 diverge from further than 1.392 from r."""
    phase = cut_box(2, 4, lambda x: x[0] - 0.6).inside
    u = fem.Function(lagrange(phase.cut.mesh))
    F = ufl.atan(u - 2) * ufl.TestFunction(u.function_space) * phase.dx(degree=2)
    limit = {"snes_max_it": 10}
    with pytest.raises(SolveError):
        options = limit | {"snes_linesearch_type": "basic"}
        cutshape.NonlinearProblem(F, u, petsc_options=options).solve()
    cutshape.NonlinearProblem(F, u, petsc_options=limit).solve()
    assert_nodal(u, lambda x: 2 + 0 * x[0], phase)


@pytest.mark.mpi
def test_a_warm_start_survives_a_move_of_the_interface():
    rubber = Rubber(cut_box(2, 16, beam), 0.1)
    rubber.problem.solve()
    for growth in (0.03, -0.03):
        rubber.phi.x.array[:] -= growth
        with counted() as warm:
            rubber.problem.solve()
        with counted() as cold:
            expected = Rubber(rubber.phase.cut, 0.1).problem.solve()
        assert_close(rubber.u.x.array, expected.x.array, 1e-9)
        assert warm["Newton steps"] < cold["Newton steps"]


@pytest.mark.mpi
def test_a_failure_leaves_u_untouched():
    rubber = Rubber(cut_box(2, 10, holed(2)), 0.3, petsc_options={"snes_max_it": 1})
    rubber.u.interpolate(lambda x: 0.01 * x[:2])
    before, database = rubber.u.x.array.copy(), PETSc.Options().getAll()
    with pytest.raises(SolveError, match=r"NonlinearProblem.*DIVERGED_MAX_IT"):
        rubber.sag.value()
    assert_close(rubber.u.x.array, before, 0)
    assert PETSc.Options().getAll() == database


@pytest.mark.mpi
def test_multigrid_serves_newton_and_the_adjoint(monkeypatch):
    cut = cut_box(2, 32, holed(2))
    expected = Rubber(cut, 0.1).sag.gradient(cut.phi)
    monkeypatch.setattr(recipes, "DIRECT_BELOW", {2: 0})
    with counted() as events:
        assert_close(Rubber(cut, 0.1).sag.gradient(cut.phi).array, expected.array, 1e-7)
    assert events["Krylov iterations"] > 2 * events["linear solves"]


class Diffusion:
    """-div(k (1 + u) grad u) = k f in a strip, with u fixed at both ends."""

    def __init__(self, k, source, end, n=32):
        cut = cut_box(2, n, beam)
        msh, self.phase, V = cut.mesh, cut.inside, lagrange(cut.mesh)
        self.u, v = fem.Function(V), ufl.TestFunction(V)
        k, self.source = constant(msh, k), constant(msh, source)
        F = physics.heat_conduction(self.u, v, self.phase, k * (1 + self.u))
        F -= k * self.source * v * self.phase.dx
        bcs = [fixed(V, side(msh, 0, 0)), fixed(V, side(msh, 0, 1), end)]
        self.problem = cutshape.NonlinearProblem(F, self.u, bcs=bcs)


@pytest.mark.parametrize("k", [1e-14, 1e14])
def test_newton_stops_at_the_same_answer_in_any_units(k):
    unit = Diffusion(1, 0, 1)
    assert_nodal(unit.problem.solve(), lambda x: np.sqrt(1 + 3 * x[0]) - 1, unit.phase, 1e-3)
    assert_close(Diffusion(k, 0, 1).problem.solve().x.array, unit.u.x.array, 1e-10)


def test_a_load_past_the_limit_says_how_far_it_got():
    """(1 + u)^2 = 1 + f x (1 - x) has no root beyond f = -4."""
    sink = Diffusion(1, -40, 0, n=8)
    with pytest.raises(SolveError, match=r"got to (8|9|1\d)% of the load"):
        sink.problem.solve()
    assert_close(sink.u.x.array, 0.0, 0)


@pytest.mark.parametrize("style", ["mixed element", "MixedFunctionSpace", "list"])
def test_coupled_fields(style):
    """s + t^2 = 11 and t + s t = 9 have the root (2, 3)."""
    phase = cut_box(2, 4, lambda x: x[0] - 0.6).inside
    V = lagrange(phase.cut.mesh)
    if style == "mixed element":
        u = fem.Function(mixed(V.mesh, [V.ufl_element()] * 2))
        (s, t), (v, w) = u.split(), ufl.TestFunctions(u.function_space)
    else:
        s, t = u = [fem.Function(V), fem.Function(V.clone())]
        spaces = [f.function_space for f in u]
        v, w = map(ufl.TestFunction, spaces)
        if style == "MixedFunctionSpace":
            v, w = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    s.x.array[:] = t.x.array[:] = 2.5
    dx = phase.dx(degree=3)
    F = [(s + t**2 - 11) * v * dx, (t + s * t - 9) * w * dx]
    problem = cutshape.NonlinearProblem(F if style == "list" else F[0] + F[1], u)
    functional = cutshape.Functional(s * t * dx, [problem])
    assert functional.value() == pytest.approx(6 * 0.6, rel=1e-12)
    if style == "list":
        area = cutshape.Functional(1 * dx).gradient(phase.cut.phi)
        assert_close(functional.gradient(phase.cut.phi).array, 6 * area.array, 1e-10)
