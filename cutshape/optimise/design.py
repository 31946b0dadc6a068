"""The level sets of a run, or their densities, as one array of nodal values."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray

from cutshape.assembly.assemble import new_vector
from cutshape.assembly.forms import unique
from cutshape.derivatives.functional import Functional
from cutshape.errors import InputError
from cutshape.facade import core
from cutshape.geometry.grid import Grid
from cutshape.geometry.periodic import Periodic
from cutshape.geometry.stack import Stack
from cutshape.geometry.wrapped import Wrapped
from cutshape.levelset.part import grid_of
from cutshape.parallel import anywhere
from cutshape.quadrature.rules import Array


def listed_level_sets(phi: Any) -> list[fem.Function]:
    """One level set or several, as a list. Refuses those that share no grid. Collective."""
    listed = list(phi) if isinstance(phi, list | tuple) else [phi]
    if not listed:
        raise InputError("The list of level sets is empty.")
    first, *others = map(grid_of, listed)
    if len(unique(function.x._cpp_object for function in listed)) < len(listed):
        raise InputError("A level set is listed twice. Make each with cutshape.level_set.")
    for grid in others:
        if grid.mesh is not first.mesh:
            raise InputError("The level sets of a design must be on one mesh.")
        if anywhere(first.comm, grid.cells != first.cells):
            raise InputError(
                "The level sets number their dofs differently. Make each with cutshape.level_set."
            )
    return listed


class Design:
    """Several functions are one function on a `Stack`. Every method is collective.

    Attributes:
        functions: The level sets, or the densities.
        base: The grid of each.
        grid: That of all.
        values: Those of all. With one function they are its own; else `write` passes them on.
    """

    def __init__(self, functions: Sequence[fem.Function], grid: Grid) -> None:
        self.functions, self.grid = list(functions), grid
        self._stack = grid if isinstance(grid, Stack) else None
        self.base = grid if self._stack is None else self._stack.base
        self.values = self.joined([function.x.array for function in functions])
        self._views = self.functions
        if isinstance(self.base, Wrapped):  # the parts find their grid by the space
            self._views = [fem.Function(self.base.space, f.x, f.name) for f in functions]

    @classmethod
    def of(cls, functions: Sequence[fem.Function], periodic: Periodic | None = None) -> "Design":
        """The design of some level sets, which may wrap around."""
        base = grid_of(functions[0])
        if periodic is not None:
            base = Wrapped.of_cell(functions[0].function_space, periodic)
        return cls(functions, base if len(functions) == 1 else Stack(base, len(functions)))

    def __len__(self) -> int:
        return len(self.functions)

    def parts(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        """The values of each function. Vertices run along the last axis."""
        if self._stack is None:
            return [values]
        return [values[..., place] for place in self._stack.places]

    def joined(self, parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """The inverse of `parts`."""
        return parts[0] if self._stack is None else self._stack.joined(parts)

    def repeated(self, values: NDArray[Any]) -> NDArray[Any]:
        """The same nodal values for each function."""
        return self.joined([values] * len(self))

    def spread(self, numbers: Any) -> Any:
        """From a number for each function, one for each vertex."""
        if self._stack is None:
            return numbers[0]
        return self.joined([np.full(len(self.base.spacing), number) for number in numbers])

    def original(self, point: Sequence[float]) -> Array:
        """A point of the grid, as a point of the mesh."""
        return np.asarray(point) if self._stack is None else self._stack.original(point)

    def read(self) -> None:
        """Take the values from the functions."""
        if self._stack is not None:
            self.values[:] = self.joined([function.x.array for function in self.functions])

    def write(self) -> None:
        """Give the values to the functions. This alone is not collective."""
        if self._stack is not None:
            for function, part in zip(self.functions, self.parts(self.values), strict=True):
                function.x.array[:] = part

    def gradient(self, functional: Functional) -> Array:
        """That of a functional, which need not depend on every function."""
        return self.joined(
            [
                functional.gradient(f).array
                if core(functional).reading(f)
                else np.zeros_like(f.x.array)
                for f in self.functions
            ]
        )

    def each(self, work: Callable[..., Any], *nodal: NDArray[Any]) -> list[Any]:
        """Call ``work`` with each function, which it may change, and its part of some arrays."""
        self.wrap()
        results = [*map(work, self._views, *map(self.parts, nodal))]
        self.read()
        self.wrap()
        return results

    def wrap(self) -> None:
        """As `write`, once any periodic images have the mean of their values."""
        if self.grid.periodic is not None:
            self.values[:] = self.grid.split(self.values)
        self.write()


def vector(like: fem.Function, values: Array) -> la.Vector:
    """Nodal values as a vector of a function's space."""
    result = new_vector(like.function_space)
    result.array[:] = values
    return result
