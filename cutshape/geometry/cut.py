"""A mesh cut by a level set, and the two phases."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import PhysicalGroup
from numpy.typing import ArrayLike, NDArray

from cutshape.errors import InputError
from cutshape.geometry.degree import check_degree
from cutshape.geometry.fields import Scale
from cutshape.geometry.grid import Grid
from cutshape.geometry.level_set import check_finite, check_level_set
from cutshape.geometry.measures import Measure
from cutshape.geometry.moved import MovedPoints
from cutshape.geometry.overlap import Overlap, distinct, overlap
from cutshape.geometry.pieces import Isolated, Mask, Role
from cutshape.geometry.regions import Regions, regions_in
from cutshape.geometry.source import Side, Source
from cutshape.geometry.state import CutState
from cutshape.geometry.subcells import Quadrature, subcell_rule
from cutshape.geometry.weights import FacetWeights, Weights
from cutshape.parallel import anywhere
from cutshape.timing import timed


class Cut(Source):
    """The mesh of a P1 function ``phi``, cut along its zero level.

    Forms written with the measures of a cut follow ``phi`` as it changes. Creating a cut,
    writing such forms and reading cell lists are collective.

    Attributes:
        phi: The level set.
        mesh: The background mesh.
        inside: The phase where phi < 0.
        outside: The phase where phi >= 0.
        dGamma: The measure of the interface. ``dGamma(within=phase)`` is its part in a phase.
        normal: The unit normal of the interface, out of ``inside``.
    """

    _weights = (Weights, FacetWeights, MovedPoints)
    _marks = Isolated

    def __init__(self, phi: fem.Function) -> None:
        check_level_set(phi)
        phi.x.scatter_forward()
        check_finite(phi)
        super().__init__(Grid.of(phi.function_space))
        self.phi, self._cuts = phi, (self,)
        self._sorted, self._changes = CutState(self._grid, phi.x.array), 0
        self._order: int = phi.count()
        self._overlaps: dict[Hashable, Overlap] = {}
        self._scale = self._field(Scale)
        gradient = self._scale * ufl.grad(phi)
        self._slope = ufl.sqrt(ufl.dot(gradient, gradient))
        self.normal = gradient / self._slope
        self.dGamma = Measure(self, "dGamma")
        self.inside = Phase(self, True)
        self.outside = Phase(self, False)

    @property
    def cut_cells(self) -> NDArray[np.int32]:
        """The owned cells with vertices in both phases."""
        self._follow()
        return self._state.cut.copy()

    def update(self) -> None:
        """Catch up with ``phi``. Needed only before handing a form straight to DOLFINx."""
        for source in (self, *self._overlaps.values()):
            source._catch_up()

    @property
    def _state(self) -> CutState:
        return self._sorted

    @property
    def _version(self) -> int:
        return self._changes

    @timed("cut")
    def _follow(self) -> None:
        self._grid.follow()
        self.phi.x.scatter_forward()
        if anywhere(self._grid.comm, self.phi.x.array != self._sorted.values):
            check_finite(self.phi)
            self._sorted = CutState(self._grid, self.phi.x.array)
            self._changes += 1

    def _sides(self, inside: bool) -> tuple[Side, ...]:
        return ((self, inside),)

    def _phase(self, inside: bool) -> Phase:
        return self.inside if inside else self.outside

    def _within(self, phase: Phase) -> Source:
        if not isinstance(phase, Phase):
            raise InputError(
                f"within takes a phase, such as other_cut.inside, not {type(phase).__name__}."
            )
        sides = tuple((self if cut.phi is self.phi else cut, side) for cut, side in phase._sides)
        others = tuple(side for side in sides if side[0] is not self)
        if not others:
            return self
        return overlap(others, self, overlap(sides) if others != sides else None)


class Phase:
    """One side of a `Cut`. Get it as ``cut.inside`` or ``cut.outside``.

    ``phase_a & phase_b`` is the common part of two phases, and a phase itself. Collective.

    Attributes:
        dx: The measure of the phase.
        ds: The measure of its part of the outer boundary.
        dS: The measure of its part of the interior facets.
        dS_ghost: Whole facets between two active cells, at least one of them cut.
        dS_active: Whole facets between two active cells.
    """

    def __init__(self, cut: Cut | Overlap, inside: bool) -> None:
        self._source, self._inside, self._sides = cut, inside, cut._sides(inside)
        self.dx = Measure(cut, "dx", inside)
        self.ds = Measure(cut, "ds", inside)
        self.dS = Measure(cut, "dS", inside)
        self.dS_ghost = Measure(cut, "dS_ghost", inside)
        self.dS_active = Measure(cut, "dS_active", inside)
        self._normals = [own.normal if side else -own.normal for own, side in self._sides]

    def __and__(self, other: Phase) -> Phase:
        if not isinstance(other, Phase):
            raise InputError(
                f"& joins two phases, such as cut.inside, not a phase and {type(other).__name__}. "
                "Before a measure, it needs brackets: f * (phase_a & phase_b).dx."
            )
        sides = distinct((*self._sides, *other._sides))
        if len(sides) == 1:
            return self
        common = overlap(sides)
        if not hasattr(common, "phase"):
            common.phase = Phase(common, True)
        return common.phase

    __rand__ = __and__

    @property
    def cut(self) -> Cut:
        """The cut that this phase belongs to, unless it is the common part of several."""
        if isinstance(self._source, Overlap):
            raise InputError(
                "The common part of phases has several cuts, and so no one cut or normal. Take "
                "each cut.dGamma(within=phase) with its own cut.normal, which points out of "
                "cut.inside."
            )
        return self._source

    @property
    def normal(self) -> Any:
        """The unit normal of the interface, out of this phase, if it has one cut."""
        return self._normals[self._sides.index((self.cut, self._inside))]

    def _walls(self) -> list[tuple[Measure, Any]]:
        """Each interface that bounds this phase, and its outward normal. Collective."""
        measures = [cut.dGamma(within=self) for cut, _ in self._sides]
        return list(zip(measures, self._normals, strict=True))

    @property
    def active_cells(self) -> NDArray[np.int32]:
        """The owned cells with a part in this phase."""
        self._source._follow()
        return self._source._state.owned(self._source._state.active(self._inside))

    @property
    def _contains(self) -> NDArray[np.bool_]:
        return np.asarray(self._source._state.negative == self._inside)

    def isolated(self, anchors: Regions | ArrayLike, dim: int | None = None) -> fem.Function:
        """A DG0 function that is 1 on the pieces of this phase that touch no anchor. Collective.

        It follows the cut, as the measures do.

        Args:
            anchors: What holds the phase in place: a region, a list of regions, or local indices.
            dim: The dimension of the entities that the indices name; facets by default.
        """
        return self._marked(anchors, dim, "mark")

    def _marked(self, anchors: Regions | ArrayLike, dim: int | None, role: Role) -> fem.Function:
        grid = self._source._grid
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
            return self._isolated(np.logical_or.reduce(each), role)
        held = grid.vertices_of(grid.dim - 1 if dim is None else dim, anchors, "Anchors")
        plain = dim is None and not anywhere(grid.comm, np.asarray(anchors) >= len(held))
        vertices = grid.vertices_of(0, anchors, "Anchors") if plain else None
        return self._isolated(held, role, vertices)

    def _isolated(self, anchors: Mask, role: Role, vertices: Mask | None = None) -> fem.Function:
        cut, grid = self._source, self._source._grid
        cut._follow()
        for field in cut._fields.values():
            candidate = isinstance(field, Isolated) and field.inside == self._inside
            candidate = candidate and field.role == role and field.grid is grid
            # Anchors that are certain must not share a field whose anchors may yet be guessed.
            candidate = candidate and (vertices is not None or field.vertices is None)
            if candidate and not anywhere(grid.comm, field.anchors != anchors):
                field.refresh()
                return field
        return cut._field(cut._marks, self._inside, anchors, role, vertices, key=len(cut._fields))

    def quadrature(self, degree: int) -> Quadrature:
        """Points inside this phase, their weights and their cells, on this rank. Collective.

        Args:
            degree: Polynomials up to this degree are integrated exactly.
        """
        source = self._source
        check_degree(degree, source._grid.dim)
        source._follow()
        if isinstance(source, Overlap):
            return source._state.quadrature(int(degree))
        return subcell_rule(source._state, self._inside, int(degree))
