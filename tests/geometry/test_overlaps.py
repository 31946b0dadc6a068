"""The common part of phases, against polytopes from SciPy and identities of calculus."""

from functools import cache, reduce
from itertools import product
from operator import and_

import numpy as np
import pytest
import ufl
from boxes import boxed, count, exactly, rate, size, tags, unit_box
from scipy.spatial import ConvexHull, HalfspaceIntersection

import cutshape
from cutshape import Cut, Functional, InputError, assemble_scalar, level_set, taylor_test
from cutshape.assembly.forms import cuts_of
from cutshape.geometry.cut import cut_of
from cutshape.geometry.domains import sides_of


@cache
def box(dim):
    return unit_box(*((4, 4), (2, 2, 2))[dim - 2])


def cuts(dim, *levels):
    return [Cut(level_set(box(dim), level)) for level in levels]


def quarters(a, b):
    return [p & q for p, q in product((a.inside, a.outside), (b.inside, b.outside))]


def curved(dim):
    """Two interfaces that meet inside the box and on its boundary."""
    return cuts(
        dim,
        lambda x: np.sin(2 * x[0] + x[2]) * np.cos(1.3 * x[1]) - 0.47,
        lambda x: (x[0] - 0.4) ** 2 + (x[1] - 0.3) ** 2 + 0.13 * x[2] - 0.21,
    )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("sides", "radius"),
    [(2, 0.1), pytest.param(3, 0.2, marks=pytest.mark.mpi), (7, 0.3), (7, 0.01)],
)
def test_polytopes(dim, sides, radius):
    """The smallest holds no vertex, and all its sides cut one cell."""
    normals = np.random.default_rng(3).normal(size=(sides, dim))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    centre = np.array([0.42, 0.31, 0.6])[:dim]
    planes = np.column_stack([normals, -normals @ centre - radius])
    walls = np.column_stack([np.vstack([np.eye(dim), -np.eye(dim)]), np.repeat([-1, 0], dim)])
    hull = ConvexHull(HalfspaceIntersection(np.vstack([planes, walls]), centre).intersections)

    each = cuts(dim, *(lambda x, p=p: p[:-1] @ x[:dim] + p[-1] for p in planes))
    phase = reduce(and_, (cut.inside for cut in each))
    areas = [size(cut.dGamma(within=phase)) for cut in each]
    assert size(phase.dx) == exactly(hull.volume)
    assert size(phase.ds) + sum(areas) == exactly(hull.area)
    assert box(dim).comm.allreduce(phase.quadrature(1).weights.sum()) == exactly(hull.volume)
    for cut, area in zip(each, areas, strict=True):
        assert rate(1 * phase.dx, cut.phi) == exactly(-area)


@pytest.mark.parametrize("dim", [pytest.param(2, marks=pytest.mark.mpi), 3])
def test_four_phases_fill_the_mesh(dim):
    a, b = curved(dim)
    for name in ("dx", "ds", "dS"):
        parts = [size(getattr(phase, name)) for phase in quarters(a, b)]
        assert min(parts) > 0
        assert sum(parts) == exactly(size(getattr(ufl, name)(a.mesh)))
    assert size(a.dGamma(within=b.inside)) + size(a.dGamma(within=b.outside)) == exactly(
        size(a.dGamma)
    )
    for measure in ((a.inside & b.outside).dx, a.dGamma(within=b.outside)):
        assert min(min(taylor_test(Functional(1 * measure), cut.phi)) for cut in (a, b)) > 1.9


def integrand(dim, moved):
    """A quadratic, perhaps disguised so that the points of its rule must move."""
    x = ufl.SpatialCoordinate(box(dim))
    f = 2 + x[0] * x[dim - 1]
    return abs(f) if moved else f


def outflow(f, msh, phase):
    x = ufl.SpatialCoordinate(msh)
    form = f * ufl.dot(x, ufl.FacetNormal(msh)) * phase.ds(degree=3)
    for source, inside in sides_of((1 * phase.dx).integrals()[0]):
        cut = cut_of(source)
        form += (f if inside else -f) * ufl.dot(x, cut.normal) * cut.dGamma(within=phase, degree=3)
    return form


@pytest.mark.parametrize(
    ("dim", "moved"),
    [
        (2, False),
        (2, True),
        pytest.param(3, False, marks=pytest.mark.long),
        pytest.param(3, True, marks=pytest.mark.long),
    ],
)
def test_divergence_theorem_and_gradients(dim, moved):
    a, b = curved(dim)
    phase, x = a.inside & b.outside, ufl.SpatialCoordinate(a.mesh)
    bulk = ufl.div(integrand(dim, False) * x) * phase.dx
    form = outflow(integrand(dim, moved), a.mesh, phase)
    assert assemble_scalar(form) == exactly(assemble_scalar(bulk))
    for cut in (a, b):
        assert min(taylor_test(Functional(form), cut.phi)) > 1.9
        assert rate(form, cut.phi) == pytest.approx(rate(bulk, cut.phi), rel=1e-10)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.long)])
def test_moved_points_in_cells_and_on_interior_facets(dim):
    a, b = curved(dim)
    phase = a.outside & b.inside
    fitted, moved = (
        f * phase.dx(degree=2) + f("-") * phase.dS(degree=2)
        for f in (integrand(dim, False), integrand(dim, True))
    )
    assert assemble_scalar(moved) == exactly(assemble_scalar(fitted))
    for cut in (a, b):
        assert min(taylor_test(Functional(moved), cut.phi)) > 1.9
        assert rate(moved, cut.phi) == pytest.approx(rate(fitted, cut.phi), rel=1e-10)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("s", "t"), [(0.5, 0.5), (0.5, 0.3), (0.3, 0.5), (0.3, 0.3)])
def test_rectangles_whose_sides_meet_vertices_and_edges(dim, s, t):
    a, b = cuts(dim, lambda x: x[0] - s, lambda x: x[1] - t)
    sides = product([(s, -1), (1 - s, 1)], [(t, -1), (1 - t, 1)])
    for phase, ((width, wider), (height, higher)) in zip(quarters(a, b), sides, strict=True):
        assert size(phase.dx) == exactly(width * height)
        assert size(a.dGamma(within=phase)) == exactly(height)
        assert size(b.dGamma(within=phase)) == exactly(width)
        assert rate(1 * phase.dx, a.phi) == exactly(wider * height)
        assert rate(1 * phase.dx, b.phi) == exactly(higher * width)
        assert rate(1 * phase.ds, a.phi) == exactly(wider * (1 + 2 * (dim - 2) * height))
        assert min(taylor_test(Functional(1 * a.dGamma(within=phase)), b.phi)) > 1.9


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("s", [0.3, 0.5])
@pytest.mark.parametrize("factor", [1, 3, -1])
def test_interfaces_that_coincide(dim, s, factor):
    a, b = cuts(dim, lambda x: x[0] - s, lambda x: factor * (x[0] - s))
    left, right = (b.inside, b.outside)[:: np.sign(factor)]
    for phase, volume, growth in ((a.inside & left, s, -1), (a.outside & right, 1 - s, 1)):
        assert size(phase.dx) == exactly(volume)
        if factor > 0 or s != 0.5:  # else each interface lies in other cells
            assert sum(size(cut.dGamma(within=phase)) for cut in (a, b)) == exactly(1)
            both = rate(1 * phase.dx, a.phi) + factor * rate(1 * phase.dx, b.phi)
            assert both == exactly(growth)
    for phase in (a.inside & right, a.outside & left):
        assert size(phase.dx) == exactly(0)
        if factor > 0 or s != 0.5:
            assert count(a, phase.active_cells) == 0
    assert size(a.dGamma(within=b.inside)) + size(a.dGamma(within=b.outside)) == exactly(1)


def test_parallel_interfaces_in_one_row_of_cells():
    a, b = cuts(2, lambda x: x[0] - 0.3, lambda x: x[0] - 0.4)
    strip, nothing = a.outside & b.inside, a.inside & b.outside
    assert size(strip.dx) == exactly(0.1)
    assert len(strip.active_cells) == 8
    assert size(strip.dS_ghost) == size(strip.dS_active) == exactly(2**0.5 + 0.75)
    assert size(strip.dS) == exactly(0.4 * 2**0.5 + 0.3)
    assert len(nothing.active_cells) == size(nothing.dx) == size(nothing.dS_ghost) == 0
    assert rate(1 * nothing.dx, a.phi) == 0
    b.phi.x.array[:] += 0.2
    assert rate(1 * nothing.dx, a.phi) == exactly(-1)
    assert size(nothing.dx) == exactly(0.1)


def test_tags_and_regions():
    a, b = cuts(2, lambda x: x[0] - 0.7, lambda x: x[1] - 0.6)
    phase, lower = a.inside & b.inside, boxed(a.mesh, 2, [0, 0], [1, 0.25])
    left = tags(a.mesh, 1, lambda x: x[0] < 1e-9, 5)
    assert size(phase.dx(lower)) == exactly(0.7 * 0.25)
    assert size(phase.ds(5, subdomain_data=left)) == exactly(0.6)
    assert size(phase.dS(boxed(a.mesh, 1, [0, 0.5], [1, 0.5]))) == exactly(0.7)
    assert size(a.dGamma(lower, within=b.inside)) == size(a.dGamma(within=b.inside)(lower))
    assert size(a.dGamma(lower, within=b.inside)) == exactly(0.25)


def test_the_algebra_of_phases():
    a, b, c = cuts(2, lambda x: x[0] - 0.7, lambda x: x[1] - 0.6, lambda x: 0.2 - x[1])
    both = a.inside & b.inside
    assert isinstance(both, cutshape.Phase)
    assert both is b.inside & a.inside is both & a.inside is both & both
    assert a.inside is a.inside & a.inside is a.inside & Cut(a.phi).inside
    assert both & c.inside is a.inside & (c.inside & b.inside)
    assert size(a.dGamma(within=a.inside)) == exactly(1)
    assert size(a.dGamma(within=b.inside & c.inside)) == exactly(0.4)
    assert size(a.dGamma(within=b.inside)(within=c.inside)) == exactly(0.4)

    def sides(measure):
        each = map(sides_of, (1 * measure).integrals())
        return {tuple((cut_of(cut), inside) for cut, inside in found) for found in each}

    assert sides((a.inside & b.outside).dx) == {((a, True), (b, False))}
    assert sides(a.outside.dx) == {((a, False),)}
    assert sides(a.dGamma) == {()}
    assert sides(a.dGamma(within=both)) == {((b, True),)}
    assert [*map(cut_of, cuts_of(1 * a.dGamma(within=b.inside)))] == [a, b]


@pytest.mark.mpi
def test_refusals():
    a, b = curved(2)
    both, other = a.inside & b.inside, Cut(level_set(unit_box(4, 4)))
    volume = Functional(1 * both.dx)
    for ask, cause in [
        (lambda: a.inside & a.outside, "no common part"),
        (lambda: both & Cut(b.phi).outside, "no common part"),
        (lambda: a.inside & other.inside, "different meshes"),
        (lambda: a.dGamma(within=other.inside), "different meshes"),
        (lambda: a.inside & b, "joins two phases"),
        (lambda: a.inside & b.inside.dx, "brackets"),
        (lambda: a.dGamma(within=b), "takes a phase"),
        (lambda: a.inside.dx(within=b.inside), "Only dGamma"),
        (lambda: both.normal, "cut.normal"),
        (lambda: volume.hessian(a.phi), "Hessian .* not offered"),
        (lambda: volume.hessian_action(b.phi, a.phi), "Hessian .* not offered"),
    ]:
        with pytest.raises(InputError, match=cause):
            ask()
