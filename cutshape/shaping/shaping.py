"""All the rules of shape of one run, as they act on densities, speeds and level sets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cutshape.geometry.grid import Grid
from cutshape.geometry.level_set import place
from cutshape.manufacturing import Overhang, Rule
from cutshape.parallel import largest
from cutshape.quadrature.rules import Array
from cutshape.shaping import regions
from cutshape.shaping.rules import shapers
from cutshape.shaping.shaper import Mask, Shaper
from cutshape.timing import timed

_BROKEN = 0.5
"""From how many cells a rule is broken."""
_PROP = 0.6
"""The radius of a new prop, in cells."""
_CELLS = 2.0
"""Over how many cells a level set, as a density, goes from void to solid."""


@dataclass(frozen=True)
class Tangent:
    """The derivative of the rules' filters at one design. Collective.

    Attributes:
        steps: Each shaper, its voxels, and the vertices that are free after it.
    """

    steps: list[tuple[Shaper, Array, Mask]]
    leak: float = 0.0

    @timed("rules", nested=False)
    def __call__(self, change: Array) -> Array:
        for shaper, field, free in self.steps:
            change = free * shaper.read(
                shaper.linear(field, shaper.voxels.sample(change), False, self.leak)
            )
        return change

    @timed("rules", nested=False)
    def transposed(self, gradient: Array) -> Array:
        """From a gradient after the filters, that before them."""
        for shaper, field, free in reversed(self.steps):
            pulled = shaper.linear(field, shaper.read_transposed(free * gradient), True, self.leak)
            gradient = shaper.voxels.sample_transposed(pulled)
        return gradient


class Shaping:
    """With no rule of shape, each method leaves its argument as it is. Collective.

    Attributes:
        directed: Whether a rule treats the solid and the void differently.
        tip: How far the tip of a hole must jut beyond a ball that fits in it, over its radius.
    """

    def __init__(self, grid: Grid, rules: Sequence[Rule]) -> None:
        self.grid, self.shapers = grid, shapers(grid, rules)
        self.directed = not all(shaper.symmetric for shaper in self.shapers)
        angle = min((rule.angle for rule in rules if isinstance(rule, Overhang)), default=90)
        self.tip = float(1 / np.sin(np.radians(angle)) - 1)

    def closed(self, solid: Mask, void: Mask, loaded: Sequence[Mask]) -> tuple[Mask, Mask, Array]:
        """As `regions.closed`."""
        return regions.closed(self.grid, self.shapers, solid, void, loaded)

    def implied(self, solid: Mask, void: Mask) -> Mask:
        """As `regions.implied`."""
        return regions.implied(self.shapers, solid, void)

    @timed("rules", nested=False)
    def density(self, field: Array, solid: Mask, void: Mask, leak: float) -> tuple[Array, Tangent]:
        """A density that obeys the rules, from any density and the kept vertices."""
        steps = []
        for shaper in self.shapers:
            # Kept solid that nothing props counts as lost, so that props are worth building.
            fixed, voxels = void | (solid & (not shaper.carves)), shaper.voxels.sample(field)
            field = np.where(fixed, solid, np.clip(shaper.read(shaper.relaxed(voxels, leak)), 0, 1))
            steps.append((shaper, voxels, ~fixed))
        return field, Tangent(steps, leak)

    @timed("rules", nested=False)
    def contour(self, values: Array) -> None:
        """Make the contour of a density obey the rules even where that is flat, in place."""
        for shaper in self.shapers:
            field = -shaper.voxels.sample(values)
            distance = shaper.voxels.distance(
                (field if shaper.carves else shaper.filled(field)) > 0
            )
            values[:] = shaper.read(ndimage.gaussian_filter(distance, 1.0))  # drops thin stripes
            if shaper.carves:
                self._fill(shaper, values)

    def tangent(self, values: Array, kept: Mask) -> Tangent:
        """What turns a speed into one that nearly keeps a level set within the rules."""
        return Tangent([(s, self._sampled(s, values), ~kept) for s in self.shapers])

    @timed("rules", nested=False)
    def balance(self, values: Array, most: float) -> None:
        """Move the interface onto the rules, in place, by at most so many cells.

        It goes halfway between less solid and more, so that a step keeps its volume.
        """
        for shaper in self.shapers:
            field = self._sampled(shaper, values)
            wanted = shaper.filled(field)
            wanted = wanted if shaper.symmetric else (wanted + shaper.carved(field)) / 2
            shift = self._shift(shaper, values, field, wanted)
            values -= np.clip(shift, -most, most) * self.grid.spacing

    @timed("rules", nested=False)
    def secure(self, values: Array, most: float) -> None:
        """Likewise, but only where a rule is missed by more than facets do, and mostly outwards."""
        h = self.grid.spacing
        for shaper in self.shapers:
            field = self._sampled(shaper, values)
            wanted = shaper.filled(field)
            shift = self._shift(shaper, values, field, wanted)
            outwards = np.clip(shift - shaper.play, 0, most)
            if shaper.symmetric:  # the copies of a wall stand or fall together
                depth = _CELLS * shaper.read(wanted)
                astray = np.where((depth > 0) == (values >= 0), depth + values / h, 0)
                shift = np.where(np.abs(astray) > np.abs(shift), astray, shift)
                outwards = np.clip(
                    shift - np.clip(shift, -2 * shaper.play, shaper.play), -most, most
                )
            values -= outwards * h

    @timed("rules", nested=False)
    def impose(self, values: Array, mend: Callable[[], None]) -> None:
        """Make any level set obey the rules, in place. ``mend`` makes it a distance again."""
        for attempt in range(8):
            broken = [
                s for s in self.shapers if largest(self.grid.comm, self._lack(s, values)) > _BROKEN
            ]
            for shaper in broken:
                if not shaper.symmetric:
                    self._fill(shaper, values)
                elif attempt == 0:
                    self._average(shaper, values)
                mend()
            if self.shapers:
                self.secure(values, _BROKEN)
                mend()
            if not broken:
                break

    @timed("rules", nested=False)
    def follow(self, values: Array, before: Array) -> None:
        """Repeat a change of topology at its images, and drop what it cuts off, in place."""
        h = self.grid.spacing
        for shaper in self.shapers:
            if shaper.symmetric:
                changes = (np.maximum(sign * (values - before), 0) for sign in (1, -1))
                cut, filled = (np.maximum(shaper.implied(own), own) for own in changes)
                values[:] = before + cut - filled
            else:
                field = self._sampled(shaper, values)
                lost = shaper.read(field - shaper.carved(field)) * _CELLS
                values += np.where(lost > _BROKEN, lost * h, 0)

    def copies(self, solid: Mask) -> Mask:
        """The vertices that are surely images of some."""
        for shaper in (shaper for shaper in self.shapers if shaper.symmetric):
            solid = solid | (shaper.implied(solid.astype(float)) > 0.9)
        return solid

    def broken(self, values: Array) -> str:
        """In words, if a design misses a rule by half a cell or more."""
        for shaper in self.shapers:
            misses = np.abs(self._lack(shaper, values))
            found = zip(misses.tolist(), self.grid.points.tolist(), strict=True)
            miss, where = max(self.grid.comm.allgather(max(found, default=(0.0, []))))
            if miss > _BROKEN:
                return f"the design misses {shaper.name} by {miss:.2g} cells at {place(where)}"
        return ""

    def _sampled(self, shaper: Shaper, values: Array) -> Array:
        return shaper.voxels.sample(np.clip(-values / self.grid.spacing, -1.25, 1.25) / _CELLS)

    def _lack(self, shaper: Shaper, values: Array) -> Array:
        """How many cells the interface at each vertex must move outwards to obey a rule."""
        field = self._sampled(shaper, values)
        return self._shift(shaper, values, field, shaper.filled(field))

    def _shift(self, shaper: Shaper, values: Array, field: Array, wanted: Array) -> Array:
        """The outward shift, in cells, from the interface of a field to that of the wanted one.

        Both are read where edges cross the interface, so that the errors of reading cancel.
        """
        grid, edges = self.grid, self.grid.simplices(1)
        edges = edges[(values[edges[:, 0]] < 0) != (values[edges[:, 1]] < 0)]
        far = np.abs(values[edges[:, ::-1]])
        shares = far / far.sum(axis=1, keepdims=True)
        crossings = (shares[:, :, None] * grid.points[edges]).sum(axis=1)
        readers = map(shaper.voxels.reader, shaper.images(crossings))
        if shaper.symmetric:
            own = next(readers)
            found = own @ wanted.ravel() + sum(reader @ wanted.ravel() for reader in readers)
            found = found / len(shaper.motions) - own @ field.ravel()
            found[shaper.outlined[edges].all(axis=1)] = 0  # the mesh ends at its image
        else:  # other contours need not obey the rule
            near, own = 1 / (1 + (5 * _CELLS * field.ravel()) ** 4), next(readers)
            found = own @ (near * (wanted - field).ravel()) / (own @ near)
        weights = shares + 0.05
        moved = grid.summed(edges, weights * found[:, None])
        return np.asarray(_CELLS * moved / np.maximum(grid.summed(edges, weights), 1e-300))

    def _fill(self, shaper: Shaper, values: Array) -> None:
        """Add the solid that a rule lacks, in parts that are thick enough for the mesh."""
        field, h = self._sampled(shaper, values), self.grid.spacing
        filled = shaper.filled(field)
        values -= _CELLS * h * shaper.read((filled - field) * (filled > 0))
        added = (filled > 0) & (_CELLS * field < -_BROKEN)
        if shaper.carves and added.any():
            distance = shaper.read(np.maximum(shaper.voxels.distance(added), 0))
            np.minimum(values, distance - _PROP * h, out=values)

    def _average(self, shaper: Shaper, values: Array) -> None:
        """Take the mean of the signed distances of the images, at the same volume."""
        voxels = shaper.voxels
        solid = self._sampled(shaper, values) > 0
        mean = shaper.read(shaper.relaxed(voxels.distance(solid)))
        level = np.quantile(voxels.sample(mean)[voxels.inside], solid[voxels.inside].mean())
        values[:] = mean - level
