"""What the loop asks of a method."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from dolfinx import fem

from cutshape.errors import InputError
from cutshape.optimise.model import Model, Point
from cutshape.quadrature.rules import Array


@dataclass
class State:
    """Everything that a method carries between iterations, and so what a checkpoint holds."""

    numbers: dict[str, Any] = field(default_factory=dict)
    """Numbers and lists of numbers, the same on every rank."""
    fields: dict[str, Array] = field(default_factory=dict)
    """Values at the vertices."""


@dataclass(frozen=True)
class Outcome:
    """The result of one iteration."""

    point: Point | None
    """The accepted design, or None if the method found none."""
    step: float = 0.0
    """The furthest that the interface was asked to move, in cells."""
    reason: str = ""
    """Why to stop, if it is time."""
    converged: bool = False


class Method:
    """Settings only. The changing values are in a `State`."""

    extension: Callable[..., fem.Function]
    motion: Callable[..., None]
    reinitialisation: Callable[..., None]

    def _check_parts(self) -> None:
        for name in ("extension", "motion", "reinitialisation"):
            part = getattr(self, name)
            if not callable(part) or isinstance(part, type):
                raise InputError(
                    f"{name} must be a part from cutshape.levelset, made by calling its class, "
                    f"or a function; got {part!r}."
                )

    def _prepare(self, model: Model) -> None:
        """Turn the user's start into the first design."""
        values = model.phi.x.array
        self.reinitialisation(model.phi)
        signs = values < 0
        model.kept.clamp(values)
        if model.comm.allreduce(int((signs != (values < 0)).any())):
            self.reinitialisation(model.phi)
            model.kept.clamp(values)

    def _move(self, model: Model, start: Array, shift: Array) -> None:
        """Move the interface of ``start`` outwards by the nodal distances ``shift``."""
        model.set(start)
        self.motion(model.phi, fem.Function(model.phi.function_space, model.vector(shift)), 1.0)

    def _speed(self, model: Model, gradient: Array) -> Array:
        speed = self.extension(model.phi, model.vector(gradient), model.kept.any)
        values: Array = speed.x.array.copy()
        return values

    def _advance(self, model: Model, point: Point, state: State) -> Outcome:
        """Take one step from a design whose states are solved, and update ``state``."""
        raise NotImplementedError
