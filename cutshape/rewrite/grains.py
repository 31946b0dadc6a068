"""The relaxed problem of a periodic cell, whose load is a prestrain.

A homogenised stiffness may be written as an energy, as a mean stress, or as the solid's own
stiffness less the work of the prestrain. An isolated grain adds nothing to the first two, and to
each part of the third it adds in proportion to its volume. So that share of an integral is weighted
as a mass and the rest as a stiffness, and then all the ways give one relaxed problem.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from cutshape.assembly.assemble import assemble_scalar
from cutshape.assembly.forms import derivative, joined
from cutshape.derivatives.lagrangian import Lagrangian
from cutshape.parallel import anywhere
from cutshape.quadrature.rules import Array
from cutshape.rewrite.extent import Extent, extent_of
from cutshape.rewrite.integrands import growth, spread, strains
from cutshape.rewrite.relaxation import Integral, Relaxation
from cutshape.solve.equations import Equations
from cutshape.solve.linear import LinearEquations
from cutshape.solve.nonlinear import NonlinearEquations
from cutshape.solve.unknowns import Unknowns

_STEPS = 8
"""The most steps of Newton's method."""


class CellRelaxation(Relaxation):
    """Treats the terms of periodic problems that hold a strain as parts of one energy."""

    def __init__(self, level_sets: Sequence[fem.Function]) -> None:
        super().__init__(level_sets)
        self._grains: dict[Hashable, dict[fem.Function, fem.Function]] = {}

    def equation(self, form: ufl.Form, problem: Equations) -> ufl.Form:
        if (
            _is_cell(problem)
            and isinstance(problem, LinearEquations)
            and len(form.arguments()) == 1
        ):
            terms = form.integrals()
            form = ufl.Form(
                [self._alike(t, problem) if strains(t.integrand()) else t for t in terms]
            )
        return super().equation(form, problem)

    def weighed(
        self, term: Integral, selection: Extent, integral: Lagrangian, stiffer: list[bool]
    ) -> ufl.Form:
        integrand, bulk = term.integrand(), term.integral_type() == "cell"
        cells = [p for p in integral.problems if _is_cell(p) and _strained(integrand, p)]
        if not cells or not bulk or growth(integrand, integral.states) >= 3:
            return super().weighed(term, selection, integral, stiffer)
        grains = {old: new for cell in cells for old, new in self._grain(cell, term).items()}
        size, share = (
            assemble_scalar(spread(term, selection, 1, part))
            for part in (ufl.as_ufl(1.0), ufl.replace(integrand, grains))
        )
        grain, term = fem.Constant(self.mesh, share / (size or 1)), self._alike(term, cells[-1])
        stiffness, mass = (self.weight(law, term, stiffer) for law in ("stiffness", "mass"))
        return spread(term, selection, 1, stiffness * (integrand - grain) + mass * grain)

    def _alike(self, term: Integral, problem: Equations) -> Integral:
        """A term with the quadrature of the matrix, so that both see the same density."""
        if term.integral_type() != "cell" or extent_of(term, self.numbers) is None:
            return term
        fluxes = [flux for row in problem.table for form in row for flux, _ in self._fluxes(form)]
        degrees = [flux.metadata().get("quadrature_degree", 0) for flux in fluxes]
        return term.reconstruct(metadata={"quadrature_degree": max(degrees)}) if degrees else term

    def _fluxes(self, form: ufl.Form) -> list[tuple[Integral, Extent]]:
        terms = self.terms(ufl.Form(form.integrals_by_type("cell")))
        return [(term, ours) for term, ours in terms if ours and strains(term.integrand())]

    def _grain(self, problem: Equations, term: Integral) -> dict[fem.Function, fem.Function]:
        """The state of an isolated grain of a term's phase, or else of a blend of the phases."""
        sides = self.sides(term)
        key = (problem, frozenset(sides.items()))
        if key not in self._grains:
            rows = [*map(self._fluxes, problem.residual)]
            own = [[pair for pair in row if self.sides(pair[0]) == sides] for row in rows]
            rows = own if any(own) else rows
            forms = [joined(spread(t, ours, 1, t.integrand()) for t, ours in row) for row in rows]
            self._grains[key] = _isolated(problem.unknowns, forms)
        return self._grains[key]


def _is_cell(problem: Equations) -> bool:
    steady = isinstance(problem, LinearEquations | NonlinearEquations)
    return steady and problem.unknowns.periodic is not None


def _strained(integrand: ufl.core.expr.Expr, problem: Equations) -> bool:
    """Whether an integrand reads the gradient of a problem's solution."""
    states = problem.unknowns.functions
    return any(
        isinstance(node, ufl.classes.Grad) and any(node.ufl_operands[0] is f for f in states)
        for node in unique_post_traversal(expand_derivatives(integrand))
    )


def _isolated(unknowns: Unknowns, rows: Sequence[ufl.Form]) -> dict[fem.Function, fem.Function]:
    """For each unknown, the linear field at which the mean flux vanishes. Collective.

    Args:
        unknowns: Those of a problem.
        rows: The terms of its residual that hold a flux, on the whole mesh.
    """
    plain = Unknowns(unknowns.like("grain"), ())
    grains, turns = dict(zip(unknowns.functions, plain.functions, strict=True)), plain.like("turn")
    rows = [row if row.empty() else ufl.replace(row, grains) for row in rows]
    tangents = [
        sum(
            (derivative(row, *pair) for pair in zip(plain.functions, turns, strict=True)),
            ufl.Form([]),
        )
        for row in rows
    ]
    modes = []
    for field in (field for field in plain.fields if field.nodal):
        for dofs in field.owned.T:
            for x in field.points.T:
                modes.append(plain.zeros())
                modes[-1][dofs] = x
    basis = np.reshape(modes, (len(modes), len(plain.fixed)))

    def means(forms: Sequence[ufl.Form]) -> Array:
        return np.asarray(plain.comm.allreduce(basis @ plain.assemble(forms)))

    slopes, first = np.zeros(len(basis)), np.abs(left := means(rows)).max(initial=0)
    for _ in range(_STEPS):
        if not np.abs(left).max(initial=0) > 1e-9 * first:
            break
        matrix = np.zeros((len(basis), len(basis)))
        for column, mode in zip(matrix.T, basis, strict=True):
            plain.write(mode, turns)
            column[:] = means(tangents)
        if anywhere(plain.comm, ~np.isfinite(matrix)):
            break
        sizes = np.sqrt(np.abs(np.diag(matrix))) + 1e-150  # fields have units of their own
        slopes -= np.linalg.lstsq(matrix / np.outer(sizes, sizes), left / sizes, 1e-9)[0] / sizes
        plain.write(slopes @ basis)
        left = means(rows)
    if not np.abs(left).max(initial=0) <= 1e-3 * first:
        plain.write(plain.zeros())
    return grains
