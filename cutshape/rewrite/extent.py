"""Where an integral runs once some of the level sets that bound it have become densities."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.algorithms import extract_coefficients

from cutshape.geometry.cut import Cut, Phase, cut_of, phase_of
from cutshape.geometry.domains import selection_of, sides_of
from cutshape.geometry.source import Side
from cutshape.geometry.subdomain import Subdomain
from cutshape.geometry.weights import Weights

type Integral = ufl.classes.Integral
type Numbers = Mapping[fem.Function, int]

_NAMES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}


@dataclass(frozen=True)
class Extent:
    """The domain of an integral that follows the design.

    Attributes:
        role: As in a `Selection`.
        sides: For each level set of the design that bounds it, by number, whether it is inside.
        rest: The phase of the other level sets, which stay as they are, if there are any.
        wall: The cut of such a level set, if the integral is over its interface.
    """

    role: str
    sides: dict[int, bool]
    rest: Phase | None
    wall: Cut | None
    tags: MeshTags | None
    ids: tuple[int, ...]

    @property
    def vanishes(self) -> bool:
        """Whether the term only mends a cut of the design, or is given anew by `measure`."""
        if self.role == "ghost":
            return self.rest is None
        return self.role == "cut" and self.wall is None

    def measure(self, term: Integral) -> Any:
        """That of the term, with no regard to the design."""
        kind, degree = term.integral_type(), term.metadata().get("quadrature_degree")
        metadata = {} if degree is None else {"quadrature_degree": degree}
        if self.wall is not None:
            measure = self.wall.dGamma(within=self.rest)
        elif self.rest is not None:
            whole = self.role in ("ghost", "active")
            measure = getattr(self.rest, f"dS_{self.role}" if whole else _NAMES[kind])
        else:
            where = "everywhere" if self.tags is None else self.ids
            return ufl.Measure(kind, term.ufl_domain(), where, metadata, self.tags)
        return measure(list(self.ids) or None, subdomain_data=self.tags, degree=degree)


def extent_of(term: Integral, numbers: Numbers) -> Extent | None:
    """The extent of a term, unless none of the numbered level sets has a part in its measure."""
    if (selection := selection_of(term)) is None:
        return None
    every, cuts = sides_of(term), [weights.cut for weights in interface_weights(term)]
    sides = {numbers[cut.phi]: inside for cut, inside in every if cut.phi in numbers}
    wall = next((cut_of(cut) for cut in cuts if cut.phi not in numbers), None)
    if not sides and (wall is not None or not cuts):
        return None
    return Extent(
        selection.role, sides, rest_of(every, numbers), wall, selection.tags, selection.ids
    )


def rest_of(sides: tuple[Side, ...], numbers: Numbers) -> Phase | None:
    """The common part of the sides whose level sets are not numbered, if there are any."""
    rest = [side for side in sides if side[0].phi not in numbers]
    return phase_of(Subdomain.common(rest)) if rest else None


def interface_weights(term: Integral) -> list[Weights]:
    """The weights of an integral over an interface, or none for any other."""
    read = extract_coefficients(term.integrand())
    return [f for f in read if isinstance(f, Weights) and f.rule.interface]
