"""The closed-form derivatives, against calculus on paper and against the automatic ones."""

import jax
import numpy as np
import pytest
import ufl
from boxes import assert_close, cut_box, exactly, inner, random_function, wavy_cut
from dolfinx import fem

import cutshape
from cutshape import analytic
from cutshape.errors import InputError


def closed_forms(cut, f, field):
    return [
        analytic.volume_derivative(cut.inside, f),
        analytic.volume_derivative(cut.outside, f),
        analytic.surface_derivative(cut, f),
        analytic.flux_derivative(cut, field),
    ]


def automatic(cut, f, field):
    flux = ufl.dot(field, cut.normal)
    forms = (f * cut.inside.dx, f * cut.outside.dx, f * cut.dGamma, flux * cut.dGamma)
    return [cutshape.Functional(form).gradient(cut.phi) for form in forms]


def integrands(cut):
    """A scalar and a vector that jump between cells."""
    vector = ("DG", 2, (cut.mesh.geometry.dim,))
    return random_function(cut.mesh, ("DG", 2)), random_function(cut.mesh, vector, seed=1)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.mpi
def test_a_shrinking_corner(dim):
    """The integral of x^2 where x + y + z < s is s^4 / 12 in 2D and s^5 / 60 in 3D."""
    s = 0.9
    cut = cut_box(lambda x: x.sum(axis=0) - s, *[3] * dim)
    f, field = integrands(cut)
    f.interpolate(lambda x: x[0] ** 2)
    field.interpolate(lambda x: np.outer(np.eye(dim)[1], x[0] ** 2))
    slope, bend = ((s**3 / 3, s**2), (s**4 / 12, s**3 / 3))[dim - 2]
    rates = [inner(g, np.ones_like(g.array)) for g in closed_forms(cut, f, field)]
    assert rates == exactly([-slope, slope, -(dim**0.5) * bend, -bend])


@pytest.mark.parametrize("dim", [2, 3])
def test_jumping_integrands_on_an_interface_that_meets_the_boundary(dim):
    cut = wavy_cut(dim)
    data = integrands(cut)
    for scale in (1, -1e-120, 1e240):
        cut.phi.x.array[:] *= scale
        for ours, exact in zip(automatic(cut, *data), closed_forms(cut, *data), strict=True):
            assert_close(ours.array, exact.array)


@pytest.mark.parametrize("dim", [2, 3])
def test_at_a_zero_of_phi_both_are_the_limit_from_above(dim):
    cut = wavy_cut(dim)
    data, values = integrands(cut), cut.phi.x.array
    values[np.abs(values) < 0.15] = 0
    zero = values == 0
    assert cut.mesh.comm.allreduce(zero.sum()) > 0
    at_zero = automatic(cut, *data) + closed_forms(cut, *data)
    values[zero] = 1e-10
    for gradient, limit in zip(at_zero, 2 * closed_forms(cut, *data), strict=True):
        assert_close(gradient.array, limit.array, 1e-7)


@pytest.mark.mpi
def test_nothing_cut_gives_zero():
    cut = cut_box(lambda x: -1, 2, 2)
    assert not any(g.array.any() for g in closed_forms(cut, *integrands(cut)))


def test_the_closed_forms_do_not_run_jax():
    cut = wavy_cut(2)
    data = integrands(cut)
    with jax.transfer_guard("disallow_explicit"):
        assert all(np.isfinite(g.array).all() for g in closed_forms(cut, *data))
        with pytest.raises(jax.errors.JaxRuntimeError, match="Disallowed"):
            jax.numpy.sum(np.ones(2))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda cut: analytic.volume_derivative(cut, 1), "cut.inside or cut.outside"),
        (lambda cut: analytic.surface_derivative(cut.inside, 1), "Expected a cutshape.Cut"),
        (lambda cut: analytic.surface_derivative(cut, 1 * cut.dGamma), "no measure"),
        (lambda cut: analytic.surface_derivative(cut, cut.normal[0]), "neither phi nor"),
        (lambda cut: analytic.surface_derivative(cut, 1, degree=-1), "whole number"),
        (lambda cut: analytic.surface_derivative(cut, wavy_cut(2).phi), "mesh of the cut"),
        (lambda cut: analytic.flux_derivative(cut, 1), r"shape \(2,\)"),
        (
            lambda cut: analytic.surface_derivative(
                cut, ufl.TestFunction(fem.functionspace(cut.mesh, ("DG", 0)))
            ),
            "no test or trial",
        ),
    ],
)
@pytest.mark.mpi
def test_what_the_theorems_do_not_cover_is_refused(use, message):
    with pytest.raises(InputError, match=message):
        use(wavy_cut(2))
