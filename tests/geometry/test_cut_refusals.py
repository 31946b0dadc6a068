"""Unsupported input is refused on every rank, with the reason."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from boxes import cut_box, exactly, size, tags, unit_box
from dolfinx import fem, mesh

import cutshape
from cutshape.errors import InputError, SolveError

pytestmark = pytest.mark.mpi


def triangle(points, degree):
    element = basix.ufl.element("Lagrange", "triangle", degree, shape=(len(points[0]),))
    cells = np.arange(len(points))[None]
    return mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), np.array(points, dtype=float))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: unit_box(2, 2, cell_type=mesh.CellType.quadrilateral), "not quadrilateral"),
        (lambda: unit_box(2, 2, 2, cell_type=mesh.CellType.hexahedron), "not hexahedron"),
        (lambda: mesh.create_unit_interval(MPI.COMM_WORLD, 4), "not interval"),
        (lambda: unit_box(2, 2, dtype=np.float32), "float64"),
        (lambda: triangle([(0, 0), (2, 0), (0, 2), (1, 1), (0, 1), (1, 0)], 2), "curved"),
        (lambda: triangle([(0, 0, 0), (1, 0, 0), (0, 1, 1)], 1), "z coordinate"),
    ],
)
def test_unsupported_meshes(make, message):
    with pytest.raises(InputError, match=message):
        cutshape.level_set(make(), lambda x: x[0] - 0.3)


@pytest.mark.parametrize("element", [("Lagrange", 2), ("DG", 1), ("CR", 1), ("Lagrange", 1, (2,))])
def test_a_level_set_must_be_p1(element):
    with pytest.raises(InputError, match="scalar P1"):
        cutshape.Cut(fem.Function(fem.functionspace(unit_box(2, 2), element)))


def test_complex_scalars():
    V = fem.functionspace(unit_box(2, 2), ("Lagrange", 1))
    with pytest.raises(InputError, match="real float64"):
        cutshape.Cut(fem.Function(V, dtype=np.complex128))


@pytest.mark.parametrize(
    ("level", "message"),
    [
        (lambda x: x[0] + 1j, "complex"),
        (lambda x: x[0] < 0.5, "truth values"),
        (lambda x: np.where(x[0] + x[1] == 0, np.nan, 1), "NaN"),
        (lambda x: x[:2], r"shape \(3, n\)"),
        (0.5, "function of x"),
    ],
)
def test_bad_level_set_functions(level, message):
    with pytest.raises(InputError, match=message):
        cutshape.level_set(unit_box(4, 4), level)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_cut_survives_a_level_set_that_is_not_finite_on_one_rank(bad):
    cut = cut_box(lambda x: x[0] - 0.3, 4, 4)
    area, good = 1 * cut.inside.dx, cut.phi.x.array.copy()
    if cut.mesh.comm.rank == 0:
        cut.phi.x.array[0] = bad
    with pytest.raises(InputError, match="NaN or infinite"):
        cutshape.assemble_scalar(area)
    cut.phi.x.array[:] = good - 0.1
    assert size(cut.inside.dx) == exactly(0.4)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda cut: cut.normal * cut.dGamma, "must be scalar"),
        (lambda cut: cut.inside.dx(degree=-1), "whole number"),
        (lambda cut: cut.inside.quadrature(1.5), "whole number"),
        (lambda cut: 1 * cut.inside.ds(3), "needs its MeshTags"),
        (lambda cut: cut.inside.isolated([10**6]), "local indices"),
        (lambda cut: cut.inside.ds(subdomain_data=everywhere(cut.mesh, 2)), "dimension 1"),
        (lambda cut: cut.inside.ds(subdomain_data=everywhere(unit_box(3, 3), 1)), "another mesh"),
        (lambda cut: cut.inside.dS_ghost(subdomain_data=everywhere(cut.mesh, 1)), "no tags"),
    ],
)
def test_misused_measures(use, message):
    with pytest.raises(InputError, match=message):
        use(cut_box(lambda x: x[0] - 0.3, 2, 2))


def everywhere(msh, dim):
    return tags(msh, dim, lambda x: x[0] > -1, 1)


def test_an_integrand_that_is_undefined_outside_its_phase_is_explained():
    cut = cut_box(lambda x: x[0] - 0.3, 4, 4)
    with pytest.raises(SolveError, match="undefined outside its phase"):
        cutshape.assemble_scalar(ufl.sqrt(-cut.phi) * cut.inside.dx(degree=3))


def test_tags_that_do_not_fit_a_plain_measure():
    msh, finer = unit_box(2, 2), unit_box(4, 4)
    edges = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] < 0.1)
    left = mesh.meshtags(msh, 1, edges, 1)
    with pytest.raises(InputError, match="another mesh"):
        cutshape.assemble_scalar(1 * ufl.ds(1, domain=finer, subdomain_data=left))
    with pytest.raises(InputError, match="dimension 2"):
        cutshape.assemble_scalar(1 * ufl.dx(1, domain=msh, subdomain_data=left))
    solid = cutshape.Cut(cutshape.level_set(msh, lambda x: x[1] - 0.4)).inside
    for ds in (ufl.ds(domain=msh), solid.ds):
        with pytest.warns(UserWarning, match=r"tag \[?9.*are \[1\]"):
            assert cutshape.assemble_scalar(1 * ds(9, subdomain_data=left)) == 0
    with pytest.raises(InputError, match=r"tags\.find"):
        solid.isolated(1)
