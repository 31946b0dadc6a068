"""Second derivatives of integrals with no PDE."""

from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import ufl
from boxes import assert_close, cut_box, exactly, inner, random_function, wavy_cut

import cutshape
from cutshape.errors import InputError

both_dimensions = pytest.mark.parametrize("dim", [2, 3])


def every_measure(cut):
    x, n = ufl.SpatialCoordinate(cut.mesh), cut.normal
    return cutshape.Functional(
        x[0] * cut.inside.dx + (2 + x[0] * n[1] ** 2) * cut.dGamma + 3 * cut.inside.ds(degree=1)
    )


def every_measure_of_a_corner(plane):
    """The same where a . x < d: a simplex with legs d / a, for the plane (a, -d)."""
    a, d, dim = plane[:-1], -plane[-1], len(plane) - 1
    legs, slope = d / a, jnp.sqrt(a @ a)
    volume = legs.prod() / factorial(dim)
    interface, sides = dim * volume * slope / d, dim * volume / legs
    mean = 2 + legs[0] / dim * (a[1] / slope) ** 2
    return volume * legs[0] / (dim + 1) + mean * interface + 3 * sides.sum()


def times(matrix, values):
    direction, product = matrix.createVecs()
    direction.array[:] = values[: direction.getLocalSize()]
    matrix.mult(direction, product)
    return product.array.copy()


@both_dimensions
def test_shifting_and_tilting_a_plane(dim):
    plane = np.array([*(1.0, 1.3, 1.7)[:dim], -0.93])
    cut = cut_box(lambda x: plane[:-1] @ x[:dim] + plane[-1], *[3] * dim)
    x = cut.phi.function_space.tabulate_dof_coordinates()
    J, moves = every_measure(cut), [*x.T[:dim], np.ones(len(x))]
    with jax.enable_x64(True):
        value, slopes = jax.jit(jax.value_and_grad(every_measure_of_a_corner))(plane)
        bends = jax.jit(jax.hessian(every_measure_of_a_corner))(plane)

    assert J.value() == exactly(float(value))
    gradient = J.gradient(cut.phi)
    assert [inner(gradient, move) for move in moves] == exactly(slopes.tolist())
    for direction, row in zip(moves, bends.tolist(), strict=True):
        action = J.hessian_action(cut.phi, direction)
        assert [inner(action, move) for move in moves] == exactly(row)


@both_dimensions
def test_the_action_is_the_rate_of_change_of_the_gradient(dim):
    cut = wavy_cut(dim)
    J, start = every_measure(cut), cut.phi.x.array.copy()
    direction = random_function(cut.mesh, ("P", 1))
    action = J.hessian_action(cut.phi, direction)
    step, differences = 1e-4, 0
    for multiple, weight in ((-2, 1), (-1, -8), (1, 8), (2, -1)):
        cut.phi.x.array[:] = start + multiple * step * direction.x.array
        differences += weight / (12 * step) * J.gradient(cut.phi).array
    assert_close(action.array, differences, 1e-8)


@pytest.mark.parametrize("dim", [pytest.param(2, marks=pytest.mark.mpi), 3])
def test_the_matrix_is_symmetric_and_sparse_and_follows_the_cut(dim):
    cut = wavy_cut(dim)
    J, direction = every_measure(cut), random_function(cut.mesh, ("P", 1)).x.array
    for shift in (0, 0.3):
        cut.phi.x.array[:] += shift
        matrix = J.hessian(cut.phi)
        product = times(matrix, direction)
        assert_close(product, J.hessian_action(cut.phi, direction).array[: len(product)])
        assert (matrix - matrix.copy().transpose()).norm() < 1e-14 * matrix.norm()

        cut.mesh.topology.create_entities(1)
        vertices, edges = (cut.mesh.topology.index_map(d).size_global for d in (0, 1))
        assert matrix.getInfo()["nz_used"] <= vertices + 2 * edges


def test_taylor_orders():
    cut = wavy_cut(2)
    J = every_measure(cut)
    assert cutshape.taylor_test(J, cut.phi) == pytest.approx([2] * 3, abs=0.05)
    assert cutshape.taylor_test(J, cut.phi, hessian=True) == pytest.approx([3] * 3, abs=0.05)


@pytest.mark.mpi3
def test_ranks_with_no_interface():
    cut = cut_box(lambda x: x[0] + x[1] - 0.1, 8, 8)
    area, ones = cutshape.Functional(1 * cut.inside.dx), np.ones_like(cut.phi.x.array)
    assert inner(area.hessian_action(cut.phi, ones), ones) == exactly(1)
    assert cut.mesh.comm.allreduce(times(area.hessian(cut.phi), ones).sum()) == exactly(1)
    cut.phi.x.array[:] = -1
    assert area.hessian(cut.phi).norm() == 0
    assert not area.hessian_action(cut.phi, ones).array.any()


@pytest.mark.mpi
def test_the_hessian_with_respect_to_a_vector_field_is_its_mass_matrix():
    cut = cut_box(lambda x: x[0] - 0.3, 4, 4)
    u = random_function(cut.mesh, ("P", 1, (2,)))
    matrix = cutshape.Functional(ufl.dot(u, u) / 2 * cut.inside.dx).hessian(u)
    u.interpolate(lambda x: x[:2])
    product = times(matrix, u.x.array)
    energy = cut.mesh.comm.allreduce(product @ u.x.array[: len(product)])
    assert energy == exactly(0.3**3 / 3 + 0.3 / 3)


@pytest.mark.parametrize("direction", [1.0, np.ones(1000), "up", None])
@pytest.mark.mpi
def test_a_direction_must_fit_the_level_set(direction):
    cut = wavy_cut(2)
    with pytest.raises(InputError, match="A direction is"):
        cutshape.Functional(1 * cut.inside.dx).hessian_action(cut.phi, direction)
