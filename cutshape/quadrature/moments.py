"""Integrals of the Lagrange polynomials over sub-simplices that move."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from cutshape.quadrature.clipping import clip
from cutshape.quadrature.reference import (
    barycentric,
    gauss_rule,
    lagrange,
    nodes,
    orders,
    orthogonal_basis,
)


class Moments:
    """The sum of weights times each Lagrange polynomial at points, for JAX to differentiate.

    The slope of one of these polynomials is a combination of the others. Telling JAX so spares
    it a reverse pass through their recurrence, which is slow to compile and to run.
    """

    def __init__(self, dim: int, degree: int) -> None:
        self._degree = degree
        at = barycentric(nodes(dim, degree)).T
        self._to_nodes = np.linalg.inv(orthogonal_basis(degree, at))
        # A complex step gives the slopes at the nodes. Their degree is lower, and clearing the
        # rounding from the other coefficients keeps it out of the derivatives of smooth integrands.
        steps = 1e-100j * (np.eye(dim + 1)[1:] - np.eye(dim + 1)[0])
        slopes = [orthogonal_basis(degree, at + step[:, None]).imag * 1e100 for step in steps]
        degrees = orders(dim, degree).sum(axis=1)
        lower = degrees[:, None] > degrees
        self._to_rates = np.hstack([np.eye(len(lower)), *(lower * (slopes @ self._to_nodes))])
        self._with_rule = jax.custom_jvp(self._value)
        self._with_rule.defjvp(self._change)

    def __call__(self, points: Any, weights: jax.Array) -> Any:
        """Shape (nodes, cells), from barycentric points of shape (dim + 1, *weights.shape).

        The weights have shape (pieces, points, cells).
        """
        return self._with_rule(points, weights)

    def _value(self, points: jax.Array, weights: jax.Array) -> jax.Array:
        moments = (orthogonal_basis(self._degree, points) * weights).sum(axis=(1, 2))
        return jnp.asarray(self._to_nodes) @ moments

    def _change(self, at: tuple[Any, Any], along: tuple[Any, Any]) -> tuple[Any, Any]:
        (points, weights), (moves, gains) = at, along
        amounts = jnp.concatenate([gains[None], weights * moves[1:]])
        moments = (orthogonal_basis(self._degree, points) * amounts[:, None]).sum(axis=(2, 3))
        change = jnp.asarray(self._to_rates) @ moments.reshape(-1, moments.shape[-1])
        return self._value(points, weights), jnp.asarray(self._to_nodes) @ change


def volume_rates(
    degree: int, values: NDArray[np.float64], order: NDArray[Any], inner: NDArray[Any]
) -> NDArray[np.float64]:
    """The derivatives of volume weights by the transport theorem, shape (cells, nodes, dim + 1).

    The arguments are those of `Clipped`, and the derivatives are with respect to its values.
    """
    dim = values.shape[1] - 1
    corners, sizes = clip(values.T, inner, interface=True)
    points, weights = gauss_rule(dim - 1, degree + 1) if dim > 1 else (np.ones((1, 1)), np.ones(1))
    hats = np.einsum("qk,pkvc->cpqv", points, corners)
    at = np.take_along_axis(hats, np.argsort(order)[:, None, None, 1:], axis=3)
    table = lagrange(dim, degree).tabulate(0, np.ascontiguousarray(at.reshape(-1, dim)))
    polynomials = np.reshape(table, (*hats.shape[:3], -1))
    return np.asarray(-np.einsum("pc,q,cpqn,cpqv->cnv", sizes, weights, polynomials, hats))
