"""From a planned shift to a solved trial design."""

import warnings

import numpy as np

from cutshape.optimise.connection import Cracks, drop_isolated, pockets, undo_cracks
from cutshape.optimise.direction import Direction, Plan
from cutshape.optimise.model import Model, Point
from cutshape.optimise.mover import Mover
from cutshape.optimise.removal import Removal
from cutshape.parallel import largest, total
from cutshape.quadrature.rules import Array

FULL_STEP = 0.4
"""The step, in cells, from which reinitialisation and the rounding of corners act in full."""
_TRIES, _RULED = 3, 10
"""How often a trial is moved back to its constraints, without and with rules of shape."""


class Trial:
    """A design near the current one, to which it tends as the step shrinks. Collective.

    Attributes:
        point: The trial, once solved.
        expected: The excess of each row that its linear model gives there.
        undone: Whether the rules of shape have taken back its removal.
    """

    point: Point
    expected: Array
    undone = False

    def __init__(self, mover: Mover, model: Model, start: Point, direction: Direction) -> None:
        self._mover, self._model, self._start, self._direction = mover, model, start, direction

    def make(self, plan: Plan, removal: Removal | None) -> None:
        """Move, reinitialise, undo what that did to the constraints, and solve."""
        model, mover, values = self._model, self._mover, self._model.values
        self._plan, start = plan, self._start.phi
        self._cracks = Cracks(model.grid, start)
        self._floor, self._ceiling = start - plan.high, start - plan.low
        mover.move(start, plan.shift)
        self._clamp()
        moved = values.copy()
        mover.reinitialise()
        drift = min(plan.step / FULL_STEP, 1) * (values - moved)
        # The bounds are on the interface, so they follow the part of the drift that leaves it be.
        cut = model.cut_cells()
        sums = model.grid.summed(cut, drift[cut].mean(axis=1)[:, None])
        harmless = drift - sums / np.maximum(model.grid.summed(cut), 1)
        self._floor, self._ceiling = self._floor + harmless, self._ceiling + harmless
        values[:] = moved + drift
        self._clamp()
        self._jumped = np.zeros(len(values), dtype=bool)
        if removal is not None:
            self._remove(removal)
        self._obey(2 * (plan.step if removal is None else max(plan.step, FULL_STEP)), removal)
        self._fill_pockets()
        self._reach = plan.step if removal is None else max(plan.step, FULL_STEP)
        self._offset = np.zeros(len(plan.excess))
        self._settle()

    def correct(self) -> None:
        """A second-order correction: move back by what the linear models missed, and solve."""
        self._offset += self.surprise
        self._settle()

    @property
    def surprise(self) -> Array:
        """How far the excess of each row is above what was expected."""
        return self._model.pooled(self.point.excess) - self._model.pooled(self.expected)

    @property
    def change(self) -> Array:
        """The shift that led to the trial, apart from any change of topology."""
        return np.where(self._jumped, 0.0, self._start.phi - self._model.values)

    def _remove(self, removal: Removal) -> None:
        """Change the topology, and reinitialise without moving the rest of the interface."""
        model, values = self._model, self._model.values
        whole = values.copy()
        removal.apply(values)
        model.shaping.follow(values, whole)
        model.kept.clamp(values)
        undo_cracks(model.grid, values, whole)
        drop_isolated(model)
        self._jumped, rough = values != whole, values.copy()
        stays = (model.grid.summed(model.cut_cells()) > 0) & ~self._jumped
        self._mover.reinitialise()
        values[stays] = rough[stays]
        self._floor[~stays], self._ceiling[~stays] = -np.inf, np.inf
        self._cracks = Cracks(model.grid, values)
        self._clamp()

    def _obey(self, most: float, removal: Removal | None) -> None:
        """Return to the rules of shape: within the least sizes, and then in spite of them."""
        model, values = self._model, self._model.values
        if not model.shaping.shapers:
            return
        flipped = self._jumped & ((values < 0) != (self._start.phi < 0))
        model.shaping.balance(values, most)
        self._clamp()
        balanced = values.copy()
        model.shaping.secure(values, most)
        model.kept.clamp(values)
        # Nothing later may undo that, even where the tip of a printed hole looks like a crack.
        self._cracks = Cracks(model.grid, values)
        self._floor = np.where(values > balanced, values, np.minimum(self._floor, values))
        self._ceiling = np.where(values < balanced, values, np.maximum(self._ceiling, values))
        if removal is not None:
            back = flipped & ((values < 0) == (self._start.phi < 0))
            owned = slice(model.grid.num_vertices)
            self.undone = 2 * total(model.comm, back[owned]) >= total(model.comm, flipped[owned])
            self.undone |= bool(model.shaping.broken(values))

    def _fill_pockets(self) -> None:
        model, filled = self._model, pockets(self._model, self._start.phi)
        model.values[filled] = self._ceiling[filled] = -model.h[filled] / 2
        self._floor[filled], self._jumped[filled] = -np.inf, True

    def _settle(self) -> None:
        model, plan, direction = self._model, self._plan, self._direction
        gradients = direction.gradients[model.terms :]

        def excess() -> Array:
            """Exact for a row that needs no solve, and linear for the others."""
            result = self._start.excess + self._offset - model.products(gradients, self.change)
            result[model.cheap] = model.excess(np.flatnonzero(model.cheap))
            return np.asarray(result)

        tries, stretch = _RULED if model.shaping.shapers else _TRIES, 1.0
        last = np.zeros(len(gradients))
        for attempt in range(tries if len(gradients) else 0):
            missed = excess() - plan.excess
            cells = np.where(model.equality, missed, np.maximum(missed, 0)) / direction.per_cell
            if (np.abs(cells) <= 1e-6).all():
                break
            if attempt >= _TRIES:  # the bounds hold back much of each correction
                stretch = min(stretch / (1 - min(float(cells @ last / (last @ last)), 0.75)), 30)
            correction, last = stretch * direction.restoring(missed), cells
            size = largest(model.comm, correction / model.h)
            model.values[:] -= correction * min(1.0, self._reach / (size or 1.0))
            self._clamp()
            if attempt == 0:  # later corrections are far smaller
                self._fill_pockets()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Part of the (load|mass)")
            self.point = model.evaluate()
        self.expected = excess()

    def _clamp(self) -> None:
        values = self._model.values
        np.clip(values, self._floor, self._ceiling, out=values)
        self._model.kept.clamp(values)
        self._cracks.undo(values)
