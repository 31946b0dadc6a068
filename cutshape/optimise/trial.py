"""From a planned shift to a solved trial design."""

import warnings

import numpy as np
from numpy.typing import NDArray

from cutshape.assembly.forms import unique
from cutshape.geometry.pieces import vertex_pieces
from cutshape.optimise.direction import Direction, Plan
from cutshape.optimise.method import Method
from cutshape.optimise.model import Model, Point
from cutshape.optimise.removal import Removal
from cutshape.parallel import anywhere, largest
from cutshape.quadrature.rules import Array

FULL_STEP = 0.4
"""The step, in cells, from which reinitialisation and the rounding of corners act in full."""


class Trial:
    """A design near the current one, to which it tends as the step shrinks. Collective.

    Attributes:
        point: The trial, once solved.
        expected: The excess of each row that its linear model gives there.
    """

    point: Point
    expected: Array

    def __init__(self, method: Method, model: Model, start: Point, direction: Direction) -> None:
        self._method, self._model, self._start, self._direction = method, model, start, direction

    def make(self, plan: Plan, removal: Removal | None) -> None:
        """Move, reinitialise, undo what that did to the constraints, and solve."""
        model, method, values = self._model, self._method, self._model.phi.x.array
        self._plan, start = plan, self._start.phi
        self._floor, self._ceiling = start - plan.high, start - plan.low
        method._move(model, start, plan.shift)
        model.kept.clamp(values)
        moved = values.copy()
        method.reinitialisation(model.phi)
        values[:] = moved + min(plan.step / FULL_STEP, 1) * (values - moved)
        self._clamp()
        smooth = values.copy()
        if removal is not None:
            removal.apply(values)
            model.kept.clamp(values)
        drop_islands(model)
        jumped = values != smooth
        if anywhere(model.comm, jumped):
            smooth = values.copy()
            method.reinitialisation(model.phi)
            values[~jumped & _in_cut_cells(model)] = smooth[~jumped & _in_cut_cells(model)]
            self._floor[jumped], self._ceiling[jumped] = -np.inf, np.inf
            self._clamp()
        self._jumped = jumped
        self._offset = np.zeros(len(plan.excess))
        self._settle()

    def correct(self) -> None:
        """A second-order correction: move back by what the linear models missed, and solve."""
        self._offset += self.point.excess - self.expected
        self._settle()

    @property
    def change(self) -> Array:
        """The shift that led to the trial, apart from any change of topology."""
        return np.where(self._jumped, 0.0, self._start.phi - self._model.phi.x.array)

    def _settle(self) -> None:
        model, plan, direction = self._model, self._plan, self._direction
        gradients = direction.gradients[1:]

        def excess() -> Array:
            """Exact for a row that needs no solve, and linear for the others."""
            result = self._start.excess + self._offset - model.products(gradients, self.change)
            result[model.cheap] = model.excess(np.flatnonzero(model.cheap))
            return np.asarray(result)

        for _ in range(3 if len(gradients) else 0):
            missed = excess() - plan.excess
            if (np.where(model.equality, abs(missed), missed) <= 1e-6 * direction.per_cell).all():
                break
            correction = direction.restoring(missed)
            size = largest(model.comm, correction / model.h)
            model.phi.x.array[:] -= correction * min(1.0, plan.step / (size or 1.0))
            self._clamp()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Part of the load")
            self.point = model.evaluate()
        self.expected = excess()

    def _clamp(self) -> None:
        values = self._model.phi.x.array
        np.clip(values, self._floor, self._ceiling, out=values)
        self._model.kept.clamp(values)


def _in_cut_cells(model: Model) -> NDArray[np.bool_]:
    return model.grid.summed(model.grid.cells[model.cut.cut_cells]) > 0


def drop_islands(model: Model) -> None:
    """Remove the solid that floats in every problem, unless it is kept."""
    marks = unique(mark for problem in model.problems for mark in problem._operator.isolated)
    marks = [mark for mark in marks if mark.inside and mark.cut.phi is model.phi]
    floating = np.full(len(model.h), bool(marks))
    for mark in marks:
        mark.cut._follow()
        mark.refresh()
        floating &= mark.floating
    if anywhere(model.comm, floating):
        floating &= ~vertex_pieces(model.grid, floating).reaching(model.kept.solid & floating)
        model.phi.x.array[floating] = model.h[floating]
