"""A first interface for a problem that starts as a solid block and has no layout stage."""

from functools import reduce
from operator import or_

import numpy as np
from numpy.typing import NDArray

from cutshape.assembly.forms import unmoved
from cutshape.geometry.grid import Grid
from cutshape.optimise.cells import hole_distances
from cutshape.optimise.model import Model
from cutshape.parallel import anywhere, total
from cutshape.quadrature.rules import Array
from cutshape.rewrite.extent import interface_weights
from cutshape.rewrite.integrands import has_normal
from cutshape.solve.equations import Equations
from cutshape.solve.linear import LinearEquations

type Mask = NDArray[np.bool_]

_CELLS = 12.0
"""How far apart seeded holes are at least, if the design space has room."""
_RADIUS = 0.22
"""Their radius, over their spacing."""


def filling(model: Model) -> list[bool]:
    """Whether each level set is inside everywhere but in the kept void. Collective.

    A shape that ends on the boundary of the mesh, or on that of the kept void, is zero there.
    """
    values, grid = model.values, model.grid
    cells = grid.cells[: grid.num_cells]
    rim = grid.on_boundary | (grid.summed(cells[model.kept.void[cells].any(axis=1)]) > 0)
    outside = np.where(rim, values > 1e-9 * model.h, values >= 0)
    return [not anywhere(model.comm, p) for p in model.design.parts(outside & ~model.kept.void)]


def opened(model: Model) -> Array:
    """A level set with an interface to move. Collective.

    Where the interface is a wall, as in a flow, each hole is an obstacle, so the outer boundary
    recedes instead. So it does if no problem is solved, or under rules that holes would break.
    """
    grid = model.grid
    if model.problems and not any(map(_has_wall, model.problems)) and not model.shaping.shapers:
        return _holes(model)
    stays = model.kept.solid.copy()
    for problem in model.problems:
        stays |= model.design.repeated(_ports(model, problem))
    void = (grid.on_boundary & ~stays) | model.kept.void
    if not anywhere(model.comm, void):
        return _holes(model)
    receded = np.where(void, 0.5, -0.5) * model.h
    if len(model.design) == 1:
        return receded
    return np.where(model.design.spread(np.arange(len(model.design))), _holes(model), receded)


def _has_wall(problem: Equations) -> bool:
    """Whether a problem has a condition on the interface, by Nitsche's method."""
    terms = (term for row in problem.table for form in row for term in form.integrals())
    return any(interface_weights(term) and has_normal(term) for term in terms)


def _ports(model: Model, problem: Equations) -> Mask:
    """The vertices by which a problem is held or driven. A wall that is at rest is neither."""
    unknowns = problem.unknowns
    used = unknowns.fixed
    if _has_wall(problem):
        used = reduce(or_, (unknowns.prescribed() != 0 for _ in problem.loadings()))
    touched = _touched(model, problem, used | loaded(problem, "exterior_facet"))
    return np.any([touched, *(mark.anchors for mark in problem.operator.isolated)], axis=0)


def ends(model: Model) -> list[Mask]:
    """For each problem, the vertices at its anchors and those at its fixed loads. Collective."""
    found = []
    for problem in model.problems:
        found += [mark.anchors for mark in problem.operator.isolated if mark.inside]
        found.append(_touched(model, problem, loaded(problem, None)))
    return found


def loaded(problem: Equations, kind: str | None) -> Mask:
    """The unknowns with a load that does not follow the cut."""
    found = np.zeros_like(problem.unknowns.fixed)
    for each in problem.loadings():
        if isinstance(each, LinearEquations):
            found |= each.unknowns.assemble([unmoved(L, kind) for L in each.loads]) != 0
    return found


def _touched(model: Model, problem: Equations, used: Mask) -> Mask:
    """The vertices of the cells that hold some unknowns."""
    grid = model.design.base
    cells = np.zeros(len(grid.cells), dtype=bool)
    for field in problem.unknowns.fields:
        cells |= used[field.positions].any(axis=1)[field.space.dofmap.list].any(axis=1)
    return grid.summed(grid.cells[cells]) > 0


def _holes(model: Model) -> Array:
    """A staggered lattice for each level set, each with its holes between those of the others."""
    design = model.design
    pairs = enumerate(design.parts(model.kept.any))
    return design.joined([_lattice(design.base, kept, k / len(design)) for k, kept in pairs])


def _lattice(grid: Grid, kept: Mask, shift: float) -> Array:
    """Holes at the size of the cells that are free to change, moved by a share of their spacing."""
    free, comm = ~kept[: grid.num_vertices], grid.comm
    h = total(comm, grid.spacing[: grid.num_vertices][free]) / max(total(comm, free), 1)
    extent = total(comm, grid.volumes[: grid.num_vertices][free]) ** (1 / grid.dim)
    spacing = np.clip(_CELLS * h, extent / 4, extent / 1.5)
    if grid.periodic is not None:
        distance, spacing = hole_distances(grid, spacing, shift)
        return np.asarray(_RADIUS * spacing - distance)
    offsets = (grid.points - grid.box.mean(axis=0)) / spacing
    offsets[:, 0] += shift
    distance = np.minimum(
        *(np.linalg.norm(x - np.round(x), axis=1) for x in (offsets, offsets + 0.5))
    )
    return np.asarray(spacing * (_RADIUS - distance))
