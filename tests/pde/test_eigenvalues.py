"""Frequencies and buckling loads against closed forms, and what must not disturb them."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from boxes import boxed, inner
from dolfinx import fem, mesh
from numpy import pi

import cutshape
from cutshape import EigenProblem, InputError, SolveError, physics, shapes
from cutshape.timing import counts


def block(size, cells, shape=()):
    """A solid rectangle with P2 elements, clamped on the left."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], size], cells)
    phi = cutshape.level_set(msh)
    solid, V = cutshape.Cut(phi).inside, fem.functionspace(msh, ("Lagrange", 2, shape))
    u, v, left = ufl.TrialFunction(V), ufl.TestFunction(V), boxed(msh, 1, [0, 0], [0, size[1]])
    modulus, density = fem.Constant(msh, 1.0), fem.Constant(msh, 1.0)
    if shape:
        a = physics.elasticity(u, v, solid, 0, modulus / 2, anchors=left)
    else:
        a = physics.heat_conduction(u, v, solid, modulus, ghost=1e-3, anchors=left)
    m, bcs = density * ufl.inner(u, v) * solid.dx, [cutshape.fixed(V, left)]
    return SimpleNamespace(**locals())


def values(problem):
    return np.array([problem.eigenvalue(i).value() for i in range(len(problem.modes))])


def growth(functional, phi):
    """The derivative as the interface of a distance moves outwards."""
    return -inner(functional.gradient(phi), np.ones(len(phi.x.array)))


def rod(length, count):
    return ((np.arange(count) + 0.5) * pi / length) ** 2


@pytest.fixture(scope="module")
def bar():
    return block([2, 0.1], [80, 4])


@pytest.fixture(scope="module")
def beam():
    """With a unit end load, which acts on whatever the section is."""
    b = block([4, 0.4], [40, 10], (2,))
    b.load, b.uh = fem.Constant(b.msh, -1.0), fem.Function(b.V)
    tip = boxed(b.msh, 1, [4, 0], [4, 0.4])
    b.state = cutshape.LinearProblem(b.a, b.load * b.v[0] * b.solid.ds(tip), u=b.uh, bcs=b.bcs)
    stress = physics.stress(b.uh, 0, b.modulus / 2)
    b.geometric = ufl.inner(ufl.grad(b.u) * stress, ufl.grad(b.v)) * b.solid.dx
    b.buckling = EigenProblem(b.a, -b.geometric, bcs=b.bcs, count=2, problems=[b.state])
    b.vibration = EigenProblem(b.a, b.m, bcs=b.bcs, count=2)
    return b


@pytest.mark.mpi
def test_a_rod_has_its_frequencies_modes_and_derivative(bar):
    """It is so short that one of two ranks has none of it."""
    bar.phi.interpolate(lambda x: x[0] - 0.71)
    problem = EigenProblem(bar.a, bar.m, bcs=bar.bcs, count=3)
    assert problem.solve() is problem.modes
    assert values(problem) == pytest.approx(rod(0.71, 3), rel=1e-4)
    x = bar.V.tabulate_dof_coordinates()[:, 0]
    exact = np.sqrt(2 / 0.071) * np.sin(pi / 2 * x / 0.71)
    assert problem.modes[0].x.array[x < 0.71] == pytest.approx(exact[x < 0.71], abs=1e-3)
    assert growth(problem.eigenvalue(0), bar.phi) == pytest.approx(-2 * rod(0.71, 1) / 0.71, 1e-4)
    assert min(cutshape.taylor_test(problem.eigenvalue(2) ** 0.5, bar.phi)) > 1.9


@pytest.mark.mpi
def test_a_column_buckles_at_eulers_load(beam):
    """The critical stress is pi^2 E t^2 / (48 L^2), and nine times that in the next mode."""
    beam.phi.interpolate(lambda x: x[1] - 0.11)
    euler = pi**2 * 0.11**2 / (48 * 4**2)
    assert values(beam.buckling) == pytest.approx([euler, 9 * euler], rel=5e-3)
    assert growth(beam.buckling.eigenvalue(0), beam.phi) == pytest.approx(2 * euler / 0.11, 2e-3)
    beam.phi.interpolate(lambda x: x[1] - 0.19 + 0.05 * np.sin(2 * x[0]))
    assert cutshape.taylor_test(beam.buckling.eigenvalue(0), beam.phi)[-1] > 1.95


@pytest.mark.parametrize("sliver", [1e-3, pytest.param(1e-8, marks=pytest.mark.mpi), 1e-14])
def test_tiny_cuts_and_loose_pieces_add_no_modes(beam, sliver):
    """One speck shares a vertex's unknowns with the beam, and the island is the heavier piece."""
    loose = shapes.union(shapes.ball([2, 0.16], 0.01), shapes.box([0.5, 0.23], [3.9, 0.39]))
    beam.phi.interpolate(lambda x: np.minimum(x[1] - 0.08 - sliver, loose(x)))
    depth = 0.08 + sliver
    bending = np.array([1.87510, 4.69409]) ** 4 * depth**2 / 12 / 4**4
    heavy = beam.m + physics.ghost_penalty(beam.u, beam.v, beam.solid, 1.0)
    bare = physics.elasticity(beam.u, beam.v, beam.solid, 0, beam.modulus / 2)
    for problem in (beam.vibration, EigenProblem(bare, heavy, bcs=beam.bcs, count=2)):
        assert values(problem) == pytest.approx(bending, rel=5e-3)
    assert values(beam.buckling)[0] == pytest.approx(pi**2 * depth**2 / 768, rel=2e-3)


@pytest.mark.mpi
def test_a_free_beam_has_three_rigid_motions_and_its_speck_has_none(beam):
    speck = shapes.ball([2, 0.3], 0.07)
    beam.phi.interpolate(lambda x: np.minimum(x[1] - 0.07, speck(x)))
    problem = EigenProblem(beam.a, beam.m, bcs=[], count=4)
    assert values(problem) == pytest.approx([0, 0, 0, 4.73004**4 * 0.07**2 / 12 / 4**4], rel=5e-3)
    masses = [
        cutshape.assemble_scalar(ufl.replace(beam.m, {beam.u: mode, beam.v: problem.modes[3]}))
        for mode in problem.modes
    ]
    assert masses == pytest.approx([0, 0, 0, 1], abs=1e-8)
    assert not problem.eigenvalue(1).gradient(beam.phi).array.any()


def test_every_copy_of_a_repeated_eigenvalue_is_found_and_their_sum_is_smooth():
    comb = block([1, 2.7], [8, 45])
    comb.phi.interpolate(lambda x: np.abs(x[1] % 0.3 - 0.15) - 0.07)
    problem = EigenProblem(comb.a, comb.m, bcs=comb.bcs, count=10)
    assert values(problem) == pytest.approx(rod(1, 2)[[0] * 9 + [1]], rel=1e-3)
    cluster = sum(problem.eigenvalue(i) for i in range(9))
    assert min(cutshape.taylor_test(cluster, comb.phi)) > 1.9


@pytest.mark.parametrize(
    ("length", "young", "density"), [(1e-6, 2e11, 7800.0), (1e3, 2e5, 7.8e-9), (1, 1e-12, 1e12)]
)
def test_units_do_not_matter(length, young, density):
    b = block([length, length / 10], [20, 2])
    b.modulus.value, b.density.value = young, density
    found = values(EigenProblem(b.a, b.m, bcs=b.bcs, count=2))
    assert found * density / young * length**2 == pytest.approx(rod(1, 2), rel=1e-5)


@pytest.mark.mpi
def test_a_periodic_ring_has_double_modes_and_joins_its_pieces(bar):
    ring = cutshape.Periodic(bar.msh, [[2, 0]])
    problem = EigenProblem(bar.a, bar.m, bcs=[], count=3, periodic=ring)
    bar.phi.interpolate(lambda x: x[1] - 0.06)
    assert values(problem) == pytest.approx([0, pi**2, pi**2], rel=1e-5)
    bar.phi.interpolate(lambda x: 0.31 - np.abs(x[0] - 0.9))
    assert values(problem) == pytest.approx((np.arange(3) * pi / 1.38) ** 2, rel=1e-5)
    assert min(cutshape.taylor_test(problem.eigenvalue(1), bar.phi)) > 1.9
    finer = cutshape.reanalyse(problem.eigenvalue(1), bar.phi, refinements=1)
    assert finer == pytest.approx((pi / 1.38) ** 2, rel=1e-6)


def test_multigrid_finds_the_same_modes(bar):
    bar.phi.interpolate(lambda x: x[0] - 1.71)
    before = counts["Krylov iterations"]
    problem = EigenProblem(bar.a, bar.m, bcs=bar.bcs, count=2, petsc_options={"pc_type": "gamg"})
    assert values(problem) == pytest.approx(rod(1.71, 2), rel=1e-6)
    assert counts["Krylov iterations"] > before


def test_every_drum_that_nitsches_terms_hold_counts():
    """The first eigenvalue of a disc is (2.40483 / r)^2."""
    b = block([2, 1], [40, 20])
    b.phi.interpolate(shapes.union(shapes.ball([0.5, 0.5], 0.42), shapes.ball([1.5, 0.5], 0.33)))
    a = physics.heat_conduction(b.u, b.v, b.solid) + physics.nitsche(b.u, b.v, b.solid)[0]
    found = values(EigenProblem(a, b.m, bcs=[], count=2))
    assert found == pytest.approx((2.40483 / np.array([0.42, 0.33])) ** 2, rel=0.01)


def test_an_end_mass_on_a_light_rod_and_the_derivative_by_it(bar):
    """A spring of stiffness E / L."""
    bar.phi.interpolate(lambda x: x[0] - 3)
    mass = fem.Function(bar.phi.function_space)
    mass.x.array[:] = 5
    m = mass * bar.u * bar.v * bar.solid.ds(boxed(bar.msh, 1, [2, 0], [2, 0.1]))
    lowest = EigenProblem(bar.a, m, bcs=bar.bcs, count=1).eigenvalue(0)
    assert lowest.value() == pytest.approx(0.1, rel=1e-9)
    assert -growth(lowest, mass) == pytest.approx(-0.1 / 5, rel=1e-9)
    with pytest.raises(SolveError, match="only 9 finite positive eigenvalues"):
        EigenProblem(bar.a, m, bcs=bar.bcs, count=12).solve()


@pytest.mark.mpi
def test_a_tie_does_not_buckle_and_a_forgotten_prestress_is_named(beam):
    beam.phi.interpolate(lambda x: x[1] - 0.11)
    with pytest.raises(SolveError, match="no positive eigenvalue"):
        EigenProblem(beam.a, beam.geometric, bcs=beam.bcs, count=1, problems=[beam.state]).solve()
    beam.uh.x.array[:] = 0
    with pytest.raises(SolveError, match=r"problems=\["):
        EigenProblem(beam.a, -beam.geometric, bcs=beam.bcs, count=1).solve()


def test_what_is_not_offered_is_refused(bar):
    bar.phi.interpolate(lambda x: x[0] - 0.71)
    problem = EigenProblem(bar.a, bar.m, bcs=bar.bcs, count=2)
    for count in (0, 1.5, 10**6):
        with pytest.raises(InputError, match="count is a whole number"):
            EigenProblem(bar.a, bar.m, bcs=bar.bcs, count=count)
    with pytest.raises(InputError, match="no eigenvalue 2"):
        problem.eigenvalue(2)
    with pytest.raises(InputError, match="Hessian of an eigenvalue is not offered"):
        problem.eigenvalue(0).hessian_action(bar.phi, bar.phi)
    with pytest.raises(InputError, match="Hessian of an eigenvalue is not offered"):
        problem.eigenvalue(0).hessian(bar.phi)
    drift = bar.u.dx(0) * bar.v * ufl.dx
    with pytest.raises(InputError, match="form m of the EigenProblem is not symmetric"):
        EigenProblem(bar.a, drift, bcs=bar.bcs, count=1).solve()
    with pytest.raises(InputError, match="form a of the EigenProblem is not symmetric"):
        EigenProblem(bar.a + drift, bar.m, bcs=bar.bcs, count=1).solve()
    with pytest.raises(SolveError, match="negative for some motion"):
        EigenProblem(bar.a - 10 * bar.m, bar.m, bcs=bar.bcs, count=1).solve()

    square = problem.modes[1] ** 2 * bar.solid.dx
    assert cutshape.Functional(square, [problem]).value() == pytest.approx(1)
    with pytest.raises(InputError, match="modes of an EigenProblem are not differentiated"):
        cutshape.Functional(square, [problem]).gradient(bar.phi)
    with pytest.warns(UserWarning, match="'mode_1'.*held fixed"):
        cutshape.Functional(square).gradient(bar.phi)
