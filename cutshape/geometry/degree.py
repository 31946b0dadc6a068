"""The quadrature degree, and the kind of rule, that an integrand needs."""

from math import ceil, sqrt
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.estimate_degrees import SumDegreeEstimator
from ufl.corealg.map_dag import map_expr_dag

from cutshape import limits
from cutshape.errors import InputError

NON_POLYNOMIAL_CAP = 6
_FITTED_UP_TO = 8
"""A polynomial of higher degree can be so much larger outside a phase that rounding shows."""
_HIGHEST = 24
"""The highest degree that is chosen for a steep integrand."""
_UNKNOWN_POWER = 16
"""The power that an exponential counts as."""


class _Estimator(SumDegreeEstimator):
    """UFL's estimate, but any function of a cellwise constant is constant."""

    def __init__(self, polynomial_part: bool) -> None:
        super().__init__(1, {})
        self.polynomial_part = polynomial_part
        self.polynomial = True

    def _curved(self, degree: int, extra: int) -> int:
        self.polynomial &= degree == 0
        return 0 if degree == 0 or self.polynomial_part else degree + extra

    def math_function(self, v: Any, *operands: int) -> int:
        return self._curved(max(operands), 2)

    atan2 = bessel_function = math_function

    def division(self, v: Any, above: int, below: int) -> int:
        return above + self._curved(below, 0)

    def power(self, v: Any, base: int, exponent: int) -> int:
        power = v.ufl_operands[1]
        if isinstance(power, ufl.classes.RealValue) and float(power) >= 0 and float(power) % 1 == 0:
            return base * int(float(power))
        return self._curved(max(base, exponent), 2)

    def condition(self, v: Any, *operands: int) -> int:
        self.polynomial &= max(operands) == 0
        return max(operands)

    def conditional(self, v: Any, condition: int, true: int, false: int) -> int:
        return max(true, false)

    def abs(self, v: Any, *operands: int) -> int:
        return self.condition(v, *operands)

    min_value = max_value = abs


class _Steepness(SumDegreeEstimator):
    """Finds the power of a linear function that the steepest factor of an integrand is like."""

    def __init__(self, exponentials: bool) -> None:
        super().__init__(1, {})
        self._unknown = _UNKNOWN_POWER * exponentials
        self.steepest = 0.0

    def math_function(self, v: Any, *operands: float) -> float:
        return max(operands)

    atan2 = bessel_function = math_function

    def sqrt(self, v: Any, operand: float) -> float:
        return operand / 2

    def exp(self, v: Any, operand: float) -> float:
        self.steepest = max(self.steepest, self._unknown * operand)
        return operand

    cosh = sinh = exp

    def power(self, v: Any, base: float, exponent: float) -> float:
        given = v.ufl_operands[1]
        if isinstance(given, ufl.classes.RealValue):
            power = abs(float(given))
        else:  # it may change later
            power = max(float(np.abs(getattr(given, "value", 0.0))), self._unknown, 1)
        result = max(base, exponent) * power
        self.steepest = max(self.steepest, result * (power > 4))
        return result


def estimate_degree(integrand: ufl.core.expr.Expr) -> tuple[int, bool]:
    """The degree to integrate with, and whether the integrand is a polynomial on each cell.

    Polynomials get their exact degree. UFL's guess for anything else grows quickly with
    nesting, so it is capped, though never below the degree of the polynomial factors.
    """
    expanded = expand_derivatives(integrand)
    estimator = _Estimator(polynomial_part=False)
    guess = map_expr_dag(estimator, expanded)
    if estimator.polynomial:
        return guess, True
    needed = map_expr_dag(_Estimator(polynomial_part=True), expanded)
    return min(guess, max(needed, NON_POLYNOMIAL_CAP)), False


def check_degree(degree: Any, dim: int) -> None:
    """Refuse what is no quadrature degree, or one whose rule would never be compiled."""
    if not isinstance(degree, Integral) or degree < 0:
        raise InputError(f"A quadrature degree is a whole number from 0, not {degree!r}.")
    limits.check(int(degree), limits.DEGREE[dim], "as its degree", f"A rule in {dim}D has")


def choose_rule(integrand: ufl.core.expr.Expr, given: int | None) -> tuple[int, bool]:
    """The degree to integrate with on a phase, and whether the points must lie in the phase.

    Args:
        integrand: The integrand.
        given: The user's degree, if any.
    """
    expanded = expand_derivatives(integrand)
    degree, polynomial = estimate_degree(expanded)
    functional = not extract_arguments(expanded)
    if polynomial and given is None and degree <= _HIGHEST:
        return degree, functional and degree > _FITTED_UP_TO
    if polynomial and given is not None and given <= 2 * _FITTED_UP_TO:
        # An equation may be integrated below its degree on purpose, or its degree overestimated.
        return given, degree > (min if functional else max)(given, _FITTED_UP_TO)
    if given is not None:
        return given, True
    steepness = _Steepness(exponentials=functional)
    map_expr_dag(steepness, expanded)
    # Gauss points crowd towards the ends, so x**p needs a degree of only the order of its root.
    steep = ceil(3 * sqrt(steepness.steepest))
    return min(max(degree, steep, NON_POLYNOMIAL_CAP * functional), _HIGHEST), True
