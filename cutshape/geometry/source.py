"""What measures and their fields follow: one cut, or the overlap of several."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, Protocol

from dolfinx import fem

from cutshape.caches import Cache
from cutshape.geometry.grid import Grid
from cutshape.geometry.level_set import check_finite, check_level_set
from cutshape.geometry.state import CutState, State
from cutshape.parallel import anywhere
from cutshape.timing import timed

type Side = tuple[SingleCut, bool]
"""A cut, with True for its inside."""


class Follower(Protocol):
    """A field, or some lists of entities, that depend on how the cells are sorted."""

    def refresh(self) -> None:
        """Catch up, if the version of the source has risen. Collective."""


class Source:
    """Owns what depends on one sorting of the cells.

    Attributes:
        cuts: The cuts that it follows.
        followers: Its fields and its lists of entities. They catch up when they are used.
        cache: What holds for any values of the level sets.
    """

    cuts: tuple[SingleCut, ...]

    def __init__(self, grid: Grid) -> None:
        self.mesh, self.grid = grid.mesh, grid
        self.followers, self.cache = Cache(), Cache()

    @property
    def state(self) -> State:
        """The cells by phase, as of the last `follow`."""
        raise NotImplementedError

    @property
    def version(self) -> int:
        """A number that rises whenever the state changes."""
        raise NotImplementedError

    def sides(self, inside: bool) -> tuple[Side, ...]:
        """The sides of cuts that make up one of its phases."""
        raise NotImplementedError

    def follow(self) -> None:
        """Sort the cells again if a level set has changed. Collective."""
        raise NotImplementedError

    def catch_up(self) -> None:
        """Bring every follower up to date. Collective."""
        self.follow()
        for follower in self.followers.values():
            follower.refresh()

    def field[F: Follower](self, kind: Callable[..., F], *settings: Any, key: Hashable = None) -> F:
        """An up-to-date field, made once for its settings, or for ``key``."""
        entry = (kind, settings if key is None else key)
        field = self.followers.once(entry, lambda: kind(self, *settings))
        field.refresh()
        return field


class SingleCut(Source):
    """The mesh as one level set cuts it: the core of a `Cut`. Collective.

    Attributes:
        order: Where two interfaces coincide, the lower number has the smaller inside.
        overlaps: Those that it takes part in.
    """

    def __init__(self, phi: fem.Function) -> None:
        check_level_set(phi)
        phi.x.scatter_forward()
        check_finite(phi)
        super().__init__(Grid.of(phi.function_space))
        self.phi, self.cuts = phi, (self,)
        self.order: int = phi.count()
        self.overlaps = Cache()
        self._sorted, self._changes = CutState(self.grid, phi.x.array), 0

    @property
    def state(self) -> CutState:
        return self._sorted

    @property
    def version(self) -> int:
        return self._changes

    def sides(self, inside: bool) -> tuple[Side, ...]:
        return ((self, inside),)

    @timed("cut")
    def follow(self) -> None:
        self.grid.follow()
        self.phi.x.scatter_forward()
        if anywhere(self.grid.comm, self.phi.x.array != self._sorted.values):
            check_finite(self.phi)
            self._sorted = CutState(self.grid, self.phi.x.array)
            self._changes += 1
