"""What cannot move to a finer mesh."""

from collections.abc import Sequence

import ufl
from dolfinx import fem, mesh

from cutshape.derivatives.functional import Functional
from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.domains import Domains
from cutshape.solve.inputs import functions_of


def check(functionals: Sequence[Functional], coarse: mesh.Mesh) -> None:
    """Refuse at once what a `Refinement` would refuse."""
    forms = [form for f in functionals for integral in core(f).integrals for form in integral.forms]
    for function in functions_of(forms):
        check_space(function.function_space, coarse)
        check_function(function)
    for form in forms:
        for term in form.integrals():
            check_measure(term)


def check_space(space: fem.FunctionSpace, coarse: mesh.Mesh) -> None:
    """Refuse a space of another mesh."""
    if space.mesh.ufl_domain() != coarse.ufl_domain():
        raise InputError("A form reads a function of another mesh than that of phi.")


def check_function(function: fem.Function) -> None:
    """Refuse a function that cannot be interpolated."""
    if function.ufl_element().is_quadrature:
        raise InputError(
            f"{function.name!r} has values at quadrature points only, so it cannot move to a "
            "finer mesh. Use a DG function, or give reanalyse a function that builds it."
        )


def check_measure(term: ufl.classes.Integral) -> None:
    """Refuse a list of entities that are neither cells nor on the boundary."""
    kind, data = term.integral_type(), term.subdomain_data()
    listed = term.subdomain_id() != "everywhere" and not isinstance(data, Domains | mesh.MeshTags)
    if listed and kind not in ("cell", "exterior_facet"):
        raise InputError(f"A list of {kind} entities cannot move to a finer mesh. Use MeshTags.")
