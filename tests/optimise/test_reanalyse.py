"""The same shape on a finer mesh."""

import resource
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from problems import blob, rectangle, torsion

import cutshape
from cutshape import Cut, Functional, reanalyse
from cutshape.io.tags import tags_of


def box(dim):
    return rectangle(4, 4) if dim == 2 else mesh.create_unit_cube(MPI.COMM_WORLD, 4, 2, 2)


@pytest.mark.mpi3
@pytest.mark.parametrize("dim", [2, 3])
def test_the_shape_is_unchanged_and_the_cells_are_smaller(dim):
    p, seen = blob(box(dim), lambda x: np.sin(5 * x[0] + 3 * x[1] ** 2 - x[2]) - 0.2), []

    def build(phi):
        seen.append(phi.function_space.mesh.topology.index_map(dim).size_global)
        return Functional(1 * Cut(phi).dGamma) * Functional(1 * Cut(phi).inside.dx)

    assert reanalyse(build, p.phi) == pytest.approx((p.perimeter * p.area).value(), rel=1e-12)
    assert seen == [p.phi.function_space.mesh.topology.index_map(dim).size_global * 4**dim]


@pytest.mark.mpi3
@pytest.mark.parametrize("dim", [2, 3])
def test_cell_and_facet_tags_mark_the_same_places(dim):
    msh = box(dim)
    phi = cutshape.level_set(msh, lambda x: x[0] - 0.3)

    def tagged(dim, marker):
        found = mesh.locate_entities(msh, dim, marker)
        return mesh.meshtags(msh, dim, found[found < msh.topology.index_map(dim).size_local], 7)

    def right_places(phi, cells, facets, inner):
        fine = phi.function_space.mesh
        for tags, marker in ((cells, lower_right), (facets, top_left), (inner, middle)):
            found, expected = tags.find(7), mesh.locate_entities(fine, tags.dim, marker)
            assert fine.comm.allreduce(np.array_equal(found, expected), op=MPI.LAND)
        ds = ufl.ds(7, domain=fine, subdomain_data=facets)
        return Functional(1 * Cut(phi).inside.dx + 1 * ds)

    def lower_right(x):
        return (x[0] > 0.249) & (x[1] < 0.501)

    def top_left(x):
        return (x[0] < 0.751) & (x[1] > 0.999)

    def middle(x):
        return np.isclose(x[0], 0.5)

    tags = [tagged(dim, lower_right), tagged(dim - 1, top_left), tagged(dim - 1, middle)]
    assert reanalyse(right_places, phi, tags=tags) == pytest.approx(0.3 + 0.75, rel=1e-12)


@pytest.mark.mpi
def test_a_state_converges_to_that_of_the_shape():
    def square(x):
        return np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) - 0.3

    def build(phi):
        return torsion(SimpleNamespace(phi=phi, cut=Cut(phi)))

    crossed = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8, diagonal=mesh.DiagonalType.crossed)
    coarse, odd = cutshape.level_set(crossed, square), np.arange(1, 200, 2)
    exact = 0.6**4 * (1 / 12 - 16 / np.pi**5 * (np.tanh(odd * np.pi / 2) / odd**5).sum())
    errors = [abs(reanalyse(build, coarse, refinements=n) / exact - 1) for n in (0, 2)]
    assert errors[1] < min(errors[0] / 8, 0.01)


@pytest.mark.mpi3
@pytest.mark.parametrize(
    ("mixed", "dim"),
    [(False, 2), (True, 2), (False, 3), pytest.param(True, 3, marks=pytest.mark.long)],
)
def test_a_plain_functional_moves_with_its_whole_problem(dim, mixed):
    """It equals the same problem written on the fine mesh: tags, data, conditions and all."""

    def build(phi):
        msh, solid = phi.function_space.mesh, Cut(phi).inside
        vector, scalar = (
            element("P", msh.basix_cell(), 1, shape=(dim,)),
            element("P", msh.basix_cell(), 2),
        )
        W = fem.functionspace(msh, mixed_element([vector, scalar]) if mixed else vector)
        w, z, data = fem.Function(W), ufl.TestFunction(W), fem.Function(phi.function_space)
        data.interpolate(lambda x: 1 + x[0] - x[1] / 2)
        left = mesh.locate_entities_boundary(msh, dim - 1, lambda x: x[0] < 1e-9)
        end = mesh.locate_entities_boundary(msh, dim - 1, lambda x: (x[0] > 0.99) & (x[1] < 0.51))
        ds = solid.ds(3, subdomain_data=mesh.meshtags(msh, dim - 1, end, 3))
        held = W.sub(1)
        given = fem.Function(held.collapse()[0])
        given.interpolate(lambda x: x[1])
        dofs = fem.locate_dofs_topological((held, given.function_space), dim - 1, left)
        F = (data * ufl.inner(ufl.grad(w), ufl.grad(z)) + ufl.inner(w, z)) * solid.dx
        F += ufl.inner(ufl.jump(ufl.grad(w)), ufl.jump(ufl.grad(z))) / 100 * solid.dS_ghost
        F += (w[0] ** 3 + w[1]) * z[0] * solid.dx - fem.Constant(msh, 2.0) * z[1] * ds
        state = cutshape.NonlinearProblem(F, w, bcs=[fem.dirichletbc(given, dofs, held)])
        return Functional(ufl.inner(w, w) * Cut(phi).dGamma, problems=[state]) ** 2

    phi = cutshape.level_set(box(dim), lambda x: x[1] + x[2] / 5 - x[0] / 7 - 0.61)
    plain, area = build(phi), Functional(1 * Cut(phi).inside.dx)
    before, expected = plain.value(), reanalyse(build, phi, refinements=1)
    assert abs(expected / before - 1) > 1e-4
    assert reanalyse([plain, area], phi, refinements=1) == pytest.approx(
        [expected, area.value()], rel=1e-7
    )
    assert plain.value() == before


def test_bad_arguments_are_refused():
    p, other = blob(), rectangle(4, 4)
    foreign = mesh.meshtags(other, 2, np.arange(3, dtype=np.int32), 1)
    for build, options, match in [
        (lambda phi: 1.0, {}, "must return a Functional"),
        (lambda phi: p.area, {}, "depend"),
        (None, {"refinements": -1}, "refinements"),
        (None, {"tags": [1]}, "MeshTags"),
        (None, {"tags": [foreign]}, "mesh of phi"),
    ]:
        with pytest.raises(cutshape.CutShapeError, match=match):
            reanalyse(build, p.phi, **{"refinements": 1} | options)


@pytest.mark.mpi3
@pytest.mark.parametrize("dim", [2, 3])
def test_an_entity_stays_in_each_of_its_groups(dim):
    msh = box(dim)
    sides = {1: lambda x: x[1] < 1e-9, 3: lambda x: x[0] < 1e-9, 8: lambda x: x[1] > 0.999}
    found = {tag: mesh.locate_entities(msh, dim - 1, side) for tag, side in sides.items()}
    found[1] = np.union1d(found[1], found[3])
    values = np.repeat(list(found), [len(facets) for facets in found.values()])
    tags = tags_of(msh, dim - 1, np.concatenate(list(found.values())), values)

    def build(phi, tags):
        assert np.all(np.diff(tags.indices) > 0)
        cut = Cut(phi).inside.ds(subdomain_data=tags)
        plain = ufl.ds(domain=phi.function_space.mesh, subdomain_data=tags)
        return Functional(1 * cut(1) + 10 * cut(3) + 100 * plain(8) + 1000 * plain(1))

    phi = cutshape.level_set(msh, lambda x: x[0] - 0.3)
    expected = pytest.approx(1.3 + 10 + 100 + 2000, rel=1e-12)
    assert reanalyse(build, phi, tags=[tags], refinements=4 - dim) == expected
    assert reanalyse(build(phi, tags), phi, refinements=1) == expected


@pytest.mark.mpi
@pytest.mark.parametrize(("refinements", "count"), [(12, "536,870,912"), (10**9, "over")])
def test_too_fine_a_mesh_is_refused_at_once(refinements, count):
    p, limit = blob(box(2)), 50_000_000 * MPI.COMM_WORLD.size
    message = f"refinements={refinements}, .* {count} .* limit is {limit:,}"
    with pytest.raises(cutshape.InputError, match=message):
        reanalyse(p.area, p.phi, refinements=refinements)


@pytest.mark.mpi
def test_a_mesh_that_cannot_fit_under_a_cap_on_memory_is_refused_at_once():
    p, caps = blob(box(2)), resource.getrlimit(resource.RLIMIT_AS)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    if MPI.COMM_WORLD.rank == 0:
        resource.setrlimit(resource.RLIMIT_AS, (used + 10**9, caps[1]))
    try:
        with pytest.raises(cutshape.InputError, match=r"33,554,432 cells.*memory leaves"):
            reanalyse(p.area, p.phi, refinements=10)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, caps)
