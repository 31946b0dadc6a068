"""A phase as the package sees it: one side of a cut, or of an overlap."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import PhysicalGroup
from numpy.typing import ArrayLike

from cutshape.errors import InputError
from cutshape.geometry.overlap import Overlap, distinct, overlap
from cutshape.geometry.overlap_pieces import OverlapIsolated
from cutshape.geometry.pieces import Isolated, Mask, Role
from cutshape.geometry.regions import Regions, regions_in
from cutshape.geometry.source import Side, Source
from cutshape.parallel import anywhere


@dataclass(frozen=True)
class Subdomain:
    """The core of a `Phase`."""

    source: Source
    inside: bool

    @classmethod
    def common(cls, sides: Iterable[Side]) -> Subdomain:
        """The part that one or more sides have in common. Collective."""
        found = distinct(sides)
        return cls(*found[0]) if len(found) == 1 else cls(overlap(found), True)

    @property
    def sides(self) -> tuple[Side, ...]:
        """The sides of cuts that make it up."""
        return self.source.sides(self.inside)

    @property
    def vertices(self) -> Mask:
        """Those that lie in it."""
        return np.asarray(self.source.state.negative == self.inside)

    def marked(self, anchors: Regions | ArrayLike, dim: int | None, role: Role) -> fem.Function:
        """As `isolated`, for the anchors that a user gives. Collective."""
        grid = self.source.grid
        if dim is not None and dim not in range(grid.dim + 1):
            raise InputError(f"Anchors have a dimension from 0 to {grid.dim}, not {dim!r}.")
        listed = anchors if isinstance(anchors, list | tuple) else ()
        if any(isinstance(item, PhysicalGroup | str) for item in (anchors, *listed)):
            raise InputError(
                "Anchors take a region, not a group or a name. Pass data.region(name)."
            )
        if parts := regions_in(anchors, grid.mesh, "anchors"):
            if any(dim not in (None, part.dim) for part in parts):
                raise InputError(f"The anchors are a region of another dimension than dim={dim}.")
            each = [grid.vertices_of(part.dim, part.indices, "Anchors") for part in parts]
            return self.isolated(np.logical_or.reduce(each), role)
        held = grid.vertices_of(grid.dim - 1 if dim is None else dim, anchors, "Anchors")
        plain = dim is None and not anywhere(grid.comm, np.asarray(anchors) >= len(held))
        vertices = grid.vertices_of(0, anchors, "Anchors") if plain else None
        return self.isolated(held, role, vertices)

    def isolated(self, anchors: Mask, role: Role, vertices: Mask | None = None) -> fem.Function:
        """The `Isolated` field for some anchored vertices, made once. Collective."""
        source, grid = self.source, self.source.grid
        source.follow()
        for field in source.followers.values():
            candidate = isinstance(field, Isolated) and field.inside == self.inside
            candidate = candidate and field.role == role and field.grid is grid
            # Anchors that are certain must not share a field whose anchors may yet be guessed.
            candidate = candidate and (vertices is not None or field.vertices is None)
            if candidate and not anywhere(grid.comm, field.anchors != anchors):
                field.refresh()
                return field
        kind = OverlapIsolated if isinstance(source, Overlap) else Isolated
        return source.field(kind, self.inside, anchors, role, vertices, key=len(source.followers))


def interface_within(source: Source, phase: Subdomain) -> Source:
    """The part of an interface, or of a part of one, that lies in a phase. Collective."""
    own, sides = source.cuts[0], phase.sides
    if isinstance(source, Overlap):
        sides = distinct((*sides, *(source.bounded or source).common))
    sides = tuple((own if cut.phi is own.phi else cut, side) for cut, side in sides)
    others = tuple(side for side in sides if side[0] is not own)
    if not others:
        return own
    return overlap(others, own, overlap(sides) if others != sides else None)
