"""Dependencies that a form does not show: the gradient is right, or a warning names the cause."""

import gc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from pde_models import (
    COMM,
    Heat,
    arguments,
    assert_close,
    assert_order,
    constant,
    cut_box,
    holed,
    lagrange,
    owned,
    side,
)

import cutshape
from cutshape import levelset, physics
from cutshape.errors import InputError

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::UserWarning")]


def slab():
    return cut_box(2, 8, lambda x: x[1] - 0.55)


def test_a_level_set_that_is_a_solution():
    raw = cut_box(2, 8, holed(2)).phi
    u, v = arguments(raw.function_space)
    a = (1e-3 * ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
    smooth = cutshape.LinearProblem(a, raw * v * ufl.dx)
    cut = cutshape.Cut(smooth.solve())
    heat = Heat(cut)
    J = cutshape.Functional(heat.u * cut.inside.dx + 1 * cut.dGamma, [smooth, heat.problem])
    assert_order(J, raw)
    assert_order(J, raw, hessian=True)


def test_a_problem_on_a_cut_of_its_own_unknown():
    cut = slab()
    f, v = cut.phi.copy(), ufl.TestFunction(cut.phi.function_space)
    state = cutshape.NonlinearProblem((cut.phi - f) * v * ufl.dx + 1e-9 * v * cut.dGamma, cut.phi)
    with pytest.warns(UserWarning, match="cut of its own unknown"):
        cutshape.Functional(cut.phi * ufl.dx, [state]).gradient(f)


def test_coordinates_are_an_input():
    cut = slab()
    heat = Heat(cut)  # T = x (2 l - x) / 2, which is l**2 / 2 at the far end
    far = mesh.meshtags(cut.mesh, 1, side(cut.mesh, 0, 1), 1)
    J = cutshape.Functional(heat.u * cut.inside.ds(1, subdomain_data=far), [heat.problem])
    before = J.value(), J.gradient(cut.phi).array.copy()
    redistance = levelset.Redistance()
    redistance(cut.phi.copy())
    cut.mesh.geometry.x[:] *= 3
    assert J.value() == pytest.approx(27 * before[0], rel=1e-10)
    assert_close(J.gradient(cut.phi).array, 27 * before[1], 1e-9)
    redistance(cut.phi)
    y = cut.phi.function_space.tabulate_dof_coordinates()[:, 1] - 3 * 0.55
    assert_close(cut.phi.x.array * (abs(y) < 0.6), y * (abs(y) < 0.6), 1e-10)


def test_a_loop_over_time_steps_is_pointed_out():
    solid = slab().inside
    V = solid.cut.phi.function_space
    (u, v), T, old = arguments(V), fem.Function(V), fem.Function(V, name="old")
    a = u * v * solid.dx + physics.heat_conduction(u, v, solid)
    step = cutshape.LinearProblem(a, old * v * solid.dx + v * solid.cut.dGamma, u=T)
    for _ in range(3):
        old.x.array[:] = step.solve().x.array
    for use in (lambda J: J.value(), lambda J: J.gradient(solid.cut.phi)):
        with pytest.warns(UserWarning, match="'old'.* is a copy .*TransientProblem"):
            use(cutshape.Functional(T * solid.dx, [step]))


@pytest.mark.parametrize(
    ("part", "cause"),
    [
        (lambda w: w[1], "does not list"),
        (lambda w: w.sub(1), "does not list"),
        (lambda w: w.copy()[1], "is a copy"),
        (lambda w: w.sub(1).collapse(), "is a copy"),
    ],
)
def test_a_state_without_its_problem_is_pointed_out(part, cause):
    cut = slab()
    u, v = arguments(lagrange(cut.mesh, vector=True))
    a = ufl.inner(u, v) * cut.inside.dx + physics.heat_conduction(u, v, cut.inside)
    w = cutshape.LinearProblem(a, v[1] * cut.dGamma).solve()
    with pytest.warns(UserWarning, match=cause):
        cutshape.Functional(part(w) * cut.inside.dx).gradient(cut.phi)


def test_data_that_does_not_depend_on_the_design_is_no_cause():
    cut = slab()
    u, v = arguments(lagrange(cut.mesh))
    two = cutshape.LinearProblem(u * v * ufl.dx, constant(cut.mesh, 2) * v * ufl.dx).solve()
    gradient = cutshape.Functional(two * two.copy() * cut.inside.dx).gradient(cut.phi)
    assert COMM.allreduce(owned(gradient).sum()) == pytest.approx(-4)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_parts_of_a_symmetric_tensor(dim):
    msh = cut_box(dim, 2, holed(dim)).mesh
    element = basix.ufl.element("DG", msh.basix_cell(), 0, shape=(dim, dim), symmetry=True)
    s = fem.Function(fem.functionspace(msh, element))
    count = dim * (dim + 1) // 2
    s.x.array.reshape(-1, count)[:] = 2.0 ** np.arange(count)
    form = (sum(10**k * s.sub(k) for k in range(count)) + s[0, 0]) * ufl.dx
    assert cutshape.Functional(form).value() == pytest.approx(1 + sum(20**k for k in range(count)))


@pytest.mark.parametrize("codim", [0, 1])
def test_a_load_on_a_submesh(codim):
    cut = slab()
    msh, dim = cut.mesh, 2 - codim
    chosen = side(msh, 0, 1) if codim else mesh.locate_entities(msh, 2, lambda x: x[0] > 0.49)
    sub, entities, *_ = mesh.create_submesh(msh, dim, chosen)
    g = fem.Function(fem.functionspace(sub, ("P", 1)))
    g.interpolate(lambda x: x[1])
    tags = mesh.meshtags(msh, dim, chosen, 1)
    measure = (cut.inside.ds if codim else cut.inside.dx)(1, subdomain_data=tags)
    with pytest.raises(InputError, match="entity_maps"):
        cutshape.assemble_scalar(g * measure)
    width, maps = 1 if codim else 0.5, {"entity_maps": [entities]}
    assert cutshape.assemble_scalar(g * measure, **maps) == pytest.approx(width * 0.55**2 / 2)
    if codim:
        with pytest.raises(InputError, match="only in a polynomial"):
            ufl.cos(g) * measure
    else:
        curved = cutshape.assemble_scalar(ufl.cos(g) * measure, **maps)
        assert curved == pytest.approx(width * np.sin(0.55))
    heat = Heat(cut)
    state = cutshape.LinearProblem(heat.a, g * heat.v * measure, bcs=heat.bcs, **maps)
    assert_order(cutshape.Functional(g * state.u * measure, [state], **maps), cut.phi)


def _heated(space, solid, source, kind=cutshape.LinearProblem):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return kind(u * v * ufl.dx, source * v * solid.dx)


def test_a_forgotten_problem_is_found_through_solutions_that_are_gone():
    cut = cut_box(2, 4, lambda x: x[0] - 0.6)
    whole, space = cutshape.Cut(cutshape.level_set(cut.mesh)).inside, cut.phi.function_space
    last = _heated(space, whole, _heated(space, cut.inside, 1).solve()).solve()
    gc.collect()
    with pytest.warns(UserWarning, match="does not list that problem"):
        cutshape.Functional(last * cut.inside.dx).gradient(cut.phi)


def test_a_functional_calls_the_solve_of_a_subclass():
    class Doubling(cutshape.LinearProblem):
        def solve(self):
            source.value = 2.0
            return super().solve()

    cut = cut_box(2, 4, lambda x: x[0] - 0.6)
    source = fem.Constant(cut.mesh, 1.0)
    problem = _heated(cut.phi.function_space, cut.inside, source, Doubling)
    J = cutshape.Functional(problem.u * ufl.dx, problems=[problem])
    del problem
    assert J.value() == pytest.approx(2 * 0.6)
