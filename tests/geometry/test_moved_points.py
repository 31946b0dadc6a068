"""Integrands that are not polynomials are sampled in their phase alone."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from boxes import assert_close, cut_box, exactly, inner, random_function, rate, size, tags, wavy_cut
from dolfinx import fem

import cutshape
from cutshape import physics

both = pytest.mark.parametrize("dim", [2, 3])


def slab(dim, height, cells=5):
    cut = cut_box(lambda x: x[1] - height, *[2, cells, 2][:dim])
    return cut, ufl.SpatialCoordinate(cut.mesh)


def curved(f):
    """The same values, in an expression that is no polynomial."""
    return ufl.max_value(f, -1e30)


@both
def test_a_norm_of_the_stress_in_a_beam_two_cells_deep(dim):
    c = 0.13
    cut = cut_box(lambda x: abs(x[1] - 0.5) - c, *[3, 8, 1][:dim])
    u = fem.Function(fem.functionspace(cut.mesh, ("P", 2, (dim,))))
    u.interpolate(lambda x: np.array([x[0] * (x[1] - 0.5), -(x[0] ** 2) / 2, 0 * x[0]])[:dim] / c)
    form = physics.von_mises(u, 0.0, 0.5) ** 16 * cut.inside.dx  # the stress is y / c
    assert cutshape.assemble_scalar(form) == pytest.approx(2 * c / 17, rel=1e-3)
    assert rate(form, cut.phi) == pytest.approx(-2, rel=1e-3)


@pytest.mark.parametrize(
    ("f", "mean"),
    [
        (lambda t: abs(t) ** 64, 1 / 65),
        (lambda t: t**64, 1 / 65),
        (lambda t: t**20, 1 / 21),
        (lambda t: ufl.exp(30 * (t - 1)), 1 / 30),
        (lambda t: ufl.ln(1 - t) * (1 - t), -1 / 4),
    ],
)
def test_steep_integrands_in_a_sliver(f, mean):
    height = 0.002
    cut, x = slab(2, height)
    form = f(x[1] / height) * cut.inside.dx
    assert cutshape.assemble_scalar(form) == pytest.approx(mean * height, rel=0.01)


def test_a_polynomial_above_the_given_degree():
    cut, x = slab(2, 0.02)
    form = (x[1] / 0.02) ** 8 * cut.inside.dx(degree=6)
    assert cutshape.assemble_scalar(form) == pytest.approx(0.02 / 9, rel=0.01)


@both
@pytest.mark.mpi
def test_a_root_that_is_defined_only_in_the_phase(dim):
    cut, x = slab(dim, 0.47)
    c = fem.Constant(cut.mesh, 0.47)
    left = tags(cut.mesh, dim - 1, lambda x: np.isclose(x[0], 0), 1)
    middle = tags(cut.mesh, dim - 1, lambda x: np.isclose(x[0], 0.5), 1)
    solid = cut.inside
    measures = solid.dx, solid.ds(1, subdomain_data=left), solid.dS(1, subdomain_data=middle)
    forms = [ufl.sqrt(c - x[1]) * measure for measure in measures]
    for height in (0.47, 0.6, 0.6 + 2e-16, 0.6 - 2e-16):  # the last lie on a plane of vertices
        c.value = height
        cut.phi.interpolate(lambda x, height=height: x[1] - height)
        for form in forms:
            assert cutshape.assemble_scalar(form) == pytest.approx(2 / 3 * height**1.5, rel=1e-3)
        assert np.isfinite(rate(forms[0], cut.phi))


@both
@pytest.mark.parametrize("name", ["dx", "dGamma", "ds", "dS"])
@pytest.mark.mpi
def test_values_and_derivatives_are_those_of_the_exact_rule(dim, name):
    cut = wavy_cut(dim)
    u, x = random_function(cut.mesh, ("P", 2)), ufl.SpatialCoordinate(cut.mesh)
    f = u.dx(0) * x[1] + u + cut.phi
    f = f("-") if name == "dS" else f
    measure = cut.dGamma if name == "dGamma" else getattr(cut.outside, name)
    moved, fitted = (cutshape.Functional(g * measure(degree=2)) for g in (curved(f), f))
    assert moved.value() == exactly(fitted.value())
    assert_close(moved.gradient(cut.phi).array, fitted.gradient(cut.phi).array, 1e-11)


@pytest.mark.parametrize("name", ["dx", "dGamma", "ds"])
@pytest.mark.mpi
def test_derivatives_are_exact_where_the_rule_is_not(name):
    cut, x = slab(2, 0.47)  # vertex values tie in every cell
    measure = cut.dGamma if name == "dGamma" else getattr(cut.inside, name)
    J = cutshape.Functional(ufl.sin(20 * x[0] + 9 * x[1] + cut.phi) * measure(degree=2))
    along = random_function(cut.mesh, ("P", 1))
    assert min(cutshape.taylor_test(J, cut.phi, along, hessian=True)) > 2.8
    matrix, action = J.hessian(cut.phi), J.hessian_action(cut.phi, along)
    product = matrix.createVecLeft()
    matrix.mult(along.x.petsc_vec, product)
    assert_close(product.array, action.array[: len(product.array)], 1e-11)


@both
def test_a_crossing_that_races_adds_no_noise(dim):
    cut, x = slab(dim, 0.4)
    signs = random_function(cut.mesh, ("P", 1)).x.array
    cut.phi.x.array[:] += 1e-13 * signs
    along = random_function(cut.mesh, ("P", 1), seed=2).x.array
    form = ufl.exp(3 * x[0] + x[1]) * cut.inside.dx(degree=6)
    racing = inner(cutshape.Functional(form).gradient(cut.phi), along)
    cut.phi.x.array[:] += 1e-6
    assert racing == pytest.approx(inner(cutshape.Functional(form).gradient(cut.phi), along), 2e-3)


@pytest.mark.parametrize("element", [("P", 2), ("DG", 1), ("N1curl", 2)])
def test_a_matrix_is_that_of_the_exact_rule(element):
    cut = wavy_cut(2)
    w, x = random_function(cut.mesh, element), ufl.SpatialCoordinate(cut.mesh)
    u, v = ufl.TrialFunction(w.function_space), ufl.TestFunction(w.function_space)
    products = []
    for k in (curved(1 + x[0]), 1 + x[0]):
        a = k * (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * cut.inside.dx
        a += k * ufl.inner(ufl.jump(u), v("+")) * cut.inside.dS
        matrix = cutshape.assemble_matrix(a)
        products.append(matrix.createVecLeft())
        matrix.mult(w.x.petsc_vec, products[-1])
    assert_close(products[0].array, products[1].array, 1e-11)


def test_a_nonlinear_state_has_exact_derivatives():
    cut = wavy_cut(2)
    u = fem.Function(cut.phi.function_space)
    v, solid = ufl.TestFunction(u.function_space), cut.inside
    F = physics.heat_conduction(u, v, solid) + (ufl.exp(u) - 3) * v * solid.dx
    state = cutshape.NonlinearProblem(F + ufl.sinh(u) * v * cut.dGamma, u)
    J = cutshape.Functional(ufl.sqrt(1 + u**2) * solid.dx, problems=[state])
    assert min(cutshape.taylor_test(J, cut.phi, hessian=True)) > 2.8


@pytest.mark.mpi
def test_dolfinx_assembles_the_same_value():
    cut, x = slab(2, 0.47)
    form = (0.47 - x[1]) ** 2.5 * cut.inside.dx
    cut.update()
    value = cut.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)), op=MPI.SUM)
    assert value == pytest.approx(0.47**3.5 / 3.5, rel=1e-6)


@both
def test_the_phases_share_out_the_interior_facets(dim):
    cut = wavy_cut(dim)
    assert size(cut.inside.dS) + size(cut.outside.dS) == exactly(size(ufl.dS(cut.mesh)))


@both
@pytest.mark.mpi
def test_interior_penalty_passes_the_patch_test(dim):
    cut, x = slab(dim, 0.55)
    solid, V = cut.inside, fem.functionspace(cut.mesh, ("DG", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    n, h = ufl.FacetNormal(cut.mesh), ufl.CellDiameter(cut.mesh)

    def flux(p, q):
        return ufl.dot(ufl.avg(ufl.grad(p)), ufl.jump(q, n))

    test = 40 / h * v - ufl.dot(ufl.grad(v), n)
    a = physics.heat_conduction(u, v, solid) + (u * test - ufl.dot(ufl.grad(u), n) * v) * solid.ds
    a += (40 / ufl.avg(h) * ufl.jump(u) * ufl.jump(v) - flux(u, v) - flux(v, u)) * solid.dS
    w = cutshape.LinearProblem(a, x[0] * test * solid.ds).solve()
    assert cutshape.assemble_scalar(ufl.grad(w - x[0]) ** 2 * solid.dx) < 1e-20
