"""Floating-point numbers whose exponent neither overflows nor underflows."""

from __future__ import annotations

from typing import Any

import numpy as np

_LOG_2 = np.log(2.0)
_TINY = np.finfo(np.float64).tiny
_ZERO = -(2.0**60)
"""The exponent of zero, which any other number outweighs."""


class Wide:
    """An array of ``mantissa * 2**exponent``. Use it under ``np.errstate(all="ignore")``.

    Where operands and result are within the range of float64, it rounds just as float64 does.
    """

    __slots__ = ("exponent", "mantissa")

    def __init__(self, value: Any, exponent: Any = 0.0) -> None:
        self.mantissa, shift = np.frexp(np.asarray(value, dtype=np.float64))
        self.exponent = np.where(self.mantissa == 0, _ZERO, exponent + shift)

    def narrow(self) -> Any:
        """The nearest float64."""
        return self._over(0.0)

    def __getitem__(self, index: Any) -> Wide:
        return Wide(self.mantissa[index], self.exponent[index])

    def __neg__(self) -> Wide:
        return Wide(-self.mantissa, self.exponent)

    def __add__(self, other: Wide) -> Wide:
        top = np.maximum(self.exponent, other.exponent)
        return Wide(self._over(top) + other._over(top), top)

    def __sub__(self, other: Wide) -> Wide:
        return self + -other

    def __mul__(self, other: Wide) -> Wide:
        return Wide(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def __truediv__(self, other: Wide) -> Wide:
        return Wide(self.mantissa / other.mantissa, self.exponent - other.exponent)

    def __pow__(self, other: Wide) -> Wide:
        power = other.narrow()
        plain, sign = self.narrow() ** power, np.sign(self.mantissa) ** power
        whole, share = np.divmod(power * self.exponent, 1)
        wide = _two_to(share + power * np.log2(np.abs(self.mantissa))) * Wide(sign, whole)
        special = (self.mantissa == 0) | ~np.isfinite(self.mantissa * power)
        return _where(special | (_normal(self.narrow()) & _normal(plain)), Wide(plain), wide)

    def exp(self) -> Wide:
        """The exponential."""
        power = self.narrow()
        plain = np.exp(power)
        return _where(_normal(plain) | ~np.isfinite(power), Wide(plain), _two_to(power / _LOG_2))

    def log(self) -> Wide:
        """The natural logarithm."""
        plain = self.narrow()
        wide = np.log(self.mantissa) + self.exponent * _LOG_2
        return Wide(np.where(_normal(plain), np.log(plain), wide))

    def maximum(self, other: Wide) -> Wide:
        """The greater, or NaN if either is."""
        return _where(((self - other).mantissa >= 0) | np.isnan(self.mantissa), self, other)

    def _over(self, exponent: Any) -> Any:
        shift = np.minimum(np.maximum(self.exponent - exponent, -2000), 2000)
        return np.ldexp(self.mantissa, shift.astype(np.int32))


def _normal(values: Any) -> Any:
    return np.isfinite(values) & (np.abs(values) >= _TINY)


def _two_to(power: Any) -> Wide:
    whole = np.floor(power)
    return Wide(np.exp2(power - whole), whole)


def _where(condition: Any, first: Wide, second: Wide) -> Wide:
    return Wide(
        np.where(condition, first.mantissa, second.mantissa),
        np.where(condition, first.exponent, second.exponent),
    )
