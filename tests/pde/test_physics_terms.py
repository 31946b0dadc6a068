"""The terms of cutshape.physics, against values worked out by hand."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from pde_models import (
    COMM,
    Channel,
    Heat,
    Solid,
    arguments,
    assert_close,
    ball,
    band_and_island,
    constant,
    cut_box,
    flow_elements,
    holed,
    lagrange,
    largest,
    mixed,
    side,
)

import cutshape
from cutshape import physics
from cutshape.errors import InputError
from cutshape.solve import recipes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def interpolated(V, f):
    function = fem.Function(V)
    function.interpolate(f)
    return function


def test_lame_constants_of_the_paper():
    assert physics.lame(1.0, 0.3) == pytest.approx((15 / 26, 5 / 13))


@pytest.mark.parametrize("dim", [2, 3])
def test_von_mises_is_that_of_the_three_dimensional_stress(dim):
    cut = cut_box(dim, 2, lambda x: x[0] - 0.3)
    slope = np.zeros((3, 3))
    slope[:dim, :dim] = np.random.default_rng(1).normal(size=(dim, dim))
    u = interpolated(lagrange(cut.mesh, vector=True), lambda x: (slope @ x)[:dim])
    s1, s2, s3 = np.linalg.eigvalsh(2 * np.trace(slope) * np.eye(3) + 0.7 * (slope + slope.T))
    expected = np.sqrt(((s1 - s2) ** 2 + (s2 - s3) ** 2 + (s3 - s1) ** 2) / 2)
    found = cutshape.assemble_scalar(physics.von_mises(u, 2.0, 0.7) * cut.inside.dx)
    assert found == pytest.approx(0.3 * expected, rel=1e-12)


def test_von_mises_has_a_derivative_where_the_stress_vanishes():
    cut = cut_box(2, 2, lambda x: x[0] - 0.3)
    u = fem.Function(lagrange(cut.mesh, vector=True))
    functional = cutshape.Functional(physics.von_mises(u, 2.0, 0.7) * cut.inside.dx)
    assert largest(functional.gradient(u).array) == 0


@pytest.mark.mpi
@pytest.mark.parametrize(("degree", "order"), [(0, 0), (1, 1), (2, 1), (2, 2), (3, 3)])
def test_ghost_penalty_sees_a_jump_in_each_derivative(degree, order):
    """The k-th derivative of (x - 1/4)^k, cut off at x = 1/4, jumps by k! along a unit length."""
    cut = cut_box(2, 4, lambda x: x[0] - 0.3)
    V = fem.functionspace(cut.mesh, ("P" if degree else "DG", degree))
    u = interpolated(V, lambda x: (x[0] > 0.25) * (x[0] - 0.25) ** order)
    energy = cutshape.assemble_scalar(physics.ghost_penalty(u, u, cut.inside, 3.0))
    assert energy == pytest.approx(3 * (np.sqrt(2) / 4) ** (2 * order - 1), rel=1e-11)


def test_ghost_penalty_finds_the_degree_of_each_part_of_a_mixed_element():
    cut = cut_box(2, 4, lambda x: x[0] - 0.3)
    h, w = np.sqrt(2) / 4, fem.Function(mixed(cut.mesh, flow_elements(cut.mesh, 2)))
    w.sub(0).interpolate(lambda x: [np.maximum(x[0] - 0.25, 0) ** 2, 0 * x[0]])
    w.sub(1).interpolate(lambda x: 1.0 * (x[0] > 0.25))
    for part, expected in zip(ufl.split(w), (h**3, 1 / h), strict=True):
        energy = cutshape.assemble_scalar(physics.ghost_penalty(part, part, cut.inside, 1.0))
        assert energy == pytest.approx(expected, rel=1e-11)


@pytest.mark.mpi3
def test_ghost_penalty_is_the_same_on_any_number_of_ranks():
    def energy(comm):
        msh = mesh.create_unit_square(comm, 19, 27)
        phase = cutshape.Cut(cutshape.level_set(msh, ball(2, 0.31, (0.5, 0.5)))).inside
        u = interpolated(lagrange(msh), lambda x: np.sin(5 * x[0]) * np.exp(x[1]))
        return cutshape.assemble_scalar(physics.ghost_penalty(u, u, phase, 3.0))

    assert energy(COMM) == pytest.approx(energy(MPI.COMM_SELF), rel=1e-12)


def test_linear_elements_get_the_cheapest_rules():
    cut = cut_box(2, 4, holed(2))
    for form in (Solid(cut).a, Channel(cut).a):
        degrees = [
            {i.metadata()["quadrature_degree"] for i in form.integrals_by_type(kind)}
            for kind in ("cell", "interior_facet")
        ]
        assert degrees == [{0, 2}, {0}]


@pytest.mark.mpi
def test_isolated_piece_rests_on_a_spring_scaled_by_the_box():
    heat = Heat(cut_box(2, 16, band_and_island, length=3.0))
    heat.conductivity.value = 2.0
    heat.problem.solve()
    x = heat.V.tabulate_dof_coordinates()[:, 0]
    assert_close(heat.u.x.array[(heat.phi.x.array < 0) & (x > 1.5)], 3.0**2 / 2.0, 1e-9)


@pytest.mark.mpi
def test_fluid_traction_is_buoyancy_on_anchored_pieces_only():
    """The pressure 1 - y lifts each piece by its area, less the part that stands on y = 0."""
    cut = cut_box(2, 10, lambda x: np.minimum(x[1] - 0.25, ball(2, 0.15, (0.5, 0.7))(x)))
    u = interpolated(lagrange(cut.mesh, vector=True), lambda x: [x[1], 0 * x[0]])
    p = interpolated(lagrange(cut.mesh), lambda x: 1 - x[1])
    s = constant(cut.mesh, [1.0, 2.0])
    island = cutshape.assemble_scalar(1 * cut.inside.dx) - 0.25
    for anchors, lift in ((None, island - 0.75), (side(cut.mesh, 1, 0), -0.75)):
        form = physics.fluid_traction(u, p, s, cut.inside, 0.4, anchors=anchors)
        assert cutshape.assemble_scalar(form) == pytest.approx(0.4 + 2 * lift, rel=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize("radius", [0.08, 1e-4, 1e-12])
def test_a_pocket_of_fluid_is_at_rest(radius):
    def hollow(x):
        distance = ball(2, 0, (0.5, 0.5))(x)
        return np.maximum(distance - 0.33, radius - distance)

    flow = Channel(cut_box(2, 20, hollow))
    filled = Channel(cut_box(2, 20, ball(2, 0.33, (0.5, 0.5))))
    assert flow.drag.value() == pytest.approx(filled.drag.value(), rel=1e-10)
    assert_close(flow.w.x.array, filled.w.x.array, 1e-9)


UNITS = [(1e-3, 2e11, 1e9), (1e3, 1e-6, 1e-9)]


@pytest.mark.parametrize(("length", "modulus", "_"), UNITS)
def test_elasticity_is_the_same_in_any_units(length, modulus, _):
    unit = Solid(cut_box(2, 16, band_and_island), ghost=1.0)
    scaled = Solid(cut_box(2, 16, band_and_island, length), modulus, modulus / length, ghost=1.0)
    assert scaled.energy.value() == pytest.approx(
        modulus * length**2 * unit.energy.value(), rel=1e-9, abs=0
    )
    assert_close(scaled.u.x.array, length * unit.u.x.array, 1e-9)


@pytest.mark.parametrize("direct", [True, pytest.param(False, marks=pytest.mark.mpi)])
@pytest.mark.parametrize(("length", "modulus", "viscosity"), UNITS)
def test_fluid_structure_interaction_is_the_same_in_any_units(
    length, modulus, viscosity, direct, monkeypatch
):
    post = ball(2, 0.33, (0.5, 0.1))
    unit = Channel(cut_box(2, 32, post))
    compliance = unit.wall_compliance()
    value, gradient = compliance.value(), compliance.gradient(unit.phi).array
    if not direct:
        monkeypatch.setattr(recipes, "DIRECT_BELOW", {2: 0})
    speed = modulus * length / viscosity
    scaled = Channel(cut_box(2, 32, post, length), viscosity, speed, length)
    compliance = scaled.wall_compliance(modulus=modulus)
    assert compliance.value() == pytest.approx(modulus * length**2 * value, rel=1e-6, abs=0)
    assert_close(compliance.gradient(scaled.phi).array, modulus * length * gradient, 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u, v, cut: physics.lame(1.0, 0.5), "below 0.5"),
        (lambda u, v, cut: physics.lame(0.0, 0.3), "young must be above 0"),
        (lambda u, v, cut: physics.elasticity(u, v, cut, 1, 1), "cut.inside"),
        (lambda u, v, cut: physics.elasticity(u[0], v[0], cut.inside, 1, 1), r"shape \(2,\)"),
        (lambda u, v, cut: physics.elasticity(u, v, cut.inside, 1, 1, ghost=-1), "at least 0"),
        (lambda u, v, cut: physics.heat_conduction(u, v, cut.inside, np.nan), "finite"),
        (lambda u, v, cut: physics.ghost_penalty(u, v, cut.inside, u), "scalar"),
        (lambda u, v, cut: physics.stokes(u, v, u[0], v[0], cut.inside, 1), "shape"),
        (lambda u, v, cut: physics.nitsche(u, v, cut.inside, 1.0), "value must have shape"),
        (lambda u, v, cut: physics.nitsche(u, v, cut.inside, np.sin), "SpatialCoordinate"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    cut = cut_box(2, 2, holed(2))
    with pytest.raises(InputError, match=message):
        call(*arguments(lagrange(cut.mesh, vector=True)), cut)
