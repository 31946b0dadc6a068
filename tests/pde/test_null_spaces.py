"""Free constants and rigid motions, loose pieces, and the anchors that tell them apart."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from pde_models import (
    COMM,
    Heat,
    arguments,
    assert_close,
    assert_nodal,
    assert_order,
    band_and_island,
    constant,
    cut_box,
    fixed,
    flow_elements,
    holed,
    lagrange,
    largest,
    mixed,
    side,
)

import cutshape
from cutshape import assemble_scalar as integral
from cutshape import physics
from cutshape.errors import InputError, SolveError

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::RuntimeWarning")]


def channel(shape, outflow=1.0, nonlinear=False, weight=0.0, options=None, **settings):
    """Poiseuille flow, with the velocity given on the whole boundary."""
    fluid = cut_box(2, 10, shape).inside
    msh = fluid.cut.mesh
    W = mixed(msh, flow_elements(msh, 2, ("P", 1)))

    def profile(x):
        return [x[1] * (0.35 - x[1]) * (1 + (outflow - 1) * x[0]), 0 * x[0]]

    walls = np.union1d(side(msh, 0, 0, 1), side(msh, 1, 0, 1))
    w, (v, q), bcs = fem.Function(W), ufl.TestFunctions(W), [fixed(W.sub(0), walls, profile)]
    u, p = ufl.split(w)
    L = -constant(msh, weight) * v[1] * fluid.dx
    if nonlinear:
        F = physics.stokes(u, p, v, q, fluid, 1.0) + ufl.dot(ufl.grad(u) * u, v) * fluid.dx
        return cutshape.NonlinearProblem(F - L, w, bcs=bcs), u, p, fluid
    a = physics.stokes(*ufl.TrialFunctions(W), v, q, fluid, 1.0, **settings)
    return cutshape.LinearProblem(a, L, u=w, bcs=bcs, petsc_options=options), u, p, fluid


def low(x):
    return x[1] - 0.35


@pytest.mark.parametrize("settings", [{}, {"anchors": []}, {"nonlinear": True}], ids=str)
def test_an_enclosed_pressure_has_a_mean_of_zero(settings):
    flow, _, p, fluid = channel(low, **settings)
    flow.solve()
    x = ufl.SpatialCoordinate(fluid.cut.mesh)
    assert integral((p - 1 + 2 * x[0]) ** 2 * fluid.dx) < 1e-18


@pytest.mark.parametrize("nonlinear", [False, True])
def test_an_enclosed_flow_must_let_out_what_comes_in(nonlinear):
    flow, *_ = channel(low, outflow=1.5, nonlinear=nonlinear)
    with pytest.raises(SolveError, match=r"do not balance. They add up to -?0\.00357"):
        flow.solve()  # half of 0.35**3 / 6


def test_a_sealed_pocket_is_at_rest_under_its_weight():
    def shape(x):
        return np.minimum(low(x), np.maximum(abs(x[0] - 0.5) - 0.23, abs(x[1] - 0.75) - 0.13))

    flow, u, p, fluid = channel(shape, weight=3.0, anchors=[])
    flow.solve()
    y = ufl.SpatialCoordinate(fluid.cut.mesh)[1]
    upper = mesh.locate_entities(fluid.cut.mesh, 2, lambda x: x[1] > 0.45)
    pocket = fluid.dx(1, subdomain_data=mesh.meshtags(fluid.cut.mesh, 2, upper, 1))
    centre = integral(y * pocket) / integral(1 * pocket)
    assert integral((u**2 + (p + 3 * (y - centre)) ** 2) * pocket) < 1e-18


@pytest.mark.parametrize("ends", [(0,), (0, 1)], ids=["open", "enclosed"])
def test_a_pocket_that_shares_one_velocity_node_has_its_own_mean(ends):
    def shape(x):
        bumps = np.minimum(*(np.hypot(x[0] - 0.5, x[1] - y) for y in (0.3, 0.5)))
        return np.minimum(x[1] - 0.25, bumps - 0.06)

    msh = mesh.create_unit_square(COMM, 10, 10)
    cut = cutshape.Cut(cutshape.level_set(msh, shape))
    fluid, W = cut.inside, mixed(msh, flow_elements(msh, 1, ("DG", 0)))
    (v, q), w = ufl.TestFunctions(W), fem.Function(W)
    a = physics.stokes(*ufl.TrialFunctions(W), v, q, fluid, 1.0, anchors=[])
    walls = np.union1d(side(msh, 0, *ends), side(msh, 1, 0))
    bc = fixed(W.sub(0), walls, lambda x: 0 * x[:2])
    flow = cutshape.LinearProblem(a, (v[0] - 3 * v[1]) * fluid.dx, u=w, bcs=[bc])
    flow.solve()
    p, y = ufl.split(w)[1], ufl.SpatialCoordinate(msh)[1]
    pocket = ufl.conditional(y > 0.4, 1.0, 0.0)
    assert abs(integral(pocket * p * fluid.dx)) < 1e-12 < integral(pocket * p**2 * fluid.dx)
    if len(ends) == 2:
        assert abs(integral(p * fluid.dx)) < 1e-12
    assert_order(cutshape.Functional((1 + y) * p**2 * fluid.dx, problems=[flow]), cut.phi)


def test_pockets_that_a_temperature_joins_have_their_own_means():
    fluid = cut_box(2, 10, lambda x: abs(abs(x[0] - 0.5) - 0.3) - 0.13).inside
    msh = fluid.cut.mesh
    spaces = [lagrange(msh, 2, vector=True), lagrange(msh), lagrange(msh)]
    W = ufl.MixedFunctionSpace(*spaces)
    (u, p, T), (v, q, s) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = physics.stokes(u, p, v, q, fluid, 1.0, anchors=[]) - T * v[1] * fluid.dx
    a += (T * s + ufl.inner(ufl.grad(T), ufl.grad(s))) * ufl.dx + u[1] * s * fluid.dx
    bcs = [fixed(spaces[0], side(msh, 1, 0, 1))]
    _, pressure, _ = cutshape.LinearProblem(a, 3 * s * ufl.dx, bcs=bcs).solve()
    assert_nodal(pressure, lambda x: 3 * (x[1] - 0.5), fluid, 1e-8)


def test_each_piece_has_its_own_mean():
    solid = cut_box(2, 16, band_and_island).inside
    msh = solid.cut.mesh
    u, v = arguments(lagrange(msh))
    x = ufl.SpatialCoordinate(msh)
    T = cutshape.LinearProblem(physics.heat_conduction(u, v, solid), v.dx(0) * solid.dx).solve()
    for where in (lambda x: x[0] < 0.45, lambda x: x[0] > 0.45):
        dx = solid.dx(
            1, subdomain_data=mesh.meshtags(msh, 2, mesh.locate_entities(msh, 2, where), 1)
        )
        centre = integral(x[0] * dx) / integral(1 * dx)
        assert integral((T - x[0] + centre) ** 2 * dx) < 1e-20


@pytest.mark.parametrize(("dim", "options"), [(2, None), (3, None), (3, {"ksp_type": "cg"})])
@pytest.mark.parametrize("length", [1.0, 1e-5])
def test_a_free_body_under_pressure_neither_moves_nor_turns(dim, options, length):
    solid = cut_box(dim, 5, lambda x: x[0] + 0.3 * x[1] - 0.77, length).inside
    msh = solid.cut.mesh
    u, v = arguments(lagrange(msh, vector=True))
    a = physics.elasticity(u, v, solid, constant(msh, 0.0), constant(msh, 5e10))
    L = constant(msh, 1e11) * ufl.div(v) * solid.dx
    w = cutshape.LinearProblem(a, L, petsc_options=options).solve()
    centre = [integral(x * solid.dx) / integral(1 * solid.dx) for x in ufl.SpatialCoordinate(msh)]
    assert_nodal(w, lambda x: x[:dim] - np.array(centre)[:, None], solid, 1e-5)


def pinned(points, anchors):
    solid = cut_box(2, 8, lambda x: x[1] - 0.55).inside
    msh = solid.cut.mesh
    V = lagrange(msh, vector=True)
    pins = mesh.locate_entities(msh, 0, lambda x: (x[1] == 0) & np.isin(x[0], points))
    msh.topology.create_connectivity(0, 2)
    bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 0, pins), V)
    u, v = arguments(V)
    a = physics.elasticity(
        u, v, solid, constant(msh, 0.0), constant(msh, 0.5), anchors=anchors(pins)
    )
    return lambda L: cutshape.LinearProblem(a, L * solid.dx, bcs=[bc]).solve(), v, solid


def test_a_body_on_one_pin_does_not_turn():
    solve, v, solid = pinned([0], lambda _: None)
    assert_nodal(solve(ufl.div(v)), lambda x: x[:2], solid, 1e-7)
    with pytest.raises(SolveError, match=r"with a moment of -0\.275"):
        solve(-v[1])


def test_point_supports_serve_as_anchors():
    found = []
    for anchors in (lambda pins: pins, lambda _: None):
        solve, v, solid = pinned([0, 1], anchors)
        found.append(integral(solve(-v[1])[1] * solid.dx))
    assert found[0] == pytest.approx(found[1], rel=1e-10)
    solve, v, _ = pinned([0, 1], lambda _: [])
    with pytest.raises(InputError, match=r"anchors .* hold nothing"):
        solve(-v[1])


def test_a_clamped_piece_with_no_anchor_is_pointed_out():
    heat = Heat(cut_box(2, 10, lambda x: 0.17 - abs(x[0] - 0.5)))
    bcs = [fixed(heat.V, side(heat.V.mesh, 0, 0, 1))]
    with pytest.warns(RuntimeWarning, match="Dirichlet values but no anchor"):
        cutshape.LinearProblem(heat.a, heat.L, bcs=bcs).solve()


@pytest.mark.parametrize(("gap", "own"), [(0.22, False), (0.18, False), (0.18, True)])
def test_a_loose_piece_does_not_drain_its_neighbour(gap, own):
    heat = Heat(cut_box(2, 10, lambda x: gap / 2 - abs(x[0] - 0.5)), anchored=not own)
    heat.wall.value, (u, v) = 293.15, arguments(heat.V)
    a = heat.a + heat.phase.isolated(heat.left) * u * v * heat.phase.dx if own else heat.a
    T = cutshape.LinearProblem(a, None, bcs=heat.bcs).solve()
    assert largest(T.x.array[heat.V.tabulate_dof_coordinates()[:, 0] < 0.45] - 293.15) < 1e-5


def test_a_loose_piece_on_one_shared_vertex_is_no_support():
    def shape(x):
        return np.where((x[0] < 0.45) | ((abs(x[0] - 0.6) + abs(x[1] - 0.6)) < 0.01), -1.0, 1.0)

    solid = cut_box(2, 10, shape).inside
    msh = solid.cut.mesh
    V, left = lagrange(msh, vector=True), side(msh, 0, 0)
    a = physics.elasticity(
        *arguments(V), solid, constant(msh, 0.0), constant(msh, 0.5), anchors=left
    )
    w = cutshape.LinearProblem(a, None, bcs=[fixed(V, left, 1.0)]).solve()
    assert largest(w.x.array.reshape(-1, 2)[V.tabulate_dof_coordinates()[:, 0] < 0.45] - 1) < 1e-6
    # Under its weight the piece turns about that vertex, by about (L / h)**2 times the lever.
    weight = -ufl.TestFunction(V)[1] * solid.dx
    assert largest(cutshape.LinearProblem(a, weight, bcs=[fixed(V, left)]).solve().x.array) < 10
    u, v = arguments(V)
    own = (
        physics.elasticity(u, v, solid, 0.0, 0.5) + solid.isolated(left) * ufl.dot(u, v) * solid.dx
    )
    assert largest(cutshape.LinearProblem(own, weight, bcs=[fixed(V, left)]).solve().x.array) < 10


@pytest.mark.parametrize("wind", [0.0, 2.0])
def test_derivatives_keep_the_mean_at_zero(wind):
    cut = cut_box(2, 8, holed(2))
    solid, (u, v) = cut.inside, arguments(lagrange(cut.mesh))
    x, wind = ufl.SpatialCoordinate(cut.mesh), constant(cut.mesh, wind)
    a = physics.heat_conduction(u, v, solid) + wind * u.dx(0) * v * solid.dx
    L = (v.dx(0) + wind * v) * solid.dx  # that of u = x
    state = cutshape.LinearProblem(a, L)
    J = cutshape.Functional(state.u * (1 + x[1]) * solid.dx, [state])
    volume = cutshape.Functional(1 * solid.dx)
    first, second, both = (cutshape.Functional(f * solid.dx) for f in (*x, x[0] * x[1]))
    expected = both - first * second / volume
    assert J.value() == pytest.approx(expected.value(), abs=1e-12)
    assert_close(J.gradient(cut.phi).array, expected.gradient(cut.phi).array, 1e-9)
    along = np.sin(5 * cut.phi.function_space.tabulate_dof_coordinates().sum(axis=1))
    assert_close(*(F.hessian_action(cut.phi, along).array for F in (J, expected)), 1e-8)


def test_the_adjoint_of_an_enclosed_flow():
    flow, u, p, fluid = channel(holed(2, 0.13), nonlinear=True)
    x = ufl.SpatialCoordinate(fluid.cut.mesh)
    assert_order(cutshape.Functional((p * (1 + x[0]) + u[1]) * fluid.dx, [flow]), fluid.cut.phi)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_conservation_law_has_a_mean_of_zero(nonlinear):
    solid = cut_box(2, 8, holed(2)).inside
    V, x = lagrange(solid.cut.mesh), ufl.SpatialCoordinate(solid.cut.mesh)
    (u, v), T = arguments(V), fem.Function(V)
    centre = integral(x[0] * solid.dx) / integral(1 * solid.dx)
    exact = x[0] - constant(V.mesh, centre)
    if nonlinear:
        F = physics.heat_conduction(T, v, solid, 1 + T**2) - (1 + exact**2) * v.dx(0) * solid.dx
        cutshape.NonlinearProblem(F, T).solve()
    else:
        a = physics.heat_conduction(u, v, solid) - u * v.dx(0) * solid.dx
        cutshape.LinearProblem(a, (1 - exact) * v.dx(0) * solid.dx, u=T).solve()
    assert_nodal(T, lambda x: x[0] - centre, solid, 1e-9)


@pytest.mark.parametrize("source", [0.0, 1e3])
def test_radiation_fixes_the_level_from_a_start_of_zero(source):
    solid = cut_box(2, 8, holed(2)).inside
    T, v = fem.Function(V := lagrange(solid.cut.mesh)), ufl.TestFunction(V)
    lost = 5.67e-8 * (T**4 - 3.0**4) - constant(V.mesh, source)
    F = physics.heat_conduction(T, v, solid, 200.0) + lost * v * solid.cut.dGamma
    cutshape.NonlinearProblem(F, T).solve()
    assert_nodal(T, lambda x: (81 + source / 5.67e-8) ** 0.25 + 0 * x[0], solid, 1e-5)


@pytest.mark.parametrize("radius", [1e-4, 1e-6, 1e-12])
def test_a_floating_speck_expands_freely(radius):
    def shape(x):
        return np.minimum(x[0] - 0.33, np.hypot(x[0] - 0.7, x[1] - 0.5) - radius)

    solid = cut_box(2, 10, shape).inside
    msh = solid.cut.mesh
    u, v = arguments(lagrange(msh, vector=True))
    a = physics.elasticity(u, v, solid, constant(msh, 0.0), constant(msh, 0.5))
    w = cutshape.LinearProblem(a, ufl.div(v) * solid.dx).solve()
    stress = ufl.sym(ufl.grad(w)) - ufl.Identity(2)
    assert integral(ufl.inner(stress, stress) * solid.dx) < 1e-20


def test_an_enclosed_flow_by_the_iterative_solver():
    flow, _, p, fluid = channel(low, options={"ksp_type": "gmres"})
    flow.solve()
    assert integral((p - 1 + 2 * ufl.SpatialCoordinate(fluid.cut.mesh)[0]) ** 2 * fluid.dx) < 1e-12


def test_a_wall_that_moves():
    fluid = cut_box(2, 8, holed(2)).outside
    msh, n = fluid.cut.mesh, fluid.normal
    W, g = mixed(msh, flow_elements(msh)), constant(msh, [1.0, 2.0])
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    L = physics.nitsche(u, v, fluid, g)[1] + q * ufl.dot(g, n) * fluid.cut.dGamma
    u, p = ufl.split(cutshape.LinearProblem(physics.stokes(u, p, v, q, fluid, 1.0), L).solve())
    assert integral(((u - g) ** 2 + p**2) * fluid.dx) < 1e-20


def test_a_term_of_ones_own_does_not_hold_back_a_body():
    solid = cut_box(2, 10, lambda x: 0.09 - abs(x[0] - 0.5)).inside
    V, left = lagrange(solid.cut.mesh, vector=True), side(solid.cut.mesh, 0, 0)
    u, v = arguments(V)
    a = physics.elasticity(u, v, solid, 0.0, 0.5) + solid.isolated(left) * ufl.dot(u, v) * solid.dx
    w = cutshape.LinearProblem(a, None, bcs=[fixed(V, left, 1.0)]).solve()
    assert largest(w.x.array.reshape(-1, 2)[V.tabulate_dof_coordinates()[:, 0] < 0.45] - 1) < 1e-6
