"""A problem with a density in place of its cut.

An integral over a phase becomes one over the whole mesh, with a weight. Stiffness grows more
slowly than volume, as in SIMP (Bendsøe 1989), so grey material does not pay.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from cutshape.assembly.assemble import assemble_scalar
from cutshape.assembly.forms import joined
from cutshape.derivatives.lagrangian import Lagrangian
from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.fields import slope_of
from cutshape.geometry.pieces import Isolated
from cutshape.rewrite.extent import Extent, extent_of, interface_weights, rest_of
from cutshape.rewrite.fluxes import cellwise, has_fluxes
from cutshape.rewrite.integrands import body_force, growth, has_normal, spread, strains
from cutshape.rewrite.rewriter import Rewriter
from cutshape.rewrite.steps import gradients, local_part, summands
from cutshape.solve.equations import Equations
from cutshape.transient.integral import runs_in
from cutshape.transient.run import Run

type Expr = ufl.core.expr.Expr
type Integral = ufl.classes.Integral

_VOID = 1e-6
"""The stiffness of void, which keeps the matrix regular."""
_LINEAR = 0.03
"""The share of stiffness that is proportional to density. Faint material can then carry itself."""
_FAINT = 0.1
"""The density below which mass and geometric stiffness fade."""


class NoRelaxation(InputError):
    """The problem has a term that means nothing without a sharp interface."""


def _tanh(x: Expr) -> Expr:
    """One exponential serves it and its derivative, for a fraction of the cost of UFL's own."""
    return 1 - 2 / (1 + ufl.exp(2 * x))


class Relaxation(Rewriter):
    """Rewrites forms in terms of a smooth field in place of each of some level sets.

    The relaxed problems solve for the user's own functions.

    Attributes:
        fields: P1 functions from 0 (outside) to 1 (inside).
        slope: How steeply they are projected towards those ends (Wang, Lazarov and Sigmund 2011).
        densities: The projected fields, as UFL expressions.
        power: That of the density, in a stiffness.
        mixed: Whether both phases have a stiffness in some problem.
        buckles: Whether some eigenvalue problem has a geometric stiffness in place of a mass.
    """

    def __init__(self, level_sets: Sequence[fem.Function]) -> None:
        self.numbers = {phi: k for k, phi in enumerate(level_sets)}
        self.mesh = level_sets[0].function_space.mesh
        self.fields = [fem.Function(phi.function_space, name="density") for phi in level_sets]
        self.slope = fem.Constant(self.mesh, 1.0)
        self.power = fem.Constant(self.mesh, 3.0)
        self._projected = [_tanh(self.slope * (field - 0.5)) for field in self.fields]
        self.densities = [(1 + p / _tanh(self.slope / 2)) / 2 for p in self._projected]
        self.mixed = self.buckles = False
        self._stiffer: dict[Equations, list[bool]] = {}

    def scalar(self, integral: Lagrangian) -> ufl.Form:
        """Work is weighted as a load, energy as a stiffness, and a power of stress more steeply."""
        problems, plain = integral.problems, [True] * len(self.fields)
        stiffer = self._stiffer[problems[-1]] if problems else plain
        terms = [self._perimeter(term) for term in self._interface_terms(integral.form)]
        for term, selection in self.terms(integral.form):
            if selection is None:
                terms.append(ufl.Form([term]))
                continue
            terms.append(self.weighed(term, selection, integral, stiffer))
        return joined(terms) if terms else fem.Constant(self.mesh, 0.0) * self.fields[0] * ufl.dx

    def weighed(
        self, term: Integral, selection: Extent, integral: Lagrangian, stiffer: list[bool]
    ) -> ufl.Form:
        """Heat and motion are held by the mass, so grey material must not hide them."""
        timed = [state for run in runs_in(integral.problems) for state in run.states]
        terms, whole = [], term.integrand()
        for part in summands(whole, integral.states) if timed else [whole]:
            power = growth(part, integral.states)
            law = "mass" if power < 1.5 else "stiffness" if power < 3 else "stress"
            if timed and growth(part, timed) and not gradients(part, integral.states):
                law = "mass"
            terms.append(spread(term, selection, self.weight(law, term, stiffer), part))
        return joined(terms)

    def equation(self, form: ufl.Form, problem: Equations) -> ufl.Form:
        """Terms that hold the unknown or the gradient of the test function are a stiffness."""
        if self._interface_terms(form):
            raise NoRelaxation(f"{problem.name} has a term on the interface")
        if problem not in self._stiffer:
            self._stiffer[problem] = [
                self._inside_is_stiffer(problem, k) for k in range(len(self.fields))
            ]
        unknowns, terms = problem.unknowns.functions, []
        for term, selection in self.terms(form):
            if selection is None:
                terms.append(ufl.Form([term]))
                continue
            integrand, stiffer = term.integrand(), self._stiffer[problem]
            if isinstance(problem, Run):
                terms.append(self._of_step(term, selection, problem))
                continue
            stiffness, mass = self._stiffness(term, problem), self.weight("mass", term, stiffer)
            read = [f for f in extract_coefficients(integrand) if f in unknowns]
            load = len(form.arguments()) == 1 and not read and not strains(integrand)
            terms.append(spread(term, selection, mass if load else stiffness, integrand))
            # A residual may hold its body force in the same integrand.
            if read and (term.integral_type() == "cell" or not has_fluxes(problem)):
                force = body_force(integrand, read)
                if not isinstance(force, ufl.classes.Zero):
                    terms.append(spread(term, selection, mass - stiffness, force))
        return joined(terms)

    def _of_step(self, term: Integral, selection: Extent, run: Run) -> ufl.Form:
        """In a step in time, what has a gradient is a stiffness, and the rest is a mass.

        It is the same on either side of the equation, so a term and its twin on the previous state
        get one weight, and the scheme conserves what it did. For that they need one rule, too.
        """
        rows = joined(run.residual).integrals_by_type(term.integral_type())
        ours = (other for other, extent in self.terms(ufl.Form(rows)) if extent is not None)
        if degrees := [d for other in ours if (d := other.metadata().get("quadrature_degree"))]:
            term = term.reconstruct(metadata={"quadrature_degree": max(degrees)})
        integrand, stiffer = term.integrand(), self._stiffer[run]
        stiffness = self._stiffness(term, run)
        mass = _VOID + self.weight("mass", term, stiffer)
        if term.integral_type() == "interior_facet":  # a flux between cells
            return spread(term, selection, stiffness, integrand)
        if not gradients(integrand, run.states):
            return spread(term, selection, mass, integrand)
        form = spread(term, selection, stiffness, integrand)
        local = local_part(integrand, run.states)
        if isinstance(local, ufl.classes.Zero):
            return form
        return form + spread(term, selection, mass - stiffness, local)

    def inertia(self, form: ufl.Form, problem: Equations) -> ufl.Form:
        """A mass is weighted as a load, and a geometric stiffness as a stiffness.

        Both fade where there is little material of any kind, so that it has no modes of its own.
        They fade no faster than the stiffness does, or thinning all of it would prevent buckling.
        """
        if self._interface_terms(form):
            raise NoRelaxation(f"{problem.name} has a term on the interface")
        stiffer, terms = self._stiffer[problem], []
        bulk = self.terms(ufl.Form(problem.table[0][0].integrals_by_type("cell")))
        phases = {frozenset(self.sides(term).items()): term for term, ours in bulk if ours}
        present = sum(self.weight("mass", term, stiffer) for term in phases.values())
        fade = (1 + _FAINT) / 1.001 * (present + 1e-3) / (present + _FAINT) if phases else 1
        for term, selection in self.terms(form):
            if selection is None:
                terms.append(ufl.Form([term]))
                continue
            law = "stiffness" if strains(term.integrand()) else "mass"
            self.buckles |= law == "stiffness"
            weight = fade * self.weight(law, term, stiffer)
            terms.append(spread(term, selection, weight, term.integrand()))
        return joined(terms)

    def _stiffness(self, term: Integral, problem: Equations) -> Expr:
        weight = self.weight("stiffness", term, self._stiffer[problem])
        if has_fluxes(problem):
            return cellwise(weight, self.fields, term.integral_type())
        return weight

    def weight(self, law: str, term: Integral, stiffer: list[bool]) -> Expr:
        """The weight of a term's phase: the product of those of the sides that bound it."""
        weight = 1
        for k, inside in self.sides(term).items():
            weight *= self._side_weight(law, self.densities[k], inside, stiffer[k])
        return _VOID + weight if law == "stiffness" else weight

    def _side_weight(self, law: str, density: Expr, inside: bool, stiffer: bool) -> Expr:
        """The weight of one side of a level set. The softer gets what the stiffer leaves."""
        rho = density if stiffer else 1 - density
        laws = {
            "mass": rho,
            "stiffness": (1 - _LINEAR) * (rho + 1e-9) ** self.power + _LINEAR * rho,
            "stress": (rho + 1e-4) ** 3,
        }
        return laws[law] if inside == stiffer else 1 - laws[law]

    def sides(self, term: Integral) -> dict[int, bool]:
        """For each of the level sets that bound a term, by number, whether it lies inside."""
        extent = extent_of(term, self.numbers)
        assert extent is not None
        return extent.sides

    def terms(self, form: ufl.Form) -> list[tuple[Integral, Extent | None]]:
        """The integrals, less those that only mend a cut: no cell is cut, no piece isolated."""
        found = []
        for term in form.integrals():
            extent = extent_of(term, self.numbers)
            if extent is not None and extent.vanishes:
                continue
            read = extract_coefficients(term.integrand())
            if any(f in self.numbers for f in read):
                raise NoRelaxation("a form reads the level set itself")
            if marks := {f: self._isolated(f) for f in read if isinstance(f, Isolated)}:
                term = term.reconstruct(ufl.replace(term.integrand(), marks))
            if not isinstance(term.integrand(), ufl.classes.Zero):
                found.append((term, extent))
        return found

    def _isolated(self, mark: Isolated) -> Any:
        """What stays isolated when the design is everywhere."""
        rest = rest_of(mark.sides, self.numbers)
        return 0 if rest is None else core(rest).isolated(mark.anchors, mark.role)

    def _interface_terms(self, form: ufl.Form) -> list[Integral]:
        """The integrals over an interface of the design."""
        terms = form.integrals()
        return [t for t in terms if any(w.cut.phi in self.numbers for w in interface_weights(t))]

    def _perimeter(self, term: Integral) -> ufl.Form:
        """An integral over the interface, by the coarea formula."""
        (weights,) = interface_weights(term)
        if has_normal(term):
            raise NoRelaxation("a functional reads the normal of the interface")
        k = self.numbers[weights.cut.phi]
        steepness = self.slope * (1 - self._projected[k] ** 2) / _tanh(self.slope / 2) / 2
        gradient, h = ufl.grad(self.fields[k]), ufl.CellDiameter(self.mesh)
        size = ufl.sqrt(ufl.dot(gradient, gradient) + (0.01 / h) ** 2) - 0.01 / h
        integrand = ufl.replace(
            term.integrand(), {weights: weights.neutral, slope_of(weights.cut): 1}
        )
        extent, plain = extent_of(term, self.numbers), [True] * len(self.fields)
        assert extent is not None
        return spread(term, extent, self.weight("mass", term, plain) * steepness * size, integrand)

    def _inside_is_stiffer(self, problem: Equations, k: int) -> bool:
        """Which side of a level set stores more energy in a rough field, if the matrix has both."""
        parts: dict[bool, list[ufl.Form]] = {True: [], False: []}
        diagonal = (term for i, row in enumerate(problem.table) for term, _ in self.terms(row[i]))
        conducts = isinstance(problem, Run) and any(gradients(t.integrand(), ()) for t in diagonal)
        for i, row in enumerate(problem.table):
            for term, selection in self.terms(row[i]):
                if selection is not None and k in (sides := self.sides(term)):
                    integrand = term.integrand()
                    if conducts:  # a capacity says nothing of a stiffness
                        if not gradients(integrand, ()):
                            continue
                        integrand -= local_part(integrand, problem.states)
                    parts[sides[k]].append(spread(term, selection, 1, integrand))
        if not parts[True] or not parts[False]:
            return not parts[False]

        self.mixed = True

        def energy(form: ufl.Form) -> float:
            field = fem.Function(form.arguments()[0].ufl_function_space())
            field.x.array[:] = np.random.default_rng(0).uniform(-1, 1, len(field.x.array))
            field.x.scatter_forward()
            return abs(assemble_scalar(ufl.replace(form, dict.fromkeys(form.arguments(), field))))

        return sum(map(energy, parts[True])) >= sum(map(energy, parts[False]))
