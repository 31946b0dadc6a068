"""Problems on the common part of phases."""

import numpy as np
import pytest
import ufl
from boxes import boxed, exactly, size, unit_box
from dolfinx import fem

import cutshape
from cutshape import Cut, Functional, assemble_scalar, level_set, physics, taylor_test


def scalars(msh):
    V = fem.functionspace(msh, ("Lagrange", 1))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)


@pytest.mark.mpi
def test_two_conductors_in_series_beside_a_void():
    msh = unit_box(6, 6)
    body, kind = (
        Cut(level_set(msh, lambda x: x[1] - 0.6)),
        Cut(level_set(msh, lambda x: x[0] - 0.5)),
    )
    V, u, v, uh = scalars(msh)
    left, right = boxed(msh, 1, [0, 0], [0, 1]), boxed(msh, 1, [1, 0], [1, 1])
    first, second = body.inside & kind.inside, body.inside & kind.outside
    a = physics.heat_conduction(u, v, first, 1.0, ghost=0)
    a += physics.heat_conduction(u, v, second, 4.0, ghost=0)
    L = v * body.inside.ds(right)
    state = cutshape.LinearProblem(a, L, u=uh, bcs=[cutshape.fixed(V, left)])
    work = Functional(ufl.action(L, uh), problems=[state])
    exact = 0.6 * (0.5 + 0.5 / 4)
    assert work.value() == exactly(exact)
    assert cutshape.reanalyse(work, kind.phi, refinements=1) == exactly(exact)
    kind.phi.interpolate(lambda x: x[0] - 0.3 * x[1] ** 2 - 0.41)
    for cut in (body, kind):
        assert min(taylor_test(work, cut.phi)) > 1.9


def test_nitsche_holds_both_walls():
    msh = unit_box(6, 6)
    a = Cut(level_set(msh, lambda x: np.hypot(x[0] - 0.4, x[1] - 0.5) - 0.33))
    b = Cut(level_set(msh, lambda x: np.hypot(x[0] - 0.7, x[1] - 0.6) - 0.27))
    crescent, x = a.inside & b.outside, ufl.SpatialCoordinate(msh)
    _, u, v, uh = scalars(msh)
    walls, L = physics.nitsche(u, v, crescent, x[0] - 2 * x[1])
    state = cutshape.LinearProblem(physics.heat_conduction(u, v, crescent) + walls, L, u=uh)
    error = Functional((uh - x[0] + 2 * x[1]) ** 2 * crescent.dx, problems=[state])
    assert abs(error.value()) < 1e-20
    assert abs(cutshape.reanalyse(error, a.phi, refinements=1)) < 1e-20


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [2, 3])
def test_loose_pieces_that_hold_no_vertex(dim):
    """A band within one layer of cells runs through the box, and a third phase parts it."""
    msh = unit_box(*(8, 4, 2)[:dim])
    low, high, gap = (
        Cut(level_set(msh, level))
        for level in (lambda x: x[1] - 0.3, lambda x: x[1] - 0.4, lambda x: abs(x[0] - 0.5) - 0.2)
    )
    band, left = low.outside & high.inside, boxed(msh, dim - 1, [0] * dim, [0, 1, 1][:dim])
    parted = band & gap.outside
    assert size(parted.dx) == exactly(0.06)
    assert assemble_scalar(band.isolated(left) * band.dx) == 0
    assert assemble_scalar(parted.isolated(left) * parted.dx) == exactly(0.03)
    across = parted.isolated(left).wrapped(cutshape.Periodic(msh, np.eye(dim)[:1]))
    assert assemble_scalar(across * parted.dx) == 0


def test_a_piece_that_only_the_overlap_sets_loose_is_held():
    msh = unit_box(8, 4)
    a = Cut(level_set(msh, lambda x: x[1] - 0.6))
    b = Cut(level_set(msh, lambda x: np.where(x[1] > 0.8, -1, 0.2 - abs(x[0] - 0.5))))
    phase, left = a.inside & b.inside, boxed(msh, 1, [0, 0], [0, 1])
    V, u, v, uh = scalars(msh)
    assert assemble_scalar(b.inside.isolated(left) * b.inside.dx) == 0
    assert assemble_scalar(phase.isolated(left) * phase.dx) == exactly(0.18)
    form = physics.heat_conduction(u, v, phase, anchors=left)
    cutshape.LinearProblem(form, v * phase.dx, u=uh, bcs=[cutshape.fixed(V, left)]).solve()
    # On the loose piece the spring, of strength 1, balances the source.
    assert assemble_scalar(uh * phase.dx(boxed(msh, 2, [0.5, 0], [1, 1]))) == exactly(0.18)
