"""The phase's part of the interior facets, and interior penalty methods on it."""

import numpy as np
import pytest
import ufl
from boxes import boxed, cut_box, exactly, rate, size, unit_box, wavy_cut
from dolfinx import fem
from ufl import avg, dot, grad, jump

import cutshape
from cutshape import Functional, assemble_scalar, physics, taylor_test
from cutshape.facade import core
from cutshape.rewrite.relaxation import Relaxation


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("cells", "slope"), [((2, 2), 1 + 2 * 2**0.5), ((2, 2, 2), 2 + 6 * 2**0.5)]
)
def test_the_facets_of_a_slab(cells, slope):
    """The facets at x = 0.5 have size 1, and the others are spread evenly along x."""
    cut = cut_box(lambda x: x[0] - 0.7, *cells)
    assert size(cut.inside.dS) == exactly(1 + 0.7 * slope)
    assert size(cut.outside.dS) == exactly(0.3 * slope)
    assert rate(1 * cut.inside.dS, cut.phi) == exactly(-slope)
    curved = wavy_cut(len(cells))
    assert min(taylor_test(Functional(1 * curved.inside.dS), curved.phi, hessian=True)) > 2.9


def conduction(solid, cold, source, anchors=None):
    """Symmetric interior penalty, with an insulated interface."""
    msh = solid.cut.mesh
    V = fem.functionspace(msh, ("DG", 1))
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    n, h = ufl.FacetNormal(msh), ufl.CellDiameter(msh)
    fluxes = dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))
    a = physics.heat_conduction(u, v, solid, anchors=anchors)
    a += (10 / avg(h) * jump(u) * jump(v) - fluxes) * solid.dS
    a += (20 / h * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * solid.ds(cold)
    return cutshape.LinearProblem(a, source * v * solid.dx, u=uh), uh, a


@pytest.mark.mpi
def test_interior_penalty_has_second_order_and_an_exact_gradient():
    errors = []
    for cells in (8, 16):
        cut = cut_box(lambda x: x[0] - 0.7, cells, cells)
        x, cold = ufl.SpatialCoordinate(cut.mesh), boxed(cut.mesh, 1, [0, 0], [0, 1])
        state, uh, _ = conduction(cut.inside, cold, 1)
        state.solve()
        errors.append(assemble_scalar((uh - x[0] * (0.7 - x[0] / 2)) ** 2 * cut.inside.dx) ** 0.5)
    assert np.log2(errors[0] / errors[1]) > 1.9
    cut.phi.interpolate(lambda x: x[0] - 0.6 - 0.21 * np.sin(5 * x[1]))
    assert min(taylor_test(Functional(uh * cut.inside.dx, problems=[state]), cut.phi)) > 1.9


def test_a_piece_that_shares_only_a_vertex_is_held_by_its_spring():
    """Its cells touch those of the anchored piece, but share no facet, and so no unknown."""
    cut = cut_box(lambda x: np.where(np.isin(x[0], (0, 0.5)) & (x[1] == 0), -1, 1), 4, 4)
    cold = boxed(cut.mesh, 1, [0, 0], [0, 1])
    state, _, _ = conduction(cut.inside, cold, 1, anchors=cold)
    assert state.solve().x.array.max() == exactly(1)


def test_a_steep_density_keeps_the_relaxed_matrix_positive():
    cut = cutshape.Cut(cutshape.level_set(unit_box(4, 4)))
    state, _, a = conduction(cut.inside, boxed(cut.mesh, 1, [0, 0], [0, 1]), 1)
    relaxation = Relaxation([cut.phi])
    relaxation.slope.value = 8
    relaxation.fields[0].x.array[:] = np.random.default_rng(0).uniform(0, 0.8, 25)
    matrix = cutshape.assemble_matrix(relaxation.equation(a, core(state)))
    assert np.linalg.eigvalsh(matrix[:, :]).min() > 0
