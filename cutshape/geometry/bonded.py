"""Isolated pieces of a body that is made of several phases."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cutshape.geometry.pieces import Isolated, Mask
from cutshape.geometry.state import State
from cutshape.geometry.subdomain import Subdomain


class _Union(State):
    """The vertices and the cells that any of some phases has, as the inside."""

    def __init__(self, phases: Sequence[Subdomain]) -> None:
        states = [(phase.source.state, phase.inside) for phase in phases]
        self.grid = states[0][0].grid
        self.negative = np.any([phase.vertices for phase in phases], axis=0)
        self._whole = np.any([state.whole(inside) for state, inside in states], axis=0)
        self.is_cut = np.any([state.is_cut for state, _ in states], axis=0) & ~self._whole

    def whole(self, inside: bool) -> Mask:
        return np.asarray(self._whole)


class Bonded(Isolated):
    """The spring of one phase, but for the pieces that other phases join to an anchor.

    Attributes:
        own: The spring of that phase by itself.
    """

    def __init__(self, own: Isolated, others: Sequence[Subdomain]) -> None:
        super().__init__(own.source, own.inside, own.anchors, own.role, None)
        self.own, self.grid = own, own.grid
        self._phases = [Subdomain(own.source, own.inside), *others]

    @classmethod
    def of(cls, own: Isolated, others: Sequence[Subdomain]) -> Bonded:
        """The field, made once. Collective."""
        return own.source.followers.once((id(own), *others), lambda: cls(own, others))

    def refresh(self) -> None:
        for phase in self._phases:
            phase.source.follow()
        version = sum(phase.source.version for phase in self._phases)
        if self.version != version or self.anchors is not self.own.anchors:
            self.own.refresh()
            self.anchors, body = self.own.anchors, _Union(self._phases)
            self.mark(body, True)
            self.unanchored &= self.own.unanchored
            dofs = self.function_space.dofmap.list[:, 0]
            self.x.array[dofs[~body.negative[self.grid.cells].any(axis=1)]] = 1
            np.minimum(self.x.array, self.own.x.array, out=self.x.array)
            self.version = version
