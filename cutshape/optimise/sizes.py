"""The least thickness of a member and the least width of a gap, and what they allow a step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.geometry.grid import Grid
from cutshape.levelset import samples
from cutshape.levelset.narrows import Narrows, narrows
from cutshape.manufacturing import MinGap, MinThickness
from cutshape.parallel import largest
from cutshape.quadrature.rules import Array
from cutshape.timing import timed

type Rule = MinThickness | MinGap
type Mask = NDArray[np.bool_]

THICKNESS = 1.2
"""In cells, which are mean edges. A member as thick as the longest edge cannot miss the vertices."""
GAP = 1.6
"""In cells. The two sides of a narrower gap lean on the same unknowns."""
_AT_WALL = 0.5
_WIDENING = 0.5
"""The share of a step that may go towards a least size."""


class Sizes:
    """The least sizes at each vertex: those that the mesh resolves, or the user's. Collective.

    Attributes:
        asked: The thickness and the gap that the rules ask for, or 0.
    """

    def __init__(self, grid: Grid, rules: Sequence[Rule]) -> None:
        self.grid = grid
        if not all(isinstance(rule, MinThickness | MinGap) for rule in rules):
            raise InputError(
                "rules must be a list of rules from cutshape.manufacturing, such as "
                f"[manufacturing.MinThickness(0.1)], not {rules!r:.60}."
            )
        finest = grid.comm.allreduce(grid.spacing.min(initial=np.inf), op=MPI.MIN)
        extent = np.ptp(grid.box, axis=0)
        for rule in rules:
            if rule.size < finest:
                raise InputError(
                    f"{rule} is less than a cell: the finest of this mesh have edges of "
                    f"{finest:.3g}. Use cells of {rule.size / 2:.3g} or less, or leave the rule out."
                )
            if rule.size > (extent.min() if isinstance(rule, MinThickness) else extent.max()):
                raise InputError(
                    f"{rule} does not fit in the mesh, which measures "
                    f"{' x '.join(f'{side:.4g}' for side in extent)}. Sizes are in its units."
                )
        self.asked = [
            max((float(rule.size) for rule in rules if isinstance(rule, kind)), default=0.0)
            for kind in (MinThickness, MinGap)
        ]

    @timed("least sizes")
    def limits(self, values: Array) -> "Limits":
        """Measure a design."""
        grid, (thickness, gap) = self.grid, self.asked
        faces = samples.interface(grid, values)
        h = grid.spacing[faces.vertices].mean(axis=1)
        solid = narrows(
            grid,
            faces,
            np.maximum(THICKNESS * h, thickness),
            samples.walls(grid, values),
            np.maximum(THICKNESS * _AT_WALL * h, thickness),  # half of a member and its mirror image
        )
        void = narrows(grid, replace(faces, normals=-faces.normals), np.maximum(GAP * h, gap))
        return Limits(grid, faces, solid, void)


@dataclass(frozen=True)
class Limits:
    """How the least sizes bear on one design. Shifts are outwards, at the vertices. Collective."""

    grid: Grid
    faces: samples.Samples
    solid: Narrows
    void: Narrows

    @cached_property
    def room(self) -> Array:
        """How far the solid and the void may recede, shape (2, vertices). Often infinity."""
        faces, grid = self.faces, self.grid
        return np.array(
            [
                np.where(
                    faces.mean(grid, phase.member * 1.0) > 0.25,
                    faces.mean(grid, phase.room, phase.member),
                    np.inf,
                )
                for phase in (self.solid, self.void)
            ]
        )

    @cached_property
    def rounding(self) -> Array:
        """The shift that would take off the corners that no ball fits in."""
        return self.faces.mean(self.grid, self.void.excess - self.solid.excess)

    @property
    def shortfall(self) -> float:
        """How many cells the narrowest member or gap lacks on each side."""
        return largest(self.grid.comm, np.minimum(self.room, 0) / self.grid.spacing)

    def bounds(self, step: float) -> tuple[Array, Array]:
        """The least and the greatest shift. What is too narrow is widened at a share of the step."""
        solid, void = np.maximum(self.room, -_WIDENING * step * self.grid.spacing)
        low, high = -solid, void
        torn = low > high
        low[torn] = high[torn] = (low[torn] + high[torn]) / 2
        return low, high
