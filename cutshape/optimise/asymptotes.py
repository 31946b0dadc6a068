"""The method of moving asymptotes (Svanberg 1987), for variables in [0, 1] on many ranks.

Each function is replaced by a convex sum of terms in one variable. The dual of that subproblem
has one unknown for each constraint, so every rank solves it alike, from sums over the ranks.
"""

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import minimize

from cutshape.quadrature.rules import Array

FIRST_REACH = 0.5
"""How far the asymptotes start from each variable."""
_WIDEN, _NARROW, _REACH = 1.2, 0.7, (0.002, 10.0)
_CONVEXITY = 1e-3
"""The share of a gradient's size that makes each term strictly convex."""
_PRICE = 1e3
"""The largest multiplier. A constraint that one step cannot meet is approached at this price."""
_SOFT_PRICE = 10.0
"""That of a soft row. Many of those together must not outbid one that is firm."""


def adapted(reach: Array, last: Array, change: Array) -> Array:
    """Draw the asymptotes in where a variable oscillates, and let them out where it keeps on."""
    trend = np.where(np.minimum(abs(last), abs(change)) > 1e-9, last * change, 0)
    return np.clip(reach * np.select([trend > 0, trend < 0], [_WIDEN, _NARROW], 1), *_REACH)


class Subproblem:
    """The approximation at one point. Collective.

    Args:
        comm: The ranks.
        gradients: Of the objective's terms and then of each constraint, shape (terms + rows,
            variables), for the variables that this rank owns.
        reach: The distance of each variable from its asymptotes.
        low: The least change of each variable.
        high: The greatest.
        volumes: The share of the domain that each variable stands for.
        terms: The values of the objective's terms, of which the greatest is minimised.

    Attributes:
        shares: The multipliers of those terms, once solved. They add up to 1.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        gradients: Array,
        reach: Array,
        low: Array,
        high: Array,
        volumes: Array,
        terms: ArrayLike = (0.0,),
    ) -> None:
        self._comm, self._reach = comm, reach
        self._low, self._high = np.maximum(low, -0.9 * reach), np.minimum(high, 0.9 * reach)
        terms = np.asarray(terms)
        sizes, k = comm.allreduce(np.abs(gradients).sum(axis=1)), len(terms)
        self._unit = max(sizes[terms.argmax()] or sizes[:k].max(), 1e-300)
        self._scales, self._flat = np.maximum(sizes, 1e-300), sizes[k:] == 0
        self._scales[:k] = np.maximum(sizes[:k], self._unit)
        self._gaps = (terms - terms.max()) / self._scales[:k]
        self._gradients = gradients / self._scales[:, None]
        self._convexity = _CONVEXITY * (np.abs(self._gradients) + 0.01 * volumes)

    def solve(
        self, excess: Array, equality: NDArray[np.bool_], soft: ArrayLike = False
    ) -> tuple[Array, Array]:
        """The change of the variables, and the multipliers of ``excess <= 0`` or ``== 0``.

        An equality is an inequality from the side that binds, so that it stays convex. If the
        rows cannot all be met, the ``soft`` ones give way.
        """
        prices = np.where(soft, _SOFT_PRICE, np.full(len(excess), _PRICE))
        sides, k = np.where(equality & (excess < 0), -1.0, 1.0), len(self._gaps)
        scaled = np.where(self._flat, np.sign(excess) * 1e-300, excess) / self._scales[k:]
        for _ in range(1 + 2 * np.count_nonzero(equality)):
            change, multipliers, left = self._dual(sides, scaled, prices)
            wrong = equality & (multipliers[k:] < 1e-6) & (left < -1e-6)
            weights = np.append(np.ones(k), sides) * multipliers * self._unit / self._scales
            if not wrong.any():
                break
            sides[wrong] *= -1
        self.shares, weights = np.split(weights / weights[:k].sum(), [k])
        return change, weights

    def _dual(self, sides: Array, excess: Array, prices: Array) -> tuple[Array, Array, Array]:
        """The change, the multipliers, and the excess that is left.

        The greatest of several terms is a bound z on each, at the cost z + z^2 / 4. That rises
        wherever z can be, so the step is the same as for z, and the dual has only simple bounds.
        """
        k, reach = len(self._gaps), self._reach
        gradients = self._gradients * np.append(np.ones(k), sides)[:, None]
        rising = np.maximum(gradients, 0) + self._convexity
        falling = np.maximum(-gradients, 0) + self._convexity
        fixed, shares = np.ones(int(k == 1)), self._unit / self._scales[:k]
        offsets = np.append(self._gaps, sides * excess)

        def primal(multipliers: Array) -> tuple[Array, Array]:
            up, down = (np.sqrt(np.append(fixed, multipliers) @ part) for part in (rising, falling))
            change = np.clip(reach * (down - up) / (down + up), self._low, self._high)
            values = rising @ (reach * change / (reach - change))
            values -= falling @ (reach * change / (reach + change))
            return change, self._comm.allreduce(values) + offsets

        def negated(multipliers: Array) -> tuple[float, Array]:
            values = primal(multipliers)[1]
            if k == 1:
                return -float(values[0] + multipliers @ values[1:]), -values[1:]
            surplus, slopes = shares @ multipliers[:k] - 1, -values
            slopes[:k] += 2 * surplus * shares
            return float(surplus**2 - multipliers @ values), slopes

        multipliers = np.append(self._gaps == 0, np.ones(len(excess)))[len(fixed) :]
        if len(multipliers):
            options = {"ftol": 0.0, "gtol": 1e-11, "maxls": 50}
            bounds = [(1e-12, np.inf)] * (k - len(fixed)) + [(0, price) for price in prices]
            multipliers = minimize(
                negated, multipliers, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            ).x
        change, values = primal(multipliers)
        return change, np.append(fixed, multipliers), values[k:]
