"""The common part of phases of several cuts, and the part of an interface that lies in one."""

from __future__ import annotations

from collections.abc import Iterable

from cutshape.errors import InputError
from cutshape.geometry.overlap_state import OverlapState
from cutshape.geometry.source import Side, SingleCut, Source
from cutshape.parallel import anywhere


class Overlap(Source):
    """Where some phases overlap, which counts as its inside. Get one from `overlap`.

    Attributes:
        common: The phases, in the order in which their level sets were made.
        interface: The cut whose interface alone is meant, if any. It is none of those.
        bounded: The phase that this interface bounds, if only its active cells count.
    """

    def __init__(
        self, sides: tuple[Side, ...], interface: SingleCut | None, bounded: Overlap | None
    ) -> None:
        self.common, self.interface, self.bounded = sides, interface, bounded
        self._levels = sides if interface is None else ((interface, True), *sides)
        self.cuts = tuple(cut for cut, _ in self._levels)
        self._sorted: tuple[int, OverlapState] | None = None
        super().__init__(self.cuts[0].grid)

    @property
    def version(self) -> int:
        return sum(cut.version for cut in self.cuts)

    @property
    def state(self) -> OverlapState:
        if self._sorted is None or self._sorted[0] != self.version:
            state = OverlapState(
                [(cut.state, inside) for cut, inside in self._levels],
                self.interface is not None,
                [cut.order > self.cuts[0].order for cut in self.cuts],
                None if self.bounded is None else self.bounded.state.active(True),
            )
            self._sorted = (self.version, state)
        return self._sorted[1]

    def sides(self, inside: bool) -> tuple[Side, ...]:
        return self.common

    def follow(self) -> None:
        for cut in self.cuts:
            cut.follow()


def distinct(sides: Iterable[Side]) -> tuple[Side, ...]:
    """One side for each level set, in the order in which those were made."""
    found: dict[int, Side] = {}
    for cut, inside in sorted(sides, key=lambda side: side[0].order):
        if found.setdefault(id(cut.phi), (cut, inside))[1] != inside:
            raise InputError(
                f"The inside and the outside of one level set, {cut.phi.name!r}, have no common "
                "part. Join phases of different level sets with &; the interface is cut.dGamma."
            )
    return tuple(found.values())


def overlap(
    sides: tuple[Side, ...], interface: SingleCut | None = None, bounded: Overlap | None = None
) -> Overlap:
    """The overlap of `distinct` sides, made once. Collective."""
    key, first = (sides, interface, bounded), sides[0][0]
    if key not in first.overlaps:
        cuts = [cut for cut, _ in sides] + ([] if interface is None else [interface])
        if any(cut.mesh.ufl_domain() != first.mesh.ufl_domain() for cut in cuts):
            raise InputError(
                "These level sets lie on different meshes, so their phases have no common part. "
                "Make each with cutshape.level_set(mesh, f) on the same mesh."
            )
        if any(anywhere(first.grid.comm, cut.grid.cells != first.grid.cells) for cut in cuts):
            raise InputError(
                "These level sets number their vertices differently. Make each with "
                "cutshape.level_set(mesh, f), or in one function space."
            )
        made = Overlap(sides, interface, bounded)
        for cut in cuts:
            cut.overlaps[key] = made
    result: Overlap = first.overlaps[key]
    return result
