"""Where the values of several level sets cut the grid, and what they leave of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cutshape.geometry.state import CutState, State
from cutshape.geometry.subcells import Quadrature, rule_on
from cutshape.quadrature.rules import Array
from cutshape.quadrature.shards import Shards

type Mask = NDArray[np.bool_]


class OverlapState(State):
    """Cells and facets by their part in all of several phases, which counts as the inside.

    Args:
        levels: Each level set, and its phase.
        interface: Take the interface of the first, in place of its phase.
        later: As for `Shards`.
        allowed: The cells that may be active, if not all.

    Attributes:
        negative: The vertices that lie in all the phases.
    """

    def __init__(
        self,
        levels: Sequence[tuple[CutState, bool]],
        interface: bool,
        later: Sequence[bool],
        allowed: Mask | None,
    ) -> None:
        self.grid, self.interface, self._later = levels[0][0].grid, interface, later
        self.states, self.inside = [state for state, _ in levels], [side for _, side in levels]
        self.negative = np.logical_and.reduce([s.negative == side for s, side in levels])
        cutting = np.array([state.is_cut for state in self.states])
        whole = np.array([state.whole(side) for state, side in levels])
        whole[0] &= not interface
        self._whole = whole.all(axis=0)
        self.is_cut = self._left(self.grid.cells, cutting, whole, interface)
        if allowed is not None:
            self.is_cut &= allowed
        self.cut = self.owned(self.is_cut)
        self._cut_facets: dict[str, Mask] = {}

    def values(self, simplices: NDArray[Any]) -> Array:
        """The level sets at some vertices, along a new first axis."""
        return np.array([state.values[simplices] for state in self.states])

    def shards(self, simplices: NDArray[Any]) -> Shards:
        """The pieces of simplices, which are given by their vertices."""
        return Shards(self.values(simplices), self.inside, self.interface, self._later)

    def _left(self, simplices: NDArray[Any], cutting: Mask, whole: Mask, flat: bool) -> Mask:
        """Which simplices are cut and keep a part. Masks have a row for each level set.

        A part that is ``flat`` anyway counts even if it has no size, for its derivative.
        """
        left: Mask = (cutting | whole).all(axis=0) & cutting.any(axis=0)
        crossed = np.flatnonzero(left & (cutting.sum(axis=0) > 1))
        shards = self.shards(simplices[crossed])
        left[crossed] = (
            np.isin(np.arange(len(crossed)), shards.parents) if flat else shards.occupied
        )
        return left

    def whole(self, inside: bool) -> Mask:
        return np.asarray(self._whole)

    def cut_facets(self, kind: str) -> Mask:
        if kind not in self._cut_facets:
            cutting = np.array([state.cut_facets(kind) for state in self.states])
            left = self._left(self.grid.facet_corners(kind), cutting, self._wholes(kind), True)
            self._cut_facets[kind] = left & self._between_active(kind)
        return self._cut_facets[kind]

    def whole_facets(self, kind: str, inside: bool) -> Mask:
        return np.asarray(self._wholes(kind).all(axis=0))

    def _wholes(self, kind: str) -> Mask:
        pairs = zip(self.states, self.inside, strict=True)
        return np.array([state.whole_facets(kind, side) for state, side in pairs])

    def _between_active(self, kind: str) -> Mask:
        return np.asarray(self.active(True)[self.grid.facets(kind)[:, ::2]].all(axis=1))

    def quadrature(self, degree: int) -> Quadrature:
        """A Gauss rule mapped to each piece and each whole cell."""
        cells = self.owned(self.active(True))
        shards = self.shards(self.grid.cells[cells])
        order = np.argsort(shards.parents, kind="stable")
        parents = cells[shards.parents[order]]
        return rule_on(
            parents, shards.corners[order] @ self.grid.points[self.grid.cells[parents]], degree
        )
