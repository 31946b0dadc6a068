"""From the density of the layout stage to the first sharp design. Every function is collective."""

import warnings
from collections.abc import Callable

import numpy as np

from cutshape.errors import SolveError
from cutshape.optimise import amounts
from cutshape.optimise.acceptance import LOST_SUPPORT
from cutshape.optimise.connection import Cracks, drop_isolated, pinholes, undo_cracks, whole_contour
from cutshape.optimise.density import levels_of
from cutshape.optimise.layout import Layout
from cutshape.optimise.model import Model, Point
from cutshape.optimise.mover import Mover
from cutshape.optimise.removal import close_gaps
from cutshape.optimise.sizes import Sizes
from cutshape.parallel import largest
from cutshape.quadrature.rules import Array

_WIDER = (1.0, 1.05, 1.12, 1.25, 1.6, 2.5)
"""The volumes of the contours to try, over that of the density."""
_GENEROUS = 1.25
"""The widest to try for the sake of a bound. The sharp stage does better from there."""


def contour(
    model: Model,
    sizes: Sizes,
    mover: Mover,
    layout: Layout,
    density: Point,
    solve: Callable[[], Point],
) -> Point | None:
    """Put the narrowest contour that carries the loads, and if it can meets the bounds, into phi.

    Returns it solved, or None if there is none, or if the density is too even to have a shape.
    """
    free = density.phi[~model.kept.any]
    if largest(model.comm, free) + largest(model.comm, 1 - free) < 1.1:
        return None
    found, parted, volumes = None, None, layout.volumes(density)
    for share in _WIDER:
        levels = levels_of(model.design, density.phi, share * volumes)
        model.set(whole_contour(model, density.phi, levels))
        _mend(model, sizes, mover)
        if share == 1:
            _meet_volume(model)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Part of the (load|mass)")
                first = solve()
        except SolveError:
            continue
        if model.shaping.directed and share < _WIDER[-1] and _spoilt(model, density, first):
            continue
        if model.grid.periodic is not None and _parted(model, density, first):
            parted = parted or first
            continue
        if first.unsupported.max(initial=0) < LOST_SUPPORT:
            if model.cheap.any() or (first.excess[~model.equality] <= 0).all():
                return first
            found = found or first
            if share >= _GENEROUS:
                break
    if (found := found or parted) is None:
        return None
    model.restore(found)
    return model.evaluate()


def _spoilt(model: Model, density: Point, first: Point) -> bool:
    """Whether a contour is far worse than its density, as when it leaves out a grey web."""
    relaxed, sharp = (np.append(point.objective, point.excess) for point in (density, first))
    sizes = np.abs(np.append(density.objective, density.values[model.source]))
    return bool((sharp - relaxed > sizes)[np.append(True, ~model.cheap)].any())


def _parted(model: Model, density: Point, first: Point) -> bool:
    """Whether a cell has lost a stiffness that it needs, as it does when it falls apart."""
    relaxed, sharp = (np.append(p.objective, p.values[model.source]) for p in (density, first))
    worse = np.append(first.objective > density.objective, model.violation(first.excess) > 0)
    return bool((worse & (np.abs(sharp) < 1e-3 * np.abs(relaxed))).any())


def _mend(model: Model, sizes: Sizes, mover: Mover) -> None:
    """Make phi a distance, less isolated pieces, and gaps that the mesh cannot resolve."""
    mover.prepare()
    before = model.values.copy()
    close_gaps(model, sizes.limits(before))
    undo_cracks(model.grid, model.values, before)
    filled = pinholes(model, model.values)
    model.values[filled] = -model.h[filled] / 2
    drop_isolated(model)
    mover.prepare()


def _meet_volume(model: Model) -> None:
    """Offset each level set to meet the constraints that need no solve."""
    start, cracks = model.values.copy(), Cracks(model.grid, model.values)

    def excess(*offsets: float) -> Array:
        model.set(start + model.design.spread(offsets) * model.h)
        model.kept.clamp(model.values)
        cracks.undo(model.values)
        return model.excess(np.flatnonzero(model.cheap))

    offsets = amounts.offsets(excess, model.equality[model.cheap], len(model.design))
    if offsets is None:
        model.set(start)
    else:
        excess(*offsets)
