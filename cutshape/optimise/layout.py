"""The layout stage: a filtered density, optimised through the user's own forms."""

from dataclasses import dataclass, field, replace

import numpy as np
import ufl
from scipy.optimize import brentq

from cutshape.assembly.assemble import assemble_scalar
from cutshape.errors import SolveError
from cutshape.optimise import asymptotes
from cutshape.optimise.density import Filter, level_of
from cutshape.optimise.method import Outcome, State
from cutshape.optimise.model import Model, Point
from cutshape.optimise.sizes import Sizes
from cutshape.parallel import largest, total
from cutshape.quadrature.rules import Array
from cutshape.rewrite.relaxation import Relaxation

_FILTER = 0.5
"""The length of the filter, in cells."""
_SLOPES = ((1.5,2),(2,4),(2,8),(3,16))
_PEAKS = ((3,1),(3,2),(3,4),(3,8))
_MOVE = 0.3
"""The most that a variable changes in a step."""
_PROGRESS = 3e-3
"""A slope has done its work when steps gain less than this share of what all the material does."""
_STRAY = 0.1
_WINDOW = 3
_UNIFORM = 0.7
"""The first density, if no volume is asked for."""
DEBUG = False


@dataclass
class Densities(State):
    """The state of the layout stage."""

    level: int = 0
    """Which slope the projection has."""
    move: float = np.inf
    gains: list[float] = field(default_factory=list)
    """Of the latest steps at this slope."""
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
        self._sharp, self._relaxation = sharp, Relaxation(sharp.phi)
        objective, *others = self._relaxation.functionals(sharp.functionals)
        pairs = zip(sharp.constraints, others, strict=True)
        constraints = [replace(constraint, functional=relaxed) for constraint, relaxed in pairs]
        self.model = Model(objective, self._relaxation.field, constraints, sharp.kept, sharp.effort)
        self._filter = Filter(sharp, np.maximum(_FILTER * sharp.h, max(sizes.asked) / 4))
        self._slopes = _PEAKS if sizes.peaks or self._relaxation.mixed else _SLOPES
        self._volume = self._relaxation.density * ufl.dx(degree=1)
        self.state = Densities()

    def begin(self) -> None:
        """Start from the uniform density that meets a constraint on volume, or its like."""
        model, kept = self.model, self.model.kept
        self._relaxation.power.value, self._relaxation.slope.value = self._slopes[0]

        def uniform(density: float) -> Array:
            return np.where(kept.any, kept.solid, density)

        def excess(density: float, row: int) -> float:
            model.set(self._filter(uniform(density)))
            return float(model.excess(np.array([row]))[0])

        meeting = [
            brentq(excess, 0.01, 1, (row,), xtol=1e-12)
            for row in np.flatnonzero(model.cheap)
            if excess(0.01, row) * excess(1, row) < 0 and (model.equality[row] or excess(1, row) > 0)
        ]
        variables = uniform(min(meeting, default=_UNIFORM))
        reach = np.full_like(variables, asymptotes.FIRST_REACH)
        self.state = Densities(variables=variables, change=0 * variables, reach=reach)

    def evaluate(self) -> Point:
        """Solve for the current variables."""
        return self._evaluate(self.state.variables, self.state.level)

    def _evaluate(self, variables: Array, level: int) -> Point:
        self._relaxation.power.value, self._relaxation.slope.value = self._slopes[level]
        self.model.set(self._filter(variables))
        return self.model.evaluate()

    def forget(self) -> None:
        """The problem has changed, so the last steps say nothing of its progress."""
        self.state.gains = []

    def level(self, point: Point, share: float = 1.0) -> float:
        """The contour that holds a share of the volume of a density."""
        self.model.set(point.phi)
        return level_of(self._sharp, point.phi, share * assemble_scalar(self._volume))

    def design(self, point: Point) -> Array:
        """The level set of the contour."""
        values = (self.level(point) - point.phi) * self.model.h
        self.model.kept.clamp(values)
        return values

    def advance(self, point: Point) -> Outcome:
        """Take a step, or make the projection steeper if steps have stopped gaining."""
        model, state, grid = self.model, self.state, self.model.grid
        if len(state.gains) >= _WINDOW and np.mean(state.gains) < _PROGRESS / (3 if self._slopes is _PEAKS else 1):
            if state.level + 1 == len(self._slopes):
                return Outcome(None, reason="the layout has settled", converged=True)
            steeper = self._evaluate(state.variables, state.level + 1)
            state.level, state.gains = state.level + 1, []
            return Outcome(steeper)

        x, owned, free = state.variables, slice(grid.num_vertices), ~model.kept.any
        gradients = np.array([self._filter.transposed(g) for g in model.gradients()])
        volumes = grid.volumes[owned] / total(model.comm, grid.volumes[owned])
        scales, move = model.products(np.abs(gradients), x), min(state.move, _MOVE)
        while move > _MOVE / 64:
            low, high = -free[owned].astype(float) * np.minimum(x, move)[owned], (free * np.minimum(1 - x, move))[owned]
            subproblem = asymptotes.Subproblem(
                model.comm, gradients[:, owned], state.reach[owned], low, high, volumes
            )
            found, multipliers = subproblem.solve(point.excess, model.equality)
            change, weights = grid.shared(found), np.append(1, multipliers)
            unit = np.abs(weights) @ scales or np.inf
            try:
                trial = self._evaluate(x + change, state.level)
                fall = np.append(point.objective - trial.objective, point.excess - trial.excess)
                gain = float(weights @ fall) / unit
                strayed = model.violation(trial.excess) - model.violation(point.excess)
                gain = gain if (strayed <= _STRAY * scales[1:]).all() else -np.inf
            except SolveError:
                gain = -np.inf
            promised = -float(model.products(weights @ gradients, change)) / unit
            if DEBUG:
                print(f"    level {state.level} move {move:.3f} gain {gain:.5f} prom {promised:.5f}")
            if gain > min(promised, 0) - _PROGRESS:
                state.reach = asymptotes.adapted(state.reach, state.change, change)
                state.variables, state.change = x + change, change
                state.move = move * (1.2 if gain > 0.25 * promised else 0.7)
                missed = np.abs(multipliers) @ model.violation(trial.excess) / unit
                state.gains = [*state.gains, abs(gain) + missed][-_WINDOW:]
                return Outcome(trial, largest(model.comm, change))
            model.restore(point)
            move /= 2
        state.gains, state.move = [0.0] * _WINDOW, np.inf
        return self.advance(point)
