"""Interfaces on mesh lines, empty phases and extreme scales."""

import numpy as np
import pytest
import ufl
from boxes import count, cut_box, exactly, rate, size
from dolfinx import fem, mesh

import cutshape

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("scale", [1, 1e-12, 1e12, 1e-200, 1e200])
def test_interface_on_mesh_lines(dim, scale):
    cut = cut_box(lambda x: scale * (x[0] - 0.5), *[4] * dim)
    assert [size(m) for m in (cut.inside.dx, cut.outside.dx, cut.dGamma)] == exactly([0.5, 0.5, 1])
    assert scale * rate(1 * cut.inside.dx, cut.phi) == exactly(-1)
    assert scale * rate(1 * cut.dGamma, cut.phi) == exactly(0)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("noise", [1e-7, 1e-12, 1e-17, 1e-250])
def test_volume_gradient_with_noise_where_phi_should_be_zero(dim, noise):
    def level(x):
        return x[0] - 0.5 + noise * np.sin(40 * x[1] + 29 * x[2] + 1)

    cut = cut_box(level, *[4] * dim)
    slopes = [rate(1 * phase.dx, cut.phi) for phase in (cut.inside, cut.outside)]
    assert slopes == pytest.approx([-1, 1], abs=1e-13 + 10 * noise)


def test_zero_along_the_outer_boundary_counts_once():
    cut = cut_box(lambda x: x[0] - 1, 4, 4)
    assert size(cut.inside.dx) == exactly(1)
    assert size(cut.dGamma) + size(cut.inside.ds) == exactly(4)


def test_nothing_cut():
    cut = cut_box(lambda x: -1, 3, 3)
    assert [size(cut.inside.dx), size(cut.dGamma), size(cut.inside.dS_ghost)] == exactly([1, 0, 0])
    for form in (1 * cut.inside.dx, 1 * cut.dGamma):
        assert not cutshape.Functional(form).gradient(cut.phi).array.any()
    V = fem.functionspace(cut.mesh, ("DG", 0))
    matrix = cutshape.assemble_matrix(ufl.TrialFunction(V) * ufl.TestFunction(V) * cut.dGamma)
    assert (matrix.getSize(), matrix.norm()) == ((18, 18), 0)


@pytest.mark.parametrize("value", [1.0, 0.0, -0.0])
def test_empty_inside(value):
    cut = cut_box(lambda x: value, 3, 3)
    assert [size(m) for m in (cut.inside.dx, cut.dGamma, cut.outside.dx)] == exactly([0, 0, 1])
    assert count(cut, cut.inside.active_cells) == 0
    assert cut.inside.quadrature(2).points.shape == (0, 2)


def test_corner_of_a_cube_with_no_degree_given():
    cut = cut_box(lambda x: x.sum(axis=0) - 0.9, 4, 4, 4)
    x, y, z = ufl.SpatialCoordinate(cut.mesh)
    assert size(cut.inside.dx) == exactly(0.9**3 / 6)
    assert size(cut.dGamma) == exactly(3**0.5 * 0.9**2 / 2)
    assert cutshape.assemble_scalar(x * y * z * cut.inside.dx) == exactly(0.9**6 / 720)
    assert cutshape.assemble_scalar(x * y * z * cut.dGamma) == exactly(3**0.5 * 0.9**5 / 120)


def test_cut_part_of_the_boundary():
    cut = cut_box(lambda x: x[0] - 0.3, 8, 8)
    assert [size(cut.inside.ds), size(cut.outside.ds)] == exactly([1.6, 2.4])
    assert rate(1 * cut.inside.ds, cut.phi) == exactly(-2)


def test_cells_and_facets_of_a_phase():
    cut = cut_box(lambda x: x[0] - 0.3, 4, 4)
    assert (count(cut, cut.cut_cells), count(cut, cut.inside.active_cells)) == (8, 16)
    facets = cutshape.assemble_scalar(1 / ufl.FacetArea(cut.mesh)("+") * cut.inside.dS_ghost)
    assert facets == exactly(11)
    assert size(cut.inside.dS_ghost) == exactly(1.75 + 2**0.5)
    assert size(cut.inside.dS_active) == exactly(2.5 + 2 * 2**0.5)


@pytest.mark.parametrize("dim", [2, 3])
def test_bodies_that_share_a_vertex_of_the_other_phase_are_separate(dim):
    cut = cut_box(lambda x: 0.05 - abs(x[0] - 0.5), 8, *[8 if dim == 2 else 2] * (dim - 1))
    anchors = mesh.locate_entities_boundary(cut.mesh, dim - 1, lambda x: np.isclose(x[0], 0))
    cells = cut.mesh.topology.index_map(dim).size_global
    assert count(cut, cut.inside.active_cells) == cells
    assert cutshape.assemble_scalar(cut.inside.isolated(anchors) * cut.inside.dx) == exactly(0.45)


def test_a_vanishing_cut_keeps_its_relative_accuracy():
    for leg in (1e-3, 1e-14, 1e-100):
        cut = cut_box(lambda x, leg=leg: x[0] + x[1] - leg, 4, 4)
        assert size(cut.inside.dx) / leg**2 == exactly(0.5)
        assert size(cut.dGamma) / leg == exactly(2**0.5)
        assert rate(1 * cut.inside.dx, cut.phi) / leg == exactly(-1)
        assert rate(1 * cut.outside.dx, cut.phi) / leg == exactly(1)
