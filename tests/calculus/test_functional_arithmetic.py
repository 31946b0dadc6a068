"""Sums, products, ratios and powers of functionals, on the strip x < s."""

from math import log

import numpy as np
import pytest
import ufl
from boxes import assert_close, cut_box, exactly, inner, random_function, wavy_cut

import cutshape
from cutshape.errors import InputError, SolveError

S = 0.3


def area_and_moment(cut):
    """On the strip these are s and s^2 / 2."""
    x = ufl.SpatialCoordinate(cut.mesh)
    return cutshape.Functional(1 * cut.inside.dx), cutshape.Functional(x[0] * cut.inside.dx)


def power(factor, exponent):
    """The value and two derivatives of factor * s^exponent."""
    return factor * S**exponent * np.array([1, exponent / S, exponent * (exponent - 1) / S**2])


FORMULAE = {
    "weighted sum": (
        lambda A, M: 1 + np.float64(2) * A - M * 3 + 0.5,
        power(1.5, 0) + power(2, 1) - power(1.5, 2),
    ),
    "signs": (lambda A, M: 2 - (-M) + (+A) / 4, power(2, 0) + power(0.5, 2) + power(0.25, 1)),
    "product": (lambda A, M: A * M * A, power(0.5, 4)),
    "ratio": (lambda A, M: A / M + 3 / A, power(5, -1)),
    "root": (lambda A, M: M ** (1 / 8), power(0.5 ** (1 / 8), 1 / 4)),
    "penalty at its target": (lambda A, M: (A - S) ** 2, [0, 0, 2]),
    "negative base": (lambda A, M: (-A) ** 3.0, power(-1, 3)),
    "exponential": (lambda A, M: 2**A, 2**S * log(2) ** np.arange(3)),
    "functional exponent": (
        lambda A, M: A**A,
        S**S * np.array([1, 1 + log(S), (1 + log(S)) ** 2 + 1 / S]),
    ),
}


@pytest.mark.parametrize("name", FORMULAE)
def test_value_and_derivatives_as_the_strip_widens(name):
    formula, (value, slope, bend) = FORMULAE[name]
    cut = cut_box(lambda x: x[0] - S, 4, 4)
    J, widen = formula(*area_and_moment(cut)), -np.ones_like(cut.phi.x.array)
    assert J.value() == exactly(value)
    assert inner(J.gradient(cut.phi), widen) == exactly(slope)
    assert inner(J.hessian_action(cut.phi, widen), widen) == exactly(bend)
    assert cut.mesh.comm.allreduce(J.hessian(cut.phi).getRowSum().array.sum()) == exactly(bend)


@pytest.mark.mpi3
def test_the_matrix_of_a_ratio_equals_its_action():
    cut = wavy_cut(2)
    area, moment = area_and_moment(cut)
    centroid, direction = moment / area, random_function(cut.mesh, ("P", 1))
    product = (centroid.hessian(cut.phi) @ direction.x.petsc_vec).array
    assert_close(product, centroid.hessian_action(cut.phi, direction).array[: len(product)])
    orders = cutshape.taylor_test(centroid, cut.phi, hessian=True)
    assert orders == pytest.approx([3] * 3, abs=0.05)


def test_a_p_norm_with_respect_to_its_field_and_to_the_shape():
    cut = cut_box(lambda x: x[0] - S, 4, 4)
    u = random_function(cut.mesh, ("P", 1))
    u.interpolate(lambda x: x[0])
    area, _ = area_and_moment(cut)
    norm, factor = (cutshape.Functional(u**4 * cut.inside.dx) / area) ** (1 / 4), 5**-0.25
    assert norm.value() == exactly(factor * S)
    assert inner(norm.gradient(cut.phi), np.ones_like(u.x.array)) == exactly(-factor)
    assert inner(norm.gradient(u), u.x.array) == exactly(factor * S)


@pytest.mark.mpi
def test_a_combination_that_is_not_finite_is_explained():
    cut = cut_box(lambda x: 1, 2, 2)
    area, moment = area_and_moment(cut)
    with pytest.raises(SolveError, match="division by zero"):
        (moment / area).value()
    with pytest.raises(SolveError, match="root of zero"):
        (area**0.5).gradient(cut.phi)


@pytest.mark.mpi
def test_misuse_is_refused():
    cut = wavy_cut(2)
    area, moment = area_and_moment(cut)
    with pytest.raises(TypeError):
        area + "1"
    with pytest.raises(InputError, match="not a copy"):
        (area + moment).gradient(cut.phi.copy())
    with pytest.raises(InputError, match="test or trial"):
        cutshape.Functional(ufl.TestFunction(cut.phi.function_space) * cut.inside.dx)
