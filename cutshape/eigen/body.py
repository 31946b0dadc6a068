"""The part of a design that has modes: all but its isolated pieces.

An isolated piece has rigid motions, or swings on the unknowns that it shares with its neighbour, or
bounces on the springs of an isolated term. So it is taken out of both forms, springs and all.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from numpy.typing import NDArray
from ufl.algorithms import extract_arguments

from cutshape.assembly.assemble import assemble_vector
from cutshape.assembly.forms import simplified
from cutshape.geometry.domains import selection_of
from cutshape.geometry.fields import scale_of
from cutshape.geometry.pieces import vertex_pieces
from cutshape.geometry.wrapped import Wrapped
from cutshape.parallel import anywhere
from cutshape.solve.anchors import marks_of
from cutshape.solve.unknowns import Unknowns

type Mask = NDArray[np.bool_]


def without_springs(form: ufl.Form) -> ufl.Form:
    """A form less its isolated terms."""
    marks = marks_of([form])
    if not marks:
        return form
    terms = ufl.replace(form, dict.fromkeys(marks, 0)).integrals()
    return ufl.Form([t for t in terms if simplified(ufl.Form([t])).integrals()])


def without_ghosts(form: ufl.Form) -> ufl.Form:
    """A form less its ghost penalty.

    A mass is never inverted, so it needs none, and one that outweighs that of the stiffness gives
    every tiny cut a low frequency.
    """
    roles = [getattr(selection_of(term), "role", None) for term in form.integrals()]
    return ufl.Form([t for t, role in zip(form.integrals(), roles, strict=True) if role != "ghost"])


class Body:
    """The pieces of the material of a stiffness form that count. Collective.

    Those are the pieces that are held in every direction, by Dirichlet conditions or by terms of
    the form. The largest piece counts too, if it has any support or if nothing is held.

    Attributes:
        indicator: 0 on the cells of the other pieces, and 1 elsewhere.
    """

    def __init__(self, a: ufl.Form, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self._bulk = [
            term
            for term in a.integrals_by_type("cell")
            if (selection := selection_of(term)) is None or selection.role == "whole"
        ]
        moving = [term for term in self._bulk if selection_of(term)]
        fixed = [term.subdomain_data() for term in self._bulk if not selection_of(term)]
        self.indicator: fem.Function | None = None
        if moving and all(isinstance(data, MeshTags) for data in fixed):
            cut, periodic = moving[0].subdomain_data().cut.cuts[0], unknowns.periodic
            space = cut.phi.function_space
            self._grid = cut.grid if periodic is None else Wrapped.of_cell(space, periodic)
            self.indicator = fem.Function(scale_of(cut).function_space, name="body")
            self._grounding = _grounding(a, self.indicator.function_space)

    def restricted(self, form: ufl.Form) -> ufl.Form:
        """A form without its integrals over the isolated pieces."""
        if (retained := self.indicator) is None:
            return form
        terms = []
        for term in form.integrals():
            factor = (
                retained("+") * retained("-")
                if term.integral_type() == "interior_facet"
                else retained
            )
            terms.append(
                term.reconstruct(factor * term.integrand()) if selection_of(term) else term
            )
        return ufl.Form(terms)

    def update(self) -> bool:
        """Follow the level sets. Returns whether any piece is isolated."""
        if self.indicator is None:
            return False
        grid, members = self._grid, self._members()
        pieces = vertex_pieces(grid, members)
        numbers, count = pieces.numbered(members)
        self.indicator.x.array[:] = 1
        if count < 2:
            return False

        def sums(values: Any) -> Any:
            owned = np.flatnonzero(members[: grid.num_vertices])
            return grid.comm.allreduce(np.bincount(numbers[owned], values[owned], count))

        held, touched = np.zeros((2, count), dtype=bool)
        for components in self._supports():
            reached = np.array([sums(vertices) > 0 for vertices in components])
            held, touched = held | reached.all(axis=0), touched | reached.any(axis=0)
        largest = sums(grid.volumes).argmax()
        held[largest] |= touched[largest] or not held.any()
        retained = (members & held[numbers])[grid.cells].any(axis=1)
        isolated = members[grid.cells].any(axis=1) & ~retained
        # The common part of two phases may also have slivers that hold no vertex.
        beside = [grid.summed(grid.cells[cells]) > 0 for cells in (isolated, retained)]
        isolated |= beside[0][grid.cells].any(axis=1) & ~beside[1][grid.cells].any(axis=1)
        self.indicator.x.array[self.indicator.function_space.dofmap.list[isolated, 0]] = 0
        return anywhere(grid.comm, isolated)

    def _members(self) -> Mask:
        """The vertices in the material."""
        grid = self._grid
        members = np.zeros(len(grid.spacing), dtype=bool)
        for term in self._bulk:
            data, selection = term.subdomain_data(), selection_of(term)
            if selection is None:
                members |= grid.summed(grid.cells[data.find(term.subdomain_id())]) > 0
            else:
                data.cut.follow()
                members |= data.cut.state.negative == selection.inside
        return members

    def _supports(self) -> list[list[Mask]]:
        """For each field, the vertices at which each of its components is held."""
        grid, found = self._grid, []
        for field in self._unknowns.fields:
            if field.nodal and field.space.mesh.ufl_domain() == grid.mesh.ufl_domain():
                corners = field.space.dofmap.list[:, : grid.dim + 1]
                fixed = self._unknowns.fixed[field.positions].T
                found.append([grid.summed(grid.cells[part[corners]]) > 0 for part in fixed])
        if not self._grounding.empty():
            space = self._grounding.arguments()[0].ufl_function_space()
            cells = assemble_vector(self._grounding).array[space.dofmap.list[:, 0]] != 0
            found.append([grid.summed(grid.cells[cells]) > 0])
        return found


def _grounding(a: ufl.Form, cells: fem.FunctionSpace) -> ufl.Form:
    """On each cell, the energy of a translation, as a foundation or Nitsche's penalty gives it."""
    shape = a.arguments()[0].ufl_shape
    shift = fem.Constant(cells.mesh, 1 + np.sqrt(np.arange(np.prod(shape))).reshape(shape))
    terms = [t for t in a.integrals() if t.integral_type() != "interior_facet"]
    energy = simplified(ufl.replace(ufl.Form(terms), dict.fromkeys(a.arguments(), shift)))
    test = ufl.TestFunction(cells)
    terms = [term.reconstruct(term.integrand() * test) for term in energy.integrals()]
    return ufl.Form([term for term in terms if extract_arguments(term.integrand())])
