"""One number for each level set, chosen to meet the constraints that need no solve.

``excess`` takes those numbers, and gives that of each such row. It is collective.
"""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq, least_squares

from cutshape.quadrature.rules import Array

type Excess = Callable[..., Array]
type Mask = NDArray[np.bool_]

_FAINT, _UNIFORM = 0.01, 0.7
"""The least first density, and the one to take if no volume is asked for."""
_OFFSET = 0.3
"""How far, in cells, a contour may be moved to meet a volume."""


def uniform(excess: Excess, equality: Mask, count: int) -> Sequence[float]:
    """The uniform densities to start from: as much material as the constraints allow."""
    if not len(equality):
        return [_UNIFORM] * count
    corners = np.array([excess(*corner) for corner in product((_FAINT, 1), repeat=count)])
    crossed = corners.min(axis=0) * corners.max(axis=0) < 0
    if count == 1:
        rows = np.flatnonzero(crossed & (equality | (corners[1] > 0)))
        return [min((_root(excess, row, _FAINT, 1, 1e-12) for row in rows), default=_UNIFORM)]
    rows, sizes = crossed & (equality | (corners[0] < 0)), np.ptp(corners, axis=0)

    def misses(densities: Array) -> Array:
        return np.append(excess(*densities)[rows] / sizes[rows], 1e-3 * (densities - _UNIFORM))

    return list(least_squares(misses, [0.5] * count, bounds=(_FAINT, 1), diff_step=1e-4).x)


def offsets(excess: Excess, equality: Mask, count: int) -> Sequence[float] | None:
    """How far to move each contour inwards, or None to leave them all.

    One contour meets the first row that it misses. Several come as near to all as they can.
    """
    if not len(equality) or not (missed := equality | (excess(*[0] * count) > 0)).any():
        return None
    if count == 1:
        for row in np.flatnonzero(missed & (excess(-_OFFSET) * excess(_OFFSET) < 0))[:1]:
            root = _root(excess, row, -_OFFSET, _OFFSET, 1e-10)
            # End on the side where a bound holds.
            return [root - 1e-9 if excess(root + 1e-9)[row] > 0 else root + 1e-9]
        return None
    moves = _OFFSET * np.eye(count)
    sizes = np.abs([excess(*move) - excess(*-move) for move in moves]).sum(axis=0)

    def misses(cells: Array) -> Array:
        shares = excess(*(cells - 1)) / np.where(sizes > 0, sizes, np.inf)
        return np.append(np.where(equality, shares, np.maximum(shares, 0)), 1e-3 * (cells - 1))

    bounds = (1 - _OFFSET, 1 + _OFFSET)
    return list(least_squares(misses, [1] * count, bounds=bounds, diff_step=1e-3, max_nfev=8).x - 1)


def _root(excess: Excess, row: np.intp, low: float, high: float, tolerance: float) -> float:
    return float(brentq(lambda x: excess(x)[row], low, high, xtol=tolerance))
