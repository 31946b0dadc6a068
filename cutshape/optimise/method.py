"""What the loop asks of a method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
from dolfinx import fem

from cutshape.errors import InputError
from cutshape.optimise.design import vector
from cutshape.optimise.model import Model, Point
from cutshape.optimise.sizes import Sizes
from cutshape.quadrature.rules import Array


@dataclass
class State:
    """What a stage carries between iterations, and so what a checkpoint holds.

    Subclasses declare their entries, each with a default, since an older checkpoint may lack it.
    An array has values at the vertices. Anything else is numbers, the same on every rank.
    """

    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The numbers and the arrays."""
        arrays = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return {k: v for k, v in vars(self).items() if k not in arrays}, arrays

    @classmethod
    def restored(cls, entries: Mapping[str, Any]) -> Self:
        """The state with those of the entries that it knows."""
        return cls(**{f.name: entries[f.name] for f in fields(cls) if f.name in entries})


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
    """The base of `NullSpace` and `AugmentedLagrangian`, which move a sharp interface.

    A method holds settings only, so one can serve many runs.
    """

    extension: Callable[..., fem.Function]
    motion: Callable[..., None]
    reinitialisation: Callable[..., None]
    _state: ClassVar[type[State]]
    _keeps_sizes: ClassVar[bool] = False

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
        self._mend(model)
        model.shaping.impose(model.values, lambda: self._mend(model))

    def _mend(self, model: Model) -> None:
        """Make phi a distance that keeps the kept regions."""
        values = model.values
        self._reinitialise(model)
        signs = values < 0
        model.kept.clamp(values)
        if model.comm.allreduce(int((signs != (values < 0)).any())):
            self._reinitialise(model)
            model.kept.clamp(values)

    def _reinitialise(self, model: Model) -> None:
        model.design.each(self.reinitialisation)

    def _move(self, model: Model, start: Array, shift: Array) -> None:
        """Move the interface of ``start`` outwards by the nodal distances ``shift``."""

        def move(phi: fem.Function, own: Array) -> None:
            self.motion(phi, fem.Function(phi.function_space, vector(phi, own)), 1.0)

        model.set(start)
        model.design.each(move, shift)

    def _speed(self, model: Model, gradient: Array) -> Array:
        def speed(phi: fem.Function, own: Array, kept: Array) -> Array:
            return np.array(self.extension(phi, vector(phi, own), kept).x.array)

        speeds = model.design.each(speed, gradient, model.kept.any)
        return model.grid.split(model.design.joined(speeds))

    def _advance(self, model: Model, sizes: Sizes, point: Point, state: Any) -> Outcome:
        """Take one step from a design whose states are solved, and update ``state``."""
        raise NotImplementedError
