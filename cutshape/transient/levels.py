"""The functions that hold earlier solutions, and which part of a solution each one gets."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cutshape.errors import InputError
from cutshape.quadrature.rules import Array
from cutshape.solve.unknowns import Unknowns
from cutshape.transient.settings import setting_of

type Part = tuple[int, fem.FunctionSpace]
"""The number of an unknown, and its space or a sub-space."""

_ADVICE = (
    "List one function for each unknown, or for each field of a mixed one, with None for those "
    "that no step needs. For several steps back, give a list for each, newest first: "
    "previous=[[old], [older]]."
)


@dataclass(frozen=True, eq=False)
class Copy:
    """A function that holds a part of the solution of ``level + 1`` steps before."""

    function: fem.Function
    level: int
    dofs: NDArray[np.intp] | slice
    positions: NDArray[np.intp] | slice
    """Where those dofs lie in a stacked array."""


class Levels:
    """The argument ``previous``, matched to the unknowns of a step. Collective.

    Attributes:
        table: The functions as they were given, with a row for each level.
        copies: One for each function, level by level.
        initial: The values of each at the start.
    """

    def __init__(self, previous: Any, unknowns: Unknowns) -> None:
        rows = list(previous) if isinstance(previous, Sequence) else [previous]
        nested = bool(rows) and all(isinstance(row, list | tuple) for row in rows)
        self.table: list[list[Any]] = [list(row) for row in rows] if nested else [rows]
        self.functions = [f for row in self.table for f in row if f is not None]
        _check(self.functions, unknowns)
        parts = [_matched(row, unknowns) for row in self.table]
        kinds = [[(i, tuple(space.component())) for i, space in row.values()] for row in parts]
        if any(row != kinds[0] for row in kinds):
            raise InputError("Each list of previous must hold the same fields, in the same order.")
        self.copies = [
            _copy(function, level, part, unknowns)
            for level, row in enumerate(parts)
            for function, part in row.items()
        ]
        self._width = len(parts[0])
        for function in self.functions:
            function.x.scatter_forward()
        self.initial = [function.x.array.copy() for function in self.functions]
        if unknowns.comm.allreduce(not all(np.isfinite(v).all() for v in self.initial)):
            raise InputError("The initial values in previous are NaN or infinite somewhere.")

    def show(self, k: int, state: Callable[[int], Array]) -> None:
        """Give the functions the values that step ``k`` reads, from the solution of each step."""
        for i, copy in enumerate(self.copies):
            if k > copy.level:
                copy.function.x.array[copy.dofs] = state(k - 1 - copy.level)[copy.positions]
                if not isinstance(copy.dofs, slice):
                    copy.function.x.scatter_forward()
            else:
                copy.function.x.array[:] = self.initial[i - k * self._width]


def _check(functions: list[Any], unknowns: Unknowns) -> None:
    for function in functions or [None]:
        if not isinstance(function, fem.Function) or len(function.function_space.component()):
            raise InputError(
                "previous must be a whole dolfinx.fem.Function, not a view such as w.sub(0), or a "
                f"list of them; got {function!r:.60}."
            )
    settings = [*map(setting_of, (*functions, *unknowns.functions))]
    if len(set(settings)) < len(settings):
        raise InputError(
            "Each function of previous must be one of its own: not an unknown of the step, and "
            "not listed twice."
        )


def _matched(row: list[Any], unknowns: Unknowns) -> dict[fem.Function, Part]:
    """By position if there is a function for each unknown or field, and else by element."""
    wholes = list(enumerate(unknowns.spaces))
    fields = [(i, field) for i, space in wholes for field in _fields(space)]
    for parts in (wholes, fields):
        if len(parts) == len(row):
            pairs = {f: part for f, part in zip(row, parts, strict=True) if f is not None}
            if all(_fits(f, part) for f, part in pairs.items()):
                _check_order(pairs)
                return pairs
    pairs = {}
    for function in (f for f in row if f is not None):
        found = [p for p in wholes if _fits(function, p)] or [
            p for p in fields if _fits(function, p)
        ]
        if not found:
            raise InputError(
                f"{function.name!r}, in previous, is not on the mesh and the element of any "
                f"unknown of the step. Create it on the space of its unknown. {_ADVICE}"
            )
        if len(found) > 1 or any(found[0] is part for part in pairs.values()):
            raise InputError(
                f"previous lists {len(row)} function{'s' * (len(row) > 1)}, and the step has "
                f"{len(fields)} field{'s' * (len(fields) > 1)}, so it is not clear what "
                f"{function.name!r} is to hold. {_ADVICE}"
            )
        pairs[function] = found[0]
    return pairs


def _check_order(pairs: dict[fem.Function, Part]) -> None:
    """Refuse functions that are on the spaces of each other's unknowns."""
    given = [function.function_space for function in pairs]
    spaces = [space for _, space in pairs.values()]
    ours, theirs = ([id(space) for space in listed] for listed in (given, spaces))
    if ours != theirs and sorted(ours) == sorted(theirs):
        raise InputError(
            "The functions of previous are on the spaces of the step's unknowns, but in another "
            "order. List them in the order of u."
        )


def _fields(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if space.ufl_element().is_mixed:
        for i in range(space.num_sub_spaces):
            yield from _fields(space.sub(i))
    else:
        yield space


def _fits(function: fem.Function, part: Part) -> bool:
    ours, theirs = function.function_space, part[1]
    same = ours.mesh.ufl_domain() == theirs.mesh.ufl_domain()
    return bool(same and ours.ufl_element() == theirs.ufl_element())


def _copy(function: fem.Function, level: int, part: Part, unknowns: Unknowns) -> Copy:
    (index, space), start = part, unknowns.starts[part[0]]
    if function.function_space is space:
        return Copy(function, level, slice(None), slice(start, unknowns.starts[index + 1]))
    dofs, first = np.unique(_cell_dofs(function.function_space), return_index=True)
    return Copy(function, level, dofs, start + _cell_dofs(space)[first])


def _cell_dofs(space: fem.FunctionSpace) -> NDArray[np.intp]:
    size = space.dofmap.bs
    return np.asarray(space.dofmap.list[:, :, None] * size + np.arange(size), np.intp).ravel()
