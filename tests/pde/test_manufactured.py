"""Known solutions: exact where the space holds them, and at the optimal rate where it does not."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pde_models import (
    arguments,
    assert_nodal,
    ball,
    constant,
    cut_box,
    flow_elements,
    lagrange,
    mixed,
)

import cutshape
from cutshape import physics

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def wave(x):
    return ufl.sin(3 * x[0] + 1) * ufl.cos(2 * x[1] - (x[2] if len(x) == 3 else 0))


def swirl(x):
    """A field with no divergence."""
    first, second = wave(x).dx(1), -wave(x).dx(0)
    return ufl.as_vector([first, second, ufl.sin(2 * x[0] + x[1])][: len(x)])


def norm(error, phase):
    return cutshape.assemble_scalar(ufl.inner(error, error) * phase.dx(degree=6)) ** 0.5


def assert_rates(errors_for, sizes, optimal):
    errors = np.array([errors_for(n) for n in sizes])
    rates = -np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    print("rates", rates.round(2), "errors", errors[-1])
    assert (rates > np.array(optimal) - 0.15).all(), rates


def poisson(phase, exact, degree=1):
    u, v = arguments(lagrange(phase.cut.mesh, degree))
    a, L = physics.nitsche(u, v, phase, exact)
    a += physics.heat_conduction(u, v, phase)
    L += -ufl.div(ufl.grad(exact)) * v * phase.dx
    return a, cutshape.LinearProblem(a, L)


@pytest.mark.parametrize(
    ("dim", "degree", "sizes"),
    [
        pytest.param(2, 1, (16, 32, 64), marks=pytest.mark.mpi),
        (2, 2, (16, 32, 64)),
        (3, 1, (8, 12, 18)),
    ],
)
def test_poisson_converges(dim, degree, sizes):
    def errors(n):
        phase = cut_box(dim, n, ball(dim, 0.4)).inside
        exact = wave(ufl.SpatialCoordinate(phase.cut.mesh))
        error = poisson(phase, exact, degree)[1].solve() - exact
        return norm(error, phase), norm(ufl.grad(error), phase)

    assert_rates(errors, sizes, (degree + 1, degree))


@pytest.mark.parametrize(
    ("dim", "degree", "sizes"), [(2, 1, (16, 32, 64)), (2, 2, (16, 32, 64)), (3, 1, (8, 12, 18))]
)
def test_elasticity_converges_with_a_displacement_on_the_interface(dim, degree, sizes):
    lmbda, mu = physics.lame(2.0, 0.3)

    def errors(n):
        phase = cut_box(dim, n, ball(dim, 0.4)).inside
        x = ufl.SpatialCoordinate(phase.cut.mesh)
        exact = swirl(x) + x * x[0]
        u, v = arguments(lagrange(phase.cut.mesh, degree, vector=True))
        a, L = physics.nitsche(
            u, v, phase, exact, lmbda + 2 * mu, flux=lambda w: physics.stress(w, lmbda, mu)
        )
        a += physics.elasticity(u, v, phase, lmbda, mu, ghost=0)
        a += physics.ghost_penalty(u, v, phase, 0.1 * (lmbda + 2 * mu))
        force = -mu * ufl.div(ufl.grad(exact)) - (lmbda + mu) * ufl.grad(ufl.div(exact))
        error = cutshape.LinearProblem(a, L + ufl.dot(force, v) * phase.dx).solve() - exact
        return norm(error, phase), norm(ufl.grad(error), phase)

    assert_rates(errors, sizes, (degree + 1, degree))


@pytest.mark.parametrize(
    ("dim", "degree", "pressure", "sizes"),
    [
        (2, 1, ("DG", 0), (32, 64, 128)),
        (2, 1, ("P", 1), (16, 32, 64)),
        (2, 2, ("P", 1), (16, 32, 64)),
        pytest.param(3, 1, ("DG", 0), (8, 12, 18), marks=pytest.mark.long),
    ],
    ids=["P1-P0", "P1-P1", "Taylor-Hood", "P1-P0 in 3D"],
)
def test_stokes_converges(dim, degree, pressure, sizes):
    viscosity = 0.5

    def errors(n):
        cut = cut_box(dim, n, ball(dim, 0.42, (0.8, 0.51, 0.48)))
        fluid, x = cut.inside, ufl.SpatialCoordinate(cut.mesh)
        U, P = swirl(x), ufl.cos(2 * x[0] + 3 * x[1])
        W = mixed(cut.mesh, flow_elements(cut.mesh, degree, pressure))
        (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        flux = viscosity * ufl.grad(U) - P * ufl.Identity(dim)
        L = -ufl.dot(ufl.div(flux), v) * fluid.dx
        L += ufl.dot(flux * ufl.FacetNormal(cut.mesh), v) * fluid.ds(degree=4)
        L += physics.nitsche(u, v, fluid, U, viscosity)[1]
        L += q * ufl.dot(fluid.normal, U) * cut.dGamma
        a = physics.stokes(u, p, v, q, fluid, viscosity)
        uh, ph = cutshape.LinearProblem(a, L).solve().split()
        return norm(uh - U, fluid), norm(ufl.grad(uh - U), fluid), norm(ph - P, fluid)

    assert_rates(errors, sizes, (degree + 1, degree, degree))


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["inside", "outside"])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_nitsche_is_exact_with_the_interface_on_mesh_lines(name, scale):
    cut = cut_box(2, 4, lambda x: scale * (x[0] - 0.5))
    phase, x = getattr(cut, name), ufl.SpatialCoordinate(cut.mesh)
    u, v = arguments(lagrange(cut.mesh))
    a, L = physics.nitsche(u, v, phase, x[0] - x[1])
    L += ufl.dot(ufl.as_vector([1, -1]), ufl.FacetNormal(cut.mesh)) * v * phase.ds
    solution = cutshape.LinearProblem(a + physics.heat_conduction(u, v, phase), L).solve()
    assert_nodal(solution, lambda x: x[0] - x[1], phase)


@pytest.mark.parametrize("degree", [1, 2])
def test_error_and_condition_number_stay_bounded_as_cuts_vanish(degree):
    n, conditions, errors = 8, [], []
    cut = cut_box(2, n, ball(2))
    exact = wave(ufl.SpatialCoordinate(cut.mesh))
    a, problem = poisson(cut.inside, exact, degree)
    for sliver in 10.0 ** -np.arange(1, 15):
        cut.phi.interpolate(ball(2, 0.25 + sliver / n, (0.5, 0.5)))
        assert -cut.phi.x.array[cut.phi.x.array < 0].max() < 2 * sliver / n
        errors.append(norm(problem.solve() - exact, cut.inside))
        matrix = cutshape.assemble_matrix(a)[:, :]
        active = matrix.any(axis=1)
        spectrum = np.linalg.eigvalsh(matrix[active][:, active])
        assert spectrum[0] > 0
        conditions.append(spectrum[-1] / spectrum[0])
    print("conditions", min(conditions), max(conditions), "errors", min(errors), max(errors))
    assert max(errors) < 2 * errors[0]
    assert max(conditions) < 4 * conditions[0]


@pytest.mark.mpi
def test_taylor_hood_holds_poiseuille_flow_between_cut_walls():
    cut = cut_box(2, 7, lambda x: np.abs(x[1] - 0.5) - 0.3)
    fluid, viscosity = cut.inside, constant(cut.mesh, 0.5)
    W = mixed(cut.mesh, flow_elements(cut.mesh, 2, ("P", 1)))
    (u, p), (v, q), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
    x = ufl.SpatialCoordinate(cut.mesh)
    L = -(1 - x[0]) * ufl.dot(ufl.FacetNormal(cut.mesh), v) * fluid.ds
    cutshape.LinearProblem(physics.stokes(u, p, v, q, fluid, viscosity), L, u=w).solve()
    assert_nodal(
        w.sub(0).collapse(), lambda x: [(x[1] - 0.2) * (0.8 - x[1]), 0 * x[0]], fluid, 1e-9
    )
    assert_nodal(w.sub(1).collapse(), lambda x: 1 - x[0], fluid, 1e-9)
