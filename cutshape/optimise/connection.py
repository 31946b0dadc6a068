"""What a step has cut off, or all but cut off. Every function is collective."""

import numpy as np
from numpy.typing import NDArray

from cutshape.assembly.forms import unique
from cutshape.geometry.pieces import vertex_pieces
from cutshape.optimise.model import Model
from cutshape.parallel import anywhere
from cutshape.quadrature.rules import Array

type Mask = NDArray[np.bool_]

_NECK = 0.4
"""The depth, in cells, that a mended neck gets."""
_THIN, _FRAIL = 0.6, 0.45
"""A member is thin, or frail, where no vertex lies deeper in it than this many cells."""


def drop_islands(model: Model) -> None:
    """Remove the solid that floats in every problem, unless it is kept."""
    floating, kept = _floating(model)
    model.phi.x.array[floating & ~kept] = model.h[floating & ~kept]


def mend_necks(model: Model, before: Array) -> None:
    """Restore what joined a kept solid to the supports in the design ``before``.

    A neck through one vertex feels as stiff as its cells, so no gradient holds it open.
    """
    values, grid = model.phi.x.array, model.grid
    floating, kept = _floating(model)
    if anywhere(model.comm, kept):
        solid = values < 0
        lost = (before < 0) & ~solid
        pieces, neck = vertex_pieces(grid, lost), lost
        for side in (kept, solid & ~floating):
            neck = neck & pieces.reaching(
                lost & (grid.summed(grid.edges, side[grid.edges[::-1]]) > 0)
            )
        values[neck] = -_NECK * model.h[neck]


def widen_breaks(model: Model, prune: bool) -> bool:
    """In 2D, trim the ends of a thin member that has parted, until they share no unknown.

    The solve would otherwise go on loading it across the break. With ``prune``, frail members
    go too. Returns whether anything was trimmed.
    """
    values, grid = model.phi.x.array, model.grid
    if grid.dim != 2:
        return False
    cells = grid.cells[: grid.num_cells]

    def beside(marked: Mask) -> Mask:
        return grid.summed(cells[marked[cells].any(axis=1)]) > 0

    def shallow(depth: float) -> Mask:
        return (values < 0) & ~beside((values < -depth * model.h) | model.kept.solid)

    solid = values < 0
    # Each run of solid neighbours around a vertex has two ends.
    others = solid[cells].sum(axis=1, keepdims=True) - solid[cells]
    joining = grid.summed(cells, (others == 1).astype(float)) > 2
    ends = shallow(_THIN) & ~joining & beside(joining & ~solid)
    if prune:
        ends |= shallow(_FRAIL)
    values[ends] = _NECK * model.h[ends]
    return anywhere(model.comm, ends)


def _floating(model: Model) -> tuple[Mask, Mask]:
    """The vertices of solid that floats in every problem, and those of its pieces that are kept."""
    marks = unique(mark for problem in model.problems for mark in problem._operator.isolated)
    marks = [mark for mark in marks if mark.inside and mark.cut.phi is model.phi]
    floating = np.full(len(model.h), bool(marks))
    for mark in marks:
        mark.cut._follow()
        mark.refresh()
        floating &= mark.floating
    if not anywhere(model.comm, floating):
        return floating, floating
    return floating, vertex_pieces(model.grid, floating).reaching(model.kept.solid & floating)
