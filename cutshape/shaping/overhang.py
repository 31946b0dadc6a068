"""Printing without supports: each layer rests on the one beneath it, within a cone.

The slope of the voxels makes the cone one voxel wider in each layer. In 3D a cross and a square of
neighbours take turns, which gives the largest such octagon within the cone.
"""

from functools import reduce
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cutshape.quadrature.rules import Array
from cutshape.shaping.shaper import FAR, Mask, Sweep, least, most


def slope(dim: int, angle: float) -> float:
    """That of the voxels, for a cone of a half-angle in degrees."""
    return float(np.tan(np.radians(angle)) * (1 if dim == 2 else 2 / np.sqrt(5)))


def _offsets(dim: int, number: int) -> list[tuple[int, ...]]:
    """Across a layer, from a voxel to those beneath that it may rest on. Its own comes first."""
    offsets = product((0, -1, 1), repeat=dim - 1)
    return [offset for offset in offsets if number % 2 or not all(offset) or dim == 2]


def _beneath(padded: Any, number: int) -> list[Any]:
    """For each of those, the values of the layer beneath, which is padded by one voxel."""
    return [
        padded[tuple(slice(1 + i, i - 1 or None) for i in offset)]
        for offset in _offsets(padded.ndim + 1, number)
    ]


def _padded(voxels: Any, value: float) -> tuple[Any, Any]:
    """An array with a border around each layer, and a view of its middle."""
    padded = np.pad(voxels, [(0, 0)] + [(1, 1)] * (voxels.ndim - 1), constant_values=value)
    return padded, padded[:, *[slice(1, -1)] * (voxels.ndim - 1)]


def _printed(field: jax.Array, room: jax.Array, leak: float) -> jax.Array:
    """What a printer makes of a design: the filter of Langelaar (2017)."""

    def lay(last: jax.Array, layer: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        values, number, on_plate = layer
        padded = jnp.pad(last, 1, constant_values=-FAR)
        even, odd = (lambda k=k: most(jnp.stack(_beneath(padded, k))) for k in (0, 1))
        support = jnp.where(on_plate, FAR, jax.lax.cond(number % 2, odd, even))
        return (least(values, support + leak),) * 2

    numbers, within = jnp.arange(len(field)), jnp.where(room, field, -FAR)
    on_plate = numbers <= room.reshape(len(room), -1).any(axis=1).argmax()
    return jnp.where(room, jax.lax.scan(lay, within[0], (within, numbers, on_plate))[1], field)


class Printed(Sweep):
    """A design in which no voxel has more solid than the best of those that it may rest on."""

    carves = True
    filter = staticmethod(_printed)

    def filled(self, field: Array) -> Array:
        """Prop what overhangs, along the paths to the plate that cross the least void."""
        first = _plate(self.room)
        price = np.where(self.room, np.maximum(0.25 - field, 0) ** 2 + 1e-9, np.inf)
        wide_costs, costs = _padded(price, np.inf)
        for k in range(first + 1, len(field)):
            costs[k] += reduce(np.minimum, _beneath(wide_costs[k - 1], k))
        wide, result = _padded(np.where(self.room, field, -FAR), -FAR)
        for k in range(len(field) - 1, first, -1):
            hanging = np.nonzero(result[k] > reduce(np.maximum, _beneath(wide[k - 1], k)))
            way = np.argmin([cost[hanging] for cost in _beneath(wide_costs[k - 1], k)], axis=0)
            props = hanging + np.array(_offsets(field.ndim, k))[way].T
            np.maximum.at(result[k - 1], tuple(props), result[k][hanging])
        return np.where(self.room, result, field)

    def implied(self, amount: Array) -> Array:
        """Nothing more: there is a choice of props."""
        return amount

    def room_in(self, space: Mask, solid: Mask, wanted: Mask) -> Mask:
        wide, room = _padded(space, False)
        for k in range(_plate(self.voxels.inside) + 1, len(room)):
            room[k] &= reduce(np.logical_or, _beneath(wide[k - 1], k))
        return np.array(room)


def _plate(voxels: Mask) -> int:
    """The lowest layer that has any."""
    return int(voxels.reshape(len(voxels), -1).any(axis=1).argmax())
