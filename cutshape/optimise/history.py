"""What a run reports: a record for each iteration, and a result. Pickles name this file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cutshape.errors import InputError
from cutshape.optimise.check import Check
from cutshape.optimise.summary import Portrait, as_html


@dataclass(frozen=True)
class Iteration:
    """One accepted design. Iteration 0 is the start.

    Attributes:
        iteration: Its number.
        objective: The objective of the design.
        constraints: The value of the functional of each constraint.
        step: The furthest that the interface was asked to move, in cells. In the layout stage,
            the largest change of a density.
        seconds: The wall time of this iteration.
        evaluations: How many designs have been solved for so far, rejected ones included.
        krylov: The Krylov iterations of this iteration's state and adjoint solves.
        stage: ``"layout"``, in which the values are those of a density, or ``"sharp"``.
        refinements: How many times the mesh has been refined.

    Example:
        >>> J = cutshape.Functional((x[0] - 0.3) * solid.dx)
        >>> start = next(iter(cutshape.Optimiser(J, phi, verbose=False)))
        >>> start.iteration, start.stage, round(abs(start.objective), 6)
        (0, 'sharp', 0.0)
    """

    iteration: int
    objective: float
    constraints: list[float]
    step: float
    seconds: float
    evaluations: int
    krylov: int
    stage: str = "sharp"
    refinements: int = 0


class Live(NamedTuple):
    """What ties a result to the objects of its run."""

    phi: Any
    final: Callable[[Any], Any]
    labels: list[str]
    portrait: Portrait


@dataclass(frozen=True)
class Result:
    """How a run ended. Its fields are plain data, and `phi` and `final` give the design.

    In a notebook it shows as a summary, with a picture of its design.

    Attributes:
        objective: The objective of the design.
        constraints: The value of the functional of each constraint.
        iterations: How many steps were taken.
        evaluations: How many designs were solved for, rejected ones included.
        converged: Whether the method's stopping rule was met, by a design that obeys the rules
            and carries its loads.
        reason: Why the run stopped.
        history: An `Iteration` for the start and for each step.
        timings: Seconds per phase of work, as the mean over ranks, since the job started or
            was resumed.
        check: The design on a finer mesh, or None if it was not checked.

    Example:
        >>> J = cutshape.Functional((x[0] - 0.3) * solid.dx)
        >>> result = cutshape.Optimiser(J, phi, max_iterations=2, verbose=False).run()
        >>> result.converged, result.reason
        (False, 'reached max_iterations (2)')
    """

    objective: float
    constraints: list[float]
    iterations: int
    evaluations: int
    converged: bool
    reason: str
    history: list[Iteration] = field(repr=False)
    timings: dict[str, float] = field(repr=False)
    check: Check | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_design"}

    @property
    def phi(self) -> Any:
        """The level set on the last mesh, or the list of them, as the run was given."""
        return self._live().phi

    def final(self, item: Any) -> Any:
        """What a part of the problem has become on the last mesh. Collective.

        With no refinements, that is the very object.

        Args:
            item: A state or another function of the problem, a UFL expression of those, a
                `Cut`, a `Phase`, a `Region` or a `Functional`.

        Example:
            >>> J = cutshape.Functional((x[0] - 0.3) * solid.dx)
            >>> result = cutshape.Optimiser(J, phi, refinements=1, verbose=False).run()
            >>> round(integral(1 * result.final(solid).dx), 2), result.phi is phi
            (0.3, False)
        """
        return self._live().final(item)

    def _repr_png_(self) -> bytes | None:
        return self._live().portrait.png() if "_design" in vars(self) else None

    def _repr_html_(self) -> str:
        names = [f"constraint_{i}" for i in range(len(self.constraints))]
        names = self._live().labels if "_design" in vars(self) else names
        values = [self.objective, *self.constraints]
        return as_html(verdict(self, ()), names, values, self.check, self._repr_png_())

    def _live(self) -> Any:
        if "_design" not in vars(self):
            raise _NoDesignError("A copy of a Result holds no design. Use cutshape.load_design.")
        return vars(self)["_design"]


class _NoDesignError(InputError, AttributeError):
    """What lists the attributes of an object passes over it."""


def attach(result: Result, live: Live) -> None:
    """Join the design to a result. That is no field, so `dataclasses.asdict` gives plain data."""
    vars(result)["_design"] = live


def verdict(result: Result, unmet: Sequence[str]) -> str:
    """The last line of a run."""
    start = "Converged" if result.converged else "Not converged"
    effort = f"{result.iterations} iterations ({result.evaluations} state solves)"
    if unmet and not result.converged:
        effort += f", with {' and '.join(unmet)}"
    return f"{start} after {effort}: {result.reason}."
