"""The stages of a run: which come, and how one hands over to the next."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from cutshape.errors import InputError, SolveError
from cutshape.optimise import refusals, start
from cutshape.optimise.connection import drop_islands, undo_cracks, whole_contour
from cutshape.optimise.layout import Layout
from cutshape.optimise.method import Method, Outcome
from cutshape.optimise.model import Model, Point
from cutshape.optimise.removal import close_gaps
from cutshape.optimise.sizes import Sizes
from cutshape.parallel import anywhere, largest
from cutshape.quadrature.rules import Array
from cutshape.rewrite.relaxation import NoRelaxation

_WIDER = (1.0, 1.05, 1.12, 1.25, 1.6, 2.5)
_BACKING = 1.8
"""How deep, in cells, kept solid on the boundary is made: two layers of a regular mesh."""


class Sharp:
    """The sharp stage: a method moves the interface of the cut problem. Collective."""

    name = "sharp"

    def __init__(self, model: Model, sizes: Sizes, method: Method) -> None:
        self.model, self._sizes, self._method = model, sizes, method
        self.state = method._state()

    def evaluate(self) -> Point:
        """Solve for the current phi."""
        return self.model.evaluate()

    def forget(self) -> None:
        """The problem has changed, so start the method afresh."""
        self.state = self._method._state()

    def design(self, point: Point) -> Array:
        """The level set of a point."""
        return point.phi

    def advance(self, point: Point) -> Outcome:
        """Take a step."""
        return self._method._advance(self.model, self._sizes, point, self.state)


type Stage = Layout | Sharp


class Stages:
    """Makes the stages of one run, each with its first point. Every method is collective."""

    def __init__(self, model: Model, sizes: Sizes, method: Method, layout: bool | None) -> None:
        self._model, self._sizes, self._method, self._layout = model, sizes, method, layout
        self._guesses = [state.x.array.copy() for state in model.states]
        self.given = model.kept

    def check(self) -> None:
        """Refuse volumes that the kept regions or the rules exclude, and back the kept solid."""
        model, thickness = self._model, self._sizes.asked[0]
        if reason := refusals.out_of_reach(model, self.given):
            raise InputError(f"{reason} Change the target or the kept regions.")
        if not self._method._keeps_sizes:
            return
        depth = np.maximum(_BACKING * model.h * bool(model.problems), thickness - model.h)
        kept = self.given.backed(model.grid, depth).rounded(model.grid, self._sizes.gap / 2)
        least = refusals.least_volume(model, thickness) if thickness else 0.0
        if not (reason := refusals.out_of_reach(model, kept, least)):
            model.kept = kept
        elif thickness:
            raise InputError(
                f"With MinThickness({thickness:g}), {reason} Allow more volume or thinner members."
            )

    def first(self) -> tuple[Stage, Point]:
        """The stage that a new run begins with."""
        model = self._model
        if not self._layout and not anywhere(
            model.comm, (model.phi.x.array < 0) & ~self.given.void
        ):
            raise InputError("The inside phase is empty: phi is nowhere negative. Check its sign.")
        full = start.fills(model)
        if self._layout or (full and self._layout is None and model.problems):
            try:
                stage = self.layout()
                stage.begin()
                return stage, stage.evaluate()
            except NoRelaxation as error:
                if self._layout:
                    raise InputError(
                        f"There is no layout stage for this problem, since {error}. Leave layout "
                        "out, and start from level_set(mesh) or from a shape."
                    ) from None
            except SolveError:  # grey material may be too weak for a nonlinear problem
                if self._layout:
                    raise
        outside = ((model.phi.x.array >= 0) | model.kept.void) & ~model.kept.solid
        if full and (self._layout is None or not anywhere(model.comm, outside)):
            return self._sharp_from(start.opened(model))
        return self._sharp_from(model.phi.x.array.copy())

    def layout(self) -> Layout:
        """The layout stage, with no state yet."""
        return Layout(self._model, self._sizes)

    def sharp(self) -> Sharp:
        """The sharp stage, with a fresh state."""
        return Sharp(self._model, self._sizes, self._method)

    def sharpened(self, layout: Layout, point: Point) -> tuple[Sharp, Point]:
        """The sharp stage, from the contour of a density.

        A grey member may fall below the contour. The contour then widens until the loads hold.
        """
        model, free = self._model, ~self._model.kept.any
        if largest(model.comm, point.phi[free]) + largest(model.comm, 1 - point.phi[free]) < 1.1:
            return self._sharp_from(start.opened(model))  # a uniform density has no shape to offer
        found = None
        for share in _WIDER:
            self._mend(
                whole_contour(model, point.phi, layout.level(point, share)), exact=share == 1
            )
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Part of the load")
                    first = self._solved()
            except SolveError:
                continue
            if first.stranded.max(initial=0) < 0.02:
                found = found or first
                bounds = ~model.equality & ~model.cheap
                if (first.excess[bounds] <= 0).all() or model.cheap.any():
                    return self.sharp(), first
                if share > 1.2:
                    break
        if found is None:
            return self._sharp_from(start.opened(model))
        model.restore(found)
        return self.sharp(), model.evaluate()

    def _mend(self, values: Array, exact: bool) -> None:
        """Put a contour into phi, less what the mesh cannot resolve, and on its volume."""
        model = self._model
        model.set(values)
        self._method._prepare(model)
        before = model.phi.x.array.copy()
        close_gaps(model, self._sizes.limits(before))
        undo_cracks(model.grid, model.phi.x.array, before)
        drop_islands(model)
        self._method._prepare(model)
        mended = model.phi.x.array.copy()

        def excess(offset: float, row: int) -> float:
            model.set(mended + offset * model.h)
            model.kept.clamp(model.phi.x.array)
            undo_cracks(model.grid, model.phi.x.array, mended)
            return float(model.excess(np.array([row]))[0])

        for row in np.flatnonzero(model.cheap & exact):
            if (model.equality[row] or excess(0, row) > 0) and excess(-0.3, row) * excess(
                0.3, row
            ) < 0:
                root = brentq(excess, -0.3, 0.3, (row,), xtol=1e-10)
                if excess(root + 1e-9, row) > 0:
                    excess(root - 1e-9, row)
                return
        model.set(mended)

    def resume(self, stage: Stage) -> list[str]:
        """Fit a loaded design to the kept regions, and say so if that changes it."""
        model, values = self._model, self._model.phi.x.array
        if isinstance(stage, Layout):
            kept = model.kept
            stage.state.variables = np.where(kept.any, kept.solid, stage.state.variables)
        elif anywhere(model.comm, self.given.broken(values)):
            self._method._prepare(model)
            return ["The kept regions have changed, and the design now follows them."]
        elif anywhere(model.comm, model.kept.broken(values)):  # saved with no backing
            model.kept = self.given
        return []

    def contoured(self, point: Point) -> Point:
        """The values of the contour in phi, or NaN if it cannot be solved. This is no step."""
        model, count = self._model, self._model.effort.evaluations
        try:
            return self._solved()
        except SolveError:
            return replace(point, objective=np.nan, values=np.full_like(point.values, np.nan))
        finally:
            model.effort.evaluations = count

    def _solved(self) -> Point:
        """Solve the cut problem from the user's first guesses, not from a density's states."""
        for state, guess in zip(self._model.states, self._guesses, strict=True):
            state.x.array[:] = guess
        return self._model.evaluate()

    def _sharp_from(self, values: Array) -> tuple[Sharp, Point]:
        model = self._model
        model.set(values)
        self._method._prepare(model)
        return self.sharp(), self._solved()
