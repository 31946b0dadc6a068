"""What must hold for any mesh and any level set, exact zeros and tiny values included."""

import numpy as np
import pytest
import ufl
from boxes import exactly, size, unit_box
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import cutshape
from cutshape import analytic

TINY = [0.0, 0.0, 1e-8, -1e-8, 1e-16, -1e-16, 1e-100, -1e-100]

pytestmark = pytest.mark.parametrize("dim", [2, 3])
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)


def random_cut(data, dim):
    """A jittered, sheared box, with a level set of which some share is zero or tiny."""
    cells = data.draw(st.tuples(*[st.integers(1, 7 - dim)] * dim), "cells")
    share = data.draw(st.sampled_from([0.5, 0.9, 0.0]), "share")
    rng = np.random.default_rng(data.draw(st.integers(0, 2**32), "seed"))
    msh = unit_box(*cells)
    x = msh.geometry.x[:, :dim]
    x += rng.uniform(-0.1, 0.1, x.shape) / cells
    x[:] = x @ (np.eye(dim) + rng.uniform(-0.25, 0.25, (dim, dim)))
    n = len(x)
    values = np.where(rng.random(n) < share, rng.choice(TINY, n), rng.uniform(-1, 1, n))
    return cutshape.Cut(cutshape.level_set(msh, lambda _: values))


def cubic(cut):
    x = ufl.SpatialCoordinate(cut.mesh)
    return 1 + x[0] ** 2 * x[1] - x[len(x) - 1] ** 3


@seeded
@given(data=st.data())
def test_the_phases_add_up_to_the_whole(dim, data):
    cut = random_cut(data, dim)
    f, one, other = cubic(cut), cut.inside, cut.outside
    assert cutshape.assemble_scalar(f * one.dx + f * other.dx - f * ufl.dx) == exactly(0)
    assert cutshape.assemble_scalar(f * one.ds + f * other.ds - f * ufl.ds) == exactly(0)


@seeded
@given(data=st.data())
def test_the_divergence_theorem(dim, data):
    cut = random_cut(data, dim)
    field, outward = cubic(cut) * ufl.as_vector([1, 2, 3][:dim]), ufl.FacetNormal(cut.mesh)
    for phase in (cut.inside, cut.outside):
        outflow = ufl.dot(field, phase.normal) * cut.dGamma + ufl.dot(field, outward) * phase.ds
        source = ufl.div(field) * phase.dx(degree=3)
        assert cutshape.assemble_scalar(outflow - source) == exactly(0)


@seeded
@given(data=st.data(), exponent=st.floats(-150, 150))
def test_scaling_phi_changes_nothing(dim, data, exponent):
    cut = random_cut(data, dim)
    measures = (cut.inside.dx, cut.outside.dx, cut.dGamma, cut.inside.ds)
    before = [size(measure) for measure in measures]
    cut.phi.x.array[:] *= 10**exponent
    assert [size(measure) for measure in measures] == exactly(before)


@seeded
@given(data=st.data())
def test_gradients_are_finite(dim, data):
    cut = random_cut(data, dim)
    f = cubic(cut)
    form = f * cut.inside.dx + f * cut.normal[0] * cut.dGamma + f * cut.outside.ds
    assert np.isfinite(cutshape.Functional(form).gradient(cut.phi).array).all()


@seeded
@given(data=st.data())
def test_volume_gradients_equal_the_closed_form(dim, data):
    cut = random_cut(data, dim)
    for phase in (cut.inside, cut.outside):
        automatic = cutshape.Functional(cubic(cut) * phase.dx).gradient(cut.phi).array
        exact = analytic.volume_derivative(phase, cubic(cut)).array
        assert np.abs(automatic - exact).max() <= 1e-10 * np.abs(exact).max()


@seeded
@given(data=st.data())
def test_moved_points_integrate_and_differentiate_a_polynomial(dim, data):
    cut = random_cut(data, dim)
    f = cubic(cut)
    moved, fitted = (
        cutshape.Functional(g * cut.inside.dx(degree=3) + g * cut.outside.ds(degree=3))
        for g in (ufl.max_value(f, -1e30), f)
    )
    assert moved.value() == exactly(fitted.value())
    got, expected = (J.gradient(cut.phi).array for J in (moved, fitted))
    assert np.isfinite(got).all()
    # The slopes of the crossings between tiny values are huge, so compare relative changes.
    sizes = np.where(np.abs(cut.phi.x.array) > 1e-50, np.abs(cut.phi.x.array), 0)
    assert got * sizes == pytest.approx(expected * sizes, abs=1e-9)


@seeded
@given(data=st.data())
def test_moved_points_lie_in_the_phase_with_positive_weights(dim, data):
    cut = random_cut(data, dim)
    astray = ufl.conditional(cut.phi > 1e-14, 1.0, 0.0)
    form = astray * cut.inside.dx + astray * cut.inside.ds + astray("+") * cut.inside.dS
    assert cutshape.assemble_scalar(form) == 0
    spike = ufl.conditional(abs(ufl.SpatialCoordinate(cut.mesh)[0] - 0.5) < 0.05, 1.0, 0.0)
    assert 0 <= cutshape.assemble_scalar(spike * cut.inside.dx) <= size(cut.inside.dx) + 1e-13
