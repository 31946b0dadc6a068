"""Two mould halves: each line along the draw meets the solid in one interval at most."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from cutshape.quadrature.rules import Array
from cutshape.shaping.shaper import FAR, Mask, Sweep, least, most


def _hull(field: jax.Array, room: jax.Array, leak: float) -> jax.Array:
    """Fill what lies in the shadow of the solid from both sides, which neither half can reach."""

    def shadow(last: jax.Array, layer: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (most(jnp.stack([last - leak, layer])),) * 2

    within, start = jnp.where(room, field, -FAR), jnp.full(field.shape[1:], -FAR)
    up, down = (jax.lax.scan(shadow, start, within, reverse=back)[1] for back in (False, True))
    return jnp.where(room, least(up, down), field)


class Cast(Sweep):
    """A design along whose lines the field rises and then falls."""

    play = 0.04  # a wall's smallest bulge is an undercut all along the wall
    filter = staticmethod(_hull)

    def filled(self, field: Array) -> Array:
        within = np.where(self.room, field, -FAR)
        up, down = np.maximum.accumulate(within), np.maximum.accumulate(within[::-1])[::-1]
        return np.where(self.room, np.minimum(up, down), field)

    def carved(self, field: Array) -> Array:
        """Part the mould where each line is deepest in the solid, and open the undercuts."""
        within = np.where(self.room, field, -FAR)
        height = np.moveaxis(np.arange(len(field)) - within.argmax(axis=0)[..., None], -1, 0)
        up = np.minimum.accumulate(np.where(height >= 0, within, FAR))
        down = np.minimum.accumulate(np.where(height <= 0, within, FAR)[::-1])[::-1]
        return np.where(self.room, np.minimum(up, down), field)

    def implied(self, amount: Array) -> Array:
        field = self.voxels.sample(amount)
        return np.asarray(amount + self.read(self.filled(field) - field))

    def room_in(self, space: Mask, solid: Mask, wanted: Mask) -> Mask:
        """One interval of each line: that which is kept, or else loaded, or else in more room."""
        starts = space & ~np.concatenate([np.zeros_like(space[:1]), space[:-1]])
        interval = np.cumsum(starts, axis=0) * space
        # Lines side by side must choose alike, so each connected block is ranked as a whole.
        blocks, _ = ndimage.label(space & (interval.max(axis=0) > 1))
        kept, loaded, size = (
            np.bincount(blocks.ravel(), part.ravel()) for part in (solid, wanted, space)
        )
        order = np.lexsort([-np.arange(len(size)), size, loaded, kept])
        score = np.where(space, np.argsort(order)[blocks] + len(size) * solid, -1)
        chosen = np.take_along_axis(interval, score.argmax(axis=0)[None], axis=0)
        return np.asarray(space & (interval == chosen))
