"""Which phases of a form carry the same unknowns, and so hold one another."""

import ufl
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from cutshape.geometry.bonded import Bonded
from cutshape.geometry.domains import selection_of
from cutshape.geometry.pieces import Isolated
from cutshape.geometry.subdomain import Subdomain


def bonded(form: ufl.Form) -> ufl.Form:
    """Take the springs off an inclusion of one material that another holds. Collective.

    The other side of a phase's only level set counts if it has springs too. Without them it may
    be a soft stand-in for void, which holds nothing.
    """
    terms = [
        (phase, term)
        for term in form.integrals_by_type("cell")
        if (selection := selection_of(term)) and selection.role == "whole"
        for phase in [Subdomain(term.subdomain_data().cut, selection.inside)]
    ]
    if len({phase for phase, _ in terms}) < 2:
        return form
    springs = [
        (mark, term)
        for _, term in terms
        for mark in extract_coefficients(term.integrand())
        if isinstance(mark, Isolated) and mark.role in ("spring", "rigid")
    ]
    sprung, twins = [Subdomain(mark.source, mark.inside) for mark, _ in springs], {}

    def holds(phase: Subdomain, mark: Isolated) -> bool:
        within = set(mark.sides) <= set(phase.sides)
        return not within and (phase.source is not mark.source or phase in sprung)

    for mark, spring in springs:
        held = _components(spring)
        holding = (p for p, term in terms if holds(p, mark) and _components(term) & held)
        others = list(dict.fromkeys(holding))
        if others and not isinstance(mark, Bonded):
            twins[mark] = Bonded.of(mark, others)
    return ufl.replace(form, twins) if twins else form


def _components(term: ufl.classes.Integral) -> set[int]:
    """Those of the test function that a term holds, if that is in a mixed space."""
    test = ufl.Form([term]).arguments()[0]
    if not test.ufl_element().is_mixed:
        return {0}
    found = set()
    for node in unique_pre_traversal(term.integrand()):
        if isinstance(node, ufl.classes.Indexed):
            base, indices = node.ufl_operands
            while isinstance(base, ufl.classes.Grad):
                (base,) = base.ufl_operands
            if base == test and isinstance(indices[0], ufl.classes.FixedIndex):
                found.add(int(indices[0]))
    return found or set(range(test.ufl_shape[0]))
