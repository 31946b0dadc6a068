"""Measures that follow the cut. ``integrand * measure`` is a plain UFL form."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import ufl
from dolfinx.mesh import MeshTags
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients, extract_type

from cutshape.errors import InputError
from cutshape.geometry.degree import check_degree, choose_rule
from cutshape.geometry.regions import Region, one_region, region
from cutshape.geometry.tags import check_tags, tag_numbers, warn_if_absent
from cutshape.geometry.weights import Weights

if TYPE_CHECKING:
    from cutshape.geometry.cut import Phase
    from cutshape.geometry.source import Side, Source
    from cutshape.geometry.state import State

_KINDS = {"dx": "cell", "dGamma": "cell", "ds": "exterior_facet"}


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
    """The ``subdomain_data`` of one cut, or overlap, for one integral type: (id, entities) pairs.

    Attributes:
        cut: The cut, or the overlap.
        selections: What each id stands for.
    """

    def __init__(self, cut: Source, kind: str) -> None:
        super().__init__()
        self.cut: Any = cut
        self._kind = kind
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
        """Which cells, or which facets, have the selection's tags."""
        grid, tags = self.cut._grid, selection.tags
        if tags is None:
            return True
        cells = self._kind == "cell"
        entities = np.arange(len(grid.cells)) if cells else grid.facet_numbers(self._kind)
        return np.isin(entities, np.concatenate([tags.find(tag) for tag in selection.ids]))

    def _find(self, selection: Selection, tagged: Any) -> NDArray[np.int32]:
        state: State = self.cut._state
        inside, cut = selection.inside, selection.role == "cut"
        if self._kind == "cell":
            return state.owned((state.is_cut if cut else state.whole(inside)) & tagged)
        if selection.role in ("ghost", "active"):
            chosen = state.active_facets(inside, selection.role == "ghost")
        else:
            chosen = state.cut_facets(self._kind) if cut else state.whole_facets(self._kind, inside)
        return np.compress(chosen & tagged, state.grid.facets(self._kind), axis=0).ravel()


def selection_of(integral: ufl.classes.Integral) -> Selection | None:
    """What an integral runs over, if its measure is a cut's."""
    data = integral.subdomain_data()
    return data.selections[integral.subdomain_id()] if isinstance(data, Domains) else None


def sides_of(integral: ufl.classes.Integral) -> tuple[Side, ...]:
    """Each cut whose phase bounds an integral, with True for its inside.

    An integral over an interface has the role ``"cut"``, and is the only one that its measure
    gives. Its sides are those of ``within``, less any of the interface's own level set, whose
    cut is the ``cut`` of its weights. An integral whose measure is no cut's has none.
    """
    data, selection = integral.subdomain_data(), selection_of(integral)
    if selection is None:
        return ()
    source, inside = data.cut, selection.inside
    if selection.role == "cut":  # both phases share these entities, so the weights must tell
        read = extract_coefficients(integral.integrand())
        for weights in (f for f in read if isinstance(f, Weights) and f.source is source):
            if weights.rule.interface and source is weights.cut:
                return ()
            inside = weights.inside
    sides: tuple[Side, ...] = source._sides(inside)
    return sides


@dataclass(frozen=True, eq=False)
class Measure:
    """A measure of a cut. Multiply an integrand by it, or call it to set the degree."""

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
        within: Phase | None = None,
    ) -> Measure:
        """This measure with a quadrature degree, or restricted to some entities.

        Args:
            subdomain_id: A region, a tag or a group of `read_mesh`; or several, for their union.
            subdomain_data: Facet tags for ``ds`` and ``dS``; cell tags for ``dx`` and ``dGamma``.
            degree: Polynomials up to this degree are integrated exactly.
            metadata: As for UFL's measures. It may hold a ``"quadrature_degree"``.
            domain: As for UFL's measures. It can only be the mesh of the cut.
            within: For ``dGamma``: a phase, to take only the part of the interface that is in it.
        """
        result = self
        if within is not None:
            if self.name != "dGamma":
                raise InputError(
                    f"Only dGamma takes within=. For the common part of two phases, write "
                    f"(phase_a & phase_b).{self.name}."
                )
            result = replace(result, cut=self.cut._within(within))
        if domain is not None and domain not in (self.cut.mesh, self.cut.mesh.ufl_domain()):
            raise InputError(f"The domain of {self.name} is the mesh of its cut, and no other.")
        if metadata is not None:
            degree = _degree_in(metadata, self.name) if degree is None else degree
        if degree is not None:
            check_degree(degree, self.cut._grid.dim)
            result = replace(result, degree=int(degree))
        if subdomain_data is not None:
            if self.name.startswith("dS_"):
                raise InputError(f"{self.name} takes no tags. Multiply by a DG0 indicator instead.")
            check_tags(subdomain_data, self.cut.mesh.topology._cpp_object, self._dim, self.name)
            result = replace(result, tags=subdomain_data)
        if subdomain_id is not None:
            result = result._restricted(subdomain_id)
        return result

    def _restricted(self, given: Any) -> Measure:
        items = list(given) if type(given) in (list, tuple) else [given]
        parts = [item for item in items if isinstance(item, Region)]
        if not parts:
            return replace(self, ids=tag_numbers(given, self._dim, self.name), region=None)
        if self.name.startswith("dS_"):
            raise InputError(f"{self.name} takes no region. Multiply by a DG0 indicator instead.")
        for part in parts:
            if part.dim != self._dim:
                usual = {0: "dx or dGamma", 1: "ds or dS"}.get(part.mesh.topology.dim - part.dim)
                raise InputError(
                    f"{self.name} runs over entities of dimension {self._dim}, but the region "
                    f"holds {part._kind}, of dimension {part.dim}. "
                    + (f"Use {usual}." if usual else "For a load on it, use physics.force.")
                )
        others = [item for item in items if not isinstance(item, Region)]
        ids = tag_numbers(others, self._dim, self.name) if others else None
        return replace(self, ids=ids, region=one_region(parts, self.cut.mesh, self.name))

    def _as_tags(self, part: Region) -> Measure:
        """This measure with one tag in place of its region and its other tags. Collective."""
        if self.ids is not None and self.tags is not None:
            warn_if_absent(self.tags, self.ids, self._kind)
            found = np.concatenate([part.indices, *map(self.tags.find, self.ids)])
            part = region(part.mesh, part.dim, found)
        tags, tag = part._tagged
        return replace(self, tags=tags, ids=(tag,), region=None)

    @property
    def _kind(self) -> str:
        return _KINDS.get(self.name, "interior_facet")

    @property
    def _dim(self) -> int:
        return self.cut._grid.dim - (self._kind != "cell")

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
        self.cut._follow()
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
        on_cells, on_facets, moving = cut._weights
        if moved:
            weights = cut._field(moving, self.inside, kind, interface)
        elif kind == "cell":
            weights = cut._field(on_cells, self.inside, degree, interface)
        else:
            weights = cut._field(on_facets, self.inside, degree, kind)
        values, weight, metadata = weights.weigh(integrand, degree)
        if interface:
            return values * (weight * cut._slope) * self._ufl("cut", metadata)
        whole = integrand * self._ufl("whole", _of(degree))
        return whole + values * weight * self._ufl("cut", metadata)

    def _ufl(self, role: Any, metadata: dict[str, Any]) -> ufl.Measure:
        domains = self.cut._domains[self._kind]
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
