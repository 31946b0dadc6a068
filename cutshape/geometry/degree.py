"""The quadrature degree that an integrand needs."""

from typing import Any

import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.estimate_degrees import SumDegreeEstimator
from ufl.corealg.map_dag import map_expr_dag

NON_POLYNOMIAL_CAP = 6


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
