"""What every rule of shape offers. Fields here are positive in the solid, or are densities."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cutshape.quadrature.rules import Array
from cutshape.quadrature.scope import double_precision
from cutshape.shaping.voxels import Voxels

type Mask = NDArray[np.bool_]

FAR = 1e3
"""A value beyond that of any field."""
_SOFT = 0.01
"""Densities within this of a maximum share its derivative."""


class Shaper:
    """A rule, as operations on an array of voxels. Each is the identity here. Collective.

    Attributes:
        name: The rule, as the user wrote it.
        motions: Homogeneous matrices. A point takes the mean of the values at its images.
        outlined: The vertices beside the void of `trespass`, where that outline governs.
        symmetric: Whether the rule treats the solid and the void alike.
        carves: Whether `relaxed` takes away solid, even if it is kept.
        play: By how many cells the facets of a cut may stray from a surface that obeys the rule.
    """

    symmetric, carves, play = True, False, 0.1

    def __init__(self, name: str, voxels: Voxels, motions: Sequence[Array] = ()) -> None:
        self.name, self.voxels = name, voxels
        self.motions = list(motions) or [np.eye(voxels.grid.dim + 1)]
        self.outlined = np.zeros(len(voxels.grid.points), dtype=bool)

    def relaxed(self, field: Array, leak: float = 0.0) -> Array:
        """The filter that takes any density to one that obeys the rule.

        Args:
            field: The density.
            leak: By how much it may stray from a rule with a direction, across the mesh.
        """
        return field

    def linear(self, field: Array, change: Array, transposed: bool, leak: float = 0.0) -> Array:
        """The derivative of that filter at a field, or its transpose, times a change."""
        return change

    def carved(self, field: Array) -> Array:
        """A field that obeys the rule, and where there is a choice has less solid."""
        return self.relaxed(field)

    def filled(self, field: Array) -> Array:
        """Likewise, with more solid."""
        return self.relaxed(field)

    def implied(self, amount: Array) -> Array:
        """The greatest amount among the vertices whose solid makes each vertex solid."""
        return self.greatest(self.voxels.sample(amount))

    def excluded(self, solid: Mask, void: Mask, wanted: Mask) -> Array:
        """Near 1 at the vertices that must be void, given the kept ones and the loaded ones."""
        return self.implied(void.astype(float))

    def trespass(self) -> Array:
        """The signed distance of each vertex into the space that `excluded` took from the mesh."""
        return np.full(len(self.voxels.grid.points), -np.inf)

    def images(self, points: Array) -> list[Array]:
        """Where each motion takes some points."""
        moved = (points @ motion[:-1, :-1].T + motion[:-1, -1] for motion in self.motions)
        return [*map(self.voxels.within, moved)]

    def read(self, field: Array) -> Array:
        """From the voxels to the vertices."""
        found: Any = sum(reader @ field.ravel() for reader in self._readers)
        grid = self.voxels.grid
        return grid.split(grid.plain.shared(found / len(self._readers)))

    def read_transposed(self, values: Array) -> Array:
        """The transpose of that."""
        owned = values[: self.voxels.grid.num_vertices] / len(self._readers)
        return self.voxels.added(np.asarray(sum(owned @ reader for reader in self._readers)))

    def greatest(self, field: Array) -> Array:
        """At each vertex, the greatest value among its images."""
        found = np.max([reader @ field.ravel() for reader in self._readers], axis=0)
        return -self.voxels.grid.lowest(-found)

    @cached_property
    def _readers(self) -> list[Any]:
        grid = self.voxels.grid
        return [self.voxels.reader(x) for x in self.images(grid.points[: grid.num_vertices])]


class Sweep(Shaper):
    """A rule that acts along the first axis of the voxels, by a filter that JAX differentiates.

    Attributes:
        room: The voxels that may be solid.
    """

    symmetric = False
    room: Mask
    filter: Callable[[jax.Array, jax.Array, float], jax.Array]

    def relaxed(self, field: Array, leak: float = 0.0) -> Array:
        with double_precision():
            return np.asarray(_compiled(self.filter)[0](field, self.room, self._per_layer(leak)))

    def linear(self, field: Array, change: Array, transposed: bool, leak: float = 0.0) -> Array:
        with double_precision():
            return np.asarray(
                _compiled(self.filter)[1 + transposed](
                    field, self.room, self._per_layer(leak), change
                )
            )

    def excluded(self, solid: Mask, void: Mask, wanted: Mask) -> Array:
        voxels = self.voxels
        space = voxels.inside & (voxels.sample(void) < 0.5)
        # Lines graze the facets of a curved wall, so the space is taken one voxel wider.
        space = _widened(space)
        self.room = self.room_in(space, voxels.sample(solid) > 0.5, voxels.sample(wanted) > 0.25)
        self._lost = space & ~self.room
        lost, kept = (self.read(part.astype(float)) for part in (self._lost, self.room))
        return np.asarray(lost / np.maximum(lost + kept, 1e-9))

    def trespass(self) -> Array:
        return -self.read(self.voxels.distance(_widened(self._lost)))

    def _per_layer(self, leak: float) -> float:
        voxels = self.voxels
        extent = (np.count_nonzero(voxels.inside) * voxels.pitch.prod()) ** (1 / voxels.grid.dim)
        return float(leak * voxels.pitch[0] / extent)

    def room_in(self, space: Mask, solid: Mask, wanted: Mask) -> Mask:
        """The part of a space that can be solid all at once."""
        raise NotImplementedError


def _widened(voxels: Mask) -> Mask:
    return np.asarray(ndimage.binary_dilation(voxels, np.ones((1, 3, 3)[: voxels.ndim], bool)))


def most(values: jax.Array) -> jax.Array:
    """The maximum along the first axis, whose derivative is shared among values that nearly tie."""
    fixed = jax.lax.stop_gradient(values)
    return fixed.max(axis=0) + (jax.nn.softmax(fixed / _SOFT, axis=0) * (values - fixed)).sum(0)


def least(first: jax.Array, second: jax.Array) -> jax.Array:
    """Likewise, the lesser of two."""
    return -most(-jnp.stack([first, second]))


@cache
def _compiled(function: Any) -> tuple[Any, Any, Any]:
    def forward(field: Any, room: Any, leak: float, change: Any) -> Any:
        return jax.jvp(lambda x: function(x, room, leak), (field,), (change,))[1]

    def backward(field: Any, room: Any, leak: float, change: Any) -> Any:
        return jax.vjp(lambda x: function(x, room, leak), field)[1](change)[0]

    return jax.jit(function), jax.jit(forward), jax.jit(backward)
