"""The smooth functions that stand for a functional which may hold a maximum, or an eigenvalue."""

from collections.abc import Sequence

import numpy as np

from cutshape.derivatives.formula import Branch
from cutshape.derivatives.functional import Functional
from cutshape.eigen import clusters
from cutshape.facade import core
from cutshape.optimise.design import Design
from cutshape.quadrature.rules import Array


class Terms:
    """A functional as the objective or under bounds, with a row for each smooth branch. Collective.

    An inequality bounds every branch. An equality holds the greatest at its value, and the others
    below that one, so that a step sees them coming.

    Args:
        functional: What to split.
        bounds: As `rows_of` gives them.

    Attributes:
        rows: Likewise, for each row. Those that only keep the branches in order have sign 0.
    """

    def __init__(self, functional: Functional, bounds: Sequence[tuple[int, float, bool]]) -> None:
        self._functional = functional
        self._branches: list[tuple[Branch, int]] = []
        self.rows: list[tuple[int, float, bool]] = []
        for sign, bound, equal in bounds:
            if equal:
                self._branches.append(({}, sign))
                self.rows.append((sign, bound, True))
            for side in (1, -1) if equal else (sign,):
                branches = clusters.with_rivals(functional, core(functional).formula.branches(side))
                if not equal or len(branches) > 1:
                    self._branches += [(branch, side) for branch in branches]
                    self.rows += [(0 if equal else sign, bound, False)] * len(branches)
        signs, levels, _ = np.array(self.rows).T
        self._offsets = signs * levels
        self._ordering = np.array([side for _, side in self._branches]) * (signs == 0)

    def evaluate(self) -> tuple[float, Array]:
        """The value of the functional, and the excess of each row."""
        value, branches = core(self._functional).branch_values(self._branches)
        branches += clusters.value_shifts(self._functional, self._branches)
        return value, branches - self._offsets - self._ordering * value

    def gradients(self, design: Design) -> Array:
        """Those of the rows, shape (rows, vertices)."""
        gradients = design.joined(
            [
                clusters.gradients(self._functional, self._branches, phi)
                if core(self._functional).reading(phi)
                else np.zeros((len(self._branches), len(phi.x.array)))
                for phi in design.functions
            ]
        )
        return gradients - np.outer(self._ordering, gradients[0])
