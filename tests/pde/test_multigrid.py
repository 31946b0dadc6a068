"""The multigrid of solids in 3D, against factorisations and exact solutions."""

import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from pde_models import Solid, arguments, assert_close, constant, counted, cut_box, holed

import cutshape
from cutshape.facade import core
from cutshape.solve import bodies, recipes
from cutshape.solve.aggregates import aggregates
from cutshape.solve.system import product

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RANKS = [pytest.mark.mpi, pytest.mark.mpi3]


@pytest.fixture(autouse=True)
def many_levels(monkeypatch):
    monkeypatch.setattr(recipes, "DIRECT_BELOW", {2: 0, 3: 0})
    monkeypatch.setattr(bodies, "_COARSEST", 4)


@pytest.mark.mpi
def test_each_level_multiplies_by_its_half_as_by_the_whole():
    solid = Solid(cut_box(3, 6, holed(3)))
    solid.problem.solve()
    pc = core(solid.problem).operator.solver()._ksps[False].getPC()
    assert pc.getMGLevels() > 2
    for level in range(1, pc.getMGLevels()):
        half, whole = pc.getMGSmoother(level).getOperators()
        probe = np.random.default_rng(0).normal(size=whole.getLocalSize()[0])
        assert_close(product(half, probe), product(whole, probe), 1e-5)


@pytest.mark.parametrize(("across", "along"), [(1e-3, 0.4), (1e-5, 1e-3)])
def test_aggregates_follow_the_strong_links_and_do_without(across, along):
    chain, same = scipy.sparse.eye_array(9, k=1), scipy.sparse.eye_array(9)
    links = along * scipy.sparse.kron(same, chain) + across * scipy.sparse.kron(chain, same)
    labels, count = aggregates(scipy.sparse.csr_array(links + scipy.sparse.eye_array(81)), True)
    assert np.bincount(labels, minlength=count).min() >= 2
    if along > 0.1:
        assert len(set(zip(labels, np.arange(81) // 9, strict=True))) == count


@pytest.mark.parametrize(("length", "modulus"), [(1, 1), (1e-6, 1e11), (1e4, 1e-3)])
def test_iterations_depend_little_on_the_mesh_and_the_units(length, modulus):
    with counted() as events:
        Solid(cut_box(3, 12 if length == 1 else 6, holed(3), length), modulus).problem.solve()
    assert events["Krylov iterations"] < 45


SHAPES = {
    "holed": holed(3),
    "in a corner": lambda x: np.maximum(x[0] - 0.3, x[1] - 0.2),
    "a sliver": lambda x: np.abs(x[2] - 0.5) - 1e-4,
    "with specks": lambda x: np.minimum(x[0] - 0.2, 0.9 - np.cos(8 * np.pi * x).prod(axis=0)),
}


@pytest.mark.parametrize(
    "shape",
    ["holed", "a sliver", pytest.param("in a corner", marks=RANKS), "with specks"],
)
def test_solutions_are_those_of_a_factorisation(shape):
    cut = cut_box(3, 8, SHAPES[shape])
    direct, solid = Solid(cut, petsc_options={"pc_type": "lu"}), Solid(cut)
    with counted() as events:
        solid.problem.solve()
    assert 2 < events["Krylov iterations"] < 200
    inside = cut.phi.x.array.repeat(3) < 0
    assert_close(solid.u.x.array * inside, direct.problem.solve().x.array * inside, 1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"ksp_type": "cg"}, {"ksp_type": "gmres"}, {"pc_gamg_threshold": 0.01}]
)
def test_a_bar_on_rollers_stretches_evenly(options):
    cut = cut_box(3, 6, lambda x: x[1] - 0.7)
    solid, msh = Solid(cut), cut.mesh
    V = solid.u.function_space
    bcs = []
    for axis, at, value in ((0, 0, 0.0), (1, 0, 0.0), (2, 0, 0.0), (0, 1, 1.0)):
        facets = mesh.locate_entities_boundary(msh, 2, lambda x, k=axis, at=at: x[k] == at)
        dofs = fem.locate_dofs_topological(V.sub(axis), 2, facets)
        bcs.append(fem.dirichletbc(value, dofs, V.sub(axis)))
    found = cutshape.LinearProblem(solid.a, None, bcs=bcs, petsc_options=options).solve()
    exact, inside = V.tabulate_dof_coordinates() * [1, -0.3, -0.3], cut.phi.x.array < 0
    assert_close(found.x.array.reshape(-1, 3)[inside], exact[inside], 1e-4)


@pytest.mark.parametrize("shift", [1, pytest.param(50, marks=pytest.mark.mpi)])
def test_an_indefinite_solid_is_solved_directly(shift):
    solid = Solid(cut_box(3, 5, holed(3)))
    V, dx = solid.u.function_space, solid.phase.dx
    (u, v), shift = arguments(V), constant(V.mesh, shift)
    a = (ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) - shift * ufl.inner(u, v)) * dx
    with pytest.warns(RuntimeWarning, match="Solving directly"):
        found = cutshape.LinearProblem(a, -shift * sum(v) * dx).solve()
    assert_close(found.x.array[solid.phi.x.array.repeat(3) < 0], 1.0, 1e-8)
