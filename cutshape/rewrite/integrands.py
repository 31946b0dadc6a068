"""What kind of term an integrand is, and the term with a weight."""

from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import has_type
from ufl.corealg.traversal import unique_post_traversal

from cutshape.facade import core
from cutshape.geometry.fields import slope_of
from cutshape.rewrite.extent import Extent, Integral, interface_weights
from cutshape.solve.origins import frozen_copy

type Expr = ufl.core.expr.Expr


def has_normal(term: Integral) -> bool:
    """Whether an integral over an interface reads its level set other than for its area."""
    cut = interface_weights(term)[0].cut
    return cut.phi in extract_coefficients(ufl.replace(term.integrand(), {slope_of(cut): 1}))


def spread(term: Integral, extent: Extent, weight: Any, integrand: Expr) -> ufl.Form:
    """A weighted integrand on the whole extent of a term."""
    sided = has_type(ufl.as_ufl(weight), ufl.classes.Restricted)
    if term.integral_type() == "interior_facet" and not sided:
        weight = ufl.avg(weight)
    if extent.wall is not None:  # the new measure brings its own weights
        neutral = {weights: weights.neutral for weights in interface_weights(term)}
        integrand = ufl.replace(integrand, neutral) / slope_of(core(extent.wall))
    return weight * integrand * extent.measure(term)


def strains(integrand: Expr) -> list[Expr]:
    """The gradients of the test function that a linear form holds, as thermal stress does."""
    return [
        node
        for node in unique_post_traversal(expand_derivatives(integrand))
        if isinstance(node, ufl.classes.Grad) and isinstance(node.ufl_operands[0], ufl.Argument)
    ]


def body_force(integrand: Expr, unknowns: list[fem.Function]) -> Expr:
    """The part of a residual that acts on the value of the test function in the present state."""
    frozen = ufl.replace(integrand, {f: frozen_copy(f) for f in unknowns})
    return ufl.replace(frozen, {node: ufl.zero(*node.ufl_shape) for node in strains(frozen)})


def growth(integrand: Expr, states: list[fem.Function]) -> float:
    """The power of the states that an integrand grows with."""
    powers: dict[Expr, float] = {}
    for node in unique_post_traversal(expand_derivatives(integrand)):
        parts = [powers[operand] for operand in node.ufl_operands]
        if isinstance(node, ufl.classes.Product):
            power = sum(parts)
        elif isinstance(node, ufl.classes.Division):
            power = parts[0] - parts[1]
        elif isinstance(node, ufl.classes.Sqrt):
            power = parts[0] / 2
        elif isinstance(node, ufl.classes.Power):
            exponent = node.ufl_operands[1]
            known = isinstance(exponent, ufl.classes.RealValue | fem.Constant)
            power = parts[0] * (float(exponent) if known else 1)
        else:
            power = max(parts, default=float(isinstance(node, fem.Function) and node in states))
        powers[node] = power
    return power
