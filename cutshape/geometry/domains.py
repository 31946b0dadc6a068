"""The cells or facets that an integral of a cut runs over."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx.mesh import MeshTags
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients

from cutshape.geometry.source import Side, Source
from cutshape.geometry.state import State
from cutshape.geometry.weights import Weights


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

    @classmethod
    def of(cls, source: Source, kind: str) -> Domains:
        """Those of a source for one integral type, made once."""
        return source.followers.once((cls, kind), lambda: cls(source, kind))

    def refresh(self) -> None:
        """Bring every set up to date."""
        for index in range(len(self)):
            self.entities(index)

    def add(self, selection: Selection) -> int:
        """The id of a set of entities. Collective."""
        if selection not in self.selections:
            tagged = self._passing(selection)
            self.append((len(self), self._find(selection, tagged)))
            self.selections.append(selection)
            self._tagged.append(tagged)
            self._versions.append(self.cut.version)
        index = self.selections.index(selection)
        self.entities(index)
        return index

    def entities(self, index: int) -> NDArray[np.int32]:
        """Bring one set up to date, and return it."""
        if self._versions[index] != self.cut.version:
            self[index] = (index, self._find(self.selections[index], self._tagged[index]))
            self._versions[index] = self.cut.version
        return self[index][1]

    def _passing(self, selection: Selection) -> Any:
        """Which cells, or which facets, have the selection's tags."""
        grid, tags = self.cut.grid, selection.tags
        if tags is None:
            return True
        cells = self._kind == "cell"
        entities = np.arange(len(grid.cells)) if cells else grid.facet_numbers(self._kind)
        return np.isin(entities, np.concatenate([tags.find(tag) for tag in selection.ids]))

    def _find(self, selection: Selection, tagged: Any) -> NDArray[np.int32]:
        state: State = self.cut.state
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
    sides: tuple[Side, ...] = source.sides(inside)
    return sides
