"""What the objects of a user's script have become on a finer mesh."""

from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from cutshape.derivatives.functional import Functional
from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.cut import Cut, Phase
from cutshape.geometry.fields import CutField
from cutshape.geometry.regions import Region, regions_in
from cutshape.rewrite.refinement import Refinement


def counterpart(refinement: Refinement, item: Any) -> Any:
    """As `Result.final`, for one refinement. Collective."""
    coarse = refinement.coarse.mesh
    if isinstance(item, Functional):
        return refinement.functionals([item])[0]
    if isinstance(item, Cut):
        return refinement.cut(core(item))
    if isinstance(item, Phase):
        return refinement.phase(item)
    if isinstance(item, Region):
        return refinement.region(regions_in(item, coarse, "final")[0])
    if not isinstance(item, ufl.core.expr.Expr):
        raise InputError(
            "final takes a function, a UFL expression, a Cut, a Phase, a Region or a Functional, "
            f"not {type(item).__name__}."
        )
    kinds = (ufl.Coefficient, ufl.Constant, ufl.classes.GeometricQuantity)
    twins = {old: _twin(refinement, old) for old in sorted(extract_type(item, kinds), key=str)}
    return twins[item] if item._ufl_is_terminal_ and twins else ufl.replace(item, twins)


def _twin(refinement: Refinement, old: Any) -> Any:
    """A function that the run never moved may be a result of the coarse mesh, so it is refused."""
    if not isinstance(old, fem.Function) or isinstance(old, CutField):
        return refinement.terminal(old)
    if (new := refinement.twin(old)) is None:
        raise InputError(
            f"The function {old.name!r} is no part of the problem, so the run has none like it on "
            "the last mesh. Pass a state, or an expression of states, such as a stress."
        )
    return new
