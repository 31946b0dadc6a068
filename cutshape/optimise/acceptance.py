"""Whether to accept a trial, and how long to make the next step."""

from dataclasses import dataclass

import numpy as np

from cutshape.optimise.direction import Plan
from cutshape.optimise.model import Model, Point
from cutshape.optimise.trial import Trial
from cutshape.quadrature.rules import Array

_NOISE = 0.01
"""The loss that a step may bring. Stabilisation makes a functional jump as vertices change side."""
_STRAY = 0.1
"""How many cells' motion a design that is not yet feasible may stray further from a constraint."""
_REPAID = 6
"""Within how many steps a jump must be made good."""
LOST_SUPPORT = 0.02
"""How much more of a load may lack a support."""
GROW, SHRINK = 1.2, 0.7
"""The factors of the next step, after one that kept its promise and one that did not."""
ISOLATING = "it cuts a load off from its supports"
BREAKS = "it breaks a constraint"


@dataclass(frozen=True)
class Verdict:
    """What a trial has achieved.

    Attributes:
        gain: The fall of the Lagrangian, over what a cell's motion of the interface could change.
        promised: The gain that the gradient predicts.
        forced: The part of that which the least sizes force. It is not positive.
        fault: What rules the trial out, whatever its gain.
        feasible: Whether it meets the constraints.
        spare: The gain to be had from the room that it leaves under the bounds that bind.
        nearer: Whether it is nearer to the constraints than a design that misses them.
    """

    gain: float
    promised: float
    forced: float
    fault: str
    feasible: bool
    spare: float = 0.0
    nearer: bool = False

    @property
    def gains(self) -> bool:
        """Whether the gain will do. A loss that the least sizes force is no fault of the step."""
        return self.gain > 2 * min(self.promised, 0) - _NOISE

    @property
    def repays(self) -> bool:
        """Whether it is worth a jump in the functionals, since a few such steps make that good."""
        return self.nearer or self.gain + _REPAID * self.promised > 0

    def following(self, step: float) -> float:
        """The length of the next step."""
        good = self.gain - self.forced > 0.1 * (self.promised - self.forced) or not self.feasible
        return step * (GROW if good else SHRINK)


class Judge:
    """Compares trials with the current design, by the Lagrangian. Collective.

    Args:
        model: The problem.
        point: The current design.
        gradients: Of the objective's terms, then of each row.
        per_cell: How much each can change in a cell's motion.
        tension: The weight of the perimeter, which the gradients of the terms include.
        perimeter: That of the current design.
    """

    def __init__(
        self,
        model: Model,
        point: Point,
        gradients: Array,
        per_cell: Array,
        tension: float,
        perimeter: float,
    ) -> None:
        self._model, self._point, self._gradients = model, point, gradients
        self._per_cell, self._tension = per_cell, tension
        self._perimeter = perimeter
        self.slack = model.slack(per_cell[model.terms :])
        self.feasible = bool(model.holding(point.excess, self.slack).all())

    def __call__(self, trial: Trial, plan: Plan, curvature: float) -> Verdict:
        """Judge the trial, which phi holds.

        With no constraint in the way, the gradient vanishes at the optimum. Its change in a
        cell's motion, ``curvature``, then sets the scale of a gain.
        """
        model, old, new, k = self._model, self._point, trial.point, self._model.terms
        weights, scales = np.append(plan.weights[:k].sum(), plan.weights[k:]), self._per_cell.copy()
        if not weights[1:].any():
            scales[:k] = np.maximum(scales[:k], curvature)
        unit = np.abs(plan.weights) @ scales or np.inf
        fall = old.objective - new.objective
        fall += self._tension * (self._perimeter - model.perimeter.value())
        before, after = model.pooled(old.excess), model.pooled(new.excess)
        gain = weights @ np.append(fall, before - after) / unit
        promised, forced = (
            model.promise(old, self._gradients, plan.weights, shift) / unit
            for shift in (trial.change, np.clip(0, plan.low, plan.high))
        )
        feasible = bool(model.holding(new.excess, self.slack).all())
        missed = model.violation(before)
        allowed = missed + _STRAY * self._per_cell[k:] * (model.cheap | (missed <= self.slack))
        fault = ""
        if (new.unsupported > old.unsupported + LOST_SUPPORT).any():
            fault = ISOLATING
        elif not feasible and (self.feasible or (model.violation(after) > allowed).any()):
            fault = BREAKS
        spare = float(weights[1:] @ np.where(model.equality, 0, np.maximum(-after, 0)) / unit)
        nearer = not self.feasible and np.abs(weights[1:]) @ (missed - model.violation(after)) > 0
        gains = float(gain), float(promised), min(float(forced), 0)
        return Verdict(*gains, fault, feasible, spare, bool(nearer))
