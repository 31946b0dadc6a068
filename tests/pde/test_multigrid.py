"""The multigrid of solids in 3D, against dense algebra and exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from pde_models import COMM, Solid, arguments, assert_close, constant, counted, cut_box, holed

import cutshape
from cutshape.solve import multigrid, recipes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def many_levels(monkeypatch):
    monkeypatch.setattr(recipes, "DIRECT_BELOW", {2: 0, 3: 0})
    monkeypatch.setattr(multigrid, "_COARSEST", 4)
    monkeypatch.setattr(multigrid, "_SHARED", 0)
    monkeypatch.setattr(multigrid, "_PER_RANK", 3)


def dense(method, matrix):
    """The matrix of a method of a PETSc context, on every rank."""
    (first, last), (x, y), columns = matrix.getOwnershipRange(), matrix.createVecs(), []
    for k in range(matrix.getSize()[0]):
        x.array[:] = np.arange(first, last) == k
        method(None, x, y)
        columns.append(np.array(y.array_r))
    return np.concatenate(COMM.allgather(np.transpose(columns)))


def hierarchy(system):
    points = system.unknowns.fields[0].points[system.nodes[0]]
    return multigrid.Multigrid(system.comm, system.matrix, points, 1 / system.scale_of(0))


@pytest.mark.mpi
@pytest.mark.mpi3
def test_the_cycle_is_symmetric_and_its_spectrum_is_bounded():
    """No eigenvalue of cycle times matrix exceeds the factor of the coarse correction."""
    system = Solid(cut_box(3, 4, holed(3))).problem._operator.solver().system
    system.scale_nodes([0])  # the arrays that are halved must follow PETSc's changes
    context = hierarchy(system)
    matrix = dense(lambda _, x, y: system.matrix.mult(x, y), system.matrix)
    halved, cycle = dense(context.mult, system.matrix), dense(context.apply, system.matrix)
    context.destroy()
    assert_close(halved, matrix, 1e-13)
    assert_close(cycle, cycle.T, 1e-6)  # the block of a body of two nodes is nearly singular
    factor = np.linalg.cholesky(matrix)
    spectrum = np.linalg.eigvalsh(factor.T @ cycle @ factor)
    assert 0.05 < spectrum[0] < spectrum[-1] < multigrid._OVERSHOOT + 1e-6


SHAPES = {
    "holed": holed(3),
    "in a corner": lambda x: np.maximum(x[0] - 0.3, x[1] - 0.2),
    "a sliver": lambda x: np.abs(x[2] - 0.5) - 1e-4,
    "with specks": lambda x: np.minimum(x[0] - 0.2, 0.9 - np.cos(8 * np.pi * x).prod(axis=0)),
}


@pytest.mark.parametrize(
    "shape",
    ["holed", "a sliver", pytest.param("in a corner", marks=pytest.mark.mpi), "with specks"],
)
def test_solutions_are_those_of_a_factorisation(shape):
    cut = cut_box(3, 8, SHAPES[shape])
    direct, solid = Solid(cut, petsc_options={"pc_type": "lu"}), Solid(cut)
    with counted() as events:
        solid.problem.solve()
    assert 2 < events["Krylov iterations"] < 150
    inside = cut.phi.x.array.repeat(3) < 0
    assert_close(solid.u.x.array * inside, direct.problem.solve().x.array * inside, 1e-6)


@pytest.mark.parametrize(("length", "modulus"), [(1, 1), (1e-6, 1e11), (1e4, 1e-3)])
def test_iterations_depend_little_on_the_mesh_and_the_units(length, modulus):
    found = []
    for n in (7, 14) if length == 1 else (7,):
        with counted() as events:
            Solid(cut_box(3, n, holed(3), length), modulus).problem.solve()
        found.append(events["Krylov iterations"])
    assert max(found) < 40
    assert found[-1] < 1.4 * found[0]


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


@pytest.mark.parametrize(
    ("n", "shift"), [(5, 1), pytest.param(5, 50, marks=pytest.mark.mpi), (12, 200)]
)
def test_an_indefinite_solid_is_solved_directly(n, shift):
    """Under the larger shifts, sweeps grow so fast that their norm calls any vector converged."""
    solid = Solid(cut_box(3, n, holed(3)))
    V, dx = solid.u.function_space, solid.phase.dx
    (u, v), shift = arguments(V), constant(V.mesh, shift)
    a = (ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) - shift * ufl.inner(u, v)) * dx
    with pytest.warns(RuntimeWarning, match="Solving directly"):
        found = cutshape.LinearProblem(a, -shift * sum(v) * dx).solve()
    assert_close(found.x.array[solid.phi.x.array.repeat(3) < 0], 1.0, 1e-8)


def test_an_interrupt_in_a_cycle_reaches_the_caller(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    solid = Solid(cut_box(3, 5, holed(3)))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(multigrid._Smoothed, "solve", interrupt)
        solid.problem.solve()
    direct = Solid(solid.phase.cut, petsc_options={"pc_type": "lu"})
    assert_close(solid.problem.solve().x.array, direct.problem.solve().x.array, 1e-6)
