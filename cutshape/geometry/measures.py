"""Measures that follow the cut. ``integrand * measure`` is a plain UFL form."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import MeshTags
from ufl.algorithms import extract_type

from cutshape.errors import InputError
from cutshape.facade import Facade, core_of
from cutshape.geometry.degree import check_degree, choose_rule
from cutshape.geometry.domains import Domains, Selection
from cutshape.geometry.fields import slope_of
from cutshape.geometry.moved import MovedPoints
from cutshape.geometry.overlap import Overlap
from cutshape.geometry.overlap_weights import OverlapFacetWeights, OverlapPoints, OverlapWeights
from cutshape.geometry.regions import Region, kind_of, one_region, region, tagged
from cutshape.geometry.source import Source
from cutshape.geometry.subdomain import Subdomain, interface_within
from cutshape.geometry.tags import check_tags, tag_numbers, warn_if_absent
from cutshape.geometry.weights import FacetWeights, Weights

_KINDS = {"dx": "cell", "dGamma": "cell", "ds": "exterior_facet"}
_SINGLE = (Weights, FacetWeights, MovedPoints)
"""The fields of the rules: fitted on cells, fitted on facets, and with moved points."""
_SEVERAL = (OverlapWeights, OverlapFacetWeights, OverlapPoints)


@dataclass(frozen=True, eq=False)
class Measure:
    r"""A measure of a cut: ``f * solid.dx`` is the UFL form of :math:`\int_\Omega f`.

    Get one from a `Phase`, or as ``cut.dGamma``. Call it to set the degree, or to restrict it.

    Example:
        >>> integral(x[0] * solid.dx), integral(x[1] * cut.dGamma)
        (0.18, 0.5)
    """

    cut: Source
    name: str
    inside: bool = True
    degree: int | None = None
    tags: MeshTags | None = None
    ids: tuple[int, ...] | None = None
    region: Region | None = None

    __array_ufunc__ = None  # lets a NumPy scalar be an integrand

    def __repr__(self) -> str:
        return f"<cutshape measure {self.name}>"

    def __call__(
        self,
        subdomain_id: int | Region | Sequence[int | Region] | None = None,
        *,
        subdomain_data: MeshTags | None = None,
        degree: int | None = None,
        metadata: Mapping[str, Any] | None = None,
        domain: Any = None,
        within: Facade[Subdomain] | None = None,
    ) -> Measure:
        """This measure with a quadrature degree, or restricted to some entities.

        Args:
            subdomain_id: A region, a tag or a group of `read_mesh`; or several, for their union.
            subdomain_data: Facet tags for ``ds`` and ``dS``; cell tags for ``dx`` and ``dGamma``.
            degree: Polynomials up to this degree are integrated exactly.
            metadata: As for UFL's measures. It may hold a ``"quadrature_degree"``.
            domain: As for UFL's measures. It can only be the mesh of the cut.
            within: For ``dGamma``: a phase, to take only the part of the interface that is in it.

        Example:
            >>> integral(x[1] ** 3 * solid.ds(wall, degree=3))
            0.25
        """
        result = self
        if within is not None:
            if self.name != "dGamma":
                raise InputError(
                    f"Only dGamma takes within=. For the common part of two phases, write "
                    f"(phase_a & phase_b).{self.name}."
                )
            if not isinstance(phase := core_of(within, Subdomain), Subdomain):
                raise InputError(
                    f"within takes a phase, such as other_cut.inside, not {type(within).__name__}."
                )
            result = replace(result, cut=interface_within(self.cut, phase))
        if domain is not None and domain not in (self.cut.mesh, self.cut.mesh.ufl_domain()):
            raise InputError(f"The domain of {self.name} is the mesh of its cut, and no other.")
        if metadata is not None:
            degree = _degree_in(metadata, self.name) if degree is None else degree
        if degree is not None:
            check_degree(degree, self.cut.grid.dim)
            result = replace(result, degree=int(degree))
        if subdomain_data is not None:
            if self.name.startswith("dS_"):
                raise InputError(f"{self.name} takes no tags. Multiply by a DG0 indicator instead.")
            check_tags(subdomain_data, self.cut.mesh.topology._cpp_object, self._dim, self.name)
            result = replace(result, tags=subdomain_data)
        if subdomain_id is not None:
            result = replace(result, **self._restriction(subdomain_id))
        return result

    def _restriction(self, given: Any) -> dict[str, Any]:
        items = list(given) if type(given) in (list, tuple) else [given]
        parts = [item for item in items if isinstance(item, Region)]
        if not parts:
            return {"ids": tag_numbers(given, self._dim, self.name), "region": None}
        if self.name.startswith("dS_"):
            raise InputError(f"{self.name} takes no region. Multiply by a DG0 indicator instead.")
        for part in parts:
            if part.dim != self._dim:
                usual = {0: "dx or dGamma", 1: "ds or dS"}.get(part.mesh.topology.dim - part.dim)
                raise InputError(
                    f"{self.name} runs over entities of dimension {self._dim}, but the region "
                    f"holds {kind_of(part)}, of dimension {part.dim}. "
                    + (f"Use {usual}." if usual else "For a load on it, use physics.force.")
                )
        others = [item for item in items if not isinstance(item, Region)]
        ids = tag_numbers(others, self._dim, self.name) if others else None
        return {"ids": ids, "region": one_region(parts, self.cut.mesh, self.name)}

    def _as_tags(self, part: Region) -> Measure:
        """This measure with one tag in place of its region and its other tags. Collective."""
        if self.ids is not None and self.tags is not None:
            warn_if_absent(self.tags, self.ids, self._kind)
            found = np.concatenate([part.indices, *map(self.tags.find, self.ids)])
            part = region(part.mesh, part.dim, found)
        tags, tag = tagged(part)
        return replace(self, tags=tags, ids=(tag,), region=None)

    @property
    def _kind(self) -> str:
        return _KINDS.get(self.name, "interior_facet")

    @property
    def _dim(self) -> int:
        return self.cut.grid.dim - (self._kind != "cell")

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
                f"A tag needs its MeshTags: write {self.name}(tag, subdomain_data=tags), "
                f"or {self.name}(data.region(tag))."
            )
        if self.region is not None:
            return integrand * self._as_tags(self.region)
        if self.ids is not None and self.tags is not None:
            warn_if_absent(self.tags, self.ids, self._kind)
        self.cut.follow()
        if self.name.startswith("dS_"):
            return integrand * self._ufl(self.name.removeprefix("dS_"), _of(self.degree))
        if any(e.has_custom_quadrature for e in _elements(integrand)):
            raise InputError(
                f"A function of a quadrature element has no value at the points of {self.name}, "
                "which follow the cut. Project it into a DG space first, or write in its place "
                "the expression that it was computed from."
            )
        degree, moved = choose_rule(integrand, self.degree)
        cut, kind, interface = self.cut, self._kind, self.name == "dGamma"
        on_cells, on_facets, moving = _SEVERAL if isinstance(cut, Overlap) else _SINGLE
        if moved:
            weights = cut.field(moving, self.inside, kind, interface)
        elif kind == "cell":
            weights = cut.field(on_cells, self.inside, degree, interface)
        else:
            weights = cut.field(on_facets, self.inside, degree, kind)
        values, weight, metadata = weights.weigh(integrand, degree)
        if interface:
            return values * (weight * slope_of(cut.cuts[0])) * self._ufl("cut", metadata)
        whole = integrand * self._ufl("whole", _of(degree))
        return whole + values * weight * self._ufl("cut", metadata)

    def _ufl(self, role: Any, metadata: dict[str, Any]) -> ufl.Measure:
        domains = Domains.of(self.cut, self._kind)
        tags = self.tags if self.ids is not None else None
        index = domains.add(Selection(role, self.inside or role == "cut", tags, self.ids or ()))
        return ufl.Measure(self._kind, self.cut.mesh, index, metadata, domains)


def _of(degree: int | None) -> dict[str, Any]:
    return {} if degree is None else {"quadrature_degree": degree}


def _degree_in(metadata: Any, name: str) -> Any:
    usual = {"quadrature_rule": "default"}
    if not isinstance(metadata, Mapping) or any(
        key != "quadrature_degree" and not (isinstance(value, str) and usual.get(key) == value)
        for key, value in metadata.items()
    ):
        raise InputError(
            f'The metadata of {name} can hold a "quadrature_degree" alone, since its rule '
            f"follows the cut; got {metadata!r:.80}."
        )
    return metadata.get("quadrature_degree")


def _elements(integrand: ufl.core.expr.Expr) -> list[Any]:
    return [f.ufl_element() for f in extract_type(integrand, ufl.classes.FormArgument)]
