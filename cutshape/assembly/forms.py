"""A UFL form, compiled once and bound to the current cut whenever it is used."""

from collections.abc import Callable, Hashable, Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import MeshTags
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives, extract_coefficients

from cutshape.assembly.compiler import compile_form
from cutshape.assembly.pattern import Pattern
from cutshape.assembly.submeshes import maps_of
from cutshape.errors import InputError
from cutshape.geometry.degree import estimate_degree
from cutshape.geometry.domains import Domains
from cutshape.geometry.fields import CutField
from cutshape.geometry.pieces import Isolated
from cutshape.geometry.regions import Region
from cutshape.geometry.source import SingleCut, Source
from cutshape.geometry.spread import Size
from cutshape.geometry.tags import check_tags, warn_if_absent
from cutshape.parallel import anywhere
from cutshape.timing import timed

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
_MEASURES |= {"vertex": "dP", "ridge": "dr"}


def check_form(form: Any, rank: int, what: str) -> None:
    """Refuse anything but a UFL form with ``rank`` arguments."""
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"{what} must be a UFL form (integrand * measure), not {type(form).__name__}."
        )
    found = len({argument.number() for argument in form.arguments()})
    if found != rank and not form.empty():
        needs = ("no test or trial function", "a test function only", "a test and a trial function")
        raise InputError(f"{what} must have {needs[rank]}; this form has {found} arguments.")


def sources_of(form: ufl.Form) -> list[Source]:
    """The cuts, and the overlaps of cuts, whose measures or fields a form holds."""
    domains = (integral.subdomain_data() for integral in form.integrals())
    found = [data.cut for data in domains if isinstance(data, Domains)]
    return unique(found + [f.source for f in form.coefficients() if isinstance(f, CutField)])


def cuts_of(form: ufl.Form) -> list[SingleCut]:
    """The cuts that a form follows."""
    return unique(cut for source in sources_of(form) for cut in source.cuts)


def unmoved(form: ufl.Form, kind: str | None = None) -> ufl.Form:
    """The integrals, of one type or of any, whose measure is no cut's."""
    terms = form.integrals() if kind is None else form.integrals_by_type(kind)
    return ufl.Form([term for term in terms if not isinstance(term.subdomain_data(), Domains)])


def unique[T](items: Iterable[T]) -> list[T]:
    """The distinct objects, in order."""
    return list({id(item): item for item in items}.values())


def pinned(form: ufl.Form) -> ufl.Form:
    """Fix the degree of non-polynomial integrals, so that their derivatives use the same rule."""
    integrals = []
    for integral in form.integrals():
        if "quadrature_degree" not in integral.metadata():
            degree, polynomial = estimate_degree(integral.integrand())
            if not polynomial:
                degree = max(
                    degree,
                    ufl.algorithms.estimate_total_polynomial_degree(
                        expand_derivatives(integral.integrand())
                    ),
                )
                integral = integral.reconstruct(
                    metadata={**integral.metadata(), "quadrature_degree": degree}
                )
        integrals.append(integral)
    return ufl.Form(integrals)


def simplified(form: ufl.Form) -> ufl.Form:
    """Evaluate derivatives, and drop the integrals that vanish."""
    integrals = expand_derivatives(form).integrals() if form.integrals() else ()
    return ufl.Form([i for i in integrals if not isinstance(i.integrand(), ufl.classes.Zero)])


def derivative(form: ufl.Form, function: fem.Function, direction: Any) -> ufl.Form:
    """The derivative of the integrals that hold ``function``; possibly an empty form."""
    holding = [
        integral
        for integral in form.integrals()
        if function in ufl.algorithms.extract_coefficients(integral.integrand())
    ]
    if not holding:
        return ufl.Form([])
    return simplified(ufl.derivative(ufl.Form(holding), function, direction))


def joined(forms: Iterable[ufl.Form]) -> ufl.Form:
    """The sum of forms, of which there may be none."""
    return ufl.Form([integral for form in forms for integral in form.integrals()])


class CutForm:
    """A non-empty UFL form in any mix of cut measures and the user's own.

    DOLFINx takes one ``subdomain_data`` per integral type, so every tagged set of entities
    gets a fresh id in one merged list.
    """

    def __init__(self, form: ufl.Form) -> None:
        if len(form.ufl_domains()) != 1:
            raise InputError("All integrals of a form must be over the same mesh.")
        self.ufl = form
        self.cuts = cuts_of(form)
        self._fields = [(_factor(integral), _fields_of(integral)) for integral in form.integrals()]
        self._sizes = [c for c in form.constants() if isinstance(c, Size)]
        self.mesh = form.ufl_domains()[0].ufl_cargo()
        self.pattern, self._maps = Pattern(), maps_of(form)
        self._finders: list[tuple[fem.IntegralType, Callable[[], NDArray[np.int32]]]] = []
        self._ids: dict[Hashable, int] = {}
        self._merged = ufl.Form([self._renumbered(integral) for integral in form.integrals()])

    def _renumbered(self, integral: ufl.classes.Integral) -> ufl.classes.Integral:
        data, tag = integral.subdomain_data(), integral.subdomain_id()
        if isinstance(data, Region):
            raise InputError(
                "UFL's own measures take no region. Pass it to a measure of a phase, as in "
                "solid.ds(region), or spread a load over it with physics.force."
            )
        if tag == "everywhere":
            return integral
        kind = fem.IntegralType[integral.integral_type()]
        mark = _factor(integral)
        key = (kind, id(data), tag, id(mark))
        if key not in self._ids:
            if data is None:
                raise InputError(
                    f"A measure has the tag {tag} but no subdomain_data. Create it as "
                    'ufl.Measure("ds", domain=mesh, subdomain_data=tags).'
                )
            if isinstance(data, MeshTags) and kind.name in _MEASURES:
                topology, name = self.mesh.topology, _MEASURES[kind.name]
                below = {"dx": 0, "dr": 2, "dP": topology.dim}.get(name, 1)
                check_tags(data, topology, topology.dim - below, name)
                warn_if_absent(data, [tag], kind.name)
            self._ids[key] = len(self._finders)
            find = _finder(kind, data, tag)
            self._finders.append((kind, find if mark is None else lambda: mark.among(find())))
        return integral.reconstruct(subdomain_id=self._ids[key])

    @cached_property
    def _kernel(self) -> tuple[Any, Any]:
        topology = self.mesh.topology
        if self.ufl.integrals_by_type("interior_facet") and self.cuts:
            _ = self.cuts[0].grid.interior  # refuses a mesh without ghost cells
        return compile_form(
            self._merged, self.mesh.comm, topology.index_map(topology.dim).size_global
        )

    def refresh(self) -> None:
        """Bring the cuts, and the fields that this form will read, up to date. Collective."""
        for cut in self.cuts:
            cut.follow()
        for mark, fields in self._fields:
            if mark is not None:
                mark.refresh()
            if mark is None or anywhere(self.mesh.comm, mark.x.array.any()):
                for field in fields:
                    field.refresh()
        for size in self._sizes:
            size.refresh()

    def bind(self) -> fem.Form:
        """The DOLFINx form for the current level sets. Collective."""
        kernel, module = self._kernel
        self.refresh()
        domains: dict[fem.IntegralType, list[tuple[int, NDArray[np.int32]]]] = {}
        with timed("cut"):
            for index, (kind, find) in enumerate(self._finders):
                domains.setdefault(kind, []).append((index, find()))
        coefficients = self._merged.coefficients()
        used = (kernel.original_coefficient_positions[i] for i in range(kernel.num_coefficients))
        bound = cpp.fem.Form_float64(
            [int(module.ffi.cast("uintptr_t", module.ffi.addressof(kernel)))],
            [argument.ufl_function_space()._cpp_object for argument in self._merged.arguments()],
            [coefficients[position]._cpp_object for position in used],
            [constant._cpp_object for constant in self._merged.constants()],
            domains,
            self._maps,
            self.mesh,
        )
        return fem.Form(bound, kernel, None, module)


def _fields_of(integral: ufl.classes.Integral) -> list[CutField]:
    return [f for f in extract_coefficients(integral.integrand()) if isinstance(f, CutField)]


def _factor(integral: ufl.classes.Integral) -> Isolated | None:
    """An indicator of isolated pieces that multiplies a cell integral, and so spares most cells."""
    for field in _fields_of(integral) if integral.integral_type() == "cell" else ():
        here = field.ufl_function_space().ufl_domain() == integral.ufl_domain()  # or on a submesh
        if here and isinstance(field, Isolated) and _multiplies(field, integral.integrand()):
            return field
    return None


def _multiplies(mark: Isolated, expression: Any) -> bool:
    if isinstance(expression, ufl.classes.Product):
        return any(_multiplies(mark, factor) for factor in expression.ufl_operands)
    if isinstance(expression, ufl.classes.Division | ufl.classes.IndexSum):
        return _multiplies(mark, expression.ufl_operands[0])
    return expression is mark


def _finder(kind: fem.IntegralType, data: Any, tag: int) -> Callable[[], NDArray[np.int32]]:
    if isinstance(data, Domains):
        return partial(data.entities, tag)
    listed = dict(get_integration_domains(kind, data, [tag]))
    entities = np.asarray(listed.get(tag, ()), dtype=np.int32).ravel()
    return lambda: entities
