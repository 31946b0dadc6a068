"""Changes of topology: taking out a member, or closing a gap, in one move.

No step may thin a member away, since the solve would misjudge it on the way. One that presses
against the least size is removed whole instead, and a solve then tells whether that was right.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cutshape.geometry.grid import Grid
from cutshape.geometry.pieces import vertex_pieces
from cutshape.levelset.cloud import Cloud
from cutshape.optimise.connection import Cracks
from cutshape.optimise.model import Model
from cutshape.optimise.sizes import Limits
from cutshape.optimise.state import State
from cutshape.parallel import anywhere, largest
from cutshape.quadrature.rules import Array

type Mask = NDArray[np.bool_]

_PRESSED = 0.3
"""The pressure from which a member at its least size is a candidate."""
_CLEAR = 3.0
"""How many cells a cut is wide at least, so that its ends share no unknown."""
_NEAR = 0.1
"""How near to its least size, in cells."""
_FAILURES = 6
"""After so many failures in a row, a run may stop with candidates untried."""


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

    @property
    def unresolved(self) -> bool:
        """Whether it takes out threads, whose worth the solve overrates."""
        return anywhere(self.limits.grid.comm, self._threads)

    @property
    def _threads(self) -> Mask:
        return np.asarray(self.vertices & (self.pressure < 0) & self.limits.threads)

    def apply(self, values: Array) -> None:
        """Cut the members and fill the gaps, in place."""
        grid = self.limits.grid
        for sign, phase in ((1, self.limits.solid), (-1, self.limits.void)):
            chosen, h = self.vertices & (sign * self.pressure < 0), phase.surface.h
            rows = phase.member & (phase.surface.sampled(chosen) > 0.5)
            radii = np.maximum(phase.width + h, sign * _CLEAR * h)[rows] / 2
            _carve(grid, values, sign, phase.middle[rows], radii, h[rows])
        h = grid.spacing[self._threads]
        _carve(grid, values, 1, grid.points[self._threads], _CLEAR * h / 2, h)
        values[:] = grid.shared(values)


def _carve(grid: Grid, values: Array, sign: int, centres: Array, radii: Array, h: Array) -> None:
    """Take balls out of the solid, in place, or with a sign of -1 out of the void."""
    reach = largest(grid.comm, radii + h)
    balls = Cloud(grid, centres, reach, radii)
    distance, row = balls.nearest(grid.points, np.full(len(values), reach))
    near = np.isfinite(distance)
    depth = balls.data[row[near], 0] - distance[near]
    values[near] = sign * np.maximum(sign * values[near], depth)


def close_gaps(model: Model, limits: Limits) -> None:
    """Fill the gaps and holes in phi that are under half their least size."""
    void = limits.void
    narrow = void.surface.nodal(void.member & (-2 * void.room > void.width)) > 0.25
    Removal(limits, narrow, np.ones_like(model.h), False).apply(model.values)


@dataclass
class Attempts(State):
    """What the removals that were tried have shown."""

    share: float = 1.0
    """How much of the range of pressures the next one takes, from the top."""
    failures: int = 0
    """How many in a row have not paid."""
    pause: int = 0
    """How many steps to let pass before the next."""
    pending: bool = False
    """Whether there may be more to remove."""
    hurried: int = 0
    """For how many steps only removals have stood in the way of a stop."""
    needed: Array | None = None
    """1 at the members and gaps that could not be removed."""

    def next(self, model: Model, limits: Limits, pressure: Array) -> Removal | None:
        """The stretches that press hardest, if it is time to try some. Collective.

        Args:
            model: The problem.
            limits: Of the current design.
            pressure: From -1, where the Lagrangian wants less solid, to 1, where it wants more.
        """
        if self.pause:
            self.pause -= 1
            return None
        tight = limits.room < _NEAR * model.h
        force = np.where(pressure < 0, -pressure * tight[0], pressure * tight[1])
        cored = model.kept.solid | _cored(model, limits)
        kept = np.where(pressure < 0, cored, model.kept.void)
        force[kept | (force <= _PRESSED) | (self.needed is not None and self.needed > 0)] = 0
        proposal = _hardest(model, limits, pressure, force, self.share)
        self.pending = proposal is not None
        return proposal

    def learn(self, removal: Removal, paid: bool) -> None:
        """Grow bolder after a success, and more careful after a failure. Collective."""
        if paid:
            self.failures, self.share = 0, min(2 * self.share + 0.1, 1.0)
            return
        if removal.single:
            near = removal.limits.grid.around(removal.limits.grid.around(removal.vertices))
            self.needed = np.maximum(near, 0.0 if self.needed is None else self.needed)
        self.pause, self.failures = min(self.failures, _FAILURES - 2), self.failures + 1
        self.share = self.share / 4 if self.failures == 1 else 0.0

    def hurry(self) -> bool:
        """Nothing else is left to gain, so pause no more. Returns whether an attempt is left."""
        left = self.pending and self.failures < _FAILURES and self.hurried < 2 * _FAILURES
        if left:  # what is removed may grow back, and pay again without end
            self.pause, self.hurried = 0, self.hurried + 1
        return left


def _cored(model: Model, limits: Limits) -> Mask:
    """The vertices of members that hold kept solid. Only their skin could go, and it grows back."""
    grid, solid = model.grid, limits.solid
    core = grid.points[: grid.num_vertices][model.kept.solid[: grid.num_vertices]]
    radii = np.abs(solid.width) / 2
    near = np.isfinite(Cloud(grid, core, radii).nearest(solid.middle, radii)[0])
    return solid.surface.nodal(solid.member & near) > 0


def _hardest(
    model: Model, limits: Limits, pressure: Array, force: Array, share: float
) -> Removal | None:
    """The stretches with the most force, among those whose removal would change a sign."""
    grid, cracks = model.grid, Cracks(model.grid, limits.values)
    while anywhere(model.comm, force):
        top, pieces = largest(model.comm, force), vertex_pieces(grid, force > 0)
        chosen = pieces.reaching(force >= top - share * (top - _PRESSED))
        single = not anywhere(model.comm, chosen != pieces.reaching(force >= top - 1e-9))
        proposal, values = Removal(limits, chosen, pressure, single), limits.values.copy()
        proposal.apply(values)
        model.kept.clamp(values)
        cracks.undo(values)
        if anywhere(model.comm, (values < 0) != (limits.values < 0)):
            return proposal
        force[chosen], share = 0, 2 * share + 0.1
    return None
