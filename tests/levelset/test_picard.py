"""The paper's reinitialisation."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from basix.ufl import element
from dolfinx import mesh
from nodal import gathered, like, radius, unit_box, volume

import cutshape
from cutshape.levelset import Hilbertian, Picard, Transport

BOTH = pytest.mark.parametrize("stabilisation", ["viscosity", "interior_penalty"])


def distorted(x):
    return (radius(x) - 0.3) * (2 + x[0])


def errors(stabilisation, cells, start=distorted):
    """The error near the circle of radius 0.3, and the error in the radius."""
    phi = cutshape.level_set(unit_box(cells, cells), start)
    Picard(stabilisation=stabilisation)(phi)
    x, values = gathered(phi)
    exact = radius(x) - 0.3
    return abs(values - exact)[abs(exact) < 0.1].max(), abs(np.sqrt(volume(phi) / np.pi) - 0.3)


@pytest.mark.mpi
@pytest.mark.parametrize(("stabilisation", "order"), [("viscosity", 1), ("interior_penalty", 2)])
def test_a_distorted_circle_tends_to_a_distance_and_stays_in_place(stabilisation, order):
    # Artificial viscosity is an error of order h in the equation. The penalty is consistent.
    (coarse, _), (fine, moved) = errors(stabilisation, 32), errors(stabilisation, 64)
    assert np.log2(coarse / fine) > order - 0.25
    assert moved < 0.05 / 64


def test_the_interior_penalty_is_exact_for_a_plane():
    phi = cutshape.level_set(unit_box(8, 8), lambda x: 3 * x[0] + 4 * x[1] - 3.3)
    Picard(stabilisation="interior_penalty")(phi)
    x, values = gathered(phi)
    np.testing.assert_allclose(values, (3 * x[0] + 4 * x[1] - 3.3) / 5, atol=1e-9)


@BOTH
def test_units_make_no_difference(stabilisation):
    results = []
    for size in (1, 1000):
        msh = mesh.create_rectangle(unit_box(8, 8).comm, [[0, 0], [size, size]], [12, 12])
        phi = cutshape.level_set(msh, lambda x, size=size: distorted(x / size))
        Picard(stabilisation=stabilisation)(phi)
        results.append(gathered(phi)[1] / size)
    np.testing.assert_allclose(*results, atol=1e-8)


def test_a_start_that_is_flat_away_from_the_interface_is_filled_in():
    phi = cutshape.level_set(unit_box(32, 32), lambda x: np.clip(x[0] - 0.3, -0.05, 0.05))
    Picard()(phi)
    x, values = gathered(phi)
    far = (x[0] > 0.55) & (x[0] < 0.85)
    assert np.polyfit(x[0, far], values[far], 1)[0] == pytest.approx(1, abs=0.01)


def test_a_level_set_with_no_interface_stays_as_it_is():
    phi = cutshape.level_set(unit_box(8, 8), lambda x: -1 - x[0])
    before = phi.x.array.copy()
    Picard()(phi)
    np.testing.assert_array_equal(phi.x.array, before)


def ball(x, dim):
    return radius(x, dim, 0.6) - 0.23


AWKWARD = {
    "dip": lambda x, dim: np.minimum(ball(x, dim), radius(x, dim, 0.125) + 1e-3),
    "dip to zero": lambda x, dim: np.minimum(ball(x, dim), radius(x, dim, 0.125)),
    "steps": lambda x, dim: np.sign(ball(x, dim)),
    "zero outside": lambda x, dim: np.minimum(ball(x, dim), 0),
    "next to zero inside": lambda x, dim: np.maximum(ball(x, dim), -1e-200),
    "decay": lambda x, dim: ball(x, dim) * np.exp(-30 * abs(ball(x, dim))),
    "speck": lambda x, dim: radius(x, dim, 0.125) - 1e-12,
    "noise": lambda x, dim: np.sin(1e4 * (1.2345 * x[0] + 7.77 * x[1] ** 2 + 3.3 * x[2])),
}


def crossings(phi):
    """For each pair of vertices of each cell, where phi is zero between them, or else NaN."""
    values = phi.x.array[phi.function_space.dofmap.list]
    a, b = values[:, :, None], values[:, None, :]
    with np.errstate(all="ignore"):
        return np.where((a < 0) != (b < 0), a / (a - b), np.nan)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("stabilisation", "cells"),
    [("viscosity", (32, 32)), ("interior_penalty", (32, 32)), ("viscosity", (8, 8, 8))],
)
def test_no_dip_or_flat_makes_or_moves_an_interface(stabilisation, cells):
    dim = len(cells)
    phi = cutshape.level_set(unit_box(*cells))
    for name, start in AWKWARD.items():
        phi.interpolate(lambda x, start=start: start(x, dim))
        signs, before = phi.x.array < 0, crossings(phi)
        Picard(stabilisation=stabilisation)(phi)
        np.testing.assert_array_equal(phi.x.array < 0, signs, name)
        np.testing.assert_allclose(crossings(phi), before, 0, 0.01 + 1e-9, err_msg=name)
        if name not in ("speck", "noise"):
            x, values = gathered(phi)
            assert abs(values - ball(x, dim)).max() < 3 / cells[0], name


@pytest.mark.mpi
def test_a_body_with_no_interface_stays_as_it_is():
    square, halves = np.array([[0, 0], [1, 0], [0, 1], [1, 1.0]]), np.array([[0, 1, 2], [1, 2, 3]])
    points, cells = np.vstack([square, square + 2]), np.vstack([halves, halves + 4])
    rows = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    domain = ufl.Mesh(element("Lagrange", "triangle", 1, shape=(2,)))
    msh = mesh.create_mesh(MPI.COMM_WORLD, cells[rows], domain, points[rows])
    phi = cutshape.level_set(msh, lambda x: 5 * (x[0] - 0.4))
    Picard()(phi)
    x, values = gathered(phi)
    np.testing.assert_allclose(values, (x[0] - 0.4) * np.where(x[0] > 1.5, 5, 1), atol=1e-9)


@pytest.mark.parametrize("name", ["reinitialisation", "transport", "extension"])
def test_a_part_takes_the_options_under_its_own_prefix_alone(name):
    def run(prefix):
        phi = cutshape.level_set(unit_box(8, 8), distorted)
        speed = like(phi, lambda x: 0.1 + 0.1 * x[0])
        part, *arguments = {
            "reinitialisation": (Picard(),),
            "transport": (Transport(), speed, 1.0),
            "extension": (Hilbertian(), speed.x),
        }[name]
        options = PETSc.Options(prefix)
        options["ksp_max_it"], options["pc_type"] = 1, "none"
        try:
            part(phi, *arguments)
        finally:
            del options["ksp_max_it"], options["pc_type"]

    run("cutshape_")
    with pytest.raises(cutshape.SolveError, match="DIVERGED_ITS"):
        run(f"cutshape_{name}_")
