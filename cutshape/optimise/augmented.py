"""The paper's method."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cutshape.errors import SolveError
from cutshape.facade import core
from cutshape.levelset import Hilbertian, Picard, Transport
from cutshape.levelset.part import check_positive
from cutshape.optimise.iterate import MET, Iterate
from cutshape.optimise.method import Method, Outcome
from cutshape.optimise.model import Model, Point
from cutshape.optimise.mover import check_parts
from cutshape.optimise.state import State
from cutshape.parallel import largest
from cutshape.quadrature.rules import Array

_WINDOW = 5
_ATTEMPTS = 4
_SHARING = 0.25
"""How much weight a term of a maximum gains by a lead of one cell's motion."""


@dataclass
class Multipliers(State):
    """The state of `AugmentedLagrangian`. The first three lists have an entry for each row."""

    scales: list[float] = field(default_factory=list)
    penalties: list[float] = field(default_factory=list)
    multipliers: list[float] = field(default_factory=list)
    step: float = 0.0
    merits: list[float] = field(default_factory=list)
    """The latest values of the augmented Lagrangian."""
    shares: list[float] = field(default_factory=list)
    """The multipliers of the terms of the objective, which add up to 1."""
    count: int = 0
    since_shrinking: int = 0
    """The iterations since the step last shrank."""


@dataclass(frozen=True, kw_only=True)
class AugmentedLagrangian(Method[Multipliers]):
    r"""The augmented Lagrangian method. Its defaults are the recipe of Wegert et al. (2025).

    Each iteration takes one step down

    .. math:: J + \sum_i \left( \lambda_i c_i + \tfrac{1}{2} \Lambda_i c_i^2 \right),

    with no line search, and then adds :math:`\Lambda_i c_i` to :math:`\lambda_i`. The step shrinks
    by a quarter whenever the history oscillates. The run has converged when that function is steady
    for five iterations and each constraint is within 0.5% of its bound.

    Args:
        step: The furthest that the interface moves in one iteration, in diameters of the
            smallest cell.
        growth: The factor on the penalties Lambda every five iterations.
        tolerance: The relative change that counts as steady.
        extension: A part from `cutshape.levelset`.
        motion: Likewise.
        reinitialisation: Likewise.

    Example:
        >>> J = cutshape.Functional((x[0] - 0.3) * solid.dx)
        >>> paper = cutshape.AugmentedLagrangian(step=0.3)
        >>> optimiser = cutshape.Optimiser(J, phi, method=paper, max_iterations=15, verbose=False)
        >>> round(optimiser.run().objective, 3)
        -0.045
    """

    step: float = 1.0
    growth: float = 1.1
    tolerance: float = 1e-3
    extension: Callable[..., fem.Function] = Hilbertian()  # noqa: RUF009
    motion: Callable[..., None] = Transport()  # noqa: RUF009
    reinitialisation: Callable[..., None] = Picard()  # noqa: RUF009

    def __post_init__(self) -> None:
        check_positive(self, "step", "growth", "tolerance")
        check_parts(self)

    def start(self) -> Multipliers:
        return Multipliers()

    def advance(self, iterate: Iterate, state: Multipliers) -> Outcome:
        site = core(iterate)
        model, point, gradients, k = site.model, site.point, site.gradients, site.model.terms
        per_cell = model.per_cell(gradients)
        if not state.step:
            self._begin(model, point, per_cell, state)
        scales, penalties = np.array(state.scales), np.array(state.penalties)

        def pull(at: Point) -> Array:
            estimate = state.multipliers + penalties * at.excess / scales
            return np.where(model.equality, estimate, np.maximum(estimate, 0))

        shares = np.array(state.shares or np.eye(k)[point.terms.argmax()])
        reach = shares @ per_cell[:k] or per_cell[:k].max() or 1.0

        def shared(at: Point) -> Array:
            return _on_simplex(shares + _SHARING * (at.terms - at.objective) / reach)

        lagrangian = shared(point) @ gradients[:k] + (pull(point) / scales) @ gradients[k:]
        speed = iterate.speed(lagrangian)
        speed /= largest(model.comm, speed) or 1.0
        speed *= model.design.base.cache.once("smallest cell", lambda: _smallest_cell(model))
        step = state.step
        for attempt in range(_ATTEMPTS):
            try:
                site.mover.step(point.phi, step * speed, step)
                trial = model.evaluate()
                break
            except SolveError as error:
                model.restore(point)
                step /= 2
                if attempt == _ATTEMPTS - 1:
                    return Outcome(None, reason=f"even the shortest step fails: {error}")

        updated = pull(trial)
        added = (updated**2 - np.square(state.multipliers)) / (2 * penalties)
        merits = [*state.merits, trial.objective + float(added.sum())][-2 * _WINDOW :]
        state.merits, state.multipliers = merits, updated.tolist()
        state.shares = shared(trial).tolist()
        state.count, state.since_shrinking = state.count + 1, state.since_shrinking + 1
        if state.count % _WINDOW == 0:
            state.penalties = (penalties * self.growth).tolist()
        if state.since_shrinking >= 2 * _WINDOW and _oscillates(merits):
            state.step, state.since_shrinking = 0.75 * state.step, 0
        spread = np.ptp(merits[-_WINDOW - 1 :])
        steady = state.count > _WINDOW and spread <= self.tolerance * abs(merits[-1])
        # A bound may be large only by its offset, as a temperature in kelvin is.
        slack = MET * np.minimum(scales, 10 * per_cell[k:])
        gap = state.shares @ (trial.objective - trial.terms)
        steady &= gap <= MET * np.clip(abs(trial.objective), reach, 10 * reach)
        accepted = Iterate(replace(site, point=trial))
        if steady and (model.violation(trial.excess) <= slack).all():
            return Outcome(accepted, step, "the augmented Lagrangian is steady", True)
        return Outcome(accepted, step)

    def _begin(self, model: Model, point: Point, per_cell: Array, state: Multipliers) -> None:
        scales = np.maximum(np.abs(model.bound), per_cell[model.terms :])
        scales[scales == 0] = 1
        # The usual first penalty, 0.1 |J| / |c|^1.5, is infinite for a feasible start.
        size = max(abs(point.objective), per_cell[point.terms.argmax()]) or 1.0
        penalties = 0.1 * size / np.maximum(np.abs(point.excess) / scales, 0.1) ** 1.5
        state.scales, state.penalties = scales.tolist(), penalties.tolist()
        state.multipliers, state.step = [0.0] * len(scales), self.step


def _on_simplex(values: Array) -> Array:
    """The nearest weights that are not negative and add up to 1."""
    levels = (np.cumsum(np.sort(values)[::-1]) - 1) / np.arange(1, len(values) + 1)
    return np.asarray(np.maximum(values - levels.max(), 0))


def _smallest_cell(model: Model) -> float:
    grid = model.design.base
    diameters = grid.mesh.h(grid.dim, np.arange(grid.num_cells, dtype=np.int32))
    return float(model.comm.allreduce(diameters.min(initial=np.inf), op=MPI.MIN))


def _oscillates(merits: list[float]) -> bool:
    """Whether the history goes to and fro much more than it goes anywhere."""
    changes = np.diff(merits)
    return bool(np.abs(changes).sum() > 3 * abs(changes.sum()))
