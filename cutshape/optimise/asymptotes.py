"""The method of moving asymptotes (Svanberg 1987), for variables in [0, 1] on many ranks.

Each function is replaced by a convex sum of terms in one variable. The dual of that subproblem
has one unknown for each constraint, so every rank solves it alike, from sums over the ranks.
"""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from cutshape.quadrature.rules import Array

FIRST_REACH = 0.5
"""How far the asymptotes start from each variable."""
_WIDEN, _NARROW, _REACH = 1.2, 0.7, (0.002, 10.0)
_CONVEXITY = 1e-3
"""The share of a gradient's size that makes each term strictly convex."""
_PRICE = 1e3
"""The largest multiplier. A constraint that one step cannot meet is approached at this price."""


def adapted(reach: Array, last: Array, change: Array) -> Array:
    """Draw the asymptotes in where a variable oscillates, and let them out where it keeps on."""
    trend = np.where(np.minimum(abs(last), abs(change)) > 1e-9, last * change, 0)
    return np.clip(reach * np.select([trend > 0, trend < 0], [_WIDEN, _NARROW], 1), *_REACH)


class Subproblem:
    """The approximation at one point. Collective.

    Args:
        comm: The ranks.
        gradients: Of the objective and then of each constraint, shape (1 + rows, variables), for
            the variables that this rank owns.
        reach: The distance of each variable from its asymptotes.
        low: The least change of each variable.
        high: The greatest.
        volumes: The share of the domain that each variable stands for.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        gradients: Array,
        reach: Array,
        low: Array,
        high: Array,
        volumes: Array,
    ) -> None:
        self._comm, self._reach = comm, reach
        self._low, self._high = np.maximum(low, -0.9 * reach), np.minimum(high, 0.9 * reach)
        self._scales = np.maximum(comm.allreduce(np.abs(gradients).sum(axis=1)), 1e-300)
        self._gradients = gradients / self._scales[:, None]
        self._convexity = _CONVEXITY * (np.abs(self._gradients) + 0.01 * volumes)

    def solve(self, excess: Array, equality: NDArray[np.bool_]) -> tuple[Array, Array]:
        """The change of the variables, and the multipliers of ``excess <= 0`` or ``== 0``.

        An equality is an inequality from the side that binds, so that it stays convex.
        """
        sides = np.where(equality & (excess < 0), -1.0, 1.0)
        for _ in range(1 + 2 * np.count_nonzero(equality)):
            change, multipliers, left = self._dual(sides, excess / self._scales[1:])
            wrong = equality & (multipliers < 1e-6) & (left < -1e-6)
            result = change, sides * multipliers * self._scales[0] / self._scales[1:]
            if not wrong.any():
                break
            sides[wrong] *= -1
        return result

    def _dual(self, sides: Array, excess: Array) -> tuple[Array, Array, Array]:
        gradients, reach = self._gradients * np.append(1, sides)[:, None], self._reach
        rising = np.maximum(gradients, 0) + self._convexity
        falling = np.maximum(-gradients, 0) + self._convexity

        def primal(multipliers: Array) -> tuple[Array, Array]:
            up, down = (np.sqrt(np.append(1, multipliers) @ part) for part in (rising, falling))
            change = np.clip(reach * (down - up) / (down + up), self._low, self._high)
            values = rising @ (reach * change / (reach - change))
            values -= falling @ (reach * change / (reach + change))
            return change, self._comm.allreduce(values) + np.append(0, sides * excess)

        def negated(multipliers: Array) -> tuple[float, Array]:
            values = primal(multipliers)[1]
            return -float(values[0] + multipliers @ values[1:]), -values[1:]

        multipliers = np.ones(len(excess))
        if len(excess):
            options = {"ftol": 0.0, "gtol": 1e-11, "maxls": 50}
            bounds = [(0, _PRICE)] * len(excess)
            multipliers = minimize(
                negated, multipliers, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            ).x
        change, values = primal(multipliers)
        return change, multipliers, values[1:]
