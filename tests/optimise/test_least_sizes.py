"""Least thicknesses and gaps, measured on a picture of the design."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from bars import bar, picture, too_narrow
from cases import cantilever
from dolfinx import mesh
from makeable import drawn
from problems import blob, nodal, steps, stiffest
from problems import cantilever as perforated

import cutshape
from cutshape import Functional, InputError, NullSpace, Optimiser, shapes
from cutshape.manufacturing import MinGap, MinThickness

PIXEL = 0.004


@pytest.fixture(scope="module")
def free():
    case = cantilever(50)
    return Optimiser(**case, check=False).run().objective, picture(case["phi"], PIXEL)


@pytest.mark.mpi
@pytest.mark.long
def test_no_member_is_thinner_than_asked(free):
    def thin(solid):
        return too_narrow(np.pad(solid, 1), 0.9 * 0.12, PIXEL)

    case = cantilever(50, rules=[MinThickness(0.12)])
    result = Optimiser(**case).run()
    assert result.converged and result.objective < 1.08 * free[0]
    assert thin(picture(case["phi"], PIXEL)) < 0.01 < 0.05 < thin(free[1])


def test_no_gap_is_narrower_than_asked(free):
    def narrow(solid):
        return too_narrow(~np.pad(solid, 100), 0.9 * 0.2, PIXEL) * (~np.pad(solid, 100)).sum()

    case = cantilever(50, rules=[MinGap(0.2)])
    result = Optimiser(**case).run()
    assert result.converged and result.objective < 1.08 * free[0]
    assert narrow(picture(case["phi"], PIXEL)) < 0.01 * free[1].sum() < narrow(free[1])


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "cells"), [(2, 30), pytest.param(3, 14, marks=pytest.mark.long)])
def test_the_lightest_bar_is_as_thick_as_the_rule(dim, cells):
    """The bound would allow half the section, so the rule sets it."""
    p, size = bar(dim, cells), 0.3
    section = size if dim == 2 else np.pi * size**2 / 4
    p.phi.interpolate(shapes.cylinder([-1, 0.5, 0.5][:dim], [3, 0.5, 0.5][:dim], 0.25))
    bound = cutshape.Constraint(p.compliance, upper=4 / section)
    posed = p.posed | {"objective": p.fraction, "constraints": [bound]}
    Optimiser(**posed, rules=[MinThickness(size)], max_iterations=30, check=False).run()
    middle = ufl.conditional(abs(ufl.SpatialCoordinate(p.mesh)[0] - 1) < 0.5, 1, 0)
    found = cutshape.assemble_scalar(middle * p.solid.dx)
    assert 0.93 < (found / section) ** (1 / (dim - 1)) < 1.15


@pytest.mark.parametrize(
    ("rule", "match"),
    [
        (MinThickness(0.02), r"less than a cell.*0\.05"),
        (MinGap(0.02), "less than a cell"),
        (MinThickness(40), "2 x 1"),
        (MinThickness(0.7), r"MinThickness\(0.7\).*cannot reach 0.4.*0\.[78]"),
        (0.1, "cutshape.manufacturing"),
    ],
)
def test_a_size_that_cannot_be_held_is_refused_with_the_figures(rule, match):
    with pytest.raises(InputError, match=match):
        Optimiser(**bar().posed, rules=[rule]).run()


@pytest.mark.parametrize("size", [0, -1, np.nan, "1"])
def test_a_size_is_a_positive_number(size):
    with pytest.raises(InputError, match="size"):
        MinThickness(size)


def test_the_papers_recipe_takes_no_rules():
    with pytest.raises(InputError, match="NullSpace"):
        Optimiser(**bar().posed, rules=[MinGap(0.2)], method=cutshape.AugmentedLagrangian())


def test_a_rule_that_kept_regions_break_is_no_convergence():
    p = blob(mesh.create_unit_square(MPI.COMM_WORLD, 30, 30), lambda x: 0.04 - abs(x[0] - 0.5))
    result = Optimiser(
        Functional(1 * p.cut.outside.dx),
        p.phi,
        keep_solid=lambda x: abs(x[0] - 0.5) > 0.06,
        keep_void=lambda x: abs(x[0] - 0.5) < 0.01,
        rules=[MinGap(0.25)],
    ).run()
    assert not result.converged and "a gap at (0.5" in result.reason


@pytest.mark.mpi
def test_a_trial_tends_to_the_design_as_its_step_shrinks():
    for step in (1e-2, 1e-4):
        p = perforated()
        designs = [
            nodal(p.phi)
            for _, _ in zip(range(3), stiffest(p, method=NullSpace(step=step)), strict=False)
        ]
        assert 0 < np.abs(np.diff(designs, axis=0)).max() < 3 * step * 0.1


def test_kept_solid_on_the_boundary_is_backed_by_a_layer():
    p = bar()
    p.phi.interpolate(lambda x: abs(x[1] - 0.5) - 0.1)
    steps(Optimiser(**p.posed), 0)
    x = p.phi.function_space.tabulate_dof_coordinates().T
    assert (p.phi.x.array[(x[0] > 1.94) & (abs(x[1] - 0.5) < 0.16)] < 0).all()


@pytest.mark.mpi
def test_a_thread_of_single_vertices_goes_though_the_mesh_overrates_it():
    """A flow is held back by each solid vertex, however small its solid. So is this objective."""
    msh = mesh.create_unit_cube(MPI.COMM_WORLD, 10, 10, 10)
    slab = shapes.box([-1, -1, -1], [2, 2, 0.205])
    loop = np.array([[3, 5, 3], [3, 5, 4], [4, 5, 5], [5, 5, 5], [5, 5, 4], [5, 5, 3]]) / 10

    def start(x):
        on_loop = np.isclose(x.T[:, None], loop).all(axis=2).any(axis=1)
        return np.where(on_loop, -0.01, np.minimum(x[2] - 0.205, 0.1))

    phi = cutshape.level_set(msh, start)
    high = ufl.And(phi < 0, ufl.SpatialCoordinate(msh)[2] > 0.25)
    vertices = ufl.conditional(high, 1, 0) * ufl.dx(scheme="vertex", degree=1)
    objective = Functional(1 * cutshape.Cut(phi).inside.dx - 0.6 * vertices)
    assert np.isclose(cutshape.assemble_scalar(vertices), len(loop) * 0.1**3)
    Optimiser(objective, phi, keep_solid=slab, max_iterations=8, check=False).run()
    assert cutshape.assemble_scalar(vertices) == 0


def test_the_wall_around_a_bore_is_as_thick_as_the_rule():
    """The lightest design is the ring that the rule leaves around the kept skin."""
    msh = drawn(0.04, (1, 1), hole=(0.5, 0.5, 0.08))
    p = blob(msh, shapes.ball([0.5, 0.5], 0.33))
    options = {"keep_solid": shapes.ball([0.5, 0.5], 0.1), "rules": [MinThickness(0.15)]}
    assert Optimiser(p.area, p.phi, **options).run().converged
    assert np.sqrt(p.area.value() / np.pi + 0.08**2) == pytest.approx(0.08 + 0.15, abs=0.01)


@pytest.mark.mpi
@pytest.mark.parametrize("scale", [1, 1e-4])
def test_a_kept_shape_is_kept_up_to_its_outline(scale):
    disc, p = shapes.ball([0.5, 0.5], 0.22), blob(drawn(0.04, (1, 1)), shapes.ball([0.5, 0.5], 0.3))
    Optimiser(p.area, p.phi, keep_solid=shapes.union(lambda x: scale * disc(x))).run()
    assert p.area.value() == pytest.approx(np.pi * 0.22**2, rel=0.015)
