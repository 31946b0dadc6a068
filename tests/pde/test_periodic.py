"""Periodic states, against closed forms of homogenisation."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from boxes import boxed, unit_box
from cells import conductivity, disc, hole
from dolfinx import fem, mesh

import cutshape
from cutshape import Functional, InputError, LinearProblem, Periodic, physics
from cutshape.facade import core


def stiffness(phi, periodic, strain, degree=1, anchors=None, bcs=lambda V: [], **options):
    """E : C : E of a solid with lambda = mu = 1, and its problem."""
    solid, msh = cutshape.Cut(phi).inside, phi.function_space.mesh
    V = fem.functionspace(msh, ("Lagrange", degree, (msh.geometry.dim,)))
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    w = ufl.dot(fem.Constant(msh, np.array(strain, float)), ufl.SpatialCoordinate(msh))
    a = physics.elasticity(u, v, solid, 1.0, 1.0, anchors=anchors)
    L = -ufl.inner(physics.stress(w, 1.0, 1.0), ufl.grad(v)) * solid.dx
    state = LinearProblem(a, L, u=uh, bcs=bcs(V), periodic=periodic, **options)
    energy = ufl.inner(physics.stress(w + uh, 1.0, 1.0), ufl.grad(w + uh)) * solid.dx
    return Functional(energy, problems=[state]), state


def cell(level, *cells):
    msh = unit_box(*cells)
    return cutshape.level_set(msh, level), Periodic(msh, np.eye(len(cells)))


@pytest.mark.parametrize("centre", [(0.5, 0.5), (0.03, 0.94)])
@pytest.mark.mpi
def test_rayleighs_conductivity_of_a_square_array(centre):
    f = np.pi * 0.3**2
    expected = 1 - 2 * f / (1 + f - 0.305827 * f**4)
    value = conductivity(*cell(hole(centre, 0.3), 64, 64), (0.6, 0.8)).value()
    assert value == pytest.approx(expected, rel=2e-3)


def test_a_laminate_has_the_two_means():
    phi, periodic = cell(lambda x: np.abs(x[0] - 0.375) - 0.125, 8, 5)
    across, along = (conductivity(phi, periodic, e, outside=5.0).value() for e in np.eye(2))
    assert across == pytest.approx(1 / (0.25 + 0.75 / 5), rel=1e-12)
    assert along == pytest.approx(0.25 + 0.75 * 5, rel=1e-12)


@pytest.mark.parametrize("shifts", [[(1, 0), (0.5, 1)], [(1, 0), (1.5, 1), (-0.5, -1)]])
def test_an_oblique_cell(shifts):
    msh = unit_box(8, 8)
    phi = cutshape.level_set(msh, lambda x: np.abs(x[1] - 0.375) - 0.125)
    msh.geometry.x[:, 0] += 0.5 * msh.geometry.x[:, 1]
    value = conductivity(phi, Periodic(msh, shifts), (1, 1), outside=5.0).value()
    assert value == pytest.approx(1 / (0.25 + 0.75 / 5) + 0.25 + 0.75 * 5, rel=1e-12)


@pytest.mark.mpi
def test_a_square_whose_rows_are_laid_like_bricks():
    phi, _ = cell(lambda x: np.abs(x[0] - 0.25) - 0.125, 8, 8)
    msh = phi.function_space.mesh
    assert conductivity(phi, Periodic(msh, np.eye(2)), (0, 1)).value() == pytest.approx(0.25)
    assert abs(conductivity(phi, Periodic(msh, [(1, 0), (0.5, 1)]), (0, 1)).value()) < 1e-12


@pytest.mark.parametrize("edge", [0.0, 1e-16, 1e-9, 0.01, -0.01])
def test_a_layer_that_ends_at_a_face(edge):
    """It is in plane strain, and free across: 4 mu (lambda + mu) / (lambda + 2 mu)."""
    phi, periodic = cell(None, 10, 10)
    x = phi.function_space.tabulate_dof_coordinates()[:, 0].round(12) % 1
    phi.x.array[:] = np.abs(np.where(x > 0.7, x - 1, x) - 0.2) - 0.2 - edge
    value = stiffness(phi, periodic, [[1, 0.3], [0.3, 1]])[0].value()
    assert value == pytest.approx((0.4 + 2 * edge) * 8 / 3, rel=1e-9)
    assert conductivity(phi, periodic, (1, 1)).value() == pytest.approx(0.4 + 2 * edge, rel=1e-9)


def test_a_layer_with_unknowns_on_one_face_only():
    value = stiffness(*cell(lambda x: x[0] - 0.43, 10, 10), [[1, 0.3], [0.3, 1]])[0].value()
    assert value == pytest.approx(0.43 * 8 / 3, rel=1e-9)


def test_a_solid_cell_is_the_material():
    energy, state = stiffness(*cell(None, 7, 6), [[1, 0], [0, 0]])
    assert energy.value() == pytest.approx(3, rel=1e-12)
    assert np.abs(state.u.x.array).max() < 1e-13


@pytest.mark.mpi
def test_the_stiffness_does_not_depend_on_where_the_cell_is_cut_out():
    """A loose disc lies in the hole, and may turn even when the corners share it."""
    values = []
    for centre in ((0.5, 0.5), (0.0, 0.0), (0.05, 0.7)):
        ring = lambda x, c=centre: 0.13 - np.abs(disc(c, 0.26)(x))  # noqa: E731
        energy, state = stiffness(*cell(ring, 20, 20), [[1, 0.3], [0.3, 0]])
        values.append([energy.value(), MPI.COMM_WORLD.allreduce(state.u.x.array.max(), MPI.MAX)])
    assert np.allclose(values[1:], values[0], rtol=1e-5)


@pytest.mark.mpi
def test_a_pin_holds_its_images_and_anchors_a_piece_across_the_faces():
    phi, periodic = cell(lambda x: 0.21 - np.abs(x[0] - 0.5), 10, 10)
    pin = boxed(phi.function_space.mesh, 0, (1, 1), (1, 1))
    energy, state = stiffness(
        phi, periodic, np.eye(2), anchors=pin, bcs=lambda V: [cutshape.fixed(V, pin, (2, 3))]
    )
    assert energy.value() == pytest.approx(0.58 * 8 / 3, rel=1e-9)
    x = state.u.function_space.tabulate_dof_coordinates()
    assert np.allclose(state.u.x.array.reshape(-1, 2)[np.sin(np.pi * x[:, 0]) < 1e-9], (2, 3))


def test_load_cases_share_a_matrix_only_with_periodic_ones():
    msh = unit_box(4, 4)
    V, periodic = fem.functionspace(msh, ("Lagrange", 1)), Periodic(msh, [(1, 0)])
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    a, L = u * v * ufl.dx, x[0] * v * ufl.dx
    one, two, plain = (LinearProblem(a, L, periodic=p) for p in (periodic, periodic, None))
    assert core(one).operator is core(two).operator is not core(plain).operator


def test_a_rod_in_three_dimensions_by_multigrid():
    """Young's modulus is 2.5. The rod lies on an edge of the cell, and may turn about it."""
    phi, periodic = cell(disc((0.0, 0.0), 0.3), 10, 10, 4)
    options = {"ksp_type": "cg", "pc_type": "gamg"}
    energy, _ = stiffness(phi, periodic, np.diag([0.3, 0, 1]), petsc_options=options)
    area = cutshape.assemble_scalar(1 * cutshape.Cut(phi).inside.dx)
    assert energy.value() == pytest.approx(2.5 * area, rel=1e-7)
    assert cutshape.reanalyse(energy, phi, refinements=1) == pytest.approx(2.5 * area, rel=1e-7)


@pytest.mark.parametrize("blocked", [pytest.param(False, marks=pytest.mark.mpi), True])
def test_poiseuille_flow_in_a_periodic_channel(blocked):
    msh = unit_box(3, 4)
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    if blocked:
        spaces = [fem.functionspace(msh, element) for element in elements]
        W, V = ufl.MixedFunctionSpace(*spaces), spaces[0]
        solution = [fem.Function(space) for space in spaces]
    else:
        W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
        V, solution = W.sub(0), fem.Function(W)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    walls = [cutshape.fixed(V, boxed(msh, 1, (0, y), (1, y))) for y in (0, 1)]
    L = (v[0] + v[1]) * ufl.dx
    LinearProblem(a, L, u=solution, bcs=walls, periodic=Periodic(msh, (1, 0))).solve()
    (uh, ph), y = solution if blocked else ufl.split(solution), ufl.SpatialCoordinate(msh)[1]
    errors = (uh[0] - y * (1 - y) / 2) ** 2 + uh[1] ** 2 + (ph - y + 0.5) ** 2
    assert cutshape.assemble_scalar(errors * ufl.dx) < 1e-24


@pytest.mark.mpi
def test_taylor_with_free_translations():
    phi, periodic = cell(hole((0.13, 0.91), 0.31), 8, 8)
    _, state = stiffness(phi, periodic, [[1, 0.3], [0.3, 0]])
    J = Functional(state.u[0] ** 2 * cutshape.Cut(phi).inside.dx, problems=[state])
    assert min(cutshape.taylor_test(J, phi, hessian=True)) > 2.9


def test_a_nonlinear_cell():
    """With a conductivity of 1 + |g|^2 and a mean gradient of 1, a layer carries a flux of 2."""
    phi, periodic = cell(None, 8, 8)
    solid, V = cutshape.Cut(phi).inside, fem.functionspace(periodic.mesh, ("Lagrange", 1))
    uh, v = fem.Function(V), ufl.TestFunction(V)
    g = ufl.as_vector([0.7, 1]) + ufl.grad(uh)
    flux = (1 + ufl.dot(g, g)) * g
    F = ufl.dot(flux, ufl.grad(v)) * solid.dx
    J = Functional(
        flux[1] * solid.dx, problems=[cutshape.NonlinearProblem(F, uh, periodic=periodic)]
    )
    assert J.value() == pytest.approx(2.49)
    phi.interpolate(lambda x: 0.2 - np.abs(x[0] - 0.5))
    assert J.value() == pytest.approx(2 * 0.6)
    phi.interpolate(hole((0.13, 0.91), 0.31))
    assert min(cutshape.taylor_test(J, phi)) > 1.9


@pytest.mark.mpi
def test_faces_that_do_not_match_are_refused_with_the_worst_distance():
    msh = unit_box(4, 4)
    with pytest.raises(InputError, match=r"do not match.*worst distance is 0\.01,"):
        Periodic(msh, [(1, 0), (0, 0.99)])
    with pytest.raises(InputError, match="worst distance is 1,"):
        Periodic(msh, [(2, 0)])
    x = msh.geometry.x
    x[np.isclose(x[:, :2], (1, 0.5)).all(axis=1), 1] += 0.003
    with pytest.raises(InputError, match=r"worst distance is 0\.003,"):
        Periodic(msh, [(1, 0)])
    Periodic(msh, [(0, 1)])


def test_facets_that_do_not_match_are_refused():
    """A cube of five tetrahedra has other diagonals on opposite faces."""
    cells = np.array([[0, 3, 5, 6], [1, 0, 3, 5], [2, 0, 3, 6], [4, 0, 5, 6], [7, 3, 5, 6]])
    x, count = np.array(list(np.ndindex(2, 2, 2)), float), 8 * (MPI.COMM_WORLD.rank == 0)
    element = ufl.Mesh(basix.ufl.element("P", "tetrahedron", 1, shape=(3,)))
    msh = mesh.create_mesh(MPI.COMM_WORLD, cells[:count], element, x[:count])
    with pytest.raises(InputError, match="vertices do match, but not the facets"):
        Periodic(msh, [(1, 0, 0)])


@pytest.mark.parametrize("shifts", [[], [(0, 0)], [(1,)], [(1, 0, 1)], "x", [(np.nan, 1)], None])
def test_bad_shifts_are_refused(shifts):
    with pytest.raises(InputError, match="shift"):
        Periodic(unit_box(2, 2), shifts)


@pytest.mark.mpi
def test_what_cannot_be_tied_is_refused():
    msh = unit_box(2, 2)
    periodic = Periodic(msh, [(1, 0)])

    def problem(element, periodic=periodic, bcs=lambda V: []):
        V = fem.functionspace(msh, element)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = ufl.inner(u, v) * ufl.dx + ufl.inner(ufl.jump(u), ufl.jump(v)) * ufl.dS
        return LinearProblem(a, None, bcs=bcs(V), periodic=periodic)

    for element in (("DG", 1), ("N1curl", 1)):
        with pytest.raises(InputError, match="cannot tie"):
            problem(element)
    with pytest.raises(InputError, match="another mesh"):
        problem(("P", 1), Periodic(unit_box(2, 2), [(1, 0)]))
    with pytest.raises(InputError, match="must be a cutshape"):
        problem(("P", 1), [(1, 0)])
    ends = lambda V: [cutshape.fixed(V, boxed(msh, 1, (x, 0), (x, 1)), x) for x in (0, 1)]  # noqa: E731
    with pytest.raises(InputError, match="differ by up to 1"):
        problem(("P", 1), bcs=ends).solve()


@pytest.mark.mpi
def test_faces_with_edges_of_equal_length_are_refined_alike():
    phi, _ = cell(None, 3, 2, 2)
    msh, shifts = phi.function_space.mesh, np.array([[3, 3, 3], [2, -2, -2], [-2, 2, -2]]) / 4
    msh.geometry.x[:] = msh.geometry.x @ shifts
    volume = conductivity(phi, Periodic(msh, shifts), (1, 0, 0))
    assert cutshape.reanalyse(volume, phi) == pytest.approx(abs(np.linalg.det(shifts)))
