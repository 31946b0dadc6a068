"""The stages of a run: which come, and how one hands over to the next."""

from dataclasses import replace
from typing import Any

import numpy as np

from cutshape.errors import InputError, SolveError
from cutshape.facade import core
from cutshape.optimise import handover, refusals, start
from cutshape.optimise.augmented import AugmentedLagrangian
from cutshape.optimise.iterate import Iterate, Site
from cutshape.optimise.layout import Layout
from cutshape.optimise.method import Method, Outcome
from cutshape.optimise.model import Model, Point, Progress
from cutshape.optimise.mover import Mover
from cutshape.optimise.null_space import NullSpace
from cutshape.optimise.sizes import Sizes
from cutshape.optimise.state import State, stored
from cutshape.parallel import anywhere, together
from cutshape.quadrature.rules import Array
from cutshape.rewrite.relaxation import NoRelaxation

_BACKING = 1.8
"""How deep, in cells, kept solid on the boundary is made: two layers of a regular mesh."""


class Sharp:
    """The sharp stage: a method moves the interface of the cut problem. Collective."""

    name = "sharp"

    def __init__(self, model: Model, sizes: Sizes, method: Method) -> None:
        self.model, self._sizes, self._method = model, sizes, method
        self._name = type(method).__name__
        self.forget()

    def evaluate(self) -> Point:
        """Solve for the current phi."""
        return self.model.evaluate()

    def forget(self) -> None:
        """The problem has changed, so start the method afresh."""
        self.state = self._method.start()
        if not isinstance(self.state, State):
            raise InputError(
                f"{self._name}.start must return a cutshape.State: {self.state!r:.60}."
            )

    def design(self, point: Point) -> Array:
        """The level set of a point."""
        return point.phi

    def advance(self, point: Point) -> Progress:
        """Take a step. The model then holds the accepted design, if there is one."""
        model, method = self.model, self._method
        site = Site(model, self._sizes, Mover(method, model), point)
        outcome = method.advance(Iterate(site), self.state)
        self._check(outcome)
        iterate, reason, converged = outcome.iterate, outcome.reason, bool(outcome.converged)
        if iterate is not None and anywhere(model.comm, model.values != core(iterate).point.phi):
            model.restore(core(iterate).point)  # it is not the last trial
            model.evaluate()
        if converged and type(method) not in (NullSpace, AugmentedLagrangian):
            last = iterate or Iterate(site)
            flaw = "" if last.feasible else "a constraint is not met"
            if flaw := flaw or self._sizes.broken(last.phi):
                reason, converged = f"{reason}, but {flaw}", False
        accepted = None if iterate is None else core(iterate).point
        return Progress(accepted, float(outcome.step), reason, converged)

    def _check(self, outcome: Any) -> None:
        """Refuse an answer that would hang the run, or lose a part of it."""
        what, comm = f"{self._name}.advance", self.model.comm
        if not isinstance(outcome, Outcome) or not isinstance(outcome.iterate, Iterate | None):
            raise InputError(
                f"{what} must return a cutshape.Outcome of an Iterate or None: {outcome!r:.60}."
            )
        if outcome.iterate is not None and core(outcome.iterate).model is not self.model:
            raise InputError(f"{what} has returned an Iterate of another run or mesh.")
        if (outcome.iterate is None or outcome.converged) and not outcome.reason:
            raise InputError(f"{what} must give a reason when it stops or accepts no design.")
        decision = outcome.iterate is None, not outcome.reason, bool(outcome.converged)
        if len(set(comm.allgather(decision))) > 1:
            raise InputError(f"{what} has decided differently on some ranks. Use iterate.dot.")
        with together(comm, "Checking the state of the method", InputError):
            stored(self.state, len(self.model.values))


type Stage = Layout | Sharp


class Stages:
    """Makes the stages of one run, each with its first point. Every method is collective."""

    def __init__(self, model: Model, sizes: Sizes, method: Method, layout: bool | None) -> None:
        self.model, self.sizes, self.method, self._layout = model, sizes, method, layout
        self.mover = Mover(method, model)
        self._guesses = [state.x.array.copy() for state in model.states]
        self._asked = kept = model.kept
        if model.shaping.shapers:
            closed = model.shaping.closed(kept.solid, kept.void, start.ends(model))
            model.kept = kept.enlarged(model.grid, *closed)
        self._given = model.kept

    def check(self) -> None:
        """Refuse volumes that the kept regions or the rules exclude, and back the kept solid."""
        model, thickness = self.model, self.sizes.asked[0]
        if reason := refusals.out_of_reach(model, self._given):
            raise InputError(f"{reason} Change the target or the kept regions.")
        if not isinstance(self.method, NullSpace):
            return
        depth = np.maximum(_BACKING * model.h * bool(model.problems), thickness - model.h)
        grid, shaping, void = model.grid, model.shaping, self._given.void
        solid = shaping.implied(self._asked.backed(grid, depth) & ~void, void)
        kept = self._given.enlarged(grid, solid, void)
        kept = kept if shaping.tip else kept.rounded(grid, self.sizes.gap / 2)
        alone = len(model.design) == 1  # or else it is not known which phase carries the load
        least = refusals.least_volume(model, thickness) if thickness and alone else 0.0
        if not (reason := refusals.out_of_reach(model, kept, least)):
            model.kept = kept
        elif thickness:
            raise InputError(
                f"With MinThickness({thickness:g}), {reason} Allow more volume or thinner members."
            )

    def first(self) -> tuple[Stage, Point]:
        """The stage that a new run begins with."""
        model, design = self.model, self.model.design
        full = start.filling(model)
        relax = self._layout or (full[0] and self._layout is None and model.problems)
        for k, inside in enumerate(design.parts((model.values < 0) & ~self._given.void)):
            if not relax and not anywhere(model.comm, inside):
                name = "phi" if len(design) == 1 else f"level set {k} of the list"
                raise InputError(
                    f"The inside phase is empty: {name} is nowhere negative. Check its sign."
                )
        if relax:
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
        outside = ((model.values >= 0) | model.kept.void) & ~model.kept.solid
        sealed = [not anywhere(model.comm, part) for part in design.parts(outside)]
        opening = np.array(full) & (np.array(sealed) | (self._layout is None))
        values = model.values.copy()
        if opening.any():
            values = np.where(design.spread(opening), start.opened(model), values)
        return self._sharp_from(values)

    def layout(self) -> Layout:
        """The layout stage, with no state yet."""
        return Layout(self.model, self.sizes)

    def sharp(self) -> Sharp:
        """The sharp stage, with a fresh state."""
        return Sharp(self.model, self.sizes, self.method)

    def sharpened(self, layout: Layout, point: Point) -> tuple[Sharp, Point]:
        """The sharp stage, from the contour of a density, or as if there had been no layout."""
        first = handover.contour(self.model, self.sizes, self.mover, layout, point, self._solved)
        return (self.sharp(), first) if first else self._sharp_from(start.opened(self.model))

    def continued(self) -> tuple[Sharp, Point]:
        """The sharp stage, from the design that phi holds, which comes from a coarser mesh."""
        return self._sharp_from(self.model.values.copy())

    def resume(self, stage: Stage) -> list[str]:
        """Fit a loaded design to the kept regions, and say so if that changes it."""
        model, values = self.model, self.model.values
        if isinstance(stage, Layout):
            kept = model.kept
            stage.state.variables = np.where(kept.any, kept.solid, stage.state.variables)
        elif anywhere(model.comm, self._given.broken(values)):
            self.mover.prepare()
            return ["The kept regions have changed, and the design now follows them."]
        elif model.shaping.broken(values):
            self.mover.prepare()
            return ["The design broke a rule, and now follows it."]
        else:
            if anywhere(model.comm, model.kept.broken(values)):  # saved with no backing
                model.kept = self._given
            signs = self._asked.by_signs(model.grid)
            if anywhere(model.comm, self._asked.trespassed(values) & ~signs.trespassed(values)):
                model.kept = model.kept.by_signs(model.grid)  # saved with no outlines
        return []

    def contoured(self, point: Point) -> Point:
        """The values of the contour in phi, or NaN if it cannot be solved. This is no step."""
        model, count = self.model, self.model.effort.evaluations
        if model.shaping.broken(model.values):
            self.mover.prepare()
        try:
            return self._solved()
        except SolveError:
            return replace(point, objective=np.nan, values=np.full_like(point.values, np.nan))
        finally:
            model.effort.evaluations = count

    def _solved(self) -> Point:
        """Solve the cut problem from the user's first guesses, not from a density's states."""
        for state, guess in zip(self.model.states, self._guesses, strict=True):
            state.x.array[:] = guess
        return self.model.evaluate()

    def _sharp_from(self, values: Array) -> tuple[Sharp, Point]:
        model = self.model
        model.set(values)
        self.mover.prepare()
        if model.shaping.shapers and not anywhere(model.comm, model.cut_cells().size):
            raise InputError(
                "Once it obeys the rules, the start has no interface to move. Start from "
                "level_set(mesh), or from a shape that obeys them."
            )
        return self.sharp(), self._solved()
