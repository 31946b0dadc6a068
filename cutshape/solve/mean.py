"""The integrals by which the mean of a problem's unknowns is taken."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cutshape.assembly.forms import joined
from cutshape.geometry.domains import selection_of
from cutshape.geometry.measures import Measure
from cutshape.quadrature.rules import Array
from cutshape.solve.modes import has_modes
from cutshape.solve.unknowns import Unknowns


class Mean:
    """The mass matrix of each field, over the region where its equation holds. Collective.

    Args:
        unknowns: The unknowns.
        forms: The blocks of the matrix, by field.
    """

    def __init__(self, unknowns: Unknowns, forms: list[list[ufl.Form]]) -> None:
        self._unknowns, self._forms = unknowns, forms

    def rows(self, functions: Sequence[fem.Function], whole: bool = False) -> list[ufl.Form]:
        """For each function, its product with a test function, perhaps over the whole mesh."""
        result = []
        for i, function in enumerate(functions):
            test, terms, start = ufl.TestFunction(function.function_space), [], 0
            products = [function[index] * test[index] for index in np.ndindex(function.ufl_shape)]
            for field, row in zip(self._unknowns.fields, self._forms, strict=True):
                if field.function == i:
                    own, start = products[start:], start + field.space.value_size
                    measures = [ufl.dx(field.space.mesh)] if whole else _region(joined(row))
                    product = sum(own[: field.space.value_size])
                    terms += [product * measure for measure in measures if has_modes(field)]
            result.append(joined(terms))
        return result

    @cached_property
    def _values(self) -> list[fem.Function]:
        return self._unknowns.like("mode")

    @cached_property
    def _rows(self) -> dict[bool, list[ufl.Form]]:
        return {whole: self.rows(self._values, whole) for whole in (False, True)}

    def times(self, stacked: Array, whole: bool = False) -> Array:
        """The product of the mass matrix and a stacked array."""
        self._unknowns.write(stacked, self._values)
        return self._unknowns.assemble(self._rows[whole])


def _region(form: ufl.Form) -> list[Any]:
    """The measures that cover the cell integrals of a form once, or else its interfaces."""
    bulk: dict[Any, dict[Any, Any]] = {}
    interfaces = {}
    for term in form.integrals_by_type("cell"):
        selection, data, tag = selection_of(term), term.subdomain_data(), term.subdomain_id()
        if selection is None:
            measure = ufl.Measure("cell", term.ufl_domain(), tag, None, data)
            if tag == "everywhere":
                return [measure]
            bulk.setdefault(id(data), {})[tag] = measure
        elif selection.role == "whole":
            inside, tags, ids = selection.inside, selection.tags, selection.ids or None
            phase = bulk.setdefault((data.cut, inside), {})
            phase[ids and (id(tags), ids)] = Measure(data.cut, "dx", inside, None, tags, ids)
        else:
            interfaces[data.cut] = Measure(data.cut, "dGamma")
    found = [[parts[None]] if None in parts else parts.values() for parts in bulk.values()]
    return [measure for parts in found for measure in parts] or list(interfaces.values())
