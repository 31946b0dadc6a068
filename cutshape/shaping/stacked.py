"""The rules of shape on several level sets, each of which obeys them by itself."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cutshape.geometry.grid import Grid
from cutshape.geometry.stack import Stack
from cutshape.manufacturing import Rule
from cutshape.quadrature.rules import Array
from cutshape.shaping.shaper import Mask
from cutshape.shaping.shaping import Shaping, Tangent

type Places = NDArray[np.int32]


@dataclass(frozen=True, kw_only=True)
class _Tangents(Tangent):
    stack: Stack
    each: Sequence[Tangent]

    def __call__(self, change: Array) -> Array:
        pairs = zip(self.each, change[self.stack.places], strict=True)
        return self.stack.joined([tangent(part) for tangent, part in pairs])

    def transposed(self, gradient: Array) -> Array:
        pairs = zip(self.each, gradient[self.stack.places], strict=True)
        return self.stack.joined([tangent.transposed(part) for tangent, part in pairs])


class StackedShaping(Shaping):
    """A `Shaping` for each copy of a grid. Collective."""

    def __init__(self, stack: Stack, rules: Sequence[Rule]) -> None:
        self._stack, self._each = stack, [Shaping(stack.base, rules) for _ in stack.places]
        first = self._each[0]
        self.shapers, self.directed, self.tip = first.shapers, first.directed, first.tip

    def _copies(self) -> Iterator[tuple[Shaping, Places]]:
        return zip(self._each, self._stack.places, strict=True)

    def _in_place(self, values: Array) -> Iterator[tuple[Shaping, Array, Places]]:
        for shaping, place in self._copies():
            part = values[place]
            yield shaping, part, place
            values[place] = part

    def closed(self, solid: Mask, void: Mask, loaded: Sequence[Mask]) -> tuple[Mask, Mask, Array]:
        found = [shaping.closed(solid[at], void[at], loaded) for shaping, at in self._copies()]
        solids, voids, floors = map(self._stack.joined, zip(*found, strict=True))
        return solids, voids, floors

    def implied(self, solid: Mask, void: Mask) -> Mask:
        return self._stack.joined([s.implied(solid[at], void[at]) for s, at in self._copies()])

    def density(self, field: Array, solid: Mask, void: Mask, leak: float) -> tuple[Array, Tangent]:
        found = [s.density(field[at], solid[at], void[at], leak) for s, at in self._copies()]
        fields, tangents = zip(*found, strict=True)
        return self._stack.joined(fields), _Tangents([], stack=self._stack, each=tangents)

    def contour(self, values: Array) -> None:
        for shaping, part, _ in self._in_place(values):
            shaping.contour(part)

    def tangent(self, values: Array, kept: Mask) -> Tangent:
        each = [shaping.tangent(values[at], kept[at]) for shaping, at in self._copies()]
        return _Tangents([], stack=self._stack, each=each)

    def balance(self, values: Array, most: float) -> None:
        for shaping, part, _ in self._in_place(values):
            shaping.balance(part, most)

    def secure(self, values: Array, most: float) -> None:
        for shaping, part, _ in self._in_place(values):
            shaping.secure(part, most)

    def impose(self, values: Array, mend: Callable[[], None]) -> None:
        def mend_all(part: Array, place: Places) -> None:
            values[place] = part
            mend()
            part[:] = values[place]

        for shaping, part, place in self._in_place(values):
            shaping.impose(part, partial(mend_all, part, place))

    def follow(self, values: Array, before: Array) -> None:
        for shaping, part, place in self._in_place(values):
            shaping.follow(part, before[place])

    def copies(self, solid: Mask) -> Mask:
        return self._stack.joined([shaping.copies(solid[at]) for shaping, at in self._copies()])

    def broken(self, values: Array) -> str:
        return next(filter(None, [s.broken(values[at]) for s, at in self._copies()]), "")


def shaping_of(grid: Grid, rules: Sequence[Rule]) -> Shaping:
    """The rules of shape for the level sets of a grid."""
    return StackedShaping(grid, rules) if isinstance(grid, Stack) else Shaping(grid, rules)
