"""The arithmetic that joins integrals into a functional, and its derivatives.

It is done in `Wide` numbers, so that only the result of a formula need be within range.
"""

from __future__ import annotations

import operator
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from cutshape.derivatives.wide import Wide
from cutshape.quadrature.rules import Array

type Branch = Mapping[Formula, int]
"""Which operand some of the maxima of a formula take."""

MOST_BRANCHES = 64
"""How many combinations of the terms of different maxima are told apart."""
_ZERO, _ONE, _TWO = Wide(0.0), Wide(1.0), Wide(2.0)


@dataclass(frozen=True)
class _Rule:
    """An operation. Its derivatives are functions of the result and then of the operands."""

    value: Callable[..., Wide]
    first: Callable[..., Sequence[Wide]]
    second: Callable[..., Mapping[tuple[int, int], Wide]] = lambda *_: {}


def _monomial(factor: Wide, base: Wide, power: Wide) -> Wide:
    return factor * base**power if factor.mantissa else _ZERO


def _log_times(base: Wide, factor: Wide) -> Wide:
    return base.log() * factor if factor.mantissa else _ZERO


_RULES = {
    "+": _Rule(operator.add, lambda r, a, b: (_ONE, _ONE)),
    "-": _Rule(operator.sub, lambda r, a, b: (_ONE, -_ONE)),
    "*": _Rule(operator.mul, lambda r, a, b: (b, a), lambda r, a, b: {(0, 1): _ONE}),
    "/": _Rule(
        operator.truediv,
        lambda r, a, b: (_ONE / b, -(a * (_ONE / (b * b)))),
        lambda r, a, b: {(0, 1): -_ONE / (b * b), (1, 1): _TWO * r / (b * b)},
    ),
    "**": _Rule(
        operator.pow,
        lambda r, a, b: (_monomial(b, a, b - _ONE), _log_times(a, r)),
        lambda r, a, b: {
            (0, 0): _monomial(b * (b - _ONE), a, b - _TWO),
            (0, 1): a ** (b - _ONE) + _log_times(a, _monomial(b, a, b - _ONE)),
            (1, 1): _log_times(a, _log_times(a, r)),
        },
    ),
    "exp": _Rule(Wide.exp, lambda r, a: (r,), lambda r, a: {(0, 0): r}),
    "log": _Rule(Wide.log, lambda r, a: (_ONE / a,), lambda r, a: {(0, 0): -_ONE / (a * a)}),
}


@dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """An operation on other formulae, a number, or a variable.

    Attributes:
        operation: ``"number"``, ``"variable"``, ``"maximum"``, or one of + - * / ** exp log.
        leaf: The number, or what stands for the variable.
    """

    operation: str
    operands: tuple[Formula, ...] = ()
    leaf: Any = None

    @cached_property
    def steps(self) -> list[Formula]:
        """Each part once, after its operands. A long sum is too deep for recursion."""
        done: dict[Formula, None] = {}
        pending = [self]
        while pending:
            if missing := [part for part in pending[-1].operands if part not in done]:
                pending += reversed(missing)
            else:
                done[pending.pop()] = None
        return list(done)

    def renamed(self, names: Mapping[Any, Hashable]) -> Formula:
        """The same formula of other variables."""
        new: dict[Formula, Formula] = {}
        for step in self.steps:
            leaf = names[step.leaf] if step.operation == "variable" else step.leaf
            new[step] = Formula(step.operation, tuple(new[part] for part in step.operands), leaf)
        return new[self]

    def branches(self, sign: int) -> list[Branch]:
        """The smooth pieces whose greatest is ``sign`` times this formula.

        A maximum is split into its terms, unless that product is known to fall as it rises.
        """
        trends: dict[Formula, set[int]] = {self: {sign}}
        for step in reversed(self.steps):
            for part, trend in zip(step.operands, _trends(step), strict=True):
                trends.setdefault(part, set()).update(t * trend for t in trends[step])
        found: dict[Formula, list[Branch]] = {}
        for step in self.steps:
            parts = [found[part] for part in step.operands]
            if step.operation != "maximum":
                found[step] = reduce(_combinations, parts, [{}])
            elif trends[step] == {-1}:
                found[step] = _in_step(parts)
            else:
                found[step] = [{**b, step: k} for k, part in enumerate(parts) for b in part]
        return found[self]


def _trends(step: Formula) -> list[int]:
    """For each operand, 1 if the result rises with it, -1 if it falls, and 0 if that depends."""
    if step.operation in ("*", "/"):
        a, b = (int(np.sign(p.leaf)) if p.operation == "number" else 0 for p in step.operands)
        return [b, a if step.operation == "*" else -a]
    return {"-": [1, -1], "**": [0, 0]}.get(step.operation, [1] * len(step.operands))


def _combinations(first: list[Branch], second: list[Branch]) -> list[Branch]:
    """Each branch of one operand with each of another, where they agree on shared maxima."""
    both: list[Branch] = [
        {**a, **b} for a in first for b in second if all(a.get(m, k) == k for m, k in b.items())
    ]
    longer = max(first, second, key=len)
    if len(both) > max(MOST_BRANCHES, len(longer)):
        warnings.warn(
            f"The maxima and absolute values of a functional have over {MOST_BRANCHES} "
            "combinations of terms, so a run may stop short of the optimum. Join them in one "
            "maximum, or bound each by a Constraint.",
            RuntimeWarning,
            stacklevel=2,
        )
    elif len(both) >= len(longer):
        return both
    return _in_step([longer, first, second])


def _in_step(parts: list[list[Branch]]) -> list[Branch]:
    """As many branches as the longest list has, among which every branch of each list occurs."""
    return [
        {m: k for part in reversed(parts) for m, k in part[i % len(part)].items()}
        for i in range(max(map(len, parts)))
    ]


class Evaluation:
    """A formula at given values of its variables. Results may be NaN or infinite.

    Args:
        formula: What to evaluate.
        variables: In the order of the values and of the derivatives.
        values: Numbers. Arrays of them also serve, for `value` alone.
    """

    @np.errstate(all="ignore")
    def __init__(self, formula: Formula, variables: Sequence[Hashable], values: Any) -> None:
        self._formula, self._index = formula, {name: i for i, name in enumerate(variables)}
        self._at: dict[Formula, Wide] = {}
        for step in formula.steps:
            operands = self._operands(step)
            if step.operation == "variable":
                self._at[step] = Wide(values[self._index[step.leaf]])
            elif step.operation == "number":
                self._at[step] = Wide(step.leaf)
            elif step.operation == "maximum":
                self._at[step] = reduce(Wide.maximum, operands)
            else:
                self._at[step] = _RULES[step.operation].value(*operands)
        self.value = self._at[formula].narrow()

    def gradient(self) -> Array:
        """The first derivatives. Where the terms of a maximum tie, the first one counts."""
        return self.branch({}, 1)[1]

    @np.errstate(all="ignore")
    def branch(self, branch: Branch, sign: int) -> tuple[float, Array]:
        """The value and the gradient of one of `Formula.branches`.

        The formula is taken as linear in each maximum, since it may be undefined at a lesser
        term. That is exact to first order where terms tie, which is where it matters.
        """
        rates, shortfall = self._rates(branch, sign)
        totals = [_ZERO] * len(self._index)
        for step, rate in rates.items():
            if step.operation == "variable":
                totals[self._index[step.leaf]] += rate
        value = sign * self.value - shortfall.narrow()
        return float(value), np.array([total.narrow() for total in totals])

    @np.errstate(all="ignore")
    def hessian(self, units: Array) -> Array:
        """The second derivatives, by each variable over its unit."""
        size, rates = len(self._index), self._rates({}, 1)[0]
        result, slopes = Wide(np.zeros((size, size))), dict[Formula, Wide]()
        for step in (step for step in self._formula.steps if step in rates):
            if step.operation == "variable":
                slopes[step] = Wide(units * (np.arange(size) == self._index[step.leaf]))
            elif step.operation == "maximum":
                slopes[step] = slopes.get(self._greatest(step), Wide(np.zeros(size)))
            else:
                rule, at = _RULES[step.operation], (self._at[step], *self._operands(step))
                moving = {i: slopes[p] for i, p in enumerate(step.operands) if p in slopes}
                first = rule.first(*at)
                slopes[step] = reduce(operator.add, (first[i] * s for i, s in moving.items()))
                for (i, j), bend in rule.second(*at).items():
                    for row, column in sorted({(i, j), (j, i)}):
                        if row in moving and column in moving:
                            result += rates[step] * bend * moving[row][:, None] * moving[column]
        return np.asarray(result.narrow())

    def _rates(self, branch: Branch, sign: int) -> tuple[dict[Formula, Wide], Wide]:
        """The derivative by each part that counts, and how far the branch is below the whole."""
        rates, shortfall = {self._formula: Wide(sign)}, _ZERO
        for step in reversed(self._formula.steps):
            if step not in rates or not step.operands:
                continue
            rate = rates[step]
            if step.operation != "maximum":
                first = _RULES[step.operation].first(self._at[step], *self._operands(step))
                shares = [(p, rate * f) for p, f in zip(step.operands, first, strict=True)]
            elif step in branch and rate.mantissa > 0:
                shares = [(term := step.operands[branch[step]], rate)]
                shortfall += rate * (self._at[step] - self._at[term])
            else:
                shares = [(self._greatest(step), rate)]
            for part, share in shares:
                if part.operation != "number":
                    rates[part] = rates[part] + share if part in rates else share
        return rates, shortfall

    def _greatest(self, step: Formula) -> Formula:
        tied = (p for p in step.operands if (self._at[p] - self._at[step]).mantissa == 0)
        return next(tied, step.operands[0])

    def _operands(self, step: Formula) -> list[Wide]:
        return [self._at[part] for part in step.operands]
