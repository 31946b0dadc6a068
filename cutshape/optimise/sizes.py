"""The least thickness of a member and the least width of a gap, and what they allow a step."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from cutshape.eigen.modal import Modal
from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.grid import Grid
from cutshape.geometry.links import joining
from cutshape.levelset import samples
from cutshape.levelset.narrows import Narrows, narrows
from cutshape.manufacturing import MinGap, MinThickness, Rule
from cutshape.optimise.model import Model
from cutshape.parallel import total
from cutshape.quadrature.rules import Array
from cutshape.rewrite.integrands import growth
from cutshape.timing import timed

type Mask = NDArray[np.bool_]

_RESOLVED = (1.25, 2.0)
"""The thickness and the gap that a mesh resolves, in cells, which are mean edges.

A member as thick as the longest edge cannot slip between the vertices, and the two sides of a
narrower gap lean on the same unknowns.
"""
_RESOLVED_PEAKS = (2.0, 5.0)
"""Likewise for a high power of the state, such as a norm of stress, which is set by its peaks.

A notch or a bent member must span several cells before the solve finds its peak.
"""
_RESOLVED_MODES = (2.0, 2.0)
"""Likewise for the modes of a plane solid with P1 elements. An eigenvalue rests on its weakest
member, and a thinner one is far too stiff in bending. In 3D there are seldom the cells for it."""
_RIPPLE = 2.0
"""The radius, in cells, within which ripples are flattened."""
_NECK = 0.3
"""How deep, in cells, a vertex stays inside if two parts of the solid meet only there."""
_CORNER = 0.15
"""How far, in cells, a corner may jut out beyond the balls that fit."""
_WIDENING = 0.5
"""The share of a step that may go towards a least size."""


class Sizes:
    """The least sizes at each vertex: those that the mesh resolves, or the user's. Collective.

    Args:
        model: The problem.
        given: The rules.
        refinements: How many are yet to come. The last mesh must resolve the rules.

    Attributes:
        asked: The thickness and the gap that the rules ask for, or 0.
        peaks: Whether a functional grows so fast with the state that its peaks set it.
        locks: Whether the modes of a solid are found with P1 elements, which resist bending.
        gap: The least gap at each vertex.
        leeway: The share of the interface below its least size that is not worth more steps.
        flattening: The factor on `Limits.ripples` in a full step. A ripple is a notch, so it
            spoils a peak more than it does a mean.
    """

    def __init__(self, model: Model, given: Sequence[Rule], refinements: int = 0) -> None:
        self.grid, grid = model.grid, model.design.base
        self._shaping, self._design = model.shaping, model.design
        rules = [rule for rule in given if isinstance(rule, MinThickness | MinGap)]
        finest = grid.comm.allreduce(grid.spacing.min(initial=np.inf), op=MPI.MIN)
        finest, mesh = finest / 2**refinements, "the last mesh" if refinements else "this mesh"
        extent = np.ptp(grid.box, axis=0)
        for rule in rules:
            if rule.size < finest:
                raise InputError(
                    f"{rule} is less than a cell: the finest of {mesh} have edges of "
                    f"{finest:.3g}. Use cells of {rule.size / 2:.3g} or less, or drop the rule."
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
        integrals = [integral for f in model.functionals for integral in core(f).integrals]
        powers = (growth(t.integrand(), i.states) for i in integrals for t in i.form.integrals())
        self.peaks, self.leeway = any(p >= 3 for p in powers), 0.0 if rules else 0.03
        modal = [p.unknowns.spaces[0] for p in model.problems if isinstance(p, Modal)]
        self.locks = any(V.value_shape and V.ufl_element().degree == 1 for V in modal)
        usual = _RESOLVED_MODES if self.locks and grid.dim == 2 else _RESOLVED
        self._cells = _RESOLVED_PEAKS if self.peaks else usual
        self.flattening = 2.0 if self.peaks else 1.0
        self.gap = np.maximum(self._cells[1] * model.h, self.asked[1])

    @timed("least sizes")
    def limits(self, values: Array) -> "Limits":
        """Measure a design."""
        grid, thickness = self.grid, self.asked[0]
        inner = samples.Surface(grid, values, inside=True)
        outer, resolved = inner.turned(), self._cells[0] * inner.h
        solid = narrows(
            inner,
            np.maximum(resolved, thickness),
            samples.walls(grid, values),
            np.maximum(resolved / 2, thickness),  # with its mirror image, it is resolved
            bends=thickness > 0 or self._shaping.directed,  # such a member may carry no load
        )
        void = narrows(outer, outer.sampled(self.gap))
        return Limits(grid, values, solid, void, thickness > 0, self._shaping.tip * self.gap / 2)

    def broken(self, values: Array) -> str:
        """In words, if a design has a member or a gap half a cell or more below a rule's size."""
        if not any(self.asked):
            return ""
        limits, comm = self.limits(values), self.grid.comm
        phases = ((limits.solid, "a member", MinThickness), (limits.void, "a gap", MinGap))
        for (phase, what, rule), size in zip(phases, self.asked, strict=True):
            short = phase.member & (phase.width < size - phase.surface.h / 2)
            found = zip(phase.width[short].tolist(), phase.middle[short].tolist(), strict=True)
            width, where = min(comm.allgather(min(found, default=(np.inf, []))))
            if where:
                place = ", ".join(f"{x:.4g}" for x in self._design.original(where))
                return f"{what} at ({place}) is {width:.3g} across, against {rule(size)}"
        return ""


@dataclass(frozen=True)
class Limits:
    """How the least sizes bear on one design. Shifts are outwards, at the vertices. Collective."""

    grid: Grid
    values: Array
    solid: Narrows
    void: Narrows
    rounded: bool
    """Whether the corners of the solid are rounded, as those of the void always are."""
    tips: Array
    """How much further a corner of the void may jut out, as a printed hole does at its top."""

    @cached_property
    def room(self) -> Array:
        """How far the solid and the void may recede, shape (2, vertices). Often infinity."""
        return np.array([np.minimum(self._members[0], self._necks), self._members[1]])

    @cached_property
    def threads(self) -> Mask:
        """The vertices of solid so far below a cell that it is not even measured as a member."""
        return np.asarray((self._necks < 0) & np.isinf(self._members[0]))

    @cached_property
    def _members(self) -> Array:
        """The room that the members and the gaps leave."""
        room = np.full((2, len(self.values)), np.inf)
        for row, phase in zip(room, (self.solid, self.void), strict=True):
            share = phase.surface.nodal(phase.member)
            np.divide(
                phase.surface.nodal(phase.member * phase.room), share, row, where=share > 0.25
            )
        return room

    @cached_property
    def _necks(self) -> Array:
        """The room of the vertices at which two parts of the solid meet."""
        depth = -self.values - _NECK * self.grid.spacing
        return np.where(joining(self.grid, self.values < 0, marked=True), depth, np.inf)

    @cached_property
    def _corners(self) -> Array:
        """How far the solid and the void may advance at a corner that no ball fits in."""
        excess = np.array([phase.surface.nodal(phase.excess) for phase in (self.solid, self.void)])
        excess[0] *= self.rounded
        excess[1] -= self.tips
        allowed = _CORNER * self.grid.spacing
        return np.where(excess > allowed / 3, allowed - excess, np.inf)

    @cached_property
    def ripples(self) -> Array:
        """The shift that flattens ripples of a cell or two, which the solve hardly feels."""
        surface = self.solid.surface
        return surface.nodal(samples.ripples(surface, _RIPPLE * surface.h))

    @property
    def shortfall(self) -> float:
        """The share of the interface that lies well below its least size."""
        surface, comm = self.solid.surface, self.grid.comm
        areas, room = surface.samples.areas, surface.sampled(np.minimum(self.room.min(axis=0), 0))
        return total(comm, areas[room < -0.25 * surface.h]) / (total(comm, areas) or 1.0)

    def bounds(self, step: float) -> tuple[Array, Array]:
        """The least and the greatest shift. What is too narrow widens by a share of the step."""
        solid, void = np.maximum(
            np.minimum(self.room, self._corners[::-1]), -_WIDENING * step * self.grid.spacing
        )
        low, high = -solid, void
        torn = low > high
        low[torn] = high[torn] = (low[torn] + high[torn]) / 2
        return low, high
