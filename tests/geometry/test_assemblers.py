"""Matrices against those that DOLFINx assembles straight into PETSc."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from boxes import exactly, unit_box
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from ufl import avg, dS, ds, dx, grad, inner, jump

import cutshape
from cutshape.assembly import compiler, pattern


def check(form):
    ours, theirs = cutshape.assemble_matrix(form), petsc.assemble_matrix(cutshape.form(form))
    theirs.assemble()
    assert ours.getSizes() == theirs.getSizes()
    assert ours.getBlockSizes() == theirs.getBlockSizes()
    size, (x, y) = theirs.norm(), ours.createVecs()
    x.array[:] = np.sin(np.arange(*x.getOwnershipRange()))
    ours.mult(x, y)
    y.scale(-1)
    theirs.multAdd(x, y, y)
    assert y.norm() < 1e-13 * size * x.norm()
    theirs.axpy(-1, ours, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    assert theirs.norm() < 1e-14 * size
    for made in (ours, theirs, x, y):
        made.destroy()


def rough(space):
    function = fem.Function(space)
    function.interpolate(lambda x: np.sin(7 * x[0] + 3 * x[1]) + 2)
    return function


@pytest.mark.mpi
@pytest.mark.mpi3
def test_a_matrix_follows_the_cut_even_to_a_corner_or_to_nothing(monkeypatch):
    monkeypatch.setattr(pattern, "_WORTH_KEEPING", 0)
    msh = unit_box(4, 4, 4)
    phi = cutshape.level_set(msh, lambda x: x[0] - 0.4)
    solid, V = cutshape.Cut(phi).inside, fem.functionspace(msh, ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = u[0].dx(1) * v[2].dx(0) * solid.dx + jump(u[1].dx(2)) * avg(v[0]) * solid.dS_ghost
    planes = (
        ([1, 0, 0], 0.4),
        ([1, 0, 0], 0.45),
        ([1, 1, 1], 0.1),
        ([1, 1, 1], 0.3),
        ([0, -1, 0], -0.3),
    )
    for normal, offset in planes:
        phi.interpolate(lambda x, n=normal, c=offset: n @ x - c)
        check(form)
    phi.x.array[:] = 1
    empty = cutshape.assemble_matrix(form)
    assert empty.norm() == 0
    assert empty.getInfo()["nz_used"] == 9 * 5**3, "room for the diagonal"
    empty.destroy()


@pytest.mark.mpi
def test_two_spaces_on_every_kind_of_entity():
    msh = unit_box(5, 5)
    u = ufl.TrialFunction(fem.functionspace(msh, ("Lagrange", 2, (2,))))
    v = ufl.TestFunction(fem.functionspace(msh, ("DG", 1)))
    f, c = rough(fem.functionspace(msh, ("Lagrange", 1))), fem.Constant(msh, 3.0)
    form = c * ufl.div(u) * v * dx + f * u[0] * v * ds + f("-") * u[1]("+") * jump(v) * dS
    check(form)
    p, q = ufl.TrialFunction(f.function_space), ufl.TestFunction(f.function_space)
    check(f * p * q * ufl.dP)


def test_a_matrix_can_be_given_new_entries():
    V = fem.functionspace(unit_box(12, 12), ("Lagrange", 1))
    form = ufl.TrialFunction(V) * ufl.TestFunction(V) * dx
    for _ in range(30):
        matrix = cutshape.assemble_matrix(form)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        matrix.setValues([0, 168], [80, 81], np.ones(4), addv=True)
        matrix.assemble()
        assert matrix.getValuesCSR()[2].sum() == exactly(1 + 4), "the area, and the new entries"
        matrix.destroy()


def test_dofs_that_turn_with_their_edges():
    V = fem.functionspace(unit_box(3, 3), ("N1curl", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    check(inner(u, v) * dx + inner(jump(u), jump(v)) * dS)


def test_the_kernels_of_a_large_mesh_give_the_same_and_hide_no_nan(monkeypatch):
    V = fem.functionspace(unit_box(3, 3), ("Lagrange", 1))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), rough(V)

    def form():
        return ufl.sqrt(f) * inner(grad(u), grad(v)) * dx

    plain = cutshape.assemble_matrix(form())
    monkeypatch.setattr(compiler, "_LARGE_MESH", 0)
    hard = cutshape.assemble_matrix(form())
    assert hard.getValuesCSR()[2] == pytest.approx(plain.getValuesCSR()[2], abs=1e-14)
    for value in (-9, np.nan, np.inf):
        f.x.array[5] = value
        with pytest.raises(cutshape.SolveError, match="not finite"):
            cutshape.assemble_matrix(form())


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [2, 3])
def test_terms_on_loose_pieces_follow_the_pieces(dim):
    msh = unit_box(*[7] * dim)
    phi = cutshape.level_set(msh, lambda x: np.minimum(x[0] - 0.2, 0.65 - x[0]))
    solid, x = cutshape.Cut(phi).inside, ufl.SpatialCoordinate(msh)
    loose = solid.isolated(mesh.locate_entities_boundary(msh, dim - 1, lambda x: x[0] < 1e-9))
    integrands = (loose * x[0] / 2, loose * ufl.dot(x, ufl.grad(x[0])), (1 - loose) * 3, loose + 1)
    forms = [integrand * solid.dx for integrand in integrands]
    for edge in (0.65, 0.9, 2.0):  # the last leaves nothing loose
        phi.interpolate(lambda x, edge=edge: np.minimum(x[0] - 0.2, edge - x[0]))
        moment, width = max(1 - edge**2, 0) / 2, max(1 - edge, 0)
        found = [*map(cutshape.assemble_scalar, forms)]
        assert found == pytest.approx([moment / 2, moment, 0.6, 0.2 + 2 * width], abs=1e-12)
