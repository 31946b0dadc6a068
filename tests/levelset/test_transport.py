"""Moving the interface."""

import numpy as np
import pytest
from nodal import gathered, like, radius, unit_box, volume

import cutshape
from cutshape.levelset import NodalUpdate, Transport


@pytest.mark.mpi
@pytest.mark.parametrize("motion", [Transport(), NodalUpdate()], ids=["transport", "nodal"])
@pytest.mark.parametrize("speed", [0.5, -0.5])
def test_a_circle_grows_by_speed_times_time(motion, speed):
    phi = cutshape.level_set(unit_box(32, 32), lambda x: radius(x) - 0.3)
    motion(phi, like(phi, lambda x: speed + 0 * x[0]), 0.16)
    assert np.sqrt(volume(phi) / np.pi) == pytest.approx(0.3 + 0.16 * speed, abs=0.05 / 32)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_plane_moves_exactly_whatever_its_slope(scale):
    def plane(x):
        return scale * (0.6 * x[0] + 0.8 * x[1] - 0.7)

    phi = cutshape.level_set(unit_box(8, 8), plane)
    Transport()(phi, like(phi, lambda x: 1 + 0 * x[0]), 0.1)
    x, values = gathered(phi)
    np.testing.assert_allclose(values, plane(x) - 0.1 * scale, atol=1e-9 * scale)


def test_time_stepping_has_order_two():
    # With speed x, the level set x - 1/2 becomes x exp(-t) - 1/2, which the mesh holds exactly.
    errors = []
    for steps in (2, 4):
        phi = cutshape.level_set(unit_box(8, 8), lambda x: x[0] - 0.5)
        Transport(steps=steps)(phi, like(phi, lambda x: x[0]), 0.4)
        x, values = gathered(phi)
        errors.append(abs(values - (x[0] * np.exp(-0.4) - 0.5)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)


def test_only_the_weighted_penalty_leaves_a_kept_region_alone():
    """A hole rests against the kept region x > 1/2, and the solid pushes in from the far side."""
    crept = {}
    for weighted in (True, False):
        phi = cutshape.level_set(unit_box(24, 24), lambda x: radius(x) - 0.2)
        speed = like(phi, lambda x: np.clip(4 * (0.4 - x[0]), 0, 1))
        x, before = gathered(phi)
        for _ in range(5):
            Transport(weighted=weighted, steps=2)(phi, speed, 0.04)
        crept[weighted] = 24 * abs(gathered(phi)[1] - before)[(x[0] > 0.6) & (abs(before) < 0.04)]
    assert crept[True].max() < 1e-3
    assert crept[False].max() > 10 * crept[True].max()


def test_zero_speed_and_a_flat_level_set_change_nothing():
    for f, speed in ((lambda x: radius(x) - 0.3, 0), (lambda x: -1 + 0 * x[0], 1)):
        phi = cutshape.level_set(unit_box(8, 8), f)
        before = phi.x.array.copy()
        Transport()(phi, like(phi, lambda x, speed=speed: speed + 0 * x[0]), 0.1)
        np.testing.assert_allclose(phi.x.array, before, atol=1e-9)
