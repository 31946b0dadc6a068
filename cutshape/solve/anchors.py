"""Checking the anchors of a problem's isolated terms against its Dirichlet conditions."""

import warnings
from collections.abc import Iterable

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients

from cutshape.assembly.forms import simplified, unique
from cutshape.errors import InputError, SolveError
from cutshape.geometry.grid import Grid
from cutshape.geometry.periodic import Periodic
from cutshape.geometry.pieces import Isolated, Role
from cutshape.geometry.subdomain import Subdomain
from cutshape.parallel import anywhere
from cutshape.solve.bonds import bonded
from cutshape.solve.unknowns import Unknowns

type Mask = NDArray[np.bool_]


class Unanchored(InputError, SolveError):
    """The anchors are wrong, or else a design has left them."""


def marks_of(forms: Iterable[ufl.Form]) -> list[Isolated]:
    """The indicators of isolated pieces that forms hold."""
    return unique(c for form in forms for c in form.coefficients() if isinstance(c, Isolated))


def with_springs(form: ufl.Form, unknowns: Unknowns) -> ufl.Form:
    """Make each plain indicator in a matrix a spring that spares what is held. Collective."""
    return bonded(across_faces(_with_springs(form, unknowns), unknowns.periodic))


def across_faces(form: ufl.Form, periodic: Periodic | None) -> ufl.Form:
    """Join the pieces of each indicator across the periodic faces, if any. Collective."""
    twins = {} if periodic is None else {m: m.wrapped(periodic) for m in marks_of([form])}
    return ufl.replace(form, twins) if twins else form


def _with_springs(form: ufl.Form, unknowns: Unknowns) -> ufl.Form:
    # A vertex that two pieces share is a hinge for a vector, and no link for a discontinuous field.
    spaces = [field.space for field in unknowns.fields]
    broken = all(space.ufl_element().discontinuous for space in spaces)
    role: Role = "rigid" if broken or any(space.value_shape for space in spaces) else "spring"
    twins = {
        mark: Subdomain(mark.source, mark.inside).isolated(mark.anchors, role, mark.vertices)
        for mark in marks_of([form])
        if mark.role == "mark"
    }
    if not twins:
        return form
    terms, bilinear = [], len(form.arguments()) == 2
    for term in form.integrals():
        read = extract_coefficients(term.integrand())
        holds = bilinear or any(function in unknowns.functions for function in read)
        terms.append(term.reconstruct(ufl.replace(term.integrand(), twins)) if holds else term)
    return ufl.Form(terms)


def without_levels(form: ufl.Form) -> ufl.Form:
    """A form less the terms that only fix the level of a pocket, which its mean does exactly."""
    levels = [mark for mark in marks_of([form]) if mark.role == "level"]
    if not levels:
        return form
    retained = []
    for term in form.integrals():
        if any(f is mark for f in extract_coefficients(term.integrand()) for mark in levels):
            retained += simplified(
                ufl.replace(ufl.Form([term]), dict.fromkeys(levels, 0))
            ).integrals()
        else:
            retained.append(term)
    return ufl.Form(retained)


class Supports:
    """The indicators whose springs hold the isolated pieces of a problem. Collective.

    A plain array does not say what it numbers. If it names Dirichlet vertices, and does not name
    Dirichlet facets, it is taken to mean the vertices.
    """

    def __init__(self, marks: list[Isolated], unknowns: Unknowns, forms: list[ufl.Form]) -> None:
        self._comm = comm = unknowns.comm
        springs = [mark for mark in marks_of(forms) if mark.role != "level"]
        self._marks = [(mark, *dirichlet(mark.cut.grid, unknowns)) for mark in springs]
        for mark in marks:
            if mark.role == "level" or mark.vertices is None:
                continue
            held = dirichlet(mark.cut.grid, unknowns)[0]
            pins = anywhere(comm, mark.vertices) and not anywhere(comm, mark.vertices & ~held)
            if pins and anywhere(comm, mark.anchors & ~held):
                mark.anchor_at_vertices()

    def check(self, name: str) -> None:
        """Complain of springs on a piece that its Dirichlet conditions hold."""
        advice = (
            "so the isolated term ties it to the ground as well. List the supports as anchors: "
            "facets, or the vertices of point supports. If nothing can come loose, give no anchors."
        )
        for mark, some, every in self._marks:
            mark.cut.follow()
            mark.refresh()
            members = mark.cut.state.negative == mark.inside
            if not anywhere(self._comm, mark.unanchored & some):
                continue
            if not anywhere(self._comm, members & mark.anchors):
                raise Unanchored(
                    f"The anchors of {name} hold nothing: none lies in the phase. Its Dirichlet "
                    f"conditions do hold it, {advice}"
                )
            if anywhere(self._comm, mark.unanchored & every):
                message = f"A piece in {name} has Dirichlet values but no anchor, {advice}"
                warnings.warn(message, RuntimeWarning, stacklevel=5)


def dirichlet(grid: Grid, unknowns: Unknowns) -> tuple[Mask, Mask]:
    """The vertices at which some of the dofs have Dirichlet values, and those at which all do."""
    some, loose = np.zeros((2, *grid.cells.shape), dtype=bool)
    for field in unknowns.fields:
        if field.nodal and field.space.mesh.ufl_domain() == grid.mesh.ufl_domain():
            fixed = unknowns.fixed[field.positions]
            corners = field.space.dofmap.list[:, : grid.dim + 1]
            some |= fixed.any(axis=1)[corners]
            loose |= ~fixed.all(axis=1)[corners]
    held = grid.summed(grid.cells[some]) > 0
    return held, held & (grid.summed(grid.cells[loose]) == 0)
