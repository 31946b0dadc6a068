"""The paper's reinitialisation."""

import numpy as np
import pytest
from dolfinx import mesh
from nodal import gathered, radius, unit_box, volume

import cutshape
from cutshape.levelset import Picard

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
