"""Sums, products, ratios and powers of functionals, on the strip x < s."""

import math
from math import log

import numpy as np
import pytest
import ufl
from boxes import assert_close, cut_box, exactly, inner, random_function, wavy_cut
from dolfinx import fem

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
    "maximum": (lambda A, M: cutshape.maximum(A, 10 * M, 0.1), power(5, 2)),
    "maximum that is a number": (lambda A, M: cutshape.maximum([A, M, 1]), [1, 0, 0]),
    "tie": (lambda A, M: cutshape.maximum(A, 1 * A), power(1, 1)),
    "lesser term with no slope": (lambda A, M: cutshape.maximum((A - A) ** 0.5, A), power(1, 1)),
    "abs": (lambda A, M: abs(M - A) + 2 * abs(M), power(1, 1) + power(0.5, 2)),
    "log": (lambda A, M: cutshape.log(M), [log(S**2 / 2), 2 / S, -2 / S**2]),
    "exp": (lambda A, M: cutshape.exp(2 * A), math.exp(2 * S) * 2.0 ** np.arange(3)),
    "long sum": (lambda A, M: sum([M] * 1200) / 1200, power(0.5, 2)),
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


def strip_rates(J, cut):
    widen = -np.ones_like(cut.phi.x.array)
    slope, bend = J.gradient(cut.phi), J.hessian_action(cut.phi, widen)
    return np.array([J.value(), inner(slope, widen), inner(bend, widen)])


@pytest.mark.parametrize(("unit", "p"), [(1e-6, 64), (1e8, 40), (1e-30, 301), (1e200, 2.5)])
def test_a_norm_of_functionals_has_any_size(unit, p):
    cut = cut_box(lambda x: x[0] - S, 4, 4)
    A, M = area_and_moment(cut)
    norm = ((unit * A * A) ** p + (2 * unit * M) ** p) ** (1 / p)
    assert strip_rates(norm, cut) / unit == pytest.approx(power(2 ** (1 / p), 2), rel=1e-10)


@pytest.mark.parametrize("factor", [1e4, -1e4])
def test_a_soft_maximum_has_any_sharpness(factor):
    cut = cut_box(lambda x: x[0] - S, 4, 4)
    A, M = area_and_moment(cut)
    soft = cutshape.log(cutshape.exp(factor * A) + cutshape.exp(factor * M)) / factor
    expected = power(1, 1) if factor > 0 else power(0.5, 2)
    assert strip_rates(soft, cut) == pytest.approx(expected, rel=1e-9, abs=1e-8)


@pytest.mark.mpi
def test_a_norm_of_a_field_is_right_or_says_that_it_underflows():
    cut = cut_box(lambda x: x[0] - S, 4, 4)
    field = fem.Constant(cut.mesh, 0.0)
    norm = cutshape.Functional(field**40 * cut.inside.dx) ** (1 / 40)
    assert norm.value() == 0
    for field.value in (1e-6, 1e6):
        assert strip_rates(norm, cut) / field.value == exactly(power(1, 1 / 40))
    field.value = 1e-9
    for functional in (norm, cutshape.maximum(norm, 1e-12)):
        with pytest.raises(SolveError, match=r"underflows.*typical size"):
            functional.value()


@pytest.mark.parametrize(
    "misuse",
    [max, min, np.maximum, np.hypot]
    + [lambda a, b, f=f: f(a) for f in (math.log, math.exp, float, np.log, np.sqrt, np.abs)]
    + [lambda a, b: a <= 1, lambda a, b: np.float64(1) < a, lambda a, b: np.max([a, b])],
)
def test_pythons_own_functions_name_those_of_cutshape(misuse):
    with pytest.raises(TypeError, match=r"cutshape.maximum, cutshape.log, cutshape.exp") as caught:
        misuse(*area_and_moment(cut_box(lambda x: x[0] - S, 2, 2)))
    assert isinstance(caught.value, InputError)


def test_numpy_still_weights_functionals():
    A, M = area_and_moment(cut_box(lambda x: x[0] - S, 4, 4))
    assert (np.dot([2.0, 4.0], [A, M]) - np.int64(1) / A).value() == exactly(0.78 - 1 / S)
    for operands in ((), (1, 2), (A, 1 * ufl.dx(domain=cut_box(lambda x: 1, 2, 2).mesh))):
        with pytest.raises(InputError, match=r"acts on a cutshape.Functional"):
            cutshape.maximum(*operands)
    with pytest.raises(SolveError, match="logarithm"):
        cutshape.maximum(A, cutshape.log(-M)).value()


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_dirichlet_value_is_not_differentiated_however_dolfinx_hands_it_out(wrapped):
    cut = cut_box(lambda x: x[0] - S, 4, 4)
    V = cut.phi.function_space
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="g")
    bc = fem.dirichletbc(g, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9))
    state = cutshape.LinearProblem(u * v * ufl.dx, g * v * ufl.dx, bcs=[bc])
    if wrapped:
        bc.__class__ = type("Wrapping", (type(bc),), {"g": g, "function_space": V})
    with pytest.raises(InputError, match="'g' is a Dirichlet value"):
        cutshape.Functional(state.u * cut.inside.dx, problems=[state]).gradient(g)
