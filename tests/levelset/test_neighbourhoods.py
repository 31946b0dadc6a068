"""The links of vertices, and the test by boxes that comes before a search."""

from itertools import combinations

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from scipy.spatial.distance import cdist

import cutshape
from cutshape.geometry.grid import Grid
from cutshape.geometry.links import Links
from cutshape.geometry.nearest import within_reach
from cutshape.optimise.connection import Cracks

CELLS = 4


def grid_on(comm, dim):
    make = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    grid = Grid.of(cutshape.level_set(make(comm, *[CELLS] * dim)).function_space)
    return grid, np.rint(CELLS * grid.points).astype(int) @ (CELLS + 1) ** np.arange(dim)


def characteristics(dim, members):
    """By the definition: the alternating count of the marked simplices of each link."""
    grid, numbers = grid_on(MPI.COMM_SELF, dim)
    cells, result = np.sort(numbers[grid.cells]).tolist(), np.zeros(len(members))
    for simplex in {s for c in cells for k in range(2, dim + 2) for s in combinations(c, k)}:
        for vertex in simplex:
            result[vertex] += (-1) ** len(simplex) * all(members[v] for v in simplex if v != vertex)
    return result


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [2, 3])
def test_the_characteristic_of_each_link(dim):
    grid, numbers = grid_on(MPI.COMM_WORLD, dim)
    members = np.random.default_rng(0).random((CELLS + 1) ** dim) < 0.6
    for marked in (False, True):
        expected = characteristics(dim, members) * (members == marked)
        assert np.array_equal(Links(grid).euler(members[numbers], marked), expected[numbers])


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [2, 3])
def test_only_the_changes_that_make_cracks_are_undone(dim):
    grid, _numbers = grid_on(MPI.COMM_WORLD, dim)
    height = np.rint(CELLS * grid.points[:, 0])
    slab = np.where(height == 0, -1.0, 1.0)
    cracks = Cracks(grid, slab)
    for second, stays in ((1, True), (2, False), (3, True)):  # one layer of void is a crack
        wanted = np.where(height == second, -1.0, slab)
        cracks.undo(values := wanted.copy())
        assert np.array_equal(values, wanted if stays else slab)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("reach", [1e-9, 0.03, 0.11, 5.0])
def test_no_point_within_reach_is_missed(dim, reach):
    random = np.random.default_rng(1)
    sources = random.random((20, dim)) * [1, 0.3, 0][:dim]
    ways = random.normal(size=(2000, dim))
    ways *= reach / np.linalg.norm(ways, axis=1, keepdims=True)
    points = np.vstack([np.tile(sources, (100, 1)) + ways, random.uniform(-1, 2, (2000, dim))])
    gaps, found = cdist(points, sources).min(axis=1), within_reach(points, sources, reach)
    assert np.isin(np.flatnonzero(gaps <= reach * (1 + 1e-6)), found).all()
    assert reach > 1 or len(found) < 3000
