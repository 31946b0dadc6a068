"""Regions that stay solid or stay void."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.mesh import MeshTags
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.geometry.grid import Grid
from cutshape.geometry.level_set import at_vertices
from cutshape.geometry.regions import Region, regions_in
from cutshape.geometry.shape import Shape
from cutshape.levelset.cloud import Cloud
from cutshape.levelset.samples import Surface
from cutshape.optimise.design import Design
from cutshape.parallel import anywhere, total
from cutshape.quadrature.rules import Array

type Mask = NDArray[np.bool_]

_MARGIN = 0.05
"""How far, in cells, the interface stays from a kept vertex."""


class Kept:
    """The vertices whose sign is fixed, and bounds on phi that keep outlines whole. Collective.

    A vertex in both regions is refused if ``strict``, and is otherwise in neither.
    """

    def __init__(self, grid: Grid, solid: Any, void: Any, strict: bool = True) -> None:
        marked = _marked(grid, solid, "keep_solid"), _marked(grid, void, "keep_void")
        marked = marked if strict else (marked[0] & ~marked[1], marked[1] & ~marked[0])
        floor, ceiling = (grid.lowest(_outline(grid.plain, region)) for region in (void, solid))
        self.keep(grid, *marked, -floor, ceiling)
        masks = (self.solid & self.void, self.solid, self.void)
        both, *each = (int(total(grid.comm, mask[: grid.num_vertices])) for mask in masks)
        if both:
            examples = grid.comm.allgather(grid.points[masks[0]][:1].tolist())
            raise InputError(
                f"keep_solid ({each[0]} vertices) and keep_void ({each[1]}) overlap in {both} "
                f"vertices, such as {np.round(max(examples)[0], 6).tolist()}. "
                "Leave a cell between them."
            )

    @classmethod
    def of(cls, design: Design, solid: Any, void: Any, strict: bool = True) -> "Kept":
        """Regions for every level set, or dictionaries that give some level sets their own."""
        regions = _for_each(design, solid, "keep_solid"), _for_each(design, void, "keep_void")
        each = [cls(design.base, own, other, strict) for own, other in zip(*regions, strict=True)]
        result = copy(each[0])
        for name in vars(result):
            setattr(result, name, design.joined([getattr(kept, name) for kept in each]))
        return result

    def keep(self, grid: Grid, solid: Mask, void: Mask, floor: Any, ceiling: Any) -> None:
        """Set the regions, and the least and the greatest value of each vertex."""
        self.solid, self.void, self.any = solid, void, solid | void
        margin = _MARGIN * grid.spacing
        self.floor = np.select([solid, void], [-np.inf, np.maximum(floor, margin)], floor)
        self.ceiling = np.select([void, solid], [np.inf, np.minimum(ceiling, -margin)], ceiling)

    def enlarged(self, grid: Grid, solid: Mask, void: Mask, floor: Any = -np.inf) -> "Kept":
        """Larger regions, which must not overlap, with further least values."""
        result = copy(self)
        result.keep(grid, solid, void, np.maximum(self.floor, floor), self.ceiling)
        return result

    def by_signs(self, grid: Grid) -> "Kept":
        """The same vertices, with no outlines."""
        result = copy(self)
        result.keep(grid, self.solid, self.void, -np.inf, np.inf)
        return result

    def trespassed(self, values: Array) -> Mask:
        """The vertices at which a level set is beyond its bounds."""
        return np.asarray((values < self.floor) | (values > self.ceiling))

    def backed(self, grid: Grid, depth: Array) -> Mask:
        """The kept solid, continued inwards from the boundary to a depth."""
        rim = np.flatnonzero(grid.on_boundary[: grid.num_vertices])
        wall = Cloud(grid, grid.points[rim], depth, self.solid[rim])
        distance, row = wall.nearest(grid.points, depth)
        behind = np.isfinite(distance)
        behind[behind] = wall.data[row[behind], 0] > 0
        return np.asarray(self.solid | (grid.shared(behind) > 0))

    def rounded(self, grid: Grid, radius: Array) -> "Kept":
        """These regions, with a ball of void behind each corner of the kept void.

        The solid would otherwise wrap around that corner, in a notch that it cannot fill.
        """
        result = copy(self)
        surface = Surface(grid, np.where(self.void, 1.0, -1.0), inside=True)
        rim = np.flatnonzero((self.void & grid.around(~self.void))[: grid.num_vertices])
        reach = radius + grid.spacing
        normals = np.column_stack([surface.nodal(axis) for axis in surface.samples.normals.T])[rim]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-9
        balls = Cloud(grid, grid.points[rim] + radius[rim, None] * normals, reach)
        depth = grid.shared(radius - balls.nearest(grid.points, reach)[0])
        result.floor = np.where(self.solid, -np.inf, np.maximum(self.floor, depth))
        return result

    def broken(self, values: Array) -> Mask:
        """The kept vertices that have the wrong sign."""
        return np.where(values < 0, self.void, self.solid)

    def clamp(self, values: Array) -> None:
        """Bring a level set within its bounds, in place."""
        np.clip(values, self.floor, self.ceiling, out=values)


def _for_each(design: Design, given: Any, what: str) -> list[Any]:
    if not isinstance(given, Mapping):
        return [given] * len(design)
    if not all(any(key is phi for phi in design.functions) for key in given):
        raise InputError(f"The keys of {what} must be level sets that the Optimiser was given.")
    return [given.get(phi) for phi in design.functions]


def _marked(grid: Grid, region: Any, what: str) -> Mask:
    if region is None:
        return np.zeros(len(grid.spacing), dtype=bool)
    _refuse_groups(region, what)
    listed = isinstance(region, list | tuple)
    if listed and any(callable(item) or isinstance(item, Region) for item in region):
        each = [_marked(grid, item, f"{what}[{i}]") for i, item in enumerate(region)]
        return np.asarray(np.any(each, axis=0))
    if regions_in(region, grid.mesh, what):
        marked = grid.vertices_of(region.dim, region.indices, what)
    elif callable(region):
        values = at_vertices(grid.plain, region, what)
        # A marker gives truth values; a shape is negative inside.
        shape = isinstance(region, Shape) or anywhere(grid.comm, (values != 0) & (values != 1))
        marked = values <= 1e-9 * grid.spacing if shape else values == 1
        marked = grid.lowest(np.where(marked, -1.0, 0.0)) < 0
    else:
        marked = grid.vertices_of(grid.dim, region, f"The cells of {what}")
    if not anywhere(grid.comm, marked):
        raise InputError(
            f"{what} holds no vertex of the mesh, which spans {grid.box[0].tolist()} to "
            f"{grid.box[1].tolist()}. Widen the region, or refine the mesh."
        )
    return marked


def _outline(grid: Grid, region: Any) -> Array:
    """The distance to a shape at the ends of the edges that it cuts, and elsewhere infinity."""
    result, h = np.full(len(grid.spacing), np.inf), grid.spacing
    for shape in region if isinstance(region, list | tuple) else [region]:
        if isinstance(shape, Shape):
            values, edges = at_vertices(grid, shape, "a kept region"), grid.simplices(1)
            edges = edges[(values[edges] < 0).any(axis=1) & (values[edges] > 0).any(axis=1)]
            rise = total(grid.comm, np.ptp(values[edges], axis=1))
            run = total(grid.comm, np.linalg.norm(np.diff(grid.points[edges], axis=1), axis=2))
            # A plain function within a shape may have any slope. A distance has about 0.7 here.
            values *= 1.0 if 0.3 * run <= rise <= 1.001 * run else 0.7 * run / rise
            deep = (values[edges] < -_MARGIN * h[edges]).any(axis=1)
            result = np.minimum(result, np.where(grid.summed(edges[deep]) > 0, values, np.inf))
    return result


def _refuse_groups(region: Any, what: str) -> None:
    """A group is a pair of numbers, which would pass for the indices of two cells."""
    for item in [region, *(region if isinstance(region, list | tuple) else ())]:
        if isinstance(item, MeshTags):
            raise InputError(
                f"{what} takes cells or a region, not MeshTags. Pass data.region(tag), or "
                "cell_tags.find(tag)."
            )
        if isinstance(item, PhysicalGroup | str):
            named = repr(item) if isinstance(item, str) else "group"
            raise InputError(
                f"{what} takes cells or a region, and a group's name or tag holds no entities. "
                f"With data from read_mesh, pass data.region({named}), or "
                f"data.region({named}).grown(distance) for a layer around it."
            )
