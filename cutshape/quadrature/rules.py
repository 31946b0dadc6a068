"""Rules on cut simplices, and their derivatives by JAX."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from math import comb
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from cutshape.quadrature.clipping import clip
from cutshape.quadrature.moments import Moments, volume_rates
from cutshape.quadrature.reference import gauss_rule
from cutshape.quadrature.scope import double_precision, jitted

type Array = NDArray[np.float64]

_GRAZING = 1e-5


@dataclass(frozen=True)
class Clipped:
    """Cut simplices, as the kernel wants them. Each array has one row per cell."""

    values: Array
    """Vertex values times ``factor``, the inner ones first, the largest magnitude near 1."""
    order: NDArray[np.intp]
    """The vertex that each sorted value belongs to."""
    inner: NDArray[np.int32]
    """How many vertices lie in the phase."""
    factor: Array
    """A power of two, negative for the outside phase."""

    @classmethod
    def of(cls, values: Array, inside: bool) -> Self:
        """Prepare the level-set values of cut cells, shape (cells, dim + 1)."""
        columns = np.ascontiguousarray(values.T)
        exponent = np.frexp(np.abs(columns).max(axis=0))[1]
        factor = np.ldexp(1.0 if inside else -1.0, -np.clip(exponent, -1022, 1022))
        inner = ((columns < 0) == inside).sum(axis=0, dtype=np.int32)
        order = np.argsort(values if inside else -values, axis=1)
        ordered = np.take_along_axis(values, order, axis=1)
        # XLA reads subnormal numbers as zero, and an edge from zero to zero has no crossing.
        least = np.sign(ordered) * (1e-300 if inside else -1e-300)
        return cls(ordered * factor[:, None] + least, order, inner, factor)

    def __len__(self) -> int:
        return len(self.inner)

    def __getitem__(self, rows: Any) -> "Clipped":
        return Clipped(self.values[rows], self.order[rows], self.inner[rows], self.factor[rows])

    def sort(self, direction: Array) -> Array:
        """A change of the vertex values, as a change of ``values``."""
        return np.take_along_axis(direction, self.order, axis=1) * self.factor[:, None]

    def unsort(self, slopes: Array) -> Array:
        """Derivatives with respect to ``values``, as ones with respect to the vertex values."""
        result = np.empty_like(slopes)
        np.put_along_axis(result, self.order, slopes * self.factor[:, None], axis=1)
        return result


class Rule:
    """Numbers that describe a quadrature rule on the volume or the interface of cut simplices.

    Sizes on the interface are divided by the gradient length of the scaled level set. The numbers
    and their cotangents have shape (cells, size); directions and slopes have (cells, dim + 1).
    """

    def __init__(self, dim: int, interface: bool, size: int, chunk: int) -> None:
        self.dim, self.interface, self.size, self._chunk = dim, interface, size, chunk
        self._reverse_chunk = chunk
        self._compiled: dict[str, Callable[..., jax.Array]] = {}

    def weights(self, cells: Clipped) -> Array:
        """The numbers."""
        return self._run(self.kernel, self.size, self.arranged(cells))

    def push(self, cells: Clipped, direction: Array) -> Array:
        """Their derivative along a direction."""
        cells = self.arranged(cells)
        along = cells.sort(direction)
        result = self._run(self._push, self.size, cells, along)
        for rows, rates in self._grazed(cells):
            result[rows] = np.einsum("cnv,cv->cn", rates, along[rows])
        return result

    def pull(self, cells: Clipped, cotangent: Array) -> Array:
        """The gradient of ``sum(cotangent * weights)`` with respect to the vertex values."""
        cells = self.arranged(cells)
        result = self._run(self._pull, self.dim + 1, cells, cotangent)
        for rows, rates in self._grazed(cells):
            result[rows] = np.einsum("cnv,cn->cv", rates, cotangent[rows])
        return cells.unsort(result)

    def curvature(self, cells: Clipped, cotangent: Array, direction: Array) -> Array:
        """The derivative of `pull` along a direction, at a fixed cotangent."""
        cells = self.arranged(cells)
        bent = self._run(self._curvature, self.dim + 1, cells, cotangent, cells.sort(direction))
        return cells.unsort(bent)

    def arranged(self, cells: Clipped) -> Clipped:
        """The cells with their vertices in the order that the rule wants."""
        return cells

    def _grazed(self, cells: Clipped) -> Iterator[tuple[NDArray[np.intp], Array]]:
        """The cells whose derivatives are not left to JAX, and those derivatives."""
        yield from ()

    def kernel(self, values: jax.Array, order: jax.Array, inner: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _push(self, values: jax.Array, order: jax.Array, inner: jax.Array, along: jax.Array) -> Any:
        return jax.jvp(lambda v: self.kernel(v, order, inner), (values,), (along,))[1]

    def _pull(self, values: jax.Array, order: jax.Array, inner: jax.Array, back: jax.Array) -> Any:
        return jax.vjp(lambda v: self.kernel(v, order, inner), values)[1](back)[0]

    def _curvature(
        self,
        values: jax.Array,
        order: jax.Array,
        inner: jax.Array,
        back: jax.Array,
        along: jax.Array,
    ) -> Any:
        return jax.jvp(lambda v: self._pull(v, order, inner, back), (values,), (along,))[1]

    def _run(self, kernel: Callable[..., Any], width: int, cells: Clipped, *more: Array) -> Array:
        """Apply a kernel in chunks of one size, so that it is compiled once."""
        if kernel.__name__ not in self._compiled:
            self._compiled[kernel.__name__] = jitted(kernel)
        compiled = self._compiled[kernel.__name__]
        chunk = self._reverse_chunk if kernel in (self._pull, self._curvature) else self._chunk
        result = np.empty((len(cells), width))
        inputs: tuple[NDArray[Any], ...] = (cells.values, cells.order, cells.inner, *more)
        with double_precision():
            for start in range(0, len(cells), chunk):
                stop = min(start + chunk, len(cells))
                rows: Any = slice(start, stop)
                if stop - start < chunk:
                    rows = np.minimum(np.arange(start, start + chunk), stop - 1)
                found = compiled(*(np.ascontiguousarray(array[rows].T) for array in inputs))
                result[start:stop] = np.asarray(found).T[: stop - start]
        return result


class FittedRule(Rule):
    """Fixed nodes with moving weights, for polynomials.

    The weight of a node is the integral of its Lagrange polynomial over the clipped cell, so up
    to its degree the rule equals the sub-cell rule.
    """

    def __init__(self, dim: int, degree: int, interface: bool) -> None:
        self.degree, size = degree, comb(degree + dim, dim)
        self._points, self._point_weights = gauss_rule(dim - interface, degree)
        self._moments = Moments(dim, degree)
        chunk = int(np.clip(2**18 // (size * len(self._points)), 16, 4096))
        super().__init__(dim, interface, size, chunk)
        if degree:  # XLA's reverse pass through the moments is several times slower in long chunks
            self._reverse_chunk = min(chunk, 1024, max(10240 // (size * len(self._points)), 64))

    def _grazed(self, cells: Clipped) -> Iterator[tuple[NDArray[np.intp], Array]]:
        """The cells where the chain rule would leave only rounding, and their `volume_rates`.

        The changes of the sub-simplices cancel around a cut edge that all but lies in the
        interface, along which the crossing races, and in a cell that is all but whole.
        """
        if self.interface:
            return
        ends = np.take_along_axis(cells.values, cells.inner[:, None] - np.array([0, 1]), axis=1)
        found = np.flatnonzero(np.minimum(ends[:, 0] - ends[:, 1], cells.values[:, -1]) < _GRAZING)
        for start in range(0, len(found), self._chunk):
            rows = found[start : start + self._chunk]
            some = cells[rows]
            yield rows, volume_rates(self.degree, some.values, some.order, some.inner)

    def kernel(self, values: jax.Array, order: jax.Array, inner: jax.Array) -> jax.Array:
        corners, sizes = clip(values, inner, self.interface)
        if self.degree == 0:
            return sizes.sum(axis=0, keepdims=True) * self._point_weights.sum()
        corners = by_vertex(corners, order)
        points = sum(
            corners[:, :, c, None, :] * share[:, None] for c, share in enumerate(self._points.T)
        )
        weights = sizes[:, None, :] * self._point_weights[:, None]
        return self._moments(points, weights)


def by_vertex(corners: jax.Array, order: jax.Array) -> jax.Array:
    """The corners that `clip` gives, shape (dim + 1, pieces, corners, cells), no longer sorted."""
    vertices = range(len(order))
    return jnp.stack(
        [sum(jnp.where(order[s] == v, corners[:, :, s], 0.0) for s in vertices) for v in vertices]
    )


fitted_rule = cache(FittedRule)
