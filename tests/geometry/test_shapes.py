"""Shapes, against distances worked out on paper."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

import cutshape
from cutshape import shapes
from cutshape.errors import InputError

INF = np.inf
DISC, SQUARE = shapes.ball((0, 0), 1), shapes.box((0, 0), (2, 2))


@pytest.mark.parametrize(
    ("shape", "point", "expected"),
    [
        (shapes.ball((1, 1), 2), (4, 5, 7), 3),
        (shapes.ball((1, 1, 1), 4), (2, 3, 3), -1),
        (shapes.box((0, 0), (2, 1)), (5, 5, 9), 5),
        (shapes.box((0, 0), (2, 1)), (1, 0.75, 0), -0.25),
        (shapes.box((0, 0, 0), (1, 1, 1)), (-1, 3, -2), 3),
        (shapes.box((1, -INF), (INF, INF)), (3, 8, 0), -2),
        (shapes.cylinder((0, 0, 0), (0, 0, 2), 1), (0, 4, 6), 5),
        (shapes.cylinder((0, 0, 0), (0, 0, 2), 1), (0.3, 0.4, 1), -0.5),
        (shapes.cylinder((0, 0), (3, 4), 1), (3 - 2.4, 4 + 1.8, 5), 2),
        (shapes.cosine_holes(4, 0.1), (0.25, 0, 0), 0.15),
        (shapes.cosine_holes(4, 0.025), (0.25, 0.5, 0.25), -0.275),
        (shapes.round_holes((0.5, 0.5), 0.1, (1, 2)), (-2.2, 4.9, 3), -0.4),
        (shapes.round_holes((0, 0, 0), 0.4, 1), (3.1, -0.2, 0.8), 0.1),
        (shapes.union(DISC, SQUARE, lambda x: 9), (1.5, 1, 0), -0.5),
        (shapes.intersection(DISC, SQUARE), (-0.5, 0, 0), 0.5),
        (shapes.difference(SQUARE, DISC, lambda x: x[0] + 5), (0.3, 0.4, 0), 0.5),
        (shapes.complement(DISC), (3, 4, 0), -4),
    ],
)
def test_value_at_a_point(shape, point, expected):
    assert shape(np.transpose([point] * 3)) == pytest.approx([expected] * 3, abs=1e-14)
    assert shape(point) == pytest.approx(expected, abs=1e-14)
    assert shape(np.empty((3, 0))).shape == (0,)


@pytest.mark.mpi
@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_a_marker_includes_the_surface_despite_rounding(size):
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (size, size)], (10, 10))
    pad = shapes.box((0.1 * size, 0), (0.3 * size, 0.7 * size))
    cells = mesh.locate_entities(msh, 2, pad.contains)
    assert msh.comm.allreduce(np.sum(cells < msh.topology.index_map(2).size_local)) == 2 * 2 * 7


@pytest.mark.mpi
def test_a_shape_makes_a_level_set():
    msh = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)
    phi = cutshape.level_set(msh, shapes.box((-INF, -INF, -INF), (INF, INF, 0.3)))
    heights = phi.function_space.tabulate_dof_coordinates()[:, 2]
    np.testing.assert_allclose(phi.x.array, heights - 0.3, atol=1e-15)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: shapes.ball(0.5, 1), "centre must be a point"),
        (lambda: shapes.ball((0, np.nan), 1), "centre must be a point"),
        (lambda: shapes.ball(("a", "b"), 1), "centre must be a point"),
        (lambda: shapes.ball((0, 0), -1), "radius must be a positive"),
        (lambda: shapes.box((0, 1), (1, 0)), "below"),
        (lambda: shapes.box((0, 0), (1, 1, 1)), "below"),
        (lambda: shapes.box((-INF, -INF), (INF, INF)), "finite side"),
        (lambda: shapes.cylinder((0, 0), (0, 0), 1), "two points"),
        (lambda: shapes.cosine_holes(4, 0.3), "one phase"),
        (lambda: shapes.round_holes((0, 0), 0.1, (1, 1, 1)), "one number or 2"),
        (lambda: shapes.round_holes((0, 0), 0.1, 0), "spacing must be a positive"),
        (lambda: shapes.union(), "at least one"),
        (lambda: shapes.union([DISC, SQUARE]), "separate arguments"),
        (lambda: shapes.union(DISC.contains)(np.zeros((3, 1))), "negative inside"),
        (lambda: DISC(np.zeros((5, 3))), r"shape \(3, n\)"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
