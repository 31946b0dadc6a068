"""The default method."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from cutshape.errors import SolveError
from cutshape.levelset import Hilbertian, NodalUpdate, Redistance
from cutshape.levelset.part import check_positive
from cutshape.optimise.direction import Direction, _P
from cutshape.optimise.method import Method, Outcome, State
from cutshape.optimise.model import Model, Point
from cutshape.parallel import largest
from cutshape.quadrature.rules import Array

_WINDOW = int(_P("WIN", 5))
_MOMENTUM = _P("MOM", 0.5)
_SHORTEST = _P("SHORT", 1 / 32)
_FEASIBLE = 1e-3


@dataclass(frozen=True, kw_only=True)
class NullSpace(Method):
    """Null-space gradient descent with momentum and a line search.

    Args:
        step: The furthest that the interface moves in one iteration, in local cells.
        tolerance: The run has converged when the constraints hold and an iteration gains, on
            average, less than this share of what moving the whole interface by a cell changes.
        extension: A part from `cutshape.levelset`.
        motion: Likewise.
        reinitialisation: Likewise.
    """

    step: float = _P("STEP", 0.4)
    tolerance: float = _P("TOL", 5e-4)
    extension: Callable[..., fem.Function] = Hilbertian(length=_P("LEN", 2.0))
    motion: Callable[..., None] = NodalUpdate()
    reinitialisation: Callable[..., None] = Redistance(width=1.25)

    def __post_init__(self) -> None:
        check_positive(self, "step", "tolerance")
        self._check_parts()

    def _advance(self, model: Model, point: Point, state: State) -> Outcome:
        gradients = model.gradients()
        # Weighting by h makes the speed in cells per step the same on coarse and fine cells.
        speeds = np.array([model.h * self._speed(model, model.h * g) for g in gradients])
        per_cell = model.per_cell(gradients)
        slack = _FEASIBLE * np.maximum(np.abs(model.bound), per_cell[1:])
        margin = np.where(model.equality, 0.0, slack / 2)
        direction = Direction(model, gradients, speeds, point.excess + margin)

        def feasible(at: Point) -> bool:
            return bool(np.where(model.equality, np.abs(at.excess) <= slack, at.excess <= 0).all())

        step = min(state.numbers.get("step", self.step), self.step)
        carried = _MOMENTUM * state.fields.get("shift", np.zeros_like(model.h))
        failure = ""
        while step >= _SHORTEST * self.step:
            shift, nu, t = direction.shift(step, carried)
            expected = point.excess - model.products(gradients[1:], shift)
            try:
                trial = self._try(model, point, shift, step, direction, gradients, expected, nu)
                failure = _broken(model, point, trial, slack)
            except SolveError as error:
                failure = str(error)
            if not failure:
                gain = t * (point.objective - trial.objective) + nu @ (point.excess - trial.excess)
                if _P("DEBUG", 0):
                    print(
                        "   try",
                        step,
                        gain / (t * per_cell[0]),
                        model.products(t * gradients[0] + nu @ gradients[1:], shift)
                        / (t * per_cell[0]),
                    )
                if gain > -_P("SLACK", 0) * t * per_cell[0]:
                    gains = [*state.numbers.get("gains", []), gain / (t * per_cell[0] or np.inf)][
                        -_WINDOW:
                    ]
                    state.numbers |= {"step": step * _P("GROW", 1.2), "gains": gains}
                    state.numbers["multipliers"] = (nu / (t or np.inf)).tolist()
                    state.fields["shift"] = shift
                    if (
                        len(gains) == _WINDOW
                        and np.mean(gains) < self.tolerance
                        and feasible(trial)
                    ):
                        return Outcome(trial, step, "the objective has stopped falling", True)
                    return Outcome(trial, step)
            model.restore(point)
            step, carried = step * _P("CUT", 0.5), 0 * carried
        if failure:
            return Outcome(None, reason=f"even the shortest step fails: {failure}")
        if feasible(point):
            return Outcome(None, reason="no step lowers the objective", converged=True)
        return Outcome(None, reason="no step improves the design, and a constraint is not met")

    def _try(
        self,
        model: Model,
        point: Point,
        shift: Array,
        step: float,
        direction: Direction,
        gradients: Array,
        expected: Array,
        nu: Array,
    ) -> Point:
        values = model.phi.x.array
        self._move(model, point.phi, shift)
        model.kept.clamp(values)
        model.drop_islands()
        # Reinitialising moves the interface a little. A short step gets only a share of that,
        # or no line search could end.
        moved = values.copy()
        self.reinitialisation(model.phi)
        values += (1 - min(1, (step / self.step) * _P("BLEND", 1))) * (moved - values)
        model.kept.clamp(values)

        rows = np.flatnonzero(model.cheap & (model.equality | (nu > 0)))
        speeds = direction.speeds[1 + rows]
        inverse = np.linalg.pinv(model.products(gradients[1 + rows], speeds))
        for _ in range(2 if len(rows) else 0):
            correction = (inverse @ (model.excess(rows) - expected[rows])) @ speeds
            size = largest(model.comm, correction / model.h)
            values -= correction * min(1.0, step / 2 / (size or 1.0))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Part of the load")
            return model.evaluate()


def _broken(model: Model, point: Point, trial: Point, slack: Array) -> str:
    """What is wrong with a trial design, whatever its objective."""
    if (trial.stranded > point.stranded + 0.02).any():
        return "it cuts a load off from its supports"
    before, after = (np.where(model.equality, np.abs(p.excess), p.excess) for p in (point, trial))
    if (after > 1.1 * np.maximum(before, 0) + 50 * slack).any():
        return "it breaks a constraint"
    return ""
