"""Reinitialisation by exact distance."""

from itertools import combinations

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from nodal import coordinates, gathered, unit_box, volume

import cutshape
from cutshape.levelset import Redistance


def brute_force(phi):
    """The distance from every vertex to the interface, from every simplex of crossing points."""
    x, values, cells = coordinates(phi).T, phi.x.array, phi.function_space.dofmap.list
    best = np.full(len(x), np.inf)
    for cell in cells:
        crossings = [
            (values[j] * x[i] - values[i] * x[j]) / (values[j] - values[i])
            for i in cell[values[cell] < 0]
            for j in cell[values[cell] >= 0]
        ]
        for count in range(1, len(cell)):
            for origin, *others in combinations(crossings, count):
                sides = np.reshape(others, (-1, 3)) - origin
                weights = (x - origin) @ np.linalg.pinv(sides, rcond=1e-10)
                within = (weights >= 0).all(axis=1) & (weights.sum(axis=1) <= 1)
                gaps = np.linalg.norm(x - origin - weights @ sides, axis=1)
                best[within] = np.minimum(best, gaps)[within]
    return np.where(values < 0, -best, best)


def wavy(x):
    return np.sin(7 * x[0] + 1) * np.cos(5 * x[1]) + np.sin(6 * x[2]) / 2 + 0.3


SHAPES = {
    "wavy": wavy,
    "corner": lambda x: 5 * (x.sum(axis=0) - 0.1),  # most ranks own none of the interface
    "zeros": lambda x: np.round(1.4 * wavy(x)),
}


@pytest.mark.mpi3
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("cells", [(9, 11), (4, 5, 3)], ids=["2d", "3d"])
def test_values_are_the_exact_distance_on_a_graded_mesh(cells, shape):
    def graded(alone):
        msh = unit_box.__wrapped__(*cells, alone=alone)
        msh.geometry.x[:] **= 1.7
        return cutshape.level_set(msh, SHAPES[shape])

    whole, phi = graded(True), graded(False)
    expected = gathered(whole, brute_force(whole))[1]
    Redistance(width=1000)(phi)
    values = gathered(phi)[1]
    np.testing.assert_allclose(values, expected, atol=1e-12)
    np.testing.assert_array_equal(values < 0, gathered(whole)[1] < 0)


@pytest.mark.mpi3
@pytest.mark.parametrize("ghosts", [mesh.GhostMode.shared_facet, mesh.GhostMode.none])
def test_values_beyond_the_band_are_those_at_its_edge(ghosts):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16, ghost_mode=ghosts)
    phi = cutshape.level_set(msh, lambda x: 7 * (x[0] - 0.4))
    Redistance(width=2)(phi)
    x, edge = coordinates(phi), 2 * np.sqrt(2) / 16
    inner = (x[1] > 0.01) & (x[1] < 0.99)  # two corners have no diagonal edge
    np.testing.assert_allclose(phi.x.array[inner], np.clip(x[0] - 0.4, -edge, edge)[inner])


@pytest.mark.mpi
def test_a_thin_strip_survives_100_reinitialisations():
    phi = cutshape.level_set(unit_box(32, 32), lambda x: 3 * (abs(x[1] - 0.5) - 0.04))
    for _ in range(100):
        Redistance()(phi)
    assert volume(phi) == pytest.approx(0.08, abs=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_level_set_with_no_interface_keeps_its_sign(sign):
    phi = cutshape.level_set(unit_box(8, 8), lambda x: sign * (1 + x[0]))
    Redistance()(phi)
    assert (sign * phi.x.array > 0).all() and np.isfinite(phi.x.array).all()
