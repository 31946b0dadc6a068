"""Designs of several level sets."""

from types import SimpleNamespace

import meshio
import numpy as np
import pytest
import ufl
from boxes import boxed, unit_box
from dolfinx import fem
from matplotlib.image import imread
from problems import nodal, objectives, rectangle, steps

import cutshape
from cutshape import Constraint, Functional, InputError, manufacturing, physics, shapes
from cutshape.levelset import NodalUpdate, Redistance

STIFF, SOFT = 1.0, 0.4
LAGRANGIAN = cutshape.AugmentedLagrangian(motion=NodalUpdate(), reinitialisation=Redistance())


def conductor(msh, first=None, second=None, fed=(0.3, 0.7)):
    """Two conductors and void in a unit square, cooled on the left and fed a unit on the right."""
    phi, psi = cutshape.level_set(msh, first), cutshape.level_set(msh, second)
    solid, kind = cutshape.Cut(phi).inside, cutshape.Cut(psi)
    phases = {STIFF: solid & kind.inside, SOFT: solid & kind.outside}
    wall, pad = boxed(msh, 1, [0, 0], [0, 1]), boxed(msh, 1, [1, fed[0]], [1, fed[1]])
    V = phi.function_space
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="temperature")
    a = sum(physics.heat_conduction(u, v, p, k, ghost=0, anchors=wall) for k, p in phases.items())
    L = physics.force(v, pad, 1.0)
    state = cutshape.LinearProblem(a, L, u=uh, bcs=[cutshape.fixed(V, wall)])
    areas = [Functional(1 * phase.dx) for phase in phases.values()]
    resistance = Functional(ufl.action(L, uh), problems=[state])
    return SimpleNamespace(phi=phi, psi=psi, pad=pad, areas=areas, resistance=resistance)


def best(p, **options):
    bounds = [Constraint(p.areas[0], upper=0.16), Constraint(p.areas[1], equals=0.24)]
    usual = {"constraints": bounds, "keep_solid": {p.phi: p.pad}, "verbose": False}
    return cutshape.Optimiser(p.resistance, [p.phi, p.psi], **usual | options)


@pytest.mark.mpi
def test_two_conductors_end_side_by_side_across_resumes(folder):
    """Over a unit length, no design has a resistance under 1 / sum(conductivity * area)."""
    msh = rectangle(20, 20)
    whole = steps(best(conductor(msh)), 6)
    steps(best(conductor(msh), output=folder), 3)
    for limit in (6, 45, 500):
        p = conductor(msh)
        result = best(p, output=folder, resume=True, max_iterations=limit).run()
    assert objectives(result)[:7] == pytest.approx([r.objective for r in whole], rel=1e-6)
    assert result.history[0].constraints == pytest.approx([0.16, 0.24], rel=1e-3)
    least = 1 / (STIFF * 0.16 + SOFT * 0.24)
    assert result.converged and result.check.agrees
    assert least < result.check.objective < 1.06 * least
    assert result.constraints[0] <= 0.16 and result.constraints[1] == pytest.approx(0.24, rel=2e-3)
    for saved, own in zip(cutshape.load_design(folder, msh), (p.phi, p.psi), strict=True):
        assert np.array_equal(nodal(saved), nodal(own))
    pieces = [meshio.read(path) for path in folder.glob("design*.vtu")]
    triangles = np.concatenate([piece.points[piece.cells[0].data] for piece in pieces])
    areas = np.cross(*np.diff(triangles, axis=1).transpose(1, 0, 2))[:, 2] / 2
    numbers = np.concatenate([piece.cell_data["phase"][0].ravel() for piece in pieces])
    assert np.bincount(numbers.astype(int), areas) == pytest.approx(result.constraints, rel=1e-4)
    red, _, blue = imread(folder / "design.png")[..., :3].reshape(-1, 3).T
    assert (blue > red + 0.2).sum() / (red > blue + 0.3).sum() == pytest.approx(2 / 3, rel=0.05)
    alone = cutshape.Optimiser(p.resistance, p.phi, output=folder, resume=True)
    with pytest.raises(InputError, match="another number of level sets: 2, not 1"):
        alone.run()


@pytest.mark.mpi
def test_one_material_holds_a_layer_of_the_other_that_touches_no_anchor():
    """Resistances in series add up. A spring on a layer would drain it, and so lower the sum."""
    island = shapes.ball([0.5, 0.8], 0.08)
    p = conductor(
        rectangle(20, 20),
        lambda x: np.minimum(x[1] - 0.5 - 1e-13, island(x)),
        lambda x: abs(x[0] - 0.5) - 0.15,
        fed=(0, 0.5),
    )
    assert p.resistance.value() == pytest.approx((0.3 / STIFF + 0.7 / SOFT) / 0.5, rel=1e-9)
    (fine,) = cutshape.reanalyse([p.resistance], [p.phi, p.psi], refinements=1)
    assert fine == pytest.approx((0.3 / STIFF + 0.7 / SOFT) / 0.5, rel=1e-9)


def test_a_level_set_that_is_not_listed_bounds_the_layout_and_stays():
    """A uniform density of a half has half the area of the strip that it may fill."""
    p = conductor(rectangle(20, 20), second=lambda x: abs(x[1] - 0.5) - 0.33)
    before = nodal(p.psi)
    bound = Constraint(p.areas[0] + p.areas[1], equals=0.5)
    optimiser = cutshape.Optimiser(
        p.resistance, p.phi, constraints=[bound, Constraint(p.areas[0], upper=1)]
    )
    history = steps(optimiser, 2)
    assert history[0].stage == "layout" and history[2].objective < history[0].objective
    assert history[0].constraints == pytest.approx([0.5, 0.33], rel=1e-6)
    assert np.array_equal(nodal(p.psi), before)


@pytest.mark.parametrize(
    ("cells", "method"),
    [
        pytest.param((20, 20), LAGRANGIAN, marks=pytest.mark.long),
        pytest.param((8, 8, 8), None, marks=pytest.mark.mpi3),
    ],
)
def test_each_level_set_becomes_a_ball_of_its_own_size(cells, method):
    dim, msh, radii = len(cells), unit_box(*cells), np.array([0.36, 0.27])
    starts = shapes.box([0.2] * dim, [0.83] * dim), shapes.box([0.3] * dim, [0.72] * dim)
    cuts = [cutshape.Cut(cutshape.level_set(msh, start)) for start in starts]
    sphere = 2 * (dim - 1) * np.pi * radii ** (dim - 1)
    result = cutshape.Optimiser(
        sum(Functional(1 * cut.dGamma) for cut in cuts),
        [cut.phi for cut in cuts],
        constraints=[
            Constraint(Functional(1 * cut.inside.dx), equals=volume)
            for cut, volume in zip(cuts, sphere * radii / dim, strict=True)
        ],
        rules=[manufacturing.Mirror([0.5] * dim, np.eye(dim)[0])] if method else [],
        method=method,
        check=False,
        verbose=False,
    ).run()
    assert result.converged
    assert result.constraints == pytest.approx(sphere * radii / dim, rel=5e-3)
    assert result.objective == pytest.approx(sphere.sum(), rel=0.02)


def test_lists_that_cannot_be_a_design_are_refused():
    p = conductor(rectangle(20, 20))
    other, idle = cutshape.level_set(rectangle(4, 4)), cutshape.level_set(rectangle(20, 20))
    for level_sets, words in (
        ([], "empty"),
        ([p.phi, p.phi], "listed twice"),
        ([p.phi, other], "one mesh"),
        ([p.phi, idle], "level set 1 of the list"),
    ):
        with pytest.raises(InputError, match=words):
            cutshape.Optimiser(p.resistance, level_sets)
    with pytest.raises(InputError, match="keys of keep_solid"):
        best(p, keep_solid={idle: p.pad})
