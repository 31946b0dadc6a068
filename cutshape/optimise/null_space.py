"""The default method."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from dolfinx import fem

from cutshape.errors import SolveError
from cutshape.facade import core
from cutshape.levelset.part import check_positive
from cutshape.optimise import removal, stopping
from cutshape.optimise.acceptance import BREAKS, Judge, Verdict
from cutshape.optimise.direction import PACE, Direction, Plan
from cutshape.optimise.iterate import Iterate, Site
from cutshape.optimise.method import Method, Outcome
from cutshape.optimise.model import Point
from cutshape.optimise.mover import check_parts
from cutshape.optimise.sensitivity import Sensitivity
from cutshape.optimise.trial import FULL_STEP, Trial
from cutshape.quadrature.rules import Array

_MOMENTUM = 0.5
"""The share of the last shift that is carried into the next."""
_SHORTEST = 1 / 64
"""The shortest step, as a share of the longest."""
_CORRECTIONS = 2
"""How many second-order corrections a trial may have."""
_SPARE = 5e-4
"""The gain that a converged design may forgo by staying clear of a bound."""


@dataclass
class Descent(removal.Attempts):
    """The state of `NullSpace`."""

    step: float = FULL_STEP
    """The length of the next step."""
    taken: float = 1.0
    """That of the last."""
    gains: list[float] = field(default_factory=list)
    """Of the latest steps."""
    weights: list[float] = field(default_factory=list)
    """Of the objective's terms and the rows in the last Lagrangian."""
    misses: list[float] = field(default_factory=list)
    """How far each row has lately been from its linear model, per cell of step."""
    waited: int = 0
    """For how many steps only the least sizes have stood in the way of a stop."""
    shift: Array | None = None
    """The last shift, for the momentum."""
    gradient: Array | None = None
    """The objective's, before that shift."""


@dataclass(frozen=True, kw_only=True)
class NullSpace(Method[Descent]):
    r"""Null-space gradient descent (Feppon et al. 2020), with momentum and a line search.

    With :math:`g` and the rows of :math:`G` the gradients of the objective and of the active
    constraints :math:`c`, and :math:`E` the extension, the interface moves outwards by

    .. math:: t \, E (g - G^T \lambda) + s \, E G^T (G E G^T)^{-1} c, \qquad
        \lambda = (G E G^T)^{-1} G E g.

    A step is judged by its gain: the fall of the Lagrangian, over what moving the whole
    interface by one cell could change. A feasible design stays feasible, and no member or gap
    shrinks below its least size: one that presses against it is removed whole, if that pays.

    Args:
        step: The furthest that the interface moves in one iteration, in local cells.
        tolerance: The run has converged when the constraints hold and the gain per
            iteration stays below this.
        smoothing: The strength of a surface tension. At a radius of one cell it is this share
            of the mean sensitivity. It is not part of the reported objective.
        extension: A part from `cutshape.levelset`.
        motion: Likewise.
        reinitialisation: Likewise.

    Example:
        >>> J, careful = cutshape.Functional((x[0] - 0.3) * solid.dx), cutshape.NullSpace(step=0.3)
        >>> result = cutshape.Optimiser(J, phi, method=careful, verbose=False).run()
        >>> round(result.objective, 3), max(record.step for record in result.history) <= 0.3
        (-0.045, True)
    """

    step: float = 0.8
    tolerance: float = 2e-4
    smoothing: float = 0.03
    extension: Callable[..., fem.Function] = Method.extension
    motion: Callable[..., None] = Method.motion
    reinitialisation: Callable[..., None] = Method.reinitialisation

    def __post_init__(self) -> None:
        check_positive(self, "step", "tolerance", *(["smoothing"] if self.smoothing != 0 else []))
        check_parts(self)

    def start(self) -> Descent:
        return Descent()

    def advance(self, iterate: Iterate, state: Descent) -> Outcome:
        return _Search(self, core(iterate), state).run()


class _Search:
    """One iteration: a direction, then trials along it until one is accepted."""

    def __init__(self, method: NullSpace, site: Site, state: Descent) -> None:
        model, sizes, point, extend = site.model, site.sizes, site.point, site.mover.speed
        self._method, self._model, self._point, self._state = method, model, point, state
        self._site, self._sizes = site, sizes
        site.occupy()
        self._limits = limits = sizes.limits(point.phi)
        blend = min(4 * state.step / FULL_STEP, 1) ** 2
        sensitivity = Sensitivity(model, model.gradients(), extend, blend)
        gradients, per_cell = sensitivity.gradients, sensitivity.per_cell
        weights = np.array(state.weights or np.zeros(len(gradients)))
        tangent = model.shaping.tangent(point.phi, model.kept.any)
        pulled = np.array([*map(tangent.transposed, gradients)])
        parts = np.array([*map(limits.solid.surface.smoothed, pulled)])
        self._pressure = weights @ parts / np.maximum(np.abs(weights) @ np.abs(parts), 1e-300)
        k, shares = model.terms, _shares(weights, point)
        scale = float(shares @ per_cell[:k])
        volume, perimeter = model.volume.value(), model.perimeter.value()
        self._bulk = volume / (perimeter or np.inf)
        tension = method.smoothing * scale / (perimeter or np.inf)
        rounding = tension * model.perimeter.gradient()
        gradients[:k] += rounding
        pulled[:k] += tangent.transposed(rounding)
        # Weighting by h makes the speed in cells per step the same on coarse and fine cells.
        room = np.where(self._pressure < 0, limits.room[0], limits.room[1])
        free = np.clip(room / (0.1 * model.h), 0, 1)
        free[self._pressure == 0] = 1
        weight = model.h * np.sqrt(sensitivity.mobility) * (0.1 + 0.9 * free)
        speeds = np.array([tangent(weight * extend(weight * g)) for g in pulled])
        self._direction = Direction(model, gradients, speeds, point, volume, sensitivity.growth)
        self._judge = Judge(model, point, gradients, per_cell, tension, perimeter)
        now = shares @ gradients[:k]
        last = now if state.gradient is None else state.gradient
        self._curvature = float(model.per_cell(now - last)) / state.taken
        self._misses = np.array(state.misses or np.zeros(len(point.excess)))

    def run(self) -> Outcome:
        model, state, longest = self._model, self._state, self._method.step
        step = min(state.step, longest, max(FULL_STEP, PACE * self._bulk))
        carried = np.zeros_like(model.h) if state.shift is None else _MOMENTUM * state.shift
        proposal = (
            state.next(model, self._limits, self._pressure) if 8 * longest >= FULL_STEP else None
        )
        if proposal is not None:
            plan = self._plan(max(step, min(longest, FULL_STEP / 2)), carried)
            trial, verdict = self._try(plan, proposal)
            pays = not (verdict.fault or trial.undone) and (
                verdict.gains if proposal.unresolved else verdict.gain > 0
            )
            state.learn(proposal, pays)
            if pays:
                return self._accept(trial, plan, verdict)
        full = max(step, min(longest, FULL_STEP))
        while step >= _SHORTEST * longest:
            plan = self._plan(step, carried)
            trial, verdict = self._try(plan, None)
            if not verdict.fault and verdict.gains:
                return self._accept(trial, plan, verdict)
            step, carried = step / 2, 0 * carried
        fault, level = verdict.fault, stopping.steady(state.gains, self._method.tolerance)
        if not fault and not (level and self._judge.feasible):
            # A loss that no shortening removes is a jump of the discrete problem, so step over it.
            plan = self._plan(full, carried)
            trial, verdict = self._try(plan, None)
            if not verdict.fault and verdict.repays:
                return self._accept(trial, plan, verdict)
        model.restore(self._point)
        if fault and not level:
            return self._stop(Outcome(None), f"even the shortest step fails: {fault}", False)
        if self._judge.feasible:
            return self._stop(Outcome(None), "no step lowers the objective", True)
        stuck = "no step improves the design, and a constraint is not met"
        return self._stop(Outcome(None), stuck, False)

    def _plan(self, step: float, carried: Array) -> Plan:
        margin = np.where(self._model.equality, 0.0, self._judge.slack / 4 + self._misses * step)
        carried = carried + self._sizes.flattening * min(step / FULL_STEP, 1) * self._limits.ripples
        return self._direction.plan(step, carried, margin, *self._limits.bounds(step))

    def _try(self, plan: Plan, proposal: removal.Removal | None) -> tuple[Trial, Verdict]:
        """Solve a trial. If it gains but breaks a constraint, correct it."""
        self._model.restore(self._point)
        trial = Trial(self._site.mover, self._model, self._point, self._direction)
        try:
            trial.make(plan, proposal)
            verdict = self._judge(trial, plan, self._curvature)
            if proposal is None:
                missed = np.maximum(trial.surprise, 0)
                self._misses = np.maximum(1.5 * missed / plan.step, 0.9 * self._misses)
            for _ in range(0 if self._model.cheap.all() else _CORRECTIONS):
                if verdict.fault != BREAKS or not verdict.gains:
                    break
                trial.correct()
                verdict = self._judge(trial, plan, self._curvature)
        except SolveError as error:
            verdict = Verdict(-np.inf, 0.0, 0.0, str(error), False)
        return trial, verdict

    def _accept(self, trial: Trial, plan: Plan, verdict: Verdict) -> Outcome:
        state, method = self._state, self._method
        outcome = Outcome(Iterate(replace(self._site, point=trial.point)), plan.step)
        shortest = 2 * _SHORTEST * method.step
        state.step = max(verdict.following(plan.step), shortest)
        state.taken, state.gains = plan.step, stopping.remembered(state.gains, verdict.gain)
        state.weights, state.misses = plan.weights.tolist(), self._misses.tolist()
        shares = _shares(plan.weights, self._point)
        state.shift, state.gradient = plan.shift, shares @ self._direction.gradients[: len(shares)]
        if not verdict.feasible or not stopping.steady(state.gains, method.tolerance):
            return outcome
        if state.hurry():
            return outcome
        if verdict.spare > _SPARE and plan.step > shortest:
            state.step = max(plan.step / 2, shortest)  # the margin shrinks with the step
            return outcome
        if self._limits.shortfall > self._sizes.leeway and state.waited < stopping.PATIENCE:
            state.waited += 1
            return outcome
        return self._stop(outcome, "the objective has stopped falling", True)

    def _stop(self, outcome: Outcome, reason: str, converged: bool) -> Outcome:
        """End the stage. A rule that the design in phi breaks is the likelier reason."""
        if broken := self._sizes.broken(self._model.values):
            reason = f"{broken}; the constraints may leave too little room for it. "
            reason, converged = f"{reason}Allow more, or keep that place solid or void", False
        return replace(outcome, reason=reason, converged=converged)


def _shares(weights: Array, point: Point) -> Array:
    """The part of each term in the objective: by its weight, or else all to the greatest."""
    shares = weights[: len(point.terms)]
    return shares / shares.sum() if shares.any() else np.eye(len(shares))[point.terms.argmax()]
