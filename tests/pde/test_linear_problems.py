"""Blocks, Dirichlet values, and designs that have no solution."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pde_models import (
    COMM,
    Channel,
    Heat,
    Solid,
    arguments,
    assert_close,
    assert_nodal,
    assert_order,
    ball,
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
from cutshape import physics
from cutshape.errors import InputError, SolveError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.mpi
def test_single_components_may_be_prescribed(dim):
    """A slab on rollers, pulled by 0.1, contracts by Poisson's ratio."""
    cut = cut_box(dim, 4, lambda x: x[1] - 0.6)
    solid, msh = Solid(cut), cut.mesh
    V, (lmbda, mu) = solid.u.function_space, (float(c) for c in solid.lame)
    bcs = [fixed(V.sub(i), side(msh, i, 0)) for i in range(dim)]
    bcs.append(fixed(V.sub(0), side(msh, 0, 1), constant(msh, 0.1)))
    u = cutshape.LinearProblem(solid.a, None, bcs=bcs).solve()
    ratio = lmbda / ((dim - 1) * lmbda + 2 * mu)
    assert_nodal(u, lambda x: 0.1 * np.diag([1, -ratio, -ratio])[:dim] @ x, cut.inside)


@pytest.mark.parametrize("style", ["MixedFunctionSpace", "list of lists"])
@pytest.mark.mpi
def test_blocked_stokes_equals_the_mixed_element(style):
    cut = cut_box(2, 10, ball(2))
    flow, msh = Channel(cut), cut.mesh
    V, Q = (fem.functionspace(msh, element) for element in flow_elements(msh))
    W = ufl.MixedFunctionSpace(V, Q)
    a = physics.stokes(*ufl.TrialFunctions(W), *ufl.TestFunctions(W), cut.outside, flow.viscosity)
    bcs = [
        fixed(V, side(msh, 0, 0), lambda x: [x[1] * (1 - x[1]), 0 * x[0]]),
        fixed(V, side(msh, 1, 0, 1)),
    ]
    L = ufl.dot(constant(msh, [0, 0]), ufl.TestFunctions(W)[0]) * cut.outside.dx
    if style == "list of lists":
        a, L = ufl.extract_blocks(a), [L, None]
    problem = cutshape.LinearProblem(a, L, bcs=bcs)
    u, _ = problem.u
    drag = cutshape.Functional(ufl.inner(ufl.grad(u), ufl.grad(u)) * cut.outside.dx, [problem])
    assert drag.value() == pytest.approx(flow.drag.value(), rel=1e-11)
    assert_close(drag.gradient(cut.phi).array, flow.drag.gradient(cut.phi).array, 1e-10)


@pytest.mark.parametrize("style", ["mixed element", "MixedFunctionSpace"])
@pytest.mark.mpi
def test_fields_on_different_phases(style):
    """Conductivities 1 and 4 in series, with a contact resistance of 1/2, pass a flux of 40/39."""
    cut = cut_box(2, 8, lambda x: x[0] - 0.3)
    msh, V = cut.mesh, lagrange(cut.mesh)
    if style == "mixed element":
        W = mixed(msh, [V.ufl_element()] * 2)
        spaces = W.sub(0), W.sub(1)
    else:
        spaces = V, V.clone()
        W = ufl.MixedFunctionSpace(*spaces)
    (s, t), (v, w) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = physics.heat_conduction(s, v, cut.inside) + physics.heat_conduction(t, w, cut.outside, 4)
    a += 2 * (s - t) * (v - w) * cut.dGamma
    bcs = [fixed(spaces[0], side(msh, 0, 0)), fixed(spaces[1], side(msh, 0, 1), 1.0)]
    problem = cutshape.LinearProblem(a, None, bcs=bcs)
    solution = problem.solve()
    parts = solution.split() if style == "mixed element" else solution
    cold, hot = (part.collapse() for part in parts) if style == "mixed element" else parts
    flux = 1 / (0.3 + 0.5 + 0.7 / 4)
    assert_nodal(cold, lambda x: flux * x[0], cut.inside)
    assert_nodal(hot, lambda x: 1 - flux * (1 - x[0]) / 4, cut.outside)
    assert largest(cold.x.array[cold.function_space.tabulate_dof_coordinates()[:, 0] > 0.4]) == 0
    assert_order(cutshape.Functional(parts[1] * cut.outside.dx, [problem]), cut.phi)

    cut.phi.x.array[:] = -1
    problem.solve()


def test_two_unknowns_may_share_a_space():
    phase = cut_box(2, 4, lambda x: x[0] - 0.6).inside
    u, v = arguments(lagrange(phase.cut.mesh))
    mass = u * v * phase.dx
    load = v * phase.dx
    first, second = cutshape.LinearProblem([[None, mass], [mass, mass]], [load, None]).solve()
    assert_nodal(first, lambda x: -1 + 0 * x[0], phase)
    assert_nodal(second, lambda x: 1 + 0 * x[0], phase)


@pytest.mark.mpi
def test_every_active_unknown_may_be_prescribed():
    heat = Heat(cut_box(2, 1, lambda x: x[0] - 0.5))
    bcs = [fixed(heat.V, side(heat.V.mesh, 0, 0, 1), 3.0)]
    assert_close(cutshape.LinearProblem(heat.a, heat.L, bcs=bcs).solve().x.array, 3.0, 0)


@pytest.mark.mpi
def test_an_empty_phase_is_named():
    cut = cut_box(2, 4, lambda x: 1 + 0 * x[0])
    with pytest.raises(SolveError, match="phase is empty"):
        Heat(cut).problem.solve()
    cut.phi.x.array[:] = -1
    with pytest.raises(SolveError, match="phase is empty"):
        Channel(cut).drag.value()


@pytest.mark.parametrize("options", [None, {"ksp_type": "cg", "pc_type": "gamg"}])
@pytest.mark.mpi
def test_a_floating_piece_points_at_isolated(options):
    heat = Heat(cut_box(2, 16, band_and_island), anchored=False, petsc_options=options)
    with pytest.raises(SolveError, match=r"floats.*isolated"):
        heat.problem.solve()


def test_a_body_that_can_turn_about_a_pin_is_refused():
    solid = Solid(cut_box(2, 8, holed(2)))
    V = solid.u.function_space
    pin = fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9)
    L = -constant(V.mesh, 1) * ufl.TestFunction(V)[1] * solid.phase.dx
    problem = cutshape.LinearProblem(solid.a, L, bcs=[fem.dirichletbc(np.zeros(2), pin, V)])
    with pytest.raises(SolveError, match=r"singular.*hinge"):
        problem.solve()


@pytest.mark.parametrize(("kind", "modulus"), [(Heat, 1.0), (Solid, 0.5769 + 0.3846)])
@pytest.mark.parametrize("depth", [1e-3, 1e-6, 1e-14])
def test_a_floating_speck_changes_nothing(kind, modulus, depth):
    """Under a unit load, the spring of the speck stretches by no more than 1 / modulus."""

    def speckled(x):
        speck = ball(2, depth / 16, (0.75, 0.5))(x)
        return np.minimum(x[0] - 0.3, speck)

    found, expected = (
        kind(cut_box(2, 16, shape)).problem.solve() for shape in (speckled, lambda x: x[0] - 0.3)
    )
    band = found.function_space.tabulate_dof_coordinates()[:, 0] < 0.5
    band = band.repeat(found.function_space.dofmap.bs)
    assert_close(found.x.array[band], expected.x.array[band], 1e-9)
    assert largest(found.x.array) < 1.01 / modulus


@pytest.mark.mpi
def test_a_load_outside_the_phase_is_reported():
    heat = Heat(cut_box(2, 8, lambda x: x[0] - 0.3))
    weight = fem.Function(heat.V)
    problem = cutshape.LinearProblem(heat.a, weight * heat.v * ufl.ds, bcs=heat.bcs)
    weight.interpolate(lambda x: x[0] > 0.9)
    with pytest.raises(SolveError, match="All of the load"):
        problem.solve()
    weight.x.array[:] = 1
    with pytest.warns(RuntimeWarning, match="Part of the load"):
        problem.solve()


@pytest.mark.parametrize("name", ["source", "conductivity", "wall"])
@pytest.mark.mpi
def test_nan_in_the_data_is_refused_on_every_rank(name):
    heat = Heat(cut_box(2, 8, holed(2)))
    if COMM.rank == 0 or name == "wall":
        getattr(heat, name).value = np.nan
    with pytest.raises(SolveError, match="not finite"):
        heat.problem.solve()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: cutshape.LinearProblem(h.L, h.a), "a test and a trial"),
        (lambda h: cutshape.LinearProblem(h.a, h.a), "a test function only"),
        (lambda h: cutshape.LinearProblem(None, h.L), "UFL form"),
        (lambda h: cutshape.LinearProblem(h.a, h.L, u=h.V), "Function"),
        (lambda h: cutshape.LinearProblem(h.a, h.L, u=h.phi), "space of its unknown"),
        (lambda h: cutshape.LinearProblem(h.a, h.u * h.v * h.phase.dx, u=h.u), "Nonlinear"),
        (lambda h: cutshape.LinearProblem([[h.a, None]], [h.L]), "2 blocks"),
        (lambda h: cutshape.LinearProblem(h.a, h.L, bcs=[h.left]), "dirichletbc"),
        (lambda h: cutshape.LinearProblem(h.a, h.L, bcs=[fixed(h.V.clone(), h.left)]), "exactly"),
        (lambda h: cutshape.LinearProblem(h.a, h.L, petsc_options="-ksp_type cg"), "dict"),
        (lambda h: cutshape.NonlinearProblem(h.L, h.u), "does not depend on u"),
        (lambda h: cutshape.NonlinearProblem(h.a, h.u), "a test function only"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(Heat(cut_box(2, 2, holed(2))))
