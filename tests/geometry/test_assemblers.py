"""Matrices, vectors and values against those of DOLFINx's own assemblers."""

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from boxes import assert_close, exactly, random_function, unit_box
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc
from ufl import avg, dS, ds, dx, grad, inner, jump

import cutshape
from cutshape.assembly import forms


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
def test_a_matrix_follows_the_cut_even_to_a_corner_or_to_nothing():
    msh = unit_box(4, 4, 4)
    phi = cutshape.level_set(msh, lambda x: x[0] - 0.4)
    solid, V = cutshape.Cut(phi).inside, fem.functionspace(msh, ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = u[0].dx(1) * v[2].dx(0) * solid.dx + jump(u[1].dx(2)) * avg(v[0]) * solid.dS_ghost
    for shape in (lambda x: x[0] - 0.4, lambda x: x.sum(axis=0) - 0.1, lambda x: 0.3 - x[1]):
        phi.interpolate(shape)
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


def test_curved_quadrilaterals():
    points = np.array([[0, 0], [2, 0], [0, 2], [2, 2], [1, -0.2], [0, 1], [2.3, 1], [1, 2], [1, 1]])
    domain = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    msh = mesh.create_mesh(MPI.COMM_SELF, np.arange(9)[None], domain, points)
    V = fem.functionspace(msh, ("Lagrange", 1))
    check(inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx)


def test_dofs_that_turn_with_their_edges():
    V = fem.functionspace(unit_box(3, 3), ("N1curl", 1))
    check(inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx)


def test_the_kernels_of_a_large_mesh_give_the_same_and_hide_no_nan(monkeypatch):
    V = fem.functionspace(unit_box(3, 3), ("Lagrange", 1))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), rough(V)

    def form():
        return ufl.sqrt(f) * inner(grad(u), grad(v)) * dx

    plain = cutshape.assemble_matrix(form())
    monkeypatch.setattr(forms, "_LARGE_MESH", 0)
    hard = cutshape.assemble_matrix(form())
    assert hard.getValuesCSR()[2] == pytest.approx(plain.getValuesCSR()[2], abs=1e-14)
    for value in (-9, np.nan, np.inf):
        f.x.array[5] = value
        with pytest.raises(cutshape.SolveError, match="not finite"):
            cutshape.assemble_matrix(form())


@pytest.mark.mpi
def test_vectors_and_values_as_on_a_large_mesh(monkeypatch):
    monkeypatch.setattr(forms, "_LARGE_MESH", 0)
    msh = unit_box(4, 3)
    both = [basix.ufl.element("P", "triangle", 1, shape=shape) for shape in ((), (2,))]
    elements = ("P", 2, (2,)), ("DG", 0, (2, 2)), basix.ufl.mixed_element(both), ("P", 1)
    a, b, mixed, f = (random_function(msh, element) for element in elements)
    c, v = fem.Constant(msh, [2.0, 3.0]), ufl.TestFunction(a.function_space)

    def form(v):
        facets = inner(b("+") * a("-"), v("+") - 2 * v("-")) * mixed[0]("-") * dS
        return f * inner(c, v) * dx + inner(mixed.sub(1), v) * ds + facets

    linear, scalar = form(v), form(a)
    for _ in range(2):
        theirs = fem.assemble_vector(cutshape.form(linear))
        theirs.scatter_reverse(la.InsertMode.add)
        theirs.scatter_forward()
        assert_close(cutshape.assemble_vector(linear).array, theirs.array)
        work = msh.comm.allreduce(
            (a.x.array * theirs.array)[: 2 * theirs.index_map.size_local].sum()
        )
        assert cutshape.assemble_scalar(scalar) == exactly(work)
        f.x.array[:] += 1
        c.value[1] -= 1
        msh.geometry.x[:, 0] *= 2
