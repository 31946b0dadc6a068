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
from cutshape.geometry.fields import CutField, Scale
from cutshape.geometry.grid import Grid
from cutshape.geometry.level_set import check_finite, check_level_set
from cutshape.geometry.measures import Domains, Measure
from cutshape.geometry.pieces import Isolated, Mask, Role
from cutshape.geometry.regions import Regions, regions_in
from cutshape.geometry.state import CutState
from cutshape.geometry.subcells import Quadrature, subcell_rule
from cutshape.parallel import anywhere
from cutshape.timing import timed


class Cut:
    """The mesh of a P1 function ``phi``, cut along its zero level.

    Forms written with the measures of a cut follow ``phi`` as it changes. Creating a cut,
    writing such forms and reading cell lists are collective.

    Attributes:
        phi: The level set.
        mesh: The background mesh.
        inside: The phase where phi < 0.
        outside: The phase where phi >= 0.
        dGamma: The measure of the interface.
        normal: The unit normal of the interface, out of ``inside``.
    """

    def __init__(self, phi: fem.Function) -> None:
        check_level_set(phi)
        phi.x.scatter_forward()
        check_finite(phi)
        self.phi = phi
        self.mesh = phi.function_space.mesh
        self._grid = Grid.of(phi.function_space)
        self._state = CutState(self._grid, phi.x.array)
        self._version = 0
        self._fields: dict[Hashable, CutField] = {}
        self._domains = {
            kind: Domains(self, kind) for kind in ("cell", "exterior_facet", "interior_facet")
        }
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
        self._follow()
        for field in self._fields.values():
            field.refresh()
        for domains in self._domains.values():
            for index in range(len(domains)):
                domains.entities(index)

    @timed("cut")
    def _follow(self) -> None:
        """Sort the cells again if ``phi`` changed. Fields and domains catch up when used."""
        self._grid.follow()
        self.phi.x.scatter_forward()
        if anywhere(self._grid.comm, self.phi.x.array != self._state.values):
            check_finite(self.phi)
            self._state = CutState(self._grid, self.phi.x.array)
            self._version += 1

    def _field[F: CutField](self, kind: type[F], *settings: Any, key: Hashable = None) -> F:
        """An up-to-date field of this cut, made once for its settings, or for ``key``."""
        entry: Any = (kind, settings if key is None else key)
        if entry not in self._fields:
            self._fields[entry] = kind(self, *settings)
        field = self._fields[entry]
        assert isinstance(field, kind)
        field.refresh()
        return field


class Phase:
    """One side of a `Cut`. Get it as ``cut.inside`` or ``cut.outside``.

    Attributes:
        cut: The cut that this phase belongs to.
        dx: The measure of the phase.
        ds: The measure of its part of the outer boundary.
        dS: The measure of its part of the interior facets.
        dS_ghost: Whole facets between two active cells, at least one of them cut.
        dS_active: Whole facets between two active cells.
        normal: The unit normal of the interface, out of this phase.
    """

    def __init__(self, cut: Cut, inside: bool) -> None:
        self.cut = cut
        self._inside = inside
        self.dx = Measure(cut, "dx", inside)
        self.ds = Measure(cut, "ds", inside)
        self.dS = Measure(cut, "dS", inside)
        self.dS_ghost = Measure(cut, "dS_ghost", inside)
        self.dS_active = Measure(cut, "dS_active", inside)
        self.normal = cut.normal if inside else -cut.normal

    @property
    def active_cells(self) -> NDArray[np.int32]:
        """The owned cells with a vertex in this phase."""
        self.cut._follow()
        return self.cut._state.owned(self.cut._state.active(self._inside))

    @property
    def _contains(self) -> NDArray[np.bool_]:
        return np.asarray(self.cut._state.negative == self._inside)

    def isolated(self, anchors: Regions | ArrayLike, dim: int | None = None) -> fem.Function:
        """A DG0 function that is 1 on the pieces of this phase that touch no anchor. Collective.

        It follows the cut, as the measures do.

        Args:
            anchors: What holds the phase in place: a region, a list of regions, or local indices.
            dim: The dimension of the entities that the indices name; facets by default.
        """
        return self._marked(anchors, dim, "mark")

    def _marked(self, anchors: Regions | ArrayLike, dim: int | None, role: Role) -> fem.Function:
        grid = self.cut._grid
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
        cut, grid = self.cut, self.cut._grid
        cut._follow()
        for field in cut._fields.values():
            candidate = isinstance(field, Isolated) and field.inside == self._inside
            candidate = candidate and field.role == role and field.grid is grid
            # Anchors that are certain must not share a field whose anchors may yet be guessed.
            candidate = candidate and (vertices is not None or field.vertices is None)
            if candidate and not anywhere(grid.comm, field.anchors != anchors):
                field.refresh()
                return field
        return cut._field(Isolated, self._inside, anchors, role, vertices, key=len(cut._fields))

    def quadrature(self, degree: int) -> Quadrature:
        """Points inside this phase, their weights and their cells, on this rank. Collective.

        Args:
            degree: Polynomials up to this degree are integrated exactly.
        """
        check_degree(degree, self.cut._grid.dim)
        self.cut._follow()
        return subcell_rule(self.cut._state, self._inside, int(degree))
