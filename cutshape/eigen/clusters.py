"""The branches of a functional where its eigenvalues meet.

The lowest eigenvalue of a cluster is the least Rayleigh quotient of any mixture of its modes. So
the functional has a branch for each mode that may overtake one of its own, and for the mixtures
(u_i + u_j) / sqrt 2 and (u_i - u_j) / sqrt 2, which feel the coupling that splits a cluster.
As for a maximum, the functional is taken as linear in each eigenvalue.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from dolfinx import fem

from cutshape.derivatives.formula import Branch, Formula
from cutshape.derivatives.functional import Functional
from cutshape.eigen.eigenvalue import Eigenvalue
from cutshape.eigen.modal import Modal
from cutshape.facade import core
from cutshape.quadrature.rules import Array

_MIXED, _WATCHED = 3, 12
"""How many modes, from an eigenvalue on, are mixed in pairs, and at most how many are watched."""


class Rival(dict[Formula, int]):
    """A branch in which a mixture of two modes stands in for that of an eigenvalue.

    Attributes:
        steps: How far each mode is from that one, on the side from which it would do harm.
        sign: That of the second mode in the mixture. It is 0 if the two are the same.
    """

    def __init__(self, branch: Branch, own: Eigenvalue, steps: tuple[int, int], sign: int) -> None:
        super().__init__(branch)
        self.own, self.steps, self.sign = own, steps, sign


def with_rivals(functional: Functional, branches: list[Branch]) -> list[Branch]:
    """Some `Formula.branches`, and then their rivals."""
    eigenvalues = [i for i in core(functional).integrals if isinstance(i, Eigenvalue)]
    result = list(branches)
    for branch in branches if eigenvalues else ():
        used = _variables(core(functional).formula, branch)
        for own in (own for own in eigenvalues if own in used):
            # Where a functional names many eigenvalues, each need only watch the next.
            many = sum(other.problem is own.problem for other in eigenvalues) > 2
            watched = 2 if many else min(own.problem.wanted - own.index, _WATCHED)
            result += [Rival(branch, own, (k, k), 0) for k in range(1, watched)]
            pairs = combinations(range(min(watched, _MIXED)), 2)
            result += [Rival(branch, own, pair, sign) for pair in pairs for sign in (1, -1)]
    return result


def value_shifts(functional: Functional, branches: Sequence[tuple[Branch, int]]) -> Array:
    """How far each rival is from its branch. It is 0 for other branches."""
    result = np.zeros(len(branches))
    for row, rival, factor, pair in _contests(functional, branches):
        values = rival.own.problem.values
        result[row] = factor * (values[pair].mean() - values[rival.own.index])
    return result


def gradients(
    functional: Functional, branches: Sequence[tuple[Branch, int]], wrt: fem.Function
) -> Array:
    """Those of some branches with their `value_shifts`, shape (branches, dofs). Collective."""
    result = core(functional).branch_gradients(wrt, branches)
    for row, rival, factor, (i, j) in _contests(functional, branches):
        if wrt in rival.own.functions:
            entry, own = rival.own.problem.changes.entry, rival.own.index
            mixed = (entry(i, i, wrt) + entry(j, j, wrt)) / 2 + rival.sign * entry(i, j, wrt)
            result[row] += factor * (mixed - entry(own, own, wrt))
    return result


def _contests(
    functional: Functional, branches: Sequence[tuple[Branch, int]]
) -> Iterator[tuple[int, Rival, float, list[int]]]:
    """The row of each rival that can do harm, the rate at which it does, and its two modes.

    A mode that takes the place of another leaves its own to that one, so only the difference of
    their rates counts. A sum over a whole cluster has none, and is smooth.
    """
    rivals = [(row, b, sign) for row, (b, sign) in enumerate(branches) if isinstance(b, Rival)]
    if not rivals:
        return
    evaluation = core(functional).evaluate()[0]
    for row, rival, sign in rivals:
        problem, index = rival.own.problem, rival.own.index
        rates = _rates(functional, problem, evaluation.branch(rival, sign)[1])
        side = -int(np.sign(rates[index]))
        pair = [index + side * step for step in rival.steps]
        if side and all(0 <= i < len(rates) and problem.values[i] > 0 for i in pair):
            harm = min(side * (rates[i] - rates[index]) for i in pair if i != index)
            if harm > 0:
                yield row, rival, -side * harm, pair


def _rates(functional: Functional, problem: Modal, by_integral: Array) -> Array:
    """The derivative of a branch by each eigenvalue of a problem."""
    rates = np.zeros(len(problem.values))
    for integral, rate in zip(core(functional).integrals, by_integral, strict=True):
        if isinstance(integral, Eigenvalue) and integral.problem is problem:
            rates[integral.index] += rate
    return rates


def _variables(formula: Formula, branch: Branch) -> set[object]:
    """Those that a branch reads."""
    reached = {formula}
    for step in reversed(formula.steps):
        if step in reached:
            reached.update([step.operands[branch[step]]] if step in branch else step.operands)
    return {step.leaf for step in reached if step.operation == "variable"}
