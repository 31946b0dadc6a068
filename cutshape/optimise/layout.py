"""The layout stage: a filtered density, optimised through the user's own forms."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import ufl

from cutshape.assembly.assemble import assemble_scalar
from cutshape.errors import SolveError
from cutshape.optimise import amounts, asymptotes
from cutshape.optimise.acceptance import GROW, SHRINK
from cutshape.optimise.cells import uneven
from cutshape.optimise.density import Filter, levels_of
from cutshape.optimise.design import Design
from cutshape.optimise.model import Model, Point, Progress
from cutshape.optimise.sizes import Sizes
from cutshape.optimise.state import State
from cutshape.parallel import largest, total
from cutshape.quadrature.rules import Array
from cutshape.rewrite.grains import CellRelaxation
from cutshape.rewrite.relaxation import Relaxation


@dataclass(frozen=True)
class Schedule:
    """A continuation, from a nearly convex problem to one that is nearly black and white.

    Attributes:
        levels: The power of the stiffness and the slope of the projection, at each level.
        leaks: How far the density may stray from `Casting` and `Overhang` at each, if at all.
        length: Of the filter, in cells.
        progress: A level ends when steps gain less than this share of what all the material does.
    """

    levels: tuple[tuple[float, float], ...]
    leaks: tuple[float, ...] = ()
    length: float = 0.5
    progress: float = 3e-3


_PLANE = Schedule(((2, 4), (2, 8), (3, 16)))
_SPACE = Schedule(((1.5, 2), (2, 4), (2, 8), (3, 16)), length=0.25)
"""Members are few cells across in 3D. A wide filter or an early power drops those that pay."""
_DELICATE = Schedule(((3, 1), (3, 2), (3, 4), (3, 8)), progress=1e-3)
"""For peaks of stress, and for two phases that both conduct: a low power leaves these grey."""
_BUCKLING = Schedule(((2, 2), (3, 4), (4, 4), (4, 8)), progress=2e-3)
"""Below a power of 3, a member buckles later the wider and greyer it is."""
_DIRECTED = Schedule(((3, 1), (4, 2), (4, 4)), (1.3, 0.6, 0.15), progress=1e-3)
"""For casting and printing. Without a leak, a uniform density is one great tie, and cannot move.
A steep projection would keep it near that tie, and a low power would leave grey webs and props."""
_CELL = ((3, 4), (3, 8), (3, 16))
"""The levels of a periodic design. With a lower power, an even grey is stiffer than any cell."""
_MOVE = 0.3
"""The most that a variable changes in a step."""
_STRAY = 0.1
"""How far from a constraint a step may end, as a share of what all the material does."""
_NOISE = 3e-3
"""The loss that a step may bring, on the same scale."""
_SHORT, _LONG = 3, 10
"""How many steps show that a smooth history is level, and how many that a noisy one is."""


@dataclass
class Densities(State):
    """The state of the layout stage."""

    level: int = 0
    """Of the schedule."""
    move: float = _MOVE
    """The most that a variable may change in the next step."""
    values: list[list[float]] = field(default_factory=list)
    """The objective and the excess of each row, at the latest points of this level."""
    weights: list[float] = field(default_factory=list)
    """Their factors in the last Lagrangian, over what all the material does."""
    variables: Array = field(default_factory=lambda: np.zeros(0))
    change: Array = field(default_factory=lambda: np.zeros(0))
    """Of the variables, in the last step."""
    reach: Array = field(default_factory=lambda: np.zeros(0))
    """The distance to the asymptotes."""


class Layout:
    """Moving asymptotes on the relaxed problem, with a projection that steepens. Collective.

    Attributes:
        model: The relaxed problem.
    """

    name = "layout"

    def __init__(self, sharp: Model, sizes: Sizes) -> None:
        kind = Relaxation if sharp.grid.periodic is None else CellRelaxation
        self._relaxation = kind(sharp.design.functions)
        objective, *others = self._relaxation.functionals(sharp.functionals)
        pairs = zip(sharp.constraints, others, strict=True)
        constraints = [replace(constraint, functional=relaxed) for constraint, relaxed in pairs]
        fields = Design(self._relaxation.fields, sharp.grid)
        self.model = Model(objective, fields, constraints, sharp.kept, sharp.shaping, sharp.effort)
        delicate = sizes.peaks or self._relaxation.mixed
        self._schedule = _DELICATE if delicate else _PLANE if sharp.grid.dim == 2 else _SPACE
        if sharp.grid.periodic is not None and not sizes.peaks:
            self._schedule = replace(self._schedule, levels=_CELL)
        if self._relaxation.buckles:
            self._schedule = replace(_BUCKLING, length=self._schedule.length)
        if sharp.shaping.directed:
            self._schedule = replace(_DIRECTED, length=self._schedule.length)
        thickness, gap = sizes.asked  # a gap leaves members free to be thin, so it counts less
        h = sharp.design.base.spacing
        length = np.maximum(self._schedule.length * h, max(thickness / 4, gap / 6))
        self._filter = Filter(sharp, length)
        self._volumes = [density * ufl.dx(degree=1) for density in self._relaxation.densities]
        self.state = Densities()

    def begin(self) -> None:
        """Start from the uniform density that meets a constraint on volume, or its like."""
        model, kept = self.model, self.model.kept
        self._set_level(0)

        def uniform(*densities: float) -> Array:
            return np.where(kept.any, kept.solid, uneven(model, model.design.spread(densities)))

        def excess(*densities: float) -> Array:
            model.set(self._filter(uniform(*densities)))
            return model.excess(np.flatnonzero(model.cheap))

        variables = uniform(
            *amounts.uniform(excess, model.equality[model.cheap], len(model.design))
        )
        reach = np.full_like(variables, asymptotes.FIRST_REACH)
        self.state = Densities(variables=variables, change=0 * variables, reach=reach)

    def evaluate(self) -> Point:
        """Solve for the current variables."""
        return self._evaluate(self.state.variables, self.state.level)

    def _evaluate(self, variables: Array, level: int) -> Point:
        self._set_level(level)
        self.model.set(self._filter(variables))
        return self.model.evaluate()

    def _set_level(self, level: int) -> None:
        schedule = self._schedule
        self._relaxation.power.value, self._relaxation.slope.value = schedule.levels[level]
        self._filter.leak = schedule.leaks[level] if schedule.leaks else 0.0

    def forget(self) -> None:
        """The problem has changed, so the last steps say nothing of its progress."""
        self.state.values = []

    def volumes(self, point: Point) -> Array:
        """That of each density."""
        self.model.set(point.phi)
        return np.array([*map(assemble_scalar, self._volumes)])

    def design(self, point: Point) -> Array:
        """The level set of the contour, with no leak in the rules."""
        field, kept, shaping = point.phi, self.model.kept, self.model.shaping
        field = shaping.density(field, kept.solid, kept.void, 0.0)[0] if shaping.directed else field
        values = (levels_of(self.model.design, field, self.volumes(point)) - field) * self.model.h
        kept.clamp(values)
        shaping.contour(values)
        kept.clamp(values)
        return values

    def advance(self, point: Point) -> Progress:
        """Take a step, or go to the next level if steps have stopped gaining."""
        state, schedule = self.state, self._schedule
        gaining = self._gaining()
        if gaining and (outcome := self._step(point)):
            return outcome
        if state.level + 1 == len(schedule.levels):
            return Progress(None, reason="the layout has settled", converged=True)
        steeper = self._evaluate(state.variables, state.level + 1)
        state.level, state.values = state.level + 1, []
        state.move = state.move if not gaining else _MOVE
        return Progress(steeper)

    def _gaining(self) -> bool:
        """Whether the last few steps still change much, and a longer history has a trend."""
        values, weights = np.array(self.state.values), np.array(self.state.weights)
        if len(values) <= _SHORT:
            return True
        gains, progress = -np.diff(values @ weights), self._schedule.progress
        misses = self.model.violation(values[1:, 1:]) @ np.abs(weights[1:])
        level = (np.abs(gains) + misses)[-_SHORT:].mean() < progress
        return not level and bool(len(gains) < _LONG or gains.mean() >= progress / 2)

    def _step(self, point: Point) -> Progress | None:
        """Halve the move limit until the Lagrangian falls, if it ever does."""
        model, state, grid = self.model, self.state, self.model.grid
        x, owned, free = state.variables, slice(grid.num_vertices), ~model.kept.any
        gradients = self._filter.transposed(x, model.gradients())
        volumes = grid.volumes[owned] / total(model.comm, grid.volumes[owned])
        scales, move = model.products(np.abs(gradients), x), min(state.move, _MOVE)
        while move > _MOVE / 64:
            down, up = (free * np.minimum([x, 1 - x], move))[:, owned]
            subproblem = asymptotes.Subproblem(
                model.comm, gradients[:, owned], state.reach[owned], -down, up, volumes, point.terms
            )
            found, multipliers = subproblem.solve(point.excess, model.equality, model.modal)
            change, weights = grid.shared(found), np.append(1, multipliers)
            factors = np.append(subproblem.shares, multipliers)
            unit = np.abs(factors) @ scales or np.inf
            promised = model.promise(point, gradients, factors, -change) / unit
            with suppress(SolveError):
                trial = self._evaluate(x + change, state.level)
                before, after = (
                    [p.objective, *model.pooled(p.excess).tolist()] for p in (point, trial)
                )
                gain = float(weights @ np.subtract(before, after)) / unit
                missed = model.violation(np.array(after[1:]))
                strays = missed > np.maximum(
                    model.violation(np.array(before[1:])), _STRAY * scales[model.terms :]
                )
                if not strays.any() and gain > min(promised, 0) - _NOISE:
                    state.reach = asymptotes.adapted(state.reach, state.change, change)
                    state.variables, state.change = x + change, change
                    state.move = move * (GROW if gain > promised / 4 else SHRINK)
                    state.values = [*(state.values or [before]), after][-_LONG - 1 :]
                    state.weights = (weights / unit).tolist()
                    return Progress(trial, largest(model.comm, change))
            model.restore(point)
            move /= 2
        return None
