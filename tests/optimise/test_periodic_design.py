"""A design that wraps around. Where the cell is cut out of the tiling must not matter."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from boxes import unit_box
from cells import conductivity, gathered, hole, rolled
from dolfinx import fem

import cutshape
from cutshape import Constraint, Functional, InputError, Optimiser, Periodic, levelset, physics
from cutshape.geometry.wrapped import Wrapped
from cutshape.manufacturing import Casting, Cyclic, Extrusion, MinGap, MinThickness, Mirror
from cutshape.optimise.connection import drop_isolated


def optimiser(level, cells, rules=(), listed=True, mean=(1, 0.3, 0.2), **options):
    """The most conductive cell of half the volume."""
    msh = unit_box(*cells)
    phi, periodic = cutshape.level_set(msh, level), Periodic(msh, np.eye(len(cells)))
    volume = Constraint(Functional(1 * cutshape.Cut(phi).inside.dx), upper=0.5)
    return phi, Optimiser(
        -conductivity(phi, periodic, mean[: len(cells)], outside=0.01),
        phi,
        constraints=[volume],
        rules=[*rules, *[periodic] * listed],
        **{"verbose": False, "check": False} | options,
    )


def lumps(shift):
    """Thin and thick members with a speck between them, which a shift takes across the faces."""

    def level(x):
        y = x[: len(shift)] - np.array(shift)[:, None]
        big, small = (
            hole(np.array(centre[: len(shift)]), radius)(y)
            for centre, radius in (((0.51, 0.48, 0.52), 0.43), ((0.04, 0.02, 0.97), 0.17))
        )
        return np.minimum(np.maximum(big, small), big * -1 + 0.33)

    return level


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("cells", "moved", "rules"),
    [
        ((20, 20), (9, 7), [MinThickness(0.13), MinGap(0.12)]),
        pytest.param((8, 8, 8), (3, 4, 5), [], marks=pytest.mark.long),
    ],
)
def test_a_shifted_start_gives_the_shifted_design(cells, moved, rules):
    designs = []
    for shift in (np.zeros(len(cells)), np.divide(moved, cells)):
        phi, run = optimiser(lumps(shift), cells, rules, max_iterations=4)
        for _ in run:
            design = gathered(phi, cells)
        designs.append(design)
    assert np.abs(rolled(designs[0], moved) - designs[1]).max() < 1e-5


@pytest.mark.mpi
def test_a_refined_cell_stays_periodic_and_its_saved_design_loads(folder):
    hasty = cutshape.NullSpace(tolerance=0.05)
    phi, run = optimiser(lumps((0.1, 0.2)), (8, 8), method=hasty, refinements=1, output=folder)
    design = gathered(run.run().phi, (16, 16))
    saved = cutshape.load_design(folder, phi.function_space.mesh)
    assert np.array_equal(gathered(saved, (16, 16)), design)


@pytest.mark.mpi
def test_the_distance_is_to_the_nearest_image():
    msh = unit_box(10, 10)
    phi = cutshape.level_set(msh, lambda x: 3 * (np.abs((x[0] + 0.3) % 1 - 0.5) - 0.17))
    grid = Wrapped.of_cell(phi.function_space, Periodic(msh, [(1, 0)]))
    expected = phi.x.array / 3
    levelset.Redistance(width=9)(fem.Function(grid.space, phi.x))
    assert np.allclose(phi.x.array, expected, atol=1e-14)


@pytest.mark.mpi
@pytest.mark.parametrize("centre", [(0.5, 0.5), (0.02, 0.97), (0.3, 0.0)])
def test_a_grain_is_dropped_wherever_it_lies(centre):
    """It lies in the hole of a sheet, which is held by nothing but its own images."""
    msh = unit_box(20, 20)
    phi = cutshape.level_set(msh, lambda x: 0.12 - np.abs(hole(centre, 0.29)(x)))
    periodic, solid = Periodic(msh, np.eye(2)), cutshape.Cut(phi).inside
    V = phi.function_space
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a, L = physics.heat_conduction(u, v, solid), v.dx(0) * solid.dx
    work = Functional(ufl.action(L, uh), [cutshape.LinearProblem(a, L, u=uh, periodic=periodic)])
    drop_isolated(Optimiser(work, phi, rules=[periodic])._model)
    assert cutshape.assemble_scalar(1 * solid.dx) == pytest.approx(1 - np.pi * 0.41**2, rel=0.01)


@pytest.mark.parametrize("part", ["Transport", "Picard"])
def test_the_papers_parts_keep_the_design_periodic(part):
    kind = {"Transport": "motion", "Picard": "reinitialisation"}[part]
    method = cutshape.NullSpace(**{kind: getattr(levelset, part)()})
    phi, run = optimiser(lumps((0.3, 0.4)), (12, 12), method=method, max_iterations=1)
    for _ in run:
        gathered(phi, (12, 12))


def test_a_start_that_is_not_periodic_is_made_so_even_if_rules_lacks_it():
    with pytest.warns(UserWarning, match="rules lacks"):
        phi, run = optimiser(lambda x: 0.35 - np.hypot(x[0] - 0.8, x[1]), (10, 10), listed=False)
    next(iter(run))
    gathered(phi, (10, 10))


@pytest.mark.long
@pytest.mark.mpi
def test_a_block_becomes_a_laminate_and_resumes(folder):
    """No cell conducts better than the mean of its phases, and a laminate does so."""
    options = {"mean": (1, 0), "rules": [Mirror((0, 0.25), (0, 1))], "output": folder}
    optimiser(None, (12, 12), max_iterations=3, **options)[1].run()
    phi, run = optimiser(None, (12, 12), resume=True, check=True, **options)
    result = run.run()
    assert result.converged
    assert result.check.objective == pytest.approx(-0.505, rel=0.01)
    design = gathered(phi, (12, 12))
    apart = np.abs(design - rolled(design[:, ::-1], (0, 7)))
    assert apart[np.abs(design) < 0.5 / 12].max() < 0.5 / 12


def test_every_way_to_write_a_stiffness_has_one_layout():
    msh = unit_box(8, 8)
    phi, periodic = cutshape.level_set(msh), Periodic(msh, np.eye(2))
    solid, V = cutshape.Cut(phi).inside, fem.functionspace(msh, ("Lagrange", 1))
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    e = fem.Constant(msh, (1.0, 2.0))
    L = -ufl.dot(e, ufl.grad(v)) * solid.dx(degree=2)
    a = physics.heat_conduction(u, v, solid)
    problems, g = [cutshape.LinearProblem(a, L, u=uh, periodic=periodic)], e + ufl.grad(uh)
    volume, values = Functional(1 * solid.dx), []
    for J in (
        Functional(ufl.dot(g, g) * solid.dx, problems),
        Functional(ufl.dot(g, e) * solid.dx, problems),
        5 * volume - Functional(ufl.action(L, uh), problems),
    ):
        half = [Constraint(volume, upper=0.5)]
        run = Optimiser(-J, phi, constraints=half, rules=periodic, layout=True, verbose=False)
        values.append(next(iter(run)).objective)
    assert values[1:] == pytest.approx([values[0]] * 2, rel=1e-4)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (Cyclic((0.5, 0.5), (0, 0, 1), 3), "not one of the tiling"),
        (Casting((0, 1)), "square to every shift"),
        (Extrusion((1, 1)), "square or parallel"),
        (Periodic(unit_box(2, 2, comm=MPI.COMM_SELF), [(1, 0)]), "another mesh"),
    ],
)
def test_rules_that_a_cell_cannot_obey_are_refused(rule, words):
    with pytest.raises(InputError, match=words):
        optimiser(None, (4, 4), [rule])
