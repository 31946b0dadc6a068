"""Keeping the connections that the solve sees the same as those of the shape. All collective."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cutshape.assembly.forms import unique
from cutshape.geometry.domains import sides_of
from cutshape.geometry.grid import Grid
from cutshape.geometry.links import Links
from cutshape.geometry.pieces import Isolated, vertex_pieces
from cutshape.geometry.winding import endless
from cutshape.optimise.model import Model
from cutshape.parallel import anywhere
from cutshape.quadrature.rules import Array
from cutshape.rewrite.extent import interface_weights
from cutshape.solve.anchors import dirichlet

type Mask = NDArray[np.bool_]

_GREY = 0.3
"""The density from which a grey member counts as one that must not part."""
_LEVELS = 12
"""In how many steps the level of a contour rises from there."""


class Cracks:
    """The void vertices that touch the solid on separate sides, which their unknowns glue.

    Args:
        grid: The mesh.
        before: A level set, whose own cracks may stay.
    """

    def __init__(self, grid: Grid, before: Array) -> None:
        self._grid, self._before, self._solid = grid, before.copy(), before < 0
        self._latest, self._change = self._solid, np.zeros(len(before))

    @cached_property
    def _euler(self) -> Array:
        return Links(self._grid).euler(self._solid, marked=False)

    def _new(self, solid: Mask, near: Links) -> Mask:
        """The cracks that were none before. Only what differs from the latest call is counted."""
        if anywhere(self._grid.comm, flipped := solid != self._latest):
            links = near.touching(flipped)
            self._change += links.euler(solid, False) - links.euler(self._latest, False)
            self._latest = solid
        return np.asarray((self._euler + self._change > 1.5) & (self._euler <= 1.5))

    def undo(self, values: Array) -> None:
        """Take back, in place, the changes of side that have made new ones."""
        grid, flipped = self._grid, (values < 0) != self._solid
        if not anywhere(grid.comm, flipped):
            return
        near = Links(grid).touching(flipped | (self._latest != self._solid))
        while anywhere(grid.comm, new := self._new(values < 0, near)):
            undone = ((values < 0) != self._solid) & grid.around(new)
            if not anywhere(grid.comm, undone):
                return
            values[undone] = self._before[undone]


def undo_cracks(grid: Grid, values: Array, before: Array) -> None:
    """Take back, in place, the changes of side that have made new `Cracks`."""
    Cracks(grid, before).undo(values)


def pinholes(model: Model, values: Array) -> Mask:
    """The enclosed holes that no cell fits in."""
    grid, void = model.grid, values >= 0
    large = void & ((values > model.h) | grid.on_boundary | model.kept.void)
    return np.asarray(void & ~vertex_pieces(grid, void).reaching(large))


def pockets(model: Model, before: Array) -> Mask:
    """The `pinholes` in phi that a move has pinched off a larger void."""
    found = pinholes(model, model.values)
    if not anywhere(model.comm, found):
        return found
    # A hole that only shrinks is no pocket.
    old = found & (pinholes(model, before) | (before > model.h))
    return np.asarray(found & ~vertex_pieces(model.grid, found).reaching(old))


def wear_threads(model: Model, speed: Array) -> None:
    """Diffuse phi where a phase is under a cell thick and the outward speed would thin it.

    Transport cannot remove such a thread: on its ridge the normal vanishes, and so the velocity.
    """
    grid, values = model.grid, model.values
    cells = grid.cells[: grid.num_cells]
    around = grid.summed(cells, values[cells].mean(axis=1, keepdims=True)) / grid.summed(cells)
    solid, void = (grid.around(sign * values > 0.5 * model.h) for sign in (-1, 1))
    thin = np.where(values < 0, ~solid & (speed < 0), ~void & (speed > 0))
    values[thin] = around[thin]


def whole_contour(model: Model, field: Array, level: float | Array) -> Array:
    """The level set of a contour of a density, in which no grey member has parted.

    The level rises from near the void. Where that would open a crack, the solid stays.
    """
    grid, values = model.grid, np.zeros(0)
    for height in np.linspace(np.minimum(_GREY, level), level, _LEVELS):
        before, values = values, (height - field) * model.h
        model.kept.clamp(values)
        if len(before):
            undo_cracks(grid, values, before)
    void = values >= 0
    alone = grid.summed(grid.edges[:, void[grid.edges].all(axis=0)]) == 0
    held = np.where(void, alone, field < level) & ~model.kept.any
    return np.where(held, -0.1 * model.h, values)


def drop_isolated(model: Model) -> None:
    """Remove the solid that is isolated in every problem, and specks that no cell fits in."""
    values, grid = model.values, model.grid
    marks = unique(mark for problem in model.problems for mark in problem.operator.isolated)
    model.design.write()
    floating = model.design.joined([_floating(marks, phi) for phi in model.design.functions])
    if grid.periodic is not None:
        floating |= model.design.joined([_grains(model, phi) for phi in model.design.functions])
    solid = values < 0
    pieces = vertex_pieces(grid, solid)
    if anywhere(model.comm, solid & ~grid.around(~solid)):
        floating |= solid & ~pieces.reaching(solid & ((values < -model.h) | grid.on_boundary))
    floating &= ~pieces.reaching(model.kept.solid & solid)
    floating &= ~pieces.reaching(model.shaping.copies(solid & ~floating) & solid)
    values[floating] = model.h[floating]


def _grains(model: Model, phi: fem.Function) -> Mask:
    """The pieces that nothing holds, in a cell that hangs together with no need of anchors."""
    grid, solid = model.design.base, phi.x.array < 0
    forms = (form for problem in model.problems for row in problem.table for form in row)
    terms = (term for form in forms for term in form.integrals_by_type("cell"))
    bulk = [
        [inside for cut, inside in sides_of(term) if cut.phi is phi]
        for term in terms
        if not interface_weights(term)
    ]
    held = endless(grid, solid)
    if not bulk or not all(sides == [True] for sides in bulk) or not anywhere(grid.comm, held):
        return np.zeros_like(solid)
    for problem in model.problems:
        held |= dirichlet(grid, problem.unknowns)[0]
    return solid & ~vertex_pieces(grid, solid).reaching(solid & (held | grid.on_boundary))


def _floating(marks: list[Isolated], phi: fem.Function) -> Mask:
    """The vertices of the phases inside one level set that all their marks find isolated."""
    cut_off: dict[Hashable, Mask] = {}
    for mark in marks:
        if any(inside and cut.phi is phi for cut, inside in mark.sides):
            mark.source.follow()
            mark.refresh()
            phase = frozenset((id(cut.phi), inside) for cut, inside in mark.sides)
            cut_off[phase] = mark.unanchored & cut_off.get(phase, True)
    return np.asarray(np.any([np.zeros(len(phi.x.array)), *cut_off.values()], axis=0))
