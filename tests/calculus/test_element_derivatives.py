"""Shape derivatives of integrands from every family of elements."""

import basix.ufl
import numpy as np
import pytest
import ufl
from boxes import assert_close, exactly, random_function, wavy_cut

import cutshape
from cutshape import analytic

pytestmark = pytest.mark.parametrize("dim", [pytest.param(2, marks=pytest.mark.mpi), 3])


def test_gradients_of_all_families_equal_the_closed_forms(dim):
    cut = wavy_cut(dim)
    cell = cut.mesh.basix_cell()
    pair = [basix.ufl.element("P", cell, 1, shape=(dim,)), basix.ufl.element("DG", cell, 1)]
    elements = [("P", 3), ("BDM", 1), ("N1curl", 2), basix.ufl.mixed_element(pair)]
    cubic, flow, field, mixed = (random_function(cut.mesh, element) for element in elements)
    velocity, pressure = ufl.split(mixed)
    f = cubic + ufl.dot(flow, field) + velocity[1] * pressure

    gradient = cutshape.Functional(f * cut.outside.dx + f * cut.dGamma).gradient(cut.phi)
    volume = analytic.volume_derivative(cut.outside, f)
    assert_close(gradient.array, volume.array + analytic.surface_derivative(cut, f).array)


def test_the_theorems_of_gauss_and_stokes_survive_differentiation(dim):
    """Conforming fields satisfy them for every level set, so the derivatives agree too."""
    cut = wavy_cut(dim)
    flow, field = (random_function(cut.mesh, (family, 2)) for family in ("RT", "N1curl"))

    def leaving(n):
        return ufl.dot(flow, n) + n[0] * field[1] - n[1] * field[0]

    source = ufl.div(flow) + field[1].dx(0) - field[0].dx(1)
    within = cutshape.Functional(source * cut.outside.dx(degree=2))
    around = cutshape.Functional(
        leaving(cut.outside.normal) * cut.dGamma
        + leaving(ufl.FacetNormal(cut.mesh)) * cut.outside.ds
    )
    assert around.value() == exactly(within.value())
    assert_close(around.gradient(cut.phi).array, within.gradient(cut.phi).array)


def test_the_gradient_with_respect_to_a_field_is_its_load_on_the_subcells(dim):
    """The integral of u . x is linear in u, and the sub-cell rule gives it for any u."""
    cut = wavy_cut(dim)
    u, v = (random_function(cut.mesh, ("N1curl", 1), seed) for seed in (0, 1))
    J = cutshape.Functional(ufl.dot(u, ufl.SpatialCoordinate(cut.mesh)) * cut.inside.dx)
    gradient = J.gradient(u)
    points, weights, cells = cut.inside.quadrature(2)
    values = v.eval(np.pad(points, [(0, 0), (0, 3 - dim)]), cells)
    expected = cut.mesh.comm.allreduce(weights @ (values * points).sum(axis=1))
    assert gradient.petsc_vec.dot(v.x.petsc_vec) == exactly(expected)
