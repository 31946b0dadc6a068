"""The default method."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from dolfinx import fem

from cutshape.errors import SolveError
from cutshape.levelset import Hilbertian, NodalUpdate, Redistance
from cutshape.levelset.part import check_positive
from cutshape.optimise.connection import drop_islands, mend_necks, widen_breaks
from cutshape.optimise.direction import Direction
from cutshape.optimise.method import Method, Outcome, State
from cutshape.optimise.model import Model, Point
from cutshape.optimise.sensitivity import Sensitivity
from cutshape.parallel import largest
from cutshape.quadrature.rules import Array

_WINDOW = 6
_LONG = 12
_MOMENTUM = 0.5
_SHORTEST = 1 / 32
_FEASIBLE = 1e-3
_STRANDED = "it cuts a load off from its supports"
_NOISE, _JUMP = 0.01, 0.5
"""The loss that any step may bring, and that a short one may, in the units of a gain."""


@dataclass(frozen=True, kw_only=True)
class NullSpace(Method):
    """Null-space gradient descent with momentum and a line search.

    A step is judged by its gain: the fall of the Lagrangian, over what moving the whole
    interface by one cell could change. A long step must not lose. A short one may, since the
    objective jumps when a thin member parts, however short the step.

    Args:
        step: The furthest that the interface moves in one iteration, in local cells.
        tolerance: The run has converged when the constraints hold and the gain per
            iteration stays below this.
        smoothing: The strength of a surface tension that closes gaps thinner than a cell. At a
            radius of one cell it is this share of the mean sensitivity. It is not part of the
            reported objective.
        extension: A part from `cutshape.levelset`.
        motion: Likewise.
        reinitialisation: Likewise.
    """

    step: float = 0.4
    tolerance: float = 2e-4
    smoothing: float = 0.1
    extension: Callable[..., fem.Function] = Hilbertian(length=2.0)  # noqa: RUF009
    motion: Callable[..., None] = NodalUpdate()  # noqa: RUF009
    reinitialisation: Callable[..., None] = Redistance(width=1.25)  # noqa: RUF009

    def __post_init__(self) -> None:
        check_positive(self, "step", "tolerance", *(["smoothing"] if self.smoothing != 0 else []))
        self._check_parts()

    def _advance(self, model: Model, point: Point, state: State) -> Outcome:
        sensitivity = Sensitivity(model, model.gradients(), partial(self._speed, model))
        gradients, per_cell = sensitivity.gradients, sensitivity.per_cell
        perimeter = model.perimeter.value()
        tension = self.smoothing * per_cell[0] / (perimeter or np.inf)
        gradients[0] += tension * model.perimeter.gradient(model.phi).array
        # Weighting by h makes the speed in cells per step the same on coarse and fine cells.
        weight = model.h * np.sqrt(sensitivity.mobility)
        speeds = np.array([weight * self._speed(model, weight * g) for g in gradients])
        change = gradients[0] - state.fields.get("gradient", gradients[0])
        bending = model.per_cell(change) / state.numbers.get("taken", 1.0)
        slack = _FEASIBLE * np.maximum(np.abs(model.bound), per_cell[1:])
        margin = np.where(model.equality, 0.0, slack / 2)
        direction = Direction(model, gradients, speeds, point.excess + margin)

        def feasible(at: Point) -> bool:
            return bool(np.where(model.equality, np.abs(at.excess) <= slack, at.excess <= 0).all())

        step = longest = min(state.numbers.get("step", self.step), self.step)
        carried = _MOMENTUM * state.fields.get("shift", np.zeros_like(model.h))
        failure, mend, widen = "", bool(state.numbers.get("mend")), True
        while step >= _SHORTEST * self.step:
            shift, nu, t = direction.shift(step, carried)
            widened, short = False, step <= 0.3 * self.step
            try:
                self._move(model, point.phi, shift)
                model.kept.clamp(model.phi.x.array)
                widened = widen and widen_breaks(model, prune=short and feasible(point))
                trial = self._finish(model, point, direction, shift, nu, step, mend)
                failure = _broken(model, point, trial, slack)
                mend |= failure == _STRANDED
            except SolveError as error:
                failure = str(error)
            if not failure:
                # With no constraint in the way, the gradient itself vanishes at the optimum.
                own = per_cell[0] if nu.any() else max(per_cell[0], bending)
                unit = t * own + np.abs(nu) @ per_cell[1:] or np.inf
                fall = point.objective - trial.objective
                fall += tension * (perimeter - model.perimeter.value())
                gain = float(t * fall + nu @ (point.excess - trial.excess)) / unit
                if gain > -(_JUMP if short else _NOISE):
                    promised = model.products(t * gradients[0] + nu @ gradients[1:], shift) / unit
                    good = gain > 0.1 * promised or not feasible(trial)
                    planned = point.excess - model.products(gradients[1:], shift)
                    good = good and not _lagging(model, point, planned, trial, slack)
                    following = max(step * (1.2 if good else 0.7), 0.1 * self.step)
                    gains = [*state.numbers.get("gains", []), gain][-2 * _LONG :]
                    state.numbers = {"step": self.step if gain < -_NOISE else following}
                    state.numbers |= {"gains": gains, "taken": step, "mend": int(mend)}
                    state.fields = {"shift": shift * (gain > 0), "gradient": gradients[0]}
                    if _steady(gains, self.tolerance) and feasible(trial):
                        return Outcome(trial, step, "the objective has stopped falling", True)
                    return Outcome(trial, step)
            model.restore(point)
            step, carried = step / 2, 0 * carried
            if widened and short:  # the member was needed: start again, and let it heal
                step, widen = longest, False
        if failure:
            return Outcome(None, reason=f"even the shortest step fails: {failure}")
        if feasible(point):
            return Outcome(None, reason="no step lowers the objective", converged=True)
        return Outcome(None, reason="no step improves the design, and a constraint is not met")

    def _finish(
        self,
        model: Model,
        point: Point,
        direction: Direction,
        shift: Array,
        nu: Array,
        step: float,
        mend: bool,
    ) -> Point:
        """Reinitialise a moved design, undo what that did to the constraints, and evaluate."""
        values = model.phi.x.array
        if mend:
            mend_necks(model, point.phi)
        drop_islands(model)
        self.reinitialisation(model.phi)
        model.kept.clamp(values)

        rows = np.flatnonzero(model.equality | (nu > 0))
        gradients, speeds = direction.gradients[1 + rows], direction.speeds[1 + rows]
        expected = point.excess[rows] - model.products(gradients, shift)
        sizes = np.maximum(model.per_cell(gradients), 1e-100)
        gradients, speeds = gradients / sizes[:, None], speeds / sizes[:, None]
        inverse = np.linalg.pinv(model.products(gradients, speeds))
        cheap = model.cheap[rows]
        for _ in range(2 if len(rows) else 0):
            # A constraint that needs a solve is put right to first order only.
            missed = model.products(gradients, values - point.phi + shift)
            missed[cheap] = (model.excess(rows[cheap]) - expected[cheap]) / sizes[cheap]
            correction = (inverse @ missed) @ speeds
            size = largest(model.comm, correction / model.h)
            values -= correction * min(1.0, step / 2 / (size or 1.0))
        if mend:
            mend_necks(model, point.phi)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Part of the load")
            return model.evaluate()


def _steady(gains: list[float], tolerance: float) -> bool:
    """Whether the last few steps have gained next to nothing, or a noisy history has no trend."""
    levels = np.cumsum([0, *gains])
    if len(gains) >= _WINDOW and np.ptp(levels[-_WINDOW - 1 :]) < _WINDOW * tolerance:
        return True
    if len(gains) < 2 * _LONG:
        return False
    earlier, later = levels[1:-_LONG], levels[-_LONG:]
    level = abs(np.median(later) - np.median(earlier)) < _LONG * tolerance
    # A bump can hide a trend from the medians, but not from the best values.
    level &= later.max() - earlier.max() < _LONG * tolerance
    return bool(level and levels[-1] >= np.median(levels))


def _broken(model: Model, point: Point, trial: Point, slack: Array) -> str:
    """What is wrong with a trial design, whatever its objective."""
    if (trial.stranded > point.stranded + 0.02).any():
        return _STRANDED
    if (model.violation(trial.excess) > 1.1 * model.violation(point.excess) + 50 * slack).any():
        return "it breaks a constraint"
    return ""


def _lagging(model: Model, point: Point, planned: Array, trial: Point, slack: Array) -> bool:
    """Whether the step is too long for the linear model of a constraint that needs a solve."""
    before, hoped, after = (model.violation(e) for e in (point.excess, planned, trial.excess))
    unmet = ~model.cheap & (after > np.where(model.equality, slack, 0))
    return bool((after > (before + hoped) / 2)[unmet].any())
