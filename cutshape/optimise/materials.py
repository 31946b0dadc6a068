"""The phases that show a design."""

from collections import defaultdict
from itertools import product

from cutshape.assembly.forms import unique
from cutshape.facade import core
from cutshape.geometry.cut import Phase, phase_of
from cutshape.geometry.domains import selection_of, sides_of
from cutshape.geometry.subdomain import Subdomain
from cutshape.optimise.model import Model


def materials(model: Model) -> list[Phase]:
    """Phases with no common part, one for each set of the forms' phases that meet. Collective.

    What lies outside every level set of the design is void. With one, the rest is the solid.
    """
    ours = {cut.phi for cut in model.cuts}
    forms = [form for problem in model.problems for row in problem.table for form in row]
    forms = forms or [integral.form for f in model.functionals for integral in core(f).integrals]
    terms = (term for form in forms for term in form.integrals_by_type("cell"))
    every = [sides_of(t) for t in terms if (found := selection_of(t)) and found.role == "whole"]
    every = [sides for sides in every if any(inside and cut.phi in ours for cut, inside in sides)]
    cuts = {cut.phi: cut for cut in unique(cut for sides in every for cut, _ in sides)}
    used = list(dict.fromkeys(frozenset((c.phi, side) for c, side in sides) for sides in every))
    atoms = defaultdict(list)
    for signs in product((True, False), repeat=len(cuts)):
        atom = frozenset(zip(cuts, signs, strict=True))
        if members := tuple(k for k, phase in enumerate(used) if phase <= atom):
            atoms[members].append(atom)
    phases = []
    for _, group in sorted(atoms.items(), key=lambda item: item[0]):
        common = frozenset.intersection(*group)
        for sides in [common] if len(group) == 2 ** (len(cuts) - len(common)) else group:
            own = dict(sides)
            phases.append(phase_of(Subdomain.common((cuts[f], own[f]) for f in cuts if f in own)))
    return phases or [model.cuts[0].inside]
