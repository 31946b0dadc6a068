"""Cut measures with any element, with tags, beside other measures and in stock DOLFINx."""

import basix.ufl
import numpy as np
import pytest
import ufl
from boxes import cut_box, exactly, rate, size, tags
from dolfinx import fem

import cutshape
from cutshape import shapes

ELEMENTS = {
    "Lagrange": lambda cell, dim: basix.ufl.element("Lagrange", cell, 4),
    "DG": lambda cell, dim: basix.ufl.element("DG", cell, 2),
    "RT": lambda cell, dim: basix.ufl.element("RT", cell, 2),
    "N1curl": lambda cell, dim: basix.ufl.element("N1curl", cell, 2),
    "mixed": lambda cell, dim: basix.ufl.mixed_element(
        [basix.ufl.element("P", cell, 2, shape=(dim,)), basix.ufl.element("P", cell, 1)]
    ),
}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("family", ELEMENTS)
def test_mass_matrix_equals_point_values_on_the_subcells(dim, family):
    cut = cut_box(shapes.ball([0.2] * dim, 0.63), *[5 - dim] * dim)
    V = fem.functionspace(cut.mesh, ELEMENTS[family](cut.mesh.basix_cell(), dim))
    u = fem.Function(V)
    u.x.array[:] = np.random.default_rng(cut.mesh.comm.rank).normal(size=len(u.x.array))
    u.x.scatter_forward()
    mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * cut.inside.dx
    matrix = cutshape.assemble_matrix(mass)
    product = matrix.createVecLeft()
    matrix.mult(u.x.petsc_vec, product)

    points, weights, cells = cut.inside.quadrature(8)
    points = np.pad(points, [(0, 0), (0, 3 - dim)])
    parts = [part.collapse() for part in u.split()] if family == "mixed" else [u]
    expected = sum(np.sum(weights @ part.eval(points, cells) ** 2) for part in parts)
    assert product.dot(u.x.petsc_vec) == exactly(cut.mesh.comm.allreduce(expected))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.mpi
def test_subcell_rule_of_a_corner(dim):
    cut = cut_box(lambda x: x.sum(axis=0) - 0.9, *[3] * dim)
    corner = 0.9 ** (2 * dim) / (24, 720)[dim - 2]
    for phase, side, expected in ((cut.inside, -1, corner), (cut.outside, 1, 0.5**dim - corner)):
        points, weights, cells = phase.quadrature(dim)
        assert cut.mesh.comm.allreduce(weights @ points.prod(axis=1)) == exactly(expected)
        assert (weights >= 0).all() and (side * (points.sum(axis=1) - 0.9) > 0).all()
        vertices = cut.mesh.geometry.x[cut.mesh.geometry.dofmaps[0][cells], :dim]
        assert ((vertices.min(axis=1) < points) & (points < vertices.max(axis=1))).all()


@pytest.mark.parametrize("tag", [0, 1, 2, 77])
@pytest.mark.mpi
def test_a_cell_tag_of_the_user_does_not_clash(tag):
    cut = cut_box(lambda x: x[0] - 0.3, 8, 8)
    lower = tags(cut.mesh, 2, lambda x: x[1] <= 0.5, tag)
    dx, solid = ufl.Measure("dx", cut.mesh, subdomain_data=lower), 1 * cut.inside.dx
    forms = (solid + 1 * dx(tag), 1 * dx(tag) + solid, solid + 1 * dx)
    assert [cutshape.assemble_scalar(form) for form in forms] == exactly([0.8, 0.8, 1.3])
    assert size(cut.inside.dx(tag, subdomain_data=lower)) == exactly(0.15)
    assert size(cut.dGamma(tag, subdomain_data=lower)) == exactly(0.5)


@pytest.mark.mpi
def test_every_kind_of_measure_in_one_form():
    cut = cut_box(lambda x: x[0] - 0.3, 4, 4)
    facets = tags(cut.mesh, 1, lambda x: np.isclose(x[1], 0) | np.isclose(x[0], 0.75), 1)
    ds, dS = (ufl.Measure(kind, cut.mesh, subdomain_data=facets) for kind in ("ds", "dS"))
    x = ufl.SpatialCoordinate(cut.mesh)[0]
    terms = [
        (1, cut.inside.dx, 0.3, -1),
        (x**3, cut.inside.dx, 0.3**4 / 4, -(0.3**3)),
        (x**3, cut.outside.dx, (1 - 0.3**4) / 4, 0.3**3),
        (x**3, cut.dGamma, 0.3**3, -3 * 0.3**2),
        (1, cut.dGamma, 1, 0),
        (1, cut.inside.ds, 1.6, -2),
        (x**3, cut.outside.ds(1, subdomain_data=facets), (1 - 0.3**4) / 4, 0.3**3),
        (1, cut.inside.dS_ghost, 1.75 + 2**0.5, 0),
        (x, ufl.dx(cut.mesh), 0.5, 0),
        (1, ds, 4, 0),
        (1, ds(1), 1, 0),
        (1, dS, 6 + 4 * 2**0.5, 0),
        (1, dS(1), 1 + 2**0.5 / 4, 0),  # a diagonal joins the two marked lines
    ]
    factors = np.sqrt(np.arange(2, 2 + len(terms)))
    form = sum(float(c) * term[0] * term[1] for c, term in zip(factors, terms, strict=True))
    expected = factors @ [term[2:] for term in terms]
    assert [cutshape.assemble_scalar(form), rate(form, cut.phi)] == exactly(expected)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:Nothing has the tag")
def test_tagged_boundary_where_the_interface_meets_it(dim):
    cut = cut_box(lambda x: x.sum(axis=0) - 0.9, *[3] * dim)
    floor = tags(cut.mesh, dim - 1, lambda x: np.isclose(x[1], 0), 5)
    ds, x = cut.inside.ds(subdomain_data=floor, degree=3), ufl.SpatialCoordinate(cut.mesh)[0]
    side = np.array([0.9 ** (dim + 1), -(dim + 1) * 0.9**dim]) / (3, 12)[dim - 2]
    for measure, sides in ((ds(5), 1), (ds((4, 5)), 1), (ds(4), 0), (ds, dim - 1)):
        form = x**2 * measure
        assert [cutshape.assemble_scalar(form), rate(form, cut.phi)] == exactly(sides * side)


@pytest.mark.mpi
def test_two_cuts_in_one_form():
    first = cut_box(lambda x: x[0] - 0.3, 4, 4)
    second = cutshape.Cut(cutshape.level_set(first.mesh, lambda x: 2 * x[1] - 1.2))
    form = 1 * first.inside.dx + 10 * second.outside.dx
    assert [rate(form, cut.phi) for cut in (first, second)] == exactly([-1, 5])
    second.phi.x.array[:] += 0.8
    assert cutshape.assemble_scalar(form) == exactly(0.3 + 8)


@pytest.mark.mpi
def test_stock_dolfinx_assembles_a_cut_form_after_an_update():
    cut = cut_box(lambda x: x[0] - 0.8, 4, 4)
    solid = cut.inside
    form = 1 * solid.dx + 10 * cut.dGamma + 100 * solid.ds + 1000 * solid.dS_active
    cut.phi.x.array[:] += 0.5
    cut.update()
    value = cut.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))
    assert value == exactly(0.3 + 10 + 160 + 1000 * (2.5 + 2 * 2**0.5))


def test_degree_8_on_6000_tetrahedra():
    cut = cut_box(lambda x: x.sum(axis=0) - 0.93, 10, 10, 10)
    x, y, z = ufl.SpatialCoordinate(cut.mesh)
    form = x**3 * y**3 * z**2 * cut.inside.dx
    expected = 0.93**11 * 6 * 6 * 2 / 39916800  # Dirichlet's integral: 3! 3! 2! / 11!
    assert cutshape.assemble_scalar(form) / expected == exactly(1)
    assert rate(form, cut.phi) / expected == exactly(-11 / 0.93)
