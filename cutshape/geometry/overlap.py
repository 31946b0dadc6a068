"""The common part of phases of several cuts, and the part of an interface that lies in one."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from cutshape.errors import InputError
from cutshape.geometry.overlap_pieces import OverlapIsolated
from cutshape.geometry.overlap_state import OverlapState
from cutshape.geometry.overlap_weights import OverlapFacetWeights, OverlapPoints, OverlapWeights
from cutshape.geometry.source import Side, Source
from cutshape.parallel import anywhere

if TYPE_CHECKING:
    from cutshape.geometry.cut import Cut, Phase


class Overlap(Source):
    """Where some phases overlap, which counts as its inside. Get one from `overlap`.

    Attributes:
        sides: The phases, in the order in which their level sets were made.
        interface: The cut whose interface alone is meant, if any. It is none of ``sides``.
        bounded: The phase that this interface bounds, if only its active cells count.
        phase: The user's view of it, unless it is an interface.
    """

    _weights = (OverlapWeights, OverlapFacetWeights, OverlapPoints)
    _marks = OverlapIsolated
    phase: Phase

    def __init__(
        self, sides: tuple[Side, ...], interface: Cut | None, bounded: Overlap | None
    ) -> None:
        self.sides, self.interface, self.bounded = sides, interface, bounded
        self._levels = sides if interface is None else ((interface, True), *sides)
        self._cuts = tuple(cut for cut, _ in self._levels)
        self._slope = None if interface is None else interface._slope
        self._sorted: tuple[int, OverlapState] | None = None
        super().__init__(self._cuts[0]._grid)

    @property
    def _version(self) -> int:
        return sum(cut._version for cut in self._cuts)

    @property
    def _state(self) -> OverlapState:
        if self._sorted is None or self._sorted[0] != self._version:
            state = OverlapState(
                [(cut._state, inside) for cut, inside in self._levels],
                self.interface is not None,
                [cut._order > self._cuts[0]._order for cut in self._cuts],
                None if self.bounded is None else self.bounded._state.active(True),
            )
            self._sorted = (self._version, state)
        return self._sorted[1]

    def _sides(self, inside: bool) -> tuple[Side, ...]:
        return self.sides

    def _phase(self, inside: bool) -> Phase:
        return self.phase

    def _within(self, phase: Phase) -> Source:
        assert self.interface is not None
        for cut, inside in self.sides if self.bounded is None else self.bounded.sides:
            phase = phase & cut._phase(inside)
        return self.interface._within(phase)

    def _follow(self) -> None:
        for cut in self._cuts:
            cut._follow()


def distinct(sides: Iterable[Side]) -> tuple[Side, ...]:
    """One side for each level set, in the order in which those were made."""
    found: dict[int, Side] = {}
    for cut, inside in sorted(sides, key=lambda side: side[0]._order):
        if found.setdefault(id(cut.phi), (cut, inside))[1] != inside:
            raise InputError(
                f"The inside and the outside of one level set, {cut.phi.name!r}, have no common "
                "part. Join phases of different level sets with &; the interface is cut.dGamma."
            )
    return tuple(found.values())


def overlap(
    sides: tuple[Side, ...], interface: Cut | None = None, bounded: Overlap | None = None
) -> Overlap:
    """The overlap of `distinct` sides, made once. Collective."""
    key, first = (sides, interface, bounded), sides[0][0]
    if key not in first._overlaps:
        cuts = [cut for cut, _ in sides] + ([] if interface is None else [interface])
        if any(cut.mesh.ufl_domain() != first.mesh.ufl_domain() for cut in cuts):
            raise InputError(
                "These level sets lie on different meshes, so their phases have no common part. "
                "Make each with cutshape.level_set(mesh, f) on the same mesh."
            )
        if any(anywhere(first._grid.comm, cut._grid.cells != first._grid.cells) for cut in cuts):
            raise InputError(
                "These level sets number their vertices differently. Make each with "
                "cutshape.level_set(mesh, f), or in one function space."
            )
        made = Overlap(sides, interface, bounded)
        for cut in cuts:
            cut._overlaps[key] = made
    return first._overlaps[key]
