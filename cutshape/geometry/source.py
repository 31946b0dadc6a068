"""What measures and their fields follow: one cut, or the overlap of several."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from cutshape.geometry.fields import CutField
from cutshape.geometry.grid import Grid
from cutshape.geometry.measures import Domains

if TYPE_CHECKING:
    from cutshape.geometry.cut import Cut, Phase
    from cutshape.geometry.pieces import Isolated
    from cutshape.geometry.state import State
    from cutshape.geometry.weights import Weights

type Side = tuple[Cut, bool]


class Source:
    """Keeps the fields and the lists of entities that belong to one sorting of the cells."""

    _weights: tuple[type[Weights], type[Weights], type[Weights]]
    """The fields of its rules: fitted on cells, fitted on facets, and with moved points."""
    _marks: type[Isolated]
    _cuts: tuple[Cut, ...]
    """The cuts that it follows."""
    _slope: Any
    """For an interface, the length of the scaled gradient of its level set."""

    def __init__(self, grid: Grid) -> None:
        self.mesh, self._grid = grid.mesh, grid
        self._fields: dict[Hashable, CutField] = {}
        self._domains = {
            kind: Domains(self, kind) for kind in ("cell", "exterior_facet", "interior_facet")
        }

    @property
    def _state(self) -> State:
        raise NotImplementedError

    @property
    def _version(self) -> int:
        """A number that rises whenever the state changes."""
        raise NotImplementedError

    def _sides(self, inside: bool) -> tuple[Side, ...]:
        """The sides of cuts that make up one of its phases."""
        raise NotImplementedError

    def _phase(self, inside: bool) -> Phase:
        raise NotImplementedError

    def _within(self, phase: Phase) -> Source:
        """The part of its interface that lies in a phase."""
        raise NotImplementedError

    def _follow(self) -> None:
        """Sort the cells again if a level set changed. Fields and domains catch up when used."""
        raise NotImplementedError

    def _catch_up(self) -> None:
        """Bring every field and every list of entities up to date. Collective."""
        self._follow()
        for field in self._fields.values():
            field.refresh()
        for domains in self._domains.values():
            for index in range(len(domains)):
                domains.entities(index)

    def _field[F: CutField](self, kind: type[F], *settings: Any, key: Hashable = None) -> F:
        """An up-to-date field, made once for its settings, or for ``key``."""
        entry: Any = (kind, settings if key is None else key)
        if entry not in self._fields:
            self._fields[entry] = kind(self, *settings)
        field = self._fields[entry]
        assert isinstance(field, kind)
        field.refresh()
        return field
