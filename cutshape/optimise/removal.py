"""Changes of topology: taking out a member, or closing a gap, in one move.

No step may thin a member away, since the solve would misjudge it on the way. One that presses
against the least size is removed whole instead, and a solve then tells whether that was right.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cutshape.geometry.pieces import vertex_pieces
from cutshape.levelset.samples import Cloud
from cutshape.optimise.connection import undo_cracks
from cutshape.optimise.model import Model
from cutshape.optimise.sizes import Limits
from cutshape.parallel import anywhere, largest
from cutshape.quadrature.rules import Array

type Mask = NDArray[np.bool_]

_PRESSED = 0.3
"""The pressure from which a member at its least size is a candidate."""
_CLEAR = 3.0
"""How many cells a cut is wide at least, so that its ends share no unknown."""
_NEAR = 0.1
"""How near to its least size, in cells."""


@dataclass(frozen=True)
class Removal:
    """Some members and gaps to remove. Collective.

    Attributes:
        vertices: Those of their cut cells.
        single: Whether they are one connected stretch.
    """

    limits: Limits
    vertices: Mask
    pressure: Array
    single: bool

    def apply(self, values: Array) -> None:
        """Cut the members and fill the gaps, in place."""
        grid = self.limits.grid
        for sign, phase in ((1, self.limits.solid), (-1, self.limits.void)):
            chosen, h = self.vertices & (sign * self.pressure < 0), phase.surface.h
            rows = phase.member & (phase.surface.sampled(chosen) > 0.5)
            radii = np.maximum(phase.width + h, sign * _CLEAR * h)[rows] / 2
            reach = largest(grid.comm, radii + h[rows])
            balls = Cloud(grid, phase.middle[rows], reach, radii)
            distance, row = balls.nearest(grid.points, np.full(len(values), reach))
            near = np.isfinite(distance)
            depth = balls.data[row[near], 0] - distance[near]
            values[near] = sign * np.maximum(sign * values[near], depth)
        values[:] = grid.shared(values)


def close_gaps(model: Model, limits: Limits) -> None:
    """Fill the gaps and holes in phi that are under half their least size."""
    void = limits.void
    narrow = void.surface.nodal(void.member & (-2 * void.room > void.width)) > 0.25
    Removal(limits, narrow, np.ones_like(model.h), False).apply(model.phi.x.array)


def pressed(model: Model, limits: Limits, pressure: Array, needed: Mask) -> Array:
    """How hard each vertex presses a member or a gap against its least size, if hard enough."""
    tight = limits.room < _NEAR * model.h
    force = np.where(pressure < 0, -pressure * tight[0], pressure * tight[1])
    kept = np.where(pressure < 0, model.kept.solid, model.kept.void)
    return np.where((force > _PRESSED) & ~needed & ~kept, force, 0.0)


def propose(
    model: Model, limits: Limits, pressure: Array, needed: Mask, share: float
) -> Removal | None:
    """The stretches that press hardest.

    Args:
        model: The problem.
        limits: Of the current design.
        pressure: From -1, where the Lagrangian wants less solid, to 1, where it wants more.
        needed: Vertices whose removal has been tried and has failed.
        share: How much of the range of pressures to take, from the top.
    """
    force, grid = pressed(model, limits, pressure, needed), model.grid
    while anywhere(model.comm, force):
        top, pieces = largest(model.comm, force), vertex_pieces(grid, force > 0)
        chosen = pieces.reaching(force >= top - share * (top - _PRESSED))
        single = not anywhere(model.comm, chosen != pieces.reaching(force >= top - 1e-9))
        proposal, values = Removal(limits, chosen, pressure, single), limits.values.copy()
        proposal.apply(values)
        model.kept.clamp(values)
        undo_cracks(grid, values, limits.values)
        if anywhere(model.comm, (values < 0) != (limits.values < 0)):
            return proposal
        force[chosen], share = 0, 2 * share + 0.1
    return None
