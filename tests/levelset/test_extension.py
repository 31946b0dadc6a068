"""Hilbertian extension-regularisation."""

import numpy as np
import pytest
from nodal import coordinates, gathered, radius, unit_box

import cutshape
from cutshape.levelset import Hilbertian

pytestmark = pytest.mark.mpi


def area_gradient(cells, f):
    phi = cutshape.level_set(unit_box(cells, cells), f)
    return phi, cutshape.Functional(1 * cutshape.Cut(phi).inside.dx).gradient(phi)


@pytest.mark.parametrize("length", [2, 4])
def test_a_line_source_spreads_as_the_greens_function(length):
    phi, gradient = area_gradient(40, lambda x: x[0] - 0.5)
    x, speed = gathered(Hilbertian(length=length)(phi, gradient))
    # The solution of -a^2 g'' + g = -delta(x - 1/2) with g' = 0 at both ends.
    a = length * np.sqrt(2) / 40
    exact = -np.cosh((0.5 - abs(x[0] - 0.5)) / a) / (2 * a * np.sinh(0.5 / a))
    middle = np.isclose(x[1], 0.5)
    np.testing.assert_allclose(speed[middle], exact[middle], atol=0.01 * abs(exact).max())


def test_the_speed_is_zero_on_whichever_vertices_are_kept_and_still_descends():
    phi, gradient = area_gradient(16, lambda x: radius(x) - 0.3)
    extension, x = Hilbertian(), coordinates(phi)
    for kept in (x[0] < 0.4, x[1] > 0.7):
        speed = extension(phi, gradient, kept).x.array
        assert not speed[kept].any()
        assert gathered(phi, speed * gradient.array)[1].sum() > 0


def test_a_zero_gradient_gives_a_zero_speed():
    phi, gradient = area_gradient(16, lambda x: x[0] - 2)
    assert not Hilbertian()(phi, gradient).x.array.any()


def test_kept_must_have_an_entry_for_each_vertex():
    phi, gradient = area_gradient(16, lambda x: radius(x) - 0.3)
    with pytest.raises(cutshape.CutShapeError, match="truth value for each"):
        Hilbertian()(phi, gradient, np.array([3, 4]))
