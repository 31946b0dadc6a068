"""Unsupported input is refused on every rank, with the reason."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from boxes import cut_box, exactly, size, tags, unit_box
from dolfinx import fem, mesh
from dolfinx.io.gmsh import PhysicalGroup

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


def test_an_integrand_that_is_undefined_in_its_phase_is_explained():
    cut = cut_box(lambda x: x[0] - 0.3, 4, 4)
    with pytest.raises(SolveError, match="undefined somewhere"):
        cutshape.assemble_scalar(ufl.sqrt(-0.01 - cut.phi) * cut.inside.dx(degree=3))


def test_metadata_gives_a_degree_and_nothing_else():
    cut = cut_box(lambda x: x[0] - 0.3, 4, 4)
    assert size(cut.inside.dx(metadata={"quadrature_degree": 2}, domain=cut.mesh)) == exactly(0.3)
    with pytest.raises(InputError, match=r"quadrature_degree.* alone"):
        cut.inside.dx(metadata={"quadrature_rule": "vertex"})
    with pytest.raises(InputError, match="1,000 as its degree, and the limit is 100"):
        cut.inside.dx(metadata={"quadrature_degree": 1000})


def test_a_quadrature_element_is_refused_with_a_remedy():
    cut = cut_box(lambda x: x[0] - 0.3, 4, 4)
    space = fem.functionspace(cut.mesh, basix.ufl.quadrature_element("triangle", degree=1))
    with pytest.raises(InputError, match="Project it into a DG space"):
        fem.Function(space) * cut.inside.dx


def test_tags_on_the_wrong_entities_are_pointed_out():
    cut = cut_box(lambda x: x[1] - 0.55, 4, 4)
    inner, outer = (tags(cut.mesh, 1, lambda x, at=at: np.isclose(x[0], at), 1) for at in (0.5, 0))
    for measures, given, where in (
        ((cut.inside.ds, ufl.ds), inner, "inside the mesh"),
        ((cut.inside.dS, ufl.dS), outer, "on the boundary"),
    ):
        for measure in measures:
            with pytest.warns(UserWarning, match=where):
                assert size(measure(1, domain=cut.mesh, subdomain_data=given)) == 0
    v = ufl.TestFunction(cut.phi.function_space)
    with pytest.raises(InputError, match="dP must be MeshTags of dimension 0"):
        cutshape.assemble_vector(v * ufl.dP(1, domain=cut.mesh, subdomain_data=inner))


def test_a_physical_group_is_one_tag():
    cut = cut_box(lambda x: x[1] - 0.55, 4, 4)
    facets = everywhere(cut.mesh, 1)
    left = np.isin(facets.indices, tags(cut.mesh, 1, lambda x: np.isclose(x[0], 0), 1).indices)
    facets = mesh.meshtags(cut.mesh, 1, facets.indices, (1 + left).astype(np.int32))
    assert size(cut.inside.ds(PhysicalGroup(1, 2), subdomain_data=facets)) == exactly(0.55)
    with pytest.raises(InputError, match="has dimension 2"):
        cut.inside.ds(PhysicalGroup(2, 1), subdomain_data=facets)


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
