"""Telling what a step in time stores from what it conducts, wherever each term is written."""

from collections.abc import Iterator, Sequence

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.corealg.traversal import unique_post_traversal

type Expr = ufl.core.expr.Expr


def gradients(integrand: Expr, states: Sequence[fem.Function]) -> list[Expr]:
    """The derivatives of test functions, trial functions and states that an integrand holds."""
    nodes = unique_post_traversal(expand_derivatives(integrand))
    found = [(node, _root(node)) for node in nodes if isinstance(node, ufl.classes.Grad)]
    return [node for node, root in found if isinstance(root, ufl.Argument) or _among(root, states)]


def local_part(integrand: Expr, states: Sequence[fem.Function]) -> Expr:
    """What is left of an equation where nothing has a gradient: capacity, inertia and sources."""
    for functions in ((), states):  # a flux goes first, since it may have no value there
        nodes = gradients(integrand, functions)
        integrand = ufl.replace(integrand, {node: ufl.zero(*node.ufl_shape) for node in nodes})
    return integrand


def summands(integrand: Expr, states: Sequence[fem.Function]) -> Iterator[Expr]:
    """The terms of a sum, such as the two energies of a wave, with any factors of the whole."""
    operands = integrand.ufl_operands
    data = [not any(_among(f, states) for f in extract_coefficients(part)) for part in operands]
    if isinstance(integrand, ufl.classes.Sum):
        for part in operands:
            yield from summands(part, states)
    elif isinstance(integrand, ufl.classes.Division) and data[1]:
        yield from (part / operands[1] for part in summands(operands[0], states))
    elif isinstance(integrand, ufl.classes.Product) and sum(data) == 1:
        factor, rest = operands if data[0] else operands[::-1]
        yield from (factor * part for part in summands(rest, states))
    else:
        yield integrand


def _root(node: Expr) -> Expr:
    while node.ufl_operands:
        node = node.ufl_operands[0]
    return node


def _among(node: Expr, states: Sequence[fem.Function]) -> bool:
    return any(node is state for state in states)
