"""Measures that follow the cut. ``integrand * measure`` is a plain UFL form."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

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


class Domains(list[tuple[int, NDArray[np.int32]]]):
    """The ``subdomain_data`` of one cut for one integral type: (id, entities) pairs."""

    def __init__(self, cut: Cut) -> None:
        super().__init__()
        self.cut = cut
        self._ids: dict[Hashable, int] = {}
        self._finders: list[Callable[[], NDArray[np.int32]]] = []
        self._versions: list[int] = []

    def add(self, key: Hashable, find: Callable[[], NDArray[np.int32]]) -> int:
        """The id of a set of entities, which ``find`` lists for the current cut."""
        if key not in self._ids:
            entities = find().ravel()
            self._ids[key] = len(self)
            self.append((len(self), entities))
            self._finders.append(find)
            self._versions.append(self.cut._version)
        self.entities(self._ids[key])
        return self._ids[key]

    def entities(self, index: int) -> NDArray[np.int32]:
        """Bring one set up to date, and return it."""
        if self._versions[index] != self.cut._version:
            self[index] = (index, self._finders[index]().ravel())
            self._versions[index] = self.cut._version
        return self[index][1]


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
        cut, inside, interface = self.cut, self.inside, self.name == "dGamma"
        weights = cut._field(Weights, inside, degree, interface)
        tagged = self._tagged(lambda: np.arange(len(cut._grid.cells)))
        dx = self._ufl("cell", "cut", degree, lambda: cut._state.owned(cut._state.is_cut & tagged))
        if interface:
            return integrand * (weights * cut._slope) * dx
        whole = self._ufl(
            "cell", inside, degree, lambda: cut._state.owned(cut._state.whole(inside) & tagged)
        )
        return integrand * whole + integrand * weights * dx

    def _on_boundary(self, integrand: ufl.core.expr.Expr, degree: int) -> ufl.Form:
        cut, inside, facets = self.cut, self.inside, self.cut._grid.boundary
        density = cut._field(BoundaryWeights, inside, degree).density()
        tagged = self._tagged(lambda: cut._grid.boundary_facets)
        kind = "exterior_facet"
        whole = self._ufl(
            kind, inside, degree, lambda: facets[cut._state.whole_boundary(inside) & tagged]
        )
        part = self._ufl(kind, "cut", 2 * degree, lambda: facets[cut._state.cut_boundary & tagged])
        return integrand * whole + integrand * density * part

    def _on_facets(self, integrand: ufl.core.expr.Expr) -> ufl.Form:
        cut, key = self.cut, (self.inside, self.name == "dS_ghost")
        return integrand * self._ufl(
            "interior_facet", key, self.degree, lambda: cut._state.facets(*key)
        )

    def _tagged(self, entities: Callable[[], NDArray[Any]]) -> Any:
        if self.ids is None or self.tags is None:
            return True
        return np.isin(entities(), self.tags.indices[np.isin(self.tags.values, self.ids)])

    def _ufl(
        self, kind: str, key: Hashable, degree: int | None, find: Callable[[], NDArray[np.int32]]
    ) -> ufl.Measure:
        domains = self.cut._domains[kind]
        index = domains.add((key, None if self.ids is None else (self.tags, self.ids)), find)
        metadata = {} if degree is None else {"quadrature_degree": degree}
        return ufl.Measure(kind, self.cut.mesh, index, metadata, domains)
