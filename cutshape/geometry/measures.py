"""Measures that follow the cut. ``integrand * measure`` is a plain UFL form."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import ufl
from dolfinx.mesh import MeshTags
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.geometry.degree import estimate_degree
from cutshape.geometry.fields import BoundaryWeights, Weights
from cutshape.geometry.tags import check_tags, warn_if_absent

if TYPE_CHECKING:
    from cutshape.geometry.cut import Cut


@dataclass(frozen=True)
class Selection:
    """Which cells or facets an integral runs over, whatever the level set is.

    Attributes:
        role: ``"whole"`` entities of a phase, the ``"cut"`` ones, or the ``"ghost"`` or
            ``"active"`` facets of a phase.
        inside: The phase. Cut entities belong to both.
        tags: With ``ids``, a restriction to tagged entities.
    """

    role: Literal["whole", "cut", "ghost", "active"]
    inside: bool = True
    tags: MeshTags | None = None
    ids: tuple[int, ...] = ()


class Domains(list[tuple[int, NDArray[np.int32]]]):
    """The ``subdomain_data`` of one cut for one integral type: (id, entities) pairs.

    Attributes:
        selections: What each id stands for.
    """

    def __init__(self, cut: Cut, kind: str) -> None:
        super().__init__()
        self.cut, self._kind = cut, kind
        self.selections: list[Selection] = []
        self._tagged: list[Any] = []
        self._versions: list[int] = []

    def add(self, selection: Selection) -> int:
        """The id of a set of entities. Collective."""
        if selection not in self.selections:
            tagged = self._passing(selection)
            self.append((len(self), self._find(selection, tagged)))
            self.selections.append(selection)
            self._tagged.append(tagged)
            self._versions.append(self.cut._version)
        index = self.selections.index(selection)
        self.entities(index)
        return index

    def entities(self, index: int) -> NDArray[np.int32]:
        """Bring one set up to date, and return it."""
        if self._versions[index] != self.cut._version:
            self[index] = (index, self._find(self.selections[index], self._tagged[index]))
            self._versions[index] = self.cut._version
        return self[index][1]

    def _passing(self, selection: Selection) -> Any:
        """Which cells, or which boundary facets, have the selection's tags."""
        grid, tags = self.cut._grid, selection.tags
        if tags is None:
            return True
        entities = np.arange(len(grid.cells)) if self._kind == "cell" else grid.boundary_facets
        return np.isin(entities, tags.indices[np.isin(tags.values, selection.ids)])

    def _find(self, selection: Selection, tagged: Any) -> NDArray[np.int32]:
        state, inside, cut = self.cut._state, selection.inside, selection.role == "cut"
        if self._kind == "cell":
            return state.owned((state.is_cut if cut else state.whole(inside)) & tagged)
        if self._kind == "interior_facet":
            return state.facets(inside, selection.role == "ghost").ravel()
        chosen = state.cut_boundary if cut else state.whole_boundary(inside)
        return np.asarray(state.grid.boundary[chosen & tagged]).ravel()


def selection_of(integral: ufl.classes.Integral) -> Selection | None:
    """What an integral runs over, if its measure is a cut's."""
    data = integral.subdomain_data()
    return data.selections[integral.subdomain_id()] if isinstance(data, Domains) else None


@dataclass(frozen=True, eq=False)
class Measure:
    """A measure of a cut. Multiply an integrand by it, or call it to set the degree."""

    cut: Cut
    name: str
    inside: bool = True
    degree: int | None = None
    tags: MeshTags | None = None
    ids: tuple[int, ...] | None = None

    __array_ufunc__ = None  # lets a NumPy scalar be an integrand

    def __repr__(self) -> str:
        return f"<cutshape measure {self.name}>"

    def __call__(
        self,
        subdomain_id: int | tuple[int, ...] | None = None,
        *,
        subdomain_data: MeshTags | None = None,
        degree: int | None = None,
    ) -> Measure:
        """This measure with a quadrature degree, or restricted to tagged entities.

        Args:
            subdomain_id: One tag or several.
            subdomain_data: Facet tags for ``ds``; cell tags for ``dx`` and ``dGamma``.
            degree: Polynomials up to this degree are integrated exactly.
        """
        result = self
        if degree is not None:
            if not isinstance(degree, Integral) or degree < 0:
                raise InputError(f"A quadrature degree is a whole number from 0, not {degree!r}.")
            result = replace(result, degree=int(degree))
        if subdomain_data is not None:
            if self.name.startswith("dS"):
                raise InputError(f"{self.name} takes no tags. Multiply by a DG0 indicator instead.")
            dim = self.cut._grid.dim - (self.name == "ds")
            check_tags(subdomain_data, self.cut.mesh.topology._cpp_object, dim, self.name)
            result = replace(result, tags=subdomain_data)
        if subdomain_id is not None:
            ids = np.atleast_1d(subdomain_id)
            if not np.issubdtype(ids.dtype, np.integer):
                raise InputError(f"A tag is a whole number, not {subdomain_id!r}.")
            result = replace(result, ids=tuple(ids.tolist()))
        return result

    def __rmul__(self, integrand: Any) -> ufl.Form:
        if isinstance(integrand, Real):
            integrand = ufl.as_ufl(float(integrand))
        if not isinstance(integrand, ufl.core.expr.Expr):
            return NotImplemented
        if integrand.ufl_shape or integrand.ufl_free_indices:
            raise InputError(
                f"An integrand must be scalar; this one has shape {integrand.ufl_shape}."
            )
        if self.ids is not None and self.tags is None:
            raise InputError(
                f"A tag needs its MeshTags: write {self.name}(tag, subdomain_data=tags)."
            )
        if self.ids is not None and self.tags is not None:
            warn_if_absent(self.tags, list(self.ids))
        self.cut._follow()
        if self.name.startswith("dS"):
            return self._on_facets(integrand)
        degree = estimate_degree(integrand)[0] if self.degree is None else self.degree
        build = self._on_boundary if self.name == "ds" else self._on_cells
        return build(integrand, degree)

    def _on_cells(self, integrand: ufl.core.expr.Expr, degree: int) -> ufl.Form:
        cut, interface = self.cut, self.name == "dGamma"
        weights = cut._field(Weights, self.inside, degree, interface)
        dx = self._ufl("cell", "cut", degree)
        if interface:
            return integrand * (weights * cut._slope) * dx
        return integrand * self._ufl("cell", "whole", degree) + integrand * weights * dx

    def _on_boundary(self, integrand: ufl.core.expr.Expr, degree: int) -> ufl.Form:
        density = self.cut._field(BoundaryWeights, self.inside, degree).density()
        whole = self._ufl("exterior_facet", "whole", degree)
        part = self._ufl("exterior_facet", "cut", 2 * degree)
        return integrand * whole + integrand * density * part

    def _on_facets(self, integrand: ufl.core.expr.Expr) -> ufl.Form:
        role = "ghost" if self.name == "dS_ghost" else "active"
        return integrand * self._ufl("interior_facet", role, self.degree)

    def _ufl(self, kind: str, role: Any, degree: int | None) -> ufl.Measure:
        domains = self.cut._domains[kind]
        tags = self.tags if self.ids is not None else None
        index = domains.add(Selection(role, self.inside or role == "cut", tags, self.ids or ()))
        metadata = {} if degree is None else {"quadrature_degree": degree}
        return ufl.Measure(kind, self.cut.mesh, index, metadata, domains)
