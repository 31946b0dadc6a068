"""A method's parts from `cutshape.levelset`, applied to the level sets of a model."""

from typing import Any

import numpy as np
from dolfinx import fem

from cutshape.errors import InputError
from cutshape.levelset import Picard
from cutshape.optimise.connection import wear_threads
from cutshape.optimise.design import vector
from cutshape.optimise.model import Model
from cutshape.quadrature.rules import Array


def check_parts(method: Any) -> None:
    """Refuse parts that cannot be called."""
    for name in ("extension", "motion", "reinitialisation"):
        part = getattr(method, name)
        if not callable(part) or isinstance(part, type):
            raise InputError(
                f"{name} must be a part from cutshape.levelset, made by calling its class, "
                f"or a function; got {part!r}."
            )


class Mover:
    """Changes the values of a model by the parts of a method. Every method is collective."""

    def __init__(self, method: Any, model: Model) -> None:
        self._method, self._model = method, model

    def prepare(self) -> None:
        """Turn the user's start into the first design."""
        self._mend()
        self._model.shaping.impose(self._model.values, self._mend)

    def _mend(self) -> None:
        """Make phi a distance that keeps the kept regions."""
        model, values = self._model, self._model.values
        self.reinitialise()
        signs = values < 0
        model.kept.clamp(values)
        if model.comm.allreduce(int((signs != (values < 0)).any())):
            self.reinitialise()
            model.kept.clamp(values)

    def reinitialise(self) -> None:
        """Make phi a distance."""
        self._model.design.each(self._method.reinitialisation)

    def move(self, start: Array, shift: Array) -> None:
        """Move the interface of ``start`` outwards by the nodal distances ``shift``."""

        def move(phi: fem.Function, own: Array) -> None:
            self._method.motion(phi, fem.Function(phi.function_space, vector(phi, own)), 1.0)

        self._model.set(start)
        self._model.design.each(move, shift)

    def step(self, start: Array, shift: Array, cells: float) -> None:
        """Move by some cells, reinitialise, and return to the kept regions and rules of shape."""
        model = self._model
        self.move(start, shift)
        if isinstance(self._method.reinitialisation, Picard):  # it keeps every thread
            wear_threads(model, shift)
        self.reinitialise()
        model.kept.clamp(model.values)
        for correct in (model.shaping.balance, model.shaping.secure):
            correct(model.values, 2 * cells)
            model.kept.clamp(model.values)

    def speed(self, gradient: Array) -> Array:
        """The extension of a gradient, which is zero on the kept regions."""
        model = self._model

        def speed(phi: fem.Function, own: Array, kept: Array) -> Array:
            return np.array(self._method.extension(phi, vector(phi, own), kept).x.array)

        speeds = model.design.each(speed, gradient, model.kept.any)
        return model.grid.split(model.design.joined(speeds))
