"""Where the functions in a form come from, to warn of dependencies that no adjoint follows."""

import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from weakref import WeakSet, WeakValueDictionary, ref

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from cutshape.assembly.forms import cuts_of
from cutshape.caches import beside
from cutshape.parallel import anywhere
from cutshape.quadrature.rules import Array
from cutshape.solve.inputs import functions_of
from cutshape.solve.unknowns import Unknowns

_solutions: WeakValueDictionary[int, fem.Function] = WeakValueDictionary()
"""The functions that problems solve for, by their vector, which the views of one share."""
_frozen: WeakSet[fem.Function] = WeakSet()

PACKAGE = str(Path(__file__).parents[1]) + os.sep


def frozen_copy(function: fem.Function) -> fem.Function:
    """A copy that is meant to stay as it is."""
    copy = function.copy()
    _frozen.add(copy)
    return copy


class Trace:
    """What is known of a solution, also once its problem is gone. It keeps no function alive."""

    def __init__(self, name: str, reads: Sequence[fem.Function]) -> None:
        self.name = name
        self._reads = [(ref(f), WeakSet(_behind(f, set()))) for f in reads]

    def inputs(self, seen: set["Trace"]) -> Iterator[fem.Function]:
        """The functions that its problem reads, perhaps by way of others."""
        for read, behind in self._reads:
            function = read()
            yield from behind if function is None else (function, *_behind(function, seen))

    def depends(self, wrt: fem.Function) -> bool:
        """Whether a function is among those."""
        return _key(wrt) in map(_key, self.inputs({self}))


class Origin:
    """What a problem reads.

    Attributes:
        lagged: The inputs that were copies of the last solution when they last changed, as in a
            loop over time steps, and their values.
    """

    def __init__(
        self,
        name: str,
        unknowns: Unknowns,
        residual: list[ufl.Form],
        previous: Sequence[fem.Function] = (),
    ) -> None:
        self.name, self._comm = name, unknowns.comm
        self.solves = {_key(function) for function in (*unknowns.functions, *previous)}
        self.reads = [f for f in functions_of(residual) if _key(f) not in self.solves]
        self.lagged: dict[fem.Function, Array] = {}
        cuts = (cut for form in residual for cut in cuts_of(form))
        self.moves_its_cut = any(_key(cut.phi) in self.solves for cut in cuts)
        self._trace = Trace(name, self.reads)
        self.claim(unknowns)

    def claim(self, unknowns: Unknowns) -> None:
        """Become the origin of the problem's unknowns."""
        fields: list[list[NDArray[Any]]] = [[] for _ in unknowns.functions]
        for field in unknowns.fields:
            fields[field.function].append(field.positions.ravel() - unknowns.starts[field.function])
        for function, positions in zip(unknowns.functions, fields, strict=True):
            beside(function).update({Trace: self._trace, "fields": positions})
            _solutions[_key(function)] = function

    def share(self, functions: Sequence[fem.Function]) -> None:
        """Become the origin of further solutions, such as higher modes."""
        for function in functions:
            self.solves.add(_key(function))
            self.claim(Unknowns([function], ()))

    def note_copies(self, solutions: Sequence[fem.Function]) -> None:
        """Call before each solve but the first. Collective."""
        for function in self.reads:
            known = self.lagged.pop(function, None)
            same = known is not None and not anywhere(self._comm, function.x.array != known)
            if same or _source(self._comm, function, solutions):
                self.lagged[function] = function.x.array.copy()


class Doubts:
    """The warnings of one integral, each given once. Collective.

    Args:
        comm: The ranks.
        functions: Those that the integral and its problems read.
        origins: Those of its problems.
    """

    def __init__(
        self, comm: MPI.Comm, functions: Sequence[fem.Function], origins: Sequence[Origin]
    ) -> None:
        self._comm, self._origins = comm, origins
        solved = {key for origin in origins for key in origin.solves}
        self._data = [function for function in functions if _key(function) not in solved]
        self._given: set[str] = set()

    def _warn(self, message: str, key: str = "") -> None:
        if (key or message) not in self._given:
            warnings.warn(message, skip_file_prefixes=(PACKAGE,))
            self._given.add(key or message)

    def forgotten(self, wrt: fem.Function, reader: str) -> Iterator[str]:
        """A sentence on each solution that depends on ``wrt`` and whose problem is not listed."""
        for function in self._data:
            origin = _trace(function)
            if origin is not None and _key(function) != _key(wrt) and origin.depends(wrt):
                name = _solutions[_key(function)].name
                yield (
                    f"{reader} reads {name!r}, which {origin.name} solves for, but does not "
                    "list that problem, so it is held fixed. Pass problems=[...] to Functional, or "
                    "to TransientProblem.sum."
                )

    def of_problems(self, wrt: fem.Function, reader: str = "The functional") -> None:
        """Point out what the list of problems leaves out of a gradient."""
        for message in self.forgotten(wrt, reader):
            self._warn(message, key=message.removeprefix(reader))
        for origin in (origin for origin in self._origins if origin.moves_its_cut):
            self._warn(
                f"The forms of {origin.name} are on a cut of its own unknown. Its Jacobian leaves "
                "out the motion of that cut, so the gradient is wrong."
            )

    def of_value(self) -> None:
        """Point out the problems that are steps of a loop."""
        for origin in self._origins:
            for function in origin.lagged:
                self._warn(
                    f"{function.name!r}, an input of {origin.name}, is a copy of its solution, as "
                    "in a loop over time steps. A functional solves that step once more, and its "
                    "gradient leaves out the earlier steps. Use a TransientProblem."
                )

    def of_gradient(self, wrt: fem.Function) -> None:
        """Point out whatever a gradient leaves out."""
        self.of_problems(wrt)
        lagged = {_key(function) for origin in self._origins for function in origin.lagged}
        moving = [f for f in list(_solutions.values()) if beside(f)[Trace].depends(wrt)]
        for function in (f for f in self._data if _key(f) not in (_key(wrt), *lagged)):
            if source := _source(self._comm, function, moving):
                self._warn(
                    f"{function.name!r} is a copy of the solution of {source}, so the gradient "
                    "holds it fixed. Unless that is meant, read the solution itself and list its "
                    "problem in problems=[...], or use a TransientProblem for steps in time."
                )


def _key(function: fem.Function) -> int:
    return id(function.x._cpp_object)


def is_solution(function: fem.Function) -> bool:
    """Whether a problem solves for this very function."""
    return Trace in beside(function)


def _trace(function: fem.Function) -> Trace | None:
    solution = _solutions.get(_key(function))
    return None if solution is None else beside(solution).get(Trace)


def _behind(function: fem.Function, seen: set[Trace]) -> Iterator[fem.Function]:
    """The `Trace.inputs` of a solution, unless those have been seen."""
    if (trace := _trace(function)) is not None and trace not in seen:
        seen.add(trace)
        yield from trace.inputs(seen)


def _source(comm: MPI.Comm, function: fem.Function, solutions: Sequence[fem.Function]) -> str:
    """The name of a problem whose solution, or a field or component of it, a function repeats."""
    values = function.x.array
    if function in _frozen:
        return ""
    names = set()
    for solution in solutions if _trace(function) is None else ():
        whole, size = solution.x.array, solution.function_space.dofmap.bs
        parts = [whole, *(whole[k::size] for k in range(size) if size > 1)]
        parts += [
            whole[at] for at in beside(solution)["fields"] if len(at) == len(values) < len(whole)
        ]
        if any(_same(values, part) for part in parts):
            names.add(beside(solution)[Trace].name)
    found, nonzero = zip(*comm.allgather((names, bool(values.any()))), strict=True)
    return min(set.intersection(*found), default="") if any(nonzero) else ""


def _same(values: Array, other: Array) -> bool:
    """Whether two arrays hold the same numbers. A collapsed space may order them differently."""
    if len(values) != len(other) or values.max(initial=0) != other.max(initial=0):
        return False
    return np.array_equal(np.sort(values), np.sort(other))
